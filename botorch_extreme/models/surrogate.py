"""The choice between this package's two surrogates."""

from torch import Tensor

from botorch_extreme.inputs import InputDistribution
from botorch_extreme.models.extreme_gp import ExtremeGP
from botorch_extreme.models.stochastic_gp import StochasticGP

Surrogate = ExtremeGP | StochasticGP


def fit_surrogate(
    X: Tensor,
    Y: Tensor,
    variance: Tensor,
    inputs: InputDistribution,
    transform: str,
    stochastic: bool,
    coarse: ExtremeGP | None = None,
) -> Surrogate:
    """Fit `n x 1` results. For a stochastic simulator, a stated variance is part of the scatter."""
    if stochastic:
        return StochasticGP(X, Y, inputs=inputs, output_transform=transform)
    return ExtremeGP(X, Y, variance, inputs=inputs, output_transform=transform, coarse=coarse)

"""Any BoTorch model, as one view for each output."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from botorch.models import ModelList
from botorch.models.model import Model
from scipy import special
from torch import Tensor
from torch.nn.functional import pad

from botorch_extreme.core.arrays import as_array
from botorch_extreme.inputs import InputDistribution
from botorch_extreme.models.extreme_gp import ExtremeGP
from botorch_extreme.models.latent import Z95, LatentMoments, safe_sqrt
from botorch_extreme.models.stochastic_gp import StochasticGP
from botorch_extreme.models.views.base import LeaveOneOut, OutputView
from botorch_extreme.models.views.fidelities import JointView, TargetView, has_fidelity_column
from botorch_extreme.models.views.posterior import view_of


class _OwnView(OutputView):
    """One of this package's surrogates, read through its own latent GP."""

    def __init__(self, model: Any) -> None:
        self._model, self.noise = model, model.latent_gp.noise

    def moments(self, X: Tensor) -> LatentMoments:
        return self._model.latent_gp.moments(X)

    def covariance(self, a: LatentMoments, b: LatentMoments) -> Tensor:
        return self._model.latent_gp.covariance(a, b)

    def to_output(self, latent: Tensor) -> Tensor:
        return self._model.latent_gp.to_output(latent)

    def mean(self, X: Tensor) -> Tensor:
        return self._model.latent_gp.mean(X)


class ExtremeGPView(_OwnView):
    """The default surrogate."""

    def __init__(self, model: ExtremeGP) -> None:
        super().__init__(model)
        self.surrogate = model

    def leave_one_out(self) -> LeaveOneOut | None:
        model = self._model
        if model.latent_gp is not model.average:  # runs were added since it was fitted
            return ExtremeGPView(model.refit(slice(None))).leave_one_out()
        average = model.average
        means, variances = zip(*(m.leave_one_out() for m in average.components), strict=True)
        mean, variance, _, _ = average.combine(means, [safe_sqrt(v) for v in variances])
        observed, off = model.train_Y[:, 0], torch.from_numpy(model.off_plateau)
        # A run on a plateau only bounds the model, and is compared with the full prediction.
        full = average.moments(model.train_X)
        mean = full.mean[0].masked_scatter(off, mean)
        variance = full.variance[0].masked_scatter(off, variance)
        latent = mean.masked_scatter(off, average.to_latent(observed[off]))
        left_out = self._leave_one_out_table(
            latent, mean, variance, average.components[0].fit.spec.noise
        )
        return replace(left_out, observed=observed.cpu().numpy())

    def fantasy_variance(self, X: Tensor, points: Tensor) -> Tensor:
        # The paper's run returns the latent mean, even where a plateau would hide that.
        Y = self.to_output(self.mean(X)).mT.detach()
        fantasy = self._model.condition_on_observations(X, Y, censor=False)
        return torch.cat(
            [moments.variance for moments in fantasy.latent_gp.chunked_moments(points)], -1
        )


class StochasticGPView(_OwnView):
    """A stochastic simulator's result, as a function of its inputs and, if given, its luck."""

    def __init__(self, model: StochasticGP) -> None:
        super().__init__(model)
        self.scatter = model

    def leave_one_out(self) -> LeaveOneOut | None:
        """Each error is the normal score of a result, in its distribution given the others."""
        components = self._model.components
        cdf = sum(weight * each.left_out_cdf() for weight, each in components)
        lead = components[0][1]
        (m, variance), (g, _) = (
            map(torch.from_numpy, sites.left_out)
            for sites in (lead.fit.location, lead.fit.log_scale)
        )
        middle, *ends = m + g.exp() * lead.shape.value(m.new_tensor([[0], [-Z95], [Z95]]))
        low, high = (((end - middle).square() + Z95**2 * variance).sqrt() for end in ends)
        columns = (
            self._model.train_Y[:, 0],
            *map(lead.to_output, (middle, middle - low, middle + high)),
        )
        observed, predicted, lower, upper = map(as_array, columns)
        errors = special.ndtri(np.clip(cdf, 1e-15, 1 - 1e-15))
        return LeaveOneOut(observed, predicted, lower, upper, errors, 0.0, lead.shape.name)


def output_views(
    model: Model, inputs: InputDistribution, fidelities: Sequence[float] = ()
) -> list[OutputView]:
    """One view for each output of `model`, which is left as it is.

    Args:
        model: Any fitted model.
        inputs: The distribution of its inputs.
        fidelities: The values of a further column, if points may have one, the finest last.
    """
    if isinstance(model, ExtremeGP | StochasticGP):
        if model.inputs.names != inputs.names:
            raise ValueError(
                f"The model takes the inputs {model.inputs.names}, in that order, "
                f"but these are {inputs.names}."
            )
        if fidelities:
            if isinstance(model, StochasticGP):
                raise ValueError("A StochasticGP has one fidelity. Leave fidelities out.")
            return [JointView(model, fidelities)]
        return [ExtremeGPView(model) if isinstance(model, ExtremeGP) else StochasticGPView(model)]
    if isinstance(model, ModelList):
        parts: Any = model.models
        return [view for part in parts for view in output_views(part, inputs, fidelities)]
    if not isinstance(model, Model):
        raise TypeError(f"Pass a fitted BoTorch model, not a {type(model).__name__}.")
    probe = inputs.sample(8, seed=0)
    if has_fidelity_column(model, inputs.dim):
        fidelities = fidelities or [1.0]  # BoTorch's convention
    probe = pad(probe, (0, 1), value=fidelities[-1]) if fidelities else probe
    with torch.no_grad():
        views = [view_of(model, output, probe) for output in range(model.num_outputs)]
    return [TargetView(view, inputs.dim, fidelities[-1]) for view in views] if fidelities else views

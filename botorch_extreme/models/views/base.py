"""What the criteria and the answer need of one output of a model."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from torch import Tensor

from botorch_extreme.models.extreme_gp import ExtremeGP
from botorch_extreme.models.latent import LatentGP, safe_sqrt
from botorch_extreme.models.stochastic_gp import StochasticGP

_NEGLIGIBLE_NOISE = 1e-3  # of the results' median absolute deviation


@dataclass(frozen=True)
class LeaveOneOut:
    """Each run's prediction from the others. The fields are those of a `ModelCheck`."""

    observed: np.ndarray
    predicted: np.ndarray
    low: np.ndarray
    high: np.ndarray
    errors: np.ndarray
    noise: float
    scatter: str = ""


class OutputView(LatentGP):
    """One output of a model, with its leave-one-out predictions and its fantasy variance.

    Attributes:
        surrogate: The model, if it is the default surrogate, which can refit itself.
        scatter: The model, if it is a `StochasticGP`.
    """

    surrogate: ExtremeGP | None = None
    scatter: StochasticGP | None = None

    def leave_one_out(self) -> LeaveOneOut | None:
        """Leave-one-out predictions with the hyperparameters fixed, if the model can give them."""
        return None

    def _leave_one_out_table(
        self, latent: Tensor, mean: Tensor, variance: Tensor, noisy: bool
    ) -> LeaveOneOut:
        std, shift = safe_sqrt(variance), self.noise.mean().sqrt()
        noise = (self.to_output(latent + shift) - self.to_output(latent - shift)).median() / 2
        observed, predicted = self.to_output(latent), self.to_output(mean)
        columns = observed, predicted, *self.bounds(mean, std), (latent - mean) / std
        spread = (observed - observed.median()).abs().median()
        noisy = noisy and bool(noise > _NEGLIGIBLE_NOISE * spread)
        seen, guessed, low, high, errors = (c.double().cpu().numpy() for c in columns)
        return LeaveOneOut(seen, guessed, low, high, errors, noisy * float(noise))

    def fantasy_variance(self, X: Tensor, points: Tensor) -> Tensor:
        """`variance_after` at `N x d` points, by the model's `condition_on_observations`."""
        raise NotImplementedError("it has no fantasies.")

"""Runs that look where no run has been, whatever the model believes.

A model that fits its runs well can still miss a whole extreme, and then no criterion built on its
variance goes there. So a few runs go to the largest unsampled
regions of the inputs that could matter.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from botorch_extreme.inputs import InputDistribution
from botorch_extreme.models import ExtremeGP
from botorch_extreme.models.fitting.coordinates import Coordinates

_EVERY = 5  # runs, while a large region is unsampled
_LARGE_GAP = 2 / 6  # two standard deviations, in coordinates that span six
_SETTLED = 0.01  # a relative error of the density below which every other run scouts
_RADIUS = 4.75
_LEAST_RELEVANCE = 0.1
_POINTS = 1024


class SpaceFilling:
    """The fall that a run brings in the mean squared distance from an input to its nearest run.

    The mean is over inputs within the radius in normal space past which a half-space has a
    probability of one in a million. Inputs that the output hardly depends on count for less.

    Attributes:
        points: `N x d` places that should have a run near them.
        proposal_weights: For each, its squared distance to the nearest run.
    """

    def __init__(
        self, models: Sequence[ExtremeGP], inputs: InputDistribution, tried: Tensor, seed: int
    ) -> None:
        self._coordinates = Coordinates(inputs)
        priors = self._coordinates.priors(input_warp=False)
        self._warps = {name: torch.from_numpy(mean) for name, (mean, _) in priors.items()}
        self._relevance = torch.stack([_relevance(model, inputs) for model in models]).amax(0)
        if inputs.rows is not None:
            self.points = inputs.integration_points(_POINTS, seed=seed)[0]
        else:
            rng, relevance = np.random.default_rng(seed), self._relevance.numpy()
            direction = rng.normal(size=(_POINTS, inputs.dim)) * relevance
            radius = _RADIUS * rng.random((_POINTS, 1)) ** (1 / (1 + relevance.sum()))
            Z = radius * direction / np.linalg.norm(direction, axis=1, keepdims=True)
            Z += rng.normal(size=Z.shape) * (1 - relevance)
            self.points = inputs.from_normal(torch.from_numpy(Z))
        self._places = self._place(self.points)
        self.proposal_weights = torch.cdist(self._places, self._place(tried)).amin(-1).square()

    def _place(self, X: Tensor) -> Tensor:
        return self._coordinates(self._coordinates.standardise(X), self._warps) * self._relevance

    def __call__(self, X: Tensor) -> Tensor:
        """The gain from each of `b x 1 x d` runs."""
        after = torch.cdist(self._place(X.squeeze(-2)), self._places).square()
        return (self.proposal_weights - after).clamp_min(0).mean(-1)


def due_scouting(
    models: Sequence[ExtremeGP], inputs: InputDistribution, tried: Tensor, error: float, seed: int
) -> SpaceFilling | None:
    """What the next run should maximise if it is to scout, given the model's own `error`."""
    count = len(tried.unique(dim=0))
    spare = error < _SETTLED and count % 2 == 0
    if not spare and count % _EVERY:
        return None
    filling = SpaceFilling(models, inputs, tried, seed)
    return filling if spare or filling.proposal_weights.quantile(0.98) > _LARGE_GAP**2 else None


def _relevance(model: ExtremeGP, inputs: InputDistribution) -> Tensor:
    """For each input, from near 0 to 1, how much the prediction changes when it is drawn anew."""
    base, other = inputs.sample(128, seed=0).chunk(2)
    swapped = torch.where(torch.eye(inputs.dim, dtype=torch.bool).unsqueeze(1), other, base)
    change = model.latent_gp.mean(swapped).squeeze(-2) - model.latent_gp.mean(base)
    size = change.square().mean(-1).sqrt()
    if not size.max() > 0:
        return torch.ones_like(size)
    return (3 * size / size.max()).sqrt().clamp(_LEAST_RELEVANCE, 1)

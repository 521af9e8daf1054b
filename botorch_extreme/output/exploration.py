"""How much room the runs leave for an extreme that none of them has touched.

A model that fits its runs well can still miss a whole extreme, and its variance gives no hint of
that. So this measure ignores the model's variance. It draws many extremes that the simulator might
have, and counts those that no run would have noticed. Each is one of two kinds:

- another regime beyond a plane, 2 to 4.3 standard deviations out in normal space;
- a peak within 4 standard deviations, whose flanks reach 0.8 to 1.8 of them.

Most depend on only one to three of the inputs, as physical effects tend to. One run can therefore
look for many at once, and the runs needed grow slowly with the number of inputs.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from botorch_extreme.inputs import InputDistribution
from botorch_extreme.inputs.base import has_normal_space
from botorch_extreme.models.fitting.coordinates import Coordinates

_COUNT = 1024  # of each kind
_LEAST_RELEVANCE = 0.2
_MARGIN = 0.3  # how far past a plane a run must be to notice what lies beyond


class HiddenExtremes:
    """Possible extremes, and the chance that the runs so far have missed each.

    Args:
        inputs: The input distribution.
        tried: `n x d` points that have been run.
        relevance: For each input, its relative chance of taking part in an extreme.

    Attributes:
        points: The `N x d` places of the extremes, the planes first.
        missed: The `N` chances.
    """

    def __init__(self, inputs: InputDistribution, tried: Tensor, relevance: Tensor) -> None:
        self._inputs, rng, dim = inputs, np.random.default_rng(0), inputs.dim
        sizes = np.r_[
            rng.choice([1, 2, 3, dim], _COUNT, p=[0.2, 0.45, 0.15, 0.2]),
            rng.choice([1, 2, 3], _COUNT, p=[0.1, 0.75, 0.15]),
        ].clip(max=dim)[:, None]
        race = rng.exponential(size=(2 * _COUNT, dim)) / relevance.numpy()
        involved = race.argsort().argsort() < sizes
        if has_normal_space(inputs):
            Z = rng.normal(size=race.shape) * involved * np.where(sizes > 3, relevance.numpy(), 1)
            share = rng.random(sizes.shape)
            radius = np.r_[2 + _MARGIN + 2.3 * share[:_COUNT], 4 * share[_COUNT:] ** (1 / 3)]
            Z *= radius / np.linalg.norm(Z, axis=1, keepdims=True)
            self.points = inputs.from_normal(torch.from_numpy(Z))
        else:
            rows = inputs.integration_points(2 * _COUNT)[0]
            self.points = rows[rng.integers(len(rows), size=2 * _COUNT)]
        normals = self._scores(self.points[:_COUNT]) * torch.from_numpy(involved[:_COUNT])
        radius = normals.norm(dim=1).clamp_min(1e-9)
        self._normals, self._offsets = normals.T / radius, radius - _MARGIN
        self._coordinates = Coordinates(inputs)
        self._centres = self._place(self.points[_COUNT:])
        reach = rng.uniform(0.8, 1.8, (_COUNT, 1)) * np.sqrt(sizes[_COUNT:] / 2)
        self._rates = torch.from_numpy(involved[_COUNT:] / reach**2)
        self.missed = 1 - self._noticed(tried).amax(0)

    def _scores(self, X: Tensor) -> Tensor:
        inputs = self._inputs
        return inputs.to_normal(X) if has_normal_space(inputs) else inputs.normal_scores(X)

    def _place(self, X: Tensor) -> Tensor:
        """The surrogate's coordinates under its prior, in about standard deviations."""
        priors = self._coordinates.priors(input_warp=False)
        warps = {name: torch.from_numpy(mean) for name, (mean, _) in priors.items()}
        return 6 * self._coordinates(self._coordinates.standardise(X), warps)

    def _noticed(self, X: Tensor) -> Tensor:
        """The `n x N` chances that a run at each of `n x d` points notices each extreme."""
        beyond = self._scores(X) @ self._normals - self._offsets
        u, rates, centres = self._place(X), self._rates, self._centres
        r2 = u.square() @ rates.T - 2 * u @ (rates * centres).T + (rates * centres**2).sum(1)
        return torch.cat([torch.sigmoid(beyond / 0.1), 1 / (1 + r2**4)], 1)

    def best_place(self) -> Tensor:
        """The `d` inputs of the missed extreme at which a run would notice the most."""
        places = self.points[self.missed.argsort(descending=True, stable=True)[:512]]
        return places[self(places.unsqueeze(-2)).argmax()]

    def __call__(self, X: Tensor) -> Tensor:
        """The fall in the share that is missed, from each of `b x 1 x d` runs."""
        return (self._noticed(X.squeeze(-2)) + self.missed - 1).clamp_min(0).mean(-1)


def relevance_of(mean: Callable[[Tensor], Tensor], inputs: InputDistribution) -> Tensor:
    """For each input, up to 1, how much the `mean` of `n x d` points changes as it is redrawn."""
    base, other = inputs.sample(128, seed=0).chunk(2)
    swapped = torch.where(torch.eye(inputs.dim, dtype=torch.bool).unsqueeze(1), other, base)
    size = (mean(swapped.flatten(0, 1)).view(inputs.dim, -1) - mean(base)).square().mean(-1).sqrt()
    if not size.max() > 0:
        return torch.ones_like(size)
    return (5 * size / size.max()).sqrt().clamp(_LEAST_RELEVANCE, 1)

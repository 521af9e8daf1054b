"""What is known when one run is chosen, and the form of anything that can propose that run."""

from __future__ import annotations

from collections.abc import Callable, Container
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from botorch_extreme.acquisition import DistributionCriterion
from botorch_extreme.search.region import Region
from botorch_extreme.search.search import Search

CYCLE = 4
"""Runs come in cycles of so many. A run's turn is its position in its cycle."""

_CONVERGED = 0.01  # a relative error of the density
_MOSTLY = 0.5
_OTHER_POINTS = 1024


class Step:
    """The choice of one run, at one fidelity.

    Args:
        region: Where the run may go.
        criterion: The acquisition function, given the pending runs.
        seed: Fixes all that is random in this step.
        level: The position of the run's fidelity among those of the criterion.

    Attributes:
        responses: One for each output that steers the step.
        seen: The `n x d` inputs of the completed and the pending runs. A failed run sees nothing.
    """

    def __init__(
        self, region: Region, criterion: DistributionCriterion, seed: int, level: int = -1
    ) -> None:
        self.region, self.criterion, self.seed, self._level = region, criterion, seed, level
        self.inputs, self.runs, self.search = region.inputs, region.runs, region.search(seed)
        self.responses = criterion.responses
        self.seen = self.runs.X[self.runs.completed | self.runs.pending]

    @cached_property
    def uncertainty(self) -> tuple[Tensor, Tensor]:
        """The `N x d` integration points, and the share of the uncertainty that is at each."""
        caches = self.criterion.caches
        points = torch.cat([cache.points for cache in caches])
        return points, torch.cat([cache.proposal_weights() for cache in caches])

    @cached_property
    def error(self) -> float:
        """The model's own estimate of the answer's typical relative error."""
        return relative_error(self.criterion)

    @property
    def is_converged(self) -> bool:
        """Whether the criterion has little use for more runs. With a focus, it always has."""
        return self.criterion.focus is None and self.error < _CONVERGED

    def gain(self, X: Tensor) -> Tensor:
        """Return the criterion's `b` values for runs at `b x q x d` inputs."""
        return self.criterion(self.criterion.space.runs(X, self._level))

    def best(self, search: Search | None = None) -> Tensor:
        """Return the `d` inputs that maximise the criterion, by the usual search or another."""
        baseline = 0.0 if self.criterion.per_cost else float(self.criterion.baseline())
        return (search or self.search).best(self.gain, *self._proposals, baseline=baseline)

    @cached_property
    def _proposals(self) -> tuple[Tensor, Tensor]:
        """The `uncertainty`. If that is mostly in a crash region, points all over share in it.

        All of it may be there, as when every run of the cheapest designs fails.
        """
        (points, weights), crashes = self.uncertainty, self.region.crashes
        if crashes is None:
            return points, weights
        lost = weights @ (1 - crashes.search_weight(points))
        if lost <= _MOSTLY * weights.sum():
            return points, weights
        others, _ = self.inputs.integration_points(_OTHER_POINTS, seed=self.seed)
        shares = weights.new_ones(len(others)) * lost / len(others)
        return torch.cat([points, others.to(points)]), torch.cat([weights, shares])


def relative_error(criterion: DistributionCriterion) -> float:
    """Return Q for each unit of the output's range. Under a log criterion, it is relative."""
    return float(-criterion.baseline() / sum(cache.extent() for cache in criterion.caches))


@dataclass(frozen=True)
class Proposer:
    """Offers a run that the criterion would not choose.

    Attributes:
        purpose: What the table of runs says of such a run.
        turns: The turns of the cycle at which it is asked.
        propose: Returns the run's `d` inputs, or None if there is no need for one.
        explores: Whether it is among those that `scout=False` turns off.
    """

    purpose: str
    turns: Container[int]
    propose: Callable[[Step], Tensor | None]
    explores: bool = True

"""Where the next run may go, given the runs so far at its fidelity."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from botorch_extreme.inputs import InputDistribution
from botorch_extreme.inputs.base import has_normal_space
from botorch_extreme.runs.crashes import CrashRegion
from botorch_extreme.runs.table import RunTable
from botorch_extreme.search.candidates import POOL, Candidates
from botorch_extreme.search.design import SpaceFilling
from botorch_extreme.search.domain import Domain
from botorch_extreme.search.search import Chance, NoCandidateError, Search

_LAST_RESORT = 1e-9  # the weight of a point that is nearly sure to crash
_SAME_POINT = 1e-13  # of an input's range


class Region:
    """The allowed points that have not been tried, and at which a run is likely to work.

    Args:
        domain: The points that are allowed.
        runs: The runs so far, at one fidelity.
        candidates: The only cases that may be run, if there is a table of them.
        design: The space-filling design of that fidelity.
        repeats: Whether a point may be run again, as that of a stochastic simulator may.
    """

    def __init__(
        self,
        domain: Domain,
        runs: RunTable,
        candidates: Candidates | None,
        design: SpaceFilling,
        *,
        repeats: bool,
    ) -> None:
        self.domain, self.inputs, self.runs = domain, domain.inputs, runs
        self.candidates, self.design = candidates, design
        self._avoided = runs.X[:0] if repeats else runs.X
        self._restricts = domain.restricts

    @cached_property
    def crashes(self) -> CrashRegion | None:
        """Where the simulator crashes, if any run has failed."""
        return CrashRegion.of(self.runs, self.inputs)

    def allowed(self, X: Tensor) -> Tensor:
        """Return 1 for each of `n x d` points that is allowed, and 0 for the rest."""
        return self.domain.allows(X).to(X) if self._restricts else X.new_ones(len(X))

    def weight(self, X: Tensor) -> Tensor:
        """Return `allowed`, lowered where a run may crash."""
        if self.crashes is None:
            return self.allowed(X)
        return self.crashes.search_weight(X).clamp(min=_LAST_RESORT) * self.allowed(X)

    def search(
        self, seed: int, weight: Chance | None = None, fixed: dict[int, float] | None = None
    ) -> Search:
        """Return a search of the region, perhaps by another `weight`, or with `fixed` columns."""
        cases, runs = self._cases(self._avoided, seed), self.runs
        return Search(
            self.inputs,
            self._avoided if len(self._avoided) else None,
            failed=runs.X[runs.failed],
            fixed=(self.domain.fixed if cases is None else {}) | (fixed or {}),
            success=weight or self.weight,
            candidates=cases,
            seed=seed,
        )

    def shortened(self, X: Tensor) -> Tensor:
        """Return `n x d` points with few digits, unless they are rows of a table."""
        is_tabular = self.candidates is not None or self.inputs.rows is not None
        return X if is_tabular else self.domain.shorten(X)

    def design_point(self, start: int) -> Tensor:
        """Return the design's first point from `start` on that is in the region.

        If there is none, return one that may crash, or failing that any that is allowed and new.
        """
        seed, tried, fallback = self.design.seed, self._avoided, []
        cases = self._cases(tried[:0], seed)
        is_slow = cases is not None or not has_normal_space(self.inputs)
        for more in (1, 32, 256 if is_slow else 16384):
            X = self.domain.hold(self.design.points(start + more, cases))
            X = self.shortened(X).roll(-start, dims=0)
            weight = self.weight(X) * untried(X, tried, self.inputs)
            if (weight > _LAST_RESORT).any():
                return X[weight > _LAST_RESORT][0]
            fallback += list(X[weight > 0][:1])
        if (cases := self._cases(tried, seed)) is None:
            X = self.shortened(self.domain.hold(self.inputs.integration_points(POOL, seed=seed)[0]))
            cases = X[self.domain.allows(X) & untried(X, tried, self.inputs)]
        fallback += list(cases[:1])
        if not fallback:
            raise NoCandidateError(
                "No point is left that is untried and meets the parameter constraints."
            )
        return fallback[0]

    def _cases(self, tried: Tensor, seed: int) -> Tensor | None:
        """Return the cases to choose from, if only those of a table may be run."""
        if self.candidates is None:
            return None
        domain = self.domain
        cases = self.candidates.pool(
            seed,
            lambda X: domain.allows(X) & domain.matches_held(X) & untried(X, tried, self.inputs),
        )
        if not len(cases):
            raise NoCandidateError(
                f"None of the {len(self.candidates.rows)} candidates is left: each has "
                "been tried, or is ruled out by a constraint or a fixed parameter."
            )
        return cases


def untried(X: Tensor, tried: Tensor, inputs: InputDistribution) -> Tensor:
    """Return whether each of `n x d` points differs from all of the `m x d` tried ones."""
    low, high = inputs.bounds
    tree = KDTree(((tried - low) / (high - low)).numpy())
    distances, _ = tree.query(((X - low) / (high - low)).numpy(), distance_upper_bound=_SAME_POINT)
    return torch.from_numpy(np.isinf(distances))

"""The points that a study has tried, and what came of each."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad


@dataclass(frozen=True)
class TrialData:
    """Every point tried at one fidelity, in order. Each mask has one entry for each.

    Attributes:
        X: `n x d` inputs.
        results: For each steering output and any other that has a result, `n x 2` values and
            standard errors. NaN where there is none.
        outputs: The outputs that steer.
        completed: Has a result for a steering output.
        pending: A result is still expected.
        failed: Marked as failed or abandoned, or a steering output is not finite.
        level: The fidelity, counted from the coarsest.
        coarse: The trials at the next coarser one, if there is one.
    """

    X: Tensor
    results: dict[str, Tensor]
    outputs: list[str]
    completed: Tensor
    pending: Tensor
    failed: Tensor
    level: int = 0
    coarse: TrialData | None = None

    def levels(self) -> list[TrialData]:
        """Return the trials at each fidelity up to this one, the coarsest first."""
        return [*(self.coarse.levels() if self.coarse else ()), self]

    def take(self, rows: Tensor) -> TrialData:
        """Return some of the trials."""
        results = {name: table[rows] for name, table in self.results.items()}
        masks = self.completed[rows], self.pending[rows], self.failed[rows]
        return TrialData(self.X[rows], results, self.outputs, *masks)

    def split(self, level_of: Tensor, count: int) -> TrialData:
        """Return these trials at the finest of `count` fidelities, given the level of each."""
        below = self.split(level_of, count - 1) if count > 1 else None
        return replace(self.take(level_of == count - 1), level=count - 1, coarse=below)

    def with_pending(self, X: Tensor) -> TrialData:
        """Return these trials, and pending ones at `k x d` points."""
        k = len(X)
        return TrialData(
            torch.cat([self.X, X]),
            {name: pad(each, (0, 0, 0, k), value=torch.nan) for name, each in self.results.items()},
            self.outputs,
            pad(self.completed, (0, k)),
            pad(self.pending, (0, k), value=True),
            pad(self.failed, (0, k)),
        )

    def informative(self, outputs: Sequence[str]) -> TrialData:
        """Return these trials without any coarse fidelity at which an output has not varied."""
        below = self.coarse and self.coarse.informative(outputs)
        if below and any(len(below.observations(name)[1].unique()) < 2 for name in outputs):
            below = below.coarse
        return replace(self, coarse=below)

    @property
    def count(self) -> int:
        """The number of runs that count toward the stages."""
        return int(self.completed.sum())

    def observations(self, output: str, count: int | None = None) -> tuple[Tensor, Tensor, Tensor]:
        """Return one output's `m x d` inputs, `m` values and `m` standard errors.

        Args:
            output: Its name.
            count: If given, only the first so many completed runs are looked at.
        """
        y, sem = self.results[output].T
        kept = y.isfinite()
        if count is not None:
            kept &= self.completed.cumsum(dim=0) <= count
        return self.X[kept], y[kept], sem[kept]

    def varying_outputs(self) -> list[str]:
        """Return the steering outputs that have taken more than one value."""
        return [name for name in self.outputs if len(self.observations(name)[1].unique()) > 1]

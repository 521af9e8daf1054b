"""The points that a study has tried, and what came of each."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import product

import torch
from torch import Tensor
from torch.nn.functional import pad

from botorch_extreme.models.screening import screen
from botorch_extreme.planning.options import StrategyOptions

WITHDRAWAL = (
    "with `botorch-extreme withdraw` or `Study.withdraw`, or in an Ax loop by attaching NaN as its "
    "data"
)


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
        warnings: For each output, what there is to say of its wild results.
    """

    X: Tensor
    results: dict[str, Tensor]
    outputs: list[str]
    completed: Tensor
    pending: Tensor
    failed: Tensor
    level: int = 0
    coarse: TrialData | None = None
    warnings: dict[str, list[str]] = field(default_factory=dict)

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
        finest = self.take(level_of == count - 1)
        return replace(finest, level=count - 1, coarse=below, warnings=self.warnings)

    def screened(
        self, options: StrategyOptions, names: Sequence[str], level_of: Tensor
    ) -> TrialData:
        """Return these trials with any impossible or absurd result as a failure, and warnings.

        Args:
            options: They give each output's range.
            names: What to call each trial.
            level_of: The fidelity of each. Results are compared only within one.
        """
        results, failed = dict(self.results), self.failed.clone()
        warnings: dict[str, list[str]] = {name: [] for name in results}
        for name, level in product(results, level_of.unique()):
            values = results[name][:, 0].where(level_of == level, torch.nan)
            found = screen(values.numpy(), options.range_of(name))
            warnings[name] += found.warnings(name, names, WITHDRAWAL)
            left_out = torch.from_numpy(found.left_out)
            results[name] = results[name].masked_fill(left_out[:, None], torch.nan)
            if name in self.outputs:
                failed |= left_out
        completed = torch.zeros_like(self.completed)
        for name in self.outputs:
            completed |= results[name][:, 0].isfinite()
        return replace(self, results=results, completed=completed, failed=failed, warnings=warnings)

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

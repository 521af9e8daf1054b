"""The points that a study has tried, and what came of each."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import product

import torch
from torch import Tensor

from botorch_extreme.core.arrays import shuffled
from botorch_extreme.core.ranges import Range
from botorch_extreme.runs.screening import screen

WITHDRAWAL = (
    "with `botorch-extreme withdraw` or `Study.withdraw`, or in an Ax loop by attaching NaN as its "
    "data"
)


@dataclass(frozen=True)
class RunTable:
    """Every run of a study as flat arrays, whether from a journal, an Ax experiment or a file.

    Attributes:
        X: The `n x d` inputs.
        levels: The `n` levels of fidelity.
        results: For each output, `n x 2` values and standard errors. NaN where there is none.
        outputs: The outputs that steer the choice of runs.
        pending: Whether each run's result is still expected.
        failed: Whether each run has failed, or lacks a usable result for a steering output.
        target: The level that the answer is for. No run has a higher one.
        is_history: Whether the order of the rows is that in which the runs were chosen.
        warnings: For each output, what there is to say of its wild results.
    """

    X: Tensor
    levels: Tensor
    results: dict[str, Tensor]
    outputs: list[str]
    pending: Tensor
    failed: Tensor
    target: int
    is_history: bool = True
    warnings: dict[str, list[str]] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.X)

    @cached_property
    def completed(self) -> Tensor:
        """Whether each run has a result for a steering output."""
        completed = torch.zeros_like(self.failed)
        for name in self.outputs:
            completed |= self.results[name][:, 0].isfinite()
        return completed

    @property
    def count(self) -> int:
        """The number of completed runs at the target fidelity."""
        return int(self.completed[self.levels == self.target].sum())

    def take(self, rows: Tensor) -> RunTable:
        """Return some of the runs, by a mask or by their positions."""
        return replace(
            self,
            X=self.X[rows],
            levels=self.levels[rows],
            results={name: table[rows] for name, table in self.results.items()},
            pending=self.pending[rows],
            failed=self.failed[rows],
        )

    def at(self, level: int) -> RunTable:
        """Return the runs at one level, which becomes the target."""
        return replace(self.take(self.levels == level), target=level)

    def up_to(self, level: int) -> RunTable:
        """Return the runs at one level, which becomes the target, and at all coarser ones."""
        return replace(self.take(self.levels <= level), target=level)

    def first(self, count: int) -> RunTable:
        """Return the table as it was with `count` completed runs at the target fidelity."""
        return self.take((self.completed & (self.levels == self.target)).cumsum(0) <= count)

    def as_history(self) -> RunTable:
        """Return the runs in an order in which the later ones are a fair test of the earlier."""
        if self.is_history:
            return self
        order = torch.from_numpy(shuffled(self.X.numpy()))
        return replace(self.take(order), is_history=True)

    def observations(self, output: str) -> tuple[Tensor, Tensor, Tensor]:
        """Return an output's `m x d` inputs, `m` values and `m` standard errors at the target."""
        y, sem = self.results[output].T
        kept = y.isfinite() & (self.levels == self.target)
        return self.X[kept], y[kept], sem[kept]

    def varies(self, output: str) -> bool:
        """Return whether an output has taken more than one value at the target fidelity."""
        return len(self.observations(output)[1].unique()) > 1

    def informative(self, outputs: Sequence[str]) -> RunTable:
        """Return the table without any coarse level at which one of the outputs has not varied."""
        levels = [k for k in range(self.target) if all(map(self.at(k).varies, outputs))]
        return self.take(torch.isin(self.levels, torch.tensor([*levels, self.target])))

    @property
    def used_levels(self) -> list[int]:
        """The target, and each coarser level that has runs. The coarsest comes first."""
        return sorted({*self.levels.tolist(), self.target})

    def exact(self) -> RunTable:
        """Return the table with a standard error of 0 for each result that states none."""
        results = {name: table.clone() for name, table in self.results.items()}
        for table in results.values():
            table[:, 1].nan_to_num_(0.0)
        return replace(self, results=results)

    def screened(
        self, range_of: Callable[[str], Range], labels: Sequence[str], withdrawal: str = WITHDRAWAL
    ) -> RunTable:
        """Return the table with each impossible or absurd result as a failure, and with warnings.

        Results are compared only with others of the same fidelity.

        Args:
            range_of: Gives each output's range.
            labels: What a warning calls each run.
            withdrawal: How a run is withdrawn, in words that follow "withdraw it".
        """
        results, failed = dict(self.results), self.failed.clone()
        warnings: dict[str, list[str]] = {name: [] for name in results}
        for name, level in product(results, self.used_levels):
            values = results[name][:, 0].where(self.levels == level, torch.nan)
            found = screen(values.numpy(), range_of(name))
            warnings[name] += found.warnings(name, labels, withdrawal)
            left_out = torch.from_numpy(found.left_out)
            results[name] = results[name].masked_fill(left_out[:, None], torch.nan)
            if name in self.outputs:
                failed |= left_out
        return replace(self, results=results, failed=failed, warnings=warnings)

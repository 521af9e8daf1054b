"""The points that a study has tried, and what came of each."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import product

import numpy as np
import torch
from torch import Tensor

from botorch_extreme.core.arrays import shuffled
from botorch_extreme.core.ranges import Range
from botorch_extreme.quantities.curves import Curve
from botorch_extreme.quantities.limits import Bound
from botorch_extreme.quantities.quantity import Quantity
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
        curves: For each vector or curve, `n` objects: a `Curve`, or None where there is none.
        quantities: How those of the `results` and `curves` that no run returned were calculated.
        bounds: The sides of the limits.
        gradients: For some results, their `n x d` derivatives. NaN where there is none.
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
    curves: dict[str, np.ndarray] = field(default_factory=dict)
    quantities: dict[str, Quantity] = field(default_factory=dict)
    bounds: Sequence[Bound] = ()
    gradients: dict[str, Tensor] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.X)

    @cached_property
    def completed(self) -> Tensor:
        """Whether each run has a result for a steering output."""
        completed = torch.zeros_like(self.failed)
        for name in self.outputs:
            completed |= self.has(name)
        return completed

    @property
    def names(self) -> list[str]:
        """The names of all the results, whether numbers or curves."""
        return list(dict.fromkeys([*self.results, *self.curves]))

    def has(self, name: str) -> Tensor:
        """Return whether each run has a result of this name."""
        if name in self.results:
            return self.results[name][:, 0].isfinite()
        return torch.tensor([each is not None for each in self.curves[name]], dtype=torch.bool)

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
            curves={name: column[rows.numpy()] for name, column in self.curves.items()},
            gradients={name: table[rows] for name, table in self.gradients.items()},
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
        self, ranges: dict[str, Range], labels: Sequence[str], withdrawal: str = WITHDRAWAL
    ) -> RunTable:
        """Return the table with each impossible or absurd result as a failure, and with warnings.

        Results are compared only with others of the same fidelity. A curve is judged by its least
        and its greatest entry.

        Args:
            ranges: The range of each result that is to be screened.
            labels: What a warning calls each run.
            withdrawal: How a run is withdrawn, in words that follow "withdraw it".
        """
        results, curves, failed = dict(self.results), dict(self.curves), self.failed.clone()
        warnings: dict[str, list[str]] = {name: [] for name in ranges} | self.warnings
        for name, level in product(ranges, self.used_levels):
            for values in self._extremes(name):
                found = screen(np.where(self.levels == level, values, np.nan), ranges[name])
                warnings[name] = [*warnings[name], *found.warnings(name, labels, withdrawal)]
                left_out = torch.from_numpy(found.left_out)
                if name in results:
                    results[name] = results[name].masked_fill(left_out[:, None], torch.nan)
                if name in curves:
                    curves[name] = np.where(found.left_out, None, curves[name])  # type: ignore[call-overload]
                if name in self.outputs:
                    failed |= left_out
        return replace(self, results=results, curves=curves, failed=failed, warnings=warnings)

    def _extremes(self, name: str) -> list[np.ndarray]:
        if name in self.results:
            return [self.results[name][:, 0].numpy()]
        ends = [(c.values.min(), c.values.max()) if c else (np.nan,) * 2 for c in self.curves[name]]
        return list(np.reshape(ends, (-1, 2)).T)


def curve_column(entries: Iterable[Curve | float | None]) -> np.ndarray:
    """Return a column of `RunTable.curves`. Among vectors, a number is a vector of one entry."""
    column = [Curve(np.zeros(1), np.array([x])) if isinstance(x, float) else x for x in entries]
    return np.array(column, dtype=object)

"""The designs that may be chosen. A design is a row with a value for each design variable."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations, product
from typing import Any

import numpy as np

from botorch_extreme.inputs import InputDistribution
from botorch_extreme.inputs.given import chosen
from botorch_extreme.inputs.normal_space import sobol
from botorch_extreme.optimisation.goal import Constraint

_POOL = 2**14  # designs that are tried against the constraints
_LONG = 8  # values


class DesignSpace:
    """The ranges or values of the `k` design variables, and the constraints among them.

    Attributes:
        names: The design variables.
        low: Their `k` least values. A name stands as its position.
        high: Their greatest.
        is_continuous: Whether each may take any value in between.
        is_long: Whether each takes many separate numbers.
    """

    def __init__(self, inputs: InputDistribution, constraints: Sequence[Constraint]) -> None:
        self._inputs, self._constraints = inputs, constraints
        self.names, self._variables = list(inputs.designs), list(inputs.designs.values())
        self.low, self.high = np.transpose([(each.low, each.high) for each in self._variables])
        self.is_continuous = np.array([each.levels is None for each in self._variables])
        counts = [0 if x.levels is None or x.labels else len(x.levels) for x in self._variables]
        self.is_long = np.array(counts) > _LONG
        shares = sobol(_POOL if constraints else _POOL // 16, len(self.names), 0)
        pool = np.column_stack(list(map(chosen, self._variables, shares.T)))
        self._scales = np.ones(len(constraints))
        slacks = self.slacks(pool)
        self._scales = np.median(abs(slacks), axis=0) + abs(slacks).max(0, initial=0) / _POOL
        self._scales[self._scales == 0] = 1.0
        pool = pool[(slacks >= 0).all(1)]
        if not len(pool):
            texts = [each.text for each in constraints]
            raise ValueError(
                f"No design was found that meets the constraints {texts}. Correct them, or narrow "
                "the ranges to where they can be met."
            )
        self._pool = pool[np.sort(np.unique(pool, axis=0, return_index=True)[1])]

    def columns(self, designs: np.ndarray) -> dict[str, np.ndarray]:
        """Return `m x k` designs as a column for each name."""
        return dict(zip(self.names, designs.T, strict=True))

    def slacks(self, designs: np.ndarray) -> np.ndarray:
        """Return `m x c` numbers of order 1, which are negative where a constraint is broken."""
        found = [each.slack(self._inputs, self.columns(designs)) for each in self._constraints]
        slacks = np.reshape(found, (-1, len(designs))).T / self._scales
        return np.nan_to_num(slacks, nan=-1.0, posinf=1.0, neginf=-1.0)

    def spread(self, count: int, seed: int) -> np.ndarray:
        """Return up to `count` different designs that meet the constraints, evenly spread."""
        start = count * int(np.random.default_rng(seed).integers(len(self._pool) // count or 1))
        return self._pool[start : start + count]

    def nearest(self, design: np.ndarray) -> np.ndarray:
        """Return a design with each discrete variable at the nearest of its values."""
        pairs = zip(self._variables, design, strict=True)
        return np.array(
            [
                x if each.levels is None else each.levels[abs(each.levels - x).argmin()]
                for each, x in pairs
            ]
        )

    def neighbours(self, design: np.ndarray) -> np.ndarray:
        """Return the designs in which one or two of the discrete variables have moved one step.

        From a name, every other name is one step away.
        """
        moves: dict[int, np.ndarray] = {}
        for j, each in enumerate(self._variables):
            if each.levels is not None:
                steps = abs(np.arange(len(each.levels)) - np.searchsorted(each.levels, design[j]))
                moves[j] = each.levels[steps > 0 if each.labels else steps == 1]
        found = []
        for moved in (*combinations(moves, 1), *combinations(moves, 2)):
            for values in product(*(moves[j] for j in moved)):
                found.append(design.copy())
                found[-1][list(moved)] = values
        return np.reshape(found, (-1, len(design)))

    def values(self, design: np.ndarray) -> dict[str, Any]:
        """Return one design by name."""
        triples = zip(self.names, self._variables, design.tolist(), strict=True)
        return {name: variable.value(x) for name, variable, x in triples}

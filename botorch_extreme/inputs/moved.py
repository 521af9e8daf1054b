"""Inputs of which some have been scaled or shifted."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from torch import Tensor

from botorch_extreme.inputs.base import InputDistribution, check_inputs
from botorch_extreme.inputs.independent import check_known
from botorch_extreme.inputs.records.serial import History
from botorch_extreme.inputs.univariate.arrays import for_each

_KEPT = ("arrays", "constants", "counts", "cut", "designs", "labels", "periods", "fitted_records")


class Moved(InputDistribution):
    """`scale x + shift` for each input x of `base`. The other inputs stay as they were.

    `OutputDistribution.what_if` makes one. It is also a scenario to give to `with_plausible`.

    Args:
        base: The inputs before the change.
        scale: A positive factor for any of them, by name. 1.1 makes it 10% higher. The name of
            `Repeated` inputs stands for them all.
        shift: What is then added to any of them.

    Example:
        >>> import botorch_extreme as bx
        >>> from scipy import stats
        >>> sea = bx.Independent({"height": stats.uniform(0, 8)})
        >>> bx.Moved(sea, scale={"height": 1.1}).quantiles([0.5]).round(decimals=3).tolist()
        [[4.4]]
    """

    def __init__(
        self,
        base: InputDistribution,
        *,
        scale: Mapping[str, float] | None = None,
        shift: Mapping[str, float] | None = None,
    ) -> None:
        check_inputs(base)
        self.base, self.unmoved = base, getattr(base, "unmoved", base)
        self.scale, self.shift = _checked("scale", scale, base), _checked("shift", shift, base)
        if not self.scale and not self.shift:
            raise ValueError(f"Say what changes, as in scale={{{base.names[0]!r}: 1.1}}.")
        self._scales = np.array([self.scale.get(name, 1.0) for name in base.names])
        self._shifts = np.array([self.shift.get(name, 0.0) for name in base.names])
        columns = zip(base.levels, self._scales, self._shifts, strict=True)
        levels = [None if x is None else a * x.numpy() + b for x, a, b in columns]
        super().__init__(base.names, self._moved(base.bounds), levels)
        vars(self).update({name: getattr(base, name) for name in _KEPT})
        self.held = dict(base.held)
        for name in self.held.keys() & {*self.scale, *self.shift}:
            self.held[name] = self.scale.get(name, 1) * self.held[name] + self.shift.get(name, 0)

    def __getattr__(self, name: str) -> Any:
        if name in ("rate", "depth"):  # only some kinds of inputs have these
            return getattr(self.base, name)
        raise AttributeError(name)

    def _moved(self, X: Tensor) -> Tensor:
        return X * X.new_tensor(self._scales) + X.new_tensor(self._shifts)

    def _back(self, X: Tensor) -> Tensor:
        X = self._points(X)
        return (X - X.new_tensor(self._shifts)) / X.new_tensor(self._scales)

    def _of(self, base: InputDistribution) -> Moved:
        return Moved(base, scale=self.scale, shift=self.shift)

    @property
    def rows(self) -> tuple[Tensor, Tensor] | None:
        return self._rows

    @cached_property
    def _rows(self) -> tuple[Tensor, Tensor] | None:
        rows = self.base.rows
        return rows and (self._moved(rows[0]), rows[1])

    @property
    def row_blocks(self) -> np.ndarray | None:
        return self.base.row_blocks

    def _own_plausible(self) -> Sequence[InputDistribution]:
        return [self._of(each) for each in self.base.plausible]

    def in_order_of_time(self) -> History | None:
        history = self.base.in_order_of_time()
        return history and History(history.X * self._scales + self._shifts, *history[1:])

    def sample(self, n: int, *, seed: int | None = None) -> Tensor:
        return self._moved(self.base.sample(n, seed=seed))

    def log_prob(self, X: Tensor) -> Tensor:
        stretch = np.log(self._scales)[~np.array(self.discrete)].sum()
        return self.base.log_prob(self._back(X)) - stretch

    def integration_points(self, n: int = 8192, *, seed: int = 0) -> tuple[Tensor, Tensor]:
        X, weights = self.base.integration_points(n, seed=seed)
        return self._moved(X), weights

    def quantiles(self, p: ArrayLike | Tensor) -> Tensor:
        return self._moved(self.base.quantiles(p))

    def normal_scores(self, X: Tensor) -> Tensor:
        return self.base.normal_scores(self._back(X))

    def from_normal(self, Z: Tensor) -> Tensor:
        return self._moved(self.base.from_normal(Z))

    def from_normal_at(self, Z: np.ndarray, columns: Mapping[int, np.ndarray]) -> np.ndarray:
        return self.base.from_normal_at(Z, columns) * self._scales + self._shifts

    def to_normal(self, X: Tensor) -> Tensor:
        return self.base.to_normal(self._back(X))

    def with_cut(self, probability: float) -> InputDistribution:
        cut = self._of(self.base.with_cut(probability))
        return cut.with_plausible([each.with_cut(probability) for each in self.supplied_plausible])

    def holding(self, values: Mapping[str, float]) -> InputDistribution:
        before = {n: (x - self.shift.get(n, 0)) / self.scale.get(n, 1) for n, x in values.items()}
        held = self._of(self.base.holding(before))
        return held.with_plausible([each.holding(values) for each in self.supplied_plausible])


def _checked(option: str, given: Any, inputs: InputDistribution) -> dict[str, float]:
    if not isinstance(given, Mapping | None):
        raise TypeError(f"Give the {option} by name, as in {option}={{{inputs.names[0]!r}: 1.1}}.")
    given = given or {}
    for name in given:
        if name in inputs.arrays and inputs.arrays[name].field:
            raise ValueError(
                f"{name!r} is a field, and the runs know only its coefficients, such as "
                f"{inputs.arrays[name].names[0]!r}. Change those, or make a new study."
            )
    for name, x in (given := for_each(inputs.arrays, given)).items():
        if name in inputs.constants and name not in inputs.names:
            raise ValueError(f"{name!r} was a constant in every run, so it cannot be changed.")
        check_known(option, [name], inputs.names)
        if name in inputs.designs or name in inputs.labels:
            raise ValueError(f"{name!r} is chosen or takes names. Fix it with `given`.")
        if isinstance(x, bool) or not isinstance(x, Real) or not math.isfinite(x):
            raise ValueError(f"The {option} of {name!r} must be a finite number, not {x!r}.")
        if option == "scale" and name in inputs.periods:
            raise ValueError(f"{name!r} is a direction, so it can be shifted but not scaled.")
        if option == "scale" and float(x) <= 0:
            raise ValueError(f"The scale of {name!r} must be positive, like 1.1, not {x!r}.")
    return {name: float(x) for name, x in given.items()}

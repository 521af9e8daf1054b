"""The part of the inputs in which runs may be made."""

import math
from collections.abc import Sequence
from decimal import ROUND_CEILING, ROUND_FLOOR, Context
from typing import Any

import torch
from torch import Tensor

from botorch_extreme.core.arrays import as_array
from botorch_extreme.inputs import InputDistribution
from botorch_extreme.optimisation.goal import Constraint

_DIGITS = 12  # CalculiX, for one, reads 20 characters of a number, and drops the rest
_ROUNDING = 1e-9  # of an input's range


class Domain:
    """The inputs' bounds and any constraints among the design variables. A subclass may add more.

    Attributes:
        low: The `d` least values.
        high: The `d` greatest values.
        inequalities: Pairs `(w, b)` for which a point must have `w . x <= b`.
        fixed: The value of each input that is held, by column.
    """

    def __init__(
        self, inputs: InputDistribution, constraints: Sequence[Constraint] | None = None
    ) -> None:
        self._constraints = constraints or ()
        self.inputs, (self.low, self.high) = inputs, inputs.bounds
        self.slack = _ROUNDING * (self.high - self.low)
        self.inequalities: list[tuple[Tensor, float]] = []
        self.fixed: dict[int, float] = {}

    @property
    def restricts(self) -> bool:
        """Whether any point inside the inputs' bounds is not allowed."""
        return (
            bool(self.inequalities or self._constraints)
            or not self.allows(self.inputs.bounds).all()
        )

    def allows(self, X: Tensor) -> Tensor:
        """Return whether each of `... x d` points is in the ranges and meets the constraints."""
        allowed = ((self.low - self.slack <= X) & (self.high + self.slack >= X)).all(dim=-1)
        for weights, bound in self.inequalities:
            allowed &= X @ weights <= bound
        for constraint in self._constraints:
            columns = zip(self.inputs.names, as_array(X).reshape(-1, X.shape[-1]).T, strict=True)
            is_met = constraint.slack(self.inputs, dict(columns)) >= 0
            allowed &= torch.from_numpy(is_met).view(allowed.shape)
        return allowed

    def hold(self, X: Tensor) -> Tensor:
        """Return `n x d` points with the held inputs set to their values."""
        X = X.clone()
        for j, value in self.fixed.items():
            X[:, j] = value
        return X

    def shorten(self, X: Tensor) -> Tensor:
        """Return `n x d` points with few enough digits for any solver to read them exactly.

        Held and discrete inputs keep their values. One whose range is a tiny part of its size keeps
        more digits.
        """
        X = X.clone()
        for j, (low, high) in enumerate(zip(self.low.tolist(), self.high.tolist(), strict=True)):
            if j not in self.fixed and not self.inputs.discrete[j]:
                digits = max(_DIGITS, 8 + math.ceil(math.log10(max(-low, high) / (high - low))))
                least, most = (
                    float(Context(digits, way).create_decimal(repr(end)))
                    for end, way in ((low, ROUND_CEILING), (high, ROUND_FLOOR))
                )
                values = X[:, j].tolist()
                X[:, j] = X.new_tensor(
                    [
                        min(max(float(f"{x:.{digits}g}"), least), most) if low <= x <= high else x
                        for x in values
                    ]
                )
        return X

    def values(self, x: Tensor) -> dict[str, Any]:
        """Return `d` inputs by name. An input that takes only whole numbers is an `int`."""
        values = dict(zip(self.inputs.names, x.tolist(), strict=True))
        snapped = self.inputs.snap(x).tolist()
        for name, levels, value in zip(values, self.inputs.levels, snapped, strict=True):
            if levels is not None:
                values[name] = round(value) if levels.eq(levels.round()).all() else value
        return values | {name: each[values[name]] for name, each in self.inputs.labels.items()}

    def matches_held(self, X: Tensor) -> Tensor:
        """Return whether each of `n x d` points has the held inputs at their values."""
        return ((self.hold(X) - X).abs() <= self.slack).all(dim=1)

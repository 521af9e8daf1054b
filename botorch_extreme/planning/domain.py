"""The part of the inputs in which runs may be made."""

from torch import Tensor

from botorch_extreme.inputs import InputDistribution

_ROUNDING = 1e-9  # of an input's range


class Domain:
    """The inputs' bounds, which a subclass may narrow.

    Attributes:
        low: The `d` least values.
        high: The `d` greatest values.
        inequalities: Pairs `(w, b)` for which a point must have `w . x <= b`.
        fixed: The value of each input that is held, by column.
    """

    def __init__(self, inputs: InputDistribution) -> None:
        self.inputs, (self.low, self.high) = inputs, inputs.bounds
        self.slack = _ROUNDING * (self.high - self.low)
        self.inequalities: list[tuple[Tensor, float]] = []
        self.fixed: dict[int, float] = {}

    @property
    def restricts(self) -> bool:
        """Whether any point inside the inputs' bounds is not allowed."""
        return bool(self.inequalities) or not self.allows(self.inputs.bounds).all()

    def allows(self, X: Tensor) -> Tensor:
        """Return whether each of `... x d` points is in the ranges and meets the constraints."""
        allowed = ((self.low - self.slack <= X) & (self.high + self.slack >= X)).all(dim=-1)
        for weights, bound in self.inequalities:
            allowed &= X @ weights <= bound
        return allowed

    def hold(self, X: Tensor) -> Tensor:
        """Return `n x d` points with the held inputs set to their values."""
        X = X.clone()
        for j, value in self.fixed.items():
            X[:, j] = value
        return X

    def matches_held(self, X: Tensor) -> Tensor:
        """Return whether each of `n x d` points has the held inputs at their values."""
        return ((self.hold(X) - X).abs() <= self.slack).all(dim=1)

"""Limits on outputs and quantities, and the verdict on each."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

SYSTEM = "any"
"""The name of the event that any limit is passed."""

MET, NOT_MET, UNDECIDED = "met", "not met", "undecided"


@dataclass(frozen=True, kw_only=True)
class Limit:
    """The values that an output or a quantity must stay within. On a vector, every entry must.

    Under the name `"any"`, a limit has only a `probability`: the target for the whole system.

    Args:
        lower: It fails below this.
        upper: It fails above this.
        probability: The target: the greatest probability of failure that is acceptable.

    Example:
        >>> import botorch_extreme as bx
        >>> bx.Limit(upper=2.0, probability=1e-3)
        Limit(upper=2.0, probability=0.001)
    """

    lower: float | None = None
    upper: float | None = None
    probability: float | None = None

    def __post_init__(self) -> None:
        for name, value in self.encode().items():
            if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
                raise ValueError(f"A Limit's {name} must be a finite number, not {value!r}.")
            object.__setattr__(self, name, float(value))
        if self.probability is not None and not 0 < self.probability < 1:
            raise ValueError(
                f"A Limit's probability must lie between 0 and 1, not {self.probability!r}."
            )
        if self.lower is not None and self.upper is not None and self.lower >= self.upper:
            raise ValueError(f"A Limit's lower must be below its upper, unlike in {self!r}.")

    def __repr__(self) -> str:
        return f"Limit({', '.join(f'{name}={x!r}' for name, x in self.encode().items())})"

    def encode(self) -> dict[str, float]:
        """Return the arguments that were given, by name."""
        return {name: value for name, value in vars(self).items() if value is not None}

    @property
    def sides(self) -> dict[str, float]:
        """Its "lower" and its "upper" value, where it has one."""
        return {name: value for name, value in self.encode().items() if name != "probability"}


class Bound(NamedTuple):
    """One side of a limit.

    Attributes:
        limit: The limit's name.
        column: The number that it bounds, in a table of runs.
        side: "lower" or "upper".
        value: Where it lies.
    """

    limit: str
    column: str
    side: str
    value: float

    @property
    def sign(self) -> int:
        """1 if it fails above its value, and -1 if below."""
        return 1 if self.side == "upper" else -1


def read_limits(option: str, given: Any) -> dict[str, Limit] | None:
    """Check limits by name. Each is a `Limit`, or a dict of its arguments."""
    example = "as in {'stress': Limit(upper=355, probability=1e-4)}"
    if not isinstance(given, Mapping):
        raise TypeError(f"{option} must give a Limit for each name, {example}, not {given!r:.60}.")
    limits = {}
    for name, each in given.items():
        is_arguments = isinstance(each, Mapping) and set(each) <= set(vars(Limit()))
        if not isinstance(name, str) or not (is_arguments or isinstance(each, Limit)):
            raise TypeError(f"{option}[{name!r}] must be a Limit, {example}, not {each!r:.60}.")
        limits[name] = limit = Limit(**each) if is_arguments else each
        if name == SYSTEM and limit.sides:
            raise ValueError(
                f"{SYSTEM!r} stands for the whole system, so its Limit has only a probability. If "
                f"an output has that name, write it as '`{SYSTEM}`'."
            )
        if name != SYSTEM and not limit.sides:
            raise ValueError(f"The Limit of {name!r} needs a lower or an upper value.")
    if list(limits) == [SYSTEM]:
        raise ValueError("There is a target for the system, but no limit. Add one.")
    return limits or None


def verdict(low: float, high: float, target: float | None, *, is_trusted: bool) -> str:
    """Compare the band of a probability with its target. An answer with warnings never meets it."""
    if target is None:
        return ""
    if low > target:
        return NOT_MET
    return MET if high <= target and is_trusted else UNDECIDED

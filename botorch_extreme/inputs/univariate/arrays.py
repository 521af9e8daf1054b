"""Like inputs under one name, which the simulator gets as one array."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from botorch_extreme.core.arguments import whole_number

MAX_COUNT = 5000
"""The most inputs in one array. A study takes fewer, and says so itself."""


@dataclass(frozen=True, eq=False)
class Field:
    """The values `mean + coefficients @ modes` at `T` places, or the exponentials of those.

    Attributes:
        mean: `T` values.
        modes: An `m x T` matrix.
        variance_lost: The share of the variance that the truncation to `m` modes leaves out.
        is_lognormal: Whether the exponentials are meant.
    """

    mean: np.ndarray
    modes: np.ndarray
    variance_lost: float
    is_lognormal: bool = False

    def __call__(self, coefficients: np.ndarray) -> np.ndarray:
        """Return the `T` values for `m` coefficients."""
        values = self.mean + coefficients @ self.modes
        return np.exp(values) if self.is_lognormal else values

    def is_like(self, other: Field) -> bool:
        """Return whether another gives the same values, but for rounding."""
        if (self.modes.shape, self.is_lognormal) != (other.modes.shape, other.is_lognormal):
            return False
        gaps = np.vstack([self.mean - other.mean, self.modes - other.modes])
        return bool(abs(gaps).max() <= 1e-5 * abs(self.modes).max())


@dataclass(frozen=True, eq=False)
class InputArray:
    """The `names` of the inputs that make one array. With a `field`, they are its coefficients."""

    names: tuple[str, ...]
    field: Field | None = None

    def of(self, point: Mapping[str, Any]) -> np.ndarray:
        """Return the array, given each input by name."""
        values = np.array([point[name] for name in self.names])
        return self.field(values.astype(float)) if self.field else values


class Repeated:
    """Several independent inputs with one distribution, which the simulator gets as one array.

    Under the name `z`, they are the inputs `z1`, `z2` and so on, in tables and in Ax. A formula
    takes either.

    Args:
        distribution: That of each, as `Independent` takes it.
        count: How many there are.

    Example:
        >>> import botorch_extreme as bx
        >>> from scipy import stats
        >>> inputs = bx.Independent({"z": bx.Repeated(stats.norm(), count=3), "g": 9.81})
        >>> inputs.names
        ['z1', 'z2', 'z3']
        >>> inputs.arguments({"z1": 0.5, "z2": 0.0, "z3": 2.0})
        {'g': 9.81, 'z': array([0.5, 0. , 2. ])}
    """

    field: Field | None = None

    def __init__(self, distribution: Any, *, count: int) -> None:
        self.distribution, self.count = distribution, whole_number("count", count)
        if count > MAX_COUNT:
            raise ValueError(f"A count of {count:,} is past the limit of {MAX_COUNT:,} inputs.")
        is_number = isinstance(distribution, int | float)
        if is_number or hasattr(distribution, "names") or isinstance(distribution, Repeated):
            raise TypeError(
                "Only one input's own distribution can be repeated, such as stats.norm(), not a "
                "constant, a fit to a record or another array."
            )


class FieldCoefficients(Repeated):
    """The standard normal coefficients of a field, which the simulator gets in their place."""

    field: Field

    def __init__(self, distribution: Any, field: Field) -> None:
        super().__init__(distribution, count=len(field.modes))
        self.field = field


def expanded(marginals: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, InputArray]]:
    """Return a distribution for each single input, and the arrays that some of them make."""
    flat: dict[str, Any] = {}
    arrays: dict[str, InputArray] = {}
    for name, given in marginals.items():
        law = given.as_input() if hasattr(given, "as_input") else given
        if not isinstance(law, Repeated):
            flat[name] = law
            continue
        stem = f"{name}_" if name[-1].isdigit() else name
        names = tuple(f"{stem}{k + 1}" for k in range(law.count))
        for taken in (each for each in names if each in marginals or each in flat):
            raise ValueError(f"The array {name!r} has an input {taken!r}. Rename the other one.")
        flat |= dict.fromkeys(names, law.distribution)
        arrays[name] = InputArray(names, law.field)
    return flat, arrays


def check_single(what: str, names: Iterable[str], arrays: Mapping[str, InputArray]) -> None:
    """Refuse the name of an array where only single inputs can stand."""
    for name in names:
        if name in arrays:
            first, last = arrays[name].names[0], arrays[name].names[-1]
            raise ValueError(
                f"{what} uses {name!r}, which is an array of inputs. Name the single ones, "
                f"{first!r} to {last!r}."
            )


def one_by_one(arrays: Mapping[str, InputArray], values: Mapping[str, Any]) -> dict[str, Any]:
    """Return values by single input, where those of an array may be given together."""
    found = {name: x for name, x in values.items() if name not in arrays}
    for name in (each for each in values if each in arrays):
        names = arrays[name].names
        if arrays[name].field:
            raise ValueError(
                f"{name!r} is a field, whose values follow from its coefficients. Give those, "
                f"{names[0]!r} to {names[-1]!r}."
            )
        if np.shape(values[name]) != (len(names),):
            raise ValueError(f"Give {len(names)} values for {name!r}, not {values[name]!r:.60}.")
        for twice in (each for each in names if each in found):
            raise ValueError(f"{twice!r} is given twice, since it is part of {name!r}. Drop one.")
        found |= zip(names, np.asarray(values[name]).tolist(), strict=True)
    return found


def for_each(arrays: Mapping[str, InputArray], given: Any) -> Any:
    """Return a mapping by input's name, in which each input of an array has that array's entry."""
    if not isinstance(given, Mapping):
        return given
    shared = {each: x for name, x in given.items() if name in arrays for each in arrays[name].names}
    return shared | {name: x for name, x in given.items() if name not in arrays}

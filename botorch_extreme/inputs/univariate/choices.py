"""Inputs that are chosen and not drawn, and inputs whose values are names."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any

import numpy as np
from scipy import special, stats

from botorch_extreme.inputs.univariate.marginals import (
    ContinuousMarginal,
    DiscreteMarginal,
    read_bounds,
    read_marginal,
    scores,
)
from botorch_extreme.inputs.univariate.scalar import Description, ScalarDistribution

MAX_CATEGORIES = 30
MAX_VALUES = 1000
_ROOT_2PI = math.sqrt(2 * math.pi)
_SUM_TOLERANCE = 0.0101  # rounded probabilities, such as three of 0.33, may miss 1 by this


class Categorical:
    """A random input whose values are names, such as the class of a soil.

    The simulator, the tables and the journal get the name. A tensor holds its position, from 0.

    Args:
        probabilities: The probability of each name. They must sum to 1.

    Example:
        >>> import botorch_extreme as bx
        >>> inputs = bx.Independent({"soil": bx.Categorical({"rock": 0.7, "clay": 0.3})})
        >>> inputs.labels["soil"]
        ('rock', 'clay')
    """

    def __init__(self, probabilities: Mapping[str, float]) -> None:
        if not isinstance(probabilities, Mapping):
            raise TypeError(
                "A Categorical takes a probability for each name, as in {'rock': 0.7, 'clay': 0.3}"
                f", not {probabilities!r:.60}."
            )
        self.labels = _checked_labels(list(probabilities))
        masses = [_number(f"The probability of {name!r}", p) for name, p in probabilities.items()]
        if min(masses) < 0 or abs(sum(masses) - 1) > _SUM_TOLERANCE:
            raise ValueError(
                f"The probabilities of {list(self.labels)} must not be negative, and must sum to "
                f"1. Their sum is {sum(masses):g}."
            )
        self.probabilities = dict(zip(self.labels, masses, strict=True))

    def __repr__(self) -> str:
        return f"Categorical({self.probabilities})"

    def encode(self) -> Description:
        """Return its stored form."""
        masses = list(self.probabilities.values())
        return {"family": "categories", "names": list(self.labels), "probabilities": masses}


class Design:
    """An input that is chosen: a size, a count, a material, or the intensity of a hazard.

    Args:
        low: The least value that may be chosen.
        high: The greatest.
        values: In place of those, the only numbers or names that may be chosen.
        whole: Whether only the whole numbers from `low` to `high` may be chosen.
        std: The standard deviation of the size as built, which is normal about the chosen one.
            The simulator then gets the size as built. Give `bounds` to the inputs to truncate it.
        cov: The same, as a share of the chosen size.

    Example:
        >>> import botorch_extreme as bx
        >>> bx.Design(0.3, 0.8, cov=0.02)
        Design(low=0.3, high=0.8, cov=0.02)
        >>> bx.Design(4, 6, whole=True)
        Design(values=[4.0, 5.0, 6.0])
    """

    def __init__(
        self,
        low: float | None = None,
        high: float | None = None,
        *,
        values: Iterable[float] | Iterable[str] | None = None,
        whole: bool = False,
        std: float | None = None,
        cov: float | None = None,
    ) -> None:
        self.labels: tuple[str, ...] = ()
        self.levels: np.ndarray | None = None
        if values is None:
            self._set_range(low, high, whole)
        elif (low, high, whole) == (None, None, False):
            self._set_values(values)
        else:
            raise TypeError("Give a Design either a range or its values, and not both.")
        self.std = 0.0 if std is None else _number("A Design's std", std)
        self.cov = 0.0 if cov is None else _number("A Design's cov", cov)
        self._check_scatter()

    def _set_range(self, low: Any, high: Any, whole: bool) -> None:
        if low is None or high is None:
            raise TypeError(
                "Give a Design a range, as in Design(0.3, 0.8), or its values, as in "
                "Design(values=[4, 6, 8])."
            )
        self.low, self.high = _number("A Design's low", low), _number("A Design's high", high)
        if not self.low < self.high:
            raise ValueError(f"A Design's low must be below its high, not {low} and {high}.")
        if whole:
            self._set_values(range(math.ceil(low), math.floor(high) + 1)[: MAX_VALUES + 1])

    def _set_values(self, values: Any) -> None:
        if isinstance(values, str | Mapping) or not isinstance(values, Iterable):
            raise TypeError(f"A Design's values must be a list, not {values!r:.60}.")
        listed = list(values)
        if any(isinstance(each, str) for each in listed):
            self.labels = _checked_labels(listed)
            listed = list(range(len(listed)))
        levels = np.unique([_number("Each of a Design's values", each) for each in listed])
        if not 2 <= len(levels) <= MAX_VALUES:
            raise ValueError(
                f"A Design needs from 2 to {MAX_VALUES:,} different values. Give one value as a "
                "constant, and more as a continuous range."
            )
        self.levels, self.low, self.high = levels, float(levels[0]), float(levels[-1])

    def _check_scatter(self) -> None:
        if self.std < 0 or self.cov < 0 or (self.std and self.cov):
            raise ValueError("Give a Design either a std or a cov, which must not be negative.")
        if self.labels and self.has_scatter:
            raise ValueError("A Design of names has no scatter as built. Remove its std or cov.")
        if self.cov and self.low <= 0:
            raise ValueError("A Design with a cov must be positive. Give it a std instead.")

    @property
    def has_scatter(self) -> bool:
        """Whether the size as built differs from the one that is chosen."""
        return bool(self.std or self.cov)

    def scatter(self, chosen: Any) -> Any:
        """Return the standard deviation as built, of one chosen size or of an array of them."""
        return self.std + self.cov * chosen

    def value(self, number: float) -> Any:
        """Return what a number of the column stands for: a name, an `int` or a `float`."""
        if self.labels:
            return self.labels[round(number)]
        is_whole = self.levels is not None and (self.levels % 1 == 0).all()
        return round(number) if is_whole else float(number)

    def __repr__(self) -> str:
        given = [f"{name}={x!r}" for name, x in self.encode().items() if name != "family"]
        return f"Design({', '.join(given)})"

    def encode(self) -> Description:
        """Return its stored form."""
        stored: Description = {"family": "design"}
        if self.levels is None:
            stored |= {"low": self.low, "high": self.high}
        else:
            stored["values"] = list(self.labels) or self.levels.tolist()
        return stored | {name: x for name, x in (("std", self.std), ("cov", self.cov)) if x}


class NamedMarginal(DiscreteMarginal):
    """The positions of some names, each with its probability.

    In normal space the names follow each other from the commonest to the rarest. Integration points
    reach far into the tails there, so they meet even a very rare name.
    """

    def __init__(self, masses: Iterable[float]) -> None:
        given = np.array(list(masses), dtype=float)
        self.levels, self._masses = np.arange(len(given), dtype=float), given / given.sum()
        self.low, self.high = 0.0, float(self.levels[-1])
        self._order = np.argsort(-self._masses, kind="stable")
        ordered = self._masses[self._order]
        below, above = ordered.cumsum(), ordered[::-1].cumsum()[::-1]
        self._edges = scores(below[:-1], above[1:])
        middles = scores(below - ordered / 2, above - ordered / 2 + 1e-19)
        self._scores = middles[np.argsort(self._order)]

    def from_normal(self, z: np.ndarray) -> np.ndarray:
        return self.levels[self._order[np.searchsorted(self._edges, z)]]

    def quantile(self, p: np.ndarray) -> np.ndarray:
        positions = np.searchsorted(self._masses.cumsum()[:-1], p * (1 - 1e-12))
        return self.levels[positions]


def as_choice(given: Any) -> Categorical | Design | None:
    """Return a `Categorical` or a `Design`, given one or its stored form, and otherwise None."""
    match given:
        case Categorical() | Design():
            return given
        case {"family": "categories", "names": names, "probabilities": masses}:
            return Categorical(dict(zip(names, masses, strict=True)))
        case {"family": "design", **arguments}:
            return Design(**arguments)  # type: ignore[arg-type]
    return None


def read_choice(name: str, choice: Categorical | Design, bounds: Any, cut: float) -> Any:
    """Return the marginal over which runs are spread. A design is uniform over its values."""
    is_built = isinstance(choice, Design) and choice.has_scatter
    if not is_built and np.isfinite(read_bounds(bounds)).any():
        raise ValueError(f"Input {name!r}: {choice!r} sets its own values. Remove its bounds.")
    if isinstance(choice, Categorical):
        return NamedMarginal(choice.probabilities.values())
    if choice.labels:
        return NamedMarginal([1.0] * len(choice.labels))
    if choice.levels is not None and not is_built:
        equal = [1.0] * len(choice.levels)
        listed = {"family": "values", "values": choice.levels.tolist(), "probabilities": equal}
        return read_marginal(name, listed, None, cut)[0]
    if not is_built:
        return read_marginal(name, stats.uniform(choice.low, choice.high - choice.low), None, cut)[
            0
        ]
    low, high = read_bounds(bounds)
    if not low < choice.low < choice.high < high:
        raise ValueError(
            f"Input {name!r}: its bounds are for the size as built, so they must lie outside "
            f"{choice.low:g} to {choice.high:g}. Widen them, or narrow the design's range."
        )
    return ContinuousMarginal(_any_size_as_built(choice), low, high, cut)


def _any_size_as_built(design: Design) -> ScalarDistribution:
    """Return a density that is flat over the range, and falls off as the scatter does past it."""
    low, high = design.low, design.high
    below, above = design.scatter(low), design.scatter(high)
    total = high - low + _ROOT_2PI * (below + above) / 2

    def lower_tail(x: Any, start: float, end: float, near: float, far: float) -> Any:
        before = near * special.ndtr(np.minimum(x - start, 0) / near)
        after = far * (special.ndtr(np.maximum(x - end, 0) / far) - 0.5)
        return (np.clip(x, start, end) - start + _ROOT_2PI * (before + after)) / total

    def inverse(p: Any, start: float, end: float, near: float, far: float) -> Any:
        flat = start + p * total - _ROOT_2PI * near / 2
        before = start + near * special.ndtri(p * total / (_ROOT_2PI * near))
        after = end - far * special.ndtri((1 - p) * total / (_ROOT_2PI * far))
        return np.where(flat < start, before, np.where(flat > end, after, flat))

    def log_density(x: Any) -> Any:
        outside = np.maximum((low - x) / below, (x - high) / above).clip(0)
        return -(outside**2) / 2 - math.log(total)

    rising, mirrored = (low, high, below, above), (-high, -low, above, below)
    return ScalarDistribution(
        cdf=lambda x: lower_tail(x, *rising),
        sf=lambda x: lower_tail(-x, *mirrored),
        ppf=lambda p: inverse(p, *rising),
        isf=lambda p: -inverse(p, *mirrored),
        log_density=log_density,
        support=(-np.inf, np.inf),
    )


def _number(what: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise ValueError(f"{what} must be a finite number, not {value!r}.")
    return float(value)


def _checked_labels(labels: list[Any]) -> tuple[str, ...]:
    for label in labels:
        if not isinstance(label, str) or not label.isprintable() or label != (label.strip() or " "):
            raise ValueError(
                f"A name must be one line of text, with no spaces round it, and not {label!r}."
            )
    if len(set(labels)) != len(labels) or not 2 <= len(labels) <= MAX_CATEGORIES:
        raise ValueError(
            f"An input needs from 2 to {MAX_CATEGORIES} names, each once, and has {labels!r:.200}. "
            "Describe a long list by the numbers that tell its entries apart."
        )
    return tuple(map(str, labels))

"""The range of the output that a study is about."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from scipy import special

from botorch_extreme.core.ranges import Range, encode_range, read_ends


@dataclass(frozen=True, kw_only=True)
class Quantile:
    """A focus that follows the current estimate of one quantile. Give one of the two arguments.

    Args:
        sf: The probability that the output exceeds the quantile.
        cdf: The probability that it does not.

    Example:
        >>> import botorch_extreme as bx
        >>> bx.Quantile(sf=1 / (2922 * 50))  # the 50-year level, for sea states of three hours
        Quantile(sf=6.84e-06)
    """

    sf: float | None = None
    cdf: float | None = None

    def __post_init__(self) -> None:
        if (self.sf is None) == (self.cdf is None):
            raise TypeError("Give a Quantile either sf or cdf, as in Quantile(sf=1e-4).")
        ((name, p),) = self.encode().items()
        if not isinstance(p, Real) or not 0 < float(p) < 1:
            raise ValueError(f"A Quantile's {name} must lie between 0 and 1, not {p!r}.")
        object.__setattr__(self, name, float(p))

    def __repr__(self) -> str:
        return "".join(f"Quantile({name}={p:.3g})" for name, p in self.encode().items())

    def encode(self) -> dict[str, float]:
        """Return its one argument, by name."""
        return {name: p for name, p in vars(self).items() if p is not None}

    @property
    def score(self) -> float:
        """The standard normal quantile at the same probability."""
        return float(special.ndtri(self.cdf) if self.sf is None else -special.ndtri(self.sf))


Focus = Range | Quantile
FocusLike = Sequence[float | None] | Quantile | Mapping[str, float] | None


def check_focus(focus: FocusLike) -> Focus | None:
    """Return a `Quantile`, two floats, or None for the whole axis. An end of None is open."""
    if focus is None or isinstance(focus, Quantile):
        return focus
    if isinstance(focus, Mapping):
        if set(focus) not in ({"sf"}, {"cdf"}):
            raise ValueError(
                f"focus must have one key: sf, cdf, or in a study file years. It has {list(focus)}."
            )
        return Quantile(**focus)
    try:
        low, high = read_ends(focus)
    except (TypeError, ValueError):
        raise TypeError(
            f"focus must be a range of the output, (low, high), not {focus!r}. "
            "(3, inf) is a tail, (0, 0) a threshold, and Quantile(sf=1e-4) follows a quantile."
        ) from None
    if not low <= high or low == math.inf or high == -math.inf:
        raise ValueError(f"focus must be (low, high) with low <= high, not {focus!r}.")
    return None if (low, high) == (-math.inf, math.inf) else (low, high)


def encode_focus(focus: Focus | None) -> Any:
    """Return plain JSON values that `check_focus` reads."""
    if isinstance(focus, Quantile):
        return focus.encode()
    return focus and encode_range(focus)


def log_focus(focus: Focus | None) -> Focus | None:
    """Return the same range of a positive output, as a range of its logarithm."""
    if focus is None or isinstance(focus, Quantile):
        return focus
    if focus[1] <= 0:
        raise ValueError(f"focus={focus!r} holds no positive output, so it has no log axis.")
    return math.log(focus[0]) if focus[0] > 0 else -math.inf, math.log(focus[1])


def as_range(focus: Focus | None, at_scores: Callable[[np.ndarray], np.ndarray]) -> Range | None:
    """Return the focus in physical units. `at_scores` maps normal scores to the quantiles."""
    if not isinstance(focus, Quantile):
        return focus
    threshold = float(at_scores(np.array([focus.score]))[0])
    return threshold, threshold

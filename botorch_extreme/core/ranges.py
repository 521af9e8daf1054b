"""The range of an output: the values that are physically possible."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

Range = tuple[float, float]
RangeLike = Sequence[float | None] | None
ANY: Range = (-math.inf, math.inf)


def read_ends(given: Any) -> Range:
    """Return a pair as two floats. An end of None is open."""
    if isinstance(given, str | Mapping):
        raise TypeError(f"{given!r} is not a pair.")
    low, high = given
    return -math.inf if low is None else float(low), math.inf if high is None else float(high)


def check_range(given: RangeLike) -> Range:
    """Return two floats. Both ends are open if no range is given."""
    try:
        low, high = ANY if given is None else read_ends(given)
    except (TypeError, ValueError):
        raise TypeError(
            f"range must be the least and the greatest possible output, such as (0, inf), not "
            f"{given!r}."
        ) from None
    if not low < high:
        raise ValueError(f"range must be (low, high) with low below high, not {given!r}.")
    return low, high


def encode_range(ends: Range) -> list[Any]:
    """Return plain JSON values that `check_range` reads."""
    return [end if math.isfinite(end) else str(end) for end in ends]

"""The range of an output: the values that are physically possible."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

Range = tuple[float, float]
RangeLike = Sequence[float | None] | None
ANY: Range = (-math.inf, math.inf)


def check_range(given: RangeLike) -> Range:
    """Return two floats. An end of None is open, and so are both if no range is given."""
    if given is None:
        return ANY
    try:
        low, high = () if isinstance(given, str | Mapping) else given
        low = -math.inf if low is None else float(low)
        high = math.inf if high is None else float(high)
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

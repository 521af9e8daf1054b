"""The range of the output that a study is about."""

from __future__ import annotations

import math
from collections.abc import Sequence

Focus = tuple[float, float]


def check_focus(focus: Sequence[float | None] | None) -> Focus | None:
    """Return `focus` as two floats, or None if it is the whole axis. An end of None is open."""
    if focus is None:
        return None
    try:
        low, high = () if isinstance(focus, str) else focus
        low = -math.inf if low is None else float(low)
        high = math.inf if high is None else float(high)
    except (TypeError, ValueError):
        raise TypeError(
            f"focus must be a range of the output, (low, high), not {focus!r}. "
            "(3, inf) is a tail, and (0, 0) a threshold."
        ) from None
    if not low <= high or low == math.inf or high == -math.inf:
        raise ValueError(f"focus must be (low, high) with low <= high, not {focus!r}.")
    return None if (low, high) == (-math.inf, math.inf) else (low, high)


def log_focus(focus: Focus | None) -> Focus | None:
    """The same range of a positive output, as a range of its logarithm."""
    if focus is None:
        return None
    if focus[1] <= 0:
        raise ValueError(f"focus={focus!r} holds no positive output, so it has no log axis.")
    return math.log(focus[0]) if focus[0] > 0 else -math.inf, math.log(focus[1])

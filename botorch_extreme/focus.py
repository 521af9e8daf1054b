"""The range of the output that a study is about."""

from __future__ import annotations

import math
from collections.abc import Sequence

Focus = tuple[float, float]


def check_focus(focus: Sequence[float] | None) -> Focus | None:
    """Return `focus` as two floats, or None if it is the whole axis."""
    if focus is None:
        return None
    try:
        low, high = (float(end) for end in focus)
    except (TypeError, ValueError):
        raise ValueError(
            f"focus must be (low, high), not {focus!r}. (3, inf) is a tail and (0, 0) a threshold."
        ) from None
    if not low <= high or low == math.inf or high == -math.inf:
        raise ValueError(f"focus={focus!r} holds no output. Give (low, high), with low <= high.")
    return None if (low, high) == (-math.inf, math.inf) else (low, high)

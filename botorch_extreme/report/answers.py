"""The answers that a study was asked for: each limit's exceedance probability, or a quantile."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from scipy import special

from botorch_extreme.core.focus import Focus, Quantile
from botorch_extreme.output import OutputDistribution
from botorch_extreme.quantities.limits import Bound


def answers(
    distribution: OutputDistribution, bounds: Sequence[Bound], focus: Focus | None
) -> dict[str, Any]:
    """Return the keys `limits`, `quantile` and `asked` of an output in a summary.

    Args:
        distribution: The output's distribution.
        bounds: Its limits. Without any, the finite ends of the focus count as limits.
        focus: Its focus.
    """
    pairs = [(bound.side, bound.value) for bound in bounds]
    median = distribution.ppf(0.5) if distribution.least_probability <= 0.5 else 0
    if not pairs and isinstance(focus, tuple):
        ends = sorted(set(filter(math.isfinite, focus)))
        one_sided = {math.inf: "upper", -math.inf: "lower"}
        side = one_sided.get(focus[1]) or one_sided.get(focus[0])
        pairs = [(side or ("upper" if end >= median else "lower"), end) for end in ends]
    quantile = _quantile(distribution, focus) if isinstance(focus, Quantile) else None
    asked = {side for side, _ in pairs} | ({quantile["side"]} if quantile else set())
    return {
        "limits": [_limit(distribution, side, value, median) for side, value in pairs],
        "quantile": quantile,
        "asked": sorted(asked) or ["upper"],
    }


def _finite(value: Any) -> float | None:
    return float(value) if math.isfinite(value) else None


def _quantile(distribution: OutputDistribution, focus: Quantile) -> dict[str, Any]:
    side, statistic = ("upper", "isf") if focus.score > 0 else ("lower", "ppf")
    p = float(special.ndtr(-abs(focus.score)))
    value = None
    band: list[float | None] = [None, None]
    if p >= distribution.least_probability:
        value = _finite(getattr(distribution, statistic)(p))
        band = list(map(_finite, distribution.band(statistic, p)))
    return {"side": side, "probability": p, "level": value, "band": band}


def _limit(
    distribution: OutputDistribution, side: str, value: float, median: float
) -> dict[str, Any]:
    statistic = "sf" if side == "upper" else "cdf"
    p = float(getattr(distribution, statistic)(value))
    low, high = distribution.band(statistic, value)
    resolved = p >= distribution.least_probability
    point = None
    if resolved and (value >= median) == (side == "upper"):  # otherwise typical inputs fail
        with suppress(ValueError):  # no input reaches the limit
            point = distribution.likeliest_input(value)
    return {
        "side": side,
        "limit": value,
        "probability": p if resolved else None,
        "band": [float(low), float(high)],
        "reliability_index": _finite(-special.ndtri(p)) if resolved else None,
        "reliability_band": [_finite(-special.ndtri(end)) for end in (high, low)],
        "likeliest_input": point,
    }

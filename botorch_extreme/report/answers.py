"""The answers that a study was asked for: the chance of passing each limit, or one quantile."""

from __future__ import annotations

import math
from contextlib import suppress
from typing import Any

from scipy import special

from botorch_extreme.core.focus import Focus, Quantile
from botorch_extreme.output import OutputDistribution


def answers(
    distribution: OutputDistribution, limits: dict[str, float], focus: Focus | None
) -> dict[str, Any]:
    """The keys `limits`, `quantile` and `asked` of an output in a summary.

    Args:
        distribution: The output's.
        limits: Its "lower" and "upper" limit, where it has one. Without any, the finite ends of the
            focus count as limits.
        focus: Its focus.
    """
    pairs, median = (
        list(limits.items()),
        distribution.ppf(0.5) if distribution.least_probability <= 0.5 else 0,
    )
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
    p, level = float(special.ndtr(-abs(focus.score))), None
    band: list[float | None] = [None, None]
    if p >= distribution.least_probability:
        level = _finite(getattr(distribution, statistic)(p))
        band = list(map(_finite, distribution.band(statistic, p)))
    return {"side": side, "probability": p, "level": level, "band": band}


def _limit(
    distribution: OutputDistribution, side: str, value: float, median: float
) -> dict[str, Any]:
    statistic = "sf" if side == "upper" else "cdf"
    p, (low, high) = (
        float(getattr(distribution, statistic)(value)),
        distribution.band(statistic, value),
    )
    resolved, point = p >= distribution.least_probability, None
    if (value >= median) == (side == "upper"):  # otherwise the usual inputs fail
        with suppress(ValueError):  # no input reaches it
            point = distribution.likeliest_input(value) if resolved else None
    return {
        "side": side,
        "limit": value,
        "probability": p if resolved else None,
        "band": [float(low), float(high)],
        "reliability_index": _finite(-special.ndtri(p)) if resolved else None,
        "reliability_band": [_finite(-special.ndtri(end)) for end in (high, low)],
        "likeliest_input": point,
    }

"""Distributions of a direction, which wrap round into the turn that their bounds give."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import stats
from scipy.optimize import elementwise

from botorch_extreme.inputs.univariate.scalar import ScalarDistribution

# SciPy's circular families, each with the family that has the same density on a single turn.
ONE_TURN = {"vonmises": "vonmises_line", "wrapcauchy": "wrapcauchy"}
_MOST_TURNS = 1.001  # between the bounds; the excess allows for a rounded scale, such as 57.29


def circle_batch(name: str, parameters: dict[str, Any]) -> ScalarDistribution:
    """Return a circular family on its own turn. The parameters, and so `support`, are arrays."""
    family = getattr(stats, ONE_TURN[name])
    law = family(**parameters)
    first, last = law.support()

    def ppf(p: Any) -> np.ndarray:
        # SciPy would solve for the quantiles one at a time, which is far slower.
        radians = elementwise.find_root(
            lambda x, p, shape: family.cdf(x, shape) - p,
            (family.a, family.b),
            args=(p, parameters[family.shapes]),
        ).x
        return first + (last - first) * (radians - family.a) / (2 * np.pi)

    return ScalarDistribution(law.cdf, law.sf, ppf, lambda p: ppf(1 - p), law.logpdf, (first, last))


def wrapped(circle: ScalarDistribution, low: float, high: float) -> ScalarDistribution:
    """Return a direction's distribution on the turn that holds the bounds, which may be infinite.

    `circle` is its distribution on any one turn. That turn is kept if it holds each finite bound.
    """
    first, last = circle.support
    turn = last - first
    if np.isfinite(high - low) and np.any(high - low > _MOST_TURNS * turn):
        raise ValueError(
            f"its bounds span more than one turn, which is {np.nanmin(turn):g}. For degrees, give "
            "it scale=57.2958."
        )
    fits = (np.isinf(low) | (low >= first)) & (np.isinf(high) | (high <= last))
    if np.all(fits):
        return circle
    start: Any = np.where(fits, first, low if np.isfinite(low) else high - turn)[()]
    end = start + turn

    def unwrapped_cdf(x: Any) -> np.ndarray:  # it rises by 1 with each turn
        whole, rest = np.divmod(x - first, turn)
        return whole + circle.cdf(first + rest)

    def cdf(x: Any) -> np.ndarray:
        return (unwrapped_cdf(np.clip(x, start, end)) - unwrapped_cdf(start)).clip(0, 1)

    def ppf(p: Any) -> np.ndarray:
        whole, rest = np.divmod(unwrapped_cdf(start) + p, 1)
        return (whole * turn + circle.ppf(rest)).clip(start, end)

    def log_density(x: Any) -> np.ndarray:
        periodic = circle.log_density(first + (x - first) % turn)
        return np.where((x < start) | (x > end), -np.inf, periodic)

    return ScalarDistribution(
        cdf, lambda x: 1 - cdf(x), ppf, lambda p: ppf(1 - p), log_density, (start, end)
    )

"""The bands of quantiles, probabilities and densities, within what is resolved and possible."""

from __future__ import annotations

import numpy as np
from scipy import special

from botorch_extreme.core.ranges import Range
from botorch_extreme.propagation.bands import SCORES, Bands, Interval
from botorch_extreme.propagation.propagation import Propagation


def is_possible(y: np.ndarray, ends: Range) -> np.ndarray:
    """Return whether a range leaves the probability of passing `y` open. If not, it is 0 or 1."""
    return np.isfinite(y) & (ends[0] <= y) & (y < ends[1])


def quantile_band(
    propagation: Propagation, bands: Bands, statistic: str, p: np.ndarray, level: float
) -> Interval:
    """Return the band of "ppf" or "isf". Past the least probability, its outer side is open."""
    least, ends = propagation.least_probability, propagation.ends
    z = special.ndtri(p) * (1 if statistic == "ppf" else -1)
    deepest = -special.ndtri(least * (1 - 1e-6))
    resolved = z.clip(-abs(deepest), abs(deepest))
    estimate = getattr(propagation.answer, statistic)(p.clip(least, max(1 - least, 0.5)))
    low, high = (np.interp(resolved, SCORES, e - bands.centres) for e in bands.quantiles(level))
    low = np.where(z < -deepest, -np.inf, estimate + np.minimum(low, 0))
    return (
        (low.clip(0) if propagation.response.positive else low).clip(*ends),
        np.where(z > deepest, np.inf, estimate + np.maximum(high, 0)).clip(*ends),
    )


def probability_band(
    propagation: Propagation, bands: Bands, statistic: str, y: np.ndarray, level: float
) -> Interval:
    """Return the band of "cdf" or "sf", by inverting that of the quantiles."""
    sign, edges = 1 if statistic == "cdf" else -1, bands.quantiles(level)
    ends = [special.ndtr(sign * np.interp(y, e, SCORES, -np.inf, np.inf)) for e in edges]
    ends.append(getattr(propagation.answer, statistic)(y))
    low, high, least = np.min(ends, axis=0), np.max(ends, axis=0), propagation.least_probability
    low = np.where(low < least, 0, np.minimum(low, 1 - least))
    high = np.where(high > 1 - least, 1, np.maximum(high, least))
    certain = np.isfinite(y) & ~is_possible(y, propagation.ends)
    return np.where(certain, ends[-1], low), np.where(certain, ends[-1], high)


def log_density_band(
    propagation: Propagation, bands: Bands, y: np.ndarray, level: float
) -> Interval:
    """Return the band of "logpdf"."""
    # The square root of a density has a nearly even error, and takes a density of 0.
    low, high = bands.of(lambda sample: np.sqrt(sample.pdf(y)), level)
    least, ends = propagation.least_probability / (propagation.answer.std() or 1), propagation.ends
    high = np.where((y < ends[0]) | (y > ends[1]), 0, np.maximum(high**2, least))
    with np.errstate(divide="ignore"):
        return 2 * np.log(np.maximum(low, 0)), np.log(high)

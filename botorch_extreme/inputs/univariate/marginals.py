"""One input between its bounds, and its map to and from a standard normal."""

from __future__ import annotations

import logging
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special, stats

from botorch_extreme.inputs.univariate import circular, converters, scalar
from botorch_extreme.inputs.univariate.scalar import Description, ScalarDistribution

MAX_SCORE = 9.0
"""The normal score of a bound, whose exact score is infinite."""
MAX_LEVELS = 1_000_000
"""The most values that a discrete input may take."""

_CELLS = 2048  # the number of cubic pieces that interpolate the map from normal space
_TABLE_TOLERANCE = 1e-7  # the error that a piece may have, in normal scores

logger = logging.getLogger("botorch_extreme")


class ContinuousMarginal:
    """A continuous distribution, truncated and renormalised.

    Attributes:
        turn: The period of a circular family, and otherwise None.
    """

    levels = None
    turn: float | None = None

    def __init__(self, dist: ScalarDistribution, low: float, high: float, cut: float) -> None:
        low, high = max(low, dist.support[0]), min(high, dist.support[1])
        if not (low < high and scalar.mass_between(dist, low, high) > 0):
            raise ValueError("it has no probability between its bounds. Are they in its units?")
        inside = scalar.truncated(dist, low, high)
        self.low = low if np.isfinite(low) else float(inside.ppf(cut))
        self.high = high if np.isfinite(high) else float(inside.isf(cut))
        if not -np.inf < self.low < self.high < np.inf:
            raise ValueError("its range cannot be found. Check its parameters, or give bounds.")
        self._dist = scalar.truncated(dist, self.low, self.high)

    @np.errstate(all="ignore")
    def log_density(self, x: np.ndarray) -> np.ndarray:
        """Return the log density."""
        return self._dist.log_density(x)

    @np.errstate(all="ignore")
    def to_normal(self, x: np.ndarray) -> np.ndarray:
        """Return the standard normal value that has the same cdf as `x`."""
        z = special.ndtri(self._dist.cdf(x).clip(0, 1))
        upper = z > 3  # the cdf loses digits in the upper tail
        if upper.any():
            z[upper] = -special.ndtri(self._dist.sf(x[upper]))
        return z.clip(-MAX_SCORE, MAX_SCORE)

    def from_normal(self, z: np.ndarray) -> np.ndarray:
        """Invert `to_normal`: by cubic interpolation, or exactly where that would be too coarse."""
        position = (z.clip(-MAX_SCORE, MAX_SCORE) + MAX_SCORE) * (_CELLS / (2 * MAX_SCORE))
        cell = np.fmin(position, _CELLS - 1).astype(np.intp)
        t = position - cell
        c0, c1, c2, c3 = (coefficients[cell] for coefficients in self._cubics)
        x = c0 + t * (c1 + t * (c2 + t * c3))
        rough = np.isnan(x) & ~np.isnan(z)
        if rough.any():
            x[rough] = self._exact(z[rough])
        return x.clip(self.low, self.high)

    @np.errstate(all="ignore")
    def quantile(self, p: np.ndarray) -> np.ndarray:
        """Return the exact quantiles."""
        return np.where(p == 0, self.low, np.where(p == 1, self.high, self._dist.ppf(p)))

    @np.errstate(all="ignore")
    def slope(self, z: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Return dx/dz at matching pairs, or 0 where it is not finite."""
        slope = np.exp(-0.5 * z**2 - self.log_density(x)) / np.sqrt(2 * np.pi)
        return np.nan_to_num(slope, posinf=0.0)

    @np.errstate(all="ignore")
    def _exact(self, z: np.ndarray) -> np.ndarray:
        return scalar.quantile(self._dist, special.ndtr(z), special.ndtr(-z))

    @cached_property
    def _cubics(self) -> np.ndarray:
        """The `4 x cells` Hermite coefficients of x(z), or NaN for a cell that is too inexact."""
        z, step = np.linspace(-MAX_SCORE, MAX_SCORE, 2 * _CELLS + 1, retstep=True)
        x = self._exact(z)
        slope = self.slope(z[::2], x[::2]) * 2 * step
        start, rise, left, right = x[:-1:2], np.diff(x[::2]), slope[:-1], slope[1:]
        cubics = np.array([start, left, 3 * rise - 2 * left - right, left + right - 2 * rise])
        miss = np.abs(0.5 ** np.arange(4) @ cubics - x[1::2])
        rounding = 8 * np.spacing(np.abs(start) + np.abs(x[_CELLS]))
        cubics[:, ~(miss <= _TABLE_TOLERANCE * rise / (2 * step) + rounding)] = np.nan
        return cubics


class DiscreteMarginal:
    """A discrete distribution, truncated and renormalised. `levels` holds its sorted values."""

    def __init__(self, dist: ScalarDistribution, low: float, high: float, cut: float) -> None:
        if dist.values is not None:
            levels = dist.values
        else:
            first = max(low, dist.support[0])
            if not np.isfinite(first):
                first = float(dist.ppf(cut))
            last = min(high, dist.support[1])
            if not np.isfinite(last):
                # Not `isf`: SciPy's search exhausts the memory on a heavy tail.
                reach = first + 2.0 ** np.arange(MAX_LEVELS.bit_length() + 1)
                least = cut * dist.sf(first - 1)
                last = next((x for x in reach if dist.sf(x) <= least), np.inf)
            if last - first > 2 * MAX_LEVELS:
                raise ValueError(f"it takes over {MAX_LEVELS:,} values. Give narrower bounds.")
            anchor = dist.support[0] if np.isfinite(dist.support[0]) else float(dist.ppf(0.5))
            levels = anchor + np.arange(np.ceil(first - anchor), np.floor(last - anchor) + 1)
        masses = np.exp(dist.log_density(levels))
        kept = (levels >= low) & (levels <= high) & (masses > 0)
        if np.isinf(min(high, dist.support[1])):
            kept &= masses[::-1].cumsum()[::-1] + dist.sf(last) > least
        if kept.sum() < 2:
            raise ValueError("it takes fewer than two values between its bounds.")
        self.levels, self._masses = levels[kept], masses[kept] / masses[kept].sum()
        self.low, self.high = float(self.levels[0]), float(self.levels[-1])
        below, above = self._masses.cumsum(), self._masses[::-1].cumsum()[::-1]
        self._edges = scores(below[:-1], above[1:])
        self._scores = scores(below - self._masses / 2, above - self._masses / 2)

    @np.errstate(divide="ignore")
    def log_density(self, x: np.ndarray) -> np.ndarray:
        """Return the log mass: -inf between the values."""
        index = np.searchsorted((self.levels[1:] + self.levels[:-1]) / 2, x)  # the nearest value
        valid = np.isclose(x, self.levels[index], rtol=1e-6, atol=0)
        return np.where(valid, np.log(self._masses[index]), -np.inf)

    def to_normal(self, x: np.ndarray) -> np.ndarray:
        """Return the normal score of the middle of each value's probability, interpolated."""
        return np.interp(x, self.levels, self._scores)

    def from_normal(self, z: np.ndarray) -> np.ndarray:
        """Return the value whose share of the probability holds `z`."""
        return self.levels[np.searchsorted(self._edges, z)]

    def quantile(self, p: np.ndarray) -> np.ndarray:
        """Return the least values whose cdf reaches `p`."""
        return self.from_normal(special.ndtri(p) - 1e-12)

    def slope(self, z: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Return dx/dz, which is zero."""
        return np.zeros_like(z)


Marginal = ContinuousMarginal | DiscreteMarginal


def scores(below: np.ndarray, above: np.ndarray) -> np.ndarray:
    """Return the normal scores that have these probabilities on their two sides."""
    return np.where(below < above, 1, -1) * special.ndtri(np.minimum(below, above))


@np.errstate(all="ignore")
def read_marginal(
    name: str, distribution: Any, bounds: Any, cut: float
) -> tuple[Marginal, Description | None]:
    """Return an input's marginal and its description. Errors name the input."""
    try:
        low, high = read_bounds(bounds)
        dist, description = converters.read(distribution)
        turn = None
        if description and description.get("name") in circular.ONE_TURN:
            circle = scalar.build(description | {"name": circular.ONE_TURN[description["name"]]})
            turn = circle.support[1] - circle.support[0]
            # SciPy's wrapcauchy ends with its turn, so bounds beyond both ends cut nothing.
            if not (
                np.isfinite(dist.support[0]) and low <= dist.support[0] <= dist.support[1] <= high
            ):
                dist = circular.wrapped(circle, low, high)
        kind = DiscreteMarginal if dist.discrete else ContinuousMarginal
        marginal = kind(dist, low, high, cut)
        if isinstance(marginal, ContinuousMarginal):
            marginal.turn = turn
    except (TypeError, ValueError) as error:
        raised = TypeError if isinstance(error, TypeError) else ValueError
        raise raised(f"Input {name!r}: {error}") from None
    if description and description["family"] == "scipy" and np.isfinite(high - low):
        _warn_if_unscaled(name, description, low, high)
    return marginal, description


def _warn_if_unscaled(name: str, description: Description, low: float, high: float) -> None:
    """Warn if bounds look meant to stretch a family on [0, 1], since they only truncate it."""
    family, parameters = getattr(stats, description["name"]), description["parameters"]
    if not isinstance(family, stats.rv_continuous) or (family.a, family.b) != (0, 1):
        return
    start, end = family.support(**parameters)
    if parameters.get("scale", 1) == 1 and (low < start or high > end):
        logger.warning(
            f"Input {name!r} stays within {start:g} and {end:g}, since its bounds only cut it off. "
            f"To stretch it over them, give it loc={low:g} and scale={high - low:g}."
        )


def read_bounds(bounds: Any) -> tuple[float, float]:
    """Return checked bounds. An open side, which is given as None, becomes infinite."""
    try:
        low, high = (None, None) if bounds is None else bounds
        low, high = float(-np.inf if low is None else low), float(np.inf if high is None else high)
    except (TypeError, ValueError):
        raise ValueError(f"its bounds must be a pair (low, high), not {bounds!r}.") from None
    if not low < high:
        raise ValueError(f"its lower bound must be below its upper bound, not ({low}, {high}).")
    return low, high

"""The distribution of weighted values."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg, special

from botorch_extreme.core.arguments import floats, probabilities

_LEAST_IN_BIN = 25  # the fewest distinct values in one bin of the density
_FURTHEST = 8.0  # the normal score at which a noise is cut off
_ATOM = 0.02  # a repeated value with this probability is a point mass, which the density omits


class WeightedSample:
    """Weighted values with a SciPy distribution's methods. Each tail is summed from its own end.

    Args:
        values: `N` values.
        weights: Their `N` probabilities.
        step: The width of the density's bins, in normal scores of probability. Such bins
            narrow by themselves at a sharp edge, and widen in a long tail.
    """

    def __init__(self, values: np.ndarray, weights: np.ndarray, step: float = 0.2) -> None:
        order = np.argsort(values)
        self._values, self._weights = values[order], weights[order] / weights.sum()
        self._step = step

    def mapped(self, function: Callable[[np.ndarray], np.ndarray]) -> WeightedSample:
        """Return the distribution of a function of the values."""
        return WeightedSample(function(self._values), self._weights, self._step)

    def clipped(self, low: float, high: float) -> WeightedSample:
        """Return the distribution of the values clipped to `[low, high]`."""
        if low <= self._values[0] and self._values[-1] <= high:
            return self
        return self.mapped(lambda values: values.clip(low, high))

    def rebinned(self, factor: float) -> WeightedSample:
        """Return the same distribution, with the density's bins `factor` times as wide."""
        return WeightedSample(self._values, self._weights, factor * self._step)

    def _groups(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the different values, the probability of each, and how often each occurs."""
        starts = np.flatnonzero(np.r_[True, np.diff(self._values) > 0])
        counts = np.diff(np.r_[starts, len(self._values)])
        return self._values[starts], np.add.reduceat(self._weights, starts), counts

    @cached_property
    def _knots(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Values with their cdf and sf. A value that repeats is a step, and has two knots."""
        values, mass, counts = self._groups()
        below = np.r_[0, mass.cumsum()[:-1]]
        above = np.r_[mass[::-1].cumsum()[::-1][1:], 0]
        share = np.where(counts[:, None] > 1, [0.0, 1.0], 0.5)
        cdf = below[:, None] + share * mass[:, None]
        sf = above[:, None] + (1 - share) * mass[:, None]
        return values.repeat(2), cdf.ravel().clip(0, 1), sf.ravel().clip(0, 1)

    def cdf(self, y: ArrayLike) -> Any:
        """Return the probability of an output of at most `y`."""
        values, cdf, _ = self._knots
        return np.interp(floats("y", y), values, cdf, left=0, right=1)

    def sf(self, y: ArrayLike) -> Any:
        """Return the probability of an output above `y`."""
        values, _, sf = self._knots
        return np.interp(floats("y", y), values, sf, left=1, right=0)

    def ppf(self, p: ArrayLike) -> Any:
        """Return the quantile that the output stays below with probability `p`."""
        values, cdf, _ = self._knots
        return _quantile(probabilities(p), cdf, values)

    def isf(self, p: ArrayLike) -> Any:
        """Return the quantile that the output exceeds with probability `p`."""
        values, _, sf = self._knots
        return _quantile(probabilities(p), sf[::-1], values[::-1])

    def at_scores(self, z: np.ndarray) -> np.ndarray:
        """Return the quantiles at normal scores `z`. Nothing is cached, which saves memory."""
        tail, values, weights = special.ndtr(-abs(z)), self._values, self._weights
        rising = _quantile(tail, weights.cumsum() - weights / 2, values)
        falling = _quantile(tail, weights[::-1].cumsum() - weights[::-1] / 2, values[::-1])
        return np.where(z < 0, rising, falling)

    def blurred(self, std: float, z: np.ndarray) -> np.ndarray:
        """Return the quantiles at normal scores `z`, once a normal noise is added to the values."""
        scores = np.linspace(-_FURTHEST, _FURTHEST, 8 * int(_FURTHEST) ** 2 + 1)
        values, weights = self.at_scores(scores), special.softmax(-(scores**2) / 2)
        noise, masses = std * scores[::8], special.softmax(-(scores[::8] ** 2) / 2)
        total = WeightedSample((values[:, None] + noise).ravel(), np.outer(weights, masses).ravel())
        # The difference is free of the error of the grid.
        return self.at_scores(z) + total.at_scores(z) - WeightedSample(values, weights).at_scores(z)

    def mean(self) -> float:
        """Return the mean."""
        middle = self._values[len(self._values) // 2]
        return float(middle + self._weights @ (self._values - middle))

    def std(self) -> float:
        """Return the standard deviation."""
        # SciPy's norm scales its terms, so the squares of huge or tiny outputs do not overflow.
        return float(
            linalg.norm(np.sqrt(self._weights) * (self._values - self.mean()), check_finite=False)
        )

    @cached_property
    def _density(self) -> tuple[np.ndarray, np.ndarray]:
        """The log density at the ends of the range and at the centre of each bin."""
        values, mass, counts = self._groups()
        smooth = (counts == 1) | (mass < _ATOM)
        values, mass = values[smooth], mass[smooth]
        if len(values) < 2 or not mass.any():
            return np.zeros(1), np.full(1, -np.inf)
        tail = special.ndtr(-np.arange(self._step / 2, 7, self._step)) * mass.sum()
        rising = np.searchsorted(mass.cumsum(), tail)
        falling = len(mass) - 1 - np.searchsorted(mass[::-1].cumsum(), tail)
        cuts = [0]
        for cut in np.sort(np.r_[rising, falling]):
            if min(cut - cuts[-1], len(mass) - cut) >= _LEAST_IN_BIN:
                cuts.append(cut)
        inner = np.array(cuts[1:], dtype=int)
        edges = np.r_[values[0], (values[inner - 1] + values[inner]) / 2, values[-1]]
        centres, widths = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
        heights = np.log(np.add.reduceat(mass, cuts) + 1e-300) - np.log(widths)
        if len(centres) > 2:  # over a bin, an exponential averages sinh(h) / h of its middle value
            h = (abs(_rise_within_bins(heights, widths)) / 2).clip(1e-6, 1)
            heights = heights - np.log(np.sinh(h) / h)
        return np.r_[edges[0], centres, edges[-1]], np.r_[heights[0], heights, heights[-1]]

    def logpdf(self, y: ArrayLike) -> Any:
        """Return the logarithm of the density."""
        return np.interp(floats("y", y), *self._density, left=-np.inf, right=-np.inf)

    def pdf(self, y: ArrayLike) -> Any:
        """Return the density. It leaves out point masses, which show as steps in `cdf`."""
        return np.exp(self.logpdf(y))


def _rise_within_bins(heights: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """Return the slope of the heights at the centre of each bin, times its width.

    The slope is `np.gradient`'s. Only ratios of neighbouring widths enter here, since a response
    that decays to zero has bins whose widths differ by hundreds of decades.
    """
    rises, gaps = np.diff(heights), (widths[:-1] + widths[1:]) / 2
    forward, backward = rises * (widths[:-1] / gaps), rises * (widths[1:] / gaps)
    share = gaps[:-1] / (gaps[:-1] + gaps[1:])
    inner = share * forward[1:] + (1 - share) * backward[:-1]
    return np.r_[forward[0], inner, backward[-1]]


def _quantile(p: np.ndarray, chances: np.ndarray, values: np.ndarray) -> Any:
    """Interpolate sorted values. They are scaled first, since huge ones' slopes would overflow."""
    exponent = np.frexp(max(abs(values[0]), abs(values[-1])))[1]
    unit = 2.0 ** np.clip(exponent, -1000, 1000)
    return unit * np.interp(p, chances, values / unit)

"""The distribution of the largest of many independent events."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from botorch_extreme.core.arguments import floats, probabilities
from botorch_extreme.core.sample import WeightedSample
from botorch_extreme.propagation.bands import check_band
from botorch_extreme.propagation.propagation import Propagation

_SCORES = np.linspace(-5, 5, 201)  # normal scores of the maximum, for its moments


class MaximumDistribution:
    """F(y)^n, where F is the distribution of one event. `OutputDistribution.maximum` makes it.

    It has the statistics and the `band` of an `OutputDistribution`. Each comes from one event's
    upper tail through logarithms, so no digits are lost for a large n.

    Args:
        event: The `OutputDistribution` of one event.
        propagation: Its weighted sample and bands.
        n: The number of events, which is kept as the attribute `n`.
    """

    def __init__(self, event: Any, propagation: Propagation, n: float) -> None:
        self._event, self._propagation, self.n = event, propagation, n

    def __repr__(self) -> str:
        return f"MaximumDistribution({self._event.name!r}, n={self.n:g})"

    @np.errstate(divide="ignore")
    def _log_cdf(self, sf: Any) -> Any:
        """Return the log probability that no event exceeds a value, given one event's `sf`."""
        return self.n * np.log1p(-np.asarray(sf))

    @np.errstate(divide="ignore")
    def _event_sf(self, statistic: str, p: ArrayLike | None) -> Any:
        """Return the probability that one event exceeds the maximum's "ppf" or "isf" at `p`."""
        p = probabilities(p)
        return -np.expm1((np.log(p) if statistic == "ppf" else np.log1p(-p)) / self.n)

    def cdf(self, y: ArrayLike) -> Any:
        """Return the probability that no event exceeds `y`."""
        return np.exp(self._log_cdf(self._event.sf(y)))

    def sf(self, y: ArrayLike) -> Any:
        """Return the probability that at least one event exceeds `y`."""
        return -np.expm1(self._log_cdf(self._event.sf(y)))

    def ppf(self, p: ArrayLike) -> Any:
        """Return the quantile that the maximum stays below with probability `p`."""
        return self._event.isf(self._event_sf("ppf", p))

    def isf(self, p: ArrayLike) -> Any:
        """Return the quantile that the maximum exceeds with probability `p`."""
        return self._event.isf(self._event_sf("isf", p))

    def logpdf(self, y: ArrayLike) -> Any:
        """Return the logarithm of the density, n F(y)^(n - 1) f(y)."""
        return self._log_factor(self._propagation.answer, floats("y", y)) + self._event.logpdf(y)

    def pdf(self, y: ArrayLike) -> Any:
        """Return the density at `y`."""
        return np.exp(self.logpdf(y))

    def mean(self) -> float:
        """Return the mean of the maximum."""
        self.ppf(0.5)  # for its warnings
        return self._sample(self._propagation.answer).mean()

    def std(self) -> float:
        """Return the standard deviation of the maximum."""
        self.ppf(0.5)
        return self._sample(self._propagation.answer).std()

    def _log_factor(self, event: WeightedSample, y: np.ndarray) -> Any:
        return np.log(self.n) + special.xlog1py(self.n - 1, -event.sf(y))

    def _sample(self, event: WeightedSample) -> WeightedSample:
        scores = special.ndtri_exp(special.log_ndtr(_SCORES) / self.n)
        return WeightedSample(event.at_scores(scores), np.exp(-0.5 * _SCORES**2))

    def band(
        self, statistic: str, at: ArrayLike | None = None, *, level: float = 0.95
    ) -> tuple[Any, Any]:
        """Return a confidence band, as for `OutputDistribution.band`."""
        check_band(statistic, at, level)
        if statistic in ("ppf", "isf"):
            return self._event.band("isf", self._event_sf(statistic, at), level=level)
        if statistic in ("cdf", "sf"):
            high, low = map(self._log_cdf, self._event.band("sf", at, level=level))
            if statistic == "cdf":
                return np.exp(low), np.exp(high)
            return -np.expm1(high), -np.expm1(low)
        bands = self._propagation.bands
        if at is None:
            low, high = bands.of(lambda s: np.array(getattr(self._sample(s), statistic)()), level)
            least, most = (0, np.inf) if statistic == "std" else bands.ends
            return float(low.clip(least)), float(high.clip(max=most))
        y = floats("at", at)
        roots = bands.of(lambda s: np.exp((self._log_factor(s, y) + s.logpdf(y)) / 2), level)
        low, high = (np.maximum(root, 0) ** 2 for root in roots)
        with np.errstate(divide="ignore"):
            return (low, high) if statistic == "pdf" else (np.log(low), np.log(high))

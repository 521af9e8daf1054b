"""Confidence bands, from all that is known to make the answer uncertain."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special, stats

from botorch_extreme.models.latent import Z95
from botorch_extreme.output.sample import WeightedSample

SCORES = np.linspace(-6.5, 6.5, 261)
_LEAST_ERROR = 2.5e-4  # of the output's spread: a model that looks exact earns no more digits
_DRIFT = 0.25  # of the answer's recent movement counts as a standard error

Statistic = Callable[[WeightedSample], np.ndarray]
Interval = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True)
class Bands:
    """The error of any statistic has three parts, added in quadrature.

    Attributes:
        answer: The estimate.
        replicates: The same from parts of the points: the error of integration, or of a table.
        share: The factor from the variance over those parts to that of the estimate.
        reference: The estimate on the fewer points that the next two share.
        draws: Posterior draws: the error that the model admits to.
        earlier: The estimate from fewer runs: how far the answer still moves.
        inflation: How many times too sure of itself the model is taken to be.
    """

    answer: WeightedSample
    replicates: Sequence[WeightedSample]
    share: float
    reference: WeightedSample
    draws: Sequence[WeightedSample]
    earlier: Sequence[WeightedSample]
    inflation: float

    def _parts(self, statistic: Statistic) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The estimate, each draw's departure from it, and the variance of the other parts."""
        estimate, reference = statistic(self.answer), statistic(self.reference)
        departures = np.array([statistic(draw) for draw in self.draws]) - reference
        spread = np.var([statistic(part) for part in self.replicates], axis=0, ddof=1)
        variance = self.share * spread * (stats.t.ppf(0.975, len(self.replicates) - 1) / Z95) ** 2
        if self.earlier:
            moves = [(statistic(each) - reference) ** 2 for each in self.earlier]
            variance += _DRIFT**2 * np.mean(moves, axis=0)
        return estimate, departures, variance

    def _interval(
        self, parts: tuple[np.ndarray, np.ndarray, np.ndarray], confidence: float
    ) -> Interval:
        estimate, departures, variance = parts
        z = special.ndtri((1 + confidence) / 2)
        # The draws' central 90% sets the scale on each side, so that any confidence is smooth in z.
        low, high = np.quantile(departures, [0.05, 0.95], axis=0) / special.ndtri(0.95)
        below, above = (np.maximum(side, (high - low) / 2) for side in (-low, high))
        return (
            estimate - z * np.sqrt((self.inflation * below) ** 2 + variance),
            estimate + z * np.sqrt((self.inflation * above) ** 2 + variance),
        )

    def of(self, statistic: Statistic, confidence: float) -> Interval:
        """The band of any statistic."""
        return self._interval(self._parts(statistic), confidence)

    @cached_property
    def _quantile_parts(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        quantiles, departures, variance = self._parts(lambda sample: sample.at_scores(SCORES))
        least = _LEAST_ERROR * np.minimum(self.answer.std(), abs(quantiles))
        return quantiles, departures, variance + least**2

    @property
    def centres(self) -> np.ndarray:
        """The estimate of the quantile at each of `SCORES`."""
        return self._quantile_parts[0]

    def quantiles(self, confidence: float) -> Interval:
        """The band of the quantile at each of `SCORES`, widened so that both edges rise."""
        low, high = self._interval(self._quantile_parts, confidence)
        middle = len(SCORES) // 2
        low[: middle + 1] = np.minimum.accumulate(low[middle::-1])[::-1]
        high[middle:] = np.maximum.accumulate(high[middle:])
        # A value that is surely reached at one probability is surely reached at a rarer one.
        return np.maximum.accumulate(low), np.minimum.accumulate(high[::-1])[::-1]

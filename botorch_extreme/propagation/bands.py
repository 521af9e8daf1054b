"""Confidence bands, from all that is known to make the answer uncertain."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np
from scipy import special, stats

from botorch_extreme.core.arguments import one_of
from botorch_extreme.core.ranges import Range
from botorch_extreme.core.sample import WeightedSample
from botorch_extreme.models.latent import Z95
from botorch_extreme.propagation.plausible import OUTER

SCORES = np.linspace(-6.5, 6.5, 261)
_LEAST_ERROR = 2.5e-4  # of the output's spread, however exact the model looks
_DRIFT = 0.5  # of the answer's recent movement counts as a standard error
_SCORE_THAT_MATTERS = 4.8  # a probability of about 1e-6

STATISTICS = ("sf", "cdf", "isf", "ppf", "pdf", "logpdf", "mean", "std")
SOURCES = ("runs", "data")
Statistic = Callable[[WeightedSample], np.ndarray]
Interval = tuple[np.ndarray, np.ndarray]


def check_band(statistic: str, at: Any, level: float, more: tuple[str, ...] = ()) -> None:
    """Refuse arguments of `band` that do not go together."""
    one_of("statistic", statistic, STATISTICS + more)
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, like 0.95, not {level!r}.")
    if (at is None) != (statistic in ("mean", "std")):
        raise ValueError("Give `at` for every statistic but 'mean' and 'std', and not for them.")


@dataclass(frozen=True)
class Bands:
    """The error of any statistic has six parts, added in quadrature.

    Attributes:
        answer: The estimate.
        replicates: The same from parts of the points: the error of integration, or of a table.
        share: The factor from the variance over those parts to that of the estimate.
        freedom: The degrees of freedom of that variance.
        reference: The estimate on the fewer points that the next three share.
        draws: Posterior draws: the error that the model admits to.
        earlier: The estimate from fewer runs, if there is one. It shows how far the answer moves.
        alternatives: The estimate if the model is wrong where it is blind, each one standard error.
        plausible: On points of their own, the estimate and then the answer under each input
            distribution that might be the true one. Empty if the inputs are exact.
        is_table: Whether the inputs are a table, whose size the `replicates` then reflect.
        stormier: For a table with storms, the answer moved up by the least error that it can have.
        inflation: How many times too sure of itself the model is taken to be.
        ends: The output's range. None of the samples is held within it, but every band is.
        observed: The results of the runs.
        source: If only some of the error counts: what more "runs" or more "data" would cure.
    """

    answer: WeightedSample
    replicates: Sequence[WeightedSample]
    share: float
    freedom: int
    reference: WeightedSample
    draws: Sequence[WeightedSample]
    earlier: WeightedSample | None
    alternatives: Sequence[WeightedSample]
    plausible: Sequence[WeightedSample]
    is_table: bool
    stormier: WeightedSample | None
    inflation: float
    ends: Range
    observed: np.ndarray
    source: str | None = None

    @cached_property
    def by_source(self) -> dict[str | None, Bands]:
        """The bands of each source of error by itself."""
        return {source: replace(self, source=source) for source in SOURCES}

    @cached_property
    def _coarser(self) -> WeightedSample:
        return self.answer.rebinned(2)

    def _errors(self, statistic: Statistic) -> tuple[np.ndarray, np.ndarray]:
        """Return the estimate, and the `2 x ...` standard errors below and above it."""
        estimate, reference = statistic(self.answer), statistic(self.reference)

        def departures(samples: Sequence[WeightedSample]) -> np.ndarray:
            return np.array([statistic(sample) for sample in samples]) - reference

        # The draws' central 90% sets the scale on each side, so that any confidence is smooth in z.
        low, high = np.quantile(departures(self.draws), [0.05, 0.95], axis=0) / special.ndtri(0.95)
        blind = departures([self.reference, *self.alternatives])
        parts = np.array([statistic(part) for part in self.replicates])
        spread = np.hypot.reduce(parts - parts.mean(0)) / np.sqrt(len(parts) - 1)
        runs = [
            self.inflation * np.maximum([-low, high], (high - low) / 2),
            np.array([blind.min(0), blind.max(0)]),
            _DRIFT * departures([self.earlier or self.reference])[0],
            # Half the change from doubling its bins is about the bias of a histogram, or more.
            (statistic(self._coarser) - estimate) / 2,
        ]
        data = [self._input_errors(statistic)] if self.plausible else []
        sampling = np.sqrt(self.share) * spread * stats.t.ppf(0.975, self.freedom) / Z95
        if self.stormier is not None:
            sampling = np.maximum(sampling, abs(statistic(self.stormier) - estimate))
        (data if self.is_table else runs).append(sampling)
        terms = {"runs": runs, "data": data, None: runs + data}[self.source]
        return estimate, reduce(np.hypot, terms, np.zeros((2, *np.shape(estimate))))

    def _input_errors(self, statistic: Statistic) -> np.ndarray:
        """Return errors whose 95% band holds 95% of the plausible answers, or all of a few."""
        own, *others = map(statistic, self.plausible)
        low, high = np.quantile(np.array(others) - own, [OUTER, 1 - OUTER], 0, method="weibull")
        return np.array([-low, high]).clip(0) / Z95

    def _interval(self, errors: tuple[np.ndarray, np.ndarray], confidence: float) -> Interval:
        estimate, (below, above) = errors
        z = special.ndtri((1 + confidence) / 2)
        return estimate - z * below, estimate + z * above

    def of(self, statistic: Statistic, confidence: float) -> Interval:
        """Return the band of any statistic."""
        errors = self._errors(lambda sample: statistic(sample.clipped(*self.ends)))
        return self._interval(errors, confidence)

    @cached_property
    def _quantile_errors(self) -> tuple[np.ndarray, np.ndarray]:
        quantiles, errors = self._errors(lambda sample: sample.at_scores(SCORES))
        least = _LEAST_ERROR * np.minimum(self.answer.std(), abs(quantiles))
        return quantiles, np.hypot(errors, least)

    @property
    def centres(self) -> np.ndarray:
        """The estimate of the quantile at each of `SCORES`."""
        return self._quantile_errors[0].clip(*self.ends)

    def quantiles(self, confidence: float) -> Interval:
        """Return the band of the quantile at each of `SCORES`, widened so that both edges rise."""
        low, high = self._interval(self._quantile_errors, confidence)
        if len(self.observed) and self.source != "data":
            estimate, (least, most) = self._quantile_errors[0], self.ends
            high = np.where(_spoilt(estimate < least), high.clip(self.observed.min()), high)
            low = np.where(_spoilt(estimate > most), low.clip(max=self.observed.max()), low)
        low, high = low.clip(*self.ends), high.clip(*self.ends)
        middle = len(SCORES) // 2
        low[: middle + 1] = np.minimum.accumulate(low[middle::-1])[::-1]
        high[middle:] = np.maximum.accumulate(high[middle:])
        # A value that is surely reached at one probability is surely reached at a rarer one.
        return np.maximum.accumulate(low), np.minimum.accumulate(high[::-1])[::-1]


def _spoilt(outside: np.ndarray) -> np.ndarray:
    """Return the scores at which only the runs bound a quantile, given where it leaves the range.

    A model that leaves it at a probability that matters is wrong in all that it extrapolates.
    """
    return outside | outside[abs(SCORES) < _SCORE_THAT_MATTERS].any()

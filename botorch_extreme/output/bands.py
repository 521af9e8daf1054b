"""Confidence bands, from all that is known to make the answer uncertain."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy import special, stats
from torch import Tensor

from botorch_extreme.core.arguments import one_of
from botorch_extreme.core.arrays import as_array
from botorch_extreme.core.ranges import Range
from botorch_extreme.core.sample import WeightedSample
from botorch_extreme.models.crashes import CrashRegion
from botorch_extreme.models.latent import CHUNK, Z95
from botorch_extreme.models.views.base import OutputView
from botorch_extreme.output.calibration import Surprise

SCORES = np.linspace(-6.5, 6.5, 261)
_LEAST_ERROR = 2.5e-4  # of the output's spread: a model that looks exact earns no more digits
_DRIFT = 0.5  # of the answer's recent movement counts as a standard error
_MOST_OFF = 4.0  # of its own standard deviations, a model is off where it extrapolates
_SCORE_THAT_MATTERS = 4.8  # a probability of about 1e-6

STATISTICS = ("sf", "cdf", "isf", "ppf", "pdf", "logpdf", "mean", "std")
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
    """The error of any statistic has five parts, added in quadrature.

    Attributes:
        answer: The estimate.
        replicates: The same from parts of the points: the error of integration, or of a table.
        share: The factor from the variance over those parts to that of the estimate.
        reference: The estimate on the fewer points that the next three share.
        draws: Posterior draws: the error that the model admits to.
        earlier: The estimate from fewer runs, if there is one: how far the answer still moves.
        alternatives: The estimate if the model is wrong where it is blind, each one standard error.
        inflation: How many times too sure of itself the model is taken to be.
        ends: The output's range. None of the samples is held within it, but every band is.
        observed: The results of the runs.
    """

    answer: WeightedSample
    replicates: Sequence[WeightedSample]
    share: float
    reference: WeightedSample
    draws: Sequence[WeightedSample]
    earlier: Sequence[WeightedSample]
    alternatives: Sequence[WeightedSample]
    inflation: float
    ends: Range
    observed: np.ndarray

    @cached_property
    def _coarser(self) -> WeightedSample:
        return self.answer.rebinned(2)

    def _errors(self, statistic: Statistic) -> tuple[np.ndarray, np.ndarray]:
        """The estimate, and the `2 x ...` variances of the truth below and above it."""
        estimate, reference = statistic(self.answer), statistic(self.reference)

        def departures(samples: Sequence[WeightedSample]) -> np.ndarray:
            return np.array([statistic(sample) for sample in samples]) - reference

        # The draws' central 90% sets the scale on each side, so that any confidence is smooth in z.
        low, high = np.quantile(departures(self.draws), [0.05, 0.95], axis=0) / special.ndtri(0.95)
        variances = (self.inflation * np.maximum([-low, high], (high - low) / 2)) ** 2
        blind = departures([self.reference, *self.alternatives])
        variances += np.array([blind.min(0), blind.max(0)]) ** 2
        if self.earlier:
            variances += (_DRIFT * departures(self.earlier)[0]) ** 2
        # Half the change from doubling its bins is about the bias of a histogram, or more.
        variances += ((statistic(self._coarser) - estimate) / 2) ** 2
        spread = np.var([statistic(part) for part in self.replicates], axis=0, ddof=1)
        t = stats.t.ppf(0.975, len(self.replicates) - 1)
        return estimate, variances + self.share * spread * (t / Z95) ** 2

    def _interval(self, errors: tuple[np.ndarray, np.ndarray], confidence: float) -> Interval:
        estimate, (below, above) = errors
        z = special.ndtri((1 + confidence) / 2)
        return estimate - z * np.sqrt(below), estimate + z * np.sqrt(above)

    def of(self, statistic: Statistic, confidence: float) -> Interval:
        """The band of any statistic."""
        errors = self._errors(lambda sample: statistic(sample.clipped(*self.ends)))
        return self._interval(errors, confidence)

    @cached_property
    def _quantile_errors(self) -> tuple[np.ndarray, np.ndarray]:
        quantiles, variances = self._errors(lambda sample: sample.at_scores(SCORES))
        least = _LEAST_ERROR * np.minimum(self.answer.std(), abs(quantiles))
        return quantiles, variances + least**2

    @property
    def centres(self) -> np.ndarray:
        """The estimate of the quantile at each of `SCORES`."""
        return self._quantile_errors[0].clip(*self.ends)

    def quantiles(self, confidence: float) -> Interval:
        """The band of the quantile at each of `SCORES`, widened so that both edges rise."""
        low, high = self._interval(self._quantile_errors, confidence)
        if len(self.observed):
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


class BlindSpots:
    """Alternative answers, in which the latent mean is shifted where the model cannot see.

    Each shift counts as one standard error, so a 95% band allows for about twice as much.

    Args:
        view: One output of a model.
        X: `N x d` integration points.
        weights: Their `N` probabilities.
        step: As for `WeightedSample`.

    Attributes:
        reference: The answer on these points, with no shift.
    """

    @torch.no_grad()
    def __init__(self, view: OutputView, X: Tensor, weights: np.ndarray, step: float) -> None:
        self._view, self._X, self._weights, self._step = view, X, weights, step
        self._mean = torch.cat([view.mean(part).mean(0) for part in X.split(CHUNK)])
        self._latent = WeightedSample(as_array(self._mean), weights)
        self.reference = self._shifted(0.0)

    @torch.no_grad()
    def _shifted(self, shift: Tensor | float) -> WeightedSample:
        outputs = self._view.to_output(self._mean + shift)
        return WeightedSample(as_array(outputs), self._weights, self._step)

    def crash_region(self, crashes: CrashRegion) -> list[WeightedSample]:
        """Lowered, then raised, by the latent spread for each normal score past the border."""
        shift = self._latent.std() * crashes.depth(self._X[:, : crashes.dim])
        return [self._shifted(-shift), self._shifted(shift)]

    def scattered(self) -> WeightedSample:
        """With the model's noise added to each prediction."""
        normal = np.random.default_rng(0).standard_normal(len(self._X))
        return self._shifted(
            self._view.noise.mean().sqrt() * torch.from_numpy(normal).to(self._mean)
        )

    def peak(self, surprise: Surprise) -> WeightedSample:
        """With a peak twice as high as a surprise, since a run seldom hits the summit."""
        model = self._view.surrogate
        assert model is not None
        ends = model.average.to_latent(
            self._mean.new_tensor([surprise.expected, surprise.observed])
        )
        gaps = model.inputs.normal_scores(self._X) - model.inputs.normal_scores(surprise.x)
        height = 2 * ends.diff().nan_to_num(0.0, 0.0, 0.0)
        return self._shifted(height * (-2 * gaps.square().mean(-1)).exp())

    def beyond(self, observed: np.ndarray, std: np.ndarray) -> list[WeightedSample]:
        """With each tail carried on past the most extreme result, if the model levels off there.

        The shift is half the way to a straight line of the latent quantiles against the normal
        score, with 0.8 of the slope that they have over the last unit that the runs reach. It is
        limited by the `N` calibrated latent deviations `std`, since a tail may really level off.
        """
        outputs, mean, answers = self.reference, as_array(self._mean), []
        for sign, chance, rarity in (
            (-1, outputs.cdf(observed.min()), self._latent.cdf(mean)),
            (1, outputs.sf(observed.max()), self._latent.sf(mean)),
        ):
            reach, scores = (-special.ndtri(np.clip(p, 1e-10, 0.5)) for p in (chance, rarity))
            inner, edge = self._latent.at_scores(sign * np.array([reach - 1, reach]))
            line = edge + 0.8 * (edge - inner) * (scores - reach)
            shift = sign * (sign * (line - mean) / 2).clip(0, _MOST_OFF * std) * (scores > reach)
            answers.append(self._shifted(torch.from_numpy(shift).to(self._mean)))
        return answers

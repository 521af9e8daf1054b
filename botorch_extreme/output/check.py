"""Reasons not to rely on an answer: what they are, where they lie, and what to do next."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from botorch_extreme.core.focus import Focus, as_range
from botorch_extreme.core.sample import WeightedSample
from botorch_extreme.models.latent import Z95
from botorch_extreme.models.views.base import LeaveOneOut
from botorch_extreme.output.propagation import Propagation
from botorch_extreme.output.scatter import shape_misfits

ENOUGH_RUNS = 15
_POOR, _USELESS = 0.8, 0.4  # shares of the variance of the results
_OUTLIERS = 0.15
_FAR_ENOUGH = 1e-3  # the most extreme run should be at least this rare
_DESIGN = 1e-4
_MATTERS = 0.05  # a shift of a design quantile, in the output's standard deviations
_MOST_MISSED = 0.25  # of the extremes that a simulator might hide
_MOST_NAMED = 5  # inputs, in the description of a place


class ReliabilityWarning(UserWarning):
    """An answer that should not be relied on."""


@dataclass(frozen=True)
class ModelCheck:
    """Each run's result beside its prediction from the other runs.

    Attributes:
        observed: The results.
        predicted: Their leave-one-out predictions.
        low: The lower ends of the 95% intervals of those predictions.
        high: The upper ends.
        errors: The misses, in predicted standard deviations. Few should be past 2.
        explained: The share of the variance of the results that the predictions explain.
        noise: The standard deviation of the noise that was found but not stated, or 0.
        warnings: Reasons for doubt, in plain words. Empty if none was found.
        scatter: For a stochastic simulator, the likeliest shape of its scatter. Each of `errors` is
            then the normal score of a result, in its distribution given the other runs.

    Example:
        >>> import botorch_extreme as bx
        >>> from scipy import stats
        >>> inputs = bx.Independent({"a": stats.norm(), "b": stats.norm()})
        >>> study = bx.estimate(lambda a, b: a + b, inputs, budget=8, seed=0, progress=False)
        >>> study.distribution().check().warnings[0]
        '8 runs are too few to test the model on. Add runs.'
    """

    observed: np.ndarray
    predicted: np.ndarray
    low: np.ndarray
    high: np.ndarray
    errors: np.ndarray
    explained: float
    noise: float
    warnings: list[str]
    scatter: str = ""

    def __str__(self) -> str:
        lines = [
            f"Left out one at a time, {int((abs(self.errors) <= Z95).sum())} of "
            f"{len(self.errors)} runs fall in their 95% intervals, and {self.explained:.1%} of "
            "their variance is explained."
        ]
        if self.noise:
            lines.append(
                f"The results hold noise of about {self.noise:.2g}. The answer is the "
                "distribution of the mean response, without that noise."
            )
        if self.scatter:
            lines.append(f"The likeliest shape of the scatter is: {self.scatter}.")
        return "\n".join([*lines, *(f"Warning: {warning}" for warning in self.warnings)])


def explained(left_out: LeaveOneOut) -> float:
    """The share of the variance of the results that leave-one-out predictions explain."""
    if not np.ptp(left_out.observed):
        return 1.0
    miss = np.mean((left_out.observed - left_out.predicted) ** 2)
    return float(max(1 - miss / left_out.observed.var(), 0))


def unexplained(left_out: LeaveOneOut, *, gravely: bool = False) -> str | None:
    """Say so if the model does not explain the runs."""
    share = 1.0 if left_out.scatter else explained(left_out)  # scatter cannot be predicted
    if len(left_out.observed) < ENOUGH_RUNS or share >= (_USELESS if gravely else _POOR):
        return None
    return (
        f"The model does not explain the runs: left out one at a time, only {share:.0%} of their "
        "variance is predicted. Add runs, and look for noise, jumps or a missing input."
    )


def check_model(work: Propagation, left_out: LeaveOneOut) -> ModelCheck:
    """Gather the leave-one-out errors, and the reasons for doubt."""
    # Further runs need not cure the first two, so they do not keep a study going.
    warnings = [*_scatter_left_out(work, left_out), *_out_of_range(work, left_out)]
    warnings += doubts(work, None)
    return ModelCheck(**vars(left_out), explained=explained(left_out), warnings=warnings)


def doubts(work: Propagation, focus: Focus | None) -> Iterator[str]:
    """The reasons for doubt that bear on a `focus`, the cheapest to find first."""
    if (left_out := work.left_out) is None:
        return
    yield from work.warnings
    yield from _poor_fit(left_out)
    yield from _misshapen(work, left_out)
    yield from _unsampled(work)
    if len(left_out.observed) >= ENOUGH_RUNS:
        yield from _surprises(work)
    low, high = as_range(focus, work.answer.at_scores) or (-np.inf, np.inf)
    median = work.answer.ppf(0.5)
    tails = ["upper"] * bool(high >= median) + ["lower"] * bool(low <= median)
    yield from _crashes(work, tails)
    yield from _unsupported_tails(work, left_out.observed, tails)


def _poor_fit(left_out: LeaveOneOut) -> Iterator[str]:
    count = len(left_out.observed)
    if count < ENOUGH_RUNS:
        yield f"{count} runs are too few to test the model on. Add runs."
    if not np.ptp(left_out.observed):
        yield "All results are equal, so nothing is known of the extremes. Add runs."
    if message := unexplained(left_out):
        yield message
    if (outliers := int((abs(left_out.errors) > 3).sum())) > max(2, _OUTLIERS * count):
        yield (
            f"The model is too sure of itself: {outliers} of {count} runs miss their prediction "
            "by more than 3 standard deviations. The bands are widened for it. Add runs."
        )


def _scatter_left_out(work: Propagation, left_out: LeaveOneOut) -> Iterator[str]:
    if not left_out.noise or (work.view.surrogate and work.view.surrogate.train_Yvar.any()):
        return
    blind = work.blind_spots
    p = max(_DESIGN, work.least_probability) * np.array([1, 3, 10])  # one alone would be noisy
    rise = np.mean(blind.scattered().isf(p.clip(max=0.5)) - blind.reference.isf(p.clip(max=0.5)))
    if rise > _MATTERS * work.answer.std():
        yield (
            f"The results scatter by about {left_out.noise:.2g} at the same inputs, and the answer "
            f"leaves that out. If the scatter is physical, the upper tail is too low, by roughly "
            f"{rise:.2g}, and the lower tail too high. Use stochastic=True to include it."
        )


def _out_of_range(work: Propagation, left_out: LeaveOneOut) -> Iterator[str]:
    low, high = work.ends
    for end, chance in ((low, work.unbounded.cdf(low)), (high, work.unbounded.sf(high))):
        if chance > max(_DESIGN, work.least_probability) and end not in left_out.observed:
            yield (
                f"The model passes {end:g}, the end of the output's range, with probability "
                f"{chance:.1g}, though no run reached it. Rarer quantiles are held at that end, "
                "and their bands reach to the nearest result. If that tail matters, add runs there."
            )


def _misshapen(work: Propagation, left_out: LeaveOneOut) -> Iterator[str]:
    if work.view.scatter and shape_misfits(left_out):
        worst = int(abs(left_out.errors).argmax())
        yield (
            f"The shape of the scatter does not fit the runs. The nearest is {left_out.scatter}, "
            f"and the run that fits least gave {left_out.observed[worst]:.4g} at "
            f"{_place(work, work.from_model(work.view.scatter.train_X[worst]))}. The tails may be "
            "far off, and the bands are widened only in part. Look at the Q-Q plot for faulty "
            "runs, or for two kinds of outcome, and make what decides between those an input."
        )


def _surprises(work: Propagation) -> Iterator[str]:
    if work.surprises:
        first, more = work.surprises[0], len(work.surprises) - 1
        yield (
            f"A run surprised the model: at {_place(work, work.from_model(first.x))} it gave "
            f"{first.observed:.4g} where {first.expected:.4g} was expected, and the other runs do "
            f"not explain that.{f' So did {more} more.' * bool(more)} A larger extreme may lie "
            "nearby, and the bands are widened for it. Continue the study, or add runs near there."
        )


def _unsampled(work: Propagation) -> Iterator[str]:
    if (hidden := work.hidden_extremes) and (missed := hidden.missed.mean()) > _MOST_MISSED:
        yield (
            f"Much of the inputs' range is unsampled: about {missed:.0%} of the peaks and further "
            "load cases that a simulator might hide would have touched no run, and the bands do "
            f"not allow for them. Continue the study, or add runs far out, first near "
            f"{_place(work, hidden.best_place())}."
        )


def _crashes(work: Propagation, tails: Sequence[str]) -> Iterator[str]:
    if work.crashes is None or not (mass := work.crashes.mass())[0]:
        return
    blind = work.blind_spots
    lowered, raised = blind.crash_region(work.crashes)
    shifts = {
        "upper": _design(work, raised, "upper") - _design(work, blind.reference, "upper"),
        "lower": _design(work, blind.reference, "lower") - _design(work, lowered, "lower"),
    }
    if affected := [tail for tail in tails if shifts[tail] > _MATTERS * work.answer.std()]:
        place = _place(work, work.from_model(work.crashes.example))
        yield (
            f"The simulator crashes in a region near {place}, with a probability of {mass[0]:.2g} "
            f"(95% band {mass[1]:.2g} to {mass[2]:.2g}). The {' and the '.join(affected)} tail may "
            "lie in it, where the model only extrapolates, and the bands are widened for that. "
            "Make the simulator work there, or bound the inputs."
        )


def _unsupported_tails(
    work: Propagation, observed: np.ndarray, tails: Sequence[str]
) -> Iterator[str]:
    answer = work.answer
    for tail in tails:
        extreme, chance = reach(work, observed, tail)
        quantile = _design(work, answer, tail)
        # Little is extrapolated where a tail ends just past a run, unless that spans decades.
        far = abs(quantile - extreme) > 0.1 * answer.std()
        far |= 0 < 10 * quantile < extreme < answer.ppf(0.5)
        if far and chance > max(_FAR_ENOUGH, work.least_probability):
            yield unsupported(work, observed, tail)


def _design(work: Propagation, sample: WeightedSample, tail: str) -> float:
    """A tail's quantile at a typical design probability, or the least that is resolved."""
    p = max(_DESIGN, work.least_probability)
    return sample.isf(p) if tail == "upper" else sample.ppf(p)


def reach(work: Propagation, observed: np.ndarray, tail: str) -> tuple[float, float]:
    """The most extreme result in a tail, and the probability beyond it."""
    if tail == "upper":
        return observed.max(), work.answer.sf(observed.max())
    return observed.min(), work.answer.cdf(observed.min())


def unsupported(work: Propagation, observed: np.ndarray, tail: str) -> str:
    """Say that a tail rests on no run near it."""
    (extreme, chance), points = reach(work, observed, tail), work.quadrature
    sign, quantile = 1 if tail == "upper" else -1, _design(work, work.answer, tail)
    X = points.X[sign * (work.values - quantile) >= 0][:4096]
    return (
        f"The {tail} tail rests on no run near it: the most extreme result, {extreme:.4g}, is "
        f"reached with probability {chance:.1g}. Rarer quantiles are extrapolated. Add runs, "
        f"first near {_place(work, X[work.domain.log_prob(X).argmax(), : work.inputs.dim])}."
    )


def _place(work: Propagation, x: Tensor) -> str:
    """A point in words. Of many inputs, only those furthest from their medians are named."""
    inputs = work.inputs
    named = inputs.normal_scores(x).abs().argsort(descending=True, stable=True)[:_MOST_NAMED]
    return ", ".join(f"{inputs.names[j]}={x[j]:.4g}" for j in sorted(named.tolist()))

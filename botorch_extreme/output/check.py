"""Does the model explain the runs, and do the runs reach the tails?"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from botorch_extreme.models.latent import Z95
from botorch_extreme.models.views.base import LeaveOneOut
from botorch_extreme.output.sample import WeightedSample

ENOUGH_RUNS = 15
_POOR, _USELESS = 0.8, 0.4  # shares of the variance of the results
_OUTLIERS = 0.15
_FAR_ENOUGH = 1e-3  # the most extreme run should be at least this rare
_DESIGN = 1e-4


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
        return "\n".join([*lines, *(f"Warning: {warning}" for warning in self.warnings)])


def explained(left_out: LeaveOneOut) -> float:
    """The share of the variance of the results that leave-one-out predictions explain."""
    if not np.ptp(left_out.observed):
        return 1.0
    miss = np.mean((left_out.observed - left_out.predicted) ** 2)
    return float(max(1 - miss / left_out.observed.var(), 0))


def unexplained(left_out: LeaveOneOut, *, gravely: bool = False) -> str | None:
    """Say so if the model does not explain the runs."""
    share = explained(left_out)
    if len(left_out.observed) < ENOUGH_RUNS or share >= (_USELESS if gravely else _POOR):
        return None
    return (
        f"The model does not explain the runs: left out one at a time, only {share:.0%} of their "
        "variance is predicted. Add runs, and look for noise, jumps or a missing input."
    )


def check_model(
    left_out: LeaveOneOut, answer: WeightedSample, least_probability: float
) -> ModelCheck:
    """Gather the leave-one-out errors, and the reasons for doubt."""
    observed, warnings = left_out.observed, []
    if len(observed) < ENOUGH_RUNS:
        warnings.append(f"{len(observed)} runs are too few to test the model on. Add runs.")
    if not np.ptp(observed):
        warnings.append("All results are equal, so nothing is known of the extremes. Add runs.")
    if message := unexplained(left_out):
        warnings.append(message)
    outliers = int((abs(left_out.errors) > 3).sum())
    if outliers > max(2, _OUTLIERS * len(observed)):
        warnings.append(
            f"The model is too sure of itself: {outliers} of {len(observed)} runs miss their "
            "prediction by more than 3 standard deviations. The bands are widened for it."
        )
    rare = max(_DESIGN, least_probability)
    for tail, extreme, chance, quantile in (
        ("upper", observed.max(), answer.sf(observed.max()), answer.isf(rare)),
        ("lower", observed.min(), answer.cdf(observed.min()), answer.ppf(rare)),
    ):
        # Little is extrapolated where a tail ends just past a run, unless that spans decades.
        far = abs(quantile - extreme) > 0.1 * answer.std()
        far |= 0 < 10 * quantile < extreme < answer.ppf(0.5)
        if far and chance > max(_FAR_ENOUGH, least_probability):
            warnings.append(unsupported(tail, extreme, chance))
    return ModelCheck(**vars(left_out), explained=explained(left_out), warnings=warnings)


def unsupported(tail: str, extreme: float, chance: float) -> str:
    """Say that a tail rests on no run near it."""
    return (
        f"The {tail} tail rests on no run near it: the most extreme result, {extreme:.4g}, is "
        f"reached with probability {chance:.1g}. Rarer quantiles are extrapolated. Add runs."
    )

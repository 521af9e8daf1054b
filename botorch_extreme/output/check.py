"""The check of a model: its leave-one-out errors, and the reasons not to rely on its answer."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from botorch_extreme.core.focus import Focus, as_range
from botorch_extreme.core.ranges import ANY
from botorch_extreme.diagnostics import DIAGNOSTICS
from botorch_extreme.diagnostics.base import Diagnostic, Tails
from botorch_extreme.diagnostics.fit import explained
from botorch_extreme.models.latent import Z95
from botorch_extreme.models.responses.base import LeaveOneOut
from botorch_extreme.propagation.propagation import Propagation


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
        warnings: Reasons not to rely on the answer, in plain words. Empty if none was found.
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
                f"The model takes about {self.noise:.2g} of each result for noise. The answer is "
                "the distribution of the mean response, without that. If the simulator has no "
                "noise, say so with exact=True."
            )
        if self.scatter:
            lines.append(f"The likeliest shape of the scatter is: {self.scatter}.")
        return "\n".join([*lines, *(f"Warning: {warning}" for warning in self.warnings)])


def check_model(propagation: Propagation, left_out: LeaveOneOut) -> ModelCheck:
    """Gather the leave-one-out errors, and the warnings of every diagnostic."""
    warnings = list(warnings_of(propagation, DIAGNOSTICS, tails_in(propagation, None)))
    return ModelCheck(**vars(left_out), explained=explained(left_out), warnings=warnings)


def tails_in(propagation: Propagation, focus: Focus | None) -> Tails:
    """Return the tails that a focus reaches into, each with the furthest value asked about."""
    answer = propagation.answer
    (low, high), median = as_range(focus, answer.at_scores) or ANY, answer.ppf(0.5)
    return ({"upper": high} if high >= median else {}) | ({"lower": low} if low <= median else {})


def warnings_of(
    propagation: Propagation, diagnostics: Iterable[Diagnostic], tails: Tails
) -> Iterator[str]:
    """Yield those warnings of some diagnostics that bear on some tails."""
    for diagnostic in diagnostics:
        yield from diagnostic.warnings(propagation, tails)


def warnings_about(
    propagation: Propagation, diagnostics: Iterable[Diagnostic], focus: Focus | None
) -> Iterator[str]:
    """Yield those warnings of some diagnostics that bear on a focus."""
    return warnings_of(propagation, diagnostics, tails_in(propagation, focus))

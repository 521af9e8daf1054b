"""The model may not fit its runs, or may have been made to use a transform that does not suit."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from botorch_extreme.core.sample import WeightedSample
from botorch_extreme.diagnostics.base import ENOUGH_RUNS, Diagnostic, Tails
from botorch_extreme.models.responses.base import LeaveOneOut
from botorch_extreme.propagation.propagation import Propagation

_POOR, _USELESS = 0.8, 0.4  # shares of the variance of the results that are explained
_MOST_OUTLIERS = 0.15  # of the runs
_ENOUGH_OFF_PLATEAU = 8  # runs


def explained(left_out: LeaveOneOut) -> float:
    """Return the share of the variance of the results that leave-one-out predictions explain."""
    if not (spread := np.ptp(left_out.observed)):
        return 1.0
    observed, predicted = left_out.observed / spread, left_out.predicted / spread
    return float(max(1 - np.mean((observed - predicted) ** 2) / observed.var(), 0))


def unexplained(left_out: LeaveOneOut, *, gravely: bool = False) -> str | None:
    """Return a warning if the model does not explain the runs. Scatter need not be explained."""
    if left_out.scatter or len(left_out.observed) < ENOUGH_RUNS:
        return None
    if (share := explained(left_out)) >= (_USELESS if gravely else _POOR):
        return None
    return (
        f"The model does not explain the runs: left out one at a time, only {share:.0%} of their "
        "variance is predicted. Add runs, and look for noise, jumps or a missing input."
    )


def _warnings(propagation: Propagation, _: Tails) -> Iterator[str]:
    yield from propagation.background.warnings
    if (left_out := propagation.response.left_out) is None:
        return
    count = len(left_out.observed)
    if count < ENOUGH_RUNS:
        yield f"{count} runs are too few to test the model on. Add runs."
    if not np.ptp(left_out.observed):
        yield "All results are equal, so nothing is known of the extremes. Add runs."
    plateaus = propagation.response.plateaus
    others = int(np.isin(left_out.observed, plateaus, invert=True).sum())
    if plateaus and others < _ENOUGH_OFF_PLATEAU:
        yield (
            f"Only {others} results differ from {' and '.join(f'{y:g}' for y in plateaus)}, which "
            "is too few to test the model on. Add runs."
        )
    if message := unexplained(left_out):
        yield message
    if (outliers := int((abs(left_out.errors) > 3).sum())) > max(2, _MOST_OUTLIERS * count):
        yield (
            f"The model is too sure of itself: {outliers} of {count} runs miss their prediction "
            "by more than 3 standard deviations. The bands are widened for it. Add runs."
        )


def _alternatives(propagation: Propagation) -> Iterator[WeightedSample]:
    """A fixed transform may not suit: a logarithm is singular where the output nears 0."""
    if free := propagation.response.with_free_transform():
        yield propagation.sample_of(free.predict(propagation.band_points))


DIAGNOSTIC = Diagnostic(_warnings, _alternatives)

"""The scatter of a stochastic simulator may have none of the model's shapes."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import torch
from scipy import special, stats

from botorch_extreme.core.arrays import as_array
from botorch_extreme.core.sample import WeightedSample
from botorch_extreme.diagnostics.base import Diagnostic, Tails, place
from botorch_extreme.models.responses.base import LeaveOneOut
from botorch_extreme.models.responses.builtin import FALSE_ALARMS
from botorch_extreme.propagation.propagation import Propagation

_LEAST_RUNS = 8


def qq_points(errors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the normal scores that sorted errors should have, by Blom's rule, and those errors."""
    ranks = np.arange(1, len(errors) + 1)
    return special.ndtri((ranks - 0.375) / (len(errors) + 0.25)), np.sort(errors)


def _misfit(propagation: Propagation) -> LeaveOneOut | None:
    """Return the errors if one is gross, or if Shapiro and Wilk's test finds them not normal."""
    left_out = propagation.response.left_out
    if not (left_out and left_out.scatter):
        return None
    if len(left_out.errors) < _LEAST_RUNS or not np.ptp(left_out.errors):
        return None
    has_outlier = bool(propagation.response.calibration.misses)
    return left_out if has_outlier or stats.shapiro(left_out.errors).pvalue < FALSE_ALARMS else None


def _warnings(propagation: Propagation, _: Tails) -> Iterator[str]:
    if (left_out := _misfit(propagation)) and (runs := propagation.response.runs) is not None:
        worst = int(abs(left_out.errors).argmax())
        yield (
            f"The shape of the scatter does not fit the runs. The nearest is {left_out.scatter}, "
            f"and the run that fits least gave {left_out.observed[worst]:.4g} at "
            f"{place(propagation, propagation.from_model(runs[worst]))}. The tails may be "
            "far off, and the bands are widened only in part. Look at the Q-Q plot for faulty "
            "runs, or for two kinds of outcome, and make what decides between those an input."
        )


def _alternatives(propagation: Propagation) -> Iterator[WeightedSample]:
    """Remap the noise column to follow the empirical distribution of the leave-one-out errors."""
    if left_out := _misfit(propagation):
        expected, observed = qq_points(left_out.errors)
        X, noise = propagation.space.split(propagation.band_points)
        shift = np.interp(as_array(noise), expected, observed - expected)
        points = torch.cat([X, (noise + torch.from_numpy(shift).to(X)).T], 1)
        yield propagation.sample_of(propagation.response.predict(points))


DIAGNOSTIC = Diagnostic(_warnings, _alternatives)

"""The inputs' distribution may be uncertain, and the true one may reach where no run has been."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from botorch_extreme.core.arrays import as_array
from botorch_extreme.core.sample import WeightedSample
from botorch_extreme.diagnostics.base import Diagnostic, Tails, design_quantile
from botorch_extreme.inputs.records.checks import warnings_of
from botorch_extreme.models.latent import Z95
from botorch_extreme.propagation.bands import SCORES
from botorch_extreme.propagation.plausible import outermost
from botorch_extreme.propagation.propagation import Propagation


def _warnings(propagation: Propagation, _: Tails) -> Iterator[str]:
    for record in propagation.inputs.fitted_records:
        yield from warnings_of(record)


def _alternatives(propagation: Propagation) -> Iterator[WeightedSample]:
    """Shift each tail by how much less sure the model is under its outermost plausible inputs.

    The other parts of the band are found under the estimate, which the runs may cover better.
    """
    inputs, response, answers = propagation.inputs, propagation.response, propagation.plausible
    for sign, tail in ((-1, "lower"), (1, "upper")) if inputs.plausible else ():
        levels = [sign * design_quantile(propagation, each, tail) for each in answers.samples[1:]]
        errors = []
        for each in (inputs, inputs.plausible[outermost(levels)]):
            X, weights = answers.points(each)
            ends = response.latent_interval(propagation.for_model(X))
            middle = ends.mean(0)
            moved = middle + response.calibration.inflation * (ends[int(sign > 0)] - middle) / Z95
            before, after = (
                WeightedSample(as_array(response.to_output(y)), weights).at_scores(SCORES)
                for y in (middle, moved)
            )
            errors.append(abs(after - before))
        quantiles, shift = propagation.reference.at_scores(SCORES), (errors[1] - errors[0]).clip(0)
        yield propagation.reference.mapped(
            lambda y, shift=sign * shift, at=quantiles: y + np.interp(y, at, shift)  # type: ignore[misc]
        )


DIAGNOSTIC = Diagnostic(_warnings, _alternatives, blocks_stopping=False)

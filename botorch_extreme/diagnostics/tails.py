"""A tail may lie far beyond the most extreme result, where the model only extrapolates."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import special

from botorch_extreme.core.arrays import as_array
from botorch_extreme.core.sample import WeightedSample
from botorch_extreme.diagnostics.base import Diagnostic, Tails, design_quantile, place
from botorch_extreme.models.latent import Z95
from botorch_extreme.propagation.propagation import Propagation

_FAR_ENOUGH = 1e-3  # the most extreme run should be at least this rare
_MOST_OFF = 4.0  # how many of its own standard deviations a model may be off where it extrapolates


def reach(propagation: Propagation, tail: str) -> tuple[float, float]:
    """Return the most extreme result in a tail, and the probability beyond it."""
    observed, answer = propagation.observed, propagation.answer
    if tail == "upper":
        return observed.max(), answer.sf(observed.max())
    return observed.min(), answer.cdf(observed.min())


def unsupported(propagation: Propagation, tail: str) -> str:
    """Return the warning that a tail rests on no run near it."""
    extreme, chance = reach(propagation, tail)
    excess = propagation.values - design_quantile(propagation, propagation.answer, tail)
    points = propagation.quadrature.X[excess >= 0 if tail == "upper" else excess <= 0][:4096]
    likeliest = points[propagation.domain.log_prob(points).argmax(), : propagation.inputs.dim]
    return (
        f"The {tail} tail rests on no run near it: the most extreme result, {extreme:.4g}, is "
        f"reached with probability {chance:.1g}. Rarer quantiles are extrapolated. Add runs, "
        f"first near {place(propagation, likeliest)}."
    )


def _warnings(propagation: Propagation, tails: Tails) -> Iterator[str]:
    if not len(propagation.observed):
        return
    answer = propagation.answer
    for tail in tails:
        extreme, chance = reach(propagation, tail)
        quantile = design_quantile(propagation, answer, tail)
        # Little is extrapolated where a tail ends just past a run, unless that spans decades.
        far = abs(quantile - extreme) > 0.1 * answer.std()
        far |= 0 < 10 * quantile < extreme < answer.ppf(0.5)
        far &= tails[tail] > extreme if tail == "upper" else tails[tail] < extreme
        if far and chance > max(_FAR_ENOUGH, propagation.least_probability):
            yield unsupported(propagation, tail)


def _alternatives(propagation: Propagation) -> Iterator[WeightedSample]:
    """Carry each tail on past the most extreme result, if the model levels off there.

    The shift is half the way to a straight line of the latent quantiles against the normal score,
    with 0.8 of the slope that they have over the last unit that the runs reach. It is limited by
    the model's calibrated deviation, since a tail may really level off.
    """
    if not len(observed := propagation.observed):
        return
    response, outputs = propagation.response, propagation.reference
    lower, upper = as_array(response.latent_interval(propagation.band_points))
    most = _MOST_OFF * response.calibration.inflation * (upper - lower) / (2 * Z95)
    mean = as_array(propagation.latent_mean)
    latent = propagation.sample_of(mean)
    for sign, chance, rarity in (
        (-1, outputs.cdf(observed.min()), latent.cdf(mean)),
        (1, outputs.sf(observed.max()), latent.sf(mean)),
    ):
        reached, scores = (-special.ndtri(np.clip(p, 1e-10, 0.5)) for p in (chance, rarity))
        inner, edge = latent.at_scores(sign * np.array([reached - 1, reached]))
        line = edge + 0.8 * (edge - inner) * (scores - reached)
        shift = (sign * (line - mean) / 2).clip(0, most) * (scores > reached)
        yield propagation.shifted(sign * shift)


DIAGNOSTIC = Diagnostic(_warnings, _alternatives)

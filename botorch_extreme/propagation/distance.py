"""One figure for the typical relative error of an answer, before any inflation."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
import torch
from scipy import special

from botorch_extreme.core.arrays import as_array
from botorch_extreme.core.axis import END_FLOOR, Axis, log_ratio
from botorch_extreme.core.focus import Focus, as_range
from botorch_extreme.core.ranges import ANY
from botorch_extreme.core.sample import WeightedSample
from botorch_extreme.integration.adaptive import adapted_points
from botorch_extreme.propagation.bands import SCORES, Interval
from botorch_extreme.propagation.propagation import BAND_POINTS, Propagation

_LADDER = np.linspace(-4.5, 4.5, 19)  # normal scores at which probabilities are compared


def distance(propagation: Propagation, focus: Focus | None) -> float:
    """Return the error over the focus. A mixture's bounds leave out its other models."""
    if not propagation.response.is_mixture:
        return _between_bounds(propagation, focus)
    bands = propagation.bands
    edges = (bands.by_source["runs"] if bands.plausible else bands).quantiles(0.95)
    return _between_edges(propagation, focus, lambda _: edges) / 2


def data_distance(propagation: Propagation, focus: Focus | None) -> float:
    """Return the like error that uncertain inputs cause, on the side of the greater probability."""
    bands = propagation.bands.by_source["data"]
    low, high = bands.quantiles(0.95)
    return _between_edges(
        propagation, focus, lambda sign: (bands.centres, high if sign < 0 else low)
    )


@torch.no_grad()
def _between_bounds(propagation: Propagation, focus: Focus | None) -> float:
    """Return the mean of |log f+ - log f-| / 2, or the like at an end of the focus if greater."""
    response, for_model = propagation.response, propagation.for_model
    points, weights = adapted_points(
        lambda X: response.predict(for_model(X)), propagation.domain, BAND_POINTS, propagation.seed
    )
    points = for_model(points)
    centre = response.predict(points)
    if centre.min() == centre.max():
        return math.inf
    weights, bounds = weights.to(centre), response.to_output(response.latent_interval(points))
    ends = as_range(focus, WeightedSample(as_array(centre), as_array(weights)).at_scores)
    axis = Axis(centre, bounds[0], bounds[1], weights, ends)
    lower, upper = axis.density(bounds, weights)
    gaps = [axis.integrate(log_ratio(lower, upper).abs()) / axis.extent(centre, weights)]
    for threshold in filter(math.isfinite, ends or ()):
        # These are counted and not smoothed, since a threshold may lie among values of one bin.
        above = (bounds > threshold).to(weights)
        rare = above if (centre > threshold).to(weights) @ weights < 0.5 else 1 - above
        gaps.append(log_ratio(rare[0] @ weights, rare[1] @ weights, END_FLOOR).abs())
    return float(max(gaps)) / 2


def _between_edges(
    propagation: Propagation, focus: Focus | None, edges: Callable[[int], Interval]
) -> float:
    """Return the log ratio of a tail probability under two sets of quantiles.

    It is the greater of its mean over the focus and its value at each finite end. The `edges` give
    the two sets for the lower tail, whose sign is 1, and for the upper.
    """
    answer = propagation.answer
    low, high = as_range(focus, answer.at_scores) or ANY
    ladder = answer.at_scores(_LADDER[special.ndtr(-abs(_LADDER)) >= propagation.least_probability])

    def error(y: float) -> float:
        sign = -1 if y > answer.ppf(0.5) else 1
        first, second = (special.log_ndtr(sign * np.interp(y, e, SCORES)) for e in edges(sign))
        return abs(first - second)

    found = [error(end) for end in (low, high) if math.isfinite(end)]
    if len(inside := ladder[(low < ladder) & (ladder < high)]):
        found.append(sum(map(error, inside)) / len(inside))
    return float(max(found, default=math.inf))

"""Which of several limits the next run is for.

The probability that any limit is passed gets at least every second run, and its criterion goes to
each limit in proportion to its part in that. The others go to a limit whose own verdict is open.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch

from botorch_extreme.integration.adaptive import points_for
from botorch_extreme.planning.options import StrategyOptions
from botorch_extreme.runs.derived import MARGIN
from botorch_extreme.runs.rivals import QuantitySurrogate
from botorch_extreme.runs.table import RunTable

_POINTS = 4096
_NEGLIGIBLE = 1e-7  # a probability, unless a target is near it
_CAUTION = 2.0  # a model's own interval is widened so many times, since it is not yet calibrated
_FAR_ENOUGH = 1e-3  # a limit beyond all the results needs one that is at least this rare
_KNOWN = 0.02  # the relative error at which the system gives its runs to limits with no target


class Standing(NamedTuple):
    """How well the probability of passing a column's limits is known.

    Attributes:
        error: The log ratio of the ends of its interval, or infinity if no run lies in its tail.
        is_open: Whether more runs could change a verdict.
    """

    error: float
    is_open: bool


@torch.no_grad()
def standing(
    options: StrategyOptions, surrogate: QuantitySurrogate, runs: RunTable, column: str
) -> Standing:
    """Judge one bounded column, or the `MARGIN`, by its model's own interval."""
    response = surrogate.response(surrogate.model(runs, column, steering=True), runs)
    points, weights = points_for(response, _POINTS, seed=0)
    centre = response.latent_mean(points)
    interval = centre + _CAUTION * (response.latent_interval(points) - centre)
    ends, predicted = response.to_output(interval), response.to_output(centre)
    results = runs.observations(column)[1]
    bounds, limits = [each for each in runs.bounds if each.column == column], options.limits or {}
    targets = [p for each in bounds if (p := limits[each.limit].probability)]
    least = most = 0.0
    for sign, value in [(each.sign, each.value) for each in bounds] or [(1, 0.0)]:
        passing = (sign * (ends - value) > 0).to(weights) @ weights
        least, most = least + float(passing.min()), most + float(passing.max())
        furthest = (sign * results).max()
        if furthest < sign * value and weights[sign * predicted > furthest].sum() > _FAR_ENOUGH:
            return Standing(math.inf, True)
    floor = min([_NEGLIGIBLE, *(target / 100 for target in targets)])
    error = math.log((most + floor) / (least + floor))
    return Standing(error, any(least <= target <= most for target in targets))


def neediest(
    options: StrategyOptions, surrogate: QuantitySurrogate, runs: RunTable, columns: list[str]
) -> str:
    """Return the one of some bounded columns and the `MARGIN` that most needs a further run."""
    found = {column: standing(options, surrogate, runs, column) for column in columns}
    needy = [column for column in columns if found[column].is_open]
    if not needy and MARGIN in found and found[MARGIN].error > _KNOWN:
        return MARGIN
    return max(needy or columns, key=lambda column: found[column].error)

"""When a study has met its tolerance."""

import math
import warnings

from botorch_extreme.output import OutputDistribution, ReliabilityWarning
from botorch_extreme.planning.selector import PointSelector
from botorch_extreme.planning.surrogates import digest
from botorch_extreme.planning.trials import TrialData

STEADY_RUNS = 3


def is_settled(selector: PointSelector, trials: TrialData, tolerance: float) -> bool:
    """Whether each output's distance was within `tolerance` after each of the last results."""
    options, outputs = selector.options, trials.varying_outputs()
    if trials.count < options.initial_runs + options.core_runs or not outputs:
        return False
    if set(options.outputs or ()) - set(trials.outputs):
        return False
    counts = range(trials.count, trials.count - STEADY_RUNS, -1)
    return all(
        _distance(selector, trials, output, count) <= tolerance
        for count in counts
        for output in outputs
    )


def _distance(selector: PointSelector, trials: TrialData, output: str, count: int) -> float:
    """Return an output's distance as it was after the first `count` results."""
    X, y, sem = trials.observations(output, count)
    if len(y.unique()) < 2:
        return math.inf
    if (key := digest(X, y, sem)) not in selector.distances:
        options = selector.options
        if count == trials.count:
            model = selector.surrogates.model(output, X, y, sem)  # the next step needs it too
        else:
            model = selector.surrogates.fit(X, y, sem)
        with warnings.catch_warnings(action="ignore", category=ReliabilityWarning):
            distribution = OutputDistribution(model, options.inputs, name=output)
            selector.distances[key] = distribution.distance(options.focus)
    return selector.distances[key]

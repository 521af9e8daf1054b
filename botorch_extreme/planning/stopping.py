"""When a study has met its tolerance."""

import math

from botorch_extreme.output import OutputDistribution
from botorch_extreme.output.check import doubts
from botorch_extreme.output.distribution import propagation_of
from botorch_extreme.planning.selector import PointSelector
from botorch_extreme.planning.surrogates import digest
from botorch_extreme.planning.trials import TrialData

STEADY_RUNS = 3


def is_settled(selector: PointSelector, trials: TrialData, tolerance: float) -> bool:
    """Whether every output has stayed within `tolerance`, and no doubt about it stands."""
    options, outputs = selector.options, trials.varying_outputs()
    if trials.count < options.initial_runs + options.core_runs or not outputs:
        return False
    if set(options.outputs or ()) - set(trials.outputs):
        return False
    counts = range(trials.count, trials.count - STEADY_RUNS, -1)
    for output in outputs:
        # The inflation is at least 1, and takes three refits, so it is found last.
        if any(_distance(selector, trials, output, count) > tolerance for count in counts):
            return False
        worst = max(_distance(selector, trials, output, count) for count in counts)
        work = propagation_of(selector.distribution(trials, output))
        if any(doubts(work, options.focus_of(output))) or worst * work.inflation > tolerance:
            return False
    return True


def _distance(selector: PointSelector, trials: TrialData, output: str, count: int) -> float:
    """Return an output's distance, before inflation, as it was after the first `count` results."""
    X, y, sem = trials.observations(output, count)
    if len(y.unique()) < 2:
        return math.inf
    coarse = (part for each in trials.levels()[:-1] for part in each.observations(output))
    if (key := output.encode() + digest(X, y, sem, *coarse)) not in selector.distances:
        options = selector.options
        if count == trials.count:
            model = selector.surrogates.model(output, trials)  # the next step needs it too
        else:
            model = selector.surrogates.fit(output, trials, slice(len(y)))
        work = propagation_of(OutputDistribution(model, options.inputs))
        selector.distances[key] = work.distance(options.focus_of(output))
    return selector.distances[key]

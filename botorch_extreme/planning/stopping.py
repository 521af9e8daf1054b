"""When a study has met its tolerance."""

import math
from dataclasses import replace

from botorch_extreme.diagnostics import FOR_STOPPING
from botorch_extreme.output.best import best_design, design_problem, optimum
from botorch_extreme.output.check import warnings_about
from botorch_extreme.output.distribution import propagation_of, uninflated_distance
from botorch_extreme.planning.limits import standing
from botorch_extreme.planning.planner import Planner
from botorch_extreme.propagation.distance import data_distance
from botorch_extreme.quantities.limits import MET
from botorch_extreme.runs.derived import MARGIN
from botorch_extreme.runs.surrogates import digest
from botorch_extreme.runs.table import RunTable

STEADY_RUNS = 3
_NEGLIGIBLE = 0.25  # of the error from uncertain inputs: so much more widens the band by 3%


def is_settled(planner: Planner, runs: RunTable, tolerance: float) -> bool:
    """Return whether every output has stayed within `tolerance`, and no warning blocks stopping.

    An error that is small beside that of uncertain inputs is within any tolerance.
    """
    options, outputs = planner.options, list(filter(runs.varies, runs.outputs))
    if runs.count < options.initial_runs + options.core_runs or not outputs:
        return False
    if set(options.outputs or ()) - set(runs.names):
        return False
    if options.minimize is not None:
        return _is_design_settled(planner, runs, tolerance)
    if MARGIN in outputs and not options.inputs.designs:
        # A single limit counts only while its verdict is open.
        outputs = [
            name
            for name in outputs
            if name == MARGIN or standing(options, planner.surrogate, runs, name).is_open
        ]
    counts = range(runs.count, runs.count - STEADY_RUNS, -1)
    for output in outputs:
        allowed = max(tolerance, _NEGLIGIBLE * _data_distance(planner, runs, output))
        # The inflation is at least 1, and takes three refits, so it is found last.
        if any(_distance(planner, runs, output, count) > allowed for count in counts):
            return False
        worst = max(_distance(planner, runs, output, count) for count in counts)
        propagation = propagation_of(planner.answers(runs).scalar(output))
        if any(warnings_about(propagation, FOR_STOPPING, options.focus_of(output, runs.bounds))):
            return False
        if worst * propagation.response.calibration.inflation > allowed:
            return False
    return True


def _data_distance(planner: Planner, runs: RunTable, output: str) -> float:
    options = planner.options
    if not options.inputs.plausible or options.inputs.designs:
        return 0.0
    propagation = propagation_of(planner.answers(runs).scalar(output))
    found = data_distance(propagation, options.focus_of(output, runs.bounds))
    return found if math.isfinite(found) else 0.0


def _distance(planner: Planner, runs: RunTable, output: str, count: int) -> float:
    """Return an output's distance, before inflation, as it was after the first `count` results."""
    earlier = runs.first(count)
    if not earlier.varies(output):
        return math.inf
    data = (
        part for level in earlier.used_levels for part in earlier.at(level).observations(output)
    )
    if (key := output.encode() + digest(*data)) not in planner.distances:
        # The planner keeps the latest model, which the next step needs too.
        fitter = planner if count == runs.count else Planner(planner.options)
        planner.distances[key] = uninflated_distance(
            fitter.answers(earlier).scalar(output), planner.options.focus_of(output, runs.bounds)
        )
    return planner.distances[key]


def _is_design_settled(planner: Planner, runs: RunTable, tolerance: float) -> bool:
    """Return whether the best design is safe, and costs at most this share more than the optimum.

    The quick estimates of that share must have been as small after each of the last few results.
    """
    for count in range(runs.count, runs.count - STEADY_RUNS, -1):
        if _possible_saving(planner, runs.first(count), is_latest=count == runs.count) > tolerance:
            return False
    best = best_design(replace(planner.answers(runs), diagnostics=FOR_STOPPING))
    return best.verdict == MET and best.saving_from_runs <= tolerance * abs(best.cost)


def _possible_saving(planner: Planner, runs: RunTable, *, is_latest: bool) -> float:
    """Return the gap between the costs under the models' two bounds, as a share of the cost."""
    data = [runs.X[runs.completed], *(runs.results[name][runs.completed] for name in runs.outputs)]
    if (key := repr(planner.options.goal(runs)).encode() + digest(*data)) not in planner.distances:
        fitter = planner if is_latest else Planner(planner.options)
        problem = design_problem(fitter.answers(runs), calibrated=False)
        safe = optimum(problem, 1)
        gap = safe.cost - optimum(problem, -1, safe.design).cost
        is_known = safe.is_feasible and safe.cost != 0
        planner.distances[key] = gap / abs(safe.cost) if is_known else math.inf
    return planner.distances[key]

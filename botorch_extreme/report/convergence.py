"""How the tail quantiles moved as runs were added."""

from dataclasses import dataclass

import numpy as np

from botorch_extreme.output import OutputDistribution
from botorch_extreme.planning.planner import Planner
from botorch_extreme.report.facts import least_runs
from botorch_extreme.study.engine import Engine

_REFITS = 5


@dataclass(frozen=True)
class Convergence:
    """The lower and upper quantile at one probability, from the first so many runs."""

    probability: float
    runs: list[int]
    lower: list[float]
    upper: list[float]


def convergence(
    engine: Engine, distribution: OutputDistribution, probability: float
) -> Convergence:
    """Refit the surrogate on the first k runs at the target fidelity, for a handful of k.

    Args:
        engine: The study's.
        distribution: The answer from all the runs, which is the last point.
        probability: The tail probability to follow.
    """
    runs, planner = engine.table().as_history(), Planner(engine.options)
    first = min(max(least_runs(distribution.inputs.dim), runs.count // 4), runs.count)
    sizes = np.unique(np.linspace(first, runs.count, _REFITS + 1).round().astype(int)).tolist()
    lower, upper = [], []
    for k in sizes:
        fitted = distribution
        if k < runs.count:
            fitted = planner.distribution(runs.first(k), distribution.name)
        resolved = probability >= fitted.least_probability
        lower.append(float(fitted.ppf(probability)) if resolved else np.nan)
        upper.append(float(fitted.isf(probability)) if resolved else np.nan)
    return Convergence(probability, sizes, lower, upper)

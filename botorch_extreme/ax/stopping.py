"""When to stop a study."""

from __future__ import annotations

import math
import warnings
from numbers import Real
from typing import Any

from ax.api.client import Client
from ax.core.experiment import Experiment
from ax.generation_strategy.generation_strategy import GenerationStrategy
from ax.global_stopping.strategies.base import BaseGlobalStoppingStrategy

from botorch_extreme.ax.nodes import planner_of
from botorch_extreme.ax.planner import Planner
from botorch_extreme.ax.private import client_state
from botorch_extreme.ax.runs import Runs
from botorch_extreme.ax.surrogates import digest
from botorch_extreme.output import OutputDistribution, ReliabilityWarning

STEADY_RUNS = 3


def should_stop(client: Client, tolerance: float) -> bool:
    """Return whether the distribution of every output that steers is known well enough.

    That is so when `OutputDistribution.distance`, over the strategy's focus, was within the
    tolerance after each of the last three results. It is never so before the core stage is over,
    or while all results are equal.

    Args:
        client: A client whose strategy is from `extreme_strategy`.
        tolerance: A typical relative error of the density: 0.05 is 5%.
    """
    _check_tolerance(tolerance)
    experiment, strategy = client_state(client)
    planner = planner_of(strategy)
    return _settled(planner, planner.runs(experiment), tolerance)


class ToleranceStopping(BaseGlobalStoppingStrategy):
    """The rule of `should_stop`, as a global stopping strategy for Ax's `Orchestrator`.

    Args:
        strategy: The experiment's strategy, from `extreme_strategy`.
        tolerance: A typical relative error of the density: 0.05 is 5%.
    """

    def __init__(self, strategy: GenerationStrategy, tolerance: float) -> None:
        _check_tolerance(tolerance)
        # With parallel workers some trial is always pending.
        super().__init__(min_trials=0, inactive_when_pending_trials=False)
        self.tolerance = tolerance
        self._planner = planner_of(strategy)

    def _should_stop_optimization(self, experiment: Experiment, **kwargs: Any) -> tuple[bool, str]:
        stop = _settled(self._planner, self._planner.runs(experiment), self.tolerance)
        verdict = "is" if stop else "is not yet"
        return stop, f"The output distribution {verdict} steady within {self.tolerance:g}."


def _settled(planner: Planner, runs: Runs, tolerance: float) -> bool:
    """The rule."""
    settings, outputs = planner.settings, runs.varying_outputs()
    if runs.count < settings.initial_runs + settings.core_runs or not outputs:
        return False
    if set(settings.outputs or ()) - set(runs.outputs):
        return False
    counts = range(runs.count, runs.count - STEADY_RUNS, -1)
    return all(
        _distance(planner, runs, output, count) <= tolerance
        for count in counts
        for output in outputs
    )


def _distance(planner: Planner, runs: Runs, output: str, count: int) -> float:
    """Return an output's distance as it was after the first `count` results."""
    X, y, sem = runs.observations(output, count)
    if len(y.unique()) < 2:
        return math.inf
    if (key := digest(X, y, sem)) not in planner.distances:
        settings = planner.settings
        if count == runs.count:
            model = planner.surrogates.model(output, X, y, sem)  # the next step needs it too
        else:
            model = planner.surrogates.fit(X, y[:, None], sem[:, None] ** 2)
        with warnings.catch_warnings(action="ignore", category=ReliabilityWarning):
            distribution = OutputDistribution(model, settings.inputs, name=output)
            planner.distances[key] = distribution.distance(settings.focus)
    return planner.distances[key]


def _check_tolerance(tolerance: Any) -> None:
    if not isinstance(tolerance, Real) or not 0 < float(tolerance) < math.inf:
        raise ValueError(f"tolerance must be above zero, such as 0.05 for 5%, not {tolerance!r}.")

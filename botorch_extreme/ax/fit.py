"""The output distribution of an Ax experiment."""

from __future__ import annotations

from ax.api.client import Client
from ax.core.experiment import Experiment
from ax.exceptions.core import DataRequiredError

from botorch_extreme.ax.nodes import planner_of
from botorch_extreme.ax.planner import Planner
from botorch_extreme.ax.private import client_state
from botorch_extreme.ax.runs import Runs, check_output
from botorch_extreme.ax.space import check_others_constant
from botorch_extreme.output import OutputDistribution


class NoResultsError(DataRequiredError, ValueError):
    """No trial has a result yet."""


def fit_client(client: Client, *, output: str | None = None) -> OutputDistribution:
    """Return the distribution of an output, current to the client's last completed trial.

    Args:
        client: A client whose strategy is from `extreme_strategy`.
        output: The metric. By default the objective, or the only metric with results.
    """
    experiment, strategy = client_state(client)
    return fit_experiment(experiment, planner_of(strategy), output)


def fit_experiment(
    experiment: Experiment, planner: Planner, output: str | None
) -> OutputDistribution:
    """Return the distribution of an output, with hyperparameters fitted to all its results."""
    inputs, runs = planner.settings.inputs, planner.runs(experiment)
    check_others_constant(experiment, inputs, {})
    if not runs.results:
        raise NoResultsError("No trial has been completed with a finite result yet.")
    output = _default_output(experiment, runs) if output is None else output
    check_output(output, list(runs.results))
    model = planner.surrogates.model(output, *runs.observations(output))
    return OutputDistribution(model, inputs, name=output)


def _default_output(experiment: Experiment, runs: Runs) -> str:
    config = experiment.optimization_config
    objectives = [] if config is None else list(config.objective.metric_names)
    names = objectives or list(runs.results)
    if len(names) > 1:
        raise ValueError(
            f"The experiment has the outputs {names}. Name one, as in output={names[0]!r}."
        )
    return names[0]

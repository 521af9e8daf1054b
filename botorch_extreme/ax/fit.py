"""The output distribution of an Ax experiment."""

from __future__ import annotations

from ax.api.client import Client
from ax.core.experiment import Experiment
from ax.exceptions.core import DataRequiredError

from botorch_extreme.ax.nodes import state_of
from botorch_extreme.ax.private import client_state
from botorch_extreme.ax.space import check_others_constant
from botorch_extreme.ax.state import StrategyState
from botorch_extreme.ax.trials import check_output
from botorch_extreme.output import OutputDistribution
from botorch_extreme.planning.trials import TrialData


class NoResultsError(DataRequiredError, ValueError):
    """No trial has a result yet."""


def fit_client(client: Client, *, output: str | None = None) -> OutputDistribution:
    """Return the distribution of an output, current to the client's last completed trial.

    Args:
        client: A client whose strategy is from `extreme_strategy`.
        output: The metric. By default the objective, or the only metric with results.

    Example:
        >>> from ax.api.client import Client
        >>> import botorch_extreme as bx
        >>> from scipy import stats
        >>> inputs = bx.Independent({"a": stats.norm(), "b": stats.norm()})
        >>> client = Client()
        >>> client.configure_experiment(parameters=inputs.ax_parameters())
        >>> client.configure_optimization(objective="load")
        >>> client.set_generation_strategy(bx.extreme_strategy(inputs, seed=0))
        >>> for index, point in client.get_next_trials(max_trials=8).items():
        ...     _ = client.complete_trial(index, {"load": point["a"] + point["b"]})
        >>> round(bx.fit_client(client).std(), 1)
        1.4
    """
    experiment, strategy = client_state(client)
    return fit_experiment(experiment, state_of(strategy), output)


def fit_experiment(
    experiment: Experiment, state: StrategyState, output: str | None
) -> OutputDistribution:
    """Return the distribution of an output, with hyperparameters fitted to all its results."""
    inputs, runs = state.selector.options.inputs, state.trials(experiment)
    check_others_constant(experiment, inputs, {})
    if not runs.results:
        raise NoResultsError("No trial has been completed with a finite result yet.")
    output = _default_output(experiment, runs) if output is None else output
    check_output(output, list(runs.results))
    return state.selector.distribution(runs, output)


def _default_output(experiment: Experiment, runs: TrialData) -> str:
    config = experiment.optimization_config
    objectives = [] if config is None else list(config.objective.metric_names)
    names = objectives or list(runs.results)
    if len(names) > 1:
        raise ValueError(
            f"The experiment has the outputs {names}. Name one, as in output={names[0]!r}."
        )
    return names[0]

"""The output distribution of an Ax experiment."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd
from ax.core.experiment import Experiment
from ax.exceptions.core import DataRequiredError

from botorch_extreme.ax.experiment.goal import (
    check_outcome_constraints,
    constraints_of,
    objective_of,
)
from botorch_extreme.ax.experiment.space import check_others_constant, fidelity_parameter
from botorch_extreme.ax.experiment.trials import check_output
from botorch_extreme.ax.nodes import find_state, state_of
from botorch_extreme.ax.private import experiment_and_strategy
from botorch_extreme.ax.state import StrategyState
from botorch_extreme.inputs import InputDistribution
from botorch_extreme.optimisation.goal import read_constraints
from botorch_extreme.output.answers import Answers, Asked, NoResultError
from botorch_extreme.output.best import reliability_of
from botorch_extreme.planning.options import StrategyOptions
from botorch_extreme.quantities.limits import Limit


class NoResultsError(DataRequiredError, ValueError):
    """No trial has a result yet."""


def fit_client(
    client: Any,
    *,
    output: Asked | None = None,
    inputs: InputDistribution | None = None,
    stochastic: bool | None = None,
    fidelities: Mapping[Any, float] | None = None,
) -> Any:
    """Return the distribution of an output, current to the last completed trial.

    Args:
        client: A `Client`, an `AxClient`, an `Orchestrator` or a bare `Experiment`.
        output: A metric, a quantity, or a formula or a function as for `Study.distribution`. By
            default the only quantity, the objective, or the only metric with results.
        inputs: The input distribution. By default that of the strategy from `extreme_strategy`.
        stochastic: Whether the simulator is stochastic. By default as in that strategy.
        fidelities: The cost at each value of a fidelity parameter. By default as in that strategy.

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
    return fit_experiment(*read_source(client, inputs, stochastic, fidelities), output)


def read_source(
    source: Any, inputs: InputDistribution | None, stochastic: bool | None, fidelities: Any
) -> tuple[Experiment, StrategyState]:
    """Return a client's experiment and strategy state, with any given options applied."""
    experiment, strategy = experiment_and_strategy(source)
    if inputs is not None and find_state(strategy) is None:
        options = {"seed": 0, "stochastic": stochastic, "fidelities": fidelities}
        return experiment, StrategyState.of(StrategyOptions.checked(inputs, options))
    state = state_of(strategy)
    if inputs is None and stochastic is None and fidelities is None:
        return experiment, state
    return experiment, state.changed(inputs, stochastic, fidelities)


def reliability(
    client: Any,
    limits: Mapping[str, Limit] | None = None,
    *,
    given: Mapping[str, Any] | None = None,
    under: InputDistribution | None = None,
) -> pd.DataFrame:
    """Return the table of `Study.reliability` for an Ax loop, current to its last completed trial.

    Args:
        client: A `Client`, an `AxClient` or an `Orchestrator`, with an `extreme_strategy`.
        limits: A `Limit` for each metric, quantity or formula. By default those of the strategy.
        given: Values for the design variables, or for any inputs. By default the best design.
        under: Other inputs of the same names, such as `Moved` ones. They need no new runs.

    Example:
        >>> from ax.api.client import Client
        >>> import botorch_extreme as bx
        >>> from scipy import stats
        >>> inputs = bx.Independent({"a": stats.norm(), "b": stats.norm()})
        >>> client = Client()
        >>> client.configure_experiment(parameters=inputs.ax_parameters())
        >>> client.configure_optimization(objective="load")
        >>> limits = {"load": bx.Limit(upper=3)}
        >>> client.set_generation_strategy(bx.extreme_strategy(inputs, seed=0, limits=limits))
        >>> for index, point in client.get_next_trials(max_trials=8).items():
        ...     _ = client.complete_trial(index, {"load": point["a"] + point["b"]})
        >>> print(f"{bx.reliability(client).loc['load', 'probability']:.2f}")
        0.02
    """
    return reliability_of(answers_of(*read_source(client, None, None, None)), limits, given, under)


def answers_for_design(
    client: Any,
    minimize: Any,
    limits: Mapping[str, Limit] | None,
    constraints: Sequence[str] | None,
) -> Answers:
    """Return what can be asked of a client, with what `best_design` was given as its goal."""
    experiment, state = read_source(client, None, None, None)
    answers = answers_of(experiment, state)
    if minimize is None:
        minimize = answers.options.minimize or objective_of(experiment)
    if constraints is not None:  # Ax's own still hold
        own = read_constraints("constraints", constraints) or ()
        constraints = [each.text for each in (*own, *constraints_of(experiment, answers.options))]
    answers = answers.with_goal(minimize, limits, constraints)
    check_outcome_constraints(answers.options, experiment)
    return answers


def answers_of(experiment: Experiment, state: StrategyState) -> Answers:
    """Return what can be asked of an experiment."""
    options, runs = state.planner.options, state.trials(experiment)
    fidelity = fidelity_parameter(experiment, options.fidelities)
    check_others_constant(experiment, options.inputs, {}, fidelity)
    if not runs.results:
        raise NoResultsError("No trial has been completed with a finite result yet.")
    return state.planner.answers(runs)


def fit_experiment(experiment: Experiment, state: StrategyState, output: Asked | None) -> Any:
    """Return the distribution of an output, with hyperparameters fitted to all its results."""
    answers = answers_of(experiment, state)
    runs, config = answers.runs, experiment.optimization_config
    objectives = [] if config is None else list(config.objective.metric_names)
    metrics = [name for name in runs.results if name not in runs.quantities]
    names = list(answers.options.quantities or objectives or metrics)
    if output is None and len(names) > 1:
        raise ValueError(
            f"The experiment has the outputs {names}. Name one, as in output={names[0]!r}."
        )
    output = names[0] if output is None else output
    if isinstance(output, str) and (output.isidentifier() or output in experiment.metrics):
        check_output(output, runs.names)
    try:
        return answers.distribution(output)
    except NoResultError as error:
        raise NoResultsError(str(error)) from None

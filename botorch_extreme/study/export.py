"""A study's runs as an Ax client, for Ax's own tables, analyses and storage."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from botorch_extreme.ax import quiet  # first, since it imports Ax quietly

# isort: split
from ax.api.client import Client
from ax.core.arm import Arm
from ax.core.experiment import Experiment
from ax.core.generator_run import GeneratorRun
from ax.core.metric import Metric
from ax.core.objective import Objective
from ax.core.optimization_config import OptimizationConfig
from ax.core.parameter import ChoiceParameter, ParameterType

from botorch_extreme.ax.results import complete_trial
from botorch_extreme.ax.strategy import build_strategy
from botorch_extreme.planning.options import StrategyOptions
from botorch_extreme.planning.planner import STAGES
from botorch_extreme.quantities.curves import is_labelled
from botorch_extreme.study.results import Run, default_output

_TYPES = {str: ParameterType.STRING, int: ParameterType.INT, float: ParameterType.FLOAT}


def export(options: StrategyOptions, runs: Sequence[Run], outputs: Sequence[str]) -> Client:
    """Return a client with the study's strategy, in which trial `i` is run `i`."""
    inputs, fidelities = options.inputs, options.fidelities
    client, strategy = Client(), build_strategy(replace(options, outputs=None))
    with quiet(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Passing `(metric|objective)`", DeprecationWarning)
        warnings.filterwarnings("ignore", "Parameterization .* out-of-design", RuntimeWarning)
        client.configure_experiment(parameters=inputs.ax_parameters()[: inputs.dim])
        client.set_generation_strategy(strategy)
        experiment = strategy.experiment
        for name in fidelities.columns:
            kind = type(fidelities.finest)
            parameter = ChoiceParameter(
                name,
                _TYPES[kind],
                list(fidelities.names),
                is_ordered=True,
                is_fidelity=True,
                target_value=fidelities.finest,
                sort_values=kind is not str,
            )
            experiment.search_space.add_parameter(parameter)
        # Ax needs an objective even before the first run has named the outputs.
        labelled = {
            n for run in runs for n, curve in run.curves.items() if is_labelled(curve.index)
        }
        names = [name for name in outputs if name not in labelled] or list(options.quantities or ())
        metrics = [Metric(name=name) for name in names or [default_output(inputs.names)]]
        for metric in metrics:
            experiment.add_metric(metric)
        # `configure_optimization` parses its text with SymPy, which refuses names like "beta".
        objective = Objective(metric=metrics[0], minimize=False)
        client.set_optimization_config(OptimizationConfig(objective=objective))
        for run in runs:
            _add(client, experiment, run, outputs)
    return client


def _add(client: Client, experiment: Experiment, run: Run, outputs: Sequence[str]) -> None:
    if run.stage in STAGES:
        origin = GeneratorRun([Arm(run.parameters)], generation_node_name=run.stage)
        experiment.new_trial(origin).mark_running(no_runner_required=True)
    else:
        client.attach_trial(run.parameters)
    if run.has_failed:
        client.mark_trial_failed(run.run, failed_reason=run.reason)
    elif run.status == "completed":
        data: dict[str, Any] = {
            name: (run.values[name], run.sems[name]) if name in run.sems else run.results[name]
            for name in outputs
        }
        complete_trial(client, run.run, data)

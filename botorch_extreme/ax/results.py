"""Gives Ax a result that holds vectors or curves, for which it has no form of its own."""

from __future__ import annotations

import math
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import pandas as pd
from ax.api.client import Client
from ax.core.data import Data
from ax.core.trial_status import TrialStatus

from botorch_extreme.ax.nodes import find_state
from botorch_extreme.ax.private import experiment_and_strategy
from botorch_extreme.quantities.curves import Curve, has_entries, is_labelled
from botorch_extreme.quantities.quantity import RunValues
from botorch_extreme.runs.derived import values_of


def complete_trial(client: Client, trial_index: int, results: Mapping[str, Any]) -> TrialStatus:
    """Do what `client.complete_trial` does, for results among which there are Series.

    A Series over numbers becomes a metric with a progression. One over labels becomes a metric
    `name[label]` for each. The strategy's quantities are attached too, so one may be the objective.

    Args:
        client: The Ax client.
        trial_index: The trial.
        results: By name, a number, `(number, standard error)`, or a Series.

    Example:
        >>> from ax.api.client import Client
        >>> import pandas as pd
        >>> import botorch_extreme as bx
        >>> from scipy import stats
        >>> inputs = bx.Independent({"a": stats.norm()})
        >>> client = Client()
        >>> client.configure_experiment(parameters=inputs.ax_parameters())
        >>> client.configure_optimization(objective="peak")
        >>> quantities = {"peak": "max(force)"}
        >>> client.set_generation_strategy(bx.extreme_strategy(inputs, quantities=quantities))
        >>> index = client.attach_trial({"a": 1.0})
        >>> _ = bx.ax.complete_trial(client, index, {"force": pd.Series([0.0, 3.0, 1.0])})
        >>> client.summarize()["peak"].item()
        3.0
    """
    experiment, strategy = experiment_and_strategy(client)
    curves = {name: Curve.read(name, x) for name, x in results.items() if has_entries(x)}
    raw = {name: x for name, x in results.items() if name not in curves}
    (arm,) = experiment.trials[trial_index].arms
    if state := find_state(strategy):
        options = state.planner.options
        numbers = {name: float(x[0] if isinstance(x, tuple) else x) for name, x in raw.items()}
        known: Any = {**options.inputs.constants, **arm.parameters, **numbers}
        with suppress(ValueError):  # the result is kept in any case, and the next request says why
            found = values_of(options.quantities or {}, RunValues(known, curves), options.inputs)
            raw |= {
                name: x for name, x in found.items() if isinstance(x, float) and math.isfinite(x)
            }
    for name, curve in curves.items():
        if is_labelled(curve.index):
            raw |= {f"{name}[{label}]": x for label, x in curve.series().to_dict().items()}
            continue
        if name not in experiment.metrics:
            client.configure_tracking_metrics([name])
        rows = {"trial_index": trial_index, "arm_name": arm.name, "metric_name": name}
        rows |= {"metric_signature": experiment.metrics[name].signature, "sem": math.nan}
        experiment.attach_data(
            Data(df=pd.DataFrame(rows | {"mean": curve.values, "step": curve.index}))
        )
    return client.complete_trial(trial_index, raw or None)

"""Reads an experiment's trials as arrays."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import torch
from ax.core.arm import Arm
from ax.core.base_trial import BaseTrial
from ax.core.data import Data
from ax.core.experiment import Experiment
from ax.core.generator_run import GeneratorRunType
from ax.core.parameter import FixedParameter
from ax.core.trial_status import TrialStatus
from torch import Tensor

from botorch_extreme.ax.experiment.space import fidelity_parameter
from botorch_extreme.core.arguments import did_you_mean
from botorch_extreme.inputs import InputDistribution
from botorch_extreme.output import ReliabilityWarning
from botorch_extreme.planning.options import StrategyOptions
from botorch_extreme.quantities.curves import Curve
from botorch_extreme.quantities.tabular import vectors_among
from botorch_extreme.runs.table import RunTable, curve_column

Results = dict[tuple[int, str, str], tuple[float, float]]
"""The value and standard error (NaN if not stated), by trial index, arm name and metric."""

Histories = dict[tuple[int, str, str], Curve]
"""Each metric's values over the progression, by the same keys."""

_IN_FLIGHT = (TrialStatus.CANDIDATE, TrialStatus.STAGED, TrialStatus.RUNNING)
_FAILED = (TrialStatus.FAILED, TrialStatus.ABANDONED)  # Ax abandons what would fail again
_SAVED_DECIMALS = 10


def read_trials(
    experiment: Experiment,
    options: StrategyOptions,
    results: Results,
    histories: Histories,
    chosen: Sequence[Mapping[str, Any]],
) -> RunTable:
    """Return an experiment's trials as a table of runs.

    Args:
        experiment: Its trials are read. Stale trials, which never ran, are left out. So are those
            at another value of a fixed parameter, and a status quo with no values.
        options: They name the inputs, the fidelities and the steering outputs.
        results: From `read_results`.
        histories: From `read_histories`.
        chosen: The parameters of further runs, which are pending and not yet trials.
    """
    names, outputs = options.inputs.names, options.outputs
    fixed = {
        name: parameter.value
        for name, parameter in experiment.search_space.parameters.items()
        if isinstance(parameter, FixedParameter) and name not in names
    }
    arms = [
        (index, arm.name, _status(trial, arm), arm.parameters)
        for index, trial in sorted(experiment.trials.items())
        for arm in trial.arms
        if trial.status != TrialStatus.STALE and not is_blank(experiment, arm, names)
        if all(arm.parameters.get(name, value) == value for name, value in fixed.items())
    ]
    arms += [(-1, "", TrialStatus.CANDIDATE, dict(parameters)) for parameters in chosen]
    points = [parameters for *_, parameters in arms]
    finished = {arm[:2]: i for i, arm in enumerate(arms) if arm[2] == TrialStatus.COMPLETED}
    tables: dict[str, np.ndarray] = {}
    broken: dict[str, list[int]] = {}
    for (index, arm_name, metric), (value, sem) in results.items():
        if (row := finished.get((index, arm_name))) is None:
            continue
        if not math.isfinite(value) or math.isinf(sem):
            broken.setdefault(metric, []).append(row)
            continue
        if metric not in tables:
            tables[metric] = np.full((len(arms), 2), np.nan)
        tables[metric][row] = value, abs(sem)
    curves = _curves(
        tables, {key: x for key, x in histories.items() if key[:2] in finished}, finished, len(arms)
    )
    known = [*experiment.metrics, *tables, *curves, *(options.quantities or ())]
    if tables:
        for name in outputs or ():
            if name not in known:
                check_output(name, sorted(tables))
        options.check_names(known, only="range")
    steering = [n for n in sorted(tables) if not outputs or {n, n.partition("[")[0]} & set(outputs)]

    def having(*statuses: TrialStatus) -> np.ndarray:
        return np.array([status in statuses for _, _, status, _ in arms], dtype=bool)

    completed, failed = np.zeros(len(arms), dtype=bool), having(*_FAILED)
    for name in steering:
        completed |= np.isfinite(tables[name][:, 0])
    for name in steering or broken:
        failed[broken.get(name, [])] = True
    pending = having(*_IN_FLIGHT, TrialStatus.COMPLETED) & ~completed & ~failed
    fidelity = fidelity_parameter(experiment, options.fidelities)
    levels = [options.fidelities.level(each.get(fidelity)) for each in points]
    runs = RunTable(
        _as_points(points, options.inputs),
        torch.tensor(levels, dtype=torch.long),
        {name: torch.from_numpy(tables[name]) for name in sorted(tables)},
        steering,
        torch.from_numpy(pending),
        torch.from_numpy(failed),
        options.fidelities.target,
        is_history=any(
            run.generator_run_type != GeneratorRunType.MANUAL.name
            for trial in experiment.trials.values()
            for run in trial.generator_runs
        ),
        curves=curves,
    )
    return options.prepared(runs, [f"run {index}" for index, *_ in arms])


def _curves(
    tables: Mapping[str, np.ndarray],
    histories: Histories,
    rows: Mapping[tuple[int, str], int],
    count: int,
) -> dict[str, np.ndarray]:
    """Return each metric that has a progression, and each set of metrics `name[label]`."""
    columns: dict[str, list[Curve | None]] = {}
    for (index, arm, metric), curve in histories.items():
        columns.setdefault(metric, [None] * count)[rows[index, arm]] = curve
    for name, metrics in vectors_among(sorted(tables)).items():
        entries = pd.DataFrame({label: tables[metric][:, 0] for label, metric in metrics.items()})
        columns[name] = [
            Curve.read(name, row) if row.notna().all() else None for _, row in entries.iterrows()
        ]
    return {name: curve_column(column) for name, column in columns.items()}


def read_histories(data: Data) -> Histories:
    """Return the values over the progression, of each metric that has several in some trial."""
    frame = data.full_df
    if "step" not in frame:
        return {}
    steps = frame.dropna(subset="step").sort_values("step", kind="stable")
    found: Any = {
        key: Curve(rows["step"].to_numpy(float, copy=True), rows["mean"].to_numpy(float, copy=True))
        for key, rows in steps.groupby(["trial_index", "arm_name", "metric_name"], observed=True)
    }
    metrics = {key[2] for key, curve in found.items() if len(curve.values) > 1}
    return {key: curve for key, curve in found.items() if key[2] in metrics}


def _status(trial: BaseTrial, arm: Arm) -> TrialStatus:
    return TrialStatus.ABANDONED if arm in trial.abandoned_arms else trial.status


def is_blank(experiment: Experiment, arm: Arm, names: Sequence[str] | None = None) -> bool:
    """Return whether an arm is a status quo that lacks one of `names`, or by default any value."""
    values = [arm.parameters.get(name) for name in names or arm.parameters]
    status_quo = experiment.status_quo
    return None in values and status_quo is not None and arm.name == status_quo.name


def read_results(data: Data, exact: Results) -> Results:
    """Return each run's last results, with the digits restored that saving them took away.

    Args:
        data: The experiment's data. Ax rounds it to ten decimal places when it saves it.
        exact: The results as they were before they were saved.
    """
    frame = data.full_df
    # A result with no progression is the final one.
    steps = frame["step"].to_numpy(dtype=float) if "step" in frame else np.zeros(len(frame))
    order = np.argsort(steps, kind="stable")
    columns = "trial_index", "arm_name", "metric_name"
    keys = [frame[name].to_numpy()[order].tolist() for name in columns]
    values = [frame[name].to_numpy(dtype=float)[order].tolist() for name in ("mean", "sem")]
    results = dict(zip(zip(*keys, strict=True), zip(*values, strict=True), strict=True))
    for key in results.keys() & exact.keys():
        value, sem = map(_restored, results[key], exact[key])
        results[key] = value, sem
    return results


def check_precision(trials: RunTable) -> None:
    """Warn of outputs so small that a database, which rounds the latest results, spoils them."""
    for name in set(trials.results) - set(trials.quantities):
        y = trials.observations(name)[1].numpy()
        rounded = np.isclose(y, y.round(_SAVED_DECIMALS), rtol=1e-14, atol=0)
        if len(y) and 0 < np.ptp(y) < 10.0 ** (4 - _SAVED_DECIMALS) and rounded.any():
            warnings.warn(
                f"Ax's database keeps {_SAVED_DECIMALS} decimal places, and may have rounded "
                f"{rounded.sum()} of the results for {name!r}. Attach them again with "
                "`attach_data`, or report the output in a smaller unit.",
                ReliabilityWarning,
                stacklevel=2,
            )


def _restored(value: float, exact: float) -> float:
    """Return `exact` if `value` is its rounded form, and `value` if the result was replaced."""
    rounded = math.isclose(value, round(value, _SAVED_DECIMALS), rel_tol=1e-14)
    slack = 0.51 * 10.0**-_SAVED_DECIMALS if rounded else 0.0
    return exact if math.isclose(value, exact, rel_tol=1e-9, abs_tol=slack) else value


def _as_points(parameterizations: Sequence[Mapping[str, Any]], inputs: InputDistribution) -> Tensor:
    """Return `n` parameterizations as `n x d` points."""
    for each, name in product(parameterizations, inputs.names):
        value = each.get(name)
        if value is None or not (isinstance(value, str) or math.isfinite(value)):
            raise ValueError(f"A trial has no finite value for the input {name!r}: {dict(each)}.")
    return inputs.positions(parameterizations)


def check_output(name: str, outputs: Sequence[str]) -> None:
    """Refuse a name that is not among the outputs that have results."""
    if name not in outputs:
        hint = did_you_mean(name, outputs, "outputs")
        raise ValueError(f"No completed trial has a result for {name!r}. {hint}")

"""What a report says, as plain data."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd
from tqdm import tqdm

from botorch_extreme.core.arguments import check_rate, positive, return_probability
from botorch_extreme.output import OutputDistribution, ReliabilityWarning
from botorch_extreme.report import fidelities
from botorch_extreme.report.answers import answers
from botorch_extreme.report.setting import setting
from botorch_extreme.runs.table import RunTable
from botorch_extreme.study.results import Run
from botorch_extreme.study.study import Study, engine_of

FORMAT = 1
PROBABILITIES = (1e-1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6)
RETURN_PERIODS = (1, 10, 50, 100, 1_000, 10_000)
MAX_OUTPUTS = 200
_TAIL = 1e-3
_PATIENCE = 10  # seconds before a progress bar appears

_MEAN_RESPONSE = (
    "The results are noisy, so this is the distribution of the mean response. The scatter of "
    "single runs about that mean is not in it, and would widen the tails."
)
_ONE_RUN = (
    "The simulator is stochastic. This is the distribution of a single run's result, with the "
    "scatter between runs at the same inputs included."
)
_TABLE_AS_GIVEN = (
    "The inputs are a table. The bands allow for its size as if its rows were independent, and "
    "nothing beyond the table's own extremes is counted."
)


def summary(
    study: Study, *, rate: float | None = None, years: Sequence[float] | None = None
) -> dict[str, Any]:
    """Return a study's runs and answers, as data that `json.dumps` writes as strict JSON.

    Args:
        study: The study, finished or not.
        rate: Events a year, for return levels. By default that of the study file or the inputs.
        years: The return periods. By default those of the study file, or from 1 to 10,000.

    Returns:
        The keys ``format``, ``inputs``, ``rate``, ``counts``, ``failure_probability``,
        ``failure_probability_band``, ``setting``, ``fidelities``, ``runs`` and ``outputs``.
        A number that is unknown or unresolved is None.

    Example:
        >>> from botorch_extreme.report import summary
        >>> import botorch_extreme as bx
        >>> from scipy import stats
        >>> inputs = bx.Independent({"a": stats.norm(), "b": stats.norm()})
        >>> study = bx.estimate(lambda a, b: a + b, inputs, budget=8, seed=0, progress=False)
        >>> summary(study)["counts"]
        {'completed': 8}
    """
    return summarise(study, rate, years, lambda *_: None)


def summarise(
    study: Study,
    rate: float | None,
    years: Sequence[float] | None,
    on_output: Callable[[str, dict[str, Any]], None],
) -> dict[str, Any]:
    """Return the `summary`, and call `on_output` with each output's name and its part of that.

    The call comes while the study still holds that output's answer, which is large.
    """
    engine = engine_of(study)
    about, table = engine.store.about, engine.table()
    rate = check_rate(
        about.get("rate") or getattr(study.inputs, "rate", None) if rate is None else rate
    )
    chosen = (
        about.get("return_periods") if years is None else positive("years", years).ravel().tolist()
    )
    if chosen:
        return_probability(chosen, rate)  # refuses them without a rate
    periods = sorted(chosen or [t for t in RETURN_PERIODS if rate and rate * t >= 2])
    runs, inputs, outputs = study.runs, list(study.inputs.names), study.outputs
    found = {}
    for name in with_progress(outputs):
        found[name] = _output(study, table, name, rate, periods)
        on_output(name, found[name])
    return {
        "format": FORMAT,
        "inputs": inputs,
        "rate": rate,
        "counts": {str(status): int(n) for status, n in runs["status"].value_counts().items()},
        "failure_probability": _number(study.crash_probability),
        "failure_probability_band": list(study.crash_probability_band),
        "setting": setting(study),
        "fidelities": fidelities.costs(study),
        "runs": [
            _run(run, status, inputs, outputs)
            for run, status in zip(engine.store.runs, runs["status"], strict=False)
        ],
        "outputs": found,
    }


def with_progress(outputs: Sequence[str]) -> Iterable[str]:
    """Go through a report's outputs, with a progress bar on standard error if that takes long."""
    if len(outputs) > MAX_OUTPUTS:
        raise ValueError(
            f"{len(outputs)} outputs are past a report's limit of {MAX_OUTPUTS}. Name those that "
            "matter, with `outputs`."
        )
    return tqdm(outputs, "Report", unit="output", delay=_PATIENCE, disable=len(outputs) < 2)


def least_runs(dim: int) -> int:
    """Return the fewest runs from which a report gives quantiles: enough to fix a plane."""
    return max(3, dim + 1)


@contextmanager
def reliability_warnings() -> Iterator[list[str]]:
    """Gather reliability warnings into a list, which is full on exit. Others pass on."""
    messages: list[str] = []
    with warnings.catch_warnings():
        show = warnings.showwarning

        def gather(message: Warning | str, category: type[Warning], *rest: Any, **kw: Any) -> None:
            if issubclass(category, ReliabilityWarning):
                messages.append(str(message))
            else:
                show(message, category, *rest, **kw)

        warnings.simplefilter("always", ReliabilityWarning)
        warnings.showwarning = gather
        yield messages


def _number(value: Any) -> float | None:
    return float(value) if pd.notna(value) and math.isfinite(value) else None


def _run(run: Run, status: str, inputs: list[str], outputs: list[str]) -> dict[str, Any]:
    return {
        "run": run.run,
        "status": status,
        "stage": run.stage,
        "purpose": run.purpose or None,
        "seed": run.seed,
        "reason": run.reason or None,
        "inputs": {name: _number(run.inputs[name]) for name in inputs},
        "outputs": {name: _number(run.values.get(name)) for name in outputs},
        "sem": {name: _number(run.sems.get(name)) for name in outputs},
        "fidelity": run.fidelity,
    }


def _output(
    study: Study, table: RunTable, name: str, rate: float | None, periods: Sequence[float]
) -> dict[str, Any]:
    needed = least_runs(study.inputs.dim)
    sem = table.observations(name)[2] if name in table.results else table.X[:0]
    if len(sem) < needed:
        unknown = dict.fromkeys(["mean", "std", "depth", "distance", "check", "quantile"])
        kind = "of the finest runs" if fidelities.costs(study) else "runs"
        count = f"{len(sem)} of at least {needed}"
        warning = f"Too few {kind} have completed to give any quantile: {count}."
        empty: dict[str, Any] = {"tails": [], "return_levels": [], "notes": [], "limits": []}
        empty |= {"sensitivity": {}, "asked": [], "coarse": []}
        return {"runs": len(sem), **unknown, **empty, "warnings": [warning]}

    engine = engine_of(study)
    limits, focus = (
        engine.store.about.get("limits", {}).get(name, {}),
        engine.options.focus_of(name),
    )
    with reliability_warnings() as raised:
        distribution = study.distribution(name)
        check = distribution.check()
        chances = [1 / (rate * years) for years in periods] if rate else []
        levels = _tails(distribution, [*PROBABILITIES, *chances])
        facts: dict[str, Any] = {
            "runs": len(sem),
            "mean": _number(distribution.mean()),
            "std": _number(distribution.std()),
            "depth": _number(distribution.least_probability),
            "distance": _number(distribution.distance()),
            "coarse": fidelities.agreement(study, distribution),
            **answers(distribution, limits, focus),
        }
        # The tails in which the inputs' parts are found: that of the question, if it is resolved.
        asked = [each["probability"] for each in (*facts["limits"], facts["quantile"]) if each]
        p = max(min(filter(None, asked), default=_TAIL), distribution.least_probability)
        shares = distribution.sensitivity(p := min(p, 0.5)).to_dict("index")
        facts["sensitivity"] = {"probability": p, "inputs": shares}
    notes = []
    if check.scatter:
        notes.append(_ONE_RUN)
    elif (sem > 0).any() or check.noise > 0:
        notes.append(_MEAN_RESPONSE)
    notes += [] if study.inputs.rows is None else [_TABLE_AS_GIVEN]
    observed, predicted = np.asarray(check.observed), np.asarray(check.predicted)
    return {
        **facts,
        "tails": levels[: len(PROBABILITIES)],
        "return_levels": [
            {"years": int(years) if years % 1 == 0 else years, **row}
            for years, row in zip(periods, levels[len(PROBABILITIES) :], strict=True)
        ],
        "check": {
            "median_error": _number(np.median(np.abs(observed - predicted))),
            "coverage": _number(np.mean((check.low <= observed) & (observed <= check.high))),
            "noise": _number(check.noise),
            "scatter": check.scatter or None,
        },
        "notes": notes,
        "warnings": list(dict.fromkeys([*check.warnings, *raised])),
    }


def _tails(
    distribution: OutputDistribution, probabilities: Sequence[float]
) -> list[dict[str, Any]]:
    """Return the quantile and its band in each tail, or None where it is not resolved."""
    rows: list[dict[str, Any]] = [
        {"probability": p, "lower": None, "upper": None} for p in probabilities
    ]
    resolved = [row for row in rows if row["probability"] >= distribution.least_probability]
    p = np.array([row["probability"] for row in resolved])
    for tail, statistic in (("lower", "ppf"), ("upper", "isf")) if resolved else ():
        levels, (low, high) = getattr(distribution, statistic)(p), distribution.band(statistic, p)
        for row, level, *band in zip(resolved, levels, low, high, strict=True):
            if math.isfinite(level):
                row[tail] = {"level": float(level), "band": [_number(end) for end in band]}
    return rows

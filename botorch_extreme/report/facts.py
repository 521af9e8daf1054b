"""What a report says, as plain data."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from botorch_extreme.core.arguments import check_rate, positive, return_probability
from botorch_extreme.core.fidelities import FIDELITY
from botorch_extreme.models.screening import screen
from botorch_extreme.output import OutputDistribution, ReliabilityWarning
from botorch_extreme.report import fidelities
from botorch_extreme.report.answers import answers
from botorch_extreme.report.setting import setting
from botorch_extreme.study.study import Study, client_sync

FORMAT = 1
PROBABILITIES = (1e-1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6)
RETURN_PERIODS = (1, 10, 50, 100, 1_000, 10_000)
_TAIL = 1e-3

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
    """A study's runs and answers, as data that `json.dumps` writes as strict JSON.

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
    about = client_sync(study).store.about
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
    finest = runs[fidelities.levels(study, runs) == 0]
    return {
        "format": FORMAT,
        "inputs": inputs,
        "rate": rate,
        "counts": {str(status): int(n) for status, n in runs["status"].value_counts().items()},
        "failure_probability": _number(study.crash_probability),
        "failure_probability_band": list(study.crash_probability_band),
        "setting": setting(study),
        "fidelities": (costs := fidelities.costs(study)),
        "runs": [
            _run(number, row, inputs, outputs) | {"fidelity": row[FIDELITY] if costs else None}
            for number, row in runs.iterrows()
        ],
        "outputs": {
            name: _output(study, completed(study, finest, name), name, rate, periods)
            for name in outputs
        },
    }


def completed(study: Study, runs: pd.DataFrame, output: str) -> pd.DataFrame:
    """Those of the runs that have a result for an output, to which a model can be fitted."""
    runs = runs[(runs["status"] == "completed") & runs[output].notna()]
    ends = client_sync(study).options.range_of(output)
    return runs[~screen(runs[output].to_numpy(), ends).left_out]


def least_runs(dim: int) -> int:
    """The fewest completed runs from which a report gives quantiles: enough to fix a plane."""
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


def _run(number: Any, row: pd.Series, inputs: list[str], outputs: list[str]) -> dict[str, Any]:
    return {
        "run": int(number),
        "status": str(row["status"]),
        "stage": str(row["stage"]),
        "seed": None
        if "seed" in (*inputs, *outputs) or pd.isna(row.get("seed"))
        else int(row["seed"]),
        "reason": (str(row["reason"]) or None) if pd.notna(row["reason"]) else None,
        "inputs": {name: _number(row[name]) for name in inputs},
        "outputs": {name: _number(row[name]) for name in outputs},
        "sem": {name: _number(row.get(f"{name}_sem")) for name in outputs},
    }


def _output(
    study: Study, runs: pd.DataFrame, name: str, rate: float | None, periods: Sequence[float]
) -> dict[str, Any]:
    needed = least_runs(study.inputs.dim)
    if len(runs) < needed:
        unknown = dict.fromkeys(["mean", "std", "depth", "distance", "check", "quantile"])
        kind = "of the finest runs" if fidelities.costs(study) else "runs"
        count = f"{len(runs)} of at least {needed}"
        warning = f"Too few {kind} have completed to give any quantile: {count}."
        empty: dict[str, Any] = {"tails": [], "return_levels": [], "notes": [], "limits": []}
        empty |= {"sensitivity": {}, "asked": [], "coarse": []}
        return {"runs": len(runs), **unknown, **empty, "warnings": [warning]}

    sync = client_sync(study)
    limits, focus = sync.store.about.get("limits", {}).get(name, {}), sync.options.focus_of(name)
    with reliability_warnings() as raised:
        distribution = study.distribution(name)
        check = distribution.check()
        chances = [1 / (rate * years) for years in periods] if rate else []
        levels = _tails(distribution, [*PROBABILITIES, *chances])
        facts: dict[str, Any] = {
            "runs": len(runs),
            "mean": _number(distribution.mean()),
            "std": _number(distribution.std()),
            "depth": _number(distribution.least_probability),
            "distance": _number(distribution.distance()),
            "coarse": fidelities.agreement(study, name),
            **answers(distribution, limits, focus),
        }
        # The tails in which the inputs' parts are found: that of the question, if it is resolved.
        asked = [each["probability"] for each in (*facts["limits"], facts["quantile"]) if each]
        p = max(min(filter(None, asked), default=_TAIL), distribution.least_probability)
        shares = distribution.sensitivity(p := min(p, 0.5)).to_dict("index")
        facts["sensitivity"] = {"probability": p, "inputs": shares}
    stated = f"{name}_sem" in runs and bool((runs[f"{name}_sem"] > 0).any())
    notes = [_ONE_RUN] if check.scatter else [_MEAN_RESPONSE] * bool(stated or check.noise > 0)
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
    """The quantile and its band in each tail, or None where it is not resolved."""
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

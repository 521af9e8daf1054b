"""What a report says, as plain data."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from tqdm import tqdm

from botorch_extreme.core.arguments import check_rate, positive, return_probability
from botorch_extreme.core.focus import Focus
from botorch_extreme.diagnostics import DIAGNOSTICS
from botorch_extreme.models.responses.base import LeaveOneOut
from botorch_extreme.output import OutputDistribution
from botorch_extreme.output.check import tails_in, warnings_of
from botorch_extreme.output.distribution import propagation_of, reliability_warnings
from botorch_extreme.output.reliability import chance_of
from botorch_extreme.quantities.limits import Bound, Limit
from botorch_extreme.report import designs, fidelities, records, verdicts
from botorch_extreme.report.answers import answers
from botorch_extreme.report.setting import setting
from botorch_extreme.report.subject import Subject
from botorch_extreme.runs.derived import MARGIN
from botorch_extreme.study.results import Run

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


def summary(
    study: Any,
    *,
    rate: float | None = None,
    years: Sequence[float] | None = None,
    limits: Mapping[str, Limit] | None = None,
    title: str | None = None,
    author: str | None = None,
    solver_version: str | None = None,
    units: Mapping[str, str] | None = None,
) -> dict[str, Any]:
    """Return the runs and the answers, as data that `json.dumps` writes as strict JSON.

    Args:
        study: A study, finished or not. Or an Ax client, or any answer, such as that of `fit` or
            of `under`.
        rate: Events a year, for return levels. By default that of the study file or the inputs.
        years: The return periods. By default those of the study file, or from 1 to 10,000.
        limits: A `Limit` for each output, quantity or formula, in place of the study's own.
        title: The report's title. This and the next three replace those of a study file.
        author: Who answers for it.
        solver_version: The solver's name and version.
        units: The unit of any input, output or quantity, by name.

    Returns:
        The keys that the manual lists. A number that is unknown or unresolved is None.

    Example:
        >>> from botorch_extreme.report import summary
        >>> import botorch_extreme as bx
        >>> from scipy import stats
        >>> inputs = bx.Independent({"a": stats.norm(), "b": stats.norm()})
        >>> study = bx.estimate(lambda a, b: a + b, inputs, budget=8, seed=0, progress=False)
        >>> summary(study)["counts"]
        {'completed': 8}
    """
    about = {"title": title, "author": author, "solver_version": solver_version, "units": units}
    return summarise(Subject.of(study, limits, **about), rate, years, lambda *_: None)


def summarise(
    subject: Subject,
    rate: float | None,
    years: Sequence[float] | None,
    on_answer: Callable[[str, dict[str, Any]], None],
) -> dict[str, Any]:
    """Return the `summary`, and call `on_answer` with each column's name and its part of that.

    The call comes while the subject still holds that answer, which is large.
    """
    subject.choose_design()
    about, table = subject.about, subject.table
    rate = check_rate(
        about.get("rate") or getattr(subject.inputs, "rate", None) if rate is None else rate
    )
    chosen = (
        about.get("return_periods") if years is None else positive("years", years).ravel().tolist()
    )
    if chosen:
        return_probability(chosen, rate)  # refuses them without a rate
    periods = sorted(chosen or [t for t in RETURN_PERIODS if rate and rate * t >= 2])
    found, sides, margin, system = {}, {}, None, None
    for name in with_progress(subject.numbers):
        found[name] = _output(subject, name, rate, periods)
        for bound in (
            each for each in table.bounds if each.column == name and found[name]["tails"]
        ):
            sides[bound] = chance_of(subject.distribution(name), bound.side, bound.value)
        on_answer(name, found[name])
    if subject.has_margin and len(sides) == len(table.bounds):
        margin, system = verdicts.system(subject.distribution(MARGIN))
        on_answer(MARGIN, system)
    least = max((found[bound.column]["depth"] for bound in sides), default=0)
    crashes = subject.crash_mass()
    return {
        "format": FORMAT,
        "inputs": list(subject.inputs.names),
        "rate": rate,
        "counts": dict(Counter(run.status for run in subject.runs).most_common()),
        "failure_probability": _number(crashes[0]),
        "failure_probability_band": list(crashes[1:]),
        "setting": setting(subject),
        "records": records.records(subject.inputs),
        "fidelities": fidelities.costs(subject),
        "design": designs.design(subject),
        "reliability": verdicts.rows(subject, sides, margin, least),
        "system": system,
        "runs": [_run(subject, run) for run in subject.runs],
        "outputs": found,
        "curves": subject.curves,
    }


def with_progress(outputs: Sequence[str]) -> Iterable[str]:
    """Go through a report's outputs, with a progress bar on standard error if that takes long."""
    if len(outputs) > MAX_OUTPUTS:
        raise ValueError(
            f"{len(outputs)} outputs are past a report's limit of {MAX_OUTPUTS}. Name those that "
            "matter, with `outputs`."
        )
    return tqdm(outputs, "Report", unit="output", delay=_PATIENCE, disable=len(outputs) < 2)


def _number(value: Any) -> float | None:
    return float(value) if pd.notna(value) and math.isfinite(value) else None


def _run(subject: Subject, run: Run) -> dict[str, Any]:
    table = subject.table
    derived = {
        n: table.results[n][run.run, 0].item() for n in table.quantities if n in table.results
    }
    values = run.values | derived
    return {
        "run": run.run,
        "status": run.status,
        "stage": run.stage,
        "purpose": run.purpose or None,
        "seed": run.seed,
        "reason": run.reason or None,
        "inputs": {
            name: run.inputs[name] if name in subject.inputs.labels else _number(run.inputs[name])
            for name in subject.inputs.names
        },
        "outputs": {name: _number(values.get(name)) for name in subject.numbers},
        "sem": {name: _number(run.sems.get(name)) for name in subject.numbers},
        "fidelity": run.fidelity,
    }


def _too_few(subject: Subject, name: str, count: int) -> dict[str, Any]:
    kind = "of the finest runs" if subject.answers.options.fidelities else "runs"
    needed = subject.least_runs
    warning = f"Too few {kind} have completed to give any quantile: {count} of at least {needed}."
    return _without_quantiles(count, [warning, *subject.table.warnings.get(name, ())])


def _over_designs(subject: Subject, name: str, count: int) -> dict[str, Any]:
    """Return an output's part of a summary in which no one design is singled out."""
    bounds = [bound for bound in subject.table.bounds if bound.column == name]
    focus = subject.answers.options.focus_of(name, bounds)
    if subject.table.bounds and not bounds:  # nothing is asked of it
        return _without_quantiles(count, [])
    with reliability_warnings():  # the diagnostics give those that bear on what was asked
        distribution = subject.distribution(name)
        curves = designs.curves(distribution, bounds, focus)
    propagation = propagation_of(distribution)
    warnings = list(warnings_of(propagation, DIAGNOSTICS, {}))
    left_out = propagation.response.left_out
    return _without_quantiles(count, warnings) | {
        "fragility": curves,
        "check": _check(left_out),
        "notes": _notes(subject, left_out, propagation.response.states_noise),
    }


def _without_quantiles(count: int, warnings: list[str]) -> dict[str, Any]:
    unknown = dict.fromkeys(["mean", "std", "depth", "distance", "check", "quantile", "formula"])
    keys = ["tails", "return_levels", "notes", "limits", "asked", "coarse", "fragility", "sources"]
    lists: dict[str, list[Any]] = {key: [] for key in keys}
    empty: dict[str, Any] = {"sensitivity": {}, "governing": {}, "shown": {}}
    return {"runs": count, **unknown, **lists, **empty, "warnings": warnings}


def _output(
    subject: Subject, name: str, rate: float | None, periods: Sequence[float]
) -> dict[str, Any]:
    table, options = subject.table, subject.answers.options
    sem = table.observations(name)[2] if name in table.results else table.X[:0]
    if len(sem) < subject.least_runs and subject.given is None:
        return _too_few(subject, name, len(sem))
    if subject.inputs.designs:
        return _over_designs(subject, name, len(sem))
    bounds = [bound for bound in table.bounds if bound.column == name]
    focus = options.focus_of(name, table.bounds)
    with reliability_warnings():  # the diagnostics give those that bear on what was asked
        distribution = subject.distribution(name)
        propagation = propagation_of(distribution)
        chances = [1 / (rate * years) for years in periods] if rate else []
        levels = _tails(distribution, [*PROBABILITIES, *chances])
        facts: dict[str, Any] = {
            "runs": len(sem) or len(propagation.observed),
            "formula": table.quantities[name].text if name in table.quantities else None,
            "mean": _number(distribution.mean()),
            "std": _number(distribution.std()),
            "depth": _number(distribution.least_probability),
            "distance": _number(distribution.distance()),
            "coarse": fidelities.agreement(subject, distribution),
            **answers(distribution, bounds, focus),
        }
        for each, bound in zip(facts["limits"], bounds, strict=False):
            each["name"] = bound.limit
        # The tails in which the inputs' parts are found: that of the question, if it is resolved.
        asked = [each["probability"] for each in (*facts["limits"], facts["quantile"]) if each]
        p = min(max(min(filter(None, asked), default=_TAIL), distribution.least_probability), 0.5)
        shares = distribution.sensitivity(p).to_dict("index")
        facts["sensitivity"] = {"probability": p, "inputs": shares}
        facts["governing"] = {s: verdicts.governing(distribution, s, p) for s in facts["asked"]}
        facts["sources"] = records.sources(distribution, facts)
        facts["return_levels"] = [
            {"years": int(years) if years % 1 == 0 else years, **row}
            for years, row in zip(periods, levels[len(PROBABILITIES) :], strict=True)
        ]
        if rate:
            records.add_storms(distribution, facts["return_levels"], rate)
    facts["shown"] = _shown(subject, facts, bounds, focus)
    return {
        **facts,
        "tails": levels[: len(PROBABILITIES)],
        "fragility": [],
        "check": _check(propagation.response.left_out),
        "notes": _notes(subject, propagation.response.left_out, bool((sem > 0).any())),
        "warnings": _warnings(distribution, facts["shown"], bounds, focus, chances),
    }


def _shown(
    subject: Subject, facts: Mapping[str, Any], bounds: Sequence[Bound], focus: Focus | None
) -> dict[str, float]:
    """Return the tails that a reader is shown, each with the least probability in its table."""
    if not bounds and focus is None:  # beside limits on other outputs, nothing is asked of it
        return {} if subject.table.bounds else dict.fromkeys(["lower", "upper"], 0.0)
    if not bounds and isinstance(focus, tuple) and not all(map(math.isfinite, focus)):
        return dict.fromkeys(facts["asked"], 0.0)
    limits = subject.answers.options.limits or {}
    asked = [each["probability"] or 0.0 for each in (*facts["limits"], facts["quantile"]) if each]
    targets = [limits[bound.limit].probability or 1.0 for bound in bounds]
    # A limit that is far rarer than its target needs no table down to its own probability.
    least = min(targets) if max(targets, default=1.0) < 1 else min([*asked, *targets])
    return dict.fromkeys(facts["asked"], min(least, PROBABILITIES[0]) / 10)


def _warnings(
    distribution: OutputDistribution,
    shown: Mapping[str, float],
    bounds: Sequence[Bound],
    focus: Focus | None,
    chances: Sequence[float],
) -> list[str]:
    """Return the warnings that bear on what was asked, and on the quantiles that are shown."""
    propagation = propagation_of(distribution)
    if values := [bound.value for bound in bounds]:
        focus = min(values), max(values)
    tails = tails_in(propagation, focus) if shown else {}
    inputs, unasked = distribution.inputs, []
    with reliability_warnings() as raised:
        for side, least in shown.items():
            least = max(least * (1 - 1e-9), distribution.least_probability)
            p = [each for each in PROBABILITIES if each >= least]
            p += [each for each in chances if each >= distribution.least_probability]
            getattr(distribution, "isf" if side == "upper" else "ppf")(p)
            unasked += records.shortness(inputs, min(p, default=0))
    # The tables go on ten times further than what was asked, and a note covers that.
    raised = [message for message in raised if message not in unasked]
    raised += records.shortness(inputs, 10 * min(shown.values(), default=0))
    return list(dict.fromkeys([*warnings_of(propagation, DIAGNOSTICS, tails), *raised]))


def _check(check: LeaveOneOut | None) -> dict[str, Any]:
    if check is None:
        return dict.fromkeys(["median_error", "coverage", "noise", "scatter"])
    return {
        "median_error": _number(np.median(np.abs(check.observed - check.predicted))),
        "coverage": _number(
            np.mean((check.low <= check.observed) & (check.observed <= check.high))
        ),
        "noise": _number(check.noise),
        "scatter": check.scatter or None,
    }


def _notes(subject: Subject, check: LeaveOneOut | None, states_noise: bool) -> list[str]:
    notes = []
    if check and check.scatter:
        notes.append(_ONE_RUN)
    elif states_noise or (check and check.noise > 0):
        notes.append(_MEAN_RESPONSE)
    return [*notes, *records.notes(subject.inputs)]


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

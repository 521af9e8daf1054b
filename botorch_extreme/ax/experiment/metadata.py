"""What a strategy stores in generator runs, since Ax's own column for it holds 4,096 characters.

Ax saves results to ten decimal places, which spoils small ones. So each generator run notes the
exact results that have come in since the one before. One further run, the storage run, has no real
arm. It holds the latest results, and any inputs that are too large for the column.

These notes are candidate metadata, since only that survives Ax's "reduced state" of a run.
"""

from __future__ import annotations

import json
import math
from collections.abc import Iterable, Iterator
from typing import Any

from ax.core.arm import Arm
from ax.core.experiment import Experiment
from ax.core.generator_run import GeneratorRun

from botorch_extreme.ax.experiment.trials import Results

_KEY = "botorch_extreme"  # the names are part of the stored format
_SETTINGS = "annex"  # only the storage run has this key


def _notes(runs: Iterable[GeneratorRun]) -> Iterator[dict[str, str]]:
    for run in runs:
        for entry in (run.candidate_metadata_by_arm_signature or {}).values():
            if entry and _KEY in entry:
                yield entry[_KEY]


def noted_results(runs: Iterable[GeneratorRun]) -> Results:
    """Return the exact results that generator runs hold. The storage run's take priority."""
    ordered = sorted(runs, key=_is_storage_run)
    return from_rows(row for note in _notes(ordered) for row in json.loads(note["results"]))


def experiment_results(experiment: Experiment) -> Results:
    """Return the exact results that the trials' own generator runs hold."""
    return noted_results(
        run for trial in experiment.trials.values() for run in trial.generator_runs
    )


def from_rows(rows: Iterable[list[Any]]) -> Results:
    """Read rows of a trial index, an arm, a metric, a value and a standard error or None."""
    return {
        (index, arm, metric): (value, math.nan if sem is None else sem)
        for index, arm, metric, value, sem in rows
    }


def note(results: Results, runs: Iterable[GeneratorRun]) -> dict[str, Any]:
    """Return candidate metadata with the `results` that no ordinary run in `runs` holds yet."""
    known = noted_results(run for run in runs if not _is_storage_run(run))
    rows = [
        [*key, value, sem if math.isfinite(sem) else None]
        for key, (value, sem) in sorted(results.items())
        if math.isfinite(value) and repr(known.get(key)) != repr((value, sem))  # NaN equals NaN
    ]
    return {_KEY: {"results": json.dumps(rows, separators=(",", ":"))}}


def _is_storage_run(run: GeneratorRun) -> bool:
    return any(_SETTINGS in each for each in _notes([run]))


def update_storage_run(runs: list[GeneratorRun], results: Results, settings: str) -> None:
    """Update the storage run, or put one first in `runs` if it has anything to hold.

    Args:
        runs: The strategy's own list.
        results: All the results so far.
        settings: The inputs and options as JSON, or "" if the strategy holds them itself.
    """
    content = note(results, runs)[_KEY] | {_SETTINGS: settings}
    if storage_run := next(filter(_is_storage_run, runs), None):
        next(_notes([storage_run])).update(content)
    elif settings or content["results"] != "[]":
        arm = Arm({})
        by_arm: dict[str, Any] = {arm.signature: {_KEY: content}}
        runs.insert(0, GeneratorRun([arm], candidate_metadata_by_arm_signature=by_arm))


def stored_settings(runs: Iterable[GeneratorRun]) -> str:
    """Return the inputs and options that the storage run holds as JSON, or ""."""
    return next((each[_SETTINGS] for each in _notes(runs) if _SETTINGS in each), "")

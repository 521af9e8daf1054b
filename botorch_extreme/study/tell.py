"""Matching a table of results to the runs of a study."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from os import PathLike
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch

from botorch_extreme.core.fidelities import Fidelities, Fidelity
from botorch_extreme.inputs import InputDistribution
from botorch_extreme.models import check_size
from botorch_extreme.output.fit import check_constants, counts_rows, read_levels
from botorch_extreme.quantities.curves import Curve
from botorch_extreme.quantities.tabular import Cells, split_curves
from botorch_extreme.search.domain import Domain
from botorch_extreme.study.results import RESERVED, SEED, Run, check_output_name
from botorch_extreme.tables import TableError, read_table
from botorch_extreme.tables.codes import Codes, Missing
from botorch_extreme.tables.names import match
from botorch_extreme.tables.numbers import is_missing

# As shares of an input's spread: the most that passes for rounding, and the most by which a
# row that names its run may have missed the point that was asked for.
_ROUNDING = 0.02
_ACHIEVED = 0.1
_STATUS = {
    **dict.fromkeys(
        ["", "completed", "complete", "done", "finished", "ok", "success"], "completed"
    ),
    **dict.fromkeys(["failed", "fail", "error", "crashed", "timeout"], "failed"),
    **dict.fromkeys(["pending", "running", "interrupted"], "waiting"),
}


class Told(NamedTuple):
    """How many rows of a table were new results, new failures, known, and not yet run."""

    completed: int = 0
    failed: int = 0
    known: int = 0
    waiting: int = 0


@dataclass
class _Row:
    line: Any  # as the user would count it
    point: np.ndarray
    slack: np.ndarray  # how far rounding may have moved each input
    number: int | None
    result: dict[str, tuple[float, float]] | None  # None for a failed run
    curves: dict[str, Curve]
    result_slack: dict[str, float]
    reason: str
    seed: int | None
    fidelity: Fidelity | None


def merge_results(
    source: pd.DataFrame | str | PathLike[str],
    runs: Sequence[Run],
    inputs: InputDistribution,
    outputs: Sequence[str],
    needed: Sequence[str],
    on_conflict: str,
    stochastic: bool,
    missing: Missing,
    fidelities: Fidelities,
) -> tuple[list[Run], Told]:
    """Return the runs that a table adds or changes, and a tally. Refuse any unusable row.

    If the `outputs` are not yet known, they are those `needed` by the quantities and the limits.
    """
    if on_conflict not in ("refuse", "repeat", "replace"):
        raise ValueError(f"on_conflict is 'refuse', 'repeat' or 'replace', not {on_conflict!r}.")
    if isinstance(source, pd.DataFrame) and source.index.name == "run":
        source = source.reset_index(drop="run" in source.columns)
    seeded = stochastic or any(run.seed is not None for run in runs)
    others = [SEED, *fidelities.columns] if seeded else fidelities.columns
    outputs = outputs or needed
    source, curves = split_curves(source, outputs or None, missing)
    outputs = list(outputs) or _find_outputs(source, inputs, others, missing, list(curves))
    numbers = [name for name in outputs if name not in curves]
    check_constants(source, inputs)
    low, high = inputs.quantiles(torch.tensor([0.001, 0.999], dtype=torch.double)).numpy()
    spread = np.where(high > low, high - low, np.ptp(inputs.bounds.numpy(), axis=0))
    rows, waiting = _read_rows(source, inputs, numbers, curves, spread, others, missing, fidelities)
    points = inputs.positions(run.inputs for run in runs).numpy()
    near = [[runs[i] for i in _nearest(row, points, row.slack, spread)] for row in rows]
    near = [[r for r in each if _may_be(row, r)] for row, each in zip(rows, near, strict=True)]

    held_slack = {
        name: rounding_error(np.array([run.values.get(name, np.nan) for run in runs]))
        for name in numbers
    }

    # Known rows go first, so that they cannot be mistaken for results of pending runs.
    taken: set[int] = set()
    fresh = []
    for row, matches in zip(rows, near, strict=True):
        if same := next((run for run in matches if _has_same_result(row, run, held_slack)), None):
            taken.add(same.run)
        else:
            fresh.append((row, matches))

    changed: list[Run] = []
    seen = set()
    total = len(runs)
    for row, matches in fresh:
        values = [value for value, _ in (row.result or {}).values()]
        entries = [curve.values.tobytes() for curve in row.curves.values()]
        content = row.seed, row.fidelity, *row.point, *values, *entries
        if content in seen:
            continue
        seen.add(content)
        matches = [run for run in matches if run.run not in taken]
        other_seed = row.seed is None or all(run.seed != row.seed for run in matches)
        repeats = stochastic and other_seed and on_conflict == "refuse"
        run = _run_to_update(row, matches, "repeat" if repeats else on_conflict)
        if run is None:
            point = Domain(inputs).values(torch.tensor(row.point))
            close = _nearest(row, points, _ACHIEVED * spread, spread)
            named = next((runs[i] for i in close if i == row.number and i not in taken), None)
            if named and named.status == "pending" and named.fidelity == row.fidelity:
                run = replace(named, inputs=point)
            else:
                run = Run(total, point, "told", "pending", fidelity=row.fidelity)
                total += 1
        taken.add(run.run)
        run = replace(run.cleared(), attempt=0, retry=False)
        run = run if row.seed is None else replace(run, seed=row.seed)
        if row.result is None:
            run = run.failed(row.reason)
        elif (run := run.ended_with(row.result | row.curves, outputs)).status == "failed":
            raise TableError(f"Row {row.line}: {run.reason}")
        changed.append(run)
    check_size(max(total, 1), inputs.dim)
    counts = Counter(run.status for run in changed)
    return changed, Told(counts["completed"], counts["failed"], len(rows) - len(changed), waiting)


def rounding_error(column: np.ndarray) -> np.ndarray:
    """Return the most by which rounding can have moved each number of a column.

    A column is rounded as a whole, to so many decimals or so many digits. So `2.0` beside
    `1.234` is good to three decimals.
    """
    cells = [Decimal(repr(float(value))).normalize() for value in column]
    shown = [cell for cell in cells if cell.is_finite() and cell != 0]
    last_place = min([0, *(int(cell.as_tuple().exponent) for cell in shown)])
    digits = max([1, *(len(cell.as_tuple().digits) for cell in shown)])
    places = [
        max(last_place, cell.adjusted() - digits + 1) if cell.is_finite() and cell else last_place
        for cell in cells
    ]
    # The second term is for numbers that passed through single precision.
    return 0.5 * 10.0 ** np.array(places, dtype=float) + 1.2e-7 * np.abs(column)


def _find_outputs(
    source: Any, inputs: InputDistribution, others: list[str], missing: Missing, curves: list[str]
) -> list[str]:
    """Return the one column that can be the output of a study which has not named any."""
    table = read_table(source, allow_missing=True, missing=missing, labels=inputs.labels)
    names = inputs.names
    headings = list(table.columns)
    known = match([*names, *inputs.constants, *RESERVED, *others], headings)
    if not set(names) <= set(known):
        # The reader's error names the input that is missing.
        read_table(source, columns=names, labels=inputs.labels)
    columns = [heading for i, heading in enumerate(headings) if i not in known.values()]
    found = [name for name in columns if name not in [f"{other}_sem" for other in columns]]
    found = [name for name in found if not counts_rows(table[name])] or found
    found += curves
    if len(found) != 1:
        has = f"the columns {found}" if found else "no column of numbers"
        raise TableError(
            f"Beside the inputs, the table has {has}. Name the study's outputs: "
            "`outputs = [...]` under [simulator] in a study file, or `outputs=` in Python."
        )
    check_output_name(found[0], names, found)
    return found


def _read_rows(
    source: Any,
    inputs: InputDistribution,
    outputs: Sequence[str],
    curves: Mapping[str, Cells],
    spread: np.ndarray,
    others: Sequence[str],
    codes: Missing,
    fidelities: Fidelities,
) -> tuple[list[_Row], int]:
    names, sems = list(inputs.names), [f"{name}_sem" for name in outputs]
    if not (codes is None or isinstance(codes, Mapping) or not len(codes)):
        codes = dict.fromkeys(outputs, codes)
    table = read_table(
        source,
        columns=[*names, *outputs],
        optional=sems,
        text=["run", "status", "reason", *others],
        allow_missing=[*outputs, *sems],
        missing=codes,
        refuse_codes=True,
        labels=inputs.labels,
    )
    check_size(max(len(table), 1), inputs.dim)
    points = table[names].to_numpy(float)
    levels = read_levels(table, fidelities)
    _check_points(points, table.index, inputs)
    slack = np.column_stack([rounding_error(column) for column in points.T])
    slack = np.minimum(slack, _ROUNDING * spread)
    slack[:, np.array(inputs.discrete)] = 1e-6 * spread[np.array(inputs.discrete)]
    result_slack = {name: rounding_error(table[name].to_numpy(float)) for name in outputs}
    coded = _coded(source, names, outputs, codes, table)
    rows = []
    for i, (line, cells) in enumerate(zip(table.index, table.to_dict("records"), strict=True)):
        status = _STATUS.get(_text(cells, "status").lower())
        if status is None:
            raise TableError(
                f"Row {line}: the status {cells['status']!r} is not completed, failed or pending. "
                "If the column means something else, rename it."
            )
        missing = [name for name in outputs if np.isnan(cells[name])]
        if status == "waiting":  # whatever stands in its cells, such as a formula's 0
            continue
        if missing and coded[missing].iloc[i].any():
            status = "failed"
        missing += [name for name in curves if line not in curves[name]]
        if status != "failed" and missing:
            raise TableError(
                f"Row {line} has no number for {missing[0]}. Remove the row if it has not been "
                "run. If it failed, add a `status` column and write `failed` there."
            )
        result = {name: (cells[name], cells.get(f"{name}_sem", np.nan)) for name in outputs}
        rows.append(
            _Row(
                line,
                points[i],
                slack[i],
                _whole(cells, "run"),
                None if status == "failed" else result,
                {} if status == "failed" else {name: curves[name][line] for name in curves},
                {name: result_slack[name][i] for name in outputs},
                _text(cells, "reason") or "Told as failed.",
                _whole(cells, SEED) if SEED in others else None,
                fidelities.names[levels[i]],
            )
        )
    return rows, len(table) - len(rows)


def _coded(
    source: Any, names: Sequence[str], outputs: Sequence[str], codes: Missing, table: pd.DataFrame
) -> pd.DataFrame:
    """Return which results are failure codes. An empty cell counts only if it is declared one."""
    gaps = table[list(outputs)].isna()
    if not codes or not gaps.any(axis=None):
        return gaps & False
    cells = read_table(source, columns=[*names, *outputs], text=[*names, *outputs], missing=codes)
    for name in outputs:
        own = Codes.of(codes, name)
        gaps[name] &= own.blank | ~cells[name].map(is_missing).astype(bool)
    return gaps


def _text(cells: dict[Any, Any], name: str) -> str:
    return "" if pd.isna(cells.get(name)) else str(cells[name]).strip()


def _whole(cells: dict[Any, Any], name: str) -> int | None:
    text = _text(cells, name).removesuffix(".0")
    return int(text) if text.isdecimal() else None


def _may_be(row: _Row, run: Run) -> bool:
    """Return whether a row at a run's inputs may refer to that run, by fidelity and seed."""
    same_seed = row.seed is None or run.seed in (None, row.seed) or run.status == "pending"
    return same_seed and row.fidelity == run.fidelity


def _check_points(points: np.ndarray, lines: pd.Index, inputs: InputDistribution) -> None:
    """Refuse impossible discrete values, and points far enough out to have the wrong unit.

    Earlier runs may lie a little outside the bounds.
    """
    low, high = inputs.bounds.numpy()
    width = high - low
    for i, j in np.argwhere((points < low - width) | (points > high + width))[:1]:
        raise TableError(
            f"Row {lines[i]}: {inputs.names[j]} = {points[i, j]:g} is far outside its range, "
            f"{low[j]:g} to {high[j]:g}. Check its unit and its decimal mark."
        )
    moved = np.abs(inputs.snap(torch.tensor(points)).numpy() - points) > 1e-6 * width
    for i, j in np.argwhere(moved & np.array(inputs.discrete))[:1]:
        raise TableError(
            f"Row {lines[i]}: {points[i, j]:g} is not a value that {inputs.names[j]} can take."
        )


def _nearest(row: _Row, points: np.ndarray, slack: np.ndarray, spread: np.ndarray) -> list[int]:
    """Return the runs within `slack` of a row: first the one that it names, then by distance."""
    gaps = np.abs(points - row.point)
    within = np.flatnonzero((gaps <= slack).all(axis=1)).tolist()
    return sorted(within, key=lambda i: (i != row.number, (gaps[i] / spread).max()))


def _has_same_result(row: _Row, run: Run, held_slack: dict[str, np.ndarray]) -> bool:
    if row.result is None:
        return run.status == "failed"
    has_result = run.status in ("completed", "failed") and set(row.result) <= set(run.values)
    has_curves = all(_is_same(x, run.curves.get(name)) for name, x in row.curves.items())
    return (
        has_result
        and has_curves
        and all(
            # A whole column of round numbers must not make 5 the same result as 5.4.
            abs(value - run.values[name])
            <= min(max(row.result_slack[name], held_slack[name][run.run]), 0.01 * abs(value))
            for name, (value, _) in row.result.items()
        )
    )


def _is_same(told: Curve, held: Curve | None) -> bool:
    """Return whether two curves differ by no more than a file's rounding."""
    if held is None or len(told.values) != len(held.values):
        return False
    return abs(told.values - held.on(told.index)).max() <= 1e-5 * abs(held.values).max()


def _run_to_update(row: _Row, matches: Sequence[Run], on_conflict: str) -> Run | None:
    """Return the run that a new row ends or corrects, or None if the row is a new run."""
    if unfinished := [run for run in matches if run.status != "completed"]:
        return min(unfinished, key=lambda run: row.seed is not None and run.seed != row.seed)
    if not matches or on_conflict == "repeat":
        return None
    if on_conflict == "replace":
        return matches[0]
    held = matches[0].gave("{} = {:.10g}")
    raise TableError(
        f"Row {row.line} has the inputs of run {matches[0].run}, which has another result "
        f"({held}). Tell it with `--on-conflict repeat` if it is a repeated measurement, or "
        "`--on-conflict replace` if it is a correction (in Python, `on_conflict=`)."
    )

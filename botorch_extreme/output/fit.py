"""The output distribution from runs that are already finished."""

import re
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch

from botorch_extreme.core.arguments import one_of
from botorch_extreme.core.fidelities import FIDELITY, Fidelities
from botorch_extreme.core.ranges import ANY, Range, RangeLike, check_range
from botorch_extreme.inputs import InputDistribution
from botorch_extreme.inputs.base import check_inputs
from botorch_extreme.models.screening import screen
from botorch_extreme.models.surrogate import fit_surrogate
from botorch_extreme.output.distribution import OutputDistribution, with_warnings
from botorch_extreme.tables import TableError, TableSource, read_table
from botorch_extreme.tables.codes import Missing

_NOT_AN_OUTPUT = re.compile(
    r"[%#!]?(run|trial|case|eval|sample)?[ _]?(id|index|seed|fidelity|no\.?|number|#)?"
    r"|.*[ _]sem( ?[(\[].*)?",
    re.IGNORECASE,
)


def fit(
    runs: TableSource,
    inputs: InputDistribution,
    *,
    output: str | None = None,
    stochastic: bool = False,
    fidelities: Mapping[Any, float] | None = None,
    missing: Missing = None,
    range: RangeLike = None,
) -> OutputDistribution:
    """The distribution of an output, from a table of finished runs.

    Args:
        runs: A DataFrame, an array or a file, with a column for each input and one for the output.
            A column ``<output>_sem`` gives standard errors. If there is a column ``status``, only
            the ``completed`` rows are fitted, and the ``failed`` ones mark crash regions.
        inputs: The distribution of the inputs. The runs need not follow it.
        output: The output's column. Needed only if several columns could be it.
        stochastic: Whether the simulator has a scatter of its own, which the answer then includes.
            The table may repeat inputs, but need not.
        fidelities: The cost of a run at each value in a column ``fidelity``. The answer is that of
            the costliest, and the others inform it.
        missing: Codes such as `[-999]`. A run with one for its result has failed, and a run with
            one for an input is left out. A plain code that is not named is refused, unless this
            is `[]`.
        range: The least and the greatest output that are physically possible. A run with a result
            outside them has failed, and no quantile or band leaves them.

    Raises:
        TableError: If a column is absent, or a run lacks a value. The message gives the row.

    Example:
        >>> import pandas as pd
        >>> import botorch_extreme as bx
        >>> from scipy import stats
        >>> inputs = bx.Independent({"a": stats.norm(), "b": stats.norm()})
        >>> runs = pd.DataFrame(2 * inputs.sample(20, seed=0).numpy(), columns=inputs.names)
        >>> runs["load"] = 3 * runs["a"] + 4 * runs["b"]
        >>> round(bx.fit(runs, inputs).std(), 1)
        5.0
    """
    check_inputs(inputs)
    one_of("stochastic", stochastic, (True, False))
    levels = None if fidelities is None else Fidelities.read("fidelities", fidelities)
    if levels and stochastic:
        raise ValueError("stochastic=True does not go with fidelities. Leave one of them out.")
    names = list(inputs.names)
    if output in names:
        raise ValueError(f"{output!r} is an input. Give the name of the output's column.")
    output = _only_output(runs, inputs, missing) if output is None else output
    columns, sem = [*names, output], f"{output}_sem"
    status = [] if "status" in columns else ["status"]
    table = read_table(
        runs,
        columns=columns,
        optional=[sem],
        text=status + [FIDELITY] * (FIDELITY not in columns),
        allow_missing=True,
        missing=missing,
        refuse_codes=True,
    )
    if levels:
        table[FIDELITY] = read_levels(table, levels)
    elif FIDELITY not in columns and FIDELITY in table and table[FIDELITY].nunique() > 1:
        raise TableError(
            f"The runs are of several fidelities: {list(table[FIDELITY].unique()[:5])}. Give the "
            "cost of each with fidelities={...}, or remove that column if they are alike."
        )
    crashed = table[:0]
    if status and "status" in table:
        table, crashed = _by_status(table, output)
    if missing is not None and (gaps := table[columns].isna().any(axis=1)).any():
        if "status" not in table:  # refuses an empty cell, unless that is named as a code
            read_table(runs, columns=columns, missing=missing)
        lost = table[names].isna().any(axis=1)
        warnings.warn(
            f"Of {len(table)} runs, {(gaps & ~lost).sum()} have a code for their result and count "
            f"as failed, and {lost.sum()} have one for an input and are left out.",
            stacklevel=2,
        )
        table, crashed = table[~gaps], pd.concat([crashed, table[gaps]])
    _check_values(table, columns, sem)
    check_constants(runs, inputs)
    ends = check_range(range)
    wild, messages = _screened(table, output, ends, table[FIDELITY] if levels else 0)
    if wild.all():
        raise TableError(f"Every result lies outside the range {list(ends)}. Is its unit right?")
    table, crashed = table[~wild], pd.concat([crashed, table[wild]]) if wild.any() else crashed
    if levels:
        crashed = crashed[crashed[FIDELITY] == len(levels.names) - 1]
        if not (table[FIDELITY] == len(levels.names) - 1).any():
            raise TableError(
                f"No completed run has the fidelity {levels.finest!r}, which is the truth."
            )
    failed = torch.from_numpy(np.array(crashed[names].dropna(), dtype=float, order="C"))
    answer = fit_table(
        table,
        inputs,
        output,
        failed=failed,
        stochastic=stochastic,
        levels=table[FIDELITY] if levels else None,
        ends=ends,
    )
    return with_warnings(answer, messages)


def _screened(
    table: pd.DataFrame, output: str, ends: Range, levels: pd.Series | int
) -> tuple[np.ndarray, list[str]]:
    """Return which rows have a result that cannot be fitted, and warnings of any wild ones."""
    names, level_of = [f"the run in row {row}" for row in table.index], np.asarray(levels)
    left_out, messages = np.zeros(len(table), dtype=bool), []
    for level in np.unique(level_of):
        found = screen(np.where(level_of == level, table[output], np.nan), ends)
        left_out |= found.left_out
        messages += found.warnings(output, names, "by marking it 'failed' in a column 'status'")
    return left_out, messages


def read_levels(table: pd.DataFrame, fidelities: Fidelities) -> list[int]:
    """The level of each row's fidelity."""
    if FIDELITY not in table:
        raise TableError(f"The table needs a column {FIDELITY!r}, of {list(fidelities.names)}.")
    levels = []
    for row, name in table[FIDELITY].items():
        try:
            levels.append(fidelities.level("" if pd.isna(name) else name))
        except ValueError as error:
            raise TableError(f"Row {row}: {error}") from None
    return levels


def fit_table(
    table: pd.DataFrame,
    inputs: InputDistribution,
    output: str,
    output_transform: str = "auto",
    failed: torch.Tensor | None = None,
    stochastic: bool = False,
    levels: pd.Series | None = None,
    ends: Range = ANY,
) -> OutputDistribution:
    """Fit the default surrogate to checked, completed runs, with any `levels` of fidelity."""
    model: Any = None
    parts = [table] if levels is None else [part for _, part in table.groupby(levels.to_numpy())]
    for part in parts:
        X, Y, sem = (
            torch.from_numpy(np.array(part.reindex(columns=columns), dtype=float, order="C"))
            for columns in (inputs.names, [output], [f"{output}_sem"])
        )
        model = fit_surrogate(X, Y, sem.square(), inputs, output_transform, stochastic, model)
    return OutputDistribution(model, inputs, name=output, failed=failed, range=ends)


def check_constants(runs: TableSource, inputs: InputDistribution) -> None:
    """Refuse runs that were made with another value of a constant."""
    if not inputs.constants:
        return
    table = read_table(runs, columns=[], optional=list(inputs.constants), allow_missing=True)
    for name, column in table.items():
        value = inputs.constants[str(name)]
        if len(rows := table.index[abs(column - value) > 0.01 * abs(value)]):
            raise TableError(
                f"The run in row {rows[0]} has {name} = {column[rows[0]]:g}, but that is the "
                f"constant {value:g}. Leave such runs out, or give {name!r} a distribution."
            )


def _only_output(runs: TableSource, inputs: InputDistribution, missing: Missing) -> str:
    """The one column of numbers that is no input, run number, seed or standard error."""
    names, known = inputs.names, [*inputs.names, *inputs.constants]
    table = read_table(runs, optional=known, allow_missing=True, missing=missing)
    found = list(table.columns)
    if all(re.fullmatch(r"column_\d+", name) and name not in names for name in found):
        return "output"  # no header: the inputs in order, then the output
    if not set(names) <= set(found):
        read_table(runs, columns=names, allow_missing=True)  # raises, with the nearest heading
    others = [name for name in found if name not in known and not _NOT_AN_OUTPUT.fullmatch(name)]
    others = [name for name in others if not counts_rows(table[name])] or others
    if not others:
        raise TableError(
            "The runs have no column of results beside their inputs. Add one, or name it with "
            "output=..."
        )
    if len(others) > 1:
        raise TableError(
            f"Any of {', '.join(map(repr, others))} could be the output. Choose one, as in "
            f"output={others[-1]!r}."
        )
    return others[0]


def counts_rows(column: pd.Series) -> bool:
    """Whether a column only numbers the rows: it rises by 1 in each of three or more."""
    return len(column) > 2 and bool((column.diff()[1:] == 1).all() and column.iloc[0] % 1 == 0)


def _by_status(table: pd.DataFrame, output: str) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The completed rows, and the failed ones."""
    status = table["status"].str.normalize("NFKC").str.lower().str.rstrip(".")
    if not (status == "completed").any():
        raise TableError(
            f"No run has the status 'completed' (row {table.index[0]} has {status.iloc[0]!r}). "
            "Mark the finished runs so, or remove the column 'status'."
        )
    unused = status[~status.isin(["completed", "failed"]) & table[output].notna()]
    if len(unused):
        warnings.warn(
            f"{len(unused)} of the runs have a result but are left out, because their status is "
            f"not 'completed'. The first is in row {unused.index[0]}: {unused.iloc[0]!r}.",
            stacklevel=3,
        )
    return table[status == "completed"], table[status == "failed"]


def _check_values(table: pd.DataFrame, columns: list[str], sem: str) -> None:
    for name in columns:
        if len(rows := table.index[table[name].isna()]):
            raise TableError(
                f"The run in row {rows[0]} has no value for {name!r}: it is empty, NaN or "
                "infinite. Fill it in, remove the row, or mark it 'failed' in a column 'status'."
            )
    if sem in table and len(rows := table.index[table[sem] < 0]):
        raise TableError(
            f"The run in row {rows[0]} has a negative standard error in {sem!r}. "
            "Correct it, or leave the cell empty."
        )

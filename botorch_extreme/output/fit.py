"""The output distribution from runs that are already finished."""

import re
import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch

from botorch_extreme.core.fidelities import FIDELITY, Fidelities
from botorch_extreme.core.ranges import ANY, RangeLike, check_range
from botorch_extreme.inputs import InputDistribution
from botorch_extreme.output.answers import Answers
from botorch_extreme.planning.options import StrategyOptions
from botorch_extreme.quantities.limits import SYSTEM, Limit
from botorch_extreme.quantities.quantity import Quantity
from botorch_extreme.quantities.tabular import Cells, can_be_read_again, split_curves
from botorch_extreme.runs.table import RunTable, curve_column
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
    exact: bool = False,
    output_transform: str = "auto",
    surrogate: Any = None,
    quantities: Mapping[str, Any] | None = None,
    limits: Mapping[str, Limit] | None = None,
    minimize: Any = None,
    constraints: Sequence[str] | None = None,
    gradients: Mapping[str, str] | None = None,
) -> Any:
    """The distribution of an output, from a table of finished runs.

    Args:
        runs: A DataFrame, an array or a file, with a column for each input and one for the output.
            A column ``<output>_sem`` gives standard errors. If there is a column ``status``, only
            the ``completed`` rows are fitted, and the ``failed`` ones mark crash regions.
            A vector is the columns ``name[label]``, or a column whose cells hold a Series or name
            a file. The order of the rows does not matter.
        inputs: The distribution of the inputs. The runs need not follow it.
        output: The output's column, needed only if several columns could be it. Or one of the
            `quantities`, or a formula of the columns, such as ``"max(drift)"``.
        stochastic: Whether the simulator has a scatter of its own, which the answer then includes.
            The table may repeat inputs, but need not.
        fidelities: The cost of a run at each value in a column ``fidelity``. The answer is that of
            the most expensive, and the others inform it.
        missing: Codes such as `[-999]`. A run with one for its result has failed, and a run with
            one for an input is left out. A plain code that is not named is refused, unless this
            is `[]`.
        range: The least and the greatest output that are physically possible. A run with a result
            outside them has failed, and no quantile or band leaves them.
        exact: Whether the results hold no noise, so that the model must pass through them.
        output_transform: The scale on which the output is modelled: "auto", "log" or "none".
        surrogate: Your own kind of model, as in the manual's table of options.
        quantities: Formulas or functions of the columns, by name.
        limits: As in the manual's table of options. The answer keeps them and the columns that they
            need, for `best_design` and a report. By default the `output` is the first that has one.
        minimize: Likewise.
        constraints: Likewise.
        gradients: For an output, the vector that holds its derivatives by the inputs. A run may
            lack them.

    Returns:
        An `OutputDistribution`, or for a vector or a curve a `CurveDistribution`.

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
    given: dict[str, Any] = {"stochastic": stochastic, "fidelities": fidelities, "exact": exact}
    given |= {"output_transform": output_transform, "surrogate": surrogate}
    given |= {"quantities": quantities, "limits": limits}
    given |= {"minimize": minimize, "constraints": constraints, "gradients": gradients}
    options = StrategyOptions.checked(inputs, given)
    names, ends = list(inputs.names), check_range(range)
    if output in names:
        raise ValueError(f"{output!r} is an input. Give the name of the output's column.")
    options, output, outputs = _question(runs, options, output, missing)
    options = replace(options, range={output: ends})
    runs, curves = split_curves(runs, outputs, missing)
    numbers = [name for name in outputs if name not in curves]
    columns, sems = [*names, *numbers], [f"{name}_sem" for name in numbers]
    table = read_table(
        runs,
        columns=columns,
        optional=sems,
        text=[name for name in ("status", FIDELITY, "run", "stage") if name not in columns],
        allow_missing=True,
        missing=missing,
        refuse_codes=True,
        labels=inputs.labels,
    )
    levels = pd.Series(read_levels(table, options.fidelities), table.index)
    is_undeclared = FIDELITY not in (*columns, *options.fidelities.columns)
    if is_undeclared and FIDELITY in table and table[FIDELITY].nunique() > 1:
        raise TableError(
            f"The runs are of several fidelities: {list(table[FIDELITY].unique()[:5])}. Give the "
            "cost of each with fidelities={...}, or remove that column if they are alike."
        )
    crashed = table[:0]
    if "status" not in columns and "status" in table:
        table, crashed = _by_status(table, columns[-1])
    if missing is not None and (gaps := table[columns].isna().any(axis=1)).any():
        if "status" not in table:  # refuses an empty cell, unless that is named as a code
            read_table(runs, columns=columns, missing=missing, labels=inputs.labels)
        lost = table[names].isna().any(axis=1)
        warnings.warn(
            f"Of {len(table)} runs, {(gaps & ~lost).sum()} have a code for their result and count "
            f"as failed, and {lost.sum()} have one for an input and are left out.",
            stacklevel=2,
        )
        table, crashed = table[~gaps], pd.concat([crashed, table[gaps]])
    required = {n: x for n, x in curves.items() if n not in (options.gradients or {}).values()}
    _check_values(table, columns, sems, required)
    check_constants(runs, inputs)
    rows = pd.concat([table, crashed.dropna(subset=names).assign(**dict.fromkeys(numbers, np.nan))])
    order = None if {"run", "stage"} & set(columns) else _run_numbers(rows, runs)
    rows = rows if order is None else rows.loc[order.sort_values().index]

    def tensor(*wanted: str) -> torch.Tensor:
        return torch.from_numpy(np.array(rows.reindex(columns=wanted), dtype=float, order="C"))

    found = RunTable(
        tensor(*names),
        torch.tensor(levels[rows.index].tolist()),
        {name: tensor(name, f"{name}_sem") for name in numbers},
        outputs,
        pending=torch.zeros(len(rows), dtype=torch.bool),
        failed=torch.from_numpy(~rows.index.isin(table.index)),
        target=options.fidelities.target,
        is_history=order is not None,
        curves={
            name: curve_column(cells.get(row) if row in table.index else None for row in rows.index)
            for name, cells in curves.items()
        },
    )
    labels = [f"the run in row {row}" for row in rows.index]
    found = options.prepared(
        found, labels, withdrawal="by marking it 'failed' in a column 'status'"
    )
    if ends != ANY and not found.has(output).any():
        raise TableError(f"Every result lies outside the range {list(ends)}. Is its unit right?")
    if options.fidelities and not found.count:
        raise TableError(
            f"No completed run has the fidelity {options.fidelities.finest!r}, which is the target."
        )
    return Answers(options, found, options.new_surrogate()).distribution(output)


def _question(
    runs: TableSource, options: StrategyOptions, output: str | None, missing: Missing
) -> tuple[StrategyOptions, str, list[str]]:
    """Return the options with any formula as a quantity, what is asked, and the columns needed."""
    quantities, (plain, curves) = options.quantities or {}, split_curves(runs, None)
    output = output or next((name for name in options.limits or () if name != SYSTEM), None)
    if output is None and len(quantities) > 1:
        raise ValueError(f"Name one of the quantities, as in output={next(iter(quantities))!r}.")
    if output is None:
        only = (
            [*quantities] or [*(options.gradients or ())] or ([*curves] if len(curves) == 1 else [])
        )
        output = only[0] if only else _only_output(plain, options.inputs, missing)
    if output not in (*quantities, *curves) and not output.isidentifier():
        is_column = not can_be_read_again(plain) or output in read_table(
            plain, columns=[], text=[output]
        )
        with suppress(ValueError):  # then it is reported as a column that is absent
            quantities = quantities if is_column else quantities | {output: Quantity.read(output)}
    options = replace(options, quantities=quantities or None)
    outputs = list(dict.fromkeys([*options.needed_outputs, *({output} - set(quantities))]))
    if not outputs:
        raise ValueError(f"{output!r} uses no column of results. A function takes each by name.")
    return options, output, outputs


def _run_numbers(rows: pd.DataFrame, source: TableSource) -> pd.Series | None:
    """Return the order in which the runs were chosen, if this is a study's own table of them."""
    if "stage" not in rows or not (rows["stage"] == "sobol").any():
        return None
    if "run" in rows:
        numbers = pd.to_numeric(rows["run"], errors="coerce")
        return numbers if numbers.notna().all() else None
    is_indexed = isinstance(source, pd.DataFrame) and source.index.name == "run"
    return rows.index.to_series() if is_indexed else None


def read_levels(table: pd.DataFrame, fidelities: Fidelities) -> list[int]:
    """Return the level of each row's fidelity."""
    if not fidelities:
        return [0] * len(table)
    if FIDELITY not in table:
        raise TableError(f"The table needs a column {FIDELITY!r}, of {list(fidelities.names)}.")
    levels = []
    for row, name in table[FIDELITY].items():
        try:
            levels.append(fidelities.level("" if pd.isna(name) else name))
        except ValueError as error:
            raise TableError(f"Row {row}: {error}") from None
    return levels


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
    """Return the one column of numbers that is no input, run number, seed or standard error."""
    names, known = inputs.names, [*inputs.names, *inputs.constants]
    table = read_table(
        runs, optional=known, allow_missing=True, missing=missing, labels=inputs.labels
    )
    found = list(table.columns)
    if all(re.fullmatch(r"column_\d+", name) and name not in names for name in found):
        return "output"  # no header: the inputs in order, then the output
    if not set(names) <= set(found):
        read_table(runs, columns=names, text=names)  # raises, with the nearest heading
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
    """Return whether a column only numbers the rows: it rises by 1 in each of three or more."""
    return len(column) > 2 and bool((column.diff()[1:] == 1).all() and column.iloc[0] % 1 == 0)


def _by_status(table: pd.DataFrame, output: str) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the completed rows, and the failed ones."""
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


def _check_values(
    table: pd.DataFrame, columns: list[str], sems: list[str], curves: Mapping[str, Cells]
) -> None:
    gaps = {name: table[name].isna() for name in columns}
    for name, gap in (gaps | {n: ~table.index.isin(cells) for n, cells in curves.items()}).items():
        if len(rows := table.index[gap]):
            raise TableError(
                f"The run in row {rows[0]} has no value for {name!r}: it is empty, NaN or "
                "infinite. Fill it in, remove the row, or mark it 'failed' in a column 'status'."
            )
    for sem in sems:
        if sem in table and len(rows := table.index[table[sem] < 0]):
            raise TableError(
                f"The run in row {rows[0]} has a negative standard error in {sem!r}. "
                "Correct it, or leave the cell empty."
            )

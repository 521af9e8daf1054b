"""Vectors and curves in a table of runs, where each row is one run.

A vector is the columns `name[label]`. Or it is one column, whose cells each hold a Series, or name
a file with that run's curve.
"""

from __future__ import annotations

import os
import re
from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import pandas as pd

from botorch_extreme.quantities.curves import Curve, as_index, common_index, has_entries
from botorch_extreme.tables import TableError, TableSource, read_table
from botorch_extreme.tables.codes import Missing
from botorch_extreme.tables.names import fold, listing
from botorch_extreme.tables.read import read_headings, row_numbers

MOST_COLUMNS = 1000  # that a vector is written as
_ENTRY = re.compile(r"(.*\S)\[(.+)\]")

Cells = dict[Any, Curve]
"""The curve in each row that has one, by the row's number as `read_table` gives it."""


def vectors_among(headings: Iterable[str]) -> dict[str, dict[str, str]]:
    """Return, for each name that has several headings `name[label]`, each label's heading."""
    found: dict[str, dict[str, str]] = {}
    for heading in (headings := list(headings)):
        if entry := _ENTRY.fullmatch(heading):
            found.setdefault(entry[1], {})[entry[2]] = heading
    return {name: own for name, own in found.items() if len(own) > 1 and name not in headings}


def split_curves(
    source: TableSource, wanted: Collection[str] | None, missing: Missing = None
) -> tuple[TableSource, dict[str, Cells]]:
    """Return a table without its cells of Series, and the `wanted` outputs that are curves.

    With None for `wanted`, they are all its columns of Series.
    """
    curves: dict[str, Cells] = {}
    if isinstance(source, pd.DataFrame):
        rows = row_numbers(source)
        nested = [n for n, c in source.items() if c.dtype == object and any(map(has_entries, c))]
        for name in (name for name in nested if wanted is None or name in wanted):
            cells = zip(rows, source[name], strict=True)
            curves[str(name)] = {
                row: _read(str(name), row, cell if has_entries(cell) else [cell])
                for row, cell in cells
                if has_entries(cell) or pd.notna(cell)
            }
        source = source.drop(columns=nested)
    others = [name for name in wanted or () if name not in curves]
    if others and can_be_read_again(source):
        curves |= _from_columns(source, others, missing)
        curves |= _from_files(source, [name for name in others if name not in curves])
    return source, curves


def can_be_read_again(source: TableSource) -> bool:
    """Return whether a table has headings that can be looked at first. A pipe can be read once."""
    if isinstance(source, str | os.PathLike):
        return Path(source).expanduser().is_file()
    return isinstance(source, pd.DataFrame)


def _read(name: str, row: Any, given: Any) -> Curve:
    try:
        return Curve.read(name, given)
    except ValueError as error:
        raise TableError(f"Row {row}: {error}") from None


def _from_columns(source: TableSource, wanted: list[str], missing: Missing) -> dict[str, Cells]:
    """Read vectors from their columns. A row whose cells are all empty has no vector."""
    found: dict[str, Cells] = {}
    vectors = {fold(name): own for name, own in vectors_among(read_headings(source)).items()}
    for name in (name for name in wanted if fold(name) in vectors):
        headings = vectors[fold(name)]
        columns, codes = list(headings.values()), missing
        if isinstance(missing, Mapping):
            codes = dict.fromkeys(columns, missing[name]) if name in missing else None
        table = read_table(
            source, columns=columns, allow_missing=True, missing=codes, refuse_codes=True
        )
        entries = table[columns].set_axis(list(headings), axis=1).dropna(how="all")
        found[name] = {row: _read(name, row, cells) for row, cells in entries.iterrows()}
    return found


def _from_files(source: TableSource, wanted: list[str]) -> dict[str, Cells]:
    """Read curves from the files that cells name, by paths that start from the table's folder."""
    folder = Path(source).expanduser().parent if isinstance(source, str | os.PathLike) else Path()
    table = pd.DataFrame()
    with suppress(TableError):
        table = read_table(source, columns=[], text=wanted) if wanted else table
    found: dict[str, Cells] = {}
    for name, cells in table.items():
        paths = {row: folder / cell for row, cell in cells.items() if cell}
        if any(map(os.path.isfile, paths.values())):
            found[str(name)] = {
                row: _read(str(name), row, _file(path)) for row, path in paths.items()
            }
    return found


def _file(path: Path) -> pd.Series:
    table = read_table(path)
    if table.shape[1] != 2 or not table.iloc[:, 0].is_monotonic_increasing:
        raise TableError(
            f"{path} must have two columns of numbers: the rising times or places, and then the "
            f"values. It has {listing(list(table.columns))}."
        )
    return pd.Series(table.iloc[:, 1].to_numpy(), table.iloc[:, 0].to_numpy())


def flattened(runs: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    """Return a table with each vector as columns, and the names of those left out.

    A vector is left out if it is too long, or if the runs do not share its index.
    """
    columns, left_out = [], []
    for name, column in runs.items():
        curves = {row: Curve.read(str(name), x) for row, x in column.items() if has_entries(x)}
        if not curves:
            columns.append(column)
            continue
        index = common_index(list(curves.values()))
        if len(index) > MOST_COLUMNS or not all(each.has_index(index) for each in curves.values()):
            left_out.append(str(name))
            continue
        headings = [f"{name}[{label}]" for label in as_index(index)]
        columns.append(
            pd.DataFrame([each.values for each in curves.values()], list(curves), headings)
        )
    return pd.concat(columns, axis=1), left_out

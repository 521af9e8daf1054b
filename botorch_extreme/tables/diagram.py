"""A scatter diagram: a grid of counts, with one input down its side and another along its top."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence

import pandas as pd

from botorch_extreme.tables.limits import TableError, quote
from botorch_extreme.tables.names import without_unit
from botorch_extreme.tables.numbers import is_missing, to_number
from botorch_extreme.tables.read import TableSource, read_bytes, read_table
from botorch_extreme.tables.text import split_rows
from botorch_extreme.tables.workbook import first_sheet, is_workbook

_MOST_BYTES = 1_000_000
_RANGE = re.compile(r"[(\[]?(-?[\d.,]+?) ?(?:-|\u2013|to|, |;) ?(-?[\d.,]+)[)\]]?")
_SLASH = re.compile(r"[/\\]+(?![^(\[]*[)\]])")  # but not one inside brackets, as in (m/s)
_TOTAL = re.compile(r"(totals?|sums?|all|\u03a3):?", re.IGNORECASE)


def read_diagram(source: TableSource, names: Sequence[str] | None) -> pd.DataFrame:
    """Return a row for each cell: its two values, and then its count. Totals are left out.

    Args:
        source: The grid. Each class is its centre, or a range such as ``2-3``.
        names: The input down the side, then that along the top. By default, from the corner.
    """
    try:
        rows = _rows(source)
        classes = (sum(_centre(cell) is not None for cell in row[1:]) for row in rows)
        top = next((i for i, count in enumerate(classes) if count > 1), None)
        if top is None:
            raise TableError(
                "no row holds the classes of a grid. Is the column of counts misnamed?"
            )
        header, body = rows[top], [row for row in rows[top + 1 :] if any(row)]
        if _centre(header[0]) is not None and body and len(body[0]) == len(header) + 1:
            header = ["", *header]  # splitting at spaces loses an empty corner cell
        names = list(names or (without_unit(part.strip()) for part in _SLASH.split(header[0])))
        if len(names) != 2 or not all(names):
            raise TableError(
                "its corner does not name two inputs, as 'hs/tp' would. Give columns=[the one down "
                "the side, the one along the top]."
            )
        body = _without_thousands(body, [*header[1:], *(row[0] for row in body)])
        cells = [cell for row in body for cell in _cells(row, header)]
    except TableError as error:
        label = source if isinstance(source, str | os.PathLike) else "Table"
        raise TableError(f"{label}: {error}") from None
    columns = [*names, f"count of {' and '.join(names)}"]
    return read_table(pd.DataFrame(cells, columns=columns), columns=columns)


def _rows(source: TableSource) -> list[list[str]]:
    if isinstance(source, pd.DataFrame):
        if _centre(str(source.columns[0])) is not None:  # the index holds the classes
            corner = f"{source.index.name or ''}/{source.columns.name or ''}"
            source = source.rename(columns=str).rename_axis(corner).reset_index()
        frame = pd.DataFrame([list(source.columns), *source.to_numpy(dtype=object).tolist()])
    elif not isinstance(source, str | os.PathLike):
        frame = pd.DataFrame(source)
    elif len(data := read_bytes(source)) > _MOST_BYTES:
        raise TableError("it is too large for a scatter diagram. Is the column of counts misnamed?")
    elif is_workbook(data):
        rows = [[cell or None for cell in row] for row in first_sheet(data)]
        frame = pd.DataFrame(rows, dtype=object).dropna(axis=1, how="all")
    else:
        return split_rows(data, lambda cell: _centre(cell) is not None)
    return [
        ["" if pd.isna(cell) else str(cell).strip() for cell in row] for row in frame.to_numpy()
    ]


def _without_thousands(body: list[list[str]], classes: list[str]) -> list[list[str]]:
    """Read 5.200 as 5200 if the classes have decimal commas, and 5,200 if they have points."""
    marks = {
        mark for label in classes if _centre(label) for mark in re.findall(r"\d([.,])\d", label)
    }
    if not marks:
        return body
    other = "." if "," in marks else ","
    grouped = re.compile(rf"[1-9]\d{{0,2}}([{other}]\d{{3}})+")
    return [
        [row[0], *(c.replace(other, "") if grouped.fullmatch(c) else c for c in row[1:])]
        for row in body
    ]


def _centre(label: str) -> float | None:
    if (value := to_number(label)) is not None or not (found := _RANGE.fullmatch(label)):
        return value
    low, high = map(to_number, found.groups())
    return None if low is None or high is None else (low + high) / 2


def _cells(row: list[str], header: list[str]) -> list[tuple[float, float, str]]:
    side = _centre(row[0])
    if side is None and (_TOTAL.fullmatch(row[0]) or not any(map(to_number, row[1:]))):
        return []
    if len(row) != len(header):
        raise TableError(
            f"the row of {quote(row[0])} has {len(row)} cells, and the top row {len(header)}. "
            "Write 0 in each empty cell."
        )
    cells = []
    for label, count in zip(header[1:], row[1:], strict=True):
        if (top := _centre(label)) is None and (_TOTAL.fullmatch(label) or not label + count):
            continue
        if side is None or top is None:
            fault = row[0] if side is None else label
            raise TableError(
                f"{quote(fault)} is no class. Give its centre or a range such as 2-3, or label "
                "it Total."
            )
        cells.append((side, top, "0" if is_missing(count) else count))
    return cells

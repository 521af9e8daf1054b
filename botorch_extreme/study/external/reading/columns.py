"""One column of a solver's table or file of arrays, with its times."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from botorch_extreme.tables import TableError
from botorch_extreme.tables.arrays import Arrays, as_frame
from botorch_extreme.tables.grid import Grid
from botorch_extreme.tables.limits import quote
from botorch_extreme.tables.names import absent, listing, match
from botorch_extreme.tables.numbers import (
    NOT_FINITE,
    decimal_marks,
    is_missing,
    parse_column,
    resembles_number,
)

Column = str | int  # a heading, or a place among the columns of numbers, from 1

FAILURE = re.compile(
    r"\b(?:err|fail|fatal|abort|diverg|undef|overflow|invalid|indeterm)", re.IGNORECASE
)
_TIME = re.compile(r"(?:t|(?i:times?))(?: ?[(\[].*)?")  # a capital T is a temperature
_NO_TIMES = "it is not plain which column holds the times. Name it with `time`."
_SAMPLE = 2_000  # the most rows that are inspected to see whether a column holds numbers


@dataclass(frozen=True)
class Series:
    """The rows of one column.

    Attributes:
        values: A value, or an array of them, for each row.
        filled: Whether each row has one. A sparse column, such as a daily one, has gaps.
        times: The time of each row, if it was asked for.
    """

    values: np.ndarray
    filled: np.ndarray
    times: np.ndarray | None


def from_grid(grid: Grid, column: Column, time: Column | None, *, timed: bool) -> Series:
    """Return a column of a table, with the time of each row if `timed`."""
    position = _position(grid, column)
    values = _numbers(grid, position)
    filled = np.strings.str_len(np.strings.strip(grid.cells[:, position])) > 0
    if not _is_sparse(filled):
        filled[:] = True  # each gap then counts as a missing value
    if not timed:
        return Series(values, filled, None)
    if (chosen := time or _time_heading(grid.headings or ())) is None:
        # Where a column of dates or labels comes first, the first numbers are seldom times.
        first, headings = _position(grid, 1), grid.headings or []
        has_labels = any(headings[:first]) if headings else any(grid.cells[0, :first])
        if has_labels or first == position:
            raise TableError(_NO_TIMES)
    return Series(values, filled, _numbers(grid, _position(grid, chosen or 1)))


def from_arrays(arrays: Arrays, column: Column, time: Column | None, *, timed: bool) -> Series:
    """Return an array, whose first dimension is its rows, or a column of a matrix."""
    values = _array(arrays, column)
    chosen = time or _time_heading(list(arrays)) if timed else None
    if timed and chosen is None and (len(arrays) > 1 or not isinstance(column, int) or column == 1):
        raise TableError(_NO_TIMES)  # only the columns of one matrix have an order
    times = _array(arrays, chosen or 1) if timed else None
    if times is not None and times.shape != values.shape[:1]:
        raise TableError(
            f"it has {times.size} times for {len(values)} rows. Name their array with `time`."
        )
    if not values.size:
        raise TableError("there are no rows of data.")
    return Series(values, np.ones(len(values), dtype=bool), times)


def time_headings(headings: Sequence[str]) -> list[str]:
    """Return the headings that are just `time` or `t`, or else those with that word in them."""
    plain = [heading for heading in headings if _TIME.fullmatch(heading)]
    return plain or [heading for heading in headings if "time" in heading.lower()]


def _time_heading(headings: Sequence[str]) -> str | None:
    """Return the heading of the times. One such as `Cur_Time` counts only in the first column."""
    found = time_headings(headings)
    if len(found) == 1 and not _TIME.fullmatch(found[0]) and found[0] != headings[0]:
        found.insert(0, headings[0])
    if len(found) > 1:
        raise TableError(f"{listing(found, ' or ')} could hold the times. Name one with `time`.")
    return found[0] if found else None


def _array(arrays: Arrays, column: Column) -> np.ndarray:
    if isinstance(column, str) and (found := match([column], list(arrays))):
        array = np.atleast_1d(list(arrays.values())[found[column]])
    else:
        frame = as_frame(arrays, [column] if isinstance(column, str) else [])
        if isinstance(column, int):
            frame = frame.select_dtypes("number")
            _check_place(column, frame.shape[1])
            return frame.iloc[:, column - 1].to_numpy(float)
        if not (found := match([column], list(frame.columns))):
            raise absent([column], list(arrays), [])
        array = frame.iloc[:, found[column]].to_numpy()
    if array.dtype.kind not in "iuf":
        raise TableError(f"{quote(column)} does not hold real numbers.")
    return array.astype(float)


def _check_place(place: int, count: int) -> None:
    if place > count:
        raise TableError(f"there are only {count} columns of numbers.")


def _position(grid: Grid, column: Column) -> int:
    """Return a column's index. If it is given by place, the columns before it must be intact."""
    headings = grid.headings or [""] * grid.cells.shape[1]
    if isinstance(column, str):
        if found := match([column], headings):
            return found[column]
        if grid.headings is not None:
            raise absent([column], headings, [])
        if grid.cells.shape[1] > 1 or grid.preamble:
            raise TableError("no header was found. Give the column's place, such as `column = 2`.")
        return 0
    count = 0
    for position, heading in enumerate(headings):
        cells = {cell.strip() for cell in grid.cells[:: len(grid.rows) // _SAMPLE + 1, position]}
        if position == 0 and not heading and any(headings) and _counts_rows(grid):
            continue
        if any(resembles_number(c) or NOT_FINITE.fullmatch(c) or "***" in c for c in cells):
            count += 1
            if count == column:
                return position
            _check_intact(grid, position)
            continue
        is_margin = not heading and cells == {""} and not count  # as a leading separator gives
        is_junk = all(re.fullmatch(r"[*#?!$]+", cell) for cell in cells) and count
        if not is_margin and (is_junk or all(is_missing(c) or FAILURE.match(c) for c in cells)):
            _check_place(column, count + len(headings) - position)
            raise TableError(
                f"its column {position + 1} holds no number, so the later ones cannot be counted. "
                "If it is always so, give the heading in place of the place."
            )
    raise TableError(f"there are only {count} columns of numbers.")


def _counts_rows(grid: Grid) -> bool:
    """Return whether the first column only numbers the rows, as pandas and R write it."""
    labels = grid.column(0)
    return all(map(str.isdigit, labels)) and len(set(labels)) == len(labels)


def _check_intact(grid: Grid, position: int) -> None:
    """Refuse a column whose cells may have run into the next ones, as overflowed fields do."""
    stars = np.strings.find(grid.cells[:, position], "***") >= 0
    if grid.delimiter == " " and stars.any():
        raise TableError(f"row {grid.rows[stars.argmax()]} has stars for a number that overflowed.")
    cells = grid.column(position)
    try:
        np.array(cells, dtype=float)  # far quicker than the test below, and it usually passes
    except ValueError:
        if not all(resembles_number(cell) or is_missing(cell) for cell in cells):
            _numbers(grid, position)  # raises an error that names the cell


def _numbers(grid: Grid, position: int) -> np.ndarray:
    grid.refuse_unsaved(position)
    name = quote(grid.headings[position]) if grid.headings else str(position + 1)

    def marks() -> set[str]:
        return decimal_marks(map(grid.column, range(grid.cells.shape[1])))

    def where(row: int) -> str:
        return f"row {grid.rows[row]}, column {name}"

    return parse_column(grid.column(position), where, marks, delimiter=grid.delimiter, cure="")


def _is_sparse(filled: np.ndarray) -> bool:
    """Return whether a column is written less often than the others, and so up to the last row."""
    rows = np.flatnonzero(filled)
    if not len(rows):
        return False
    gaps = np.diff(rows, prepend=-1) - 1
    regular = (gaps[1:] > 0).all() and (len(rows) > 1 or gaps[0] > 0)
    return bool(regular and len(filled) - 1 - rows[-1] <= gaps.max())

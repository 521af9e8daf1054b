"""`read_table`: from a file or a DataFrame to named columns of numbers."""

import os
import re
from collections.abc import Mapping, Sequence, Sized
from functools import cached_property
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd
from pandas.api import types

from botorch_extreme.tables import limits
from botorch_extreme.tables.arrays import UNNAMED, as_frame, named, read_arrays
from botorch_extreme.tables.codes import Codes, Missing, refuse_unnamed
from botorch_extreme.tables.grid import Grid
from botorch_extreme.tables.layout import is_comment
from botorch_extreme.tables.limits import TableError, quote
from botorch_extreme.tables.names import absent, label_positions, listing, match
from botorch_extreme.tables.numbers import decimal_marks, is_numeric, parse_column
from botorch_extreme.tables.text import read_text
from botorch_extreme.tables.workbook import is_workbook, read_workbook
from botorch_extreme.tables.write import unguard

TableSource: TypeAlias = pd.DataFrame | np.ndarray | str | os.PathLike[str]


def read_table(
    source: TableSource,
    *,
    columns: Sequence[str] | None = None,
    optional: Sequence[str] = (),
    text: Sequence[str] = (),
    allow_missing: Sequence[str] | Literal[True] = (),
    missing: Missing = None,
    refuse_codes: bool = False,
    labels: Mapping[str, Sequence[str]] | None = None,
) -> pd.DataFrame:
    """Read columns of numbers from a DataFrame, an array, or a file of text, sheets or arrays.

    Names match headings whatever their letter case, spacing or unit in brackets. A file with no
    header has the headings ``column_1``, ``column_2``, ..., or takes `columns` in order if it has
    just that many columns of numbers.

    Args:
        source: The table, or the path of its file.
        columns: The columns of numbers that must be there. By default, all that there are.
        optional: Columns of numbers to read if they are there.
        text: Columns to keep as text if they are there.
        allow_missing: Columns in which an empty or non-finite cell is read as NaN. True for all.
        missing: Missing-value codes, which are read as NaN: one list, or a list for each name.
        refuse_codes: Whether to refuse an obvious missing-value code that `missing` does not list.
            `missing=[]` says that there is none.
        labels: For a column of names, the names that it may hold. Each is read as its position.

    Returns:
        The columns, under the names asked for. The index holds each row's number in the file,
        from 1. A DataFrame keeps its own index, if that is of distinct integers.

    Raises:
        TableError: If the table is unreadable, ambiguous or too large. The message gives the row.

    Example:
        >>> from pathlib import Path
        >>> from botorch_extreme.tables import read_table
        >>> _ = Path("sea.csv").write_text("Hs (m);Tp (s)\\n1,5;8\\n2,5;9\\n")
        >>> read_table("sea.csv", columns=["hs"])["hs"].tolist()
        [1.5, 2.5]
    """
    is_path = isinstance(source, str | os.PathLike)
    if not is_path and not hasattr(source, "__array__"):
        raise TypeError(
            f"A table must be an array, a DataFrame or a path, not {type(source).__name__}."
        )
    try:
        data = read_bytes(source) if isinstance(source, str | os.PathLike) else source
        text = text if isinstance(text, str) else [*text, *(labels or ())]
        table = parse_table(data, columns, optional, text, allow_missing, missing, refuse_codes)
        for name in (labels or {}).keys() & set(table.columns):
            may_be_empty = allow_missing is True or name in allow_missing
            table[name] = label_positions(table[name], (labels or {})[name], may_be_empty)
        return table
    except TableError as error:
        raise TableError(f"{source if is_path else 'Table'}: {error}") from error.__cause__


def parse_table(
    data: bytes | pd.DataFrame | np.ndarray,
    columns: Sequence[str] | None = None,
    optional: Sequence[str] = (),
    text: Sequence[str] = (),
    allow_missing: Sequence[str] | Literal[True] = (),
    missing: Missing = None,
    refuse_codes: bool = False,
) -> pd.DataFrame:
    """Do what `read_table` does, given a file's content. The errors do not name the table."""
    if any(isinstance(names, str) for names in (columns, optional, text, allow_missing)):
        raise TypeError("Give the names of columns as a list, even if there is only one.")
    required = None if columns is None else list(columns)
    names = list(dict.fromkeys([*(required or ()), *optional, *text]))
    table = _Table(_cells(data, names), missing)
    if isinstance(missing, Sized) and len(missing) == 0:
        refuse_codes = False
    read: dict[str, Any] = {}
    for name, position in table.select(required, names, text).items():
        if isinstance(table.source, Grid):
            table.source.refuse_unsaved(position)
        if name in text:
            read[name] = [unguard(cell) for cell in table.cells(position)]
            continue
        allowed = allow_missing is True or name in allow_missing
        read[name] = table.numbers(position, allow_missing=allowed)
        if refuse_codes:
            refuse_unnamed(read[name], table.rows, quote(table.headings[position]))
    return pd.DataFrame(read, index=table.rows)


def read_headings(source: TableSource) -> list[str]:
    """Return a table's headings, whatever their columns hold. One that cannot be read has none."""
    try:
        data = read_bytes(source) if isinstance(source, str | os.PathLike) else source
        return _Table(_cells(data, []), None).headings
    except TableError:  # `read_table` says what is wrong with it
        return []


def _cells(data: bytes | pd.DataFrame | np.ndarray, names: Sequence[str]) -> Grid | pd.DataFrame:
    if isinstance(data, pd.DataFrame):
        return data
    if not isinstance(data, bytes):
        return as_frame(named(UNNAMED, data), names)
    if (arrays := read_arrays(data)) is not None:
        return as_frame(arrays, names)
    return read_workbook(data, names) if is_workbook(data) else read_text(data, names)


def read_bytes(path: str | os.PathLike[str]) -> bytes:
    """Return the content of a table's file."""
    try:
        with open(os.path.expanduser(path), "rb") as file:
            size = os.fstat(file.fileno()).st_size
            limits.check_bytes(size)
            data = file.read(size or limits.MAX_BYTES + 1)  # a pipe states no size
    except OSError as error:
        raise TableError(f"the file cannot be opened: {error.strerror}. Check the path.") from None
    limits.check_bytes(len(data))
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise TableError(
            "the workbook is in the old .xls format, or has a password. Save it as CSV or .xlsx."
        )
    return data


def row_numbers(frame: pd.DataFrame) -> pd.Index:
    """Return the index that `read_table` gives to a DataFrame's rows."""
    is_numbered = types.is_integer_dtype(frame.index) and frame.index.is_unique
    return frame.index if is_numbered else pd.RangeIndex(len(frame))


class _Table:
    """The columns of a file or of a DataFrame, by position."""

    def __init__(self, source: Grid | pd.DataFrame, missing: Missing) -> None:
        self.source, self._missing = source, missing
        if isinstance(source, Grid):
            given = source.headings or [""] * source.cells.shape[1]
            self.rows = pd.Index(source.rows)
        else:
            limits.check_shape(*source.shape)
            given = [str(heading).strip() for heading in source.columns]
            self.rows = row_numbers(source)
        self.unnamed = [not h or bool(re.fullmatch(r"Unnamed: \d+", h)) for h in given]
        self.headings = [
            f"column_{i + 1}" if self.unnamed[i] else unguard(h) for i, h in enumerate(given)
        ]
        if not len(self.rows):
            raise TableError("there are no rows of data.")

    def select(
        self, required: list[str] | None, names: list[str], text: Sequence[str]
    ) -> dict[str, int]:
        """Return the position of each column to read."""
        found = match(names, self.headings)
        if required is None:
            rest = [i for i in self._numeric() if i not in found.values()]
            found = match([self.headings[i] for i in rest], self.headings) | found
            if all(name in text for name in found):
                raise TableError(
                    f"no column holds numbers. The columns are {listing(self.headings)}, and row "
                    f"{self.rows[0]} starts with {listing(self.cells(0)[:1])}."
                )
        elif lacking := [name for name in required if name not in found]:
            if isinstance(self.source, Grid) and self.source.headings is None:
                return self._by_position(required, self.source)
            if isinstance(self.source, pd.DataFrame) and all(self.unnamed):
                return self._in_order(required)
            raise absent(lacking, self.headings, list(found.values()))
        return found

    def _by_position(self, required: list[str], grid: Grid) -> dict[str, int]:
        numeric = self._numeric()
        words = set(re.findall(r"\w+", " ".join(map(" ".join, grid.preamble)).casefold()))
        # Words above the data may be a header that was not recognised, with another order.
        titled = not all(map(is_comment, grid.preamble))
        if len(numeric) != len(required) or titled or words & {n.casefold() for n in required}:
            raise TableError(
                f"no header was found above the {len(numeric)} columns of numbers that start in "
                f"row {self.rows[0]}. Add a row that names them, with {listing(required)} in it, "
                "separated as the numbers are."
            )
        return dict(zip(required, numeric, strict=True))

    def _in_order(self, required: list[str]) -> dict[str, int]:
        if len(self.headings) != len(required):
            raise TableError(
                f"the array has {len(self.headings)} columns with no names, but {len(required)} "
                f"are needed: {listing(required)}. Give just those, in that order, or name them."
            )
        return {name: position for position, name in enumerate(required)}

    def _numeric(self) -> list[int]:
        """Return the positions of numeric columns, except an unnamed first one of row numbers."""
        positions = [i for i in range(len(self.headings)) if self._is_numeric(i)]
        if positions[:1] == [0] and self.unnamed[0] and not all(self.unnamed):
            labels = self.cells(0)
            if all(map(str.isdigit, labels)) and len(set(labels)) == len(labels):
                return positions[1:]
        return positions

    def _is_numeric(self, position: int) -> bool:
        if (stored := self._stored(position)) is None:
            return is_numeric(self._without_words(position)[0])
        empty = self.unnamed[position] and stored.isna().all()
        return not (empty or types.is_bool_dtype(stored))

    def _stored(self, position: int) -> pd.Series | None:
        """Return a DataFrame's column if it holds real numbers already, or else None."""
        if isinstance(self.source, Grid):
            return None
        column = self.source.iloc[:, position]
        if column.dtype == object:
            column = column.infer_objects()
        real = types.is_numeric_dtype(column) and not types.is_complex_dtype(column)
        return column if real else None

    def cells(self, position: int) -> list[str]:
        """Return a column as text."""
        if isinstance(self.source, Grid):
            return self.source.column(position)
        column = self.source.iloc[:, position]
        pairs = zip(column, column.isna(), strict=True)
        return ["" if gap else str(value).strip() for value, gap in pairs]

    def _without_words(self, position: int) -> tuple[list[str], np.ndarray | bool]:
        """Return a column as text with its missing-value words blanked, and a mask of those."""
        cells, words = self.cells(position), Codes.of(self._missing, self.headings[position]).words
        if not words:
            return cells, False
        coded = np.array([cell.lower() in words for cell in cells])
        return ["" if gap else cell for cell, gap in zip(cells, coded, strict=True)], coded

    @cached_property
    def _marks(self) -> set[str]:
        positions = range(len(self.headings))
        return decimal_marks(self.cells(i) for i in positions if self._stored(i) is None)

    def numbers(self, position: int, *, allow_missing: bool) -> np.ndarray:
        """Return a column as doubles."""

        def where(i: int) -> str:
            return f"row {self.rows[i]}, column {quote(self.headings[position])}"

        coded: Any = False
        if (stored := self._stored(position)) is not None:
            values = stored.to_numpy(dtype=float, na_value=np.nan, copy=True)
        else:
            delimiter = self.source.delimiter if isinstance(self.source, Grid) else None
            cells, coded = self._without_words(position)
            values = parse_column(cells, where, lambda: self._marks, delimiter=delimiter)
        coded = coded | Codes.of(self._missing, self.headings[position]).among(values)
        gaps = np.flatnonzero(~np.isfinite(values) & ~coded)
        if len(gaps) and not allow_missing:
            cell = self.cells(position)[gaps[0]]
            fault = f"{quote(cell)} is not a finite number" if cell else "the value is empty or NaN"
            others = f" ({len(gaps):,} rows are like this)" if len(gaps) > 1 else ""
            raise TableError(f"{where(gaps[0])}: {fault}{others}. Fill it in, or remove the row.")
        values[gaps] = values[coded] = np.nan
        return values

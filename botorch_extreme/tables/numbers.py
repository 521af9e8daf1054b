"""Parsing cells of text as numbers. An ambiguous one, such as ``1,234``, is refused."""

import math
import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from botorch_extreme.tables.limits import TableError, quote

UNSAVED = "#UNSAVED"  # stands for a spreadsheet's formula that was saved with no value

_GAPS = frozenset(
    {"", "-", "--", "\u2013", "\u2014", "?", "na", "n/a", "n.a.", "<na>", "null", "none"}
    | {"#n/a", "#nv", "#num!", "#div/0!"}
)
# The ways that C, Windows and Fortran print a non-finite value. Stars are a field that overflowed.
NOT_FINITE = re.compile(r"[+-]?(?:nan(?:q|\(\w*\))?|inf(?:inity)?|1\.#[\w+-]+)|\*{3,}", re.I)
_AS_PYTHON = str.maketrans(
    {",": ".", "d": "e", "D": "e", "\u2212": "-", "\u2013": "-", "_": "?", "\u200b": None}
)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([ '\u2019.,])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d+)?")
# Fortran drops the letter from an exponent of three digits.
_BARE_EXPONENT = re.compile(r"([+-]?\d?\.\d{4,})([+-]\d{3})")
_DECORATED = re.compile(r"[^\w\s]{0,2} ?\d[\d ]{0,30}(?:[.,]\d+){0,1}(?:[eE][+-]?\d+)? ?\D{0,8}")

# These search a whole column, one cell a line. "M" stands for the mark: a point or a comma.
_SIGN = r"[-+\u2212\u2013]?"
_AMBIGUOUS = rf"^{_SIGN}[1-9]\d{{0,2}}M\d{{3}}$"
_DECIMAL = rf"^(?!{_AMBIGUOUS}){_SIGN}(?:(?!M)[\d.,' \xa0\u202f])*M\d+(?:[eEdD][+-]?\d+)?$"
_THOUSANDS = rf"^{_SIGN}[1-9]\d{{0,2}}M\d{{3}}(?:M\d{{3}}|(?!M)[.,]\d)"


def _pattern(template: str, mark: str) -> re.Pattern[str]:
    return re.compile(template.replace("M", re.escape(mark)), re.MULTILINE)


def is_missing(cell: str) -> bool:
    """Return whether a cell is empty, or one of the usual ways to write that there is no value."""
    return cell.lower() in _GAPS or bool(NOT_FINITE.fullmatch(cell))


def to_number(cell: str) -> float | None:
    """Return a cell's value, or None. A lone point or comma is taken as the decimal mark."""
    if re.search("[²³¹⁰-⁹]", cell):  # normalising would turn 10² into 102
        return None
    cell = unicodedata.normalize("NFKC", cell).removeprefix("'").replace("\u2212", "-")
    try:
        value = float(cell.translate(_AS_PYTHON))
    except ValueError:
        if grouped := _GROUPED.fullmatch(cell):
            return float(cell.replace(grouped[1], "").replace(",", "."))
        bare = _BARE_EXPONENT.fullmatch(cell)
        return float(f"{bare[1]}e{bare[2]}") if bare else None
    return None if is_missing(cell) else value


def resembles_number(cell: str) -> bool:
    """Return whether a cell is a number, or was meant as one: ``1.5 m``, ``<0.1``, ``12%``."""
    return to_number(cell) is not None or bool(_DECORATED.fullmatch(cell)) or cell == UNSAVED


def is_numeric(cells: Sequence[str]) -> bool:
    """Return whether at least a third of a sample of a column's filled cells resemble numbers."""
    sample = [cell for cell in cells[:: len(cells) // 1000 + 1] if not is_missing(cell)]
    sample = sample or [cell for cell in cells if not is_missing(cell)][:1000]
    if not sample:
        return any(map(NOT_FINITE.fullmatch, cells))
    return 3 * sum(map(resembles_number, sample)) >= len(sample)


def _lines(cells: Sequence[str]) -> str:
    text = "\n".join(cells)
    if text.count("\n") >= len(cells):
        text = "\n".join(cell.replace("\n", "?") for cell in cells)
    return text


def decimal_marks(columns: Iterable[Sequence[str]]) -> set[str]:
    """Return the marks, point or comma, that some cell unambiguously uses as its decimal mark."""
    return {
        mark
        for text in map(_lines, columns)
        for mark in ".,"
        if mark in text and _pattern(_DECIMAL, mark).search(text)
    }


def parse_column(
    cells: Sequence[str],
    where: Callable[[int], str],
    table_marks: Callable[[], set[str]],
    *,
    delimiter: str | None,
    cure: str = " Write the number alone, or if it marks a gap, name it in `missing`.",
) -> np.ndarray:
    """Return the values of a column, with NaN where one is missing.

    Args:
        cells: The cells, stripped of white space.
        where: Names the place of the cell at a position, for messages.
        table_marks: Gives the decimal marks of the whole table.
        delimiter: What separated the cells, which hints at the decimal mark.
        cure: What to do about a cell that is no number.
    """
    text = _lines(cells)
    values = np.empty(len(cells))
    for i, plain in enumerate(text.translate(_AS_PYTHON).split("\n")):
        try:
            values[i] = float(plain)
        except ValueError:
            value = math.nan if is_missing(cells[i]) else to_number(cells[i])
            if value is None:
                raise TableError(f"{where(i)}: {quote(cells[i])} is not a number.{cure}") from None
            values[i] = value

    for mark in ".,":
        ambiguous = _pattern(_AMBIGUOUS, mark)
        # The first search is far quicker, and rules out most columns.
        if not _pattern(r"M\d\d\d$", mark).search(text) or not (first := ambiguous.search(text)):
            continue
        decimal = _pattern(_DECIMAL, mark).search(text)
        thousands = _pattern(_THOUSANDS, mark).search(text)
        if thousands and not decimal:
            for i, cell in enumerate(cells):
                if ambiguous.match(cell):
                    values[i] = float(cell.replace(mark, "").translate(_AS_PYTHON))
            continue
        if not thousands and (decimal or _is_decimal(mark, table_marks(), text, delimiter)):
            continue
        cell, row = first[0], text.count("\n", 0, first.start())
        raise TableError(
            f"{where(row)}: {quote(cell)} is ambiguous: it could be {cell.replace(',', '.')} or "
            f"{cell.replace(mark, '')}. Write {cell}0 if it is a decimal, or save the table "
            "without thousands separators."
        )
    return values


def _is_decimal(mark: str, table_marks: set[str], text: str, delimiter: str | None) -> bool:
    """Return whether `mark` is the decimal mark, in a column whose own cells do not show it."""
    if table_marks or mark == ",":
        return table_marks == {mark}
    if delimiter == "\t":  # 987 beside 1.234 looks like whole numbers
        return not re.search(r"^-?\d{3}$", text, re.MULTILINE)
    return delimiter != ";"

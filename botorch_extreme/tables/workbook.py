"""Tables saved as .xlsx workbooks."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from itertools import chain, islice
from typing import Any

from botorch_extreme.tables import limits
from botorch_extreme.tables.grid import Grid, gather
from botorch_extreme.tables.layout import HEAD_ROWS, find_layout
from botorch_extreme.tables.limits import TableError, unsaved_formula
from botorch_extreme.tables.names import listing
from botorch_extreme.tables.numbers import UNSAVED

Place = tuple[str, int, int]  # a sheet's title, and a row and a column from 1

_FORMULA = re.compile(rb"<(?:\w+:)?f[ >/]")
_STALE = re.compile(rb'fullCalcOnLoad="(?:1|true)"')


def is_workbook(data: bytes) -> bool:
    """Return whether a file is a zip archive, as a workbook is."""
    return data.startswith(b"PK\x03\x04")


def read_workbook(data: bytes, names: Sequence[str]) -> Grid:
    """Return the table on the one visible sheet that has the columns that the caller looks for."""
    with _opened(data, values=True) as book:
        return _read_sheets(book.worksheets, names, _unsaved(data, book))


def first_sheet(data: bytes) -> list[list[str]]:
    """Return every cell of the first sheet, as text."""
    with _opened(data, values=True) as book:
        sheet, unsaved = book.worksheets[0], _unsaved(data, book)
        if places := [place[1:] for place in unsaved if place[0] == sheet.title]:
            raise unsaved_formula(*min(places))
        return list(_rows(sheet, unsaved))


@contextmanager
def _opened(data: bytes, *, values: bool) -> Iterator[Any]:
    """Open the workbook. If `values`, each formula is replaced by the value saved for it."""
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            unpacked = sum(member.file_size for member in archive.infolist())
        if unpacked > limits.MAX_WORKBOOK_BYTES:
            raise TableError(
                "the workbook unpacks to more than the limit of "
                f"{limits.MAX_WORKBOOK_BYTES // 10**6} MB. Save the table as CSV."
            )
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=values)
            with closing(book):
                for sheet in book.worksheets:
                    sheet.reset_dimensions()  # some programs state them wrongly
                yield book
    except TableError:
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML parsers raise
        raise TableError(
            f"the file is not a readable .xlsx workbook ({error}). Save it again, as CSV or .xlsx."
        ) from error


def _unsaved(data: bytes, book: Any) -> set[Place]:
    """Return the places of formulas that were never calculated, as when a script wrote the file.

    They have no value, or else a zero in a workbook that asks to be recalculated.
    """
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        parts = [archive.read(name) for name in archive.namelist() if name.endswith(".xml")]
    if not any(map(_FORMULA.search, parts)):
        return set()
    stale, places = any(map(_STALE.search, parts)), set()
    with _opened(data, values=False) as formulas:
        for sheets in zip(book.worksheets, formulas.worksheets, strict=True):
            cells = (chain.from_iterable(sheet.iter_rows()) for sheet in sheets)
            for saved, cell in zip(*cells, strict=False):
                empty = saved.value is None and saved.data_type == "n"  # and not an empty text
                if cell.data_type == "f" and (empty or (stale and saved.value == 0)):
                    places.add((sheets[0].title, cell.row, cell.column))
    return places


def _read_sheets(sheets: Sequence[Any], names: Sequence[str], unsaved: set[Place]) -> Grid:
    tables = []
    for sheet in sheets:
        if sheet.sheet_state == "visible":
            head = list(islice(_rows(sheet, unsaved), HEAD_ROWS))
            layout = find_layout(head, names, spaced=False)
            tables.append(((layout.matches, bool(layout.numeric)), sheet, head, layout))
    if not tables:
        raise TableError("the workbook has no visible sheet. Unhide the one with the table.")
    merit, sheet, head, layout = max(tables, key=lambda table: table[0])
    rivals = [table[1].title for table in tables if table[0] == merit]
    if len(rivals) > 1 and layout.numeric and (layout.matches or not names or not layout.headings):
        raise TableError(
            f"the sheets {listing(rivals, ' and ')} each hold a table. "
            "Hide all but one, or save that one as a file of its own."
        )
    if layout.headings:
        layout.headings.extend([""] * (layout.width - len(layout.headings)))
    return gather(head, islice(_rows(sheet, unsaved), layout.start, None), layout, None)


def _rows(sheet: Any, unsaved: set[Place]) -> Iterator[list[str]]:
    for number, values in enumerate(sheet.iter_rows(values_only=True), start=1):
        row = [
            UNSAVED if (sheet.title, number, column) in unsaved else _as_text(value)
            for column, value in enumerate(values, start=1)
        ]
        while row and not row[-1]:
            row.pop()
        limits.check_shape(number, len(row))
        yield row


def _as_text(value: object) -> str:
    """Return a cell as text. A stored 1.234 gains a zero, so that it cannot be taken for 1234."""
    text = "" if value is None else str(value).strip()
    return text + "0" if isinstance(value, float) and re.search(r"\.\d{3}$", text) else text

"""Tables saved as .xlsx workbooks."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import closing
from itertools import islice
from typing import Any

from botorch_extreme.tables import limits
from botorch_extreme.tables.grid import Grid, gather
from botorch_extreme.tables.layout import HEAD_ROWS, find_layout
from botorch_extreme.tables.limits import TableError
from botorch_extreme.tables.names import listing


def read_workbook(data: bytes, names: Sequence[str]) -> Grid:
    """The table on the one visible sheet that has the columns that the caller looks for."""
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
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            with closing(book):
                return _read_sheets(book.worksheets, names)
    except TableError:
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML parsers raise
        raise TableError(
            f"the file is not a readable .xlsx workbook ({error}). Save it again, as CSV or .xlsx."
        ) from error


def _read_sheets(sheets: Sequence[Any], names: Sequence[str]) -> Grid:
    tables = []
    for sheet in sheets:
        if sheet.sheet_state == "visible":
            sheet.reset_dimensions()  # some programs state them wrongly
            head = list(islice(_rows(sheet), HEAD_ROWS))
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
    return gather(head, islice(_rows(sheet), layout.start, None), layout, None)


def _rows(sheet: Any) -> Iterator[list[str]]:
    for number, values in enumerate(sheet.iter_rows(values_only=True), start=1):
        row = [_as_text(value) for value in values]
        while row and not row[-1]:
            row.pop()
        limits.check_shape(number, len(row))
        yield row


def _as_text(value: object) -> str:
    """A cell as text. A stored 1.234 gains a zero, so that it cannot be taken for 1234."""
    text = "" if value is None else str(value).strip()
    return text + "0" if isinstance(value, float) and re.search(r"\.\d{3}$", text) else text

"""Tables saved as text: their encoding, and what separates their cells."""

import codecs
import csv
import io
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain, islice

from botorch_extreme.tables.grid import Grid, gather
from botorch_extreme.tables.layout import HEAD_ROWS, Layout, find_layout
from botorch_extreme.tables.limits import TableError, check_shape, quote
from botorch_extreme.tables.names import fold, without_unit
from botorch_extreme.tables.numbers import to_number

_DELIMITERS = ",;\t| "  # in order of preference; a space stands for any run of white space
_MAX_LINE = 1_000_000
_HEAD_CHARACTERS = 200_000
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = (
    *(f"cp{page}" for page in (1252, 1250, 1251, 1253, 1254, 1255, 1256, 1257, 932, 949, 950)),
    *("gb18030", "mac_roman", "cp850", "cp437"),
)
_END = "\0"  # a sentinel after the last line, which ends up in a cell if a quote is left open


@dataclass(frozen=True)
class TextTable:
    """A table that has been found in a text, before its rows are read.

    Attributes:
        lines: The first lines of the text.
        head: Their cells.
        layout: Where the table lies among them.
        delimiter: What separates the cells.
        rows: The cells of every row of the text. It can be read once.
    """

    lines: list[str]
    head: list[list[str]]
    layout: Layout
    delimiter: str
    rows: Iterator[list[str]]


def read_text(data: bytes, names: Sequence[str]) -> Grid:
    """Return the table in the bytes of a text file, given the columns that the caller looks for."""
    table = find_table(data, names)
    body = islice(table.rows, table.layout.start, None)
    return gather(table.head, body, table.layout, table.delimiter)


def decode(data: bytes, names: Sequence[str] = ()) -> str:
    """Return the text of a file. The `names` help to choose among legacy code pages."""
    return data.decode(_encoding(data, names), "replace").lstrip("\ufeff")


def find_table(data: bytes, names: Sequence[str]) -> TextTable:
    """Find the separator, the header and the first row of data in the bytes of a text file."""
    count = max(data.count(b"\n"), data.count(b"\r"))
    check_shape(count - 1, 1)
    lines = _lines(data, _encoding(data, names))
    first, size = [], 0
    for line in lines:
        first.append(line)
        size += len(line)
        if len(first) == HEAD_ROWS or (size > _HEAD_CHARACTERS and len(first) > 3):
            break

    delimiters = [d for d in _DELIMITERS if d in "; " or any(d in line for line in first)]
    if first and (declared := re.fullmatch(r'"?sep=(.)"?[,;\s]*', first[0], re.IGNORECASE)):
        delimiters, first[0] = [declared[1]], "\n"
    readings = []
    for delimiter in delimiters:
        try:
            head = [[cell.strip() for cell in row] for row in _split(first, delimiter)]
        except csv.Error:
            continue
        readings.append((find_layout(head, names, spaced=delimiter == " "), delimiter, head))
    if not readings:
        raise TableError("a cell is too long to be part of a table. Look for an unclosed quote.")
    layout, delimiter, head = max(readings, key=lambda reading: reading[0].merit)
    check_shape(count - layout.start, layout.width)
    if delimiter == "," and layout.width == 2:
        _refuse_decimal_commas(first, layout, names)
    if delimiter == " " and layout.headings and len(layout.headings) != layout.width:
        row = head[layout.start] if layout.start < len(head) else []
        layout.headings[:] = _spaced_headings(first[layout.header_row], row, layout)
    if delimiter == ";" and not any(";" in line for line in first):
        delimiter = "\t"  # one column: no semicolon hints at decimal commas

    rows = _checked(_split(chain(first, lines, [_END]), delimiter), delimiter, layout)
    return TextTable(first, head, layout, delimiter, rows)


def split_rows(data: bytes, is_value: Callable[[str], bool]) -> list[list[str]]:
    """Return every row of a small file, split by the delimiter that gives the most values."""
    lines, readings = list(_lines(data, _encoding(data, []))), {}
    for delimiter in _DELIMITERS:
        with suppress(csv.Error):
            readings[delimiter] = [list(map(str.strip, row)) for row in _split(lines, delimiter)]
    # Prefer a semicolon or a tab, since a comma may be a decimal mark.
    plain = [readings.get(delimiter, []) for delimiter in ";\t"]
    plain = [rows for rows in plain if sum(len(row) > 2 for row in rows) > 1]
    candidates = plain or list(readings.values())
    return max(candidates, key=lambda rows: sum(map(is_value, chain(*rows))), default=[])


def _encoding(data: bytes, names: Sequence[str]) -> str:
    """Return the encoding: by its mark, else Unicode, else the best code page for the `names`."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    start = data[:4096]
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 8 and min(even, odd) < max(even, odd) / 8:
        return "utf-16-be" if even > odd else "utf-16-le"
    try:
        if not data.isascii():
            data.decode()
    except UnicodeDecodeError:
        wanted = [fold(without_unit(name)) for name in names if not name.isascii()]

        def spelled(page: str) -> int:
            text = fold(data[:20_000].decode(page, "replace"))
            return sum(name in text for name in wanted)

        return max(_CODE_PAGES, key=spelled) if wanted else _CODE_PAGES[0]
    return "utf-8"


def _lines(data: bytes, encoding: str) -> Iterator[str]:
    with io.TextIOWrapper(io.BytesIO(data), encoding, errors="replace") as stream:
        line = stream.readline(_MAX_LINE).lstrip("\ufeff")
        while line:
            if line[-1] != "\n":
                if len(line) >= _MAX_LINE - 1 and "\0" not in line:
                    raise TableError(
                        f"a line is longer than the limit of {_MAX_LINE:,} characters. "
                        "Put each row of the table on its own line."
                    )
                line = line.rstrip("\x1a")  # the end-of-file mark of DOS
            if "\0" in line:
                raise TableError("the file is not text. Save the table as CSV or .xlsx.")
            yield line
            line = stream.readline(_MAX_LINE)


def _split(lines: Iterable[str], delimiter: str) -> Iterator[list[str]]:
    if delimiter == " ":
        lines = (" ".join(line.split()) for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _checked(rows: Iterator[list[str]], delimiter: str, layout: Layout) -> Iterator[list[str]]:
    """Yield the rows, and refuse an unclosed quote that would merge several into one cell."""
    number = 0
    try:
        for number, row in enumerate(rows, start=1):
            text = "".join(row)
            if text == _END:
                return
            if _END in text or ("\n" in text and _holds_rows(row, delimiter, layout)):
                number -= 1
                break
            yield row
    except csv.Error:
        pass
    raise TableError(
        f'row {number + 1} opens a quote (") that runs on over other rows. Close or remove it.'
    )


def _holds_rows(row: list[str], delimiter: str, layout: Layout) -> bool:
    inner = (line.split(delimiter) for cell in row for line in cell.split("\n")[1:])
    return bool(layout.numeric) and any(
        len(cells) == layout.width > 1
        and all(to_number(cells[j].strip()) is not None for j in layout.numeric)
        for cells in inner
    )


def _refuse_decimal_commas(lines: list[str], layout: Layout, names: Sequence[str]) -> None:
    """Refuse rows such as ``1,5`` where nothing tells one column from two."""
    if layout.headings:
        named = layout.matches != 1 or ", " not in lines[layout.header_row]
    else:
        named = len(names) == 2
    data = [line.strip() for line in lines[layout.start :] if line.strip()]
    if not named and data and all(re.fullmatch(r"-?\d+(,\d+)?", line) for line in data):
        raise TableError(
            f"row {layout.start + 1}: {quote(data[0])} is ambiguous: it could be one number or "
            "two. Give each column a heading, with no comma in it or space before it."
        )


def _spaced_headings(line: str, row: list[str], layout: Layout) -> list[str]:
    """Return space-separated headings, where one has several words or spans a date and a time."""
    headings = list(layout.headings or ())
    times = [j for j, cell in enumerate(row) if j and re.match(r"\d\d?:\d\d", cell)]
    if len(headings) + len(times) == layout.width:
        for j in times:
            headings.insert(j, "")
        return headings
    aligned = re.split(r"\s{2,}|\t", line.lstrip("#% \t").strip())
    return aligned if len(aligned) == layout.width else headings

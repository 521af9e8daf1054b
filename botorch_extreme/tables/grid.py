"""The rows of a file, gathered into columns of text."""

import re
from array import array
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from botorch_extreme.tables.layout import HEAD_ROWS, Layout, is_comment, is_rule
from botorch_extreme.tables.limits import TableError, check_shape, quote, unsaved_formula
from botorch_extreme.tables.numbers import UNSAVED, is_missing, resembles_number, to_number

_CHUNK = 2_000  # rows that are packed into an array at a time, to save memory
_TEXT = np.dtypes.StringDType()
_SUMMARY = re.compile(r"(?:grand |sub)?(?:totals?|sum|summe|mean|average):?", re.IGNORECASE)


@dataclass(frozen=True)
class Grid:
    """The cells of a table.

    Attributes:
        headings: The cells of the header, or None if there is none.
        cells: A `rows x columns` array of text.
        rows: The number of each row in the file, from 1.
        preamble: The rows above the data that are not empty.
        delimiter: What separated the cells, or None for a workbook.
    """

    headings: list[str] | None
    cells: np.ndarray
    rows: np.ndarray
    preamble: list[Sequence[str]]
    delimiter: str | None

    def column(self, position: int) -> list[str]:
        """Return the cells of one column, stripped of white space."""
        return list(map(str.strip, self.cells[:, position].tolist()))

    def refuse_unsaved(self, position: int) -> None:
        """Refuse a workbook's column that has a formula with no value."""
        if self.delimiter is None and (unsaved := self.cells[:, position] == UNSAVED).any():
            raise unsaved_formula(self.rows[unsaved.argmax()], position + 1)


def gather(
    head: Sequence[Sequence[str]], body: Iterable[list[str]], layout: Layout, delimiter: str | None
) -> Grid:
    """Gather rows of data, leaving out empty rows, comments, repeated headers and footnotes.

    Args:
        head: The rows in which the layout was found.
        body: Every row from ``layout.start`` on.
        layout: Where the table lies.
        delimiter: What separated the cells, or None for a workbook.
    """
    width = len(layout.headings) if layout.headings else layout.width
    check_shape(1, width)
    header = list(head[layout.header_row]) if layout.headings else []
    # A row of the right length that starts with any other character is plain data.
    openings = {"", "#", "%", "!", "/", "=", "_", "`", "\ufeff", *(cell[:1] for cell in header[:1])}
    chunks, chunk, numbers = [], [], array("q")
    closing: list[tuple[int, list[str]]] = []  # messages, which are dropped if no data follows
    for number, row in enumerate(body, start=layout.start + 1):
        opening = row[0].lstrip() if row else ""
        unusual = len(row) != width or opening[:1] in openings or opening[:2] == "--"
        if unusual or closing or (0 in layout.numeric and opening[0].isalpha()):
            row = [cell.strip().lstrip("\ufeff") for cell in row]
            if not any(row) or row == header or is_rule(row) or _is_remark(row, layout):
                continue
            if numbers and _is_closing(row, layout, width, bool(closing)):
                closing.append((number, row))
                continue
            for earlier, words in closing:
                chunk.append(_fitted(words, width, earlier, delimiter))
                numbers.append(earlier)
            row, closing = _fitted(row, width, number, delimiter), []
        chunk.append(row)
        numbers.append(number)
        if len(chunk) >= _CHUNK:
            check_shape(len(numbers), width)
            chunks.append(np.array(chunk, dtype=_TEXT))
            chunk = []
    cells = np.concatenate([*chunks, np.array(chunk, dtype=_TEXT).reshape(len(chunk), width)])

    end = len(cells)
    while end > 1 and _is_footnote(cells[end - 1].tolist(), cells[0, 0]):
        end -= 1
    if end > 1:
        _refuse_summary(cells[end - 1].tolist(), numbers[end - 1])
    preamble = [row for row in head[: layout.start] if any(row)]
    return Grid(layout.headings, cells[:end], np.array(numbers[:end]), preamble, delimiter)


def _is_remark(row: list[str], layout: Layout) -> bool:
    """Return whether a row is a comment, and not data with a label such as ``#12``."""
    if not is_comment(row):
        return False
    labelled = 0 not in layout.numeric and len(row) == layout.width and row[0][1:2] not in " "
    return not (labelled and any(to_number(cell) is not None for cell in row[1:]))


def _is_closing(row: list[str], layout: Layout, width: int, follows: bool) -> bool:
    """Return whether a row is a solver's message. `follows` says that the previous row is one."""
    words = re.findall(r"[^\W\d_]{3,}", " ".join(row))
    numbers = [j for j in layout.numeric if j < len(row) and resembles_number(row[j])]
    is_summary = _SUMMARY.fullmatch(row[0]) and len(row) == width
    if not words or is_missing(row[0]) or resembles_number(row[0]) or is_summary:
        return False
    if not (0 in layout.numeric or (not numbers and len(row) != width)):
        return False
    values = {*numbers, *(j for j, cell in enumerate(row) if is_missing(cell))}
    fits = len(row) == width and len(numbers) > 0 and values >= set(layout.numeric) - {0}
    # A row that only repeats one word, such as "failed", is data that cannot be read.
    one_word = len(row) == width and len(set(row) - {""}) == 1 and len(set(words)) == 1
    return not fits and (follows or not one_word)


def _fitted(row: list[str], width: int, number: int, delimiter: str | None) -> list[str]:
    """Pad or trim a row to the table's width. Refuse it if cells may be in the wrong columns."""
    if not width:
        raise TableError(f"the first {HEAD_ROWS} rows hold no table. Remove the rows above it.")
    if delimiter == " " and len(row) != width:
        raise TableError(
            f"row {number} has {len(row)} cells, but the table has {width} columns. Where spaces "
            "separate the cells, none can be empty or hold a space: separate them with commas."
        )
    if delimiter and any(row[width:]):
        raise TableError(
            f"row {number} has {len(row)} cells, but the table has {width} columns. Give every "
            f"column a heading, and put quotes round any cell that holds {delimiter!r}."
        )
    return row[:width] + [""] * (width - len(row))


def _is_footnote(row: list[str], first_label: str) -> bool:
    """Return whether a last row holds only a note, which is unlike the first row's label."""
    note = row[0].strip()
    if len(row) == 1 or any(map(str.strip, row[1:])) or is_missing(note):
        return False
    if resembles_number(note) or not re.search(r"[^\W\d_]{3}", note):
        return False
    first_label = first_label.strip()
    return resembles_number(first_label) or len(note.split()) > len(first_label.split())


def _refuse_summary(row: list[str], number: int) -> None:
    label = next(cell.strip() for cell in row if cell.strip())
    if _SUMMARY.fullmatch(label):
        raise TableError(
            f"row {number} is labelled {quote(label)}, so it may sum up the rows above it. "
            "Remove the row, or give it another label if it is data."
        )

"""One table in a solver's text: its headings, and its whole rows."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice, zip_longest

from botorch_extreme.study.external.reading.dialects import plain_table
from botorch_extreme.study.external.reading.numbers import is_cut_short, number
from botorch_extreme.tables import TableError
from botorch_extreme.tables.grid import Grid, gather
from botorch_extreme.tables.layout import Layout, is_comment, is_rule
from botorch_extreme.tables.names import match
from botorch_extreme.tables.numbers import is_missing, resembles_number, to_number
from botorch_extreme.tables.text import TextTable, find_table

_MOST_HEADER_LINES = 5
COMPARED_ROWS = 20  # how many of the last values show the format that the very last should have


def read_rows(text: str, names: Sequence[str]) -> tuple[Grid, list[str]]:
    """Return a solver's table, and the lines of words that close it.

    Args:
        text: The table.
        names: The headings that are wanted. They may be spread over several lines.

    Raises:
        TableError: If a row is cut short, or its cells could be in the wrong columns.
    """
    if "\0" in text:
        raise TableError("it is not text, or a part of it was never written.")
    text = plain_table(text)
    table = find_table(text.encode("utf-8", "replace"), names)
    layout = _with_whole_header(table, names)
    closing: list[list[str]] = []
    lengths: list[int] = []
    rows = _without_closing(table, layout, closing, lengths)
    grid = gather(table.head, rows, layout, table.delimiter)
    if not len(grid.rows):
        raise TableError("there are no rows of data.")
    ended = bool(closing) or text[-1].isspace() or grid.rows[-1] <= text.count("\n")
    _check_last_row(grid, layout, lengths, ended=ended)
    return grid, [" ".join(row) for row in closing if any(row)]


def _without_closing(
    table: TextTable, layout: Layout, closing: list[list[str]], lengths: list[int]
) -> Iterator[list[str]]:
    """Yield the rows, except for closing lines of words, which are collected in `closing`.

    The number of cells in each row of data is put in `lengths`.
    """
    header = table.head[layout.header_row] if layout.headings else []
    for row in islice(table.rows, layout.start, None):
        first = row[0].strip() if row else ""
        if _is_other_header(row, header):
            raise TableError(
                "another table follows it, under another header. Say which to read, with `after`."
            )
        has_value = first[:1].isdigit() or to_number(first) is not None
        if not has_value and 0 in layout.numeric and (_is_sentence(row, layout) or not any(row)):
            if any(row) or closing:
                closing.append(row)
                continue
        elif any(row) and (has_value or not (is_rule(row) or is_comment(row))):
            lengths.append(len(row))
        yield from closing
        closing.clear()
        yield row


def _is_other_header(row: list[str], header: list[str]) -> bool:
    """Return whether a row is a comment that starts like the header but differs from it."""
    if len(row) != len(header) or not is_comment(row) or not is_comment(header):
        return False
    cells, start = [cell.strip() for cell in row], 2 if header[0] in "#%!" else 1
    return cells[:start] == header[:start] and cells != header


def _is_sentence(row: list[str], layout: Layout) -> bool:
    cells = [cell.strip() for cell in row if cell.strip()]
    words = [cell for cell in cells if re.search(r"[^\W\d]{2}", cell) and not is_missing(cell)]
    return bool(words) and not _repeats(cells, layout) and not resembles_number(cells[0])


def _check_last_row(grid: Grid, layout: Layout, lengths: list[int], *, ended: bool) -> None:
    """Refuse a last row that is shorter than the others, or that is not a row of numbers."""
    *earlier, last = (list(map(str.strip, row)) for row in grid.cells[-COMPARED_ROWS:].tolist())
    fault = f"row {grid.rows[-1]}, the last, "
    for cell in (last[j] for j in layout.numeric if j < len(last)):
        if not (resembles_number(cell) or is_missing(cell)):
            raise TableError(f"{fault}has {cell[:40]!r} where the others have a number.")
    # EnergyPlus leaves out the empty cells at the end of a row, so a short row may be whole.
    short = len(lengths) > 1 and lengths[-1] < max(lengths)
    cut = short and (not ended or lengths[-1] not in lengths[:-1])
    if len(lengths) == 1:
        cut = lengths[0] < sum(map(bool, grid.headings or ()))
    if not ended and not cut:
        above = [row[-1] for row in earlier if to_number(row[-1]) is not None]
        always_filled = bool(above) and len(above) == len(earlier)
        cut = is_cut_short(last[-1], above) if last[-1] else always_filled
    if cut:
        cure = "" if ended else " If it is whole, make the solver end the line."
        raise TableError(f"{fault}is cut short: the solver did not finish writing it.{cure}")


def _with_whole_header(table: TextTable, names: Sequence[str]) -> Layout:
    """Return the layout, with one heading for each column from a header of several lines."""
    layout, head = table.layout, table.head
    if layout.headings is None or not layout.numeric or layout.width == len(layout.headings) == 1:
        return layout
    below = range(layout.start, len(head))
    start = next((i for i in below if not _is_words(head[i]) or _repeats(head[i], layout)), None)
    if start is None:
        return layout
    fits = table.delimiter != " " or len(layout.headings) == layout.width
    layout = replace(layout, start=start)
    if fits and layout.matches == len(names):
        return layout
    lines = _header_lines(table, layout)
    if not fits and layout.width > 1 and not any(sum(map(bool, line)) > 1 for line in lines):
        return layout  # a column may be blank, so the rows will be refused
    for count in range(len(lines), 0, -1):  # the first lines may be titles, and the last units
        for chosen in (lines[-count:], lines[:count]):
            if len(match(names, headings := _joined(chosen))) == len(names):
                return replace(layout, headings=headings)
    return layout if fits or not lines else replace(layout, headings=_joined(lines))


def _header_lines(table: TextTable, layout: Layout) -> list[list[str]]:
    """Return the words that each line of the header has above each column."""
    head, top = table.head, layout.header_row
    while top and layout.header_row - top < _MOST_HEADER_LINES:
        if not any(head[top - 1]) or not _is_words(head[top - 1]):
            break
        top -= 1
    rows = [i for i in range(top, layout.start) if any(head[i]) and not is_rule(head[i])]
    if table.delimiter != " ":
        return [head[i] for i in rows]
    return list(filter(None, (_aligned(table.lines[i], table.lines[layout.start]) for i in rows)))


def _joined(lines: Sequence[Sequence[str]]) -> list[str]:
    return [" ".join(filter(None, column)) for column in zip_longest(*lines, fillvalue="")]


def _repeats(cells: Sequence[str], layout: Layout) -> bool:
    """Return whether a row has one word, such as "diverged", in every column, and so is data."""
    return len(cells) == layout.width and len(set(cells)) == 1 and any(cells)


def _is_words(row: Sequence[str]) -> bool:
    return not any(resembles_number(cell) or number(cell) is not None for cell in row)


def _aligned(line: str, row: str) -> list[str]:
    """Return the words of a line that stand above each cell of a row, or none if they do not."""
    cells = [found.span() for found in re.finditer(r"\S+", row.expandtabs())]
    phrases = list(re.finditer(r"\S+(?: \S+)*", re.sub(r"^\s*[#%!]", " ", line).expandtabs()))
    if len(phrases) >= len(cells):
        return [phrase[0] for phrase in phrases] if len(phrases) == len(cells) else []
    words = [""] * len(cells)
    for phrase in phrases:
        overlaps = [min(end, phrase.end()) - max(start, phrase.start()) for start, end in cells]
        column = overlaps.index(max(overlaps))
        words[column] = f"{words[column]} {phrase[0]}".strip()
    return words

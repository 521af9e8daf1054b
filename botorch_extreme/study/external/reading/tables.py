"""The tables in a solver's text: where each begins and ends, its headings, and its whole rows."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice, zip_longest

from botorch_extreme.study.external.reading.labels import find_label
from botorch_extreme.study.external.reading.numbers import is_cut_short, number
from botorch_extreme.study.external.reading.vectors import without_vectors
from botorch_extreme.tables import TableError
from botorch_extreme.tables.grid import Grid, gather
from botorch_extreme.tables.layout import Layout, is_comment, is_rule
from botorch_extreme.tables.names import match
from botorch_extreme.tables.numbers import is_missing, resembles_number, to_number
from botorch_extreme.tables.text import TextTable, find_table

_MOST_HEADER_LINES = 5
_COMPARED_ROWS = 20
_TIME = re.compile(r"\b(?:time|t)\b *[=:]? *(\S+)", re.IGNORECASE)
# In fields of a fixed width, a minus sign takes the place of the space.
_FUSED = re.compile(
    r"(?<!\S)(?:[-+]?\d*\.\d+(?:[eEdD][-+]\d+)?|\d+)(?:-\d*\.\d+(?:[eEdD][-+]\d+)?)+"
)


@dataclass(frozen=True)
class Block:
    """The text of one table.

    Attributes:
        text: Its lines. The last has no line end if the file has none there.
        time: The time that its heading states, if it does.
    """

    text: str
    time: float | None = None


def blocks_after(text: str, label: str) -> list[Block]:
    """Return the table below each line that holds a label, down to the next empty line.

    Lines that mention the label above the first table, such as an echo of the input, are skipped.
    """
    starts = sorted({text.rfind("\n", 0, each.start()) + 1 for each in find_label(text, label)})
    blocks: list[Block] = []
    for start, end in zip_longest(starts, starts[1:]):
        heading, *lines = text[start:end].splitlines(keepends=True)
        first = next((i for i, line in enumerate(lines) if _is_row(line)), None)
        if first is None and not blocks and end is not None:
            continue
        first = first or 0
        last = next((i for i in range(first + 1, len(lines)) if not lines[i].strip()), len(lines))
        stated = _TIME.search(heading)
        time = number(stated[1].rstrip(",;:")) if stated else None
        # The label may lie in the header itself. Another heading with a time is another table.
        other = next((i for i in range(first) if time and _stated_time(lines[i])), last)
        is_header = _fits_above(heading, lines[:first], lines[first : first + 1])
        blocks.append(Block((heading if is_header else "\n") + "".join(lines[:other]), time))
    return blocks


def _stated_time(line: str) -> bool:
    stated = _TIME.search(line)
    return stated is not None and number(stated[1]) is not None


def _cells(line: str) -> list[str]:
    return re.findall(r'[^\s,;|()"]+', line)


def _is_row(line: str) -> bool:
    """Whether a line opens with a number and is no sentence, or is mostly numbers."""
    cells = _cells(_split_fused(line))
    if not cells or is_comment(cells):
        return False
    values = [number(cell) is not None for cell in cells]
    if all(set(cell) == {"*"} for cell in cells):
        return len(cells) > 1  # one run of stars is a rule
    return (values[0] and "*" not in cells[0]) or 2 * sum(values) > max(len(values), 2)


def _fits_above(heading: str, between: list[str], first_row: list[str]) -> bool:
    """Whether a line is the only one above a table that has a word for each of its columns."""
    words = _cells(heading.lstrip("#% \t"))
    alone = not any(re.search(r"\w", line) for line in between)
    fits = [len(words) == len(_cells(row)) > 1 for row in first_row]
    return alone and any(fits) and all(number(word) is None for word in words)


def _split_fused(text: str) -> str:
    return _FUSED.sub(lambda found: re.sub(r"(?<=\d)-", " -", found[0]), text)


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
    text = without_vectors(text)
    if not re.search("[,;|]", text[-1000:]):
        text = _split_fused(text)
    table = find_table(text.encode("utf-8", "replace"), names)
    layout = _with_whole_header(table, names)
    closing: list[list[str]] = []
    lengths: list[int] = []
    rows = _without_closing(islice(table.rows, layout.start, None), layout, closing, lengths)
    grid = gather(table.head, rows, layout, table.delimiter)
    if not len(grid.rows):
        raise TableError("there are no rows of data.")
    ended = bool(closing) or text[-1].isspace() or grid.rows[-1] <= text.count("\n")
    _check_last_row(grid, layout, lengths, ended=ended)
    return grid, [" ".join(row) for row in closing if any(row)]


def _without_closing(
    rows: Iterator[list[str]], layout: Layout, closing: list[list[str]], lengths: list[int]
) -> Iterator[list[str]]:
    """Yield the rows, but leave in `closing` any last ones that have words for a first number.

    The number of cells in each row of data is put in `lengths`.
    """
    for row in rows:
        first = row[0].strip() if row else ""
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


def _is_sentence(row: list[str], layout: Layout) -> bool:
    cells = [cell.strip() for cell in row if cell.strip()]
    words = [cell for cell in cells if re.search(r"[^\W\d]{2}", cell) and not is_missing(cell)]
    # A row that only repeats one word, such as "diverged", is data that cannot be read.
    repeats = len(cells) == layout.width and len(set(cells)) == 1
    return bool(words) and not repeats and not resembles_number(cells[0])


def _check_last_row(grid: Grid, layout: Layout, lengths: list[int], *, ended: bool) -> None:
    """Refuse a last row that is shorter than its fellows, or that is no row of numbers."""
    *earlier, last = (
        [cell.strip() for cell in row] for row in grid.cells[-_COMPARED_ROWS:].tolist()
    )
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
        cut = (
            is_cut_short(last[-1], above)
            if last[-1]
            else bool(above) and len(above) == len(earlier)
        )
    if cut:
        cure = "" if ended else " If it is whole, make the solver end the line."
        raise TableError(f"{fault}is cut short: the solver did not finish writing it.{cure}")


def _with_whole_header(table: TextTable, names: Sequence[str]) -> Layout:
    """Return the layout, with one heading for each column from a header of several lines."""
    layout, head = table.layout, table.head
    if layout.headings is None or not layout.numeric:
        return layout
    start = layout.start
    while (
        start < len(head)
        and _is_words(head[start])
        and len(set(head[start]) - {""}) < 2 * len(head[layout.header_row])
    ):
        if len(head[start]) == layout.width > 1 and len(set(head[start])) == 1:
            break
        start += 1
    if start == len(head) or (layout.width == 1 and len(layout.headings) == 1):
        return layout
    fits = table.delimiter != " " or len(layout.headings) == layout.width
    if fits and layout.matches == len(names):
        return replace(layout, start=start)
    top = layout.header_row
    while top and layout.header_row - top < _MOST_HEADER_LINES and any(head[top - 1]):
        if not _is_words(head[top - 1]):
            break
        top -= 1
    lines = [i for i in range(top, start) if any(head[i]) and not is_rule(head[i])]
    if table.delimiter == " ":
        parts = [_aligned(table.lines[i], table.lines[start]) for i in lines]
        if not fits and not any(sum(map(bool, each)) > 1 for each in parts) and layout.width > 1:
            return replace(layout, start=start)  # a column may be blank, and the rows are refused
    else:
        parts = [head[i] for i in lines]
    parts = [each for each in parts if each]
    for count in range(len(parts), 0, -1):  # the first lines may be titles
        for chosen in (parts[-count:], parts[:count]):
            columns = zip_longest(*chosen, fillvalue="")
            headings = [" ".join(filter(None, column)) for column in columns]
            if len(match(names, headings)) == len(names):
                return replace(layout, headings=headings, start=start)
    if parts and not fits:
        headings = [" ".join(filter(None, column)) for column in zip(*parts, strict=True)]
        return replace(layout, headings=headings, start=start)
    return replace(layout, start=start)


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

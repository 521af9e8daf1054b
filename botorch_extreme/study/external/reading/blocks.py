"""Where each table below a label begins and ends."""

from __future__ import annotations

import re
from dataclasses import dataclass
from itertools import zip_longest

from botorch_extreme.study.external.reading.dialects import split_fused
from botorch_extreme.study.external.reading.labels import find_label
from botorch_extreme.study.external.reading.numbers import NUMBER, number
from botorch_extreme.tables.layout import is_comment

_TIME = re.compile(r"\b(?:(?i:time)|t)\b *[=:]? *(\S+)")


@dataclass(frozen=True)
class Block:
    """The text of one table.

    Attributes:
        text: Its lines. The last has no line end if the file has none there.
        time: The time that its heading states, if it does.
        goes_on: Whether the lines after it may be further rows of the same table.
    """

    text: str
    time: float | None = None
    goes_on: bool = False


def blocks_after(text: str, label: str) -> list[Block]:
    """Return the table below each line that holds a label, down to the next empty line.

    Lines that mention the label above the first table, such as an echo of the input, are skipped.
    A later one with no table of its own gives a block with no rows.
    """
    starts = sorted({text.rfind("\n", 0, each.start()) + 1 for each in find_label(text, label)})
    blocks: list[Block] = []
    known: dict[str, set[str]] = {}  # for each heading, the lines between it and its first table
    for start, end in zip_longest(starts, starts[1:]):
        heading, *lines = re.findall(r"[^\n]*\n|[^\n]+", text[start:end])
        first = next((i for i, line in enumerate(lines) if _is_row(line)), None)
        if first is None and not blocks and end is not None:
            continue
        time, header = _stated_time(heading), lines[: first or 0]
        wording = set(map(_wording, header)) - {""}
        # Rows belong to another table if new words or a second time stand above them.
        is_foreign = not wording <= known.setdefault(_wording(heading), wording)
        if is_foreign or (time is not None and any(_stated_time(x) is not None for x in header)):
            blocks.append(Block("", time))
            continue
        body = lines[len(header) :]
        top = heading if body and _names_columns(heading, header, body[0]) else "\n"
        rows, goes_on = _rows(body, header)
        blocks.append(Block("".join([top, *header, *rows]), time, goes_on))
    return blocks


def _rows(lines: list[str], header: list[str]) -> tuple[list[str], bool]:
    """Return the first rows, with those of any further pages, and whether yet more may follow.

    A page begins by repeating lines of the header, and no others.
    """
    repeated = set(map(_wording, header)) - {""}
    titles = [wording for wording in map(_wording, header) if wording][-1:]
    rows: list[str] = []
    between: list[str] | None = None  # the wording of each line since an empty one
    for line in lines:
        if between is None and (line.strip() or not rows):
            rows.append(line)
        elif not _is_row(line):
            between = [*(between or ()), _wording(line)]
        elif (words := set(between or ()) - {""}) and words <= repeated:
            rows, between = [*rows, line], None
        else:
            alike = len(_cells(line)) == len(_cells(rows[0]))
            return rows, alike and (not words or any(title in words for title in titles))
    return rows, False


def _wording(line: str) -> str:
    """Return the words of a line, which stay the same from one step or page to the next."""
    return " ".join(re.findall(r"[^\W\d]+", NUMBER.sub("", line)))


def _stated_time(line: str) -> float | None:
    stated = _TIME.search(line)
    return number(stated[1].rstrip(",;:")) if stated else None


def _cells(line: str) -> list[str]:
    return re.findall(r'[^\s,;|()"]+', split_fused(line))


def _is_row(line: str) -> bool:
    """Return whether a line opens with a number, or is mostly numbers."""
    cells = _cells(line)
    if not cells or is_comment(cells):
        return False
    values = [number(cell) is not None for cell in cells]
    if all(set(cell) == {"*"} for cell in cells):
        return len(cells) > 1  # a single run of stars is a horizontal rule
    return (values[0] and "*" not in cells[0]) or 2 * sum(values) > max(len(values), 2)


def _names_columns(heading: str, between: list[str], first_row: str) -> bool:
    """Return whether a heading is the only text above a table, and has a word for each column."""
    words = re.findall(r"[^\s,;|]+", heading.lstrip("#% \t\f"))
    alone = not any(map(_wording, between))
    fits = len(words) == len(_cells(first_row)) > 1
    return alone and fits and all(number(word) is None for word in words)

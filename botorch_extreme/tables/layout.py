"""Finding the header and the first row of data among titles, comments and units."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

from botorch_extreme.tables.names import spellings
from botorch_extreme.tables.numbers import is_missing, resembles_number, to_number

HEAD_ROWS = 500  # the header is looked for in this many rows

_SYMBOL = (
    r"(?:[kMGcmµμun]?(?:m|g|s|N|Nm|Pa|J|W|Wh|V|A|K|Hz|t|l|L|rad|mol|bar|Ω|[Oo]hm)|°[CF]?|%|1"
    r"|deg[CFT]?|degrees?|secs?|seconds?|met(?:er|re)s?|min|h|hr|yr|ft|in|kn|kts?|psi|lbf?|rpm"
    r"|mo|dy|mn|hhmm|hPa|n?mi)"
    r"(?:\^?-?\d|[²³])?"
)
_UNIT = re.compile(rf"[(\[].*[)\]]|{_SYMBOL}(?:[/*·. ]{_SYMBOL})*|-?")
# A row of numbers, split at the wrong character, can pass for a header.
_UNSPLIT = re.compile(r"(?=.*[,;|\s])(?=.*\d)[\d\WeEdD]+")
_FIELD_WIDTH = re.compile(r"\d+[sdnSDN]")  # the row below the header of a USGS table
_RULE = re.compile(r"[-=_:+| ]*|```\w*")
_COMMENT = re.compile(r"(?!#(?:N/A|NV|[A-Z/0]+[!?])$)(?:#+|%+(?=\s|$)|!+|//)\s*")


def is_comment(row: Sequence[str]) -> bool:
    """Return whether a row opens with a comment sign. A spreadsheet's ``#N/A`` is not one."""
    return bool(row and _COMMENT.match(row[0]))


def is_unit(text: str) -> bool:
    """Return whether a text is a usual unit, or anything in brackets."""
    return bool(_UNIT.fullmatch(text))


def is_rule(row: Sequence[str]) -> bool:
    """Return whether a row is a line drawn across the table."""
    return all(map(_RULE.fullmatch, row)) and any(len(cell) > 2 for cell in row)


@dataclass(frozen=True)
class Layout:
    """Where a table lies among the first rows of a file.

    Attributes:
        headings: The cells of the header, or None if there is none.
        header_row: The position of the header, or -1.
        start: The position of the first row of data.
        width: The usual number of cells in a row of data.
        numeric: The positions of the columns that usually hold numbers.
        matches: How many of the names asked for are in the header.
        digits: How many digits lie in cells that are numbers.
    """

    headings: list[str] | None
    header_row: int
    start: int
    width: int
    numeric: tuple[int, ...]
    matches: int
    digits: int

    @property
    def merit(self) -> tuple[int, bool, int]:
        """A sort key for the ways to split one file. The most plausible is the greatest."""
        headings = self.headings or []
        fits = bool(self.numeric) and len(headings) > max(self.numeric)
        fits = fits and not any(map(_UNSPLIT.fullmatch, headings))
        return self.matches, fits, self.digits


def find_layout(rows: Sequence[Sequence[str]], names: Sequence[str], *, spaced: bool) -> Layout:
    """Find the table in rows of stripped cells.

    Args:
        rows: The first rows of the file, empty ones included.
        names: The columns that the caller looks for, if any.
        spaced: Whether the rows were split at white space, which also splits headings.
    """
    numbers = [tuple(j for j, c in enumerate(row) if to_number(c) is not None) for row in rows]
    data = [i for i, row in enumerate(rows) if numbers[i] and not is_comment(row)]
    data = data or [i for i, found in enumerate(numbers) if found]
    votes: Counter[tuple[tuple[int, ...], int]] = Counter()
    for i in reversed(data):
        votes[numbers[i], len(rows[i])] += len(numbers[i])
    numeric, width = votes.most_common(1)[0][0] if votes else ((), 0)
    digits = sum(sum(map(str.isdigit, rows[i][j])) for i in data for j in numbers[i])

    texts = {
        i: _headings(row, width, spaced)
        for i, row in enumerate(rows)
        if any(row) and len(numbers[i]) < len(row)
    }
    header, matches = _named_header(texts, numbers, names)
    start = header + 1
    if not matches and numeric:
        first = next(i for i in data if set(numbers[i]) >= set(numeric))
        header, start = _header_above(rows, texts, numbers, first, numeric)
    elif not matches and texts:
        header = min(texts)
        start = header + 1
    headings = texts.get(header, list(rows[header])) if header >= 0 else None
    while headings and start < len(rows) and _is_filler(rows[start]):
        start += 1
    if headings and len(headings) == width - 1 and _has_row_names(rows[start:], width):
        headings = ["", *headings]
    return Layout(headings, header, start, width, numeric, matches, digits)


def _has_row_names(rows: Sequence[Sequence[str]], width: int) -> bool:
    """Return whether the rows start with R's row names: rising integers, or distinct words."""
    labels = [row[0] for row in rows if len(row) == width]
    if all(map(str.isdecimal, labels)):
        numbers = [int(label) for label in labels]
        rising = all(a < b for a, b in pairwise(numbers))
        return len(numbers) > 1 and rising and numbers[0] <= len(labels)
    return len(set(labels)) == len(labels) and all(label[:1].isalpha() for label in labels)


def _headings(row: Sequence[str], width: int, spaced: bool) -> list[str]:
    """Return a row as headings, without any comment sign, and with each unit joined to its name."""
    cells = list(row)
    if is_comment(row) and (bare := _COMMENT.sub("", cells[0], count=1)):
        cells[0] = bare
    elif spaced and is_comment(row) and "".join(cells[1:2]).startswith(("(", "[")):
        return cells[1:]  # a row of units
    elif spaced and cells[0] in ("#", "%", "!", "//") and len(cells) != width:
        del cells[0]
    if not spaced:
        return cells
    joined: list[str] = []
    for cell in cells:
        if joined and cell.startswith(("(", "[")) and not joined[-1].endswith((")", "]")):
            joined[-1] += " " + cell
        else:
            joined.append(cell)
    return joined


def _named_header(
    texts: dict[int, list[str]], numbers: Sequence[tuple[int, ...]], names: Sequence[str]
) -> tuple[int, int]:
    """Return the row that holds the most of the names, and how many it holds."""
    wanted = [spellings(name) for name in names]
    best, header = (0, False), -1
    if not wanted:
        return -1, 0
    for i, cells in texts.items():
        present = set().union(*map(spellings, cells))
        merit = sum(bool(forms & present) for forms in wanted), not numbers[i]
        # In a tie, take the last row before any data. The others are notes about the columns.
        if merit[0] and (merit > best or (merit == best and not any(numbers[header:i]))):
            best, header = merit, i
    return header, best[0]


def _header_above(
    rows: Sequence[Sequence[str]],
    texts: dict[int, list[str]],
    numbers: Sequence[tuple[int, ...]],
    first: int,
    numeric: tuple[int, ...],
) -> tuple[int, int]:
    """Return the header's row (or -1) and the first data row, searching upwards from `first`."""
    if _counts_columns(rows, first):
        return first, first + 1
    start = first
    for i in range(first - 1, -1, -1):
        row = rows[i]
        if not any(row) or is_rule(row) or _is_widths(row) or (_is_dashes(row) and i):
            continue
        cells = texts.get(i, row)
        under = [cells[j] for j in numeric if j < len(cells)]
        if is_comment(row):
            if numbers[i] or len(cells) != len(rows[first]):
                continue
        elif _counts_columns(rows, i):
            return i, i + 1
        elif not _is_units(row) and (
            2 * len(set(numbers[i]) & set(numeric)) >= len(numeric)
            or (any(under) and all(is_missing(c) or resembles_number(c) for c in under))
            or any(to_number(c) is not None and not c.isdigit() for c in under)
        ):
            start = i  # data, with a bad cell that will be reported
            continue
        elif sum(map(bool, cells)) == 1 < len(numeric) - (not cells[0]):
            continue  # a title
        above = len(texts.get(i - 1, ())) == len(cells) and not numbers[i - 1]
        if above and (_is_units(cells) or (is_comment(row) and _has_units(cells, texts[i - 1]))):
            return i - 1, i + 1
        return i, i + 1
    return -1, start


def _counts_columns(rows: Sequence[Sequence[str]], i: int) -> bool:
    """Return whether a row is the header 0, 1, 2, ... that pandas writes over unnamed columns."""
    cells = list(rows[i][1:] if rows[i][0] == "" else rows[i])
    below = rows[i + 1][-len(cells) :] if i + 1 < len(rows) else []
    counts = len(cells) > 1 and cells == [str(j) for j in range(len(cells))]
    return counts and bool(below) and all("." in cell for cell in below)


def _is_units(row: Sequence[str]) -> bool:
    stated = [cell for cell in row if not is_missing(cell) and cell != "1"]
    return any(not resembles_number(c) for c in stated) and all(map(_UNIT.fullmatch, stated))


def _has_units(row: Sequence[str], above: Sequence[str]) -> bool:
    """Return whether a row has more units than the one above it, and is at least half units."""
    own, other = (sum(bool(_UNIT.fullmatch(cell)) for cell in each) for each in (row, above))
    return 2 * own >= len(row) and own > other


def _is_dashes(row: Sequence[str]) -> bool:
    """Return whether a row holds only dashes, as the units of dimensionless quantities."""
    return any(row) and all(cell in ("", "-", "--", "\u2013", "\u2014") for cell in row)


def _is_widths(row: Sequence[str]) -> bool:
    return len(row) > 1 and all(map(_FIELD_WIDTH.fullmatch, row))


def _is_filler(row: Sequence[str]) -> bool:
    return not any(row) or is_rule(row) or _is_units(row) or _is_dashes(row) or _is_widths(row)

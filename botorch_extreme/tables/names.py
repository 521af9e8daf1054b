"""Matching the names that a caller asks for to a table's headings, or to its cells."""

import difflib
import re
import unicodedata
from collections.abc import Sequence

import numpy as np
import pandas as pd

from botorch_extreme.tables.limits import TableError, quote

_UNIT = re.compile(r"(?<=[^(\[])[(\[\uff08].{0,40}[)\]\uff09]$")
_JOINERS = re.compile(r"[\s_()\[\]\u200b\ufeff]|-(?=\w)")


def fold(name: str) -> str:
    """Return a name in lower case, without its spaces, underscores and brackets."""
    return _JOINERS.sub("", unicodedata.normalize("NFKC", name).casefold())


def without_unit(name: str) -> str:
    """Return a name without its unit: ``"height (m)"`` becomes ``"height"``."""
    return _UNIT.sub("", name).strip()


def spellings(name: str) -> set[str]:
    """Return the folded forms of a name, with and without its unit."""
    return {fold(name), fold(without_unit(name))} - {""}


def _distance(name: str, heading: str) -> int | None:
    """Return how loosely a heading spells a name, from 0 to 2, or None if it is another name.

    A unit on one side is overlooked. Different units on the two sides are not.
    """
    if fold(name) == fold(heading):
        return 0
    pairs = [(name, without_unit(heading)), (without_unit(name), heading)]
    if any(a == b for a, b in pairs):
        return 1
    return 2 if any(fold(a) == fold(b) for a, b in pairs) else None


def match(names: Sequence[str], headings: Sequence[str]) -> dict[str, int]:
    """Return the position of the column for each name that has one.

    Raises:
        TableError: If a name fits two columns, or a column fits two names equally well.
    """
    found = {name: [i for i, h in enumerate(headings) if h == name] for name in names}
    unmatched = [name for name in found if not found[name]]
    for i, heading in enumerate(headings):
        if heading in found:
            continue
        fits = {name: d for name in unmatched if (d := _distance(name, heading)) is not None}
        nearest = [name for name in fits if fits[name] == min(fits.values())]
        if len(nearest) > 1:
            raise TableError(
                f"the heading {quote(heading)} could mean {listing(nearest, ' or ')}. "
                "Spell it exactly as one of them."
            )
        if nearest:
            found[nearest[0]].append(i)
    for name, positions in found.items():
        if len(positions) > 1:
            which = " and ".join(f"{i + 1} ({quote(headings[i])})" for i in positions[:2])
            raise TableError(f"columns {which} could both be {quote(name)}. Rename or remove one.")
    return {name: positions[0] for name, positions in found.items() if positions}


def listing(names: Sequence[str], separator: str = ", ") -> str:
    """Return quoted names for a message, cut short if there are many."""
    return separator.join(map(quote, names[:40])) + (", ..." if len(names) > 40 else "")


def absent(names: Sequence[str], headings: Sequence[str], used: Sequence[int]) -> TableError:
    """Return the error for names that have no column, with the nearest unused heading."""
    unused = {fold(without_unit(h)): h for i, h in enumerate(headings) if i not in used}
    nearest = difflib.get_close_matches(fold(without_unit(names[0])), unused, n=1)
    cure = f"Is {quote(unused[nearest[0]])} meant as {quote(names[0])}? " if nearest else ""
    return TableError(
        f"there is no column {listing(names, ' or ')}. The columns are {listing(headings)}. "
        f"{cure}Add or rename a column."
    )


def label_positions(cells: pd.Series, labels: Sequence[str], may_be_empty: bool) -> np.ndarray:
    """Return the position of each cell among the `labels`, or NaN where it is empty.

    Letter case does not matter, unless two labels differ in nothing else. A spreadsheet may have
    turned the label 1 into the number 1.0.
    """
    positions: dict[str, float] = {"": np.nan} if may_be_empty else {}
    if len({label.casefold() for label in labels}) == len(labels):
        positions |= {label.casefold(): k for k, label in enumerate(labels)}
    positions |= {label: k for k, label in enumerate(labels)}
    found = []
    for row, cell in cells.items():
        forms = [
            each for each in (cell, cell.casefold(), cell.removesuffix(".0")) if each in positions
        ]
        if not forms:
            raise TableError(
                f"row {row}, column {quote(str(cells.name))}: {quote(cell)} is none of the names "
                f"{listing(list(labels))}. Correct it, or add that name to the input."
            )
        found.append(positions[forms[0]])
    return np.array(found, dtype=float)

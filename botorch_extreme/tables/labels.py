"""A column whose cells are names from a known list."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from botorch_extreme.tables.limits import TableError, quote
from botorch_extreme.tables.names import listing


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

"""Reading a table of samples with its weights or counts. Rows with a missing value are dropped."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from botorch_extreme.core.arrays import as_array
from botorch_extreme.tables import TableError, read_table
from botorch_extreme.tables.codes import Missing
from botorch_extreme.tables.diagram import read_diagram
from botorch_extreme.tables.names import match

GRID = "grid"
_SHARES = 101  # fractional counts with a sum up to this are taken for shares or percentages


def read_samples(
    table: Any,
    columns: Sequence[str] | None,
    weights: Any,
    counts: Any,
    missing: Missing,
    *,
    may_have_gaps: bool = False,
) -> tuple[pd.DataFrame, np.ndarray | None]:
    """Return the input columns, and the checked weights or counts if there are any.

    An empty cell is refused, unless the table `may_have_gaps`.
    """
    options: dict[str, Any] = {"missing": missing, "refuse_codes": True}
    options["allow_missing"] = may_have_gaps or ()
    if weights is not None and counts is not None:
        raise ValueError("Give weights or counts, not both.")
    given, kind = (weights, "weight") if counts is None else (counts, "count")
    if isinstance(counts, str) and counts == GRID and not _has_column(table, GRID):
        frame = read_diagram(table, columns)
        given = frame.pop(frame.columns[-1])
    elif isinstance(given, str):
        asked = None if columns is None else [*columns, given]
        try:
            frame = read_table(table, columns=asked, **options)
            if (position := match([given], list(frame.columns)).get(given)) is None:
                read_table(table, columns=[given])  # raises, naming the nearest heading
        except TableError as error:
            if counts is None or _has_column(table, given):
                raise
            raise TableError(f"{error} For a grid of counts, give counts={GRID!r}.") from None
        given = frame.pop(frame.columns[position])
    else:
        frame = read_table(table, columns=columns, **options)
    gaps = frame.isna().any(axis=1).to_numpy()
    if isinstance(weights, str) or isinstance(counts, str):
        gaps = gaps | given.isna().to_numpy()
    if given is not None:
        given = _checked(as_array(given), frame, gaps, kind)[~gaps]
    if gaps.any():
        warnings.warn(
            f"{gaps.sum():,} of the table's {len(gaps):,} rows have a gap, and are left out.",
            stacklevel=3,
        )
    return frame[~gaps] if gaps.any() else frame, given


def _has_column(table: Any, name: str) -> bool:
    with suppress(TableError):
        return name in read_table(table, columns=[], text=[name])
    return False


def _checked(given: np.ndarray, frame: pd.DataFrame, gaps: np.ndarray, kind: str) -> np.ndarray:
    if given.shape != (len(frame),):
        raise ValueError(f"Give one {kind} for each of the {len(frame)} rows, not {given.shape}.")
    if (bad := ~(np.isfinite(given) & (given >= 0)) & ~gaps).any():
        raise ValueError(
            f"{kind.title()}s must be finite and not negative, but row {frame.index[bad.argmax()]} "
            f"has {given[bad.argmax()]}."
        )
    if not (kept := given[~gaps]).any():
        raise ValueError(f"The {kind}s are all zero.")
    if kind == "count" and kept.sum() <= _SHARES and (kept != kept.round()).any():
        raise ValueError(
            f"The counts add up to {kept.sum():.4g}, so they look like shares. Multiply them "
            "by the number of observations, or give them as weights."
        )
    return given

"""Missing-value codes: numbers and words that stand for no value, such as a buoy's 99.00."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import TypeAlias

import numpy as np

from botorch_extreme.tables.limits import TableError
from botorch_extreme.tables.names import match
from botorch_extreme.tables.numbers import is_missing, to_number

Code: TypeAlias = float | str
Missing: TypeAlias = Sequence[Code] | Mapping[str, Sequence[Code]] | None

_USUAL = re.compile(r"-?9{2,}(\.9+|\.25)?|-3276[78]|32767|65535|-?9\.96921e\+36|-?1e\+(20|3\d)")
# How far a repeated or a single code must lie from the other values, in multiples of their range.
_REPEATED_GAP, _SINGLE_GAP = 1.0, 20.0


@dataclass(frozen=True)
class Codes:
    """The codes of one column.

    Attributes:
        numbers: The codes that are numbers.
        words: The other codes, in lower case.
        blank: Whether an empty cell, or NaN, is a code.
    """

    numbers: tuple[float, ...] = ()
    words: frozenset[str] = frozenset()
    blank: bool = False

    @classmethod
    def of(cls, missing: Missing, heading: str) -> Codes:
        """Return the codes that `missing` lists for the column with this heading."""
        if isinstance(missing, Mapping):
            missing = next((missing[name] for name in match(list(missing), [heading])), ())
        listed = [missing] if isinstance(missing, str | Real) else list(missing or ())
        if not all(isinstance(code, str | Real) for code in listed):
            raise TypeError(f"missing must be a list of numbers or words, not {missing!r}.")
        texts = [code.strip() if isinstance(code, str) else repr(float(code)) for code in listed]
        numbers = tuple(value for value in map(to_number, texts) if value is not None)
        words = frozenset(text.lower() for text in texts if to_number(text) is None)
        return cls(numbers, words, any(map(is_missing, texts)))

    def among(self, values: np.ndarray) -> np.ndarray:
        """Return a mask of the values that are codes, to within single precision."""
        found = np.isclose(values[:, None], self.numbers, rtol=1e-7, atol=0).any(axis=1)
        return found | (self.blank & ~np.isfinite(values))


def is_usual_code(value: float) -> bool:
    """Return whether a number is a common missing-value code, such as -999."""
    return bool(_USUAL.fullmatch(f"{value:.6g}" if abs(value) > 1e15 else f"{value:.7g}"))


def refuse_unnamed(values: np.ndarray, rows: Sequence[object], column: str) -> None:
    """Refuse a common missing-value code that lies far from a column's other values.

    A code below 999 that is positive and occurs only once is taken as a true value.
    """
    distinct, counts = np.unique(values[np.isfinite(values)], return_counts=True)
    ends = sorted({*range(len(distinct))[:2], *range(len(distinct))[-2:]})
    usual = [i for i in ends if is_usual_code(distinct[i])]
    rest = np.delete(distinct, usual)
    for i in usual:
        code = distinct[i]
        if len(rest) < 2 or (counts[i] == 1 and 0 < code < 999):
            continue
        gap = max(code - rest[-1], rest[0] - code)
        least = _REPEATED_GAP if counts[i] > 1 else _SINGLE_GAP
        if gap > least * np.ptp(rest):
            raise TableError(
                f"column {column} holds {code:.10g} in {counts[i]:,} of its {len(values):,} rows, "
                f"first in row {rows[int((values == code).argmax())]}, and otherwise only "
                f"{rest[0]:g} to {rest[-1]:g}. If that is a code for a gap or a failed run, name "
                f"it: missing=[{code:.10g}]. If it is a true value, give missing=[]."
            )

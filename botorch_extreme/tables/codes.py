"""Numbers and words that stand for a gap, such as a buoy's 99.00."""

from __future__ import annotations

import math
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
_PILE_GAP, _LONE_GAP = 1.0, 20.0  # how far a code lies from the rest, in their range


@dataclass(frozen=True)
class Codes:
    """The codes of one column.

    Attributes:
        numbers: Those that are numbers.
        words: The others, in lower case.
        blank: Whether an empty cell, or NaN, is one.
    """

    numbers: tuple[float, ...] = ()
    words: frozenset[str] = frozenset()
    blank: bool = False

    @classmethod
    def of(cls, missing: Missing, heading: str) -> Codes:
        """Those that `missing` names for the column with this heading."""
        if isinstance(missing, Mapping):
            missing = next((missing[name] for name in match(list(missing), [heading])), ())
        listed = [missing] if isinstance(missing, str | Real) else list(missing or ())
        if not all(isinstance(code, str | Real) for code in listed):
            raise TypeError(f"missing must be a list of numbers or words, not {missing!r}.")
        texts = [code.strip() if isinstance(code, str) else repr(float(code)) for code in listed]
        values = [to_number(text) for text in texts]
        return cls(
            tuple(value for value in values if value is not None),
            frozenset(
                text.lower() for text, value in zip(texts, values, strict=True) if value is None
            ),
            any(map(is_missing, texts)),
        )

    def among(self, values: np.ndarray) -> np.ndarray:
        """Which of a column's values are codes. They may have passed through single precision."""
        found = np.isclose(values[:, None], self.numbers, rtol=1e-7, atol=0).any(axis=1)
        return found | (self.blank & ~np.isfinite(values))


def is_usual_code(value: float) -> bool:
    """Whether a number is one that often stands for a gap, such as -999."""
    return bool(_USUAL.fullmatch(f"{value:.6g}" if abs(value) > 1e15 else f"{value:.7g}"))


def refuse_unnamed(values: np.ndarray, rows: Sequence[object], column: str) -> None:
    """Refuse a usual code for a gap that lies far from a column's other values.

    A pile of them need only be further off than the others' range. A lone one must be negative or
    999 and more, and much further off.
    """
    distinct, counts = np.unique(values[np.isfinite(values)], return_counts=True)
    ends = sorted({*range(min(2, len(distinct))), *range(max(len(distinct) - 2, 0), len(distinct))})
    usual = [i for i in ends if is_usual_code(distinct[i])]
    rest = np.delete(distinct, usual)
    for i in usual if len(rest) > 1 else ():
        code, gap = distinct[i], max(distinct[i] - rest[-1], rest[0] - distinct[i])
        least = _PILE_GAP if counts[i] > 1 else math.inf if 0 < code < 999 else _LONE_GAP
        if gap > least * np.ptp(rest):
            raise TableError(
                f"column {column} holds {code:.10g} in {counts[i]:,} of its {len(values):,} rows, "
                f"first in row {rows[int((values == code).argmax())]}, and otherwise only "
                f"{rest[0]:g} to {rest[-1]:g}. If that is a code for a gap or a failed run, name "
                f"it: missing=[{code:.10g}]. If it is a true value, give missing=[]."
            )

"""Screening for results that are out of range, absurdly large or suspect.

A real extreme is what a study looks for, so a result is left out only if it lies outside the
output's range or is absurdly large. One that is merely far from the others is fitted and reported.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from botorch_extreme.core.ranges import Range
from botorch_extreme.tables.codes import is_usual_code

# A result is absurd if it is this many times as large as all the others, and this large itself.
_ABSURD_RATIO, _ABSURD_SIZE = 1e9, 1e12
_OVERFLOWING = 1e100  # absurd even beside zeros, or beside a single other result
_SUSPECT_GAP = 10.0  # as a multiple of the range of the other results
_LEAST_OTHERS = 5  # distinct other results that are needed to call one suspect
_MOST_SUSPECTS = 2  # distinct results at one end: more than this are a regime of the simulator
_MOST_NAMED = 5  # runs in one warning


@dataclass(frozen=True)
class Screening:
    """The verdict on each of `n` results of one output.

    Attributes:
        values: The results, with NaN where there is none.
        ends: The output's range.
        impossible: Those outside the range.
        absurd: Those so large that the others would vanish in rounding, as a diverged run's is.
        suspect: Those far from all the others, or that look like a code for a failure.
    """

    values: np.ndarray
    ends: Range
    impossible: np.ndarray
    absurd: np.ndarray
    suspect: np.ndarray

    @property
    def left_out(self) -> np.ndarray:
        """The results that no model is fitted to. Their runs count as failed."""
        return self.impossible | self.absurd

    def warnings(self, output: str, names: Sequence[str], withdrawal: str) -> list[str]:
        """Return a warning for each kind of flagged result that occurs.

        Args:
            output: The output's name.
            names: What to call each run, such as "run 7".
            withdrawal: How a run is withdrawn, in words that follow "withdraw it".
        """
        usual = self.values[np.isfinite(self.values) & ~self.left_out & ~self.suspect]
        others = f"{usual.min():.4g} to {usual.max():.4g}" if len(usual) else "nothing"
        cure = (
            f"If it is a diverged run or a code for a failure, withdraw it {withdrawal}. If it is "
            "true, give a `range` with finite ends that holds it."
        )
        outside = f"outside its range, {list(self.ends)}. That counts as a failed run."
        endings = (
            (self.impossible, outside),
            (self.absurd, f"where the others gave {others}. The answer leaves that out. {cure}"),
            (self.suspect, f"where the others gave {others}. The answer rests on that. {cure}"),
        )
        messages = []
        for mask, ending in endings:
            if len(rows := np.flatnonzero(mask).tolist()):
                listed = [f"{names[i]} gave {output} = {self.values[i]:.6g}" for i in rows]
                more = [f"{len(rows) - _MOST_NAMED} more"] if len(rows) > _MOST_NAMED else []
                named = ", and ".join(listed[:_MOST_NAMED] + more)
                messages.append(f"A wild result: {named}, {ending}")
        return messages


def screen(values: np.ndarray, ends: Range) -> Screening:
    """Screen `n` results. One within the range, on the side of a finite end, is trusted."""
    low, high = ends
    impossible = (values < low) | (values > high)
    usable = np.isfinite(values) & ~impossible
    open_side = np.where(values > 0, np.isinf(high), np.isinf(low))
    absurd = usable & open_side & (abs(values) >= _least_absurd(abs(values[usable])))
    distinct = np.unique(values[usable & ~absurd])
    suspect = np.zeros(len(values), dtype=bool)
    if np.isinf(high):
        suspect |= np.isin(values, _far_above(distinct))
    if np.isinf(low):
        suspect |= np.isin(-values, _far_above(-distinct[::-1], sign=-1))
    return Screening(values, ends, impossible, absurd, suspect)


def _least_absurd(sizes: np.ndarray) -> float:
    """Return the least absurd size: the first above a vast gap in `sizes`, or else infinity."""
    ordered = np.sort(sizes)
    for count in range(1, len(ordered)):
        rest, size = ordered[:count], ordered[count]
        if size < _ABSURD_SIZE or size / _ABSURD_RATIO <= rest[-1]:
            continue
        enough = rest[-1] > 0 and count >= max(2, len(ordered) / 2)
        if size >= _OVERFLOWING > rest[-1] or (enough and not _spans_decades(rest, size)):
            return float(size)
    return np.inf


def _far_above(distinct: np.ndarray, sign: int = 1) -> np.ndarray:
    """Return the greatest of some sorted values, if a wide gap separates them from the rest."""
    for count in range(_MOST_SUSPECTS, 0, -1):
        rest, top = distinct[:-count], distinct[-count:]
        if len(rest) < _LEAST_OTHERS:
            continue
        gap, spread = top[0] - rest[-1], rest[-1] - rest[0]
        is_code = abs(top[0]) >= 999 and is_usual_code(sign * top[0]) and gap > spread / 2
        if is_code or (gap / _SUSPECT_GAP > spread and not _spans_decades(rest, top[0])):
            return top
    return distinct[:0]


def _spans_decades(rest: np.ndarray, value: float) -> bool:
    """Return whether `value` is no outlier on a log scale, beside the sorted, smaller `rest`."""
    logs = np.log(rest[rest > 0])
    return rest[0] >= 0 and len(logs) > 1 and np.log(value) - logs[-1] < np.ptp(logs) / 2

"""The columns of records among other inputs, and the copulas that join them."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from botorch_extreme.inputs.records.dependence import Copula
from botorch_extreme.inputs.records.record import Record
from botorch_extreme.inputs.univariate.tabulated import SCORES


class RecordColumn(NamedTuple):
    """The distribution of one input: a column of a record."""

    record: Record
    column: int


def with_columns(marginals: Mapping[str, Any]) -> dict[str, Any]:
    """Return the marginals with each `Fitted` replaced by its columns.

    A single column takes the name that it is given under. Several keep their own names.
    """
    found: dict[str, Any] = {}
    for name, law in marginals.items():
        record = None if isinstance(law, RecordColumn) else getattr(law, "record", None)
        if getattr(law, "supplied_plausible", None) or getattr(law, "held", None):
            raise ValueError(
                f"Input {name!r} has been changed since it was fitted. Put the plain Fitted among "
                "the other inputs, and call `with_plausible` on them all."
            )
        entries = {name: law}
        if isinstance(record, Record):
            names = record.names if len(record.names) > 1 else [name]
            entries = {each: RecordColumn(record, j) for j, each in enumerate(names)}
        for each, entry in entries.items():
            if each in found and not (isinstance(entry, RecordColumn) and entry == found[each]):
                raise ValueError(f"Two inputs are named {each!r}, one in a record. Rename one.")
            found[each] = entry
    return found


class Joins:
    """The copulas of the records that have several columns, among `d` inputs.

    Args:
        columns: The record's column behind each input that has one, by the input's position.
        given: The values of those that have been given one.
        member: Which of each record's plausible distributions, or 0 for its estimate.
    """

    def __init__(
        self, columns: Mapping[int, RecordColumn], given: Mapping[int, float], member: int
    ) -> None:
        self._member, self._known = member, {}
        for j, x in given.items():
            record, column = columns[j]
            self._known[j] = float(np.interp(x, record.quantiles[column, member], SCORES))
        self._starts = {
            j: each for j, each in columns.items() if not each.column and len(each.record.names) > 1
        }

    def __bool__(self) -> bool:
        return bool(self._starts)

    def _parts(self, width: int) -> Iterator[tuple[slice, Copula, dict[int, float]]]:
        for start, (record, _) in self._starts.items():
            if (end := start + len(record.names)) <= width:
                known = {j - start: z for j, z in self._known.items() if start <= j < end}
                yield slice(start, end), record.copula(self._member, known), known

    def scores(self, Z: np.ndarray) -> np.ndarray:
        """Map independent normal values to the scores of the first inputs, a row at a time."""
        S = Z.copy()
        for part, copula, known in self._parts(Z.shape[1]):
            S[:, part] = copula.scores(Z[:, part], known)
        return S

    def normal(self, S: np.ndarray) -> np.ndarray:
        """Invert `scores`. A given input has the normal value 0."""
        Z = S.copy()
        for part, copula, _ in self._parts(S.shape[1]):
            Z[:, part] = copula.normal(self._with_known(S)[:, part])
        Z[:, list(self._known)] = 0.0
        return Z

    def log_densities(self, S: np.ndarray) -> np.ndarray:
        """Return the `n x d` terms that the copulas add to the log density."""
        terms = np.zeros(S.shape)
        for part, copula, _ in self._parts(S.shape[1]):
            terms[:, part] = copula.log_densities(self._with_known(S)[:, part])
        terms[:, list(self._known)] = 0.0
        return terms

    def _with_known(self, S: np.ndarray) -> np.ndarray:
        S = S.copy()
        S[:, list(self._known)] = list(self._known.values())
        return S

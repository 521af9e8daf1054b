"""A result with many entries: a vector of parts, or a curve over a time or a position."""

from __future__ import annotations

import reprlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pydantic_core import core_schema

from botorch_extreme.inputs.storage import decode_array, encode_array

MAX_ENTRIES = 1_000_000
_GRID = 4096  # the most entries on which runs with a numeric index are compared


@dataclass(frozen=True, eq=False)
class Curve:
    """One run's finite values, over an index of rising numbers or of distinct labels."""

    index: np.ndarray
    values: np.ndarray

    @classmethod
    def read(cls, name: str, given: Any) -> Curve:
        """Check a Series, a mapping from labels to numbers, or a list or an array of numbers."""
        if isinstance(given, Curve):
            return given
        try:
            series = pd.Series(given if isinstance(given, pd.Series | Mapping) else np.array(given))
            if series.dtype.kind not in "iuf":
                raise TypeError
            values = series.to_numpy(float, na_value=np.nan)
        except (TypeError, ValueError, RuntimeError):
            raise ValueError(
                f"{name} is {reprlib.repr(given)}, which is neither a number nor one row of "
                "numbers. Give each column of a table as an output of its own."
            ) from None
        if not 0 < len(values) <= MAX_ENTRIES:
            raise ValueError(
                f"{name} has {len(values):,} entries, and may have 1 to {MAX_ENTRIES:,}. Leave "
                "out what is not needed, such as every second time step."
            )
        if not (finite := np.isfinite(values)).all():
            raise ValueError(
                f"{name} is not finite in {np.sum(~finite)} of its {len(values)} entries, first at "
                f"{series.index[finite.argmin()]}."
            )
        index = _read_index(name, series.index)
        order = np.arange(len(index)) if is_labelled(index) else index.argsort(kind="stable")
        return cls(index[order], values[order])

    def __eq__(self, other: object) -> bool:
        if self is other or not isinstance(other, Curve):
            return self is other
        return np.array_equal(self.values, other.values) and self.has_index(other.index)

    def __str__(self) -> str:
        return (
            f"{len(self.values):,} values from {self.values.min():.6g} to {self.values.max():.6g}"
        )

    def has_index(self, index: np.ndarray) -> bool:
        """Return whether this is its own index."""
        return is_labelled(index) == is_labelled(self.index) and np.array_equal(index, self.index)

    def series(self, name: str | None = None) -> pd.Series:
        """Return a copy, as pandas holds it."""
        return pd.Series(self.values, as_index(self.index), name=name, copy=True)

    def on(self, index: np.ndarray) -> np.ndarray:
        """Return its values on another index.

        A numeric index is interpolated, and the first and last values hold beyond its ends. A label
        that it lacks gives NaN.
        """
        if self.has_index(index):
            return self.values
        if is_labelled(index) or is_labelled(self.index):
            return np.r_[self.values, np.nan][positions(_as_labels(index), _as_labels(self.index))]
        return np.interp(index, self.index, self.values)

    def encode(self) -> dict[str, Any]:
        """Return plain JSON values. An index that counts from 0 is left out."""
        stored: dict[str, Any] = {"values": encode_array(self.values)}
        if is_labelled(self.index):
            stored["labels"] = self.index.tolist()
        elif not self.has_index(np.arange(len(self.index))):
            stored["index"] = encode_array(self.index)
        return stored

    @classmethod
    def decode(cls, stored: Mapping[str, Any]) -> Curve:
        """Rebuild what `encode` stored."""
        values = decode_array(stored["values"])
        index = decode_array(stored["index"]) if "index" in stored else np.arange(len(values)) * 1.0
        index = np.array(stored["labels"], dtype=str) if "labels" in stored else index
        if index.shape != values.shape:
            raise ValueError(f"a curve has {len(values)} values for {len(index)} places")
        return cls(index, values)

    @classmethod
    def __get_pydantic_core_schema__(cls, *_: Any) -> core_schema.CoreSchema:
        """Let the journal's reader and writer handle a curve, by `decode` and `encode`."""
        writer = core_schema.plain_serializer_function_ser_schema(cls.encode)
        return core_schema.no_info_plain_validator_function(cls.decode, serialization=writer)


def has_entries(given: Any) -> bool:
    """Return whether a result is a vector or a curve. A tuple of two is a value and its error."""
    if isinstance(given, tuple):
        return len(given) > 2
    if isinstance(given, Curve | Mapping | list):
        return True
    return np.prod(getattr(given, "shape", ())) != 1


def is_labelled(index: np.ndarray) -> bool:
    """Return whether an index holds labels, and not numbers."""
    return index.dtype.kind == "U"


def as_index(index: np.ndarray) -> pd.Index:
    """Return an index for pandas, of whole numbers if that is what it holds."""
    is_whole = not is_labelled(index) and (index % 1 == 0).all() and abs(index).max() < 2**53
    return pd.Index(index.astype(int) if is_whole else index)


def common_index(curves: Sequence[Curve]) -> np.ndarray:
    """Return an index on which several runs can be compared.

    It has all their labels, or all their numbers. Of too many numbers, it has an even sample.
    """
    if any(is_labelled(curve.index) for curve in curves):
        return pd.unique(np.concatenate([_as_labels(each.index) for each in curves])).astype(str)
    strides = (curve.index[:: 1 + len(curve.index) // _GRID] for curve in curves)
    merged = np.unique(np.concatenate([*strides, [max(curve.index[-1] for curve in curves)]]))
    most = min(_GRID, 2 * max(len(curve.index) for curve in curves))
    return merged[evenly(len(merged), most)]


def evenly(size: int, most: int) -> np.ndarray:
    """Return at most `most` of `size` positions, evenly spread from the first to the last."""
    return np.linspace(0, size - 1, min(size, most)).round().astype(int)


def positions(wanted: np.ndarray, index: np.ndarray) -> np.ndarray:
    """Return where each label is in an index (-1 if nowhere), or where each number is nearest."""
    if is_labelled(index):
        return pd.Index(index).get_indexer(pd.Index(_as_labels(wanted)))
    return np.searchsorted((index[1:] + index[:-1]) / 2, wanted)


def _as_labels(index: np.ndarray) -> np.ndarray:
    return index if is_labelled(index) else np.array(as_index(index).astype(str), dtype=str)


def _read_index(name: str, index: Any) -> np.ndarray:
    """Return numbers if an index holds numbers or times, which become seconds, or else labels."""
    if isinstance(index, pd.DatetimeIndex):
        index = index - index.min()
    if isinstance(index, pd.TimedeltaIndex):
        index = index.total_seconds()
    try:
        numbers = np.array(index, dtype=float)
    except (TypeError, ValueError):
        labels = np.array([str(label) for label in index], dtype=str)
        if len(repeated := labels[pd.Index(labels).duplicated()]):
            raise ValueError(f"{name} has the label {str(repeated[0])!r} twice.") from None
        return labels
    if not np.isfinite(numbers).all():
        raise ValueError(f"{name} has an index that is not finite. Give each entry its place.")
    return numbers

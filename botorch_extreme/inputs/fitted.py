"""Inputs whose distribution is fitted to a record of measurements."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from plotly.graph_objects import Figure
from torch import Tensor

from botorch_extreme.core.arguments import check_rate, positive, probabilities
from botorch_extreme.core.arrays import as_array
from botorch_extreme.inputs.base import check_names
from botorch_extreme.inputs.independent import MarginalInputs, check_known
from botorch_extreme.inputs.records.checks import too_short, warnings_of
from botorch_extreme.inputs.records.columns import RecordColumn
from botorch_extreme.inputs.records.margins import LEAST_VALUES
from botorch_extreme.inputs.records.plots import plot_record
from botorch_extreme.inputs.records.record import Record
from botorch_extreme.inputs.records.samples import read_samples
from botorch_extreme.inputs.records.times import rate_of, read_times, time_column
from botorch_extreme.inputs.univariate.marginals import read_bounds
from botorch_extreme.tables.codes import Missing
from botorch_extreme.tables.names import match

_LEAST_ROWS = 10
_MOST_COLUMNS = 30
_MOST_COUNTED_ROWS = 200_000


class Fitted(MarginalInputs):
    """A joint distribution that follows a table in its core, and carries its tails on past it.

    The table may be a long record with storms and seasons, in order of time, or a few dozen
    independent tests. How far the fit might be wrong is in every band. Among other inputs, as in
    `Independent({"strength": Fitted(coupons), ...})`, a single column takes the name that it is
    given, and several keep their own.

    Args:
        table: `N` rows of `k` columns: a DataFrame or a file, as for `Empirical`. Or one column, as
            a Series or an array. A row with a gap is left out.
        weights: As for `Empirical`.
        columns: The columns that are inputs. By default, every numeric one but the times.
        rate: The number of events a year. By default that of the rows, if they have times.
        counts: As for `Empirical`.
        missing: As for `Empirical`.
        time: The column of dates. By default a DataFrame's index or column of dates, or a column
            that is headed "time" or "date".
        bounds: `(low, high)` that a column cannot pass, by name. Where a side has none, or None, a
            column with no negative value stays above 0. `-inf` lets it pass that.
        periods: The period of any column that is a direction, such as 360.

    Attributes:
        record: The rows and their fit.

    Example:
        >>> import botorch_extreme as bx
        >>> from scipy import stats
        >>> coupons = stats.lognorm(0.07, scale=400).rvs(40, random_state=0)
        >>> strength = bx.Fitted(coupons)
        >>> bool(strength.quantiles([1e-3]) < coupons.min())
        True
    """

    def __init__(
        self,
        table: pd.DataFrame | pd.Series | ArrayLike | str | PathLike[str],
        *,
        weights: str | ArrayLike | Tensor | None = None,
        columns: Sequence[str] | None = None,
        rate: float | None = None,
        counts: str | ArrayLike | Tensor | None = None,
        missing: Missing = None,
        time: str | None = None,
        bounds: Mapping[str, Any] | None = None,
        periods: Mapping[str, float] | None = None,
    ) -> None:
        columns = [columns] if isinstance(columns, str) else columns
        table = _as_table(table, columns)
        heading = time_column(table, time)
        if time is None and heading is not None and match(columns or [], [heading]):
            heading = None  # it was asked for as an input
        dates = read_times(table, heading, is_named=time is not None)
        frame, given = read_samples(table, columns, weights, counts, missing, may_have_gaps=True)
        frame = frame.drop(columns=list(match([*frame], [heading])) if heading else [])
        X = frame.to_numpy(dtype=float)
        times = None if dates is None or given is not None else dates[frame.index].to_numpy()
        if times is not None:
            X, times = X[times.argsort(kind="stable")], np.sort(times)
        if given is not None:
            X, given = X[given > 0], given[given > 0]
        names = list(frame.columns)
        _check_rows(names, X, is_counted=counts is not None)
        rate = rate_of(times) if rate is None and times is not None else check_rate(rate)
        X, ends, turns = _with_ends(names, X, bounds or {}, periods or {})
        self._begin(Record(names, X, given, counts is not None, times, rate, ends, turns))

    def _begin(self, record: Record) -> None:
        self.record = record
        super().__init__({name: RecordColumn(record, j) for j, name in enumerate(record.names)})
        self.rate = record.rate

    @classmethod
    def of_record(cls, record: Record) -> Fitted:
        """Return the inputs of a record that has already been read."""
        inputs = cls.__new__(cls)
        inputs._begin(record)
        return inputs

    def check(self, probability: float | None = None) -> list[str]:
        """Return reasons not to rely on the fit: a trend, a second population, or absent months.

        Args:
            probability: The least that will be asked about, for which the record may be too short.
        """
        least = 1.0 if probability is None else float(positive("p", probabilities(probability)))
        return [*warnings_of(self.record), *too_short(self.record, least)]

    def plot(self) -> Figure:
        """A plotly figure of the tails and the dependence, against the data."""
        return plot_record(self.record)


def _as_table(table: Any, columns: Sequence[str] | None) -> Any:
    """Return a Series, or a flat array or list, as a table of one column."""
    if isinstance(table, pd.Series):
        return table.to_frame(table.name if isinstance(table.name, str) else (columns or "x")[0])
    if isinstance(table, list | tuple | Tensor):
        table = as_array(table)
    if isinstance(table, np.ndarray) and table.ndim == 1 and table.dtype.names is None:
        return pd.DataFrame({(columns or "x")[0]: table})
    return table


def _check_rows(names: list[str], X: np.ndarray, *, is_counted: bool) -> None:
    check_names(names)
    if len(names) > _MOST_COLUMNS:
        raise ValueError(
            f"The table has {len(names)} columns, and a fit takes up to {_MOST_COLUMNS}. Name "
            "those that are inputs, with `columns`."
        )
    if len(X) < (LEAST_VALUES if is_counted else _LEAST_ROWS):
        raise ValueError(
            f"A fit needs at least {_LEAST_ROWS} whole rows, and the table has {len(X)}. Add "
            "measurements, or state a distribution."
        )
    if is_counted and len(X) > _MOST_COUNTED_ROWS:
        raise ValueError(
            f"A table of counts may have {_MOST_COUNTED_ROWS:,} rows, and this has {len(X):,}. "
            "Make its cells larger."
        )
    for name, column in zip(names, X.T, strict=True):
        if (count := len(np.unique(column))) < LEAST_VALUES:
            raise ValueError(
                f"Column {name!r} has only {count} different values, and a fit needs "
                f"{LEAST_VALUES}. Name the others with `columns`, and give this one as a "
                "constant or a Categorical."
            )


def _with_ends(
    names: list[str], X: np.ndarray, bounds: Any, periods: Any
) -> tuple[np.ndarray, list[tuple[float, float]], list[float | None]]:
    """Return the rows with each direction within one turn, each column's ends, and its period."""
    for option, given in {"bounds": bounds, "periods": periods}.items():
        if not isinstance(given, Mapping):
            raise TypeError(f"Give the {option} by name, as in {option}={{{names[0]!r}: ...}}.")
        check_known(option, given, names)
    X, ends = np.array(X, order="C"), []
    turns = [
        float(positive(f"The period of {n!r}", periods[n])) if n in periods else None for n in names
    ]
    for name, x, period in zip(names, X.T, turns, strict=True):
        try:
            low, high = read_bounds(stated := bounds.get(name))
        except ValueError as error:
            raise ValueError(f"Input {name!r}: {error}") from None
        if (stated is None or stated[0] is None) and x.min() >= 0:
            low = 0.0
        if period:
            low = low if math.isfinite(low) else -period / 2
            x[:], high = low + (x - low) % period, low + period
        if x.min() < low or x.max() > high:
            raise ValueError(
                f"Column {name!r} runs from {x.min():g} to {x.max():g}, which passes its bounds of "
                f"{low:g} and {high:g}. Correct them, or remove those rows."
            )
        ends.append((low, high))
    return X, ends, turns

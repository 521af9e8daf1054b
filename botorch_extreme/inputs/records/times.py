"""The times of a record's rows, and what follows from them: its rate and its seasons."""

from __future__ import annotations

import re
import warnings
from typing import Any

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

from botorch_extreme.tables import TableError, read_table
from botorch_extreme.tables.read import read_headings, row_numbers

SEASONS = 6
_YEAR = pd.Timedelta(days=365.25)
_EPOCH = pd.Timestamp("2000-01-01", tz="UTC")
_HEADING = re.compile(r"\W*(date|time|datetime|timestamp|date_time|year|day|hour)\b", re.IGNORECASE)
_FORMATS = ("ISO8601", "%Y-%m-%d-%H")
_YEAR_FIRST = re.compile(r"\d{4}[-/]\d\d?[-/]\d\d?")
_LOOKED_AT = 1000  # rows
_REGULAR = 0.5  # the share of the steps that are equal, in a record that is sampled regularly
_LEAST_COVER = 0.2  # of its due rows, which a season needs to stand for its whole length


def time_column(table: Any, name: str | None) -> str | None:
    """Return the heading of the times: the one that is named, or the first that plainly is."""
    if name is not None:
        return name
    if isinstance(table, pd.DataFrame):
        for heading, column in table.items():
            is_text = len(column) and isinstance(column.iloc[0], str)
            if column.dtype.kind == "M" or (is_text and _YEAR_FIRST.match(column.iloc[0])):
                return str(heading).strip()
    for heading in filter(_HEADING.match, read_headings(table)):
        cells = read_table(table, columns=[], text=[heading])[heading].iloc[:_LOOKED_AT]
        numbers = pd.to_numeric(cells.str.replace(",", "."), errors="coerce").dropna()
        if numbers.is_monotonic_increasing:  # unlike a time to failure, and text holds no numbers
            return heading
    return None


def read_times(table: Any, heading: str | None, *, is_named: bool) -> pd.Series | None:
    """Return each row's time in years from 2000, under the row numbers that `read_table` gives.

    A column that was not named, and that does not hold dates, gives None.
    """
    column: Any
    if heading is None:
        if not isinstance(getattr(table, "index", None), pd.DatetimeIndex):
            return None
        column = pd.Series(table.index, row_numbers(table))
    elif isinstance(table, pd.DataFrame) and heading in table and table[heading].dtype.kind == "M":
        column = table[heading].set_axis(row_numbers(table))
    else:
        found = read_table(table, columns=[], text=[heading])
        if heading not in found:
            raise TableError(f"There is no column {heading!r} of times in {read_headings(table)}.")
        column = found[heading]
    dates = _dates(column)
    if dates.isna().all() and not is_named:
        if pd.to_numeric(column, errors="coerce").isna().all():
            warnings.warn(
                f"The column {heading!r} is not read as dates, so the rows are taken to be evenly "
                "spaced and in order. Write its dates as in 2019-12-31 23:00.",
                stacklevel=4,
            )
        return None
    if dates.isna().any():
        row = dates.index[dates.isna().argmax()]
        raise TableError(
            f"The time in row {row}, {column[row]!r:.60}, is not a date. Write it as in "
            "2019-12-31 23:00, or remove the row."
        )
    return (dates - _EPOCH) / _YEAR


def _dates(column: pd.Series) -> pd.Series:
    """Parse dates. A day and a month that could be read either way round are not guessed at."""

    def parsed(cells: pd.Series, form: str) -> pd.Series:
        return pd.to_datetime(cells, format=form, errors="coerce", utc=True)

    if column.dtype.kind == "M":
        return pd.to_datetime(column, utc=True)
    column = column.where(column.str.len() > 7)  # a count of hours is no year
    dates = parsed(column, max(_FORMATS, key=lambda form: parsed(column.iloc[:100], form).count()))
    if dates.isna().all() and isinstance(first := column.iloc[0], str):
        with warnings.catch_warnings(action="ignore"):  # that the day is not where it was sought
            forms = {guess_datetime_format(first, dayfirst=each) for each in (True, False)}
        readings = [x for form in forms if form and (x := parsed(column, form)).notna().all()]
        return readings[0] if len(readings) == 1 else dates
    return dates


def regular_step(times: np.ndarray) -> float | None:
    """Return the usual step between sorted times, if the record is sampled regularly."""
    steps = np.diff(times)
    usual = float(np.median(steps))
    is_regular = usual > 0 and np.mean(abs(steps - usual) < 0.1 * usual) >= _REGULAR
    return float(steps[abs(steps - usual) < 0.1 * usual].mean()) if is_regular else None


def rate_of(times: np.ndarray) -> float:
    """Return the events in a year. A gap in a regular record is time that went unmeasured."""
    if not np.ptp(times):
        raise ValueError("Every row has the same time. Leave that column out, with `columns`.")
    return float(f"{1 / (regular_step(times) or np.ptp(times) / (len(times) - 1)):.5g}")


def seasons_of(times: np.ndarray) -> np.ndarray:
    """Return the part of the year in which each time lies."""
    return (times % 1 * SEASONS).astype(int).clip(max=SEASONS - 1)


def season_weights(times: np.ndarray) -> np.ndarray | None:
    """Return weights that give each season its due, since gaps often fall in the stormy one.

    They are equal for events that come irregularly. None means that a season is all but absent.
    """
    step, seasons = regular_step(times), seasons_of(times)
    if step is None or step > 1 / (4 * SEASONS):
        return np.ones(len(times))
    counts = np.bincount(seasons, minlength=SEASONS)
    return None if counts.min() < _LEAST_COVER * counts.mean() else counts.mean() / counts[seasons]

"""Checks of arguments. Each returns the checked value, or raises an error that names it."""

from __future__ import annotations

import difflib
from collections.abc import Iterable, Sequence
from contextlib import suppress
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from botorch_extreme.core.arrays import as_array


class _NotWholeError(TypeError, ValueError):
    """Callers may catch a fractional count as either kind of error."""


def finite(name: str, value: Any) -> np.ndarray:
    """Return `value` as an array of finite floats."""
    array = floats(name, value)
    _require(name, array, np.isfinite(array), "finite")
    return array


def positive(name: str, value: Any, *, zero: bool = False) -> np.ndarray:
    """Return `value` as an array of finite, positive floats. `zero` allows 0 as well."""
    array = finite(name, value)
    if zero:
        _require(name, array, array >= 0, "zero or more")
    else:
        _require(name, array, array > 0, "positive")
    return array


def whole_number(name: str, value: Any, *, least: int = 1) -> int:
    """Return `value` as an int of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise _NotWholeError(f"{name} must be a whole number, not {value!r}.")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value}.")
    return int(value)


def one_of(name: str, value: Any, choices: Sequence[Any]) -> Any:
    """Return `value`, which must be among `choices`."""
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")
    return value


def did_you_mean(name: Any, valid: Sequence[str], kind: str) -> str:
    """Return a sentence that suggests the nearest `valid` name, or else lists them all."""
    near = difflib.get_close_matches(str(name), valid, n=1)
    return f"Did you mean {near[0]!r}?" if near else f"The {kind} are {list(valid)}."


def suggest(word: str, valid: Iterable[str], *, otherwise: str | None = None) -> str:
    """Return a hint like `did_you_mean`'s for a word in a study file, ignoring letter case."""
    lower = {name.lower(): name for name in valid}
    if near := difflib.get_close_matches(word.lower(), lower, n=1):
        return f"Did you mean `{lower[near[0]]}`?"
    return otherwise or f"The choices are {', '.join(lower.values())}."


def probabilities(p: Any) -> np.ndarray:
    """Return `p` as an array of floats in [0, 1]."""
    array = floats("A probability", p)
    if (bad := ~((array >= 0) & (array <= 1))).any():
        raise ValueError(f"A probability must lie between 0 and 1, but one is {array[bad][0]:g}.")
    return array


def check_rate(rate: Any) -> float | None:
    """Return `rate` as a positive number of events a year, or None."""
    if isinstance(rate, bool) or not isinstance(rate, Real | None):
        raise TypeError(f"rate must be a number of events a year, not {rate!r}.")
    if rate is not None and not 0 < float(rate) < np.inf:
        raise ValueError(f"rate must be a positive, finite number of events a year, not {rate}.")
    return None if rate is None else float(rate)


def return_probability(years: Any, rate: Any) -> np.ndarray:
    """Return the probability per event that has a return period of `years`."""
    if (rate := check_rate(rate)) is None:
        raise ValueError(
            "A return period needs `rate`, the number of events a year: 2922 for sea states of "
            "three hours."
        )
    events = positive("years", years) * rate
    if (events <= 1).any():
        raise ValueError(
            f"A return period must hold more than one event, but {events.min() / rate:g} years at "
            f"{rate:g} events a year do not."
        )
    return 1 / events


def check_tolerance(tolerance: Any) -> float:
    """Return `tolerance`, the relative error at which a study may stop, as a positive float."""
    if not isinstance(tolerance, Real) or not 0 < float(tolerance) < np.inf:
        raise ValueError(f"tolerance must be above 0, such as 0.05 for 5%, not {tolerance!r}.")
    return float(tolerance)


def rows(X: Any, names: list[str]) -> np.ndarray:
    """Return `X` as a finite `n x len(names)` array. A DataFrame's columns are taken by name."""
    if isinstance(X, pd.DataFrame):
        if not set(names) <= set(X.columns):
            raise ValueError(f"X needs the columns {names}, but has {list(X.columns)}.")
        X = X[names]
    array = finite("X", X)
    if array.ndim != 2 or array.shape[1] != len(names):
        raise ValueError(f"X must have shape (n, {len(names)}), for {names}, not {array.shape}.")
    return array


def floats(name: str, value: Any) -> np.ndarray:
    """Return `value` as an array of floats."""
    if value is not None and not isinstance(value, str):
        with suppress(TypeError, ValueError):
            return as_array(value)
    raise TypeError(f"{name} must be a number or an array of numbers, not {value!r:.60}.")


def _require(name: str, array: np.ndarray, good: np.ndarray, what: str) -> None:
    if not good.all():
        where = np.argwhere(~good)[0].tolist() if array.ndim else ""
        raise ValueError(f"{name}{where} must be {what}, not {array[~good][0]:g}.")

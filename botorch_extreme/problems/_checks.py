"""Checks of physical arguments."""

from __future__ import annotations

from contextlib import suppress
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd


def finite(name: str, value: Any) -> np.ndarray:
    """`value` as an array of finite floats."""
    array = _floats(name, value)
    _require(name, array, np.isfinite(array), "finite")
    return array


def positive(name: str, value: Any, *, zero: bool = False) -> np.ndarray:
    """`value` as an array of finite floats above zero, or at it if `zero`."""
    array = finite(name, value)
    if zero:
        _require(name, array, array >= 0, "zero or more")
    else:
        _require(name, array, array > 0, "positive")
    return array


def whole(name: str, value: int, *, least: int = 1) -> int:
    """`value` as a count."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be a whole number, not {value!r}.")
    if value < least:
        raise ValueError(f"{name} must be at least {least}, not {value}.")
    return int(value)


def rows(X: Any, names: list[str]) -> np.ndarray:
    """`X` as a finite `n x len(names)` array. A DataFrame's columns are taken by name."""
    if isinstance(X, pd.DataFrame):
        if not set(names) <= set(X.columns):
            raise ValueError(f"X needs the columns {names}, but has {list(X.columns)}.")
        X = X[names]
    array = finite("X", X)
    if array.ndim != 2 or array.shape[1] != len(names):
        raise ValueError(f"X must have shape (n, {len(names)}), for {names}, not {array.shape}.")
    return array


def _floats(name: str, value: Any) -> np.ndarray:
    if value is not None and not isinstance(value, str):
        with suppress(TypeError, ValueError):
            return np.asarray(value, dtype=float)
    raise TypeError(f"{name} must be a number or an array of numbers, not {value!r:.60}.")


def _require(name: str, array: np.ndarray, good: np.ndarray, what: str) -> None:
    if not good.all():
        where = np.argwhere(~good)[0].tolist() if array.ndim else ""
        raise ValueError(f"{name}{where} must be {what}, not {array[~good][0]:g}.")

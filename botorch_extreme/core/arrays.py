"""Helpers that let one formula run on NumPy, for fitting small models, and on torch."""

from __future__ import annotations

import operator
import sys
from collections.abc import Iterable
from functools import reduce
from typing import Any

import numpy as np

Array = Any  # an ndarray or a Tensor
Parameters = dict[str, Array]
Priors = dict[str, tuple[np.ndarray, float]]  # independent normals: means, standard deviation


def namespace(array: Array) -> Any:
    """Return the library that `array` belongs to.

    This does not import torch, so that a solver which only checks its arguments starts quickly.
    """
    torch = sys.modules.get("torch")
    return torch if torch and isinstance(array, torch.Tensor) else np


def like(values: np.ndarray, array: Array) -> Array:
    """Return `values` in the library of `array`: for a tensor, with its dtype and device."""
    if (library := namespace(array)) is not np:
        return library.as_tensor(values, dtype=array.dtype, device=array.device)
    return values


def add_up(values: Iterable[Array]) -> Array:
    """Return the sum of at least one array."""
    return reduce(operator.add, values)


def quantise(values: np.ndarray) -> np.ndarray:
    """Drop the last bits of unit-free numbers.

    A change of unit disturbs those bits, and an ill-conditioned fit would magnify the difference.
    """
    return np.round(values * 2.0**32) / 2.0**32


def as_array(values: Any) -> np.ndarray:
    """Return numbers or a tensor as an array of doubles, without any gradient."""
    if namespace(values) is not np:
        return values.detach().cpu().double().numpy()
    return np.asarray(values, dtype=float)


def shuffled(X: np.ndarray) -> np.ndarray:
    """Return an order for `n x d` rows that looks random, and does not depend on their order."""
    return np.lexsort(X.T)[np.random.default_rng(0).permutation(len(X))]

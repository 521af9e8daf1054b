"""The distribution of the inputs once some of them have been given values."""

from __future__ import annotations

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import torch
from scipy import special

from botorch_extreme.inputs.base import InputDistribution, check_same_labels
from botorch_extreme.inputs.independent import MarginalInputs, check_known
from botorch_extreme.inputs.normal_space import sobol
from botorch_extreme.inputs.univariate.arrays import one_by_one
from botorch_extreme.inputs.univariate.choices import Design

_ROUNDING = 1e-9  # of an input's range


def given(inputs: InputDistribution, values: Mapping[str, Any]) -> InputDistribution:
    """Return the inputs with some of them chosen or known. Every input keeps its column.

    A design variable with a scatter becomes a random input: its size as built.
    """
    values = one_by_one(inputs.arrays, values)
    check_known("given", values, inputs.names)
    if not values:
        return inputs
    return inputs.holding({name: _position(inputs, name, x) for name, x in values.items()})


def aligned(inputs: InputDistribution, known: InputDistribution) -> InputDistribution:
    """Return inputs with a column for each of a model's `known` ones, even one that is constant."""
    for name, value in inputs.constants.items():
        if known.constants.get(name, value) != value:
            raise ValueError(
                f"{name!r} was {known.constants[name]:g} in every run, so they say nothing of "
                f"{value:g}. Make it an input, and add runs."
            )
    names = [name for name in known.names if name in inputs.constants and name not in inputs.names]
    is_plain = all(isinstance(each, MarginalInputs) for each in inputs.supplied_plausible)
    if names and is_plain and isinstance(inputs, MarginalInputs):
        for name in names:
            _position(known, name, inputs.constants[name])
        inputs = inputs.with_constants_held(names, known)
    if set(inputs.names) != set(known.names):
        raise ValueError(
            f"The model takes the inputs {known.names}, but these are {inputs.names}. "
            "Give the same names, in any order."
        )
    check_same_labels(known, inputs)
    return inputs


def _position(inputs: InputDistribution, name: str, value: Any) -> float:
    """Return a value as its column holds it, having checked that the input can take it."""
    if name in inputs.held:
        raise ValueError(f"{name!r} is already given, as {inputs.held[name]!r}.")
    if name in inputs.labels:
        return inputs.position(name, value)
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"Give one number for {name!r}, not {value!r:.60}.")
    j = inputs.names.index(name)
    (low, high), levels = inputs.bounds[:, j].tolist(), inputs.levels[j]
    if design := inputs.designs.get(name):  # a size between the listed ones may be built too
        low, high = design.low, design.high
    slack = _ROUNDING * (high - low)
    if not low - slack <= float(value) <= high + slack:
        raise ValueError(
            f"{name} = {value} lies outside the range that the runs cover, {low:g} to {high:g}."
        )
    if levels is not None and (levels - float(value)).abs().min() > slack:
        raise ValueError(f"{name!r} cannot be {value}. It takes {levels.tolist()!r:.200}.")
    return float(value)


def chosen(design: Design, shares: np.ndarray) -> np.ndarray:
    """Map numbers from 0 to 1 evenly onto the values that may be chosen."""
    if design.levels is None:
        return design.low + shares * (design.high - design.low)
    count = len(design.levels)
    return design.levels[(shares * count).astype(int).clip(max=count - 1)]


def across_designs(inputs: InputDistribution, count: int, seed: int) -> list[InputDistribution]:
    """Return the inputs at about `count` designs that span their range, and reach its ends."""
    shares = sobol(count, len(inputs.designs), seed)
    shares = (shares - shares.min(0)) / np.ptp(shares, axis=0)
    columns = [chosen(each, u) for each, u in zip(inputs.designs.values(), shares.T, strict=True)]
    rows = np.unique(np.column_stack(columns), axis=0).tolist()
    return [inputs.holding(dict(zip(inputs.designs, row, strict=True))) for row in rows]


def is_random(inputs: InputDistribution) -> bool:
    """Return whether any input is left to chance, once the design has been chosen."""
    settled = [name for name, design in inputs.designs.items() if not design.has_scatter]
    return len(settled) + len(inputs.held) < inputs.dim


def even_scores(inputs: InputDistribution, name: str, shares: np.ndarray) -> np.ndarray:
    """Map numbers from 0 to 1 to normal scores that favour none of a design's values, or names."""
    if name not in inputs.labels:
        return special.ndtri(shares)
    j, count = inputs.names.index(name), len(inputs.labels[name])
    X = inputs.quantiles([0.5]).repeat(len(shares), 1)
    X[:, j] = torch.from_numpy(np.floor(shares * count))
    return inputs.normal_scores(X)[:, j].numpy()

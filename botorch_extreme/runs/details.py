"""What the runs hold about one column besides its values, in the form that an `ExtremeGP` takes."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch

from botorch_extreme.inputs import InputDistribution
from botorch_extreme.inputs.normal_space import are_many
from botorch_extreme.models.many.guides import LEAST_RUNS, EntryKind
from botorch_extreme.quantities import formula
from botorch_extreme.quantities.curves import Curve, common_index, evenly, is_labelled
from botorch_extreme.quantities.formula import Reduction
from botorch_extreme.quantities.parts import MOST_PARTS, on_index
from botorch_extreme.quantities.quantity import value_of
from botorch_extreme.runs.derived import run_values
from botorch_extreme.runs.gradients import fault_of
from botorch_extreme.runs.table import RunTable

_MOST_ENTRIES = 384  # of a vector, that are regressed


def details_of(runs: RunTable, output: str, inputs: InputDistribution) -> dict[str, Any]:
    """Return the `gradients` or the `vectors` of runs that all have a value for a column."""
    if output in runs.gradients and not fault_of(runs, output, inputs):
        return {"train_gradients": runs.gradients[output]}
    if len(runs) < LEAST_RUNS:
        return {}
    found = [_entries(*each) for each in long_vectors(runs, output, inputs)]
    return {"vectors": found} if found else {}


def long_vectors(
    runs: RunTable, output: str, inputs: InputDistribution
) -> Iterator[tuple[list[Curve], int, bool]]:
    """Yield the vectors whose extremes a quantity of many inputs takes, if they are long.

    Each is its curve in every run, 1 for a maximum or -1 for a minimum, and whether it is the
    greatest magnitude that counts.
    """
    tree = runs.quantities[output].tree if output in runs.quantities else None
    if tree is None or not are_many(inputs.dim):
        return
    values = run_values(runs, runs.quantities[output], inputs)
    for leaf in formula.leaves(tree):
        if isinstance(leaf, Reduction) and (sign := formula.EXTREMES.get(leaf.kind)):
            node, is_absolute = leaf.without_abs()
            curves: list[Any] = [value_of(node, run, reduced=True) for run in values]
            if any(len(each.values) > MOST_PARTS for each in curves):
                yield curves, sign, is_absolute


def _entries(curves: list[Curve], sign: int, is_absolute: bool) -> tuple[EntryKind, torch.Tensor]:
    index = common_index(curves)
    matrix = sign * on_index(index, curves)
    heights = abs(matrix) if is_absolute else matrix
    centred = matrix - matrix.mean(0)
    # A numbered list of members has an order too, in which neighbours are not alike.
    likeness = np.mean(centred[:, 1:] * centred[:, :-1]) / (np.mean(centred**2) or 1.0)
    is_ordered = not is_labelled(index) and likeness > 0.3
    kept = evenly(len(index), _MOST_ENTRIES)
    if not is_ordered:
        kept = np.sort(np.argsort(-heights.mean(0) - 4 * heights.std(0))[:_MOST_ENTRIES])
    return EntryKind(bool(is_ordered), is_absolute), torch.from_numpy(matrix[:, kept])

"""The derivatives that results carry, and the test of whether they are right.

Between two runs a and b, the trapezoid rule gives the change of the result from their gradients:

    y_b - y_a = (g_a + g_b) . (x_b - x_a) / 2

It is exact for a quadratic. Its error is seldom more than the gap between the two runs' own slopes
along that line. Wrong derivatives miss by more than that for most pairs of neighbours, and for any
pair that lies as close as a finite difference would.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from scipy.spatial import distance

from botorch_extreme.core.arguments import did_you_mean
from botorch_extreme.inputs import InputDistribution
from botorch_extreme.quantities.curves import Curve, is_labelled
from botorch_extreme.runs.table import RunTable

DIFFERENCE_STEP = 0.02
"""How far each input of a finite difference typically moves, in normal scores."""

_ROUNDING = 2e-4  # of the range of the results
_TOLERANCE = 0.05  # of the change that the gradient gives over that distance in a typical direction
_MOST_MISSES = 0.6  # the share of the pairs of neighbours
_LEAST_PAIRS = 6
_LEAST_RUNS = 3  # that have completed, of which one must have derivatives


def read_gradients(option: str, value: Any) -> dict[str, str] | None:
    """Check the option that names, for an output, the vector which holds its derivatives."""
    texts = [*value, *value.values()] if isinstance(value, Mapping) else [value]
    if not isinstance(value, Mapping) or not all(isinstance(each, str) for each in texts):
        raise TypeError(
            f"{option} must give each output the name of the result that holds its derivatives, "
            f'as in {{"stress": "dstress"}}, not {value!r}.'
        )
    if len(set(texts)) < len(texts):
        raise ValueError(f"In {option}, each name may stand only once: {dict(value)}.")
    return dict(value) or None


def with_gradients(runs: RunTable, names: Mapping[str, str], inputs: InputDistribution) -> RunTable:
    """Return the table with the named vectors as `gradients`, and no longer among its results."""
    if not names or not runs.names:
        return runs
    gradients, warnings = {}, dict(runs.warnings)
    for output, name in names.items():
        if name not in runs.names and int(runs.completed.sum()) < _LEAST_RUNS:
            continue
        if output not in runs.results or name not in runs.names:
            wrong = output if output not in runs.results else name
            raise ValueError(
                f"gradients needs a number {output!r} and its derivatives {name!r} among the "
                f"results. {did_you_mean(wrong, runs.names, 'results')}"
            )
        rows = np.array([_row(name, each, inputs) for each in _vectors(runs, name)])
        gradients[output] = torch.from_numpy(rows)
    # In an Ax loop, each entry of a vector is also a result of its own.
    kept = [key for key in runs.names if key.partition("[")[0] not in names.values()]
    runs = replace(
        runs,
        results={key: x for key, x in runs.results.items() if key in kept},
        curves={key: x for key, x in runs.curves.items() if key in kept},
        outputs=[key for key in runs.outputs if key in kept],
        gradients=gradients,
    )
    for output in gradients:
        faults = (fault_of(runs.at(level), output, inputs) for level in runs.used_levels)
        if fault := next(filter(None, faults), None):
            message = (
                f"The derivatives in {names[output]} do not agree with the results of {output}: "
                f"{fault} They are left out. Check their signs, their units and their order "
                "against finite differences. Noise or a jump in the results can also cause this."
            )
            warnings[output] = [*warnings.get(output, ()), message]
    return replace(runs, warnings=warnings)


def _vectors(runs: RunTable, name: str) -> list[Curve | None]:
    if name in runs.curves:
        return list(runs.curves[name])
    values = runs.results[name][:, :1].numpy()  # a single input's derivative is a number
    return [Curve(np.zeros(1), each) if np.isfinite(each) else None for each in values]


def _row(name: str, vector: Curve | None, inputs: InputDistribution) -> np.ndarray:
    """Return a derivative for each input, or NaN. Names, directions and whole numbers have none."""
    if vector is None:
        return np.full(inputs.dim, np.nan)
    if is_labelled(vector.index):
        for label in sorted(set(vector.index.tolist()) - {*inputs.names, *inputs.constants}):
            hint = did_you_mean(label, inputs.names, "inputs")
            raise ValueError(f"{name} has a derivative by {label!r}, which is no input. {hint}")
        row = vector.on(np.array(inputs.names))
    elif len(row := vector.values) != inputs.dim:
        raise ValueError(
            f"{name} has {len(row)} derivatives, but there are {inputs.dim} inputs. Give one for "
            "each in their order, or label them with the inputs' names."
        )
    return np.where(np.isin(inputs.names, list(inputs.periods)) | inputs.discrete, np.nan, row)


def fault_of(runs: RunTable, output: str, inputs: InputDistribution) -> str | None:
    """Return how the derivatives of an output contradict its results, if they do."""
    kept = runs.has(output) & runs.gradients[output].isfinite().any(1)
    if int(kept.sum()) < 2:
        return None
    X, gradients = runs.X[kept].numpy(), runs.gradients[output][kept].numpy()
    y, sem = runs.results[output][kept].nan_to_num(0.0).numpy().T
    has_column = np.isfinite(gradients).all(0)
    scores = inputs.normal_scores(runs.X[kept]).numpy()
    gaps = distance.squareform(distance.pdist(scores))
    if not has_column.all():  # the other inputs must not account for the change
        gaps[distance.squareform(distance.pdist(scores[:, ~has_column])) > 0] = np.inf
    gaps[gaps == 0] = np.inf
    pairs = np.unique(np.sort(np.c_[np.arange(len(y)), gaps.argmin(1)], axis=1), axis=0)
    a, b = pairs[np.isfinite(gaps[*pairs.T])].T
    first, second = (((X[b] - X[a]) * gradients[each])[:, has_column] for each in (a, b))
    implied, change = (first + second).sum(1) / 2, y[b] - y[a]
    allowed = abs((first - second).sum(1)) + _TOLERANCE * np.hypot.reduce(first + second, 1) / 2
    noise = 3 * np.hypot(sem[a], sem[b]) + _ROUNDING * np.ptp(y)
    is_missed = abs(change - implied) > allowed + noise
    is_close = gaps[a, b] < 2 * DIFFERENCE_STEP * np.sqrt(inputs.dim)
    if (close := np.flatnonzero(is_missed & is_close)).size:
        return (
            f"between two runs side by side, it changes by {change[close[0]]:.3g}, where they "
            f"imply {implied[close[0]]:.3g}."
        )
    if len(a) >= _LEAST_PAIRS and is_missed.mean() > _MOST_MISSES:
        return f"they miss its change between {is_missed.sum()} of {len(a)} pairs of nearby runs."
    return None

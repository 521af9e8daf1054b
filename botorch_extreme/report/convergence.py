"""How the tail levels moved as runs were added."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from botorch_extreme.models.surrogate import OutputTransform
from botorch_extreme.output import OutputDistribution
from botorch_extreme.output.fit import fit_arrays
from botorch_extreme.report.facts import least_runs

_REFITS = 5


@dataclass(frozen=True)
class Convergence:
    """The lower and upper level at one probability, from the first so many runs."""

    probability: float
    runs: list[int]
    lower: list[float]
    upper: list[float]


def convergence(
    distribution: OutputDistribution, runs: pd.DataFrame, probability: float
) -> Convergence:
    """Refit the default surrogate on the first k runs, for a handful of k.

    Args:
        distribution: The answer from all the runs, which is the last point.
        runs: The completed runs, in order.
        probability: The tail probability to follow.
    """
    inputs, name, total = distribution.inputs, distribution.name, len(runs)
    first = min(max(least_runs(inputs.dim), total // 4), total)
    sizes = np.unique(np.linspace(first, total, _REFITS + 1).round().astype(int)).tolist()
    X, y, sem = runs[list(inputs.names)].to_numpy(float), runs[name], runs.get(f"{name}_sem")
    transform: OutputTransform = getattr(distribution.model, "output_transform", "auto")
    lower, upper = [], []
    for k in sizes:
        fitted = distribution
        if k < total:
            stated = None if sem is None else sem.to_numpy(float)[:k]
            fitted = fit_arrays(
                X[:k], y.to_numpy(float)[:k], stated, inputs, name=name, output_transform=transform
            )
        resolved = probability >= fitted.depth
        lower.append(float(fitted.ppf(probability)) if resolved else np.nan)
        upper.append(float(fitted.isf(probability)) if resolved else np.nan)
    return Convergence(probability, sizes, lower, upper)

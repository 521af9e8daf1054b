"""How the tail quantiles moved as runs were added."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from botorch_extreme.models import StochasticGP
from botorch_extreme.output import OutputDistribution
from botorch_extreme.output.distribution import propagation_of
from botorch_extreme.output.fit import fit_table
from botorch_extreme.report.facts import least_runs

_REFITS = 5


@dataclass(frozen=True)
class Convergence:
    """The lower and upper quantile at one probability, from the first so many runs."""

    probability: float
    runs: list[int]
    lower: list[float]
    upper: list[float]


def convergence(
    distribution: OutputDistribution, runs: pd.DataFrame, probability: float, levels: pd.Series
) -> Convergence:
    """Refit the default surrogate on the first k runs, for a handful of k.

    Args:
        distribution: The answer from all the runs, which is the last point.
        runs: The completed runs, in order.
        probability: The tail probability to follow.
        levels: Their fidelities. Only the finest, 0, are counted, with the coarse ones before them.
    """
    inputs, name, total = distribution.inputs, distribution.name, int((levels == 0).sum())
    first = min(max(least_runs(inputs.dim), total // 4), total)
    sizes = np.unique(np.linspace(first, total, _REFITS + 1).round().astype(int)).tolist()
    transform = getattr(distribution.model, "output_transform", "auto")
    stochastic = isinstance(distribution.model, StochasticGP)
    lower, upper = [], []
    for k in sizes:
        fitted = distribution
        if k < total:
            first_runs = (levels == 0).cumsum() <= k
            fitted = fit_table(
                runs[first_runs],
                inputs,
                name,
                transform,
                stochastic=stochastic,
                levels=levels[first_runs],
                ends=propagation_of(distribution).ends,
            )
        resolved = probability >= fitted.least_probability
        lower.append(float(fitted.ppf(probability)) if resolved else np.nan)
        upper.append(float(fitted.isf(probability)) if resolved else np.nan)
    return Convergence(probability, sizes, lower, upper)

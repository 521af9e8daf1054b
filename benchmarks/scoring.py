"""The truth for a problem by brute force, and a surrogate's error against it.

It shares no code with the package.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import ndimage, stats

from benchmarks.problems import Problem, Simulator

TAILS = np.array([1e-2, 1e-3, 1e-4, 1e-5])
CUT = 1e-9  # where the package ends an unbounded input
FLOOR = np.exp(-14)
BIN = 0.0125  # standard deviations; the density is smoothed over 8 bins


class Truth:
    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    def _sample(self, log2_size: int, seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Sobol points from a wider distribution, their weights, and the simulator there."""
        marginals = self.problem.marginals
        wide = stats.norm(
            scale=2.0 if len(marginals) <= 3 else 1.5 if len(marginals) <= 10 else 1.3
        )
        z = wide.ppf(stats.qmc.Sobol(len(marginals), rng=seed).random_base2(log2_size) + 2.0**-31)
        weights = np.exp((0.5 * z**2 * (wide.std() ** -2 - 1)).sum(1))
        tail = CUT + (1 - 2 * CUT) * stats.norm.sf(abs(z))
        columns = zip(marginals, z.T, tail.T, strict=True)
        X = np.column_stack([np.where(zj < 0, m.ppf(p), m.isf(p)) for m, zj, p in columns])
        return X, weights / weights.sum(), self.problem.simulate(X)

    @cached_property
    def _points(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self._sample(16, seed=0)

    @cached_property
    def levels(self) -> tuple[np.ndarray, np.ndarray]:
        """The lower and then the upper levels at `TAILS`, and their standard errors."""
        repeats = []
        for seed in range(1, 9):
            _, weights, y = self._sample(18, seed)
            options = {"weights": weights, "method": "inverted_cdf"}
            repeats.append([s * np.quantile(s * y, TAILS, **options) for s in (1, -1)])
        found = np.reshape(repeats, (len(repeats), -1))
        return found.mean(0), stats.sem(found)

    def error(self, predict: Simulator) -> float:
        """The `density_error` of a surrogate."""
        X, weights, y = self._points
        return density_error(y, predict(X), weights)


def density_error(y: np.ndarray, predicted: np.ndarray, weights: np.ndarray) -> float:
    """The integral of |log f_estimate - log f_true|, over the width of the true density.

    Both densities are in true standard deviations, smoothed over 0.1, with a floor of e^-14.
    """
    mean = weights @ y
    std = np.sqrt(weights @ (y - mean) ** 2)
    true, estimate = (y - mean) / std, (predicted - mean) / std
    first, last = true.min() - np.ptp(true), true.max() + np.ptp(true)
    size = int((last - first) / BIN) + 2

    def log_density(values: np.ndarray) -> np.ndarray:
        share, left = np.modf((values.clip(first, last) - first) / BIN)
        index = left.astype(int)
        mass = np.bincount(
            np.r_[index, index + 1], np.r_[1 - share, share] * np.tile(weights, 2), size
        )
        return np.log(ndimage.gaussian_filter1d(mass / BIN, 8, truncate=6).clip(FLOOR))

    reference = log_density(true)
    return float(abs(log_density(estimate) - reference).sum() / (reference > np.log(FLOOR)).sum())

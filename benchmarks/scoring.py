"""The truth for a problem by brute force, and a surrogate's error against it.

It shares no code with the package.
"""

from __future__ import annotations

from functools import cached_property
from pathlib import Path

import numpy as np
from scipy import ndimage, stats

from benchmarks.problems import Problem, Simulator

TAILS = np.array([1e-2, 1e-3, 1e-4, 1e-5])
CORE = np.array([0.02, 0.1, 0.5, 0.9, 0.98])
PROBABILITIES = np.r_[TAILS, 1 - TAILS, CORE]
RECORDS = Path(__file__).with_name("records")
CUT = 1e-9  # where the package ends an unbounded input
FLOOR = np.exp(-14)
BIN = 0.0125  # standard deviations; the density is smoothed over 8 bins


def weighted_sample(problem: Problem, log2_size: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Sobol points from a wider distribution, and their weights."""
    marginals = problem.marginals
    wide = stats.norm(scale=2.0 if len(marginals) <= 3 else 1.5 if len(marginals) <= 10 else 1.3)
    z = wide.ppf(stats.qmc.Sobol(len(marginals), rng=seed).random_base2(log2_size) + 2.0**-31)
    weights = np.exp((0.5 * z**2 * (wide.std() ** -2 - 1)).sum(1))
    tail = CUT + (1 - 2 * CUT) * stats.norm.sf(abs(z))
    columns = zip(marginals, z.T, tail.T, strict=True)
    X = np.column_stack([np.where(zj < 0, m.ppf(p), m.isf(p)) for m, zj, p in columns])
    return X, weights / weights.sum()


def statistics(y: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The quantiles at `PROBABILITIES`, and then the density at each of those in the `CORE`."""
    order = np.argsort(y)
    cdf = (weights[order].cumsum() - weights[order] / 2) / weights.sum()
    low, high = (stats.norm.cdf(stats.norm.ppf(CORE) + step) for step in (-0.025, 0.025))
    span = np.interp(high, cdf, y[order]) - np.interp(low, cdf, y[order])
    with np.errstate(divide="ignore"):  # a plateau has no density
        return np.r_[np.interp(PROBABILITIES, cdf, y[order]), (high - low) / span]


class Truth:
    def __init__(self, problem: Problem, repeats: int = 8) -> None:
        self.problem, self._repeats = problem, repeats

    @cached_property
    def _points(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        X, weights = weighted_sample(self.problem, 14 if self.problem.stored else 16, seed=0)
        if not self.problem.stored:
            return X, weights, self.problem.simulate(X)
        path = RECORDS / f"{self.problem.name}.npy"
        if not path.exists():
            np.save(path, self.problem.simulate(X).astype(np.float32))
        y = np.load(path).astype(float)
        if not np.allclose(self.problem.simulate(X[:8]), y[:8], rtol=0.01):
            raise RuntimeError(
                f"The solver no longer gives the results in {path}. Delete that file."
            )
        return X, weights, y

    def _brute_force(self, simulate: Simulator, repeats: int) -> tuple[np.ndarray, np.ndarray]:
        samples = (weighted_sample(self.problem, 18, seed) for seed in range(1, 1 + repeats))
        found = np.array([statistics(simulate(X), weights) for X, weights in samples])
        with np.errstate(invalid="ignore"):
            return found.mean(0), stats.sem(found)

    @cached_property
    def _exact(self) -> tuple[np.ndarray, np.ndarray]:
        return self._brute_force(self.problem.simulate, self._repeats)

    def statistics(self, predict: Simulator) -> tuple[np.ndarray, np.ndarray]:
        """The true `statistics`, and their standard errors.

        A stored sample is too small by itself, so the surrogate `predict` is its control variate.
        """
        if not self.problem.stored:
            return self._exact
        (X, weights, y), (values, error) = self._points, self._brute_force(predict, 3)
        guess, rng = predict(X), np.random.default_rng(0)
        picks = [np.arange(len(y)), *rng.integers(len(y), size=(30, len(y)))]
        gaps = [statistics(y[i], weights[i]) - statistics(guess[i], weights[i]) for i in picks]
        return values + gaps[0], np.hypot(error, np.std(gaps[1:], axis=0, ddof=1))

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

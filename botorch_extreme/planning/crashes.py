"""Where the simulator crashes."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from scipy import special
from torch import Tensor

from botorch_extreme.core.arrays import as_array
from botorch_extreme.inputs import InputDistribution

_CRASH_PRIOR = (1.0, 6.0)  # a beta distribution of the rate of scattered crashes
_REGION_PRIOR = 0.5  # the chance, before any run, that there is one more region
_MOST_REGIONS = 6
_REACH = 6.0  # in normal scores
_SHAPES = 1024  # of each random kind
_DRAWS = 256


class CrashRegion:
    """Tells a region in which every run fails from crashes that can happen anywhere.

    Regions are half-spaces, balls, the outsides of balls and of slabs, and unions of these, in the
    inputs' normal scores. Each shape that holds no completed run is weighted by how well it
    explains the failures, against the alternative that they are scattered at a constant rate.

    Args:
        completed_X: `n x d` inputs of the runs that worked.
        failed_X: `f x d` inputs of the runs that failed.
        inputs: The input distribution.

    Attributes:
        crash_rate: The share of the runs outside the regions that failed.
    """

    def __init__(self, completed_X: Tensor, failed_X: Tensor, inputs: InputDistribution) -> None:
        self._inputs = inputs
        self._regions: list[tuple[_Shapes, np.ndarray, float]] = []
        completed, failed = self._scores(completed_X), self._scores(failed_X)
        rng = np.random.default_rng(0)
        while len(failed) and len(self._regions) < _MOST_REGIONS:
            shapes, thresholds, chance = _posterior(completed, failed, rng)
            self._regions.append((shapes, thresholds, chance))
            explained = chance * (shapes(failed) > thresholds).mean(axis=1) > 0.5
            if not explained.any():
                break
            failed = failed[~explained]
        self.crash_rate = len(failed) / max(len(failed) + len(completed), 1)

    def inside(self, X: Tensor) -> Tensor:
        """Return the `n` chances that `n x d` points lie in a failing region."""
        return self._inside(X, self._regions)

    def mass(self) -> float:
        """Return the expected input probability in the regions that more likely exist than not."""
        likely = [
            (shapes, thresholds, 1.0)
            for shapes, thresholds, chance in self._regions
            if chance > 0.5
        ]
        if not likely:
            return 0.0
        X, weights = self._inputs.integration_points(16384)
        return float(weights @ self._inside(X, likely))

    def _inside(self, X: Tensor, regions: list[tuple[_Shapes, np.ndarray, float]]) -> Tensor:
        Z = self._scores(X)
        outside = np.ones(len(Z))
        for shapes, thresholds, chance in regions:
            for start in range(0, len(Z), 4096):
                part = slice(start, start + 4096)
                outside[part] *= 1 - chance * (shapes(Z[part]) > thresholds).mean(axis=1)
        return torch.from_numpy(1 - outside).reshape(X.shape[:-1]).to(X)

    def _scores(self, X: Tensor) -> np.ndarray:
        scores = self._inputs.normal_scores(X.detach().reshape(-1, self._inputs.dim))
        return as_array(scores).clip(-_REACH, _REACH)


@dataclass
class _Shapes:
    """`k` functions of a point, each of which exceeds some threshold inside a region.

    Function i is `z . vectors[i]` where `signs[i]` is 0, and `signs[i] |z - vectors[i]|` elsewhere.
    Where `folded[i]`, it is the absolute value of that.
    """

    vectors: np.ndarray
    signs: np.ndarray
    folded: np.ndarray

    def __call__(self, Z: np.ndarray) -> np.ndarray:
        """Return the `n x k` values at `n x d` points."""
        values, round_ = Z @ self.vectors.T, self.signs != 0
        squares = (Z**2).sum(axis=1)[:, None] + (self.vectors[round_] ** 2).sum(axis=1)
        values[:, round_] = self.signs[round_] * np.sqrt((squares - 2 * values[:, round_]).clip(0))
        values[:, self.folded] = np.abs(values[:, self.folded])
        return values

    def __getitem__(self, index: np.ndarray) -> _Shapes:
        return _Shapes(self.vectors[index], self.signs[index], self.folded[index])


def _posterior(
    completed: np.ndarray, failed: np.ndarray, rng: np.random.Generator
) -> tuple[_Shapes, np.ndarray, float]:
    """Return draws of one region's shape and threshold, and the chance that it exists."""
    shapes, prior, low, high = _prior(completed, failed, rng)
    floor = np.maximum(shapes(completed).max(axis=0, initial=-np.inf), low).clip(max=high)
    # A threshold between edges j and j + 1 leaves j failures outside. A region holds 1 or more.
    edges = np.vstack([floor, np.sort(shapes(failed), axis=0).clip(floor, high)])
    widths = np.diff(edges, axis=0)
    a, b = _CRASH_PRIOR
    evidence = special.betaln(a + np.arange(len(failed) + 1), b + len(completed))
    with np.errstate(divide="ignore"):
        log_weights = (np.log(widths * prior / (high - low)) + evidence[:-1, None]).ravel()
    if np.isneginf(log_weights).all():
        return shapes[np.arange(1)], np.full(1, np.inf), 0.0
    log_odds = special.logsumexp(log_weights) - evidence[-1] + special.logit(_REGION_PRIOR)
    steps = (np.arange(_DRAWS) + 0.5) / _DRAWS
    j, k = np.divmod(np.searchsorted(special.softmax(log_weights).cumsum(), steps), len(prior))
    thresholds = edges[j, k] + rng.permutation(steps) * widths[j, k]
    return shapes[k], thresholds, float(special.expit(log_odds))


def _prior(
    completed: np.ndarray, failed: np.ndarray, rng: np.random.Generator
) -> tuple[_Shapes, np.ndarray, np.ndarray, np.ndarray]:
    """Return `k` shapes, their prior weights, and the range of each one's threshold."""
    d = failed.shape[1]
    axes = np.vstack([np.eye(d), -np.eye(d)])
    oblique = rng.standard_normal((_SHAPES, d))
    # Most limits involve few inputs: keep two or more of them.
    ranks = rng.random((_SHAPES, d)).argsort(axis=1)
    oblique = _unit(oblique * (ranks <= rng.geometric(0.4, (_SHAPES, 1))))
    fitted = _separating_directions(completed, failed)
    fitted = _unit(
        np.repeat(fitted, 16, axis=0) + 0.03 * rng.standard_normal((16 * len(fitted), d))
    )
    centres = 1.5 * rng.standard_normal((_SHAPES, d))
    far = _REACH + np.sqrt(d)
    kinds = [  # vectors, sign, folded, total weight, least threshold, greatest threshold
        (axes, 0, False, 0.35, -2.0, _REACH),
        (oblique, 0, False, 0.3, -2.0, _REACH),
        (fitted, 0, False, 0.2**d, -2.0, _REACH),  # chosen by the data, so it pays for each input
        (axes[:d], 0, True, 0.08, 0.0, _REACH),
        (oblique[:256], 0, True, 0.04, 0.0, _REACH),
        (centres, -1, False, 0.15, -far / 2, 0.0),
        (centres[:64] * np.linspace(0, 0.5, 64)[:, None], 1, False, 0.08, 0.0, far),
    ]
    counts = [len(kind[0]) for kind in kinds]
    vectors, *columns = zip(*kinds, strict=True)
    signs, folded, weights, low, high = (np.repeat(column, counts) for column in columns)
    return (
        _Shapes(np.vstack(vectors), signs, folded),
        weights / np.repeat(counts, counts),
        low,
        high,
    )


def _separating_directions(completed: np.ndarray, failed: np.ndarray) -> np.ndarray:
    """Return the unit normals of logistic regressions with ever weaker penalties."""
    Z = np.vstack([completed, failed])
    A, labels = np.column_stack([Z, np.ones(len(Z))]), np.arange(len(Z)) >= len(completed)
    coefficients, directions = np.zeros(A.shape[1]), []
    for penalty in 10.0 ** np.arange(1, -4, -1):
        for _ in range(4):
            p = special.expit(A @ coefficients)
            hessian = (A.T * (p * (1 - p))) @ A + penalty * np.eye(A.shape[1])
            coefficients -= np.linalg.solve(hessian, A.T @ (p - labels) + penalty * coefficients)
        directions.append(coefficients[:-1].copy())
    return _unit(np.array(directions))


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True).clip(min=1e-300)

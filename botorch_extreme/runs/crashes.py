"""Where the simulator crashes."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from scipy import special
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression
from torch import Tensor

from botorch_extreme.core.arrays import as_array
from botorch_extreme.inputs import InputDistribution
from botorch_extreme.integration.adaptive import adapted_points
from botorch_extreme.runs.table import RunTable

_CRASH_PRIOR = (1.0, 6.0)  # a beta distribution of the rate of scattered crashes
_REGION_PRIOR = 0.5  # the chance, before any run, that there is one more region
_CERTAIN = 0.95  # a region this likely to exist is closed to further runs
_SURELY_INSIDE = 0.8
_MOST_REGIONS = 6
_REACH = 6.0  # in normal scores
_WITHOUT_NAME, _WITH_NAME = -1.0, 2.0  # the values in the column of a name
_SHAPES = 1024  # of each random kind
_DRAWS = 256
_FITTED_COST = 0.2  # a plane that is fitted to the runs pays this factor of prior for each input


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
        failures: The number of runs that more likely than not failed inside a region.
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
        self.failures = len(failed_X) - len(failed)
        self._failed_X = failed_X

    @classmethod
    def of(cls, runs: RunTable, inputs: InputDistribution) -> CrashRegion | None:
        """Return where runs at a table's target fidelity crash, or None if none has failed."""
        runs = runs.at(runs.target)
        if not runs.failed.any():
            return None
        return cls(runs.X[runs.completed & ~runs.failed], runs.X[runs.failed], inputs)

    def inside(self, X: Tensor) -> Tensor:
        """Return the `n` chances that `n x d` points lie in a crash region."""
        outside = X.new_ones(len(X))
        for chance, share in self._shares(X):
            outside *= 1 - chance * share
        return 1 - outside

    @property
    def example(self) -> Tensor:
        """The `d` inputs of the likeliest failed run among those that most surely lie inside."""
        inside, X = self.inside(self._failed_X), self._failed_X
        X = X[inside >= 0.8 * inside.max()]
        return X[self._inputs.log_prob(X).argmax()]

    def search_weight(self, X: Tensor) -> Tensor:
        """Return what a run is worth at each of `n x d` points, where one that works is worth 1.

        One failure is weak evidence, so a region stays open until it is nearly certain: if it
        matters, a further run there settles the question. After that the weight falls faster than
        the chance of success. No run lessens the uncertainty inside, so the criterion there only
        grows.
        """
        weight = X.new_ones(len(X))
        for chance, share in self._shares(X):
            closed = (1 - share / _SURELY_INSIDE).clamp(min=0).square()
            weight *= closed if chance > _CERTAIN else 1 - chance * share
        return weight

    def depth(self, X: Tensor) -> Tensor:
        """Return how far inside each of `n x d` points is expected to lie, in normal scores."""
        Z, depth = self._scores(X), np.zeros(len(X))
        for shapes, thresholds, chance in self._regions:
            depth = np.maximum(depth, chance * (shapes(Z) - thresholds).clip(0).mean(axis=1))
        return torch.from_numpy(depth).to(X)

    @property
    def is_certain(self) -> bool:
        """Whether any region is closed to further runs."""
        return any(chance > _CERTAIN for *_, chance in self._regions)

    def clearance(self, X: Tensor, confidence: float) -> np.ndarray:
        """Return how far outside the closed regions `n x d` points lie, with some confidence."""
        Z, closed = self._scores(X), (each for each in self._regions if each[2] > _CERTAIN)
        excesses = [shapes(Z) - thresholds for shapes, thresholds, _ in closed]
        return -np.quantile(excesses, confidence, axis=-1).max(0)

    def mass(self) -> tuple[float, float, float]:
        """Return the input probability of the regions, and the ends of its 95% interval.

        The estimate is the mean given that there is a region, or 0 if there more likely is none.
        """
        _, weights, inside = self._draws
        return _summary(weights @ inside)

    def mass_of(self, X: Tensor, weights: np.ndarray) -> tuple[float, float, float]:
        """Return the same under other inputs, from their `N x d` integration points."""
        return _summary(weights @ self._held(X))

    def border(self) -> tuple[Tensor, Tensor]:
        """Return `N x d` points, and the fall in the variance of `mass` from a run at each.

        With I for whether a point lies inside and M for the mass, that is cov(I, M)^2 / var(I).
        """
        X, weights, inside = self._draws
        masses = weights @ inside
        covariance = inside @ (masses - masses.mean()) / _DRAWS
        return X, torch.from_numpy(covariance**2 / (inside.var(axis=1) + 0.01))

    @cached_property
    def _draws(self) -> tuple[Tensor, np.ndarray, np.ndarray]:
        """`N` integration points, their weights, and which draws of the regions hold them."""
        X, weights = adapted_points(self._nearness, self._inputs, 8192, 0)
        return X, weights.numpy(), self._held(X)

    def _held(self, X: Tensor) -> np.ndarray:
        """Return whether each draw of the regions holds each of `n x d` points."""
        Z, rng = self._scores(X), np.random.default_rng(0)
        inside = np.zeros((len(Z), _DRAWS), dtype=bool)
        for shapes, thresholds, chance in self._regions:
            exists = rng.permutation(_DRAWS) < chance * _DRAWS
            inside |= ((shapes(Z) > thresholds) & exists)[:, rng.permutation(_DRAWS)]
        return inside

    def _nearness(self, X: Tensor) -> Tensor:
        """Return `n` values that rise toward the regions and on inside them."""
        Z = self._scores(X)
        excesses = [(shapes(Z) - thresholds).mean(1) for shapes, thresholds, _ in self._regions]
        return torch.from_numpy(np.max([*excesses, np.full(len(Z), -1e3)], axis=0))

    def _shares(self, X: Tensor) -> Iterator[tuple[float, Tensor]]:
        """Each region's chance of existing, and given that, of holding each of `n x d` points."""
        parts = np.array_split(self._scores(X), 1 + len(X) // 4096)
        for shapes, thresholds, chance in self._regions:
            share = np.concatenate([(shapes(Z) > thresholds).mean(axis=1) for Z in parts])
            yield chance, torch.from_numpy(share).to(X)

    def _scores(self, X: Tensor) -> np.ndarray:
        """Return the coordinates in which regions are shaped: mostly the points' normal scores.

        Those of a design variable are even instead, since a border is no likelier near an end of
        its range. Names have no order, so each has a column of its own.
        """
        inputs, X = self._inputs, X.detach().reshape(-1, self._inputs.dim)
        Z = as_array(inputs.normal_scores(X)).clip(-_REACH, _REACH)
        chosen = [inputs.names.index(name) for name in inputs.designs]
        Z[:, chosen] = np.sqrt(12) * (special.ndtr(Z[:, chosen]) - 0.5)  # with a variance of 1
        named = {inputs.names.index(name): len(labels) for name, labels in inputs.labels.items()}
        has_name = (as_array(X[:, [j]]).round() == np.arange(count) for j, count in named.items())
        names = [np.where(each, _WITH_NAME, _WITHOUT_NAME) for each in has_name]
        return np.hstack([np.delete(Z, list(named), axis=1), *names])


def _summary(masses: np.ndarray) -> tuple[float, float, float]:
    median, low, high = np.quantile(masses, [0.5, 0.025, 0.975]).tolist()
    return float(masses[masses > 0].mean().clip(low, high)) if median else 0.0, low, high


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
    fitted = np.repeat(_separating_directions(completed, failed), 24, axis=0)
    fitted = _unit(fitted + 0.03 * rng.standard_normal(fitted.shape))
    centres = 1.5 * rng.standard_normal((_SHAPES, d))
    far = _REACH + np.sqrt(d)
    kinds = [  # vectors, sign, folded, total weight, least threshold, greatest threshold
        (axes, 0, False, 0.35, -2.0, _REACH),
        (oblique, 0, False, 0.3, -2.0, _REACH),
        (fitted, 0, False, _FITTED_COST**d, -2.0, _REACH),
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
    if not len(completed):
        return _unit(failed.mean(axis=0, keepdims=True))
    Z, labels = np.vstack([completed, failed]), np.repeat([0, 1], [len(completed), len(failed)])
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        fits = [LogisticRegression(C=C).fit(Z, labels) for C in (0.1, 10.0, 1000.0)]
    return _unit(np.vstack([fit.coef_ for fit in fits]))


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True).clip(min=1e-300)

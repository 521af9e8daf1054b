"""The dependence between a record's columns: a copula, built one column at a time.

A column's normal score S is an increasing function of W = m + s E. The mean m and the log of the
spread s are smooth functions of the earlier columns' scores, and go on as straight lines past the
data. The residual E has a fitted distribution of its own. So a tail may be dependent or not, as in
the model of Heffernan and Tawn (2004), and each column keeps its own marginal.

Directions come first. Each after the first is that one turned by a random angle, on the scale of
their probabilities (Wehrly and Johnson, 1980).
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy import special

from botorch_extreme.core.sample import WeightedSample
from botorch_extreme.inputs.normal_space import weighted_normal_points
from botorch_extreme.inputs.records.margins import fit_margin
from botorch_extreme.inputs.records.resampling import MEMBERS, Resampling
from botorch_extreme.inputs.univariate.marginals import MAX_SCORE, scores
from botorch_extreme.inputs.univariate.tabulated import SCORES, increasing

_BENDS = np.array([-3.0, -2, -1, 0, 1, 2, 3])  # the scores at which m and log s may change slope
_BEND_WIDTH = 0.3
_HARMONICS = np.array([1, 2, 3])
_CURVED = 2  # earlier columns that get bends: the most closely related ones
# The priors' standard deviations, for m and for log s.
_SLOPE, _BEND, _WAVE, _LEVEL = (1.0, 0.15), (0.15, 0.1), (0.3, 0.15), (10.0, 10.0)
_LEAST_SPREAD = 1e-3
_ROUNDS = 4
_POINTS = 1024  # that integrate over the earlier columns
_KNOTS = np.linspace(-7, 7, 43)
_STEP = 1e-4  # of a central difference, in normal scores


class Link(Protocol):
    """One column, given the `n x k` scores `S`, of which it uses only the earlier columns."""

    def score(self, z: np.ndarray, S: np.ndarray) -> np.ndarray:
        """Return the column's scores from independent standard normal values."""

    def normal(self, score: np.ndarray, S: np.ndarray) -> np.ndarray:
        """Invert `score`."""


@dataclass(frozen=True)
class Copula:
    """The first column, and a link for each of the others, in the order of their dependence."""

    first: int
    links: Mapping[int, Link]

    def scores(self, Z: np.ndarray, known: Mapping[int, float] | None = None) -> np.ndarray:
        """Map `n x k` independent normal values to scores. Some leading ones may be `known`."""
        S, known = Z.copy(), known or {}
        S[:, list(known)] = list(known.values())
        for j in (j for j in self.links if j not in known):
            S[:, j] = self.links[j].score(Z[:, j], S)
        return S

    def normal(self, S: np.ndarray) -> np.ndarray:
        """Invert `scores`."""
        Z = S.copy()
        for j, link in self.links.items():
            Z[:, j] = link.normal(S[:, j], S)
        return Z

    def log_densities(self, S: np.ndarray) -> np.ndarray:
        """Return the `n x k` terms of the copula's log density."""
        terms = np.zeros(S.shape)
        for j, link in self.links.items():
            before, after = (link.normal(S[:, j] + step, S) for step in (-_STEP, _STEP))
            slope = (abs(after - before) / (2 * _STEP)).clip(1e-12, 1 / _LEAST_SPREAD**2)
            terms[:, j] = (S[:, j] ** 2 - link.normal(S[:, j], S) ** 2) / 2 + np.log(slope)
        return terms


@dataclass(frozen=True)
class _Turn:
    """A direction whose probability is that of `parent`, plus an angle with these quantiles."""

    parent: int
    sign: int
    origin: float
    angles: np.ndarray

    def angle(self, score: np.ndarray, S: np.ndarray) -> np.ndarray:
        return (special.ndtr(score) - self.sign * special.ndtr(S[:, self.parent]) - self.origin) % 1

    def score(self, z: np.ndarray, S: np.ndarray) -> np.ndarray:
        turned = self.sign * special.ndtr(S[:, self.parent]) + np.interp(z, SCORES, self.angles)
        return special.ndtri((turned + self.origin) % 1).clip(-MAX_SCORE, MAX_SCORE)

    def normal(self, score: np.ndarray, S: np.ndarray) -> np.ndarray:
        return np.interp(self.angle(score, S), self.angles, SCORES)


@dataclass(frozen=True)
class _Features:
    """The functions of the earlier columns' scores on which m and log s are regressed."""

    directions: list[int]
    straight: list[int]
    curved: list[int]

    def __call__(self, S: np.ndarray) -> np.ndarray:
        turns = 2 * np.pi * special.ndtr(S[:, self.directions])
        waves = np.c_[np.kron(turns, _HARMONICS), turns[:, 1:] - turns[:, :1]]
        beyond = (np.where(_BENDS < 0, -1, 1) * (S[:, [j]] - _BENDS) for j in self.curved)
        bends = [_BEND_WIDTH * np.logaddexp(0, each / _BEND_WIDTH) for each in beyond]
        return np.c_[np.ones(len(S)), S[:, self.straight], *bends, np.cos(waves), np.sin(waves)]

    @property
    def priors(self) -> np.ndarray:
        """The `2 x f` standard deviations of the coefficients."""
        waves = max(len(self.directions) * (len(_HARMONICS) + 1) - 1, 0)
        counts = [1, len(self.straight), len(self.curved) * len(_BENDS), 2 * waves]
        return np.repeat([_LEVEL, _SLOPE, _BEND, _WAVE], counts, axis=0).T


@dataclass(frozen=True)
class _Regression:
    """A column by the `2 x f` coefficients of m and log s, and the quantiles of its residual."""

    features: _Features
    coefficients: np.ndarray
    residuals: np.ndarray
    earlier: Copula
    count: int

    def _moments(self, S: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return _moments(self.features(S), self.coefficients)

    @cached_property
    def _knots(self) -> tuple[np.ndarray, np.ndarray]:
        """Values of W with their normal scores, from its tails given each of many earlier ones."""
        order = [self.earlier.first, *self.earlier.links]
        points, weights = weighted_normal_points(_POINTS, len(order) + 1, 0)
        Z = np.zeros((_POINTS, self.count))
        Z[:, order] = points[:, :-1]
        mean, spread = self._moments(self.earlier.scores(Z))
        drawn = mean + spread * np.interp(points[:, -1], SCORES, self.residuals)
        values = np.unique(WeightedSample(drawn, weights).at_scores(_KNOTS))
        z = np.interp((values[:, None] - mean) / spread, self.residuals, SCORES)
        rare = special.ndtr(-abs(z))
        below, above = (np.where(side * z < 0, rare, 1 - rare) @ weights for side in (1, -1))
        z = increasing(scores(below, above).clip(-MAX_SCORE, MAX_SCORE))
        reach = 2 * MAX_SCORE * np.array([-1, 1])  # both ends go on at the mean slope
        ends = values[[0, -1]] + reach * np.ptp(values) / np.ptp(z)
        return np.r_[ends[0], values, ends[1]], np.r_[z[0] + reach[0], z, z[-1] + reach[1]]

    def score(self, z: np.ndarray, S: np.ndarray) -> np.ndarray:
        mean, spread = self._moments(S)
        return np.interp(mean + spread * np.interp(z, SCORES, self.residuals), *self._knots)

    def normal(self, score: np.ndarray, S: np.ndarray) -> np.ndarray:
        mean, spread = self._moments(S)
        residual = (np.interp(score, *self._knots[::-1]) - mean) / spread
        return np.interp(residual, self.residuals, SCORES)


def _moments(F: np.ndarray, coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    mean, log_spread = coefficients @ F.T
    return mean, np.exp(log_spread.clip(np.log(_LEAST_SPREAD), 2))


def _regressed(
    F: np.ndarray, y: np.ndarray, weights: np.ndarray, priors: np.ndarray, centres: np.ndarray
) -> np.ndarray:
    """Return the likeliest coefficients of m and log s by Fisher scoring, under normal priors."""

    def solved(k: int, target: np.ndarray, precision: np.ndarray) -> np.ndarray:
        gram = (F.T * precision) @ F + np.diag(priors[k] ** -2.0)
        return np.linalg.solve(gram, F.T @ (precision * target) + centres[k] / priors[k] ** 2)

    coefficients = np.array([solved(0, y, weights), np.zeros(F.shape[1])])
    variance = np.average((y - F @ coefficients[0]) ** 2, weights=weights)
    coefficients[1, 0] = np.log(variance + _LEAST_SPREAD**2) / 2
    for _ in range(_ROUNDS):
        spread = _moments(F, coefficients)[1]
        coefficients[0] = solved(0, y, weights / spread**2)
        squares = (((y - F @ coefficients[0]) / spread) ** 2).clip(max=25)  # an outlier counts as 5
        coefficients[1] = solved(1, np.log(spread) + (squares - 1) / 2, 2 * weights)
    return coefficients


class Dependence:
    """Fits the copula of `N x k` scores.

    Args:
        S: The scores.
        resampling: Their weights, in the record and in each resampled one.
        count: The number of independent rows that they are worth.
        directions: The columns that are directions.
        seed: Fixes the plausible copulas.
    """

    def __init__(
        self, S: np.ndarray, resampling: Resampling, count: float, directions: list[int], seed: int
    ) -> None:
        self._S, self._resampling, self._count = S, resampling, count
        self._directions, self._seed = directions, seed
        self._relation = abs(np.corrcoef(S.T)) + abs(np.corrcoef(abs(S.T)))

    def likeliest_order(self) -> tuple[int, ...]:
        """Return the order that explains the scores best, of a few. The table's plays no part."""
        ranked = np.lexsort((self._S[0], -self._relation.sum(1).round(9))).tolist()
        directions = [j for j in ranked if j in self._directions]
        others = [j for j in ranked if j not in directions]
        orders = [(*directions, j, *(k for k in others if k != j)) for j in others[:3]]

        def fit(order: tuple[int, ...]) -> float:
            copula = self.copulas(order, with_members=False)[0]
            return self._resampling.weights @ copula.log_densities(self._S).sum(1)

        return max(orders, key=fit) if len(orders) > 1 else (*directions, *others)

    def copulas(self, order: Sequence[int], *, with_members: bool = True) -> list[Copula]:
        """Return the estimate, and after it the copula of each resampled record."""
        rng = np.random.default_rng(self._seed)
        found = [Copula(order[0], {})] * (1 + MEMBERS * with_members)
        for k, j in list(enumerate(order))[1:]:
            links: Sequence[Link]
            if j in self._directions:
                links = self._turns(j, order[0], rng)
            else:
                links = self._regressions(j, order[:k], found, rng)
            found = [Copula(order[0], {**x.links, j: links[m]}) for m, x in enumerate(found)]
        return found

    def _turns(self, j: int, parent: int, rng: np.random.Generator) -> list[_Turn]:
        S, u = self._S, special.ndtr(self._S)
        means = {
            sign: self._resampling.weights @ np.exp(2j * np.pi * (u[:, j] - sign * u[:, parent]))
            for sign in (1, -1)
        }
        sign = max(means, key=lambda sign: abs(means[sign]))
        origin = float(np.angle(means[sign])) / (2 * np.pi) - 0.5  # opposite the usual angle
        angles = _Turn(parent, sign, origin, SCORES).angle(S[:, j], S)
        members = fit_margin(angles, self._resampling, (0.0, 1.0), rng, has_tails=False)
        return [_Turn(parent, sign, origin, each) for each in with_estimate(members)]

    def _regressions(
        self, j: int, earlier: Sequence[int], copulas: list[Copula], rng: np.random.Generator
    ) -> list[_Regression]:
        straight = [k for k in earlier if k not in self._directions]
        curved = sorted(straight, key=lambda k: -self._relation[j, k])[:_CURVED]
        features = _Features([k for k in earlier if k in self._directions], straight, curved)
        F, y, priors, resampling = (
            features(self._S),
            self._S[:, j],
            features.priors,
            self._resampling,
        )
        found = [_regressed(F, y, self._count * resampling.weights, priors, 0 * priors)]
        mean, spread = _moments(F, found[0])
        residuals = fit_margin((y - mean) / spread, resampling, (-np.inf, np.inf), rng)
        # A member's prior is centred on a draw from it, so members differ where no data are.
        for member in range(len(copulas) - 1):
            weights = self._count * resampling.row_weights(member)
            found.append(_regressed(F, y, weights, priors, rng.normal(0, priors)))
        return [
            _Regression(features, *each, self._S.shape[1])
            for each in zip(found, with_estimate(residuals), copulas, strict=False)
        ]


def with_estimate(members: np.ndarray) -> np.ndarray:
    """Return the members' quantiles after those of the estimate, which is their median."""
    return increasing(np.r_[[np.median(members, axis=0)], members])

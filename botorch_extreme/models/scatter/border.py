"""A plane at which a stochastic simulator jumps or changes regime, as a turbine does at cut-out."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from botorch_extreme.core.arrays import Array, like

_PRIOR = 0.2  # the probability that there is a border
_ON_AXIS = 0.8  # the probability that it is a threshold on one input
_RANGE = 8.0  # over which its offset is uniform, in the nearly normal coordinates
_AIMED = 0.1  # the chance that one further component of a fitted direction is right
_LEAST_RUNS = 3  # on either side
_DIRECTIONS = 12  # oblique ones, in each round of the search


@dataclass(frozen=True)
class Border:
    """The plane `normal . u = offset`, which may lie anywhere in a gap between the runs.

    Attributes:
        normal: Its `d` components, of unit length.
        offset: Its distance from the origin.
        gap: The width of that gap, about the offset.
    """

    normal: np.ndarray
    offset: float
    gap: float

    def side(self, u: Array) -> Array:
        """Return whether each of `... x n x d` coordinates lies beyond it."""
        return u @ like(self.normal, u) > self.offset

    @property
    def log_prior(self) -> float:
        """The log odds, against no border, of one that parts the runs as this one does."""
        return float(_log_prior(self.normal, self.gap))


def _log_prior(normal: np.ndarray, gap: Array) -> Array:
    involved, dim = np.count_nonzero(normal), len(normal)
    direction = (
        _ON_AXIS / dim if involved == 1 else (1 - _ON_AXIS) * (_AIMED / dim) ** (involved - 1)
    )
    return np.log(_PRIOR * direction * gap / _RANGE + 1e-300)


def likeliest_border(
    u: np.ndarray, evidence: Sequence[tuple[np.ndarray, np.ndarray]]
) -> tuple[float, Border | None]:
    """Return the border at which a step would best explain some GPs' residuals, with its log odds.

    This is a matched filter. For residuals r with the precision P, adding a step s whose height is
    standard normal raises the log evidence by ((s^T P r)^2 / c - log c) / 2, with c = 1 + s^T P s.

    Args:
        u: The `n x d` coordinates of the runs.
        evidence: For each GP, P and P r.
    """
    count, dim = u.shape

    def best_along(normal: np.ndarray) -> tuple[float, Border | None]:
        order = np.argsort(u @ normal)
        positions = u[order] @ normal
        odds = _log_prior(normal, np.diff(positions))
        for precision, pull in evidence:
            lower = np.tril(precision[np.ix_(order, order)])
            size = 1 + (2 * lower.sum(1) - lower.diagonal()).cumsum()[:-1].clip(0)
            odds += (pull[order].cumsum()[:-1] ** 2 / size - np.log(size)) / 2
        i = _LEAST_RUNS - 1 + int(odds[_LEAST_RUNS - 1 : count - _LEAST_RUNS].argmax())
        low, high = positions[i : i + 2]
        return odds[i], Border(normal, (low + high) / 2, high - low)

    if count < 4 * _LEAST_RUNS:
        return -np.inf, None
    found, rng = [best_along(axis) for axis in np.eye(dim)], np.random.default_rng(0)
    if dim > 1:  # oblique planes in two inputs, and then ever smaller turns of the best
        pairs = rng.random((_DIRECTIONS * 2, dim)).argsort(1) < 2
        centre, involved = np.zeros(dim), pairs
        for turn in (1.0, 0.15, 0.04):
            normals = centre + turn * rng.normal(size=involved.shape) * involved
            found += [best_along(each / np.linalg.norm(each)) for each in normals]
            best = max(found[dim:], key=lambda each: each[0])[1]
            assert best is not None
            centre, involved = best.normal, np.tile(best.normal != 0, (_DIRECTIONS, 1))
    return max(found, key=lambda each: each[0])

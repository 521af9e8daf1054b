"""The shapes that the scatter of a stochastic simulator may take."""

from __future__ import annotations

from functools import cache

import numpy as np
import torch
from numpy.typing import ArrayLike
from scipy import integrate, special, stats
from torch import Tensor

from botorch_extreme.core.arrays import Array, like, namespace

_SCORES = np.linspace(-9, 9, 721)
_REACH, _STEP = 40.0, 0.01  # of the table of the log density, in standard deviations
_TRUSTED = 4.5  # past this normal score, the log density keeps its curvature
_STEPS = 5  # in which a shape changes with the location


class Shape:
    """The distribution of a variable e, in a standard form and tabulated.

    Its standard deviation is 1. Its origin is where the Fisher information between a shift and a
    stretch of e vanishes, so that the two can be learned independently (Cox and Reid, 1987).

    A shape may change with the location m, in steps. Each method takes m for that.

    Args:
        name: What the check calls it.
        prior: Its probability before any run.
        quantiles: Its quantiles at `_SCORES` in any unit, in one row for each of `k` steps.
        edges: The `k - 1` values of m between the steps.
    """

    def __init__(
        self, name: str, prior: float, quantiles: np.ndarray, edges: ArrayLike = ()
    ) -> None:
        self.name, self.prior, self._edges = name, prior, np.asarray(edges, dtype=float)
        parts = zip(*map(_tabulate, np.atleast_2d(quantiles)), strict=True)
        self._values, self._information, self._table = map(np.stack, parts)

    def towards(self, other: Shape, prior: float, low: float, high: float) -> Shape:
        """Return the shape that is this one where m is `low`, and `other` where it is `high`."""
        shares = np.linspace(0, 1, _STEPS)[:, None]
        return Shape(
            f"{self.name} where the result is low, and {other.name} where it is high",
            prior,
            (1 - shares) * self._values[0] + shares * other._values[0],
            np.linspace(low, high, _STEPS - 1),
        )

    def _step(self, m: Array) -> Array:
        if namespace(m) is np:
            return np.searchsorted(self._edges, m)
        if not len(self._edges):
            return torch.zeros((), dtype=torch.long, device=m.device)
        return torch.bucketize(m.detach().contiguous(), like(self._edges, m))

    def information(self, m: Array) -> tuple[Array, Array]:
        """Return the Fisher information of a shift, and that of the logarithm of a stretch."""
        shift, stretch = like(self._information.T, m)
        return shift[self._step(m)], stretch[self._step(m)]

    def log_density(self, e: np.ndarray, m: Array = 0.0) -> tuple[np.ndarray, ...]:
        """Return log p(e), and the first and second derivatives of -log p."""
        nearest = ((e.clip(-_REACH, _REACH) + _REACH) / _STEP).round().astype(np.intp)
        log, force, curvature = np.moveaxis(self._table[self._step(m), nearest], -1, 0)
        gap = e - (nearest * _STEP - _REACH)
        return log - gap * (force + gap * curvature / 2), force + gap * curvature, curvature

    def value(self, score: Tensor, m: Tensor) -> Tensor:
        """Return the quantiles of e at normal scores."""
        scores, values = like(_SCORES, score), like(self._values, score)
        step, i = self._step(m), torch.bucketize(score.detach().contiguous(), scores[1:-1])
        slopes = values.diff() / scores.diff()
        return values[step, i] + slopes[step, i] * (score - scores[i])

    def score(self, e: Tensor, m: Tensor) -> tuple[Tensor, Tensor]:
        """Return the inverse of `value`, and its derivative."""
        scores, values = like(_SCORES, e), like(self._values, e)
        step, at = self._step(m), e.detach().contiguous()
        i = torch.bucketize(at, values[0, 1:-1])
        for k in range(1, len(values)):
            i = torch.where(step == k, torch.bucketize(at, values[k, 1:-1]), i)
        slope = (scores.diff() / values.diff())[step, i]
        return scores[i] + slope * (e - values[step, i]), slope


def _tabulate(quantiles: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the standard quantiles, the two Fisher informations, and `log_density` on a grid."""
    mass = special.softmax(-0.5 * _SCORES**2)
    e = quantiles / np.sqrt(mass @ (quantiles - mass @ quantiles) ** 2)
    log_density = -0.5 * _SCORES**2 - np.log(np.gradient(e))  # but for a constant
    force = -np.gradient(log_density, e)
    shift_information = mass @ force**2
    e = e - mass @ (force**2 * e) / shift_information
    information = np.array([shift_information, mass @ (force * e - 1) ** 2])

    # Past the trusted scores the curvature is held. Otherwise a poor first guess would meet the
    # double exponential of a Gumbel's short tail, and overflow.
    grid, inside = np.arange(-_REACH, _REACH + _STEP / 2, _STEP), abs(_SCORES) <= _TRUSTED
    curvature = np.interp(grid, e[inside], np.gradient(force, e)[inside])
    is_outside = (grid < e[inside][0]) | (grid > e[inside][-1])
    curvature = np.where(is_outside, curvature.clip(0), curvature)
    middle = np.searchsorted(grid, 0.0)
    forces = integrate.cumulative_trapezoid(curvature, grid, initial=0)
    forces += np.interp(grid[middle], e, force) - forces[middle]
    logs = -integrate.cumulative_trapezoid(forces, grid, initial=0)
    logs -= special.logsumexp(logs) + np.log(_STEP)
    return e, information, np.stack([logs, forces, curvature], axis=-1)


@cache
def normal() -> Shape:
    """Return the shape from which every fit starts."""
    return Shape("normal", 0.28, _SCORES)


@cache
def departures() -> list[list[Shape]]:
    """Return the other shapes, in series that lead ever further from the normal one.

    A run's result is often the largest or the least of many peaks. With more peaks, that moves
    from their own distribution towards Gumbel's, which it seldom reaches. The light tails are those
    of Jones and Pewsey (2009).
    """
    log_cdf = special.log_ndtr(_SCORES)
    largest = {count: special.ndtri_exp(log_cdf / count) for count in (6, 60, 3000)}
    gumbel = -np.log(-log_cdf)
    student = np.sign(_SCORES) * stats.t.isf(special.ndtr(-abs(_SCORES)), 5)
    return [
        [
            Shape("the largest of 6 normal values", 0.07, largest[6]),
            Shape("the largest of 60 normal values", 0.09, largest[60]),
            Shape("the largest of 3,000 normal values", 0.1, largest[3000]),
            Shape("Gumbel's, of maxima", 0.085, gumbel),
            Shape("Fréchet's", 0.025, np.exp(0.12 * gumbel)),
        ],
        [
            Shape("the least of 6 normal values", 0.035, -largest[6][::-1]),
            Shape("the least of 3,000 normal values", 0.035, -largest[3000][::-1]),
            Shape("Gumbel's, of minima", 0.03, -gumbel[::-1]),
        ],
        [Shape("logistic", 0.025, log_cdf - log_cdf[::-1]), Shape("Student's t", 0.015, student)],
        [
            Shape("light-tailed", 0.14, np.sinh(np.arcsinh(_SCORES) / 1.3)),
            Shape("very light-tailed", 0.07, np.sinh(np.arcsinh(_SCORES) / 1.8)),
        ],
    ]

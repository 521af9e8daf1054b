"""The shapes that the scatter of a stochastic simulator may take."""

from __future__ import annotations

from functools import cache

import numpy as np
import torch
from scipy import integrate, special, stats
from torch import Tensor

_SCORES = np.linspace(-9, 9, 721)
_REACH, _STEP = 40.0, 0.01  # of the table of the log density, in standard deviations
_TRUSTED = 4.5  # past this normal score, the log density keeps its curvature


class Shape:
    """The distribution of a variable e, in a standard form and tabulated.

    Its standard deviation is 1. Its origin is where the Fisher information between a shift and a
    stretch of e vanishes, so that the two can be learned independently (Cox and Reid, 1987).

    Args:
        name: What the check calls it.
        prior: Its probability before any run.
        quantiles: Its quantiles at `_SCORES`, in any unit.

    Attributes:
        shift_information: The Fisher information of a shift.
        stretch_information: That of the logarithm of a stretch.
    """

    def __init__(self, name: str, prior: float, quantiles: np.ndarray) -> None:
        self.name, self.prior = name, prior
        mass = special.softmax(-0.5 * _SCORES**2)
        e = quantiles / np.sqrt(mass @ (quantiles - mass @ quantiles) ** 2)
        log_density = -0.5 * _SCORES**2 - np.log(np.gradient(e))  # but for a constant
        force = -np.gradient(log_density, e)
        self.shift_information = float(mass @ force**2)
        self._values = e = e - mass @ (force**2 * e) / self.shift_information
        self.stretch_information = float(mass @ (force * e - 1) ** 2)

        # A wild first guess must not meet the double exponential of a Gumbel's short tail.
        grid, inside = np.arange(-_REACH, _REACH + _STEP / 2, _STEP), abs(_SCORES) <= _TRUSTED
        curvature = np.interp(grid, e[inside], np.gradient(force, e)[inside])
        curvature = np.where(
            (grid < e[inside][0]) | (grid > e[inside][-1]), curvature.clip(0), curvature
        )
        middle = np.searchsorted(grid, 0.0)
        forces = integrate.cumulative_trapezoid(curvature, grid, initial=0)
        forces += np.interp(grid[middle], e, force) - forces[middle]
        logs = -integrate.cumulative_trapezoid(forces, grid, initial=0)
        logs -= special.logsumexp(logs) + np.log(_STEP)
        self._table = np.stack([logs, forces, curvature])

    def log_density(self, e: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """log p(e), and the first and second derivatives of -log p."""
        nearest = ((e.clip(-_REACH, _REACH) + _REACH) / _STEP).round().astype(np.intp)
        (log, force, curvature), gap = self._table[:, nearest], e - (nearest * _STEP - _REACH)
        return log - gap * (force + gap * curvature / 2), force + gap * curvature, curvature

    def value(self, score: Tensor) -> Tensor:
        """The quantiles of e at normal scores."""
        return _interpolate(score, _SCORES, self._values)[0]

    def score(self, e: Tensor) -> tuple[Tensor, Tensor]:
        """The inverse of `value`, and its derivative."""
        return _interpolate(e, self._values, _SCORES)


def _interpolate(at: Tensor, x: np.ndarray, y: np.ndarray) -> tuple[Tensor, Tensor]:
    """A broken line that carries on past its ends, and its slope."""
    knots, heights = (torch.from_numpy(each).to(at) for each in (x, y))
    i = torch.bucketize(at.detach().contiguous(), knots[1:-1])
    slope = (heights.diff() / knots.diff())[i]
    return heights[i] + slope * (at - knots[i]), slope


@cache
def normal() -> Shape:
    """The shape from which every fit starts."""
    return Shape("normal", 0.4, _SCORES)


@cache
def departures() -> list[list[Shape]]:
    """The other shapes, in series that lead ever further from the normal one.

    A run's result is often the largest or the least of many peaks. With more peaks, that moves
    from their own distribution towards Gumbel's, which it seldom reaches.
    """
    log_cdf = special.log_ndtr(_SCORES)
    largest = {count: special.ndtri_exp(log_cdf / count) for count in (6, 60, 3000)}
    gumbel = -np.log(-log_cdf)
    student = np.sign(_SCORES) * stats.t.isf(special.ndtr(-abs(_SCORES)), 5)
    return [
        [
            Shape("the largest of 6 normal values", 0.08, largest[6]),
            Shape("the largest of 60 normal values", 0.11, largest[60]),
            Shape("the largest of 3,000 normal values", 0.12, largest[3000]),
            Shape("Gumbel's, of maxima", 0.1, gumbel),
            Shape("Fréchet's", 0.03, np.exp(0.12 * gumbel)),
        ],
        [
            Shape("the least of 6 normal values", 0.04, -largest[6][::-1]),
            Shape("the least of 3,000 normal values", 0.04, -largest[3000][::-1]),
            Shape("Gumbel's, of minima", 0.03, -gumbel[::-1]),
        ],
        [Shape("logistic", 0.03, log_cdf - log_cdf[::-1]), Shape("Student's t", 0.02, student)],
    ]

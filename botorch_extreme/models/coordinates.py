"""The coordinates in which the surrogate measures distance between inputs."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from scipy import special

from botorch_extreme.inputs import InputDistribution
from botorch_extreme.models.arrays import Array, Parameters, Priors, like, namespace, quantise

_SCORES = np.array([-4.75, -3.0, -2.0, -1.0, 0.0, 1.0, 2.0, 3.0, 4.75])
_LONG_TAIL = 2.0  # a tail is long if it reaches this many times further than a normal one


class Coordinates:
    """A monotone map of each input, free of its unit, with two learned shapes.

    `power` draws in a long tail: sinh(p asinh(x)) / p runs from a logarithm at p = 0 to no change
    at p = 1. `bend` is log(1 + (e^w - 1) u) / w on the unit interval, continued by its tangents.
    It makes a product of powers additive. The result is 0 at the median, and spans 1 between
    the quantiles at three normal scores either side.
    """

    def __init__(self, inputs: InputDistribution) -> None:
        marks = inputs.quantiles(torch.from_numpy(special.ndtr(_SCORES))).cpu().numpy().copy()
        # A rare value of a discrete input may lie outside even the outermost quantiles.
        flat = marks[-2] <= marks[1]
        low, high = inputs.bounds.cpu().numpy()
        marks[:, flat] = np.linspace(low, np.where(high > low, high, low + 1), len(marks))[:, flat]
        self.dim = marks.shape[1]
        self._origin, self._span = marks[4], marks[-2] - marks[1]
        marks = quantise(self.standardise(marks))
        core = (marks[5] - marks[3]) / 2
        reach = np.maximum(marks[-1], -marks[0])
        self._long = (core > 0) & (reach > _LONG_TAIL * _SCORES[-1] * core)
        self._centre, self._width = np.zeros(self.dim), np.ones(self.dim)
        for j in np.flatnonzero(self._long):
            self._centre[j], self._width[j] = _normalising_asinh(marks[:, j])
        self._marks = marks[[0, 1, 4, -2, -1]]

    def priors(self, bend: bool) -> Priors:
        """The mean and standard deviation of each learned shape."""
        priors: Priors = {}
        if self._long.any():
            priors["power"] = (np.full(self.dim, 0.5), 0.4)
        if bend:
            priors["bend"] = (np.zeros(self.dim), 1.5)
        return priors

    def standardise(self, X: Array) -> Array:
        """Remove the units from `... x n x d` physical inputs."""
        return (X - like(self._origin, X)) / like(self._span, X)

    def __call__(self, x: Array, parameters: Parameters) -> Array:
        """Map `... x n x d` standardised inputs to coordinates."""
        if "power" not in parameters and "bend" not in parameters:
            return x
        xp = namespace(x)
        marks = xp.broadcast_to(like(self._marks, x), (*x.shape[:-2], *self._marks.shape))
        u = xp.concatenate([marks, x], axis=-2)
        if "power" in parameters:
            power = _off_zero(parameters["power"], xp)
            angle = xp.arcsinh((u - like(self._centre, x)) / like(self._width, x))
            u = xp.where(like(self._long, x) > 0, xp.sinh(power * angle) / power, u)
        if "bend" in parameters:
            u = (u - u[..., :1, :]) / (u[..., 4:5, :] - u[..., :1, :])
            slope = xp.expm1(_off_zero(parameters["bend"], xp))
            inside = xp.clip(u, 0.0, 1.0)
            u = xp.log1p(slope * inside) / slope + (u - inside) / (1 + slope * inside)
        return (u[..., 5:, :] - u[..., 2:3, :]) / (u[..., 3:4, :] - u[..., 1:2, :])


def _off_zero(value: Array, xp: Any) -> Array:
    return xp.where(abs(value) < 1e-9, 1e-9, value)


def _normalising_asinh(marks: np.ndarray) -> tuple[float, float]:
    """The a and b for which asinh((x - a) / b) of the quantiles is most nearly normal."""
    core = (marks[5] - marks[3]) / 2
    centres = np.concatenate([marks, core * np.linspace(-4, 4, 17)])[:, None, None]
    widths = core * np.geomspace(0.01, 10, 13)[:, None]
    angle = np.arcsinh((marks - centres) / widths)
    fit = (angle @ _SCORES) / angle.std(axis=-1)
    i, j = np.unravel_index(fit.argmax(), fit.shape)
    return float(centres[i, 0, 0]), float(widths[j, 0])

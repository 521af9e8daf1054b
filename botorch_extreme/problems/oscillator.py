"""The nonlinear oscillator of Mohamad and Sapsis (2018), forced by coloured noise."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from botorch_extreme.core.arguments import positive, rows
from botorch_extreme.inputs.karhunen_loeve import KarhunenLoeve

DAMPING, STIFFNESS, CUBIC = 1.5, 1.0, 0.1
PLATEAU = (0.5, 1.5)  # between these displacements the spring's force is constant
DURATION, STEPS = 25.0, 500
_CHUNK = 4096  # runs integrated together: their state stays in the processor's cache


class Oscillator:
    """A simulator whose output is the time average of `x`, from rest, over `0 <= t <= 25`.

    `x'' + 1.5 x' + F(x) = forcing(t)`

    The spring `F` is odd: `x` up to 0.5, constant up to 1.5, then `0.5 + 0.1 (x - 1.5)^3`.
    The forcing is a Gaussian process with covariance `std^2 exp(-lag^2 / (2 length^2))`,
    cut to its leading Karhunen-Loève terms. The defaults are those of Mohamad and Sapsis (2018).

    Args:
        terms: How many terms of the forcing to keep, which is the number of inputs.
        std: The standard deviation of the whole forcing.
        length: Its correlation time.

    Attributes:
        forcing: The `KarhunenLoeve` expansion.
        inputs: Its coefficients `theta1`, `theta2`, ...: independent standard normals.

    Example:
        >>> from botorch_extreme.problems import Oscillator
        >>> oscillator = Oscillator(terms=2)
        >>> oscillator(theta1=0.0, theta2=0.0)
        0.0
    """

    def __init__(self, *, terms: int = 3, std: float = 4.0, length: float = 0.1) -> None:
        positive("std", std)
        if positive("length", length) < DURATION / STEPS:
            raise ValueError(f"length must be at least the time step, {DURATION / STEPS:g}.")
        self.forcing = KarhunenLoeve.from_covariance(
            lambda s, t: std**2 * np.exp(-0.5 * ((s - t) / length) ** 2),
            np.linspace(0.0, DURATION, 2 * STEPS + 1),  # Runge-Kutta needs the half steps
            terms=terms,
        )
        self.inputs = self.forcing.inputs

    def __call__(self, **coefficients: float) -> float:
        """Return the output of one run. This is the form that `estimate` calls."""
        names = self.forcing.names
        if set(coefficients) != set(names):
            raise TypeError(f"The oscillator takes {names}, not {list(coefficients)}.")
        return float(self.evaluate([[coefficients[name] for name in names]])[0])

    def evaluate(self, X: ArrayLike) -> np.ndarray:
        """Return the `n` outputs for `n x terms` coefficients, or for a DataFrame of them."""
        theta = rows(X, self.forcing.names)
        means = np.empty(len(theta))
        for start in range(0, len(theta), _CHUNK):
            part = slice(start, start + _CHUNK)
            means[part] = sum(mean for _, mean in self._steps(theta[part])) / STEPS
        return means

    def displacement(self, X: ArrayLike) -> np.ndarray:
        """Return the motion for `n x terms` coefficients: `n x 501`, at `forcing.times[::2]`."""
        theta = rows(X, self.forcing.names)
        return np.column_stack([np.zeros(len(theta)), *(x for x, _ in self._steps(theta))])

    def _steps(self, theta: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield `x` after each classical Runge-Kutta step, and its mean over that step."""
        modes = self.forcing.eigenfunctions.T * np.sqrt(self.forcing.eigenvalues)
        h = DURATION / STEPS
        x = v = np.zeros(len(theta))
        for step in range(STEPS):
            force = modes[2 * step : 2 * step + 3] @ theta.T
            speeds, accelerations = [v], [_acceleration(x, v, force[0])]
            for advance, half_steps in ((h / 2, 1), (h / 2, 1), (h, 2)):
                position = x + advance * speeds[-1]
                speeds.append(v + advance * accelerations[-1])
                accelerations.append(_acceleration(position, speeds[-1], force[half_steps]))
            mean = x + h / 6 * (speeds[0] + speeds[1] + speeds[2])
            x, v = x + h * _mean_slope(speeds), v + h * _mean_slope(accelerations)
            # Further out, the oscillation advances by over half a radian a step, which is too fast.
            if np.abs(x).max(initial=0.0) > PLATEAU[1] + 0.5 / (h * np.sqrt(3 * CUBIC)):
                raise ValueError("The forcing is too strong for the time step. Lower std.")
            yield x, mean


def _acceleration(x: np.ndarray, v: np.ndarray, force: np.ndarray) -> np.ndarray:
    linear = np.minimum(np.maximum(x, -PLATEAU[0]), PLATEAU[0])
    beyond = x - np.minimum(np.maximum(x, -PLATEAU[1]), PLATEAU[1])
    return force - DAMPING * v - STIFFNESS * linear - CUBIC * beyond * beyond * beyond


def _mean_slope(stages: list[np.ndarray]) -> np.ndarray:
    return (stages[0] + stages[3]) / 6 + (stages[1] + stages[2]) / 3

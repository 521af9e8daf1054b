"""Wave loads on a slender vertical column."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from botorch_extreme.core.arguments import finite, positive
from botorch_extreme.problems.waves.dispersion import WATER_DENSITY, angular_frequency
from botorch_extreme.problems.waves.groups import Waves

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(20)


@dataclass(frozen=True, kw_only=True)
class Column:
    """A column that pierces the surface, loaded by the equation of Morison et al. (1950).

    `load per metre = rho (inertia pi D^2 / 4 du/dt + drag D / 2 u |u|)`

    The load acts from the foot up to the moving surface. Linear kinematics between the foot and
    the still level are stretched over that span, which for a foot on the bed is Wheeler's rule.

    Args:
        heights: `m` rising heights above the sea bed, in metres. The first is the foot.
        diameters: The diameter `D` at each. It is linear between them, and constant above.
        x: The position along the waves' direction of travel, in metres.
        inertia: The inertia coefficient.
        drag: The drag coefficient.

    Example:
        >>> from botorch_extreme.problems import Column, RegularWave
        >>> wave = RegularWave(amplitude=1.0, period=10.0, depth=62.0)
        >>> column = Column(heights=(0.0, 80.0), diameters=(5.0, 5.0))
        >>> column.loads(wave, [0.0, 2.5, 5.0]).shape  # the force and the moment at each time
        (3, 2)
    """

    heights: tuple[float, ...]
    diameters: tuple[float, ...]
    x: float = 0.0
    inertia: float = 2.0
    drag: float = 1.0

    def __post_init__(self) -> None:
        heights = positive("heights", self.heights, zero=True)
        diameters = positive("diameters", self.diameters)
        if heights.ndim != 1 or heights.shape != diameters.shape or not len(heights):
            raise ValueError("heights and diameters must be two sequences of the same length.")
        if (np.diff(heights) <= 0).any():
            raise ValueError(f"heights must rise from the foot, but are {self.heights}.")
        finite("x", self.x)
        positive("inertia", self.inertia, zero=True)
        positive("drag", self.drag, zero=True)
        object.__setattr__(self, "heights", tuple(heights.tolist()))
        object.__setattr__(self, "diameters", tuple(diameters.tolist()))

    def loads(self, waves: Waves, times: ArrayLike) -> np.ndarray:
        """Return the horizontal force (N) and its moment about the bed (N m): `... x T x 2`."""
        depth, foot = float(positive("depth", waves.depth)), self.heights[0]
        wetted = depth - foot + waves.elevation(times, x=self.x)
        if foot >= depth or wetted.min() <= 0:
            raise ValueError(
                f"The surface falls below the column's foot, {foot:g} m above the bed in "
                f"{depth:g} m of water. Check the waves' amplitude and the column's heights."
            )
        # Nodes crowd towards the surface, where short waves act.
        below = (1 + _NODES) / 2
        share, weights = 1 - below**2, _WEIGHTS * below
        unstretched = foot + (depth - foot) * share

        def kinematics(k: np.ndarray) -> np.ndarray:
            omega, k = angular_frequency(k, depth=depth)[:, None], k[:, None]
            profile = np.exp(k * (unstretched - depth)) + np.exp(-k * (unstretched + depth))
            velocity = omega * profile / -np.expm1(-2 * k * depth)
            return np.stack([velocity, -1j * omega * velocity], axis=1)

        velocity, acceleration = np.moveaxis(waves.response(kinematics, times, x=self.x), -2, 0)
        height = foot + wetted[..., None] * share
        diameter = np.interp(height, self.heights, self.diameters)
        load = diameter * (
            self.inertia * math.pi / 4 * diameter * acceleration
            + self.drag / 2 * velocity * np.abs(velocity)
        )
        totals = np.stack([load @ weights, (load * height) @ weights], axis=-1)
        return WATER_DENSITY * wetted[..., None] * totals

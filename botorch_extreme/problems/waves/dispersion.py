"""Linear water waves: `omega^2 = g k tanh(k h)`, in SI units. `depth=inf` is deep water."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike

from botorch_extreme.core.arguments import positive

GRAVITY = 9.81  # m/s^2
WATER_DENSITY = 1025.0  # kg/m^3
_DEEP = 50.0  # past this k h, the sea bed changes nothing in double precision


def angular_frequency(k: ArrayLike, *, depth: float) -> np.ndarray:
    """Return the angular frequency (rad/s) of waves with wavenumbers `k` (rad/m).

    Example:
        >>> from botorch_extreme.problems import angular_frequency
        >>> round(float(angular_frequency(0.102, depth=1000.0)), 2)
        1.0
    """
    k = positive("k", k)
    return np.sqrt(GRAVITY * k * np.tanh(relative_depth(k, depth)))


def wavenumber(omega: ArrayLike, *, depth: float) -> np.ndarray:
    """Return the wavenumber (rad/m) of waves with angular frequencies `omega` (rad/s).

    Example:
        >>> from botorch_extreme.problems import wavenumber
        >>> round(float(wavenumber(1.0, depth=1000.0)), 3)  # omega^2 / g in deep water
        0.102
    """
    deep = positive("omega", omega) ** 2 / GRAVITY
    target = relative_depth(deep, depth)
    kh = target / np.sqrt(np.tanh(target))  # within 5%, so Newton's method needs four steps
    for _ in range(5):
        tanh = np.tanh(kh)
        kh = kh - (kh * tanh - target) / (tanh + kh * (1 - tanh**2))
    return deep * kh / target


def group_velocity(k: ArrayLike, *, depth: float) -> np.ndarray:
    """Return the speed (m/s) at which groups of waves with wavenumbers `k` (rad/m) travel.

    Example:
        >>> from botorch_extreme.problems import group_velocity
        >>> round(float(group_velocity(0.001, depth=10.0)), 1)  # sqrt(g h) in shallow water
        9.9
    """
    k = positive("k", k)
    kh = relative_depth(k, depth)
    return angular_frequency(k, depth=depth) / k * (0.5 + kh / np.sinh(2 * kh))


def relative_depth(k: np.ndarray, depth: float) -> np.ndarray:
    """Return `k h`, capped so that its hyperbolic functions stay finite."""
    if depth != math.inf:
        positive("depth", depth)
    return np.minimum(k * depth, _DEEP)


def carrier_wavenumber(period: float, depth: float) -> float:
    """Return the wavenumber (rad/m) of waves with one period (s)."""
    return float(wavenumber(2 * math.pi / positive("period", period), depth=depth))

"""Where the particles start: the water, the flap, the bed with its beach, and the structure.

`x` runs down the tank from the structure's centre, `y` up from the bed, and `z` across the tank
from its middle. Units are metres.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from botorch_extreme.problems.offshore.platform import BASE, COLUMNS

DEPTH = BASE["depth"]
FLAP = -120.0  # two depths away, where the flap's local disturbance has died out
TOE = 50.0  # where the beach starts
SLOPE = math.tan(math.radians(17.5))
SHORE = TOE + DEPTH / SLOPE
TOP = DEPTH + 34.0  # the height of the flap and the walls
LAYERS = 4  # a wall is this many particles thick, to fill the kernel's support
_BEHIND = 50.0  # the bed and the side walls go on this far behind the flap
_DRY_BEACH = 20.0


@dataclass(frozen=True)
class Layout:
    """The particles' positions, each `3 x n`, on one lattice.

    Attributes:
        volume: The volume of one particle, which is an area in two dimensions.
        hinge: The `x` of the flap's face, as the lattice cuts it.
    """

    water: np.ndarray
    flap: np.ndarray
    structure: np.ndarray
    walls: np.ndarray
    volume: float
    hinge: float


def lay_out(spacing: float, width: float | None, structure: bool) -> Layout:
    """Fill the tank, with a lattice that is stretched to fit the depth and the base's diameter."""
    columns, rows = round(BASE["diameter"] / spacing), round(DEPTH / spacing)
    dx, dy = BASE["diameter"] / columns, DEPTH / rows
    left, right = FLAP - _BEHIND, SHORE + _DRY_BEACH
    across, dz = np.zeros(1), 1.0
    if width is not None:
        dz = width / round(width / spacing)
        across = _centres(-width / 2, width / 2, dz, face=width / 2)
    along = _centres(left, right, dx, face=BASE["diameter"] / 2)
    up = _centres(0.0, TOP, dy, face=0.0)
    x, y, z = points = np.array(np.meshgrid(along, up[up < TOP], across, indexing="ij"))

    hinge = float(along[along > FLAP][0] - dx / 2)
    tank = (left < x) & (x < right) & (y > np.maximum(x - TOE, 0.0) * SLOPE)
    tank &= abs(z) < (width or math.inf) / 2
    solid = tank & _platform(x, y, z, section=width is None) & structure
    free = tank & ~solid
    within_reach = ndimage.maximum_filter(free, size=2 * LAYERS + 1)
    return Layout(
        water=points[:, free & (x > hinge) & (y < DEPTH)],
        flap=points[:, tank & (hinge - LAYERS * dx < x) & (x < hinge)],
        structure=points[:, solid & within_reach],
        walls=points[:, ~tank & within_reach & (x > left)],
        volume=dx * dy * dz,
        hinge=hinge,
    )


def _centres(low: float, high: float, step: float, *, face: float) -> np.ndarray:
    """Return the centres of cells that have one face at `face`, and cover a span and its walls."""
    first, last = math.floor((low - face) / step), math.ceil((high - face) / step)
    return face + step * (np.arange(first - LAYERS, last + LAYERS) + 0.5)


def _platform(x: np.ndarray, y: np.ndarray, z: np.ndarray, *, section: bool) -> np.ndarray:
    """Return which points are in the platform. A section omits the columns: they would dam it."""
    inside = (np.hypot(x, z) < BASE["diameter"] / 2) & (y < BASE["height"])
    if section:
        return inside
    radius = max(abs(column.x) for column in COLUMNS)  # of the circle on which they stand
    for column in set(COLUMNS):
        offset = math.sqrt(radius**2 - column.x**2)
        diameter = np.interp(y, column.heights, column.diameters)
        inside |= (np.hypot(x - column.x, abs(z) - offset) < diameter / 2) & (y > BASE["height"])
    return inside

"""The tank's particles in PySPH: how they start, how they step, and what is measured on them."""

from __future__ import annotations

import contextlib
import math
import sys
from typing import Any

import numpy as np

from botorch_extreme.problems.tank.equations import Continuity, Momentum, WallPressure
from botorch_extreme.problems.tank.layout import DEPTH, SHORE, TOE, Layout
from botorch_extreme.problems.waves.dispersion import GRAVITY, WATER_DENSITY

SOUND = 10 * math.sqrt(GRAVITY * DEPTH)  # m/s, which keeps the density within about 1%
SMOOTHING = 2.0  # the smoothing length, in spacings; at 1.5 the lattice buckles in still water
VISCOSITY = 0.002
DIFFUSION = 0.1
_SHORE_DRAG = 2.0  # 1/s: the drag that absorbs the waves rises to this at the shore
_SKIN = 1.05  # neighbours are listed this much beyond the kernel, so that a list lasts some steps
_FIELDS = ("arho", "drag", "fx", "fy", "structure", "volume", "water", "weight")


class Particles:
    """The water and the solids of a layout, at rest under hydrostatic pressure."""

    def __init__(self, layout: Layout, spacing: float, dimensions: int) -> None:
        try:
            from pysph.base.kernels import WendlandQuintic
            from pysph.base.nnps import LinkedListNNPS
            from pysph.sph.equation import Group
            from pysph.tools.sph_evaluator import SPHEvaluator
        except ImportError as error:
            raise ImportError(
                f"The tank needs PySPH ({error}). Install a C++ compiler, and then run "
                "`pip install '.[sph]'` in this package's folder."
            ) from error
        self.layout, self.spacing, self.h = layout, spacing, SMOOTHING * spacing
        solids = np.hstack([layout.flap, layout.structure, layout.walls])
        self.water, self.solid = self._array("fluid", layout.water), self._array("solid", solids)
        self._flap = slice(layout.flap.shape[1])
        self.water.water[:], self.water.volume[:] = 1.0, layout.volume
        self.solid.structure[self._flap.stop :][: layout.structure.shape[1]] = 1.0
        self._low, self._high = solids.min(axis=1) - spacing, solids.max(axis=1) + spacing

        kernel = WendlandQuintic(dim=dimensions)
        shared = {"sound": SOUND, "density": WATER_DENSITY, "gravity": GRAVITY}
        shared |= {"h": self.h, "norm": kernel.fac / self.h**dimensions}
        passes = [
            WallPressure("solid", ["fluid"], **shared),
            Momentum("fluid", ["fluid", "solid"], viscosity=VISCOSITY, **shared),
            Continuity("fluid", ["fluid", "solid"], diffusion=DIFFUSION, **shared),
        ]

        def neighbours(radius_scale: float, **options: Any) -> Any:
            return LinkedListNNPS(radius_scale=_SKIN * radius_scale, **options)

        with contextlib.redirect_stdout(sys.stderr):  # the compiler's messages, on a first run
            self._evaluator = SPHEvaluator(
                [self.water, self.solid],
                [Group([each], name=type(each).__name__) for each in passes],
                dim=dimensions,
                kernel=kernel,
                nnps_factory=neighbours,
            )

    def _array(self, name: str, points: np.ndarray) -> Any:
        from pysph.base.utils import get_particle_array

        x, y, z = points
        rho = WATER_DENSITY * np.exp(GRAVITY * np.maximum(DEPTH - y, 0.0) / SOUND**2)
        pressure, mass = SOUND**2 * (rho - WATER_DENSITY), rho * self.layout.volume
        zeros = {field: np.zeros_like(x) for field in _FIELDS}
        return get_particle_array(
            name=name, x=x, y=y, z=z, rho=rho, p=pressure, m=mass, h=self.h, **zeros
        )

    def step(self, dt: float, displacement: float, velocity: float, acceleration: float) -> None:
        """Advance by `dt`, given the flap's motion at the still surface."""
        # Each row of the flap slides. Its face turns about the hinge, and no gap opens behind that.
        rest, lever = self.layout.flap[0], self.layout.flap[1] / DEPTH
        self.solid.x[self._flap] = rest + displacement * lever
        self.solid.u[self._flap] = velocity * lever
        self.solid.au[self._flap] = acceleration * lever
        self._evaluator.evaluate(dt=dt)

    def refresh(self, drag: float) -> None:
        """Drop escaped water, list neighbours, and set the drag: the beach's plus `drag` (1/s)."""
        water = self.water
        inside = (water.y > self._low[1]) & (water.y < 3 * DEPTH)
        inside &= (water.x > self._low[0]) & (water.x < self._high[0])
        inside &= (water.z > self._low[2]) & (water.z < self._high[2])
        if not inside.all():
            water.remove_particles(np.flatnonzero(~inside))
        water.drag[:] = drag + _SHORE_DRAG * (np.maximum(water.x - TOE, 0.0) / (SHORE - TOE)) ** 2
        self._evaluator.update(update_domain=False)

    @property
    def lost(self) -> float:
        """The share of the water that has left the tank."""
        return 1 - len(self.water.x) / self.layout.water.shape[1]

    def loads(self) -> tuple[float, float]:
        """Return the horizontal force on the structure, and the moment about its bottom centre."""
        # A pair's forces lie along one line, so the water's place gives the same lever arm.
        water = self.water
        return water.fx.sum(), water.fx @ water.y - water.fy @ water.x

    def speed(self) -> float:
        """Return the root-mean-square speed of the water."""
        water = self.water
        return math.sqrt(np.mean(water.u**2 + water.v**2 + water.w**2))

    def surface(self, width: float) -> float:
        """Return the height at `x = 0` where the water's volume fraction last falls to a half."""
        water, sigma = self.water, self.spacing
        near = abs(water.x) < 4 * sigma
        heights = np.arange(DEPTH / 2, 2 * DEPTH, sigma / 2)
        squares = water.x[near] ** 2 + (heights[:, None] - water.y[near]) ** 2
        weights = np.exp(-squares / (2 * sigma**2)) / (2 * math.pi * sigma**2 * width)
        share = weights @ water.volume[near]
        last = np.flatnonzero(share > 0.5).max(initial=0)
        return float(np.interp(0.5, share[last : last + 2][::-1], heights[last : last + 2][::-1]))

"""Wave loads on a large fixed body, from a table of linear transfer functions."""

from __future__ import annotations

import json
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import interpolate

from botorch_extreme.core.arguments import positive
from botorch_extreme.problems.offshore import panels
from botorch_extreme.problems.waves.groups import Waves

_FORMAT, _VERSION = "botorch_extreme.diffraction", 1
_NEGLIGIBLE = 1e-3  # the share of the load that may come from waves past the table's end


class Diffraction:
    """The horizontal force and the overturning moment on a body, for each metre of amplitude.

    Values are complex amplitudes under the wave `exp(i (k x - omega t))`. The moment is about
    the sea bed at `x = 0`. A cubic spline joins them, from zero load at `k = 0`. Past the last
    wavenumber the load is taken as zero, and waves for which that would matter are refused.

    Args:
        wavenumbers: `K` rising wavenumbers, in rad/m.
        force: `K` values, in N/m.
        moment: `K` values, in N m/m.
        depth: The water depth, in metres.

    Example:
        >>> from botorch_extreme.problems import Diffraction
        >>> k, force, moment = [0.02, 0.04, 0.06, 0.08], [4e6, 3e6, 2e6, 1e6], [8e7, 6e7, 4e7, 2e7]
        >>> abs(Diffraction(k, force, moment, depth=62.0).transfer([0.04])).round().tolist()
        [[3000000.0, 60000000.0]]
    """

    def __init__(
        self, wavenumbers: ArrayLike, force: ArrayLike, moment: ArrayLike, *, depth: float
    ) -> None:
        self.wavenumbers = k = _checked_wavenumbers(wavenumbers)
        self.force, self.moment = np.array(force, dtype=complex), np.array(moment, dtype=complex)
        self.depth = float(positive("depth", depth))
        for name, values in (("force", self.force), ("moment", self.moment)):
            if values.shape != k.shape or not np.isfinite(values).all():
                raise ValueError(f"{name} needs a finite value at each of {len(k)} wavenumbers.")
        table = np.column_stack([self.force, self.moment])
        # A real load has conjugate amplitudes at -k, which keeps the spline smooth through 0.
        self._spline = interpolate.CubicSpline(
            np.concatenate([-k[::-1], [0.0], k]), np.vstack([table[::-1].conj(), [0, 0], table])
        )

    @classmethod
    def from_mesh(cls, mesh: Any, wavenumbers: ArrayLike, *, depth: float) -> Diffraction:
        """Solve for a Capytaine mesh of the wetted surface, with `z = 0` at the still level.

        It needs the `capytaine` extra. Leave out any face that lies on the sea bed.
        """
        k = _checked_wavenumbers(wavenumbers)
        force, moment = panels.excitation(mesh, k, float(positive("depth", depth))).T
        return cls(k, force, moment, depth=depth)

    @classmethod
    def from_cylinder(
        cls, wavenumbers: ArrayLike, *, diameter: float, height: float, depth: float, panel: float
    ) -> Diffraction:
        """Solve for an upright cylinder on the bed, with panels about `panel` metres across.

        It needs the `capytaine` extra. A height of `depth` or more pierces the surface.
        """
        mesh = panels.cylinder_mesh(diameter=diameter, height=height, depth=depth, panel=panel)
        return cls.from_mesh(mesh, wavenumbers, depth=depth)

    @classmethod
    def read(cls, path: str | PathLike[str]) -> Diffraction:
        """Read a table that `write` saved."""
        try:
            stored = json.loads(Path(path).read_text(encoding="utf-8"))
            if (stored["format"], stored["version"]) != (_FORMAT, _VERSION):
                raise ValueError(f"it is {stored['format']} version {stored['version']}")
            k, *parts = np.array(stored["rows"], dtype=float).T
            force, moment = parts[0] + 1j * parts[1], parts[2] + 1j * parts[3]
            return cls(k, force, moment, depth=stored["depth"])
        except (ValueError, LookupError, TypeError) as error:
            raise ValueError(
                f"{path} is not a table from Diffraction.write, version {_VERSION}: {error}"
            ) from error

    def write(self, path: str | PathLike[str]) -> None:
        """Save the table as JSON, which can be read without Capytaine."""
        columns = {
            "wavenumber": self.wavenumbers,
            "force_real": self.force.real,
            "force_imag": self.force.imag,
            "moment_real": self.moment.real,
            "moment_imag": self.moment.imag,
        }
        stored = {"format": _FORMAT, "version": _VERSION, "depth": self.depth}
        stored |= {"columns": list(columns), "rows": np.transpose([*columns.values()]).tolist()}
        Path(path).write_text(json.dumps(stored).replace("], ", "],\n") + "\n", encoding="utf-8")

    def transfer(self, k: ArrayLike) -> np.ndarray:
        """Return the force and the moment at any wavenumbers: `... x 2`, complex."""
        k = positive("k", k)
        last = self.wavenumbers[-1]
        return self._spline(k.clip(max=last)) * (k <= last)[..., None]

    def loads(self, waves: Waves, times: ArrayLike) -> np.ndarray:
        """Return the horizontal force (N) and the overturning moment (N m): `... x T x 2`."""
        if not np.isclose(waves.depth, self.depth):
            raise ValueError(
                f"The table is for {self.depth:g} m of water, but the waves are in "
                f"{waves.depth:g} m. Solve the body at that depth."
            )
        # Estimate the load of the waves past the table's end from its last row.
        last = self.wavenumbers[-1]
        missed = waves.response(lambda k: np.outer(k > last, np.abs(self._spline(last))), [0.0])
        counted = waves.response(lambda k: np.abs(self.transfer(k)), [0.0])
        if (missed > _NEGLIGIBLE * counted).any():
            raise ValueError(
                f"These waves are too short for the table, which ends at {last:g} rad/m. "
                "Solve the body for higher wavenumbers."
            )
        return waves.response(self.transfer, times)


def _checked_wavenumbers(wavenumbers: ArrayLike) -> np.ndarray:
    k = positive("wavenumbers", wavenumbers).copy()
    if k.ndim != 1 or len(k) < 2 or (np.diff(k) <= 0).any():
        raise ValueError("wavenumbers must be two or more values, strictly rising.")
    return k

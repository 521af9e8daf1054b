"""Every call to Capytaine, the boundary-element solver, which is an optional dependency."""

from __future__ import annotations

import logging
import math
from functools import cache
from typing import Any

import numpy as np

from botorch_extreme.core.arguments import positive
from botorch_extreme.problems.waves.dispersion import GRAVITY, WATER_DENSITY

_MOST_PANELS = 20_000


def cylinder_mesh(*, diameter: float, height: float, depth: float, panel: float) -> Any:
    """Return a symmetric Capytaine mesh of the wetted part of an upright cylinder on the bed."""
    sizes = {"diameter": diameter, "height": height, "depth": depth, "panel": panel}
    for name, value in sizes.items():
        positive(name, value)
    radius, wall = diameter / 2, min(height, depth)

    def graded(span: float) -> np.ndarray:
        """Return points from 0 to `span`, densest at the rim, where the flow turns sharply."""
        return span * np.sin(np.linspace(0, math.pi / 2, max(math.ceil(span / panel), 2) + 1))

    profile = [(radius, 0.0, z - depth) for z in graded(wall)]
    if height < depth:
        profile += [(r, 0.0, profile[-1][2]) for r in graded(radius)[-2::-1]]
    sectors = max(math.ceil(math.pi * diameter / panel), 8)
    if (count := sectors * (len(profile) - 1)) > _MOST_PANELS:
        raise ValueError(f"panel={panel:g} makes {count:,} panels; the limit is {_MOST_PANELS:,}.")
    return _capytaine().RotationSymmetricMesh.from_profile_points(np.array(profile), n=sectors)


def excitation(mesh: Any, wavenumbers: np.ndarray, depth: float) -> np.ndarray:
    """Return the complex `K x 2` force and moment about the bed, incident plus diffracted."""
    capytaine = _capytaine()
    modes = ["Surge", "Pitch"]
    body = capytaine.FloatingBody(
        mesh, dofs=capytaine.rigid_body_dofs(only=modes, rotation_center=(0.0, 0.0, -depth))
    )
    # On these bodies the direct method is several times more accurate for the same mesh.
    solver = capytaine.BEMSolver(green_function=_green_function(), method="direct")
    rows = []
    for k in wavenumbers:
        problem = capytaine.DiffractionProblem(
            body=body, wavenumber=k, water_depth=depth, rho=WATER_DENSITY, g=GRAVITY
        )
        diffracted = solver.solve(problem, keep_details=False).forces
        incident = capytaine.bem.airy_waves.froude_krylov_force(problem)
        rows.append([diffracted[mode] + incident[mode] for mode in modes])
    return np.array(rows)


@cache
def _green_function() -> Any:
    """Return a Green function with a coarse table, built in under a second with no disk cache."""
    capytaine = _capytaine()
    logger = logging.getLogger(capytaine.Delhommeau.__module__)
    level = logger.level
    logger.setLevel(logging.ERROR)  # it announces the tabulation as a warning
    try:
        return capytaine.Delhommeau(
            tabulation_nr=200,
            tabulation_nz=100,
            tabulation_nb_integration_points=251,
            tabulation_cache_dir=None,
        )
    finally:
        logger.setLevel(level)


def _capytaine() -> Any:
    placeholder = logging.NullHandler()  # Capytaine takes over a root logger that has no handler
    logging.root.addHandler(placeholder)
    try:
        import capytaine
    except ImportError as error:
        raise ImportError(
            "Solving a diffraction problem needs Capytaine: "
            "pip install 'botorch_extreme[capytaine]'"
        ) from error
    finally:
        logging.root.removeHandler(placeholder)
    return capytaine

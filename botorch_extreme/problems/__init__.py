"""The paper's two applications, in parts that serve other problems too. Units are SI."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from botorch_extreme.problems.offshore.diffraction import Diffraction
    from botorch_extreme.problems.offshore.morison import Column
    from botorch_extreme.problems.offshore.platform import Platform
    from botorch_extreme.problems.oscillator import Oscillator
    from botorch_extreme.problems.tank.recorded import RecordedTank
    from botorch_extreme.problems.waves.detection import detect_groups, find_groups
    from botorch_extreme.problems.waves.dispersion import (
        angular_frequency,
        group_velocity,
        wavenumber,
    )
    from botorch_extreme.problems.waves.groups import RegularWave, WaveGroup
    from botorch_extreme.problems.waves.paddle import biesel_flap, paddle_motion, write_flap_angles
    from botorch_extreme.problems.waves.sea_state import PAPER_SEA_STATES, SeaState

__all__ = [
    "PAPER_SEA_STATES",
    "Column",
    "Diffraction",
    "Oscillator",
    "Platform",
    "RecordedTank",
    "RegularWave",
    "SeaState",
    "WaveGroup",
    "angular_frequency",
    "biesel_flap",
    "detect_groups",
    "find_groups",
    "group_velocity",
    "paddle_motion",
    "wavenumber",
    "write_flap_angles",
]

# The modules to search for a name. Those that do not import torch come first.
_HOMES = (
    "waves.dispersion",
    "waves.groups",
    "waves.paddle",
    "offshore.platform",
    "tank.recorded",
    "waves.detection",
    "waves.sea_state",
    "oscillator",
)


def __getattr__(name: str) -> Any:
    """Import on first use, so that a solver that starts afresh for each run starts quickly."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    homes = (vars(import_module(f"{__name__}.{home}")) for home in _HOMES)
    return next(home[name] for home in homes if name in home)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})

"""The paper's two applications, in parts that serve other problems too. Units are SI."""

from botorch_extreme.problems.offshore.diffraction import Diffraction
from botorch_extreme.problems.offshore.morison import Column
from botorch_extreme.problems.offshore.platform import Platform
from botorch_extreme.problems.oscillator import Oscillator
from botorch_extreme.problems.waves.detection import detect_groups, find_groups
from botorch_extreme.problems.waves.dispersion import angular_frequency, group_velocity, wavenumber
from botorch_extreme.problems.waves.groups import RegularWave, WaveGroup
from botorch_extreme.problems.waves.paddle import biesel_flap, paddle_motion
from botorch_extreme.problems.waves.sea_state import PAPER_SEA_STATES, SeaState

__all__ = [
    "PAPER_SEA_STATES",
    "Column",
    "Diffraction",
    "Oscillator",
    "Platform",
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
]

"""Input distributions."""

from botorch_extreme.inputs.base import InputDistribution
from botorch_extreme.inputs.conditional import Conditional
from botorch_extreme.inputs.correlated import Correlated
from botorch_extreme.inputs.empirical import Empirical
from botorch_extreme.inputs.independent import Independent
from botorch_extreme.inputs.karhunen_loeve import KarhunenLoeve

__all__ = [
    "Conditional",
    "Correlated",
    "Empirical",
    "Independent",
    "InputDistribution",
    "KarhunenLoeve",
]

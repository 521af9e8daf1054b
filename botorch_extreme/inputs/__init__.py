"""Input distributions."""

from botorch_extreme.inputs.base import InputDistribution
from botorch_extreme.inputs.conditional import Conditional
from botorch_extreme.inputs.correlated import Correlated
from botorch_extreme.inputs.empirical import Empirical
from botorch_extreme.inputs.fitted import Fitted
from botorch_extreme.inputs.independent import Independent
from botorch_extreme.inputs.karhunen_loeve import KarhunenLoeve
from botorch_extreme.inputs.moved import Moved
from botorch_extreme.inputs.univariate.arrays import Repeated
from botorch_extreme.inputs.univariate.choices import Categorical, Design

__all__ = [
    "Categorical",
    "Conditional",
    "Correlated",
    "Design",
    "Empirical",
    "Fitted",
    "Independent",
    "InputDistribution",
    "KarhunenLoeve",
    "Moved",
    "Repeated",
]

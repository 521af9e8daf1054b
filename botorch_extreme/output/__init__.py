"""The distribution of the output."""

from botorch_extreme.output.check import ModelCheck, ReliabilityWarning
from botorch_extreme.output.distribution import OutputDistribution

__all__ = ["ModelCheck", "OutputDistribution", "ReliabilityWarning"]

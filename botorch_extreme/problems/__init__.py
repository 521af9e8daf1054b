"""The paper's two applications, in parts that serve other problems too."""

from botorch_extreme.problems.oscillator import Oscillator

__all__ = ["Oscillator"]

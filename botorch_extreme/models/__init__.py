"""The surrogates."""

from botorch_extreme.models.extreme_gp import ExtremeGP
from botorch_extreme.models.runs import MAX_INPUTS, MAX_RUNS, check_size
from botorch_extreme.models.stochastic_gp import StochasticGP

__all__ = ["MAX_INPUTS", "MAX_RUNS", "ExtremeGP", "StochasticGP", "check_size"]

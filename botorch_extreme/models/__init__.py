"""The default surrogate."""

from botorch_extreme.models.extreme_gp import MAX_INPUTS, MAX_RUNS, ExtremeGP, check_size

__all__ = ["MAX_INPUTS", "MAX_RUNS", "ExtremeGP", "check_size"]

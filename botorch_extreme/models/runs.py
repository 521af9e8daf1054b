"""The checks and limits that every surrogate applies to its training data."""

from torch import Tensor

from botorch_extreme.core.arguments import one_of
from botorch_extreme.inputs import InputDistribution

MAX_RUNS = 1000
MAX_INPUTS = 256
OUTPUT_TRANSFORMS = ("auto", "log", "none")


def check_size(runs: int, dim: int) -> None:
    """Refuse a study past the limits of the surrogate.

    Example:
        >>> from botorch_extreme.models import check_size
        >>> check_size(runs=2000, dim=3)
        Traceback (most recent call last):
        ValueError: 2000 runs are past the limit of 1000. ...
    """
    if dim > MAX_INPUTS:
        raise ValueError(
            f"{dim} inputs are past the limit of {MAX_INPUTS}. Fix those that matter least, "
            "or combine them with a Karhunen-Loeve expansion."
        )
    if runs > MAX_RUNS:
        raise ValueError(
            f"{runs} runs are past the limit of {MAX_RUNS}. Use fewer, or fit a model of your "
            "own and pass it to OutputDistribution."
        )


def check_runs(
    X: Tensor, Y: Tensor, variance: Tensor | None, inputs: InputDistribution, transform: str
) -> None:
    """Refuse `n x d` inputs, `n x 1` results or `n x 1` variances that cannot be fitted."""
    if X.ndim != 2 or X.shape[1] != inputs.dim or Y.shape != (len(X), 1) or not len(X):
        raise ValueError(
            f"train_X must be n x {inputs.dim}, a column for each of {inputs.names}, and train_Y "
            f"n x 1, with n at least 1. Their shapes are {tuple(X.shape)} and {tuple(Y.shape)}."
        )
    check_size(*X.shape)
    bad = ~(X.isfinite().all(-1) & Y.isfinite().all(-1))
    if bad.any():
        raise ValueError(f"Run {int(bad.nonzero()[0])} is not finite. Leave failed runs out.")
    if variance is not None and (
        variance.shape != Y.shape or ((variance < 0) | variance.isinf()).any()
    ):
        raise ValueError("train_Yvar must be n x 1, with finite variances that are not negative.")
    one_of("output_transform", transform, OUTPUT_TRANSFORMS)
    if transform == "log" and Y.min() <= 0:
        raise ValueError(
            f"A log output needs positive results, but one is {float(Y.min()):g}. "
            "Use output_transform='auto'."
        )

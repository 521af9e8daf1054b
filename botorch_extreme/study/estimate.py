"""The whole job, for a simulator that is a Python function."""

from __future__ import annotations

import inspect
import math
import numbers
import pickle
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from functools import partial
from os import PathLike
from typing import Any

import cloudpickle
import pandas as pd

from botorch_extreme.ax import default_initial_runs
from botorch_extreme.inputs import InputDistribution
from botorch_extreme.models import check_size
from botorch_extreme.study.results import Run
from botorch_extreme.study.runner import Runner
from botorch_extreme.study.study import Study, check_inputs, whole_number

_USUAL_WORKERS = 4


def estimate(
    simulate: Callable[..., Any],
    inputs: InputDistribution,
    budget: int,
    *,
    seed: int | None = None,
    outputs: Sequence[str] | None = None,
    tolerance: float | None = None,
    focus: tuple[float, float] | None = None,
    candidates: pd.DataFrame | str | PathLike[str] | None = None,
    directory: str | PathLike[str] | None = None,
    executor: Executor | None = None,
    batch_size: int | None = None,
    progress: bool = True,
    **options: Any,
) -> Study:
    """Learn the distribution of a simulator's output, tails included, from a few runs.

    An exception in `simulate`, or a result that is not finite, marks that run as failed, and
    the study goes on. An exception that ends the study, Ctrl-C included, has the finished runs
    in its `study` attribute.

    Args:
        simulate: Called with each input as a keyword. Returns a number,
            `(number, standard error)`, or a dict of those.
        inputs: The distribution of the inputs.
        budget: The most runs to make, counting failed ones and those already in `directory`.
        seed: Fixes the choice of runs.
        outputs: The outputs to study. By default, every key of the first result; a bare number
            is called "output".
        tolerance: Stop early once the density's typical relative error stays below this, such
            as 0.05. `Study.converged` tells whether it did.
        focus: The range of the output to spend the runs on: `(3, inf)` is a tail, and `(0, 0)`
            a threshold.
        candidates: A table of the only cases that may be run. None is run twice.
        directory: Where to keep the journal. Call again with it to resume or extend the study.
        executor: Makes the runs in parallel. A free worker gets a new point at once.
        batch_size: How many runs are in progress at a time. By default, the workers of a thread
            or process pool, 4 for another executor, and 1 with none. With no executor, the runs
            of a batch are chosen together and made one after another.
        progress: Whether to show a progress bar.
        **options: Passed to `extreme_strategy`.

    Returns:
        The study, whose `distribution()` is the answer.

    Raises:
        SimulatorError: If the first five runs all fail, or the executor breaks.
    """
    check_inputs(inputs)
    _check_signature(simulate, inputs.names)
    check_budget(budget, inputs, options.get("initial_runs"))
    check_tolerance(tolerance)
    if executor is not None and not isinstance(executor, Executor):
        raise TypeError(
            f"executor must be a concurrent.futures.Executor, not {type(executor).__name__}. "
            "For a Dask client, pass `client.get_executor()`."
        )
    if batch_size is None:
        # The standard pools have no public way to tell their size.
        batch_size = getattr(executor, "_max_workers", _USUAL_WORKERS) if executor else 1
    workers = whole_number("batch_size", batch_size, least=1)
    study = Study(
        inputs,
        outputs=outputs,
        seed=seed,
        directory=directory,
        focus=focus,
        candidates=candidates,
        **options,
    )
    Runner(
        study,
        _Function(simulate),
        budget,
        executor=executor,
        workers=workers,
        tolerance=tolerance,
        progress=progress,
    ).run()
    return study


def check_budget(budget: int, inputs: InputDistribution, initial_runs: int | None) -> None:
    """Refuse a budget that is below the first stage or past the limit."""
    whole_number("budget", budget, least=1)
    if initial_runs is None:
        initial_runs = default_initial_runs(inputs)
    if budget < whole_number("initial_runs", initial_runs, least=0):
        raise ValueError(
            f"A budget of {budget} is below the {initial_runs} runs of the first stage. "
            "Raise the budget; a few dozen runs are usual."
        )
    check_size(budget, inputs.dim)


def check_tolerance(tolerance: float | None) -> None:
    """Refuse a tolerance that is not a positive number."""
    if tolerance is not None and not (
        isinstance(tolerance, numbers.Real) and 0 < tolerance < math.inf
    ):
        raise ValueError(f"tolerance must be above 0, such as 0.05 for 5%, not {tolerance!r}.")


def _check_signature(simulate: Callable[..., Any], names: Sequence[str]) -> None:
    if not callable(simulate):
        raise TypeError(f"simulate must be a function, not {type(simulate).__name__}.")
    try:
        signature = inspect.signature(simulate, follow_wrapped=False)
    except ValueError:  # compiled functions may have none
        return
    try:
        signature.bind(**dict.fromkeys(names))
    except TypeError as error:
        raise TypeError(
            f"simulate{signature} cannot be called with the inputs {list(names)} as keywords: "
            f"{error}."
        ) from None


class _Function:
    """A Python function as a simulator."""

    def __init__(self, simulate: Callable[..., Any]) -> None:
        self._simulate = simulate

    def task(self, run: Run) -> Callable[[], Any]:
        return _Portable(self._simulate, **run.inputs)

    def stop(self) -> None:
        """A function cannot be stopped from outside."""


class _Portable(partial):
    """A call that reaches another process even if it is to a lambda or a closure."""

    def __reduce__(self) -> tuple[Any, ...]:
        call = partial(self.func, **self.keywords)
        try:
            return pickle.loads, (cloudpickle.dumps(call),)
        except (pickle.PicklingError, TypeError):
            return call.__reduce__()  # type: ignore[return-value]

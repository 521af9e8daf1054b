"""`estimate`, which runs a whole study of a simulator that is a Python function."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from functools import partial
from os import PathLike
from typing import Any

import numpy as np

from botorch_extreme.core.arguments import check_tolerance, positive, whole_number
from botorch_extreme.core.fidelities import FIDELITY, ROUNDING
from botorch_extreme.inputs import InputDistribution
from botorch_extreme.inputs.base import check_inputs, listed
from botorch_extreme.models import check_size
from botorch_extreme.planning.options import StrategyOptions
from botorch_extreme.study.launchers.base import Launcher
from botorch_extreme.study.launchers.local import InExecutor, InThread
from botorch_extreme.study.results import SEED, Run
from botorch_extreme.study.runner import Runner
from botorch_extreme.study.slurm import submitit_executor
from botorch_extreme.study.study import Study

_DEFAULT_WORKERS = 4


def estimate(
    simulate: Callable[..., Any],
    inputs: InputDistribution,
    budget: float,
    *,
    tolerance: float | None = None,
    directory: str | PathLike[str] | None = None,
    executor: Any = None,
    batch_size: int | None = None,
    progress: bool = True,
    retry_failed: bool = False,
    **options: Any,
) -> Study:
    """Learn the distribution of a simulator's output, tails included, from a few runs.

    An exception in `simulate`, or a result that is not finite, marks that run as failed, and
    the study goes on. An exception that ends the study, Ctrl-C included, has the finished runs
    in its `study` attribute.

    Args:
        simulate: Called with each input or array as a keyword. Returns a number,
            `(number, standard error)`, a dict of those, or a list in the order of `outputs`. A bare
            number is called "output".
            If it requires an argument `seed`, or has one and `stochastic=True`, each run gets a
            seed of its own. With `fidelities`, it gets the name of one as `fidelity`.
        inputs: The distribution of the inputs.
        budget: The most runs to make, counting failed ones and those already in `directory`.
            With `fidelities`, the most that they may cost together.
        tolerance: Stop early once the density's typical relative error stays below this, such
            as 0.05. `Study.converged` tells whether it did. With `minimize`, it is the share of the
            best design's cost that further runs might still save.
        directory: Where to keep the journal. Call again with it to resume or extend the study.
        executor: Makes the runs in parallel. A free worker gets a new point at once. It is one of
            `concurrent.futures`, or of submitit, which makes each run a SLURM job.
        batch_size: How many runs are in progress at a time. By default, the workers of a thread
            or process pool, 4 for another executor, and 1 with none. With no executor, the runs
            of a batch are chosen together and made one after another.
        progress: Whether to show a progress bar, or in a log file a line for each run.
        retry_failed: Whether to try each failed run in `directory` once more.
        **options: Any in the manual's table of options, such as `seed`, `outputs` or `focus`.

    Returns:
        The study, whose `distribution()` is the answer.

    Raises:
        SimulatorError: If the executor breaks, or the simulator stops working: five runs in a row
            fail, or `batch_size` if that is more, and so does the repeat of one that had worked.

    Example:
        >>> import botorch_extreme as bx
        >>> from scipy import stats
        >>> inputs = bx.Independent({"a": stats.norm(), "b": stats.norm()})
        >>> study = bx.estimate(lambda a, b: a + b, inputs, budget=8, seed=0, progress=False)
        >>> round(study.distribution().std(), 1)
        1.4
    """
    check_inputs(inputs)
    names = inputs.argument_names
    if options.get("fidelities") is not None:
        names.append(FIDELITY)
    seeded = _check_signature(simulate, names, bool(options.get("stochastic")))
    check_budget(budget, inputs, options)
    if tolerance is not None:
        check_tolerance(tolerance)
    is_queue = submitit_executor.is_one(executor)
    if executor is not None and not is_queue and not isinstance(executor, Executor):
        raise TypeError(
            "executor must be a concurrent.futures.Executor or one of submitit's, not "
            f"{type(executor).__name__}. For a Dask client, pass `client.get_executor()`."
        )
    if batch_size is None:
        # The standard pools have no public way to tell their size.
        batch_size = getattr(executor, "_max_workers", _DEFAULT_WORKERS) if executor else 1
    workers = whole_number("batch_size", batch_size)
    function = _Function(simulate, inputs, seeded)
    launcher: Launcher
    if is_queue:
        launcher = submitit_executor.launcher(executor, function, directory)
    else:
        launcher = InExecutor(function, executor) if executor else InThread(function)
    study = Study(inputs, directory=directory, **options)
    Runner(
        study,
        launcher,
        budget,
        seeded=seeded,
        workers=workers,
        tolerance=tolerance,
        progress=progress,
    ).run(retry_failed=retry_failed)
    return study


def check_budget(budget: Any, inputs: InputDistribution, options: Mapping[str, Any]) -> None:
    """Refuse a budget that is below the first stage or past the limit."""
    names = ("initial_runs", "stochastic", "fidelities", "gradients")
    deciding = {name: options.get(name) for name in names}
    checked = StrategyOptions.checked(inputs, deciding)
    initial_runs, fidelities = checked.initial_runs, checked.fidelities
    if fidelities:
        first = float(np.dot(checked.design_sizes, fidelities.costs))
        if float(positive("budget", budget)) * (1 + ROUNDING) < first:
            raise ValueError(
                f"A budget of {budget:g} is below the {first:g} that the first stage costs. The "
                "budget is in the units of the costs; that of a few dozen fine runs is usual."
            )
        check_size(int(budget / fidelities.costs[-1]), inputs.dim)
        return
    whole_number("budget", budget)
    if budget < initial_runs:
        raise ValueError(
            f"A budget of {budget} is below the {initial_runs} runs of the first stage. "
            "Raise the budget; a few dozen runs are usual."
        )
    check_size(budget, inputs.dim)


def _check_signature(simulate: Callable[..., Any], names: Sequence[str], stochastic: bool) -> bool:
    """Refuse a function that cannot take the inputs, and return whether it needs a seed too."""
    if not callable(simulate):
        raise TypeError(f"simulate must be a function, not {type(simulate).__name__}.")
    try:
        signature = inspect.signature(simulate, follow_wrapped=False)
    except ValueError:  # compiled functions may have none
        return False
    seed = None if SEED in names else signature.parameters.get(SEED)
    seeded = seed is not None and (stochastic or seed.default is seed.empty)
    try:
        signature.bind(**dict.fromkeys([*names, SEED] if seeded else names))
    except TypeError as error:
        shown = listed(list(map(repr, names)))
        raise TypeError(
            f"simulate{signature} cannot be called with the inputs [{shown}] as keywords: {error}."
        ) from None
    return seeded


class _Function:
    """A Python function as a simulator."""

    def __init__(
        self, simulate: Callable[..., Any], inputs: InputDistribution, seeded: bool
    ) -> None:
        self._simulate, self._inputs, self.seeded = simulate, inputs, seeded

    def task(self, run: Run) -> Callable[[], Any]:
        seed = {SEED: run.seed} if self.seeded else {}
        return partial(self._simulate, **self._inputs.arguments(run.parameters), **seed)

    def result(self, run: Run, returned: Any) -> Any:
        return returned

    def stop(self) -> None:
        """Do nothing, since a function cannot be stopped from outside."""

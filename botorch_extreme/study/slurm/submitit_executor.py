"""A user's submitit executor, as the place where the runs of a Python function are made."""

from __future__ import annotations

import sys
import tempfile
from collections.abc import Callable
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from os import PathLike
from pathlib import Path
from typing import Any

from botorch_extreme.study.launchers.base import Launcher, Simulator
from botorch_extreme.study.launchers.local import InExecutor
from botorch_extreme.study.slurm.function import FunctionInJob
from botorch_extreme.study.slurm.launcher import InQueue
from botorch_extreme.study.slurm.submission import Request, check_ready

_MOST_WAITING = 256


def is_one(executor: object) -> bool:
    """Return whether an executor is one of submitit's, without importing submitit."""
    submitit = sys.modules.get("submitit")
    return submitit is not None and isinstance(executor, submitit.Executor)


def launcher(executor: Any, function: Simulator, directory: str | PathLike[str] | None) -> Launcher:
    """Return a launcher whose jobs request the same resources as the executor's would.

    Args:
        executor: Any submitit executor. Only SLURM jobs outlive this process.
        function: The simulator.
        directory: The study's directory. If None, the runs' folders go in the executor's folder.
    """
    import submitit

    cluster = getattr(executor, "cluster", "")
    if cluster != "slurm" and not isinstance(executor, submitit.SlurmExecutor):
        return InExecutor(function, _Waiting(executor))
    if directory is None:
        shared = submitit.core.utils.JobPaths.get_first_id_independent_folder(executor.folder)
        shared.mkdir(parents=True, exist_ok=True)
        directory = tempfile.mkdtemp(prefix="study-", dir=shared)
    folder, request = Path(directory).expanduser().absolute(), Request.of_executor(executor)
    check_ready(folder)
    return InQueue(FunctionInJob(function.task, folder), lambda _: request)


class _Waiting(Executor):
    """Submits to a submitit `executor` that is not for SLURM, and awaits each job in a thread."""

    def __init__(self, executor: Any) -> None:
        self._submitit, self._threads = executor, ThreadPoolExecutor(_MOST_WAITING)

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        job = self._submitit.submit(fn, *args, **kwargs)
        if type(job).__name__ == "DebugJob":  # it runs when it is asked, and needs the main thread
            job.wait()
        return self._threads.submit(job.result)

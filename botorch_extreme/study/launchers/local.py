"""Runs that are made in the calling thread, or by an executor of `concurrent.futures`."""

from __future__ import annotations

import pickle
import traceback
import uuid
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future
from functools import partial
from typing import Any

import cloudpickle

from botorch_extreme.study.interrupts import Interrupts
from botorch_extreme.study.launchers import dask
from botorch_extreme.study.launchers.base import Launcher, Outcome, Simulator, raising
from botorch_extreme.study.results import Run, RunFailed, RunInterrupted, RunLost

Report = tuple[Any, str | None, str, BaseException | None]
"""A call's return value, its error's class name (None on success), the message, and the error."""

_OWN_ERRORS = {kind.__name__: kind for kind in (RunFailed, RunInterrupted, RunLost)}


class InThread(Launcher):
    """Makes the runs of `simulator` one after another, in the thread that polls."""

    def __init__(self, simulator: Simulator) -> None:
        super().__init__()
        self._simulator = simulator
        self._waiting: list[Run] = []
        self._begun = False  # whether a batch is partly done

    def submit(self, run: Run, on_end: Callable[[Outcome], None]) -> None:
        self._waiting.append(run)

    def poll(self, interrupts: Interrupts) -> dict[int, Outcome]:
        if not self._waiting:
            return {}
        run = self._waiting.pop(0)
        self._begun = bool(self._waiting)
        try:
            returned = interrupts.during(self._simulator.task(run))
        except (Exception, SystemExit) as error:
            return {run.run: raising(error)}
        return {run.run: partial(self._simulator.result, run, returned)}

    @property
    def is_busy(self) -> bool:
        return self._begun

    def cancel(self) -> set[int]:
        self._simulator.stop()
        return set()


class InExecutor(Launcher):
    """Hands each run to a pool of threads or processes, or to a Dask cluster.

    The simulator's own errors come back as values. So whatever a future raises is the executor's
    fault, and never fails a run.

    Args:
        simulator: Gives each run's task, and reads its result.
        executor: Runs the tasks.
    """

    must_wait = True

    def __init__(self, simulator: Simulator, executor: Executor) -> None:
        super().__init__()
        self._simulator, self._executor = simulator, executor
        self._watch = dask.WorkerWatch(executor)
        self._futures: dict[int, tuple[Future[Report], Callable[[Future[Report]], None]]] = {}

    def submit(self, run: Run, on_end: Callable[[Outcome], None]) -> None:
        def ended(future: Future[Report]) -> None:
            on_end(partial(self._outcome, run, future))

        future = self._executor.submit(Portable(self._simulator.task(run)))
        self._futures[run.run] = future, ended
        future.add_done_callback(ended)

    def poll(self, interrupts: Interrupts) -> dict[int, Outcome]:
        interrupts.during(self._watch.look)
        return {}

    def cancel(self) -> set[int]:
        self._simulator.stop()
        going_on = set()
        for number, (future, ended) in list(self._futures.items()):
            if future.done():
                ended(future)  # an interrupt may have come in the middle of the first call
            elif not future.cancel():
                going_on.add(number)
        return going_on

    def _outcome(self, run: Run, future: Future[Report]) -> Any:
        try:
            report = future.result()
        except CancelledError as error:
            raise RunInterrupted(
                "The executor cancelled it, as when its scheduler has gone."
            ) from error
        except BrokenExecutor:
            raise
        except Exception as error:
            if dask.is_dead_worker(error):
                raise RunLost("The workers that were making it died.") from error
            raise RunInterrupted(
                f"The executor could not make it: {describe(error)}. If it could not be sent: "
                "every worker needs the same packages as this process, and the simulator must be "
                "picklable."
            ) from error
        return self._simulator.result(run, returned_by(report))


class Portable:
    """Wraps `call`, even a lambda or a closure, so that it returns a `Report` in any process.

    That process needs only the packages that the call needs. A process that just forwards it, such
    as a Dask scheduler, needs only cloudpickle.
    """

    def __init__(self, call: Callable[[], Any]) -> None:
        self._call, self._unique = call, uuid.uuid4().bytes
        self.__name__ = "run"  # for the executor's logs

    def __call__(self) -> Report:
        return _reporter()(lambda: self._call, keep_error=True)

    def __reduce__(self) -> tuple[Any, ...]:
        try:
            data = cloudpickle.dumps(self._call)
        except (pickle.PicklingError, TypeError):
            data = pickle.dumps(self._call)  # refers to the function by name
        sent = partial(_reporter(), partial(pickle.loads, data), keep_error=False)
        # Dask reuses the outcome of an earlier call with the same pickle, so make each one unique.
        return pickle.loads, (cloudpickle.dumps(sent) + self._unique,)  # pickle ignores the end


def _reporter() -> Callable[..., Report]:
    """Return a local function, which is pickled by value and so needs no import of this package."""

    def report(load: Callable[[], Callable[[], Any]], *, keep_error: bool) -> Report:
        call = load()
        try:
            return call(), None, "", None
        except (Exception, SystemExit) as error:
            own = type(error).__module__.startswith("botorch_extreme.study")
            words = str(error) if own else "".join(traceback.format_exception_only(error)).strip()
            return None, type(error).__name__ if own else "", words, error if keep_error else None

    return report


def returned_by(report: Report) -> Any:
    """Return the value in a report, or raise the error that it describes."""
    returned, kind, words, error = report
    if kind is not None:
        raise error or _OWN_ERRORS.get(kind, RunFailed)(words)
    return returned


def describe(error: BaseException) -> str:
    """Return an error as the reason of a failed run."""
    if isinstance(error, RunFailed):
        return str(error)
    return "".join(traceback.format_exception_only(error)).strip()

"""The loop that keeps every worker busy until the budget is spent."""

from __future__ import annotations

import queue
import traceback
from collections import Counter
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future
from contextlib import closing, suppress
from dataclasses import replace
from functools import partial
from typing import Any, Protocol

from botorch_extreme.ax import should_stop
from botorch_extreme.planning.search import NoCandidateError
from botorch_extreme.study.cluster import watching_workers
from botorch_extreme.study.interrupts import Interrupts
from botorch_extreme.study.progress import Progress, say
from botorch_extreme.study.results import Run, RunFailed, RunInterrupted, now, with_seed
from botorch_extreme.study.study import Study, client_sync

FIRST_FEW = 5
_POLL_SECONDS = 0.5


class SimulatorError(RuntimeError):
    """The study cannot go on: its first runs all failed, or its workers are gone.

    Attributes:
        study: The study so far.
    """

    study: Study


class Simulator(Protocol):
    """What the loop needs of the thing that makes runs.

    Attributes:
        seeded: Whether each run needs a seed.
    """

    seeded: bool

    def task(self, run: Run) -> Callable[[], Any]:
        """A call that makes the run and returns its result."""

    def stop(self) -> None:
        """End the runs in progress, if that can be done."""


class Runner:
    """Runs a study to its budget, beside any other process that does the same.

    A result is recorded by the thread that learns of it, so it never waits for the next point
    to be chosen. Without an executor, runs are made in the calling thread.
    """

    def __init__(
        self,
        study: Study,
        simulator: Simulator,
        budget: float,
        *,
        executor: Executor | None = None,
        workers: int = 1,
        tolerance: float | None = None,
        progress: bool = True,
    ) -> None:
        self.study, self.simulator, self.budget = study, simulator, budget
        self.executor, self.workers, self.tolerance = executor, workers, tolerance
        self.progress = progress
        self._sync = client_sync(study)
        self._store = self._sync.store
        self._in_progress: dict[int, tuple[Run, Future[Any]]] = {}
        self._ended: queue.SimpleQueue[tuple[int, BaseException | None]] = queue.SimpleQueue()
        self._interrupts = Interrupts()
        self._started: list[Run] = []
        self._completed_before = {run.run for run in self._store.with_status("completed")}
        self._judged = 0  # completed runs at the last test of the tolerance
        self._exhausted = self._stopping = False
        self._cause: BaseException | None = None

    def run(self, *, retry_failed: bool = False) -> None:
        """Run to the end. Whatever is raised carries the study as its `study` attribute."""
        try:
            with self._interrupts.held():
                try:
                    self._mark_retries(retry_failed)
                    self._work()
                except BaseException:
                    self._abort()
                    raise
            self._conclude()
        except BaseException as error:
            with suppress(AttributeError):
                error.study = self.study  # type: ignore[attr-defined]
                error.add_note("The finished runs are kept in this exception's `study` attribute.")
            raise

    def _work(self) -> None:
        self._progress = Progress(self.budget, self.progress, self._sync.cost)
        with closing(self._progress), watching_workers(self.executor):
            try:
                self._loop()
            except Exception as error:
                self._drain(error)
                raise

    def _loop(self) -> None:
        while True:
            while not self._ended.empty():
                self._collect(wait=False)
            self._show()
            if len(self._in_progress) < self.workers and self._start():
                continue
            if self._in_progress and self.executor is None:
                self._run_here()
            elif self._in_progress or self._others_are_running():
                self._collect(wait=True)
            else:
                return

    def _start(self) -> bool:
        """Start one run, if there is one to start."""
        with self._store.choosing():
            if self._unproven():
                return False
            run = self._take_over() or self._choose()
            if run is None:
                return False
            if self.simulator.seeded:
                run = with_seed(run, self.study.seed, self._store.runs)
            self._store.reserve(run)
            self._store.save([run])
        future = self.executor.submit(self.simulator.task(run)) if self.executor else Future()
        self._started.append(run)
        self._in_progress[run.run] = run, future
        future.add_done_callback(partial(self._on_done, run))
        return True

    def _take_over(self) -> Run | None:
        """Claim a run whose process died, or a failed one that is due another try."""
        # Until something works, new points tell a broken solver from a failing region.
        spent = self._sync.cost(self._store.runs) >= self.budget
        working, proven = self._working(), bool(self._sync.at_finest("completed"))
        for number, run in enumerate(self._store.runs):
            retries = proven or run.fidelity in working or spent or self._exhausted
            due = run.status == "running" or (run.retry and retries)
            if due and number not in self._in_progress and self._store.claim(number):
                run = self._store.refresh()[number]
                if run.status == "running":
                    return run
                if run.retry:
                    again = Run(
                        number,
                        run.inputs,
                        run.stage,
                        "running",
                        seed=run.seed,
                        fidelity=run.fidelity,
                    )
                    return replace(again, attempt=run.attempt + 1, started=now())
                self._store.release(number)
        return None

    def _choose(self) -> Run | None:
        if self._exhausted or self._converged():
            return None
        try:
            run = self._interrupts.during(partial(self._sync.choose, budget=self.budget))
        except NoCandidateError as error:
            self._exhausted = True
            say(f"The study ends before its budget. {error}")
            return self._take_over()
        if run is None:
            return None
        if not self._store.claim(run.run):
            raise SimulatorError(f"Run {run.run} is locked by a process that did not record it.")
        return replace(run, status="running", attempt=1)

    def _converged(self) -> bool:
        completed = len(self._store.with_status("completed"))
        if self.tolerance is not None and not self.study.converged and completed > self._judged:
            self._judged = completed
            test = partial(should_stop, self.study.client, self.tolerance)
            self.study.converged = bool(self._interrupts.during(test))
        return self.study.converged

    def _run_here(self) -> None:
        for run, future in list(self._in_progress.values()):
            try:
                result = self._interrupts.during(self.simulator.task(run))
            except (Exception, SystemExit) as error:
                future.set_exception(error)
            else:
                future.set_result(result)
            self._collect(wait=False)
            self._show()

    def _on_done(self, run: Run, future: Future[Any]) -> None:
        halt = None
        try:
            self._record(run, future)
        except BaseException as error:
            halt = error
        self._store.release(run.run)
        self._ended.put((run.run, halt))

    def _record(self, run: Run, future: Future[Any]) -> None:
        """Record how a run ended, unless that is known. Raises what should end the study."""
        error = CancelledError() if future.cancelled() else future.exception()
        if isinstance(error, KeyboardInterrupt):
            raise error
        if isinstance(error, CancelledError | RunInterrupted) or (error and self._stopping):
            message = f"Run {run.run} was interrupted, and resumes with the study. {error}"
            raise SimulatorError(message.strip()) from error
        if error is None:
            self._finish(run, lambda: run.ended_with(future.result(), self._store.outputs))
            return
        self._cause = error
        # A broken pool fails all its runs alike, so each gets one more try.
        broken = isinstance(error, BrokenExecutor)
        failed = replace(run.failed(_reason(error)), retry=broken and run.attempt == 1)
        self._finish(run, lambda: failed)
        if broken:
            raise SimulatorError(
                f"A worker died, and its executor cannot go on: {error}"
            ) from error

    def _finish(self, run: Run, ending: Callable[[], Run]) -> None:
        try:
            with self._store.writing():
                if self._store.runs[run.run].status != "completed":
                    self._store.finish(ending())
        except (OSError, ValueError):
            if self._store.runs[run.run].status == "running":  # the lock itself was refused
                self._store.finish(ending())
            raise

    def _collect(self, *, wait: bool) -> None:
        try:
            number, halt = self._interrupts.during(partial(self._ended.get, wait, _POLL_SECONDS))
        except queue.Empty:
            return
        if isinstance(halt, KeyboardInterrupt):
            raise halt
        del self._in_progress[number]
        if halt is not None:
            raise halt
        self._progress.ended(run := self._store.runs[number], self._store.runs)
        if run.status == "failed":
            say(f"Run {number} failed at {_point(run)}: {run.reason}")

    def _drain(self, error: Exception) -> None:
        """Let the runs in progress finish: they may be hours in."""
        if self.executor is not None and self._in_progress:
            say(f"Stopping once {len(self._in_progress)} runs in progress have ended: {error}")
            while self._in_progress:
                with suppress(Exception):
                    self._collect(wait=True)

    def _abort(self) -> None:
        self._stopping = True
        self.simulator.stop()
        for number in self._store.claimed - set(self._in_progress):
            self._store.release(number)
        for run, future in list(self._in_progress.values()):
            # One that cannot be cancelled is recorded when it ends, if this process still lives.
            if not future.cancel() and future.done():
                with suppress(Exception, KeyboardInterrupt):
                    self._record(run, future)
                self._store.release(run.run)

    def _mark_retries(self, everything: bool) -> None:
        with self._store.choosing(), self._store.writing():
            working = self._working()
            due = [
                r
                for r in self._store.with_status("failed")
                if everything or r.fidelity not in working
            ]
            self._store.save([replace(r, retry=True) for r in due if r.attempt and not r.retry])

    def _conclude(self) -> None:
        failed = self._store.with_status("failed")
        working, unproven = self._working(), self._unproven()
        stalled = {run.run for run in self._started if run.fidelity in unproven}
        broken = [run for run in failed if run.fidelity not in working or run.run in stalled]
        if broken and (stalled or not self._sync.at_finest("completed")):
            with self._store.writing():
                self._store.save([replace(r, retry=True) for r in broken if r.fidelity in working])
            last = max(broken, key=lambda run: run.ended or "")
            since = " since it was resumed" if last.fidelity in working else ""
            raise SimulatorError(
                f"The study has stopped: its first {len(broken)} runs{since} all failed. Once the "
                "simulator is mended, run the study again: they will be retried. "
                f"Run {last.run}, at {_point(last)}, gave:\n{last.reason}"
            ) from self._cause
        if failed:
            message = f"{len(failed)} of {len(self._store.runs)} runs failed."
            if (mass := self.study.crash_probability) > 0:
                low, high = self.study.crash_probability_band
                message += (
                    f" The region where runs fail holds about {mass:.2g} of the input probability"
                    f" (95% band {low:.2g} to {high:.2g})."
                    " The distribution is extrapolated there, and the extremes may lie in it."
                )
            say(message)
        if pending := self._store.with_status("pending"):
            say(
                f"{len(pending)} runs were handed out by `ask` and await `tell`. They count "
                "toward the budget."
            )

    def _working(self) -> set[Any]:
        """The fidelities that have given a result. With only one, its name is None."""
        return {run.fidelity for run in self._store.runs if run.status == "completed"}

    def _unproven(self) -> set[Any]:
        """The fidelities of which so many runs have started that one of them must work first.

        Results from before this call prove nothing: the simulator may have broken since. Retries
        of a simulator that has worked do not count, because they may lie where runs do fail.
        """
        completed, working = self._store.with_status("completed"), self._working()
        proven = {run.fidelity for run in completed if run.run not in self._completed_before}
        tries = Counter(
            run.fidelity for run in self._started if run.attempt == 1 or run.fidelity not in working
        )
        few = max(FIRST_FEW, self.workers)
        return {name for name, count in tries.items() if count >= few} - proven

    def _others_are_running(self) -> bool:
        if self._unproven():
            return False
        return bool(self._store.with_status("running"))

    def _show(self) -> None:
        self._progress.show(self._store.runs, earlier=not self._started)


def _reason(error: BaseException) -> str:
    if isinstance(error, RunFailed):
        return str(error)
    return "".join(traceback.format_exception_only(error)).strip()


def _point(run: Run) -> str:
    point = ", ".join(f"{name}={value:.6g}" for name, value in run.inputs.items())
    return point if run.fidelity is None else f"{point}, fidelity={run.fidelity!r}"

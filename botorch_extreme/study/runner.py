"""The loop that keeps every worker busy until the budget is spent."""

from __future__ import annotations

import queue
from collections.abc import Callable
from concurrent.futures import BrokenExecutor
from contextlib import closing, suppress
from dataclasses import replace
from functools import partial

import numpy as np

from botorch_extreme.runs.screening import screen
from botorch_extreme.runs.table import WITHDRAWAL
from botorch_extreme.study import outages
from botorch_extreme.study.interrupts import Interrupts
from botorch_extreme.study.launchers.base import Launcher, Outcome
from botorch_extreme.study.launchers.local import describe
from botorch_extreme.study.progress import Progress, say
from botorch_extreme.study.results import Run, RunInterrupted, RunLost, SimulatorError, with_seed
from botorch_extreme.study.schedule import Schedule
from botorch_extreme.study.study import Study, engine_of

_POLL_SECONDS = 0.5


class Runner:
    """Runs a study to its budget, beside any other process that does the same.

    A result is recorded by the thread that learns of it, so it never waits for the next point
    to be chosen.

    Args:
        study: The study.
        launcher: Where its runs are made.
        budget: The most that they may cost.
        seeded: Whether each run needs a seed.
        workers: How many runs are in progress at a time.
        tolerance: The error at which the study may stop early.
        progress: Whether to show progress.
    """

    def __init__(
        self,
        study: Study,
        launcher: Launcher,
        budget: float,
        *,
        seeded: bool = False,
        workers: int = 1,
        tolerance: float | None = None,
        progress: bool = True,
    ) -> None:
        self._study, self._launcher, self._budget = study, launcher, budget
        self._seeded, self._workers, self._shown = seeded, workers, progress
        self._engine = engine_of(study)
        self._store = self._engine.store
        self._interrupts = Interrupts()
        self._schedule = Schedule(study, budget, tolerance, workers, self._interrupts)
        # A run is here twice if it is started again before its first end has been collected.
        self._in_progress: list[int] = []
        self._ended: queue.SimpleQueue[tuple[int, BaseException | None]] = queue.SimpleQueue()
        self._has_started = self._stopping = False
        self._reported_outliers: set[tuple[int, str]] = set()
        self._cause: BaseException | None = None

    def run(self, *, retry_failed: bool = False, wait: bool = True) -> bool:
        """Make runs, and return whether the study has come to its end.

        Whatever is raised carries the study as its `study` attribute.

        Args:
            retry_failed: Whether each failed run is tried once more.
            wait: Whether to stay until the end. Otherwise this returns as soon as there is nothing
                to do but wait, and leaves the runs in progress to the launcher's queue.
        """
        try:
            with self._interrupts.held(), self._store.driving():
                try:
                    with self._store.choosing():
                        self._schedule.resume(retry_failed=retry_failed, attended=wait)
                    self._run_with_progress(wait)
                finally:
                    self._leave()
                with self._store.choosing():
                    if self._schedule.in_flight():
                        return False
                    outage = self._schedule.outage()
            if outage:
                raise outage from self._cause
            self._conclude()
        except BaseException as error:
            with suppress(AttributeError):
                error.study = self._study  # type: ignore[attr-defined]
                error.add_note("The finished runs are kept in this exception's `study` attribute.")
            raise
        return True

    def _run_with_progress(self, wait: bool) -> None:
        self._progress = Progress(self._budget, self._shown, self._engine.cost)
        with closing(self._progress):
            try:
                self._loop(wait)
            except Exception as error:
                self._drain(error)
                raise

    def _loop(self, wait: bool) -> None:
        while True:
            while not self._ended.empty():
                self._collect(wait=False)
            self._progress.show(self._store.runs, earlier=not self._has_started)
            if self._start(wait) or self._poll():
                continue
            if not wait or not (self._in_progress or self._schedule.in_flight()):
                return
            self._collect(wait=True)

    def _start(self, wait: bool) -> bool:
        """Start or adopt one run, if there is one and a worker is free for it."""
        is_free = len(self._in_progress) < self._workers
        if not is_free and not (self._launcher.detached and self._has_unclaimed()):
            return False
        with self._store.choosing():
            run = self._schedule.abandoned()
            if not wait:  # other such processes may be running, and all share the workers
                is_free = len(self._schedule.in_flight()) < self._workers
            if run is None and is_free and not self._launcher.is_busy:
                run = self._schedule.next_run()
            if run is None:
                return False
            if self._seeded:
                run = with_seed(run, self._study.seed, self._store.runs)
            self._store.reserve(run)
            if run not in self._store.runs[run.run : run.run + 1]:
                self._store.save([run])
        self._has_started = True
        self._in_progress.append(run.run)
        try:
            self._launcher.submit(run, partial(self._on_end, run.run))
        except BaseException as error:
            self._in_progress.remove(run.run)
            if isinstance(error, RunInterrupted):
                raise _interrupted(run.run, error) from error
            raise
        return True

    def _has_unclaimed(self) -> bool:
        return any(run.run not in self._in_progress for run in self._schedule.in_flight())

    def _poll(self) -> bool:
        """Poll the launcher, record the runs that ended, and return whether anything changed."""
        was_busy = self._launcher.is_busy
        ended = self._launcher.poll(self._interrupts)
        for number, outcome in ended.items():
            self._on_end(number, outcome)
        if self._launcher.handles:
            self._save_handles()
        return bool(ended) or was_busy != self._launcher.is_busy

    def _save_handles(self) -> None:
        def outdated() -> list[Run]:
            pairs = ((self._store.runs[n], job) for n, job in self._launcher.handles.items())
            running = ((run, job) for run, job in pairs if run.status == "running")
            return [replace(run, job=job) for run, job in running if run.job != job]

        if outdated():
            with self._store.writing():
                self._store.save(outdated())

    def _on_end(self, number: int, outcome: Outcome) -> None:
        if number not in self._store.claimed:
            return
        fatal = None
        try:
            self._record(number, outcome)
        except BaseException as error:
            fatal = error
        self._store.release(number)
        self._ended.put((number, fatal))

    def _record(self, number: int, outcome: Outcome) -> None:
        """Record how a run ended, and raise any error that should end the study."""
        try:
            result = outcome()
        except (Exception, SystemExit) as error:
            self._record_error(number, error)
            return

        def with_result(run: Run) -> Run:
            outputs = self._store.outputs
            return run.ended_with(result, outputs).judged(self._engine.options.range_of, outputs)

        self._update(number, with_result)

    def _record_error(self, number: int, error: BaseException) -> None:
        if self._stopping:
            raise _interrupted(number, error) from error
        if isinstance(error, RunLost):
            self._update(number, lambda run: run.lost(str(error)))
            say(f"Run {number} was lost, which costs no budget. {self._store.runs[number].reason}")
        elif isinstance(error, RunInterrupted):
            if self._store.runs[number].job is not None:
                self._update(number, lambda run: replace(run, job=None))
            raise _interrupted(number, error) from error
        else:
            self._cause, reason = error, describe(error)
            # A broken pool fails all its runs alike, so each gets one more try.
            broken = isinstance(error, BrokenExecutor)
            retry = broken and self._store.runs[number].attempt == 1
            self._update(number, lambda run: replace(run.failed(reason), retry=retry))
            if broken:
                message = f"A worker died, and its executor cannot go on: {error}"
                raise SimulatorError(message) from error

    def _update(self, number: int, change: Callable[[Run], Run]) -> None:
        """Store a run's new state, unless its result has been told in the meantime."""
        try:
            with self._store.writing():
                if (run := self._store.runs[number]).status != "completed":
                    self._store.finish(change(run))
        except (OSError, ValueError):
            if (run := self._store.runs[number]).status == "running":  # the lock itself was refused
                self._store.finish(change(run))
            raise

    def _collect(self, *, wait: bool) -> None:
        try:
            number, fatal = self._interrupts.during(partial(self._ended.get, wait, _POLL_SECONDS))
        except queue.Empty:
            return
        self._in_progress.remove(number)
        if fatal is not None:
            raise fatal
        run = self._store.runs[number]
        if run.status != "running":
            self._progress.ended(run, self._store.runs)
        if run.status == "failed":
            say(f"Run {number} failed at {run.place()}: {run.reason}")
        elif run.status == "completed":
            self._report_outliers(run)

    def _report_outliers(self, latest: Run) -> None:
        """Warn at once, and once only, of each result that lies far from all the others."""
        runs = [r for r in self._store.with_status("completed") if r.fidelity == latest.fidelity]
        for name in self._store.outputs:
            values = np.array([run.values.get(name, np.nan) for run in runs])
            found = screen(values, self._engine.options.range_of(name))
            outliers = {(runs[i].run, name) for i in np.flatnonzero(found.absurd | found.suspect)}
            if not outliers <= self._reported_outliers:
                self._reported_outliers |= outliers
                for warning in found.warnings(name, [f"run {r.run}" for r in runs], WITHDRAWAL):
                    say(warning)

    def _drain(self, error: Exception) -> None:
        """Wait for the runs in progress after an error, since they may have run for hours."""
        if self._launcher.must_wait and self._in_progress:
            say(f"Stopping once {len(self._in_progress)} runs in progress have ended: {error}")
            while self._in_progress:
                with suppress(Exception):
                    self._collect(wait=True)

    def _leave(self) -> None:
        """Release all claims, except on runs that a thread will still finish and record."""
        self._stopping = True
        going_on = self._launcher.cancel() if self._in_progress else set()
        for number in self._store.claimed - going_on:
            self._store.release(number)

    def _conclude(self) -> None:
        runs = self._store.runs
        if failed := self._store.with_status("failed"):
            message = f"{len(failed)} of {len(runs)} runs failed."
            if (mass := self._study.crash_probability) > 0:
                low, high = self._study.crash_probability_band
                message += (
                    f" The region where runs fail holds about {mass:.2g} of the input probability"
                    f" (95% band {low:.2g} to {high:.2g})."
                    " The distribution is extrapolated there, and the extremes may lie in it."
                )
            last = max((len(each.failures) for each in outages.streaks(runs)), default=0)
            if last > 1:
                message += (
                    f" The last {last} failed in a row. If the simulator was down, run the study "
                    "again, and retry the failed runs."
                )
            say(message)
        if pending := self._store.with_status("pending"):
            say(
                f"{len(pending)} runs were handed out by `ask` and await `tell`. They count "
                "toward the budget."
            )


def _interrupted(number: int, cause: BaseException) -> SimulatorError:
    return SimulatorError(
        f"Run {number} was interrupted, and resumes with the study. {cause}".strip()
    )

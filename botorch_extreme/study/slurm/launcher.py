"""Submits a job for each run, adopts those of an earlier process, and learns how each ends."""

from __future__ import annotations

import json
import math
import os
import re
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from botorch_extreme.study.external import jobs, supervisor
from botorch_extreme.study.external.reading.files import last_lines, read_end
from botorch_extreme.study.interrupts import Interrupts
from botorch_extreme.study.launchers.base import Launcher, Outcome, raising
from botorch_extreme.study.progress import say
from botorch_extreme.study.results import Run, RunFailed, RunInterrupted, RunLost
from botorch_extreme.study.slurm import queue, submission
from botorch_extreme.study.slurm.queue import QueuedJob, SchedulerDown
from botorch_extreme.study.slurm.submission import Request

# The queue is read soon after anything happens, and then at growing intervals.
_SOONEST_SECONDS, _LATEST_SECONDS, _SLOWING = 2.0, 60.0, 2.0
_REMIND_SECONDS = 600.0
_USUAL_WAIT = re.compile(r"None|Priority|Resources|BeginTime|Prolog|Cleaning|Nodes required|$")
_OVER_TIME = re.compile(r"CANCELLED AT \S+ DUE TO TIME LIMIT")
_OVER_MEMORY = re.compile(r"oom[-_]kill event|exceeded (?:job |step )?memory limit", re.IGNORECASE)


@dataclass
class _Tracked:
    """A run in progress.

    Attributes:
        run: The run.
        is_new: Whether it certainly has no job. If not, the queue is searched before submitting.
        has_ending: Whether its `exit.json` has been seen.
    """

    run: Run
    is_new: bool
    has_ending: bool = False


def job_file(directory: Path, run: Run) -> Path:
    """Return the file that tells a run's job what to do. It is written before the job is sent."""
    return directory / "jobs" / f"{run.run:04d}.json"


def was_submitted(directory: Path, run: Run) -> bool:
    """Return whether this attempt at a run may have a job."""
    with suppress(OSError, ValueError, KeyError):
        return json.loads(job_file(directory, run).read_text())["key"] == jobs.key_of(run)
    return run.job is not None


class InQueue(Launcher):
    """Makes each run as a SLURM job, in which the supervisor runs the solver.

    A run has a result only if its job has left the queue within its time and memory, and the
    supervisor has written `exit.json`. The supervisor also ensures that a run is solved once, even
    if it gets two jobs.

    Args:
        simulator: Gives each run's job, and reads its result.
        request_of: What to ask SLURM for, given a run's fidelity.
    """

    detached = True

    def __init__(self, simulator: jobs.Supervised, request_of: Callable[[Any], Request]) -> None:
        super().__init__()
        self._simulator, self._request_of = simulator, request_of
        self._directory = simulator.directory
        self._tracked: dict[int, _Tracked] = {}
        self._without_job: set[int] = set()  # the runs whose last job is known to be lost
        self._unseen: set[int] = set()  # the runs adopted since the queue was last read
        self._looked, self._interval = -math.inf, _SOONEST_SECONDS
        self._reasons: set[str] = set()
        self._complained: float | None = None  # when an ongoing SLURM outage was last reported

    def submit(self, run: Run, on_end: Callable[[Outcome], None]) -> None:
        is_new = run.run in self._without_job or not was_submitted(self._directory, run)
        self._without_job.discard(run.run)
        self._tracked[run.run] = _Tracked(run, is_new)
        if not is_new:
            self._unseen.add(run.run)
        if run.job is not None:
            self.handles[run.run] = run.job

    @property
    def is_busy(self) -> bool:
        unsent = any(number not in self.handles for number in self._tracked)
        return unsent or bool(self._unseen) or self._complained is not None

    def poll(self, interrupts: Interrupts) -> dict[int, Outcome]:
        return interrupts.during(self._poll)  # safe, since a later process can repeat the poll

    def _poll(self) -> dict[int, Outcome]:
        ended: dict[int, Outcome] = {}
        try:
            if self._tracked and self._is_time_to_look():
                self._look(ended)
            for number, tracked in self._tracked.items():
                if tracked.is_new and number not in ended:
                    self._send(tracked, ended)
        except SchedulerDown as error:
            self._looked = time.monotonic()
            self._interval = min(_SLOWING * self._interval, _LATEST_SECONDS)
            if self._complained is None or time.monotonic() > self._complained + _REMIND_SECONDS:
                self._complained = time.monotonic()
                say(f"SLURM cannot be used just now, so the study waits: {error}.")
        for number in ended:
            del self._tracked[number]
            self.handles.pop(number, None)
        return ended

    def _is_time_to_look(self) -> bool:
        for tracked in self._tracked.values():
            if not tracked.has_ending and jobs.ending_of(self._directory, tracked.run):
                tracked.has_ending, self._interval = True, _SOONEST_SECONDS
        if all(tracked.is_new for tracked in self._tracked.values()):
            return False
        return time.monotonic() >= self._looked + self._interval

    def _look(self, ended: dict[int, Outcome]) -> None:
        """Read the queue, and note the runs whose jobs have left it."""
        listed, self._looked = queue.read_queue(), time.monotonic()
        self._interval = min(_SLOWING * self._interval, _LATEST_SECONDS)
        self._unseen.clear()
        for number, tracked in self._tracked.items():
            own = queue.jobs_of(replace(tracked.run, job=self.handles.get(number)), listed)
            for job in own:
                self._say_why_waiting(job)
            if live := [job.id for job in own if not job.has_ended]:
                if self.handles.get(number) not in live:
                    self.handles[number] = live[0]
            elif not tracked.is_new:
                if outcome := self._outcome(tracked.run, own):
                    ended[number] = outcome
                else:
                    tracked.is_new = True
        if not any(tracked.is_new for tracked in self._tracked.values()):
            self._recovered()

    def _say_why_waiting(self, job: QueuedJob) -> None:
        """Warn once of each reason for which a job might never start."""
        reason = job.place.strip("()")
        if job.state == "PENDING" and not _USUAL_WAIT.match(reason) and reason not in self._reasons:
            self._reasons.add(reason)
            say(f"Job {job.id} waits in the queue, and SLURM gives the reason: {reason}.")

    def _recovered(self) -> None:
        if self._complained is not None:
            self._complained = None
            say("SLURM can be used again.")

    def _send(self, tracked: _Tracked, ended: dict[int, Outcome]) -> None:
        run, path = tracked.run, job_file(self._directory, tracked.run)
        tracked.is_new = False  # even if `sbatch` fails, its job may have got through
        try:
            job = self._simulator.job(run)
            path.parent.mkdir(parents=True, exist_ok=True)
            (draft := path.with_suffix(".draft")).write_text(json.dumps(job))
            draft.replace(path)
            request = self._request_of(run.fidelity)
            self.handles[run.run] = submission.submit(request, path, queue.name_of(run))
        except RunInterrupted as error:
            ended[run.run] = raising(error)
            return
        self._interval = _SOONEST_SECONDS
        self._recovered()

    def _outcome(self, run: Run, own: Sequence[QueuedJob]) -> Outcome | None:
        """Return how a run with no job left in the queue has ended. None if it never had one."""
        folder, path = jobs.folder_of(self._directory, run), job_file(self._directory, run)
        for parent in (folder.parent, folder, path.parent):
            with suppress(OSError):
                os.listdir(parent)  # a network file system then drops what it has cached
        ending = jobs.ending_of(self._directory, run)
        job_id = (ending or {}).get("job") or self.handles.get(run.run)
        state = next((job.state for job in own if job.id == job_id), "")
        log = ""
        with suppress(OSError):
            log = read_end(submission.log_of(path, job_id)) if job_id else ""
        request = self._request_of(run.fidelity)
        if state == "OUT_OF_MEMORY" or _OVER_MEMORY.search(log):
            return self._over_limit(run, job_id, "memory", request.memory_key)
        if ending is not None:
            return partial(self._simulator.result, run, ending)
        if job_id is None:
            return None
        if state == "TIMEOUT" or _OVER_TIME.search(log):
            return self._over_limit(run, job_id, "time", request.time_key)
        if problem := re.search(r'^\{"problem": .*\}$', log, re.MULTILINE):
            return raising(RunInterrupted(json.loads(problem[0])["problem"]))
        try:
            supervisor.check_room(path.parent)
        except OSError as error:
            return raising(RunInterrupted(supervisor.explained(error, path.parent)))
        self._without_job.add(run.run)
        return raising(RunLost(_why_lost(job_id, state, log, submission.log_of(path, job_id))))

    def _over_limit(self, run: Run, job_id: str | None, limit: str, key: str) -> Outcome:
        # A wrapper may have outlived the solver, and exited with 0. That must never be read.
        (jobs.folder_of(self._directory, run) / supervisor.EXIT_FILE).unlink(missing_ok=True)
        return raising(
            RunFailed(
                f"Job {job_id} went over its {limit} limit. Raise {key}, and retry the failed "
                "runs: `--retry-failed`, or in Python `retry_failed=True`."
            )
        )


def _why_lost(job_id: str, state: str, log: str, path: Path) -> str:
    if state in ("FAILED", "COMPLETED") and not path.exists():
        return f"Job {job_id} wrote no log. Can the nodes see the folder {path.parent}?"
    how = f"ended as {state}" if state else "left the queue"
    words = f" Its log, {path}, ends:\n{last_lines(log)}" if log.strip() else ""
    return f"Job {job_id} {how} before its solver had finished.{words}"

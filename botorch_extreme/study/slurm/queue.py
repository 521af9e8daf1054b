"""Reads and cancels a study's jobs in the SLURM queue."""

from __future__ import annotations

import hashlib
import os
import shutil
import subprocess
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from botorch_extreme.study.external.jobs import key_of
from botorch_extreme.study.results import Run

_PATIENCE_SECONDS = 120
_ENDED = {
    *("BOOT_FAIL", "CANCELLED", "COMPLETED", "DEADLINE", "FAILED", "NODE_FAIL"),
    *("OUT_OF_MEMORY", "PREEMPTED", "REVOKED", "TIMEOUT"),
}


class SchedulerDown(OSError):
    """SLURM does not answer, which says nothing about any job."""


@dataclass(frozen=True)
class QueuedJob:
    """One line of `squeue`.

    Attributes:
        id: The job's number.
        state: Such as "PENDING" or "TIMEOUT".
        time: How long it has run.
        place: Its nodes, or why it waits.
        name: Its name.
    """

    id: str
    state: str
    time: str
    place: str
    name: str

    @property
    def has_ended(self) -> bool:
        """Whether it has left the queue for good."""
        return self.state in _ENDED


def name_of(run: Run) -> str:
    """Return the end of the name of any job for this attempt at a run.

    The name is known before the job is submitted, so it finds a job whose id was never recorded.
    """
    token = hashlib.sha256(f"{run.run} {key_of(run)}".encode()).hexdigest()[:10]
    return f"{run.run}-{token}"


def read_queue() -> list[QueuedJob]:
    """Return all the user's jobs, with those that ended in the last few minutes, in one request."""
    options = ["--noheader", "--all", "--states=all", f"--user={os.getuid()}"]
    lines = _ask(["squeue", *options, "--format=%i|%T|%M|%R|%j"]).splitlines()
    rows = (line.strip().split("|", 4) for line in lines)
    return [QueuedJob(*row) for row in rows if len(row) == 5]


def jobs_of(run: Run, queue: Iterable[QueuedJob]) -> list[QueuedJob]:
    """Return the jobs that were submitted for this attempt at a run."""
    ending = f"-{name_of(run)}"
    return [job for job in queue if job.id == run.job or job.name.endswith(ending)]


def live_jobs(runs: Iterable[Run]) -> list[tuple[Run, QueuedJob]]:
    """Return the jobs of some runs that are waiting or running."""
    queue = read_queue()
    return [(run, job) for run in runs for job in jobs_of(run, queue) if not job.has_ended]


def cancel(ids: Sequence[str]) -> None:
    """Cancel some jobs."""
    if ids:
        _ask(["scancel", *ids])


def _ask(command: list[str]) -> str:
    if shutil.which(command[0]) is None:
        raise SchedulerDown(
            f"there is no {command[0]} on the PATH. Use a login node of the cluster"
        )
    # Variables such as SQUEUE_STATES set filters and formats, which could hide a job.
    settings = f"{command[0].upper()}_"
    environment = {k: v for k, v in os.environ.items() if not k.startswith(settings)}
    try:
        done = subprocess.run(
            command,
            capture_output=True,
            env=environment,
            errors="replace",
            stdin=subprocess.DEVNULL,
            text=True,
            timeout=_PATIENCE_SECONDS,
            check=False,
        )
    except subprocess.TimeoutExpired:
        raise SchedulerDown(f"{command[0]} gave no answer in {_PATIENCE_SECONDS} s") from None
    if done.returncode:
        raise SchedulerDown(done.stderr.strip().rpartition("\n")[2] or f"{command[0]} failed")
    return done.stdout

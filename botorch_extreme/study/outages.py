"""Distinguishes a simulator that has stopped working from one that fails at some inputs.

After a streak of failures the study repeats a run that has worked. If that control fails too, the
fault is an outage, such as a licence server that is down: the study stops, and the failed runs are
made again when it resumes. All of this is computed from the runs alone, so it holds across
processes.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from botorch_extreme.study.results import Run

CONTROL = "control"  # the stage of a run that repeats one that has worked
LEAST_STREAK = 5


@dataclass(frozen=True)
class Streak:
    """The runs of one fidelity since the last that the simulator completed.

    Attributes:
        runs: Those that have failed or are in progress, in order.
        last_success: That last run, or None if the simulator has never worked.
    """

    runs: list[Run]
    last_success: Run | None

    @property
    def failures(self) -> list[Run]:
        """The failed runs that are not yet marked for a retry."""
        return [run for run in self.runs if run.status == "failed" and not run.retry]

    @property
    def control(self) -> Run | None:
        """The run that tests whether the simulator works, if one has been started."""
        return next((run for run in self.runs if run.stage == CONTROL), None)

    def is_suspect(self, length: int) -> bool:
        """Return whether new points should wait until the simulator is seen to work."""
        if self.last_success is None:  # the first runs count from when they start
            return sum(not run.retry for run in self.runs) >= length
        return len(self.failures) >= length or self.control is not None


def streaks(runs: Sequence[Run]) -> list[Streak]:
    """Return the current streak of each fidelity, ignoring results given through `tell`."""
    return [_all_streaks(own)[-1] for own in _by_fidelity(runs).values()]


def passed_outages(runs: Sequence[Run], length: int) -> list[Run]:
    """Return the runs that failed at their first attempt, in each long streak that has ended.

    The simulator may have come back just then, so they are worth one more attempt.
    """
    due = []
    for own in _by_fidelity(runs).values():
        for streak in _all_streaks(own)[:-1]:
            first = [run for run in streak.failures if run.attempt == 1]
            if len(first) >= length:
                due += first
    return due


def has_stopped(streak: Streak, runs: Sequence[Run]) -> bool:
    """Return whether a streak stopped the study, and no run of its fidelity was made since."""
    own = _by_fidelity(runs).get(streak.runs[0].fidelity) if streak.runs else None
    if not own or any(run.status == "running" for run in own):
        return False
    latest = max(own, key=lambda run: run.ended or "")
    return latest.retry and latest in streak.runs


def spoilt_by(streak: Streak, runs: Sequence[Run]) -> list[Run]:
    """Return the failures that an outage may have caused: all since the last success ended."""
    own = [run for run in runs if run.attempt and run.fidelity == streak.runs[0].fidelity]
    since = max((run.ended or "" for run in own if run.status == "completed"), default="")
    failed = (run for run in own if run.status == "failed")
    return [run for run in failed if run in streak.runs or (run.ended or "") > since]


def _by_fidelity(runs: Sequence[Run]) -> dict[object, list[Run]]:
    groups: dict[object, list[Run]] = {}
    for run in runs:
        if run.attempt:
            groups.setdefault(run.fidelity, []).append(run)
    return groups


def _all_streaks(runs: Sequence[Run]) -> list[Streak]:
    """Split the runs of one fidelity at each success."""
    found = [Streak([], None)]
    for run in runs:
        if run.status == "completed":
            found.append(Streak([], run))
        else:
            found[-1].runs.append(run)
    return found

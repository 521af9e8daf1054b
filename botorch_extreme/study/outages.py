"""Telling a simulator that has stopped working from one that fails at some inputs.

After a streak of failures the study repeats a run that has worked. If that control fails too, the
fault is an outage, such as a licence server that is down: the study stops, and the failed runs are
made again when it resumes. Everything here follows from the runs alone, so it holds across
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
        """The failed runs that are not yet due another try."""
        return [run for run in self.runs if run.status == "failed" and not run.retry]

    @property
    def control(self) -> Run | None:
        """The run that tests whether the simulator works, if one has been started."""
        return next((run for run in self.runs if run.stage == CONTROL), None)

    def is_suspect(self, length: int) -> bool:
        """Whether no further point should be tried until the simulator is seen to work."""
        if self.last_success is None:  # the first runs count from when they start
            return sum(not run.retry for run in self.runs) >= length
        return len(self.failures) >= length or self.control is not None


def streaks(runs: Sequence[Run]) -> list[Streak]:
    """Return the current streak of each fidelity. Runs that were told prove nothing."""
    return [_spells(own)[-1] for own in _by_fidelity(runs)]


def passed_outages(runs: Sequence[Run], length: int) -> list[Run]:
    """Return the first failures of each long streak that a success has ended.

    The simulator may have come back just then, so they are worth one more try.
    """
    due = []
    for own in _by_fidelity(runs):
        for spell in _spells(own)[:-1]:
            first = [run for run in spell.failures if run.attempt == 1]
            due += first if len(first) >= length else []
    return due


def has_stopped(streak: Streak, runs: Sequence[Run]) -> bool:
    """Whether a streak has stopped the study, and no run of its fidelity has been made since."""
    own = [
        run
        for run in runs
        if run.attempt and streak.runs and run.fidelity == streak.runs[0].fidelity
    ]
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


def _by_fidelity(runs: Sequence[Run]) -> list[list[Run]]:
    groups: dict[object, list[Run]] = {}
    for run in runs:
        if run.attempt:
            groups.setdefault(run.fidelity, []).append(run)
    return list(groups.values())


def _spells(runs: Sequence[Run]) -> list[Streak]:
    """Split the runs of one fidelity at each success."""
    spells = [Streak([], None)]
    for run in runs:
        if run.status == "completed":
            spells.append(Streak([], run))
        else:
            spells[-1].runs.append(run)
    return spells

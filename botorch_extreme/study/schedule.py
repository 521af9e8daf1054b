"""Which run a study makes next: an abandoned one, a retry, a control, or a new point."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from functools import partial

from botorch_extreme.core.fidelities import ROUNDING
from botorch_extreme.search.search import NoCandidateError
from botorch_extreme.study import outages
from botorch_extreme.study.interrupts import Interrupts
from botorch_extreme.study.outages import Streak
from botorch_extreme.study.progress import say
from botorch_extreme.study.results import Run, SimulatorError, now
from botorch_extreme.study.study import Study, engine_of

MOST_LOSSES = 5
_MOST_FINAL_ATTEMPTS = 4  # for each of the last runs of a study, if they failed in a row


class Schedule:
    """Claims runs for one process. The caller holds the store's `choosing` lock.

    Args:
        study: The study.
        budget: The most that its runs may cost.
        tolerance: The error at which it may stop early.
        workers: How many runs are in progress at a time.
        interrupts: Allows Ctrl-C during the slow steps.
    """

    def __init__(
        self,
        study: Study,
        budget: float,
        tolerance: float | None,
        workers: int,
        interrupts: Interrupts,
    ) -> None:
        self._study, self._budget, self._tolerance = study, budget, tolerance
        self._engine, self._interrupts = engine_of(study), interrupts
        self._store = self._engine.store
        self._streak_length = max(outages.LEAST_STREAK, workers)
        self._judged = 0  # completed runs at the last test of the tolerance
        self._exhausted, self._attended = False, True

    def resume(self, *, retry_failed: bool, attended: bool) -> None:
        """Mark the runs that are due another try now that the study goes on.

        Args:
            retry_failed: Whether to retry every failed run.
            attended: Whether a person has resumed it, and so may have fixed a fault. Otherwise
                a stopped study stays stopped, unless a control run shows that it may go on.
        """
        self._attended, runs = attended or retry_failed, self._store.runs
        if not self._attended:
            return
        due = [run for run in runs if run.status == "failed"] if retry_failed else []
        for streak in outages.streaks(runs):
            if any(run.status == "running" for run in streak.runs):
                continue
            recent = [run for run in streak.failures if run.attempt < _MOST_FINAL_ATTEMPTS]
            if streak.last_success is None:
                due += streak.failures
            elif len(recent) > 1 and not self._has_room(recent[0]):  # too late for a control
                due += recent
        self._retry(due)
        self._store.save([replace(run, losses=0) for run in self._given_up()])

    def in_flight(self) -> list[Run]:
        """Return the runs that some process is making, or is yet to take over."""
        return [run for run in self._store.with_status("running") if run.losses < MOST_LOSSES]

    def _given_up(self) -> list[Run]:
        return [run for run in self._store.with_status("running") if run.losses >= MOST_LOSSES]

    def abandoned(self) -> Run | None:
        """Claim a run that was in progress in a process which has ended, or that was lost."""
        for run in self.in_flight():
            if self._store.claim(run.run):
                run = self._store.refresh()[run.run]
                if run.status == "running":
                    return run
                self._store.release(run.run)
        return None

    def next_run(self) -> Run | None:
        """Claim the next run to make, if there is one for now."""
        if self._given_up():
            return None
        self._retry(outages.passed_outages(self._store.runs, self._streak_length))
        streaks = outages.streaks(self._store.runs)
        if suspect := self._suspect(streaks):
            return self._control(suspect)
        # Until something works again, new points tell a broken simulator from a failing region.
        held = [run for streak in streaks for run in streak.runs]
        due = [run for run in self._store.runs if run.retry]
        return (
            self._claim_retry(run for run in due if run not in held)
            or self._claim_new()
            or self._claim_retry(due)
        )

    def outage(self) -> SimulatorError | None:
        """With nothing left to run, return the error that the study must end on, if any.

        The runs that failed because of the fault are marked for another try.
        """
        for run in self._given_up():
            return SimulatorError(
                f"The study has stopped: run {run.run}, at {run.place()}, was lost {run.losses} "
                f"times. Mend the cause and {self._resuming()}, or withdraw that run. The last "
                f"time: {run.reason}"
            )
        streaks = outages.streaks(self._store.runs)
        streak = self._suspect(streaks)
        if streak is None and not self._engine.table().count:
            streak = next((each for each in streaks if each.runs and not each.last_success), None)
        if streak is None:
            return None
        spoilt = outages.spoilt_by(streak, self._store.runs)
        self._retry(spoilt)
        last, which = max(spoilt, key=lambda run: run.ended or ""), "last"
        if streak.last_success is None:
            which, proof = "first", ""
        elif streak.control:
            proof = f", even run {streak.control.run}, which repeats one that had worked"
        else:
            proof = ", and its budget leaves no room to repeat one that had worked"
        return SimulatorError(
            f"The study has stopped: its {which} {len(streak.runs)} runs all failed{proof}. Once "
            f"the simulator is mended, {self._resuming()}: they will be retried, at no cost to the "
            f"budget. Run {last.run}, at {last.place()}, gave:\n{last.reason}"
        )

    def _suspect(self, streaks: list[Streak]) -> Streak | None:
        for streak in streaks:
            stays_stopped = not self._attended and outages.has_stopped(streak, self._store.runs)
            if stays_stopped or streak.is_suspect(self._streak_length):
                return streak
        return None

    def _resuming(self) -> str:
        return "run the study again" if self._attended else "take a step with `--retry-failed`"

    def _has_room(self, like: Run) -> bool:
        return self._engine.cost([*self._store.runs, like]) <= self._budget * (1 + ROUNDING)

    def _retry(self, runs: Iterable[Run]) -> None:
        with self._store.writing():
            current = (self._store.runs[number] for number in sorted({run.run for run in runs}))
            due = [run for run in current if run.status == "failed" and run.attempt]
            self._store.save([replace(run, retry=True) for run in due if not run.retry])

    def _control(self, streak: Streak) -> Run | None:
        if streak.control is not None:
            return self._claim_retry([streak.control])
        if (known := streak.last_success) is None or not self._has_room(known):
            return None
        say(
            f"{len(streak.failures)} runs in a row have failed. Run {known.run} is repeated, to "
            "see whether the simulator still works."
        )
        run = Run(len(self._store.runs), known.inputs, outages.CONTROL, "pending", started=now())
        return self._claimed(replace(run, fidelity=known.fidelity, purpose=outages.CONTROL))

    def _claim_retry(self, runs: Iterable[Run]) -> Run | None:
        for number in (run.run for run in runs if run.retry):
            if self._store.claim(number):
                run = self._store.refresh()[number]
                if run.retry:
                    again = Run(number, run.inputs, run.stage, "running", attempt=run.attempt + 1)
                    again = replace(again, seed=run.seed, fidelity=run.fidelity)
                    return replace(again, purpose=run.purpose, started=now())
                self._store.release(number)
        return None

    def _claim_new(self) -> Run | None:
        if self._exhausted or self._converged():
            return None
        try:
            run = self._interrupts.during(partial(self._engine.choose, budget=self._budget))
        except NoCandidateError as error:
            self._exhausted = True
            say(f"The study ends before its budget. {error}")
            return None
        return run and self._claimed(run)

    def _claimed(self, run: Run) -> Run:
        if not self._store.claim(run.run):
            raise SimulatorError(f"Run {run.run} is locked by a process that did not record it.")
        return replace(run, status="running", attempt=1)

    def _converged(self) -> bool:
        study, completed = self._study, len(self._store.with_status("completed"))
        if self._tolerance is not None and not study.converged and completed > self._judged:
            self._judged = completed
            test = partial(self._engine.is_settled, self._tolerance)
            study.converged = bool(self._interrupts.during(test))
        return study.converged

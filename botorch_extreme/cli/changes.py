"""What becomes of a study's runs when its study file has changed."""

from __future__ import annotations

import itertools
import logging
from collections.abc import Sequence
from dataclasses import replace

from botorch_extreme.planning.options import StrategyOptions
from botorch_extreme.study.external import identity, jobs
from botorch_extreme.study.external.identity import Identity
from botorch_extreme.study.external.rereading import reread_completed, reread_failed
from botorch_extreme.study.external.solver import Solver
from botorch_extreme.study.results import Run
from botorch_extreme.study.slurm import queue
from botorch_extreme.study.slurm.launcher import was_submitted
from botorch_extreme.study.storage.store import DiskRunStore

logger = logging.getLogger("botorch_extreme")


def in_queue(store: DiskRunStore) -> list[tuple[Run, queue.QueuedJob]]:
    """Return the study's waiting and running jobs. SLURM is asked only if there may be any."""
    runs = [run for run in store.with_status("running") if was_submitted(store.directory, run)]
    return queue.live_jobs(runs) if runs else []


def solver_change(store: DiskRunStore, new: Identity) -> str | None:
    """Describe how a solver differs from one whose results the study has or awaits, if it does."""
    if not store.solver or not (change := identity.changed_solver(store.solver, new, store.runs)):
        return None
    has_results = any(run.status == "completed" and run.attempt for run in store.runs)
    endings = (jobs.ending_of(store.directory, run) for run in store.with_status("running"))
    has_results = has_results or any(ending and ending["code"] == 0 for ending in endings)
    return change if has_results or _at_work(store) else None


def reading_change(store: DiskRunStore, new: Identity) -> str | None:
    """Return how the outputs, or the keys for reading them, differ from the study's, if they do."""
    if added := set(new["names"]) - set(store.outputs):
        return f"the output {min(added)!r} is new"
    return identity.changed_reading(store.solver, new)


def _at_work(store: DiskRunStore) -> str | None:
    """Return a message that says what is still running and how to stop it, or None."""
    if store.has_driver():
        return "another process is running the study. Stop it first"
    running = store.with_status("running")
    if any(jobs.is_being_solved(store.directory, run) for run in running) or in_queue(store):
        return "its solvers or jobs are still at work. Wait for them, or end them with `cancel`"
    return None


def move_aside(store: DiskRunStore) -> None:
    """Rename a study's directory, so that it can start anew. The caller holds `choosing`."""
    directory = store.directory
    if busy := _at_work(store):
        raise ValueError(f"{directory} cannot be moved aside: {busy}.")
    names = (directory.with_name(f"{directory.name}.{n}") for n in itertools.count(1))
    aside = directory.rename(next(name for name in names if not name.exists()))
    logger.warning("The study has changed, and starts anew. Its earlier runs are in %s.", aside)


def reread(
    store: DiskRunStore, solver: Solver, new: Identity, options: StrategyOptions, *, keep: bool
) -> list[Run]:
    """Return the runs whose state changes when their folders are read as the study file now says.

    Args:
        store: The study.
        solver: Reads the folders.
        new: The solver's new record for the journal.
        options: The study's options, which give each output's range.
        keep: Whether a completed run that cannot be read keeps its old result.
    """
    if not store.solver:
        return []
    outputs = solver.reader.outputs or store.outputs
    change = reading_change(store, new)
    if change is None:  # a failed run may be readable now, as after an upgrade
        runs = reread_failed(store.runs, solver, outputs, new, same=False)
        judged = (run.judged(options.range_of, outputs) for run in runs)
        return [run for run in judged if run.status == "completed"]
    try:
        if store.has_driver():
            raise ValueError(
                "another process is running the study with the old ones. Stop it first."
            )
        runs = reread_completed(store.runs, solver, outputs, keep=keep)
    except ValueError as error:
        raise ValueError(
            f"the keys for reading results have changed: {change}. But {error}"
        ) from None
    same = identity.changed_solver(store.solver, new, store.runs) is None
    return runs + reread_failed(store.runs, solver, outputs, new, same=same)


def say_reread(before: Sequence[Run], after: Sequence[Run]) -> None:
    """Log what reading some runs again has changed."""
    completed = sum(run.status == "completed" for run in after)
    if after:
        message = "%d runs were read again from their folders, and %d of them have a result."
        logger.warning(message, len(after), completed)
    for run in after:
        if run.status == "failed" and before[run.run].status == "completed":
            logger.warning("Run %d has now failed: %s", run.run, run.reason)


def say_scripts(scripts: Sequence[str]) -> None:
    """Warn of changed scripts. Fixing a script is common, so it does not stop a study."""
    for name in scripts:
        logger.warning(
            "%s has changed since the earlier runs, and the report will say so. If that changes "
            "its results, stop now and start the study anew, in another `directory`.",
            name,
        )


def cancel(store: DiskRunStore) -> int:
    """End a study's jobs and solvers, and return how many. Their runs are made on resuming."""
    with store.choosing():
        if store.has_driver():
            raise ValueError(
                "A process is running the study, and would start its runs again. Stop it first, "
                "with Ctrl-C."
            )
        queued = in_queue(store)
        queue.cancel([job.id for _, job in queued])
        cancelled = {run.run: run for run, _ in queued}
        store.save([replace(run, job=None) for run in cancelled.values()])
        for run in store.with_status("running"):
            if run.run not in cancelled and jobs.is_being_solved(store.directory, run):
                jobs.end_here(store.directory, run)
                if jobs.is_being_solved(store.directory, run):
                    logger.warning("Run %d goes on, on another machine. End it there.", run.run)
                else:
                    cancelled[run.run] = run
    return len(cancelled)

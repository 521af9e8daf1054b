"""Reading the kept folders of finished runs again, so that no solving is repeated."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from botorch_extreme.study.external import jobs
from botorch_extreme.study.external.identity import Identity, fingerprint
from botorch_extreme.study.external.solver import Solver
from botorch_extreme.study.results import Run, RunFailed


def reread_completed(
    runs: Sequence[Run], solver: Solver, outputs: Sequence[str], *, keep: bool
) -> list[Run]:
    """Return the solver's completed runs, read again with its new keys.

    Args:
        runs: The study's runs.
        solver: Reads their folders.
        outputs: The outputs that each must have.
        keep: Whether a run that cannot be read keeps its old result. Otherwise it fails.

    Raises:
        ValueError: Unless `keep`, if a folder is gone or no run can be read.
    """
    read = []
    for run in (run for run in runs if run.status == "completed" and run.attempt):
        if (ending := jobs.ending_of(solver.directory, run)) is not None:
            read.append(_read(run, ending, solver, outputs))
        elif not keep:
            raise ValueError(
                f"the folder of run {run.run} is no longer in {solver.directory / 'runs'}, so it "
                "cannot be read again. Restore it or those keys. If the old results are still "
                "right, run with `--on-change keep`."
            )
    if keep:
        return [run for run in read if run.status == "completed"]
    if read and all(run.status == "failed" for run in read):
        raise ValueError(
            "no run can be read with the new keys, so nothing was changed. Correct them, or run "
            f"with `--on-change keep` or `restart`. Run {read[0].run} gave: {read[0].reason}"
        )
    return read


def reread_failed(
    runs: Sequence[Run], solver: Solver, outputs: Sequence[str], identity: Identity, *, same: bool
) -> list[Run]:
    """Return the failed runs in which this solver exited with 0, read again.

    Args:
        runs: The study's runs.
        solver: Reads their folders.
        outputs: The outputs that each must have.
        identity: The solver whose runs may be read.
        same: Whether a folder that records no solver is known to come from this one.
    """
    read = []
    for run in (run for run in runs if run.status == "failed" and run.attempt):
        ending, own = jobs.ending_of(solver.directory, run), fingerprint(identity, run)
        if ending and ending["code"] == 0 and ending.get("solver", own if same else None) == own:
            read.append(_read(run, ending, solver, outputs))
    return read


def _read(run: Run, ending: jobs.Ending, solver: Solver, outputs: Sequence[str]) -> Run:
    try:
        again = run.ended_with(solver.result(run, ending), outputs)
    except RunFailed as failure:
        again = run.failed(str(failure)).cleared()
    return replace(again, ended=run.ended)

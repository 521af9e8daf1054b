"""What each command does."""

import json
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from typing import Any, NoReturn

import typer

from botorch_extreme import report as reports
from botorch_extreme.cli import changes
from botorch_extreme.cli.demos import DEMOS
from botorch_extreme.cli.study_file import StudyFile
from botorch_extreme.cli.trial_run import trial_runs
from botorch_extreme.core.fidelities import FIDELITY
from botorch_extreme.quantities.tabular import flattened
from botorch_extreme.report import wording
from botorch_extreme.report.html.page import write_page
from botorch_extreme.report.subject import Subject
from botorch_extreme.study import SimulatorError, Study
from botorch_extreme.study.results import SEED
from botorch_extreme.study.slurm.queue import SchedulerDown
from botorch_extreme.study.storage.journal import FILE_NAME
from botorch_extreme.study.storage.store import DiskRunStore
from botorch_extreme.study.study import engine_of
from botorch_extreme.tables import write_csv

FAILED, BAD_INPUT, INTERRUPTED = 1, 2, 130
_REPORT = "report.html"


def perform(action: str, *arguments: Any, **options: Any) -> None:
    """Run a command. An error gives a message and an exit code, not a traceback."""
    resumes = action in ("run", "step")
    reassurance = " No finished run is lost: the same command resumes." if resumes else ""
    with _plain_errors(reassurance):
        _ACTIONS[action](*arguments, **options)


def _demo(name: str, *, directory: Path, **options: Any) -> None:
    directory.mkdir(parents=True, exist_ok=True)
    DEMOS[name](directory=directory, **options)


def _check(file: Path, *, far: bool, at: list[str] | None) -> None:
    trial_runs(StudyFile(file), far=far, at=at or [])


def _run(file: Path, *, progress: bool, **options: Any) -> None:
    setup = StudyFile(file)
    try:
        study = setup.run(progress=progress, **options)
    except KeyboardInterrupt:
        if setup.keys.simulator.slurm is not None:
            _note(f"The study's jobs stay in the queue. To end them: botorch-extreme cancel {file}")
        raise
    _conclude(setup, study, progress)


def _step(file: Path, *, progress: bool, **options: Any) -> None:
    setup = StudyFile(file)
    study, has_ended = setup.step(progress=progress, **options)
    if not has_ended:
        counts = study.runs["status"].value_counts()
        print(f"The study goes on: {', '.join(f'{n} {name}' for name, n in counts.items())}.")
        return
    report, journal = setup.directory / _REPORT, setup.directory / FILE_NAME
    if not report.exists() or report.stat().st_mtime < journal.stat().st_mtime:
        _conclude(setup, study, progress)
    print("The study has ended.")


def _cancel(file: Path) -> None:
    count = changes.cancel(DiskRunStore(_started_study_file(file).directory))
    print(f"Ended {count} runs in progress. They are made again if the study resumes.")


def _withdraw(file: Path, runs: list[int]) -> None:
    _started_study_file(file).study().withdraw(*runs)
    print(f"Withdrew {len(set(runs))} runs. They count as failed, and are not made again.")


def _conclude(setup: StudyFile, study: Study, progress: bool) -> None:
    if study.converged:
        _note(f"The tolerance of {setup.keys.tolerance:g} is met.")
    elif setup.keys.tolerance is not None:
        _note(f"The tolerance of {setup.keys.tolerance:g} is not met. Raise the budget.")
    _write_report(setup, study, progress=progress)


def _status(file: Path) -> None:
    setup = _started_study_file(file)
    _show_queue(DiskRunStore(setup.directory))
    summary = reports.summary(Study.open(setup.directory), rate=setup.keys.rate)
    print(reports.format_table(*wording.run_table(summary)), end="\n\n")
    unit = "" if setup.fidelities else " runs"
    print(f"The budget is {setup.keys.budget}{unit}.", reports.format_summary(summary))


def _show_queue(store: DiskRunStore) -> None:
    try:
        queued = changes.in_queue(store)
    except SchedulerDown as error:
        _note(f"The queue cannot be shown: {error}.")
        return
    rows = [[run.run, job.id, job.state, job.time, job.place] for run, job in queued]
    if rows:
        headers = ["run", "job", "state", "time", "nodes or reason"]
        print(reports.format_table(headers, rows), end="\n\n", flush=True)
    sent = {run.run for run in store.with_status("running") if run.job}
    if left := sorted(sent - {run.run for run, _ in queued}):
        numbers = ", ".join(map(str, left))
        print(f"Out of the queue, for `run` or `step` to collect: run {numbers}.", end="\n\n")


def _ask(file: Path, n: int, *, pending: bool) -> None:
    with redirect_stdout(sys.stderr):
        setup = StudyFile(file)
        study = setup.study()
        runs = study.runs
        columns = [*study.inputs.names, *study.inputs.constants, SEED, FIDELITY]
        asked = runs.loc[runs["status"] == "pending"].filter(columns)
        if not pending:
            tolerance, budget = setup.keys.tolerance, setup.keys.budget
            engine = engine_of(study)
            cost, waiting = engine.cost(engine.store.runs), len(asked)
            if cost < budget and tolerance is not None and engine.is_settled(tolerance):
                _exit(f"The tolerance of {tolerance:g} is met. Lower it for more runs.", FAILED)
            count = n if setup.fidelities else max(min(n, budget - len(runs)), 1)
            asked = study.ask(count, budget=budget)
            if not len(asked):
                state = f", at a cost of {cost:g}" if setup.fidelities else ""
                state += f", of which {waiting} await results" if waiting else ""
                _exit(
                    f"The study has {len(runs)} runs{state}, and its budget is {budget}. Raise "
                    f"`budget` in {file} for more.",
                    FAILED,
                )
            if len(asked) < n:
                spent = setup.fidelities or len(runs) + len(asked) == budget
                cause = "the budget is spent" if spent else "no other case is left"
                _note(f"Only {len(asked)} of {n} runs: {cause}.")
    for key in setup.fidelity_keys:
        asked[key] = [setup.fidelities[name][key] for name in asked[FIDELITY]]
    write_csv(asked.reset_index(), sys.stdout)


def _tell(file: Path, results: Path, *, on_conflict: Any, missing: list[str] | None) -> None:
    codes = [code for code in missing if code.lower() != "none"] if missing else None
    study = StudyFile(file).study()
    told = study.tell(results, on_conflict=on_conflict, missing=codes)
    status = study.runs["status"]
    print(
        f"Took {told.completed} results and {told.failed} failures; {told.known} rows were "
        f"already known. The study has {(status == 'completed').sum()} completed runs, and "
        f"{(status == 'pending').sum()} pending."
    )


def _report(file: Path, *, as_json: bool, html: Path | None, csv: Path | None) -> None:
    setup = _started_study_file(file)
    study = setup.study()
    if csv is not None:
        runs, left_out = flattened(study.runs)
        write_csv(runs.reset_index(), csv)
        for name in left_out:
            _note(f"{name} is not in {csv}: it is too long, or its index differs between runs.")
    _write_report(setup, study, as_json=as_json, html=html)


def _started_study_file(file: Path) -> StudyFile:
    setup = StudyFile(file)
    if not (setup.directory / FILE_NAME).exists():
        _exit(f"There are no runs in {setup.directory} yet. Use `run`, or `ask`.", FAILED)
    return setup


def _write_report(
    setup: StudyFile,
    study: Study,
    *,
    as_json: bool = False,
    html: Path | None = None,
    progress: bool = True,
) -> None:
    if progress:
        _note("Fitting the model, and working out the answer, its bands and its convergence...")
    html = html or setup.directory / _REPORT
    with redirect_stdout(sys.stderr):
        summary = write_page(Subject.of(study), html, setup.keys.rate)
    if as_json:
        print(json.dumps(summary, indent=2, allow_nan=False), flush=True)
    else:
        print(reports.format_summary(summary), flush=True)
    print(f"The report is in {html}", file=sys.stderr if as_json else sys.stdout)


@contextmanager
def _plain_errors(reassurance: str) -> Iterator[None]:
    try:
        yield
    except KeyboardInterrupt:
        _note(f"Interrupted.{reassurance}")
        raise typer.Exit(INTERRUPTED) from None
    except BrokenPipeError:
        raise
    except OSError as error:
        where = f": {error.filename}" if error.filename else ""
        _exit(f"{error.strerror or error}{where}.{reassurance}", FAILED)
    except SimulatorError as error:
        _exit(str(error), FAILED)
    except ValueError as error:
        _exit(str(error), BAD_INPUT)


def _note(message: str) -> None:
    print(message, file=sys.stderr)


def _exit(message: str, code: int) -> NoReturn:
    _note(f"Error: {message}")
    raise typer.Exit(code)


_ACTIONS: dict[str, Any] = {
    action.__name__.removeprefix("_"): action
    for action in (_demo, _check, _run, _step, _cancel, _status, _ask, _tell, _withdraw, _report)
}

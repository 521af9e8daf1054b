"""The job that a supervisor is given, and the supervisors that this process starts."""

from __future__ import annotations

import json
import shutil
import signal
import subprocess
import sys
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

from botorch_extreme.study.external import supervisor
from botorch_extreme.study.external.case import Case
from botorch_extreme.study.external.reading.files import last_lines, read_end
from botorch_extreme.study.launchers.dask import solver_environment
from botorch_extreme.study.results import Run, RunFailed, RunInterrupted, RunLost
from botorch_extreme.study.storage import locks

Job = dict[str, Any]
Ending = dict[str, Any]  # what `exit.json` holds

# The supervisors that this process has started, by the folder of their run.
_active: dict[subprocess.Popen[bytes], Path] = {}


@dataclass
class StopFlag:
    """Tells tasks that the study has been stopped. Unlike `threading.Event`, it can be pickled."""

    is_set: bool = False


class Supervised(Protocol):
    """A simulator whose runs are jobs for the supervisor.

    Attributes:
        directory: The study's directory, which holds a folder for each run.
    """

    directory: Path

    def job(self, run: Run) -> Job:
        """Return all that the supervisor needs to make a run."""

    def result(self, run: Run, ending: Ending) -> Any:
        """Return the result of a run that has ended, or raise `RunFailed`."""


def folder_of(directory: Path, run: Run) -> Path:
    """Return the folder in which a run is made."""
    return directory / "runs" / f"{run.run:04d}"


def key_of(run: Run) -> str:
    """Return a key that distinguishes this attempt at a run from any other."""
    return f"{run.started} {run.attempt}"


def ending_of(directory: Path, run: Run) -> Ending | None:
    """Return the `exit.json` of this attempt at a run, or None if it has not been written."""
    return supervisor.ending_in(folder_of(directory, run), key_of(run))


def new_job(
    directory: Path,
    run: Run,
    command: Sequence[str],
    files: Mapping[str, bytes],
    *,
    case: Case | None = None,
    results: Sequence[str] = (),
    study_dir: Path | None = None,
    timeout: float | None = None,
    solver: str = "",
) -> Job:
    """Return a job, as plain JSON values.

    Args:
        directory: The study's directory.
        run: The run.
        command: The program and its arguments.
        files: The content of the files to write.
        case: The files to copy and to link.
        results: The files that must be on the disk before the run counts as finished.
        study_dir: Where else to look for the program.
        timeout: The seconds after which the run is ended.
        solver: A hash of the solver, which `exit.json` keeps.
    """
    case = case or Case()
    return {
        "key": key_of(run),
        "solver": solver,
        "folder": str(folder_of(directory, run)),
        "lock": str(_lock_of(directory, run)),
        "command": list(command),
        "study_dir": str(study_dir or directory),
        "timeout": timeout,
        "files": {name: data.decode("latin-1") for name, data in files.items()},
        "modes": {name: template.mode for name, template in case.templates.items()},
        "copies": case.copies,
        "links": case.links,
        "folders": case.folders,
        "stamps": case.stamps,
        "results": list(results),
        "squeue": shutil.which("squeue"),
    }


def run_here(job: Job, stopped: StopFlag) -> Ending:
    """Make a job's run on this machine, or wait for it if an earlier process started it."""
    try:
        process = subprocess.Popen(
            [sys.executable, "-P", supervisor.__file__],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            env=solver_environment() | {supervisor.RUN_VARIABLE: _supervisors_mark(job["folder"])},
            start_new_session=True,
        )
    except OSError as error:
        raise RunInterrupted(str(error)) from error
    _active[process] = Path(job["folder"])
    try:
        if stopped.is_set:
            process.terminate()
        reply, stderr = process.communicate(json.dumps(job).encode())
    except KeyboardInterrupt:
        process.terminate()
        raise
    finally:
        del _active[process]
    if not reply:
        last = stderr.decode(errors="replace").strip().rpartition("\n")[2]
        raise RunLost(last or "Its solver was stopped from outside.")
    ending = json.loads(reply)
    if "problem" in ending:
        raise RunInterrupted(ending["problem"])
    return ending


def stop_here(directory: Path) -> None:
    """End the solvers that this process has started for a study, with their children."""
    for process, folder in list(_active.items()):
        if folder.is_relative_to(directory):
            process.terminate()


def is_being_solved(directory: Path, run: Run) -> bool:
    """Return whether a run's supervisor is alive, or its solver has outlived the supervisor."""
    lock = _lock_of(directory, run)
    unfinished = ending_of(directory, run) is None
    return locks.is_held(lock) or (unfinished and locks.is_held(Path(f"{lock}.process")))


def end_here(directory: Path, run: Run) -> None:
    """End a run's processes on this machine, whichever process started them."""
    folder = folder_of(directory, run)
    # End the supervisor first, or it would accept a solver that exits with 0 when it is stopped.
    supervisor.end_processes(Path(_supervisors_mark(folder)))
    supervisor.end_processes(folder)


def _lock_of(directory: Path, run: Run) -> Path:
    return directory / "locks" / f"{run.run}.solver.lock"


def _supervisors_mark(folder: str | Path) -> str:
    return f"{folder}.supervisor"


def check_exit(ending: Ending) -> None:
    """Raise `RunFailed` unless the run's program exited with 0."""
    code = ending["code"]
    if code is None:
        raise RunFailed(ending["fault"])
    if code < 0:
        with suppress(ValueError):
            raise RunFailed(f"The solver was killed by {signal.Signals(-code).name}.")
    if code != 0:
        raise RunFailed(f"The solver ended with exit code {code}.")


def with_logs(failure: Exception, folder: Path) -> str:
    """Return the reason for a failure, followed by the logs' folder and their last lines."""
    if str(failure).endswith("\n"):  # the message already quotes some lines
        return f"{failure}Its logs are in {folder}."
    for name in (supervisor.STDERR_FILE, supervisor.STDOUT_FILE):
        with suppress(OSError):
            if lines := last_lines(read_end(folder / name)):
                return f"{failure} Its logs are in {folder}; {name} ends:\n{lines}"
    return f"{failure} Its logs are in {folder}."

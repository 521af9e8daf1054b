"""A Python function as the program of a job."""

from __future__ import annotations

import os
import pickle
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from botorch_extreme.study.external import jobs, supervisor
from botorch_extreme.study.launchers.local import Portable, returned_by
from botorch_extreme.study.results import Run, RunFailed, RunInterrupted

_CALL_FILE, _RESULT_FILE = "call.pkl", "result.pkl"
_NOT_LOADED = 78  # the exit code for a configuration error, EX_CONFIG in sysexits.h
# The program's arguments are the working folder and the import paths. The function's own errors
# are in the report, so any that is raised comes from loading it or from saving its result.
_PROGRAM = f"""
import os, pathlib, pickle, sys, traceback
folder = pathlib.Path.cwd()
try:
    os.chdir(sys.argv[1])
    sys.path += [place for place in sys.argv[2:] if place not in sys.path]
    import cloudpickle
    report = pickle.loads((folder / {_CALL_FILE!r}).read_bytes())()
    (folder / {_RESULT_FILE!r}).write_bytes(cloudpickle.dumps(report))
except Exception:
    traceback.print_exc()
    sys.exit({_NOT_LOADED})
"""


class FunctionInJob:
    """Makes each call in a Python process of its own, which the supervisor starts.

    Args:
        task: Gives the call that makes a run.
        directory: The study's directory, which the nodes must see.
    """

    def __init__(self, task: Callable[[Run], Callable[[], Any]], directory: Path) -> None:
        self._task, self.directory = task, directory

    def job(self, run: Run) -> jobs.Job:
        """Return all that the supervisor needs to make a run."""
        try:
            data = pickle.dumps(Portable(self._task(run)))
        except Exception as error:
            raise RunInterrupted(f"The simulator cannot be sent to a job: {error}.") from error
        places = [os.path.abspath(place) for place in sys.path]
        command = [supervisor.OWN_PYTHON, "-P", "-c", _PROGRAM, os.getcwd(), *places]
        return jobs.new_job(self.directory, run, command, {_CALL_FILE: data})

    def result(self, run: Run, ending: jobs.Ending) -> Any:
        """Return what the function returned, or raise `RunFailed`."""
        folder = jobs.folder_of(self.directory, run)
        try:
            jobs.check_exit(ending)
            if not (folder / _RESULT_FILE).exists():
                raise RunFailed("The function ended its process, and returned nothing.")
        except RunFailed as failure:
            if ending["code"] != _NOT_LOADED:
                raise RunFailed(jobs.with_logs(failure, folder)) from None
            (folder / supervisor.EXIT_FILE).unlink()  # so that the run is made again
            fault = RunFailed("The node could not load the simulator, or save its result.")
            raise RunInterrupted(jobs.with_logs(fault, folder)) from None
        return returned_by(pickle.loads((folder / _RESULT_FILE).read_bytes()))

"""An external program as the simulator."""

from __future__ import annotations

import json
import os
import posixpath
import shutil
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

from botorch_extreme.inputs.univariate.arrays import InputArray
from botorch_extreme.study.external import jobs, supervisor
from botorch_extreme.study.external.case import Case
from botorch_extreme.study.external.identity import fingerprint, with_reading
from botorch_extreme.study.external.placeholders import BRACES, Markers, fill, written
from botorch_extreme.study.external.reading.reader import Reader
from botorch_extreme.study.progress import say
from botorch_extreme.study.results import SEED, Run, RunFailed, RunInterrupted

PLACES = ("study_dir", "run_dir", "run")


@dataclass
class Solver:
    """A command, run with no shell, in a new folder for each run.

    Attributes:
        command: The program and its arguments, with placeholders.
        study_dir: The folder of the study file.
        directory: The study's own directory, which gets a `runs` folder.
        case: The files that each run starts with.
        reader: Where its results are.
        timeout: The seconds after which a run is ended.
        seeded: Whether each run gets a seed, as a placeholder and among its inputs.
        constants: The values that every run gets.
        arrays: The inputs that it gets as arrays, by name.
        array_files: For some of those, the file in a run's folder that holds a value on each line.
        fidelities: For each fidelity, the further values that its runs get.
        scripts: A hash of each program beside the study file that the command starts.
    """

    command: Sequence[str]
    study_dir: Path
    directory: Path
    case: Case = field(default_factory=Case)
    reader: Reader = field(default_factory=Reader)
    timeout: float | None = None
    seeded: bool = False
    constants: Mapping[str, float] = field(default_factory=dict)
    arrays: Mapping[str, InputArray] = field(default_factory=dict)
    array_files: Mapping[str, str] = field(default_factory=dict)
    fidelities: Mapping[Any, Mapping[str, Any]] = field(default_factory=dict)
    scripts: Mapping[str, str] = field(default_factory=dict)
    _stopped: jobs.StopFlag = field(default_factory=jobs.StopFlag, init=False)
    _warned: set[str] = field(default_factory=set, init=False)

    @property
    def markers(self) -> list[Markers]:
        """The markers of placeholders in the command, which always include braces."""
        return list(dict.fromkeys([BRACES, self.case.markers]))

    def task(self, run: Run) -> Callable[[], jobs.Ending]:
        """Return a call that makes the run, here or on another machine."""
        return partial(jobs.run_here, self.job(run), self._stopped)

    def stop(self) -> None:
        """End the solvers that this process has started, with their children."""
        self._stopped.is_set = True
        jobs.stop_here(self.directory)

    def identity(self) -> dict[str, Any]:
        """Return the settings and file hashes that determine what it computes and reads."""
        simulator: dict[str, Any] = {"command": list(self.command)}
        if self.case.markers != BRACES:
            simulator["markers"] = list(self.case.markers)
        record = {"simulator": simulator, "templates": dict(self.case.digests)}
        if self.fidelities:
            record["fidelities"] = dict(self.fidelities)
        if self.scripts:
            record["scripts"] = dict(self.scripts)
        return with_reading(record, self.reader.identity())

    def own_program(self) -> str | None:
        """Return the program's path in the run's folder, if it is one of the run's own files."""
        name = posixpath.normpath(self.command[0].removeprefix("{run_dir}/"))
        on_path = not os.path.dirname(self.command[0]) and shutil.which(name)
        return name if name in self.case and not on_path else None

    def program(self) -> str | None:
        """Return the full path of a program outside the run's folder, or None if it is absent."""
        name = fill(self.command[0], {"study_dir": str(self.study_dir)}, self.markers)
        return supervisor.find_program(name, str(self.study_dir))

    def job(self, run: Run) -> jobs.Job:
        """Return all that the supervisor needs to make a run."""
        folder = jobs.folder_of(self.directory, run)
        inputs = run.parameters | dict(self.constants) | ({SEED: run.seed} if self.seeded else {})
        inputs |= self.fidelities.get(run.fidelity, {})
        arrays = {name: each.of(run.inputs).tolist() for name, each in self.arrays.items()}
        inputs |= arrays
        values = {"study_dir": str(self.study_dir), "run_dir": str(folder), "run": run.run} | inputs
        try:
            command = [fill(part, values, self.markers) for part in self.command]
            files = {supervisor.INPUTS_FILE: json.dumps(inputs).encode()} | self.case.filled(values)
        except ValueError as error:
            raise RunInterrupted(f"It was not started: {error}") from None
        for name, file in self.array_files.items():
            files[file] = "".join(f"{written(name, x, None)}\n" for x in arrays[name]).encode()
        if own := self.own_program():
            command[0] = str(folder / own)
        return jobs.new_job(
            self.directory,
            run,
            command,
            files,
            case=self.case,
            results=sorted(self.reader.files),
            study_dir=self.study_dir,
            timeout=self.timeout,
            solver=fingerprint(self.identity(), run),
        )

    def result(self, run: Run, ending: jobs.Ending) -> Any:
        """Return the result of a run that has ended, from its folder, or raise `RunFailed`."""
        folder = jobs.folder_of(self.directory, run)
        if left := ending.get("left_running"):
            self._warn(
                f"The command ended while {', '.join(sorted(set(left)))} still ran. If that writes "
                "results, they are read too early: make the command wait for it."
            )
        try:
            jobs.check_exit(ending)
            # The `exit.json` of an earlier release does not list the untouched files.
            untouched = ending.get("untouched", dict.fromkeys(self.case.templates, "filled"))
            return self.reader.read(folder, self._warn, untouched)
        except RunFailed as failure:
            raise RunFailed(jobs.with_logs(failure, folder)) from None

    def _warn(self, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            say(f"Warning: {message}")

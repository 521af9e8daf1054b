"""An external program as the simulator."""

from __future__ import annotations

import codecs
import json
import os
import re
import shutil
import signal
import subprocess
import sys
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

from botorch_extreme.study.external import supervisor
from botorch_extreme.study.external.placeholders import fill
from botorch_extreme.study.results import SEED, Run, RunFailed, RunInterrupted

PLACES = ("study_dir", "run_dir", "run")
INPUTS_FILE = "inputs.json"
_MAX_RESULT_BYTES = 1_000_000
_FULL_BYTES = 16_384
_ERROR_LINES = 8
# Fortran writes D for E, and drops the letter from an exponent of three digits.
_NUMBER = re.compile(r"([+-]?(?:\d+(?:\.\d*)?|\.\d+))(?:[deq]([+-]?\d+)|([+-]\d{3}))?", re.I)
_NOT_FINITE = re.compile(r"[+-]?(?:nan|inf(?:inity)?)", re.I)
_JSON_TOKEN = re.compile(r'"(?:[^"\\]|\\.)*"|[\w.+-]+')

# The supervisors that this process has started, by the folder of their study.
_active: dict[subprocess.Popen[bytes], Path] = {}


@dataclass
class Solver:
    """A command, run with no shell, in a new folder for each run.

    Attributes:
        command: The program and its arguments, with placeholders.
        study_dir: The folder of the study file.
        directory: The study's own directory, which gets a `runs` folder.
        templates: For each file to write in a run's folder, its text, and the encoding of that.
        result_file: The file that holds the result. By default it is the last line printed.
        timeout: The seconds after which a run is ended.
        seeded: Whether each run gets a seed, as a placeholder and among its inputs.
    """

    command: Sequence[str]
    study_dir: Path
    directory: Path
    templates: Mapping[str, tuple[str, str]] = field(default_factory=dict)
    result_file: str | None = None
    timeout: float | None = None
    seeded: bool = False
    _stopped: bool = field(default=False, init=False)

    def task(self, run: Run) -> Callable[[], Any]:
        """A call that makes the run, here or on another machine."""
        return partial(self.solve, run)

    def stop(self) -> None:
        """End the solvers that this process has started, with their children."""
        self._stopped = True
        for process, directory in list(_active.items()):
            if directory == self.directory:
                process.terminate()

    def program(self) -> str | None:
        """The full path of the program, or None if this machine does not have it."""
        name = os.path.expanduser(fill(self.command[0], {"study_dir": str(self.study_dir)}))
        beside = str(self.study_dir / name)
        found = shutil.which(beside) if os.path.dirname(name) else shutil.which(name)
        if found is None and name in ("python", "python3"):
            return sys.executable
        found = found or shutil.which(beside)
        return found and os.path.abspath(found)

    def solve(self, run: Run) -> Any:
        """The run's result. If an earlier process started this run, its solver is waited for."""
        folder = self.directory / "runs" / f"{run.run:04d}"
        ending = self._supervise(self._job(run, folder))
        if "message" in ending:
            raise RunInterrupted(f"{ending['message']}: {ending['path'] or folder}.")
        try:
            if ending["code"] != 0:
                raise RunFailed(ending["fault"] or _exit_message(ending["code"]))
            return self._result(folder)
        except RunFailed as failure:
            if shutil.disk_usage(folder).free < _FULL_BYTES:  # no fault of the inputs
                (folder / supervisor.EXIT_FILE).unlink(missing_ok=True)
                raise RunInterrupted(f"The disk that holds {folder} is full.") from None
            raise RunFailed(f"{failure} Its logs are in {folder}{_last_words(folder)}") from None

    def _job(self, run: Run, folder: Path) -> dict[str, Any]:
        values = {"study_dir": str(self.study_dir), "run_dir": str(folder), "run": run.run}
        inputs = run.inputs | ({SEED: run.seed} if self.seeded else {})
        values |= inputs
        command = [fill(part, values) for part in self.command]
        files = {INPUTS_FILE: json.dumps(inputs)}
        for name, (text, encoding) in self.templates.items():
            files[name] = fill(text, values).encode(encoding, "surrogateescape").decode("latin-1")
        return {
            "key": f"{run.started} {run.attempt}",
            "folder": str(folder),
            "lock": str(self.directory / "locks" / f"{run.run}.solver.lock"),
            "command": [self.program() or command[0], *command[1:]],
            "files": files,  # bytes, one character each
            "timeout": self.timeout,
        }

    def _supervise(self, job: dict[str, Any]) -> dict[str, Any]:
        pipe = subprocess.PIPE
        try:
            process = subprocess.Popen(
                [sys.executable, "-P", supervisor.__file__],
                stdin=pipe,
                stdout=pipe,
                stderr=pipe,
                start_new_session=True,
            )
        except OSError as error:
            raise RunInterrupted(str(error)) from error
        _active[process] = self.directory
        try:
            if self._stopped:
                process.terminate()
            reply, complaint = process.communicate(json.dumps(job).encode())
        finally:
            del _active[process]
        if not reply:
            last = complaint.decode(errors="replace").strip().rpartition("\n")[2]
            raise RunInterrupted(last or "Its solver was stopped from outside.")
        return json.loads(reply)

    def _result(self, folder: Path) -> Any:
        if self.result_file is None:
            return parse_result(_read_end(folder / supervisor.STDOUT_FILE), "The solver's output")
        try:
            return parse_result(_read_end(folder / self.result_file), self.result_file)
        except OSError as error:
            raise RunFailed(f"{self.result_file} cannot be read: {error.strerror}.") from None


def parse_result(text: str, source: str) -> Any:
    """The number or JSON object on the last line of a text, or the JSON object that is all of it.

    In an object, a list of two numbers is a value and its standard error.
    """
    text = text.strip().strip("\x1a\0")
    if not text:
        raise RunFailed(f"{source} is empty.")
    last = text.splitlines()[-1].strip()
    if (number := _number(last)) is not None:
        return number
    for candidate in (last, text):
        if candidate.startswith("{"):
            with suppress(ValueError, RecursionError):
                found = json.loads(_JSON_TOKEN.sub(_as_json, candidate))
                return {k: tuple(v) if isinstance(v, list) else v for k, v in found.items()}
    raise RunFailed(f"{source} ends with {last[:200]!r}, which is not a number or a JSON object.")


def _number(text: str) -> float | None:
    if (found := _NUMBER.fullmatch(text)) and (not found[3] or "." in found[1]):
        return float(f"{found[1]}e{found[2] or found[3] or 0}")
    return float(text) if _NOT_FINITE.fullmatch(text) else None


def _as_json(token: re.Match[str]) -> str:
    number = _number(token[0])
    return token[0] if number is None else json.dumps(number)


def _read_end(path: Path) -> str:
    """The end of a file, which may be gigabytes long."""
    with path.open("rb") as file:
        mark = file.read(2)
        wide = {codecs.BOM_UTF16_LE: "utf-16-le", codecs.BOM_UTF16_BE: "utf-16-be"}
        file.seek(max(0, file.seek(0, os.SEEK_END) - _MAX_RESULT_BYTES))
        return file.read().decode(wide.get(mark, "utf-8"), "replace").lstrip("\ufeff")


def _exit_message(code: int) -> str:
    with suppress(ValueError):
        return f"The solver was killed by {signal.Signals(-code).name}."
    return f"The solver ended with exit code {code}."


def _last_words(folder: Path) -> str:
    for name in (supervisor.STDERR_FILE, supervisor.STDOUT_FILE):
        with suppress(OSError):
            if lines := _read_end(folder / name).strip().splitlines():
                return f"; {name} ends:\n" + "\n".join(lines[-_ERROR_LINES:])
    return "."

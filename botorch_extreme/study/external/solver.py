"""An external program as the simulator."""

from __future__ import annotations

import hashlib
import json
import os
import shutil
import signal
import subprocess
import sys
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

from botorch_extreme.study.cluster import solver_environment
from botorch_extreme.study.external import supervisor
from botorch_extreme.study.external.placeholders import fill
from botorch_extreme.study.external.reading import Pick, last_lines, parse_result, read_end
from botorch_extreme.study.results import SEED, Run, RunFailed, RunInterrupted

PLACES = ("study_dir", "run_dir", "run")
INPUTS_FILE = "inputs.json"
_FULL_BYTES = 16_384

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
        outputs: The outputs' names, if they are known.
        picks: For some of them, where else they are.
        constants: The values that every run gets.
        fidelities: For each fidelity, the further values that its runs get.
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
    outputs: Sequence[str] = ()
    picks: Mapping[str, Pick] = field(default_factory=dict)
    constants: Mapping[str, float] = field(default_factory=dict)
    fidelities: Mapping[Any, Mapping[str, Any]] = field(default_factory=dict)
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

    def identity(self) -> dict[str, Any]:
        """All that decides what it computes, as far as a study file can tell."""
        texts = {name: text.replace("\r\n", "\n") for name, (text, _) in self.templates.items()}
        return {
            "simulator": {"command": list(self.command), "result_file": self.result_file},
            "templates": {
                name: hashlib.sha256(text.encode("utf-8", "surrogatepass")).hexdigest()
                for name, text in texts.items()
            },
            "outputs": {name: asdict(pick) for name, pick in self.picks.items()},
        } | ({"fidelities": dict(self.fidelities)} if self.fidelities else {})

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
        job = self.job(run)
        folder, ending = Path(job["folder"]), self._supervise(job)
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
            if str(failure).endswith("\n"):  # it shows lines of its own
                raise RunFailed(f"{failure}Its logs are in {folder}.") from None
            raise RunFailed(f"{failure} Its logs are in {folder}{_last_words(folder)}") from None

    def job(self, run: Run) -> dict[str, Any]:
        """All that the supervisor needs to make a run."""
        folder = self.directory / "runs" / f"{run.run:04d}"
        values = {"study_dir": str(self.study_dir), "run_dir": str(folder), "run": run.run}
        inputs = run.parameters | dict(self.constants) | ({SEED: run.seed} if self.seeded else {})
        inputs |= self.fidelities.get(run.fidelity, {})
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
                env=solver_environment(),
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
        try:
            picked = {
                name: pick.read(folder / (pick.file or supervisor.STDOUT_FILE), name)
                for name, pick in self.picks.items()
            }
            rest = [name for name in self.outputs if name not in picked]
            if picked and not rest:
                return picked
            text = read_end(folder / (self.result_file or supervisor.STDOUT_FILE))
        except OSError as error:
            written = ", ".join(sorted(path.name for path in folder.iterdir())[:20])
            name = Path(error.filename).relative_to(folder)
            raise RunFailed(
                f"{name} cannot be read: {error.strerror}. The run's folder holds {written}."
            ) from None
        source = self.result_file or "The solver's output"
        result = parse_result(text, source, rest if self.result_file else None)
        if picked and (isinstance(result, dict) or len(rest) == 1):
            return (result if isinstance(result, dict) else {rest[0]: result}) | picked
        return result


def _exit_message(code: int) -> str:
    with suppress(ValueError):
        return f"The solver was killed by {signal.Signals(-code).name}."
    return f"The solver ended with exit code {code}."


def _last_words(folder: Path) -> str:
    for name in (supervisor.STDERR_FILE, supervisor.STDOUT_FILE):
        with suppress(OSError):
            if lines := last_lines(read_end(folder / name)):
                return f"; {name} ends:\n{lines}"
    return "."

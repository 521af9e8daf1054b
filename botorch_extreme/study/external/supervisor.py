"""Makes one run of an external solver, in a process that outlives the study's.

If the study is killed, this process still enforces the time-out and notes how the solver ended,
and the resumed study picks the result up. It is run as a script, with the job as JSON on its
standard input. It imports nothing from the package, so that it starts in a moment.
"""

from __future__ import annotations

import itertools
import json
import os
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

from filelock import FileLock

EXIT_FILE = "exit.json"
STDOUT_FILE = "stdout.log"
STDERR_FILE = "stderr.log"
_GRACE_SECONDS = 3.0
# SIGHUP, SIGINT, SIGKILL and SIGTERM: whatever ended the study may have ended the solver too.
_STOPPED = (-1, -2, -9, -15)


def supervise(job: dict[str, Any]) -> dict[str, Any]:
    """How the job's solver ended: in an earlier process if one saw it through, or else now."""
    folder = Path(job["folder"])
    folder.parent.mkdir(parents=True, exist_ok=True)
    with FileLock(job["lock"]):
        with suppress(OSError, ValueError, KeyError):
            earlier = json.loads((folder / EXIT_FILE).read_text())
            if earlier["key"] == job["key"] and earlier["code"] not in _STOPPED:
                return earlier
        _prepare(folder, job["files"])
        ending = {"key": job["key"], **_run(job["command"], folder, job["timeout"])}
        # On a full disk, the study still gets the answer through the pipe.
        with suppress(OSError), (folder / EXIT_FILE).open("w") as file:
            json.dump(ending, file)
        return ending


def _prepare(folder: Path, files: dict[str, str]) -> None:
    """An empty folder with the input files. What an earlier try left is moved aside."""
    if folder.exists():
        names = (folder.with_name(f"{folder.name}.{n}") for n in itertools.count(1))
        folder.rename(next(name for name in names if not name.exists()))
    folder.mkdir()
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(text.encode("latin-1"))


def _run(command: list[str], folder: Path, timeout: float | None) -> dict[str, Any]:
    with (folder / STDOUT_FILE).open("wb") as out, (folder / STDERR_FILE).open("wb") as err:
        try:
            solver = subprocess.Popen(
                command,
                cwd=folder,
                env={**os.environ, "PWD": str(folder)},
                stdin=subprocess.DEVNULL,
                stdout=out,
                stderr=err,
                start_new_session=True,
            )
        except OSError as error:
            return {"code": None, "fault": f"{command[0]} could not be started: {error.strerror}."}
        try:
            code = solver.wait(timeout)
            with suppress(OSError):
                os.fsync(out.fileno())  # before the exit file can vouch for it
            return {"code": code, "fault": None}
        except subprocess.TimeoutExpired:
            return {"code": None, "fault": f"The solver timed out after {timeout:g} s."}
        finally:
            if solver.returncode is None:
                _end_with_children(solver)


def _end_with_children(solver: subprocess.Popen[bytes]) -> None:
    """Ask, then force. The group reaches orphans, and the tree those that left the group."""
    import psutil  # only now, since most runs never need it

    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    family = []
    with suppress(psutil.Error):
        family = [psutil.Process(solver.pid), *psutil.Process(solver.pid).children(recursive=True)]
    for force in (False, True):
        for process in family:
            with suppress(psutil.Error):
                process.kill() if force else process.terminate()
        if sys.platform != "win32":
            with suppress(OSError):
                os.killpg(solver.pid, signal.SIGKILL if force else signal.SIGTERM)
        with suppress(subprocess.TimeoutExpired):
            solver.wait(_GRACE_SECONDS)


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))
    try:
        reply = supervise(json.load(sys.stdin))
    except OSError as failure:
        reply = {"message": failure.strerror, "path": failure.filename}
    print(json.dumps(reply))

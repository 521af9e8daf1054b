"""Makes one run of an external solver, in a process that outlives the study's.

If the study is killed, this process still enforces the time-out and notes how the solver ended,
and the resumed study picks the result up. It is run as a script, on this machine or in a job of a
queue. The job is JSON, in the file that the first argument names or else on the standard input.
It imports nothing from the package, so that it starts quickly.

It writes `exit.json` only for a solver that ended by itself, and only once its files are on the
disk. A solver that is stopped from outside may save its state and exit with 0, so its exit code
proves nothing.
"""

from __future__ import annotations

import errno
import itertools
import json
import os
import re
import shutil
import signal
import stat
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock

EXIT_FILE = "exit.json"
INPUTS_FILE = "inputs.json"
STDOUT_FILE = "stdout.log"
STDERR_FILE = "stderr.log"
OWN_FILES = (EXIT_FILE, INPUTS_FILE, STDOUT_FILE, STDERR_FILE)
OWN_PYTHON = "<python>"  # as a program, the interpreter of the machine that makes the run
RUN_VARIABLE = "BOTORCH_EXTREME_RUN"  # marks each process of a run with the run's folder

_GRACE_SECONDS = 3.0  # the time that a process gets to end by itself
_TICK_SECONDS = 0.5  # a wait that lasts over twice as long means that this process was suspended
_LOG_BYTES = 100_000  # how much of the end of each file is searched for errors
_SQUEUE_SECONDS = 30.0
_FULL_BYTES = 16_384  # a disk that cannot take this much counts as full
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT)
# SIGHUP, SIGINT, SIGKILL and SIGTERM: whatever ended the study may have ended the solver too.
_STOPPED = (-1, -2, -9, -15)


class Problem(Exception):
    """The run cannot be made, for a reason that has nothing to do with its inputs."""


def supervise(job: dict[str, Any]) -> dict[str, Any]:
    """Run the job's solver, unless an earlier process finished it, and return how it ended."""
    folder = Path(job["folder"])
    folder.parent.mkdir(parents=True, exist_ok=True)
    with FileLock(job["lock"], fallback_to_soft=False):
        earlier = ending_in(folder, job["key"])
        if earlier and earlier["code"] not in _STOPPED:
            return earlier
        with _sole_solver(folder, job["lock"]) as inherited:
            given = _prepare(folder, job)
            os.chdir(folder)
            ending = _run(job, folder, inherited)
        _check_not_stopped(job["squeue"])
        _on_stop(signal.SIG_IGN)
        folder = Path.cwd()  # the study may have been moved in the meantime
        _check_sources(job, linked_only=True)
        untouched = _untouched(folder, job, given)
        ending |= _from_logs(folder, untouched) | {"untouched": untouched}
        ending |= {"key": job["key"], "solver": job["solver"], "job": os.getenv("SLURM_JOB_ID")}
        _write_exit_file(folder, job["results"], ending)
        return ending


def ending_in(folder: Path, key: str) -> dict[str, Any] | None:
    """Return the content of a run's `exit.json`, if it belongs to the attempt with this key."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        ending = json.loads((folder / EXIT_FILE).read_text())
        if ending["key"] == key:
            return ending
    return None


def stamp(path: str | Path) -> list[int]:
    """Return a file's size and the time at which it last changed."""
    status = os.stat(path)
    return [status.st_size, status.st_mtime_ns]


def find_program(name: str, study_dir: str) -> str | None:
    """Return the full path of a program on the PATH or beside the study file, if there is one."""
    if name == OWN_PYTHON:
        return sys.executable
    name = os.path.expanduser(name)
    beside = os.path.join(study_dir, name)
    found = shutil.which(beside) if os.path.dirname(name) else shutil.which(name)
    if found is None and name in ("python", "python3"):
        return sys.executable
    found = found or shutil.which(beside)
    return found and os.path.abspath(found)


def check_room(folder: Path) -> None:
    """Raise an `OSError` if a folder's disk, or the user's share of it, is full."""
    probe = folder / f".room.{os.getpid()}"
    try:
        with probe.open("wb") as file:
            file.write(os.urandom(_FULL_BYTES))  # zeros might be stored as a hole
            file.flush()
            os.fsync(file.fileno())
    finally:
        probe.unlink(missing_ok=True)


@contextmanager
def _sole_solver(folder: Path, lock: str) -> Iterator[list[int]]:
    """Yield a locked file for the solver to inherit, once no earlier attempt's solver is left.

    A solver that outlived its supervisor is stopped if it is on this machine, or else waited for.
    """
    if sys.platform == "win32":
        yield []
        return
    import fcntl

    if folder.exists():
        end_processes(folder)
    if (folder / EXIT_FILE).exists():  # the solver has ended, whoever still holds the old lock
        Path(f"{lock}.process").unlink(missing_ok=True)
    with open(f"{lock}.process", "a") as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        yield [file.fileno()]


def _prepare(folder: Path, job: dict[str, Any]) -> dict[str, list[int]]:
    """Move any earlier attempt's folder aside, write the input files, and return their stamps."""
    if folder.exists():
        names = (folder.with_name(f"{folder.name}.{n}") for n in itertools.count(1))
        folder.rename(next(name for name in names if not name.exists()))
    folder.mkdir()
    for name in job["folders"]:
        (folder / name).mkdir(parents=True, exist_ok=True)
    for name in (*job["files"], *job["copies"], *job["links"]):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
    for name, text in job["files"].items():
        (folder / name).write_bytes(text.encode("latin-1"))
        past = time.time() - 2  # file times are coarse, and even an immediate change must show
        os.utime(folder / name, (past, past))
        if name in job["modes"]:
            (folder / name).chmod(job["modes"][name])
    for name, source in job["copies"].items():
        shutil.copy2(source, folder / name)
        (folder / name).chmod((folder / name).stat().st_mode | stat.S_IWUSR)
    for name, target in job["links"].items():
        (folder / name).symlink_to(target)
    _check_sources(job, linked_only=False)
    return {name: stamp(folder / name) for name in (*job["files"], *job["copies"])}


def _untouched(folder: Path, job: dict[str, Any], given: dict[str, list[int]]) -> dict[str, str]:
    """Return the input files that the solver has left as they were, and how each was made."""
    shared = (name for name, target in job["links"].items() if os.path.isabs(target))
    untouched = {name: "linked" for name in shared if (folder / name).is_symlink()}
    for name, known in given.items():
        if (folder / name).exists() and stamp(folder / name) == known:
            untouched[name] = "filled" if name in job["files"] else "copied"
    return untouched


def _check_sources(job: dict[str, Any], *, linked_only: bool) -> None:
    """Refuse files to copy or to link that have changed since the study read them."""
    copied = set(job["copies"].values())
    for source, known in job["stamps"].items():
        if linked_only and source in copied:
            continue
        if not os.path.exists(source) or stamp(source) != known:
            raise Problem(
                f"{source} has changed since the study read it, so this run would be of another "
                "solver. If the solver itself changes that file, copy it in place of linking it."
            )


def _run(job: dict[str, Any], folder: Path, inherited: list[int]) -> dict[str, Any]:
    name, *arguments = job["command"]
    with (folder / STDOUT_FILE).open("wb") as out, (folder / STDERR_FILE).open("wb") as err:
        try:
            solver = subprocess.Popen(
                [find_program(name, job["study_dir"]) or name, *arguments],
                cwd=folder,
                env={**os.environ, "PWD": str(folder), RUN_VARIABLE: str(folder)},
                stdin=subprocess.DEVNULL,
                stdout=out,
                stderr=err,
                start_new_session=True,
                pass_fds=inherited,
            )
        except OSError as error:
            return {"code": None, "fault": f"{name} could not be started: {error.strerror}."}
    try:
        code = _wait(solver, job["timeout"])
        return {"code": code, "fault": None, "left_running": _outlived_by(solver)}
    except BaseException as error:
        _on_stop(signal.SIG_IGN)
        end_processes(folder, solver.pid)
        solver.poll()
        if not isinstance(error, subprocess.TimeoutExpired):
            raise
    fault = f"The solver timed out after {job['timeout']:g} s, which `timeout` sets."
    return {"code": None, "fault": fault}


def _wait(solver: subprocess.Popen[bytes], timeout: float | None) -> int:
    """Return a solver's exit code. Time in which this process was suspended does not count."""
    if timeout is None:
        return solver.wait()
    left = timeout
    while left > 0:
        began = time.monotonic()
        with suppress(subprocess.TimeoutExpired):
            return solver.wait(min(left, _TICK_SECONDS))
        left -= min(time.monotonic() - began, 2 * _TICK_SECONDS)
    raise subprocess.TimeoutExpired(solver.args, timeout)


def _outlived_by(solver: subprocess.Popen[bytes]) -> list[str]:
    """Return the programs that a solver left running, once they have had a moment to finish."""
    if sys.platform == "win32":
        return []
    try:
        os.killpg(solver.pid, 0)
    except OSError:
        return []
    import psutil  # imported late, since most runs never need it

    names = []
    for process in _after_grace(_processes(None, solver.pid)):
        with suppress(psutil.Error):
            names.append(process.name())
    return names


def _processes(folder: Path | None, leader: int | None) -> list[Any]:
    """Return the processes marked with `folder`, and `leader`'s group with its descendants."""
    import psutil

    found = set()
    for process in psutil.process_iter():
        with suppress(psutil.Error, OSError):
            grouped = sys.platform != "win32" and os.getpgid(process.pid) == leader
            if process.pid == leader or grouped:
                found |= {process, *process.children(recursive=True)}
            elif folder is not None and process.environ().get(RUN_VARIABLE) == str(folder):
                found.add(process)
    return list(found)


def _after_grace(processes: list[Any]) -> list[Any]:
    """Wait for some processes to end, and return those that have not after the grace period."""
    import psutil

    def alive(process: Any) -> bool:
        with suppress(psutil.Error):
            return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
        return False

    deadline = time.monotonic() + _GRACE_SECONDS
    while (processes := list(filter(alive, processes))) and time.monotonic() < deadline:
        time.sleep(0.02)
    return processes


def end_processes(folder: Path, leader: int | None = None) -> None:
    """Ask all of a run's processes to stop, and after the grace period force them to."""
    import psutil

    for send in (psutil.Process.terminate, psutil.Process.kill):
        processes = _processes(folder, leader)
        for process in processes:
            with suppress(psutil.Error):
                send(process)
        _after_grace(processes)


def _check_not_stopped(squeue: str | None) -> None:
    """In a SLURM job, exit if the job is being ended: the solver may have had the signal first."""
    if "SLURM_JOB_ID" not in os.environ:
        return
    formats = ("SQUEUE_", "SLURM_TIME_FORMAT")
    environment = {k: v for k, v in os.environ.items() if not k.startswith(formats)}
    program = squeue if squeue and os.path.exists(squeue) else "squeue"
    question = [program, "-h", "-t", "all", "-j", os.environ["SLURM_JOB_ID"]]
    try:
        state, preempted, *_ = subprocess.check_output(
            [*question, "-O", "State:40,PreemptTime:40"],
            env=environment,
            stderr=subprocess.DEVNULL,
            text=True,
            timeout=_SQUEUE_SECONDS,
        ).split()
    except (OSError, ValueError, subprocess.SubprocessError):
        time.sleep(_GRACE_SECONDS)  # a signal that is on its way still ends this process
        return
    if state not in ("RUNNING", "CONFIGURING", "RESIZING", "SIGNALING") or preempted[0].isdigit():
        time.sleep(_GRACE_SECONDS)  # SLURM logs its reason only if it finds a process to signal
        sys.exit(1)


def _from_logs(folder: Path, untouched: dict[str, str]) -> dict[str, Any]:
    """Raise if a log reports a full disk. Return a fault if one reports a cancelled SLURM step.

    A solver that `srun` starts can be stopped while its job goes on.
    """
    job = re.escape(os.getenv("SLURM_JOB_ID", "none"))
    stopped = re.compile(rf"STEP {job}\.\d+ ON \S+ CANCELLED AT [^*\n]*")
    fault: dict[str, Any] = {}
    for path in folder.iterdir():
        if path.name in untouched or not path.is_file() or not os.access(path, os.R_OK):
            continue
        with path.open("rb") as file:
            file.seek(max(0, file.seek(0, os.SEEK_END) - _LOG_BYTES))
            text = file.read().decode("latin-1")
        for number in _NO_ROOM:
            if "\0" not in text and os.strerror(number) in text:
                raise OSError(number, os.strerror(number), str(folder))
        if found := stopped.search(text):
            fault = {"code": None, "fault": f"SLURM stopped the solver: {found[0].strip()}."}
    return fault


def _write_exit_file(folder: Path, results: list[str], ending: dict[str, Any]) -> None:
    """Write `exit.json`, once the results are synced and the disk is known not to be full."""
    files = {*(folder / name for name in results), *folder.iterdir()}
    for path in {*files, *(path.parent for path in files)}:
        if not path.is_symlink() and (path.is_file() or path.is_dir()):
            _engine(path)
    check_room(folder)
    draft = folder / f".{EXIT_FILE}"
    draft.write_text(json.dumps(ending))
    _engine(draft)
    draft.replace(folder / EXIT_FILE)
    _engine(folder)


def _engine(path: Path) -> None:
    try:
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
    except OSError as error:  # some systems cannot sync a folder, or a file that is open to read
        if error.errno in (*_NO_ROOM, errno.EIO):
            raise


def explained(error: Exception, folder: str | Path) -> str:
    """Return why a run could not be made, as a sentence."""
    if not isinstance(error, OSError):
        return str(error)
    if error.errno in _NO_ROOM:
        return (
            f"The disk that holds {folder} is full, so no result in it can be trusted. Free some."
        )
    return f"{error.strerror}: {error.filename or folder}."


def _on_stop(handler: Any) -> None:
    for name in ("SIGTERM", "SIGHUP", "SIGINT"):
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), handler)


def main() -> None:
    """Make the job's run, and print how it ended, or the `problem` that prevented it."""
    _on_stop(lambda *_: sys.exit(1))
    job = json.loads(Path(sys.argv[1]).read_text() if sys.argv[1:] else sys.stdin.read())
    try:
        reply = supervise(job)
    except (OSError, Problem) as error:
        reply = {"problem": explained(error, job["folder"])}
    print(json.dumps(reply))


if __name__ == "__main__":
    main()

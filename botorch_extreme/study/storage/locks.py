"""File locks that the operating system releases when their process dies."""

from __future__ import annotations

import errno
from pathlib import Path

import psutil
from filelock import BaseFileLock, FileLock, Timeout

from botorch_extreme.study.storage.journal import JournalError

_UNSUPPORTED = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)


def lock(path: Path, *, thread_local: bool = True) -> BaseFileLock:
    """Return a lock. It never falls back to a marker file, which a dead process would leave."""
    return FileLock(path, thread_local=thread_local, fallback_to_soft=False)


def is_held(path: Path) -> bool:
    """Return whether a living process holds a lock."""
    if not path.exists():
        return False
    try:
        with lock(path).acquire(blocking=False):
            return False
    except Timeout:
        return True


def check_supported(folder: Path) -> None:
    """Refuse a folder on a file system that has no such locks."""
    try:
        with lock(folder / "probe.lock").acquire(blocking=False):
            pass
    except Timeout:
        pass
    except OSError as error:
        if error.errno not in _UNSUPPORTED:
            raise
        raise JournalError(
            f"{folder.parent} is on {_file_system(folder)}, which has no file locks (flock), so "
            "runs could be made twice or lost. Keep the study on another file system, with "
            "`directory`, or ask for this one to be mounted with locks: for Lustre, `-o flock`."
        ) from None


def _file_system(folder: Path) -> str:
    mounts = psutil.disk_partitions(all=True)
    above = [mount for mount in mounts if folder.resolve().is_relative_to(mount.mountpoint)]
    if not above:
        return "a file system"
    mount = max(reversed(above), key=lambda mount: len(mount.mountpoint))
    return f"the {mount.fstype} file system at {mount.mountpoint}"

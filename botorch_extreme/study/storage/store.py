"""The state of a study: in memory, or shared between processes through a directory."""

from __future__ import annotations

import os
import threading
import uuid
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from filelock import BaseFileLock, Timeout
from pydantic import TypeAdapter

from botorch_extreme.study.results import Run
from botorch_extreme.study.storage import locks
from botorch_extreme.study.storage.journal import (
    FILE_NAME,
    FIRST_FORMAT,
    SECOND_FORMAT,
    Journal,
    JournalError,
)

_RUN = TypeAdapter(Run)
_SLOT_BYTES = 1024  # the room in a slot for a run's fixed fields
_SLOT_BYTES_A_NAME = 128  # the further room for each input and output
_SLOT_BYTES_AN_ENTRY = 32  # of the longest curves so far, which is half as much again as they take
_SLOT_REASON_CHARACTERS = 150  # a failure's reason is cut to this length, to fit in the slot


class RunStore:
    """The runs of a study that lives in memory.

    Two locks order the work. `choosing` is held while points are chosen and numbered, which
    takes seconds. `writing` is held for a moment, so that a result never waits for a search.

    Attributes:
        runs: Every run, by its number. The list is replaced, never changed in place.
        outputs: The declared outputs, or else those of the first completed run.
        claimed: The runs that this object has the right to make.
        about: The study file's metadata, for the report.
        solver: The record that identifies the study's solver.
    """

    def __init__(self) -> None:
        self.runs: list[Run] = []
        self.outputs: list[str] = []
        self._choosing = threading.RLock()
        self._writing = threading.RLock()
        self.claimed: set[int] = set()
        self.about: dict[str, Any] = {}
        self.solver: dict[str, Any] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {"runs": self.runs, "outputs": self.outputs}

    def __setstate__(self, state: dict[str, Any]) -> None:
        RunStore.__init__(self)
        self.__dict__.update(state)

    def refresh(self) -> list[Run]:
        """Return the runs, including any that other processes have added."""
        return self.runs

    def with_status(self, status: str) -> list[Run]:
        """Return the current runs that have this status."""
        return [run for run in self.refresh() if run.status == status]

    def choosing(self) -> AbstractContextManager[Any]:
        """Return the lock that must be held to add runs, or to take over existing ones."""
        return self._choosing

    def writing(self) -> AbstractContextManager[Any]:
        """Return the lock for changing runs. The runs are up to date while it is held."""
        return self._writing

    def driving(self) -> AbstractContextManager[Any]:
        """Return a context that shows other processes that this one is running the study."""
        return nullcontext()

    def save(self, runs: Sequence[Run]) -> None:
        """Record the new state of these runs atomically."""
        with self.writing():
            self._apply(runs)

    def finish(self, run: Run) -> None:
        """Record the end of a run that this process has claimed."""
        self.save([run])

    def claim(self, number: int) -> bool:
        """Claim the sole right to make a run. Return False if a living process already has it."""
        if number in self.claimed:
            return False
        self.claimed.add(number)
        return True

    def reserve(self, run: Run) -> None:
        """Reserve the space to store a claimed run's result."""

    def release(self, number: int) -> None:
        """Give up a claim."""
        self.claimed.discard(number)

    def is_abandoned(self, number: int) -> bool:
        """Return whether nobody is working on a run."""
        if free := self.claim(number):
            self.release(number)
        return free

    def _apply(self, changed: Sequence[Run]) -> None:
        runs = list(self.runs)
        for run in changed:
            if not 0 <= run.run <= len(runs):
                raise ValueError(f"run {run.run} follows only {len(runs)} runs")
            runs[run.run : run.run + 1] = [run]
            if run.status == "completed" and not self.outputs:
                self.outputs = list(run.results)
        self.runs = runs


class DiskRunStore(RunStore):
    """A run store that is rebuilt from the records of the journal in `directory`.

    A claim is a file lock, so the operating system gives it up when its process dies. Each
    claimed run also has a slot: a small file, written beforehand, which takes the result when
    the disk is too full for the journal to grow.

    Attributes:
        header: The journal's first record, with the latest inputs; None before a study begins.
        settings: Its latest settings record.
    """

    def __init__(self, directory: Path) -> None:
        super().__init__()
        self.directory = directory
        self.header: dict[str, Any] | None = None
        self.settings: dict[str, Any] | None = None
        self._journal = Journal(directory / FILE_NAME)
        self._locks = directory / "locks"
        self._choosing_file = locks.lock(self._locks / "choosing.lock")
        self._writing_file = locks.lock(self._locks / "writing.lock")
        self._claims: dict[int, BaseFileLock] = {}
        self._unsaved: dict[int, Run] = {}
        self._has_locks, self._format = False, FIRST_FORMAT
        self._damage: JournalError | None = None
        self.refresh()

    def __reduce__(self) -> tuple[Any, ...]:
        return DiskRunStore, (self.directory,)

    def refresh(self) -> list[Run]:
        with self._writing:
            if self._damage:
                raise self._damage
            for line, record in self._journal.read():
                try:
                    self._take(record)
                except JournalError as error:
                    self._damage = error
                    raise
                except (KeyError, TypeError, ValueError) as error:
                    self._damage = self._journal.damaged(line, " ".join(str(error).split()))
                    raise self._damage from error
            for run in self.runs:
                if run.status == "running":
                    with suppress(OSError, ValueError):
                        self._keep(_RUN.validate_json(self._slot(run.run).read_bytes()))
            return self.runs

    @contextmanager
    def choosing(self) -> Iterator[None]:
        self._prepare()
        with self._choosing, self._choosing_file:
            self.refresh()
            yield

    @contextmanager
    def writing(self) -> Iterator[None]:
        self._prepare()
        with self._writing, self._writing_file:
            self.refresh()
            yield

    def _prepare(self) -> None:
        self._locks.mkdir(parents=True, exist_ok=True)
        if not self._has_locks:
            locks.check_supported(self._locks)
            self._has_locks = True

    @contextmanager
    def driving(self) -> Iterator[None]:
        path = self._locks / f"driver.{uuid.uuid4().hex}.lock"
        try:
            with ExitStack() as stack:
                with self.choosing():
                    stack.enter_context(locks.lock(path))
                yield
        finally:
            path.unlink(missing_ok=True)

    def has_driver(self) -> bool:
        """Return whether a living process runs this study. The caller holds the `choosing` lock."""
        for path in self._locks.glob("driver.*.lock"):
            if locks.is_held(path):
                return True
            path.unlink(missing_ok=True)
        return False

    def append(self, kind: str, **fields: Any) -> None:
        """Add a record to the journal."""
        with self.writing():
            self._journal.append({"record": kind, **fields})
            self.refresh()

    def raise_format(self) -> None:
        """Mark the journal as one that a release which knows only the first format must refuse."""
        with self.writing():
            if self._format < SECOND_FORMAT:
                self.append("format", format=SECOND_FORMAT)

    def save(self, runs: Sequence[Run]) -> None:
        with self.writing():
            if changed := [*self._unsaved.values(), *runs]:
                if any(run.curves for run in changed):
                    self.raise_format()
                self.append("runs", runs=[_as_stored(run) for run in changed])
            for run in changed:
                if self.runs[run.run].status != "running":
                    with suppress(OSError):
                        self._slot(run.run).unlink()

    def finish(self, run: Run) -> None:
        try:
            self.save([run])
        except (OSError, JournalError):
            with self._writing:
                self._keep(run)
                reason = run.reason[:_SLOT_REASON_CHARACTERS]
                with suppress(OSError), self._slot(run.run).open("r+b", buffering=0) as slot:
                    slot.write(_RUN.dump_json(replace(run, reason=reason)))
                    os.fsync(slot.fileno())
            raise

    def claim(self, number: int) -> bool:
        lock = locks.lock(self._locks / f"{number}.lock", thread_local=False)
        try:
            lock.acquire(blocking=False)
        except Timeout:
            return False
        self._claims[number] = lock
        self.claimed.add(number)
        return True

    def reserve(self, run: Run) -> None:
        self.save([])  # the slot may hold the only copy of an earlier result
        names = len(run.inputs) + max(len(self.outputs), 4)
        entries = max([0, *(sum(len(c.values) for c in r.curves.values()) for r in self.runs)])
        with self._slot(run.run).open("wb") as slot:
            slot.write(
                b" " * (_SLOT_BYTES + _SLOT_BYTES_A_NAME * names + _SLOT_BYTES_AN_ENTRY * entries)
            )
            slot.flush()
            os.fsync(slot.fileno())

    def release(self, number: int) -> None:
        self.claimed.discard(number)
        if lock := self._claims.pop(number, None):
            lock.release()

    def is_abandoned(self, number: int) -> bool:
        try:
            return super().is_abandoned(number)
        except OSError:  # a read-only copy of a study
            return False

    def _slot(self, number: int) -> Path:
        return self._locks / f"{number}.result"

    def _keep(self, run: Run) -> None:
        self._apply([run])
        self._unsaved[run.run] = run

    def _take(self, record: dict[str, Any]) -> None:
        if self.header is None or record["record"] == "format":
            if record["format"] > SECOND_FORMAT:
                raise JournalError(
                    f"{self._journal.path} has format {record['format']}, which is newer than "
                    f"this release can read (format {SECOND_FORMAT}). Upgrade botorch_extreme."
                )
            self._format = record["format"]
            self.header = self.header or {"inputs": record["inputs"], "names": record["names"]}
        elif record["record"] == "settings":
            self.settings = {key: record[key] for key in ("seed", "outputs", "options")}
            self.header["inputs"] = record.get("inputs", self.header["inputs"])
            self.about = record.get("about", self.about)
            self.solver = record.get("solver", self.solver)
            if record["outputs"] or not any(run.status == "completed" for run in self.runs):
                self.outputs = list(record["outputs"])
        elif record["record"] == "runs":
            runs = [_RUN.validate_python(entry) for entry in record["runs"]]
            for run in runs:
                if set(run.inputs) != set(self.header["names"]):
                    raise ValueError(f"run {run.run} has the inputs {list(run.inputs)}")
                if self._format < SECOND_FORMAT and str in map(type, run.inputs.values()):
                    raise ValueError(f"run {run.run} has text among its inputs")
                self._unsaved.pop(run.run, None)
            self._apply(runs)
        else:
            raise ValueError(f"there is no record of the kind {record['record']!r}")


def _as_stored(run: Run) -> dict[str, Any]:
    stored = vars(run) | {"curves": {name: each.encode() for name, each in run.curves.items()}}
    return {key: value for key, value in stored.items() if value or key != "curves"}

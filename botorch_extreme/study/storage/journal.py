"""An append-only file of JSON records that survives being cut off at any byte."""

from __future__ import annotations

import json
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

FIRST_FORMAT = 1
SECOND_FORMAT = 2
"""A journal moves to this just before it first holds a curve, a name or a design variable."""

FILE_NAME = "journal.jsonl"


class JournalError(ValueError):
    """A study on disk is damaged, too new, or not the one that was asked for."""


class Journal:
    """The file at `path`, one record a line. The caller must hold a lock to append, not to read."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._offset = 0  # the end of the last whole record that was read
        self._lines = 0

    def read(self) -> list[tuple[int, dict[str, Any]]]:
        """Return the records added since the last call, with their line numbers.

        A broken last line is a write that never finished (or has not yet), and is left out.
        """
        try:
            with self.path.open("rb") as file:
                file.seek(self._offset)
                lines = file.readlines()
        except FileNotFoundError:
            if self._offset:
                raise JournalError(f"{self.path} was removed while in use.") from None
            return []
        records, offset, count = [], self._offset, self._lines
        for position, line in enumerate(lines):
            if line.strip():
                record = _parse(line)
                if record is None:
                    if not any(later.strip() for later in lines[position + 1 :]):
                        break
                    raise self.damaged(count + 1, "it is not a JSON object")
                records.append((count + 1, record))
            offset += len(line)
            count += line.endswith(b"\n")
        self._offset, self._lines = offset, count
        return records

    def append(self, record: dict[str, Any]) -> None:
        """Put a record on the disk before returning. Call `read` first, under the same lock."""
        line = json.dumps(record, allow_nan=False).encode() + b"\n"
        try:
            with self.path.open("a+b", buffering=0) as file:
                file.seek(max(self._offset - 1, 0))
                if self._offset and file.read(1) != b"\n":
                    line = b"\n" + line
                if torn := file.read():
                    with suppress(OSError), self.path.with_suffix(".torn").open("ab") as kept:
                        kept.write(torn + b"\n")
                    file.truncate(self._offset)
                while line:
                    line = line[file.write(line) :]
                os.fsync(file.fileno())
        except OSError as error:
            error.filename = error.filename or str(self.path)
            raise
        if not self._offset:
            sync_folder(self.path.parent)
            sync_folder(self.path.parent.parent)

    def damaged(self, line: int, cause: str) -> JournalError:
        """Return the error for a line that cannot be used."""
        return JournalError(
            f"Line {line} of {self.path} is damaged: {cause}. Restore the file from a backup, "
            "or mend that line; the others are unharmed."
        )


def sync_folder(folder: Path) -> None:
    """Make a new file's name durable, on systems that can."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _parse(line: bytes) -> dict[str, Any] | None:
    try:
        record = json.loads(line)
    except ValueError:
        return None
    return record if isinstance(record, dict) else None

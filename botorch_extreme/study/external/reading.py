"""A run's results, from what its solver wrote or printed."""

from __future__ import annotations

import codecs
import json
import os
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import dropwhile, takewhile
from pathlib import Path
from typing import Any

import numpy as np

from botorch_extreme.study.results import RunFailed
from botorch_extreme.tables import TableError, read_table
from botorch_extreme.tables.names import match
from botorch_extreme.tables.read import parse_table

TAKES: dict[str, Callable[[np.ndarray], Any]] = {
    "max_abs": lambda values: abs(values).max(),
    "max": np.max,
    "min": np.min,
    "mean": np.mean,
    "last": lambda values: values[-1],
}
_LAST_BYTES, _SEARCHED_BYTES = 1_000_000, 200_000_000
_SHOWN_LINES = 8
# Fortran writes D for E, and drops the letter from an exponent of three digits.
_NUMBER = re.compile(r"([+-]?(?:\d+(?:\.\d*)?|\.\d+))(?:[deq]([+-]?\d+)|([+-]\d{3}))?", re.I)
_NOT_FINITE = re.compile(r"[+-]?(?:nan|inf(?:inity)?)", re.I)
_JSON_TOKEN = re.compile(r'"(?:[^"\\]|\\.)*"|[\w.+-]+')
# Not the digits in a word or a unit, such as S11 or m^2. Stars are Fortran's overflow.
_IN_A_LINE = re.compile(
    rf"(?<![\w^.+-])(?:{_NUMBER.pattern}|{_NOT_FINITE.pattern}\b|(?P<stars>\*{{5,}}))", re.I
)
_GOES_ON = re.compile(r",\d|(?:meg|[kKMGTmuµnpf])\b(?!/)")  # 1,5 or 1.5k
_LABELLED = re.compile(
    r"(?P<value>\S+)\s+(?P<label>[^\W\d]\S*)|(?P<name>[^\W\d][^=:]*?)\s*[=:]\s*(?P<number>\S+)"
)


@dataclass(frozen=True)
class Pick:
    """Where one output is, as an `[outputs.NAME]` table says.

    Attributes:
        file: The file in the run's folder, or None for what the solver prints.
        after: A text. The output is the number after its last occurrence, or in the table there.
        column: The heading of a column, or its place among the columns of numbers, from 1.
        take: What to take of that column: one of `TAKES`.
    """

    file: str | None = None
    after: str | None = None
    column: str | int | None = None
    take: str | None = None

    def read(self, path: Path, name: str) -> Any:
        """The output's value, from the file at `path`."""
        source = self.file or "The solver's output"
        if self.after is None and self.column is None:
            result = parse_result(read_end(path), source, [name])
            if isinstance(result, dict) and name not in result:
                raise RunFailed(f"{source} has no {name}, but {', '.join(result)}.")
            return result[name] if isinstance(result, dict) else result
        if self.after is None:
            path.stat()  # so that a missing file is reported as such
            return self._of_column(path, source)
        lines = _lines_from(read_end(path, _SEARCHED_BYTES), self.after, source)
        if self.column is None:
            return _first_number(lines, f"{source}, after {self.after!r},")
        # The table ends at the first empty line after its first number.
        heading = list(takewhile(lambda line: not _IN_A_LINE.match(line.strip()), lines[1:]))
        table = [*heading, *takewhile(str.strip, lines[1 + len(heading) :])]
        return self._of_column("\n".join(table).encode(), f"{source}, after {self.after!r},")

    def _of_column(self, table: Path | bytes, source: str) -> float:
        column = self.column
        options: dict[str, Any] = (
            {"columns": [column]} if isinstance(column, str) else {"allow_missing": True}
        )
        try:
            frame = (
                parse_table(table, **options)
                if isinstance(table, bytes)
                else read_table(table, **options)
            )
            if isinstance(column, int) and column > frame.shape[1]:
                raise TableError(f"there are only {frame.shape[1]} columns of numbers.")
        except TableError as error:
            text = table.decode() if isinstance(table, bytes) else read_end(table)
            cause = str(error).removeprefix(f"{table!s}: ")
            raise RunFailed(
                f"{source} has no column {column!r} to read: {cause}{shown(text)}"
            ) from None
        values = frame.iloc[:, column - 1 if isinstance(column, int) else 0].to_numpy()
        return float(TAKES[self.take or "last"](values) if np.isfinite(values).all() else np.nan)


def _lines_from(text: str, after: str, source: str) -> list[str]:
    """The rest of the line that last holds some words, and the lines below it."""
    words = r"[ \t]+".join(map(re.escape, after.split()))
    start, end = (after.strip()[i].isalnum() for i in (0, -1))
    pattern = r"(?<!\w)" * start + words + r"(?!\w)" * end
    for flags in (0, re.IGNORECASE):
        if found := list(re.finditer(pattern, text, flags)):
            return text[found[-1].end() :].splitlines() or [""]
    raise RunFailed(f"{source} does not hold the text {after!r}.{shown(text)}")


def _first_number(lines: list[str], source: str) -> float:
    """The first number on the first line that holds more than punctuation."""
    line = next(dropwhile(lambda line: not re.search(r"\w|\*{5}", line), lines), "").replace(
        "\u2212", "-"
    )
    if (found := _IN_A_LINE.search(line)) is None or found["stars"]:
        raise RunFailed(f"{source} has no number. It goes on:\n{line[:200]}")
    if (rest := _GOES_ON.match(line, found.end())) and not (rest[0][0] == "," and "." in found[0]):
        raise RunFailed(
            f"{source} has {line[found.start() :].split()[0]!r}, which could be read in two "
            "ways. Make the solver write a plain number."
        )
    value = _number(found[0])
    return float(found[1]) if value is None else value


def parse_result(text: str, source: str, outputs: Sequence[str] | None = None) -> Any:
    """The number or JSON object on the last line of a text, or the JSON object that is all of it.

    In an object, a list of two numbers is a value and its standard error. Given the `outputs` that
    are wanted, perhaps none, the text may also be labelled lines, or a table with one row.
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
    fault = f"{source} ends with {last[:200]!r}, which is not a number or a JSON object."
    if outputs is None:
        raise RunFailed(f"{fault} An [outputs.NAME] table can pick a number out of it.")
    try:
        values = _labelled(text) or _one_row(text, outputs)
        names = {position: name for name, position in match(outputs, list(values)).items()}
    except TableError as error:
        raise RunFailed(
            f"{fault} Nor is it lines of 'value label', or a table of one row: {error}{shown(text)}"
        ) from None
    return {names.get(i, label): value for i, (label, value) in enumerate(values.items())}


def _labelled(text: str) -> dict[str, float]:
    """The values in lines such as Dakota's "1.5 force", or "force = 1.5". Empty if any is not."""
    values = {}
    # Dakota's gradients are in square brackets.
    for line in filter(
        None, map(str.strip, re.sub(r"^\s*\[[^\]]*\]+", "", text, flags=re.M).splitlines())
    ):
        found = _LABELLED.fullmatch(line)
        if not found or (value := _number(found["value"] or found["number"])) is None:
            return {}
        if (label := found["label"] or found["name"]) in values:
            raise TableError(f"{label!r} comes twice. Pick one with `after`.")
        values[label] = value
    return values


def _one_row(text: str, outputs: Sequence[str]) -> dict[str, float]:
    frame = parse_table(text.encode(), optional=outputs, allow_missing=True)
    if len(frame) != 1:
        raise TableError(f"it has {len(frame)} rows. Say which to use, with `column` and `take`.")
    if any(re.fullmatch(r"column_\d+", name) for name in frame.columns):
        raise TableError("it has no header that names the outputs.")
    return frame.iloc[0].to_dict()


def _number(text: str) -> float | None:
    if (found := _NUMBER.fullmatch(text)) and (not found[3] or "." in found[1]):
        return float(f"{found[1]}e{found[2] or found[3] or 0}")
    return float(text) if _NOT_FINITE.fullmatch(text) else None


def _as_json(token: re.Match[str]) -> str:
    number = _number(token[0])
    return token[0] if number is None else json.dumps(number)


def read_end(path: Path, size: int = _LAST_BYTES) -> str:
    """The end of a file, which may be gigabytes long."""
    with path.open("rb") as file:
        mark = file.read(2)
        wide = {codecs.BOM_UTF16_LE: "utf-16-le", codecs.BOM_UTF16_BE: "utf-16-be"}
        file.seek(max(0, file.seek(0, os.SEEK_END) - size))
        return file.read().decode(wide.get(mark, "utf-8"), "replace").lstrip("\ufeff")


def last_lines(text: str) -> str:
    """The last few lines that are not empty."""
    lines = [line.rstrip()[:200] for line in text[-_LAST_BYTES:].splitlines() if line.strip()]
    return "\n".join(lines[-_SHOWN_LINES:])


def shown(text: str) -> str:
    """Those lines, to end a message."""
    return (
        f" The lines searched end with:\n{lines}\n"
        if (lines := last_lines(text))
        else " It is empty."
    )

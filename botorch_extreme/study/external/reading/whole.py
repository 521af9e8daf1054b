"""The results in a file that holds nothing else, or on the last line that a solver prints."""

from __future__ import annotations

import json
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import pandas as pd

from botorch_extreme.study.external.reading.files import SNIFFED_BYTES, read_end, shown
from botorch_extreme.study.external.reading.numbers import is_cut_short, number
from botorch_extreme.study.results import RunFailed
from botorch_extreme.tables import TableError
from botorch_extreme.tables.arrays import UNNAMED, read_arrays
from botorch_extreme.tables.names import match
from botorch_extreme.tables.read import parse_table, read_bytes
from botorch_extreme.tables.workbook import is_workbook

_JSON_TOKEN = re.compile(r'"(?:[^"\\]|\\.)*"|[\w.+-]+')
_LABELLED = re.compile(
    r"(?P<value>\S+)\s+(?P<label>[^\W\d]\S*)|(?P<name>[^\W\d][^=:]*?)\s*[=:]\s*(?P<number>\S+)"
)
_HEADER_LINES = 4


def read_result(path: Path, source: str, outputs: Sequence[str], *, printed: bool) -> Any:
    """Return a number, or the results by name or in order.

    Args:
        path: The file.
        source: The file's name in messages.
        outputs: The outputs that it should hold, if they are known.
        printed: Whether it is all that the solver printed, and so may hold more than results.
    """
    with path.open("rb") as file:
        start = file.read(SNIFFED_BYTES)
    if not printed and b"\0" in start:
        try:
            data = read_bytes(path)
            if (arrays := read_arrays(data)) is not None:
                return _of_arrays(arrays, outputs)
            if is_workbook(data):
                return _by_name(_one_row(data, outputs), outputs)
        except TableError as error:
            raise RunFailed(f"{source} cannot be read: {error}") from None
    return parse_result(read_end(path), source, outputs, printed=printed)


def _of_arrays(arrays: Mapping[str, Any], outputs: Sequence[str]) -> Any:
    if list(arrays) == [UNNAMED] and arrays[UNNAMED].size == max(len(outputs), 1):
        values = arrays[UNNAMED].ravel().tolist()
        return values if len(values) > 1 else values[0]
    scalars = {name: array.item() for name, array in arrays.items() if array.size == 1}
    scalars = {name: value for name, value in scalars.items() if type(value) in (int, float)}
    scalars |= {
        n: a.ravel()
        for n, a in arrays.items()
        if n in outputs and a.size == max(a.shape, default=0) > 1
    }
    if not scalars:
        raise TableError("it holds no single number. Say what to use, with `column` and `take`.")
    return _by_name(scalars, outputs)


def parse_result(
    text: str, source: str, outputs: Sequence[str] = (), *, printed: bool = False
) -> Any:
    """Return the results on the last line of a text, or in all of it.

    They are a number, a JSON object, or a number for each of several `outputs` in order. In an
    object, a list of two numbers is a `Pair`, and a longer one or an object is a vector. Unless
    the text was `printed`, it may also be labelled lines, or a table with one row.
    """
    ended = text[-1:].isspace()
    text = text.strip().strip("\x1a")
    if not text:
        raise RunFailed(f"{source} is empty.")
    last = text.splitlines()[-1].strip()
    if not ended and is_cut_short(last, []):
        raise RunFailed(
            f"{source} ends in {last[-60:]!r}, which is cut short. If it is whole, make the "
            "solver end the line."
        )
    # Numbers below a header are not in the outputs' order, but in the header's.
    above = [line.casefold() for line in text.splitlines()[-_HEADER_LINES - 1 : -1]]
    has_header = any(sum(name.casefold() in line for name in outputs) > 1 for line in above)
    for candidate in (last, text) if printed and not has_header else (text,):
        if values := _in_order(candidate, len(outputs)):
            return values
    if (value := number(last)) is not None:
        return value
    for candidate in (last, text):
        if candidate.startswith("{"):
            with suppress(TypeError, ValueError, RecursionError):
                found = json.loads(_JSON_TOKEN.sub(_as_json, candidate))
                return {name: _entry(value) for name, value in found.items()}
    fault = (
        f"{source} ends with {last[:200]!r}, which is not a number, a number for each output, or "
        "a JSON object."
    )
    if printed:
        raise RunFailed(f"{fault} An [outputs.NAME] table can pick a number out of it.")
    try:
        return _by_name(_labelled(text) or _one_row(text.encode(), outputs), outputs)
    except TableError as error:
        raise RunFailed(
            f"{fault} Nor is it lines of 'value label', or a table of one row: {error}{shown(text)}"
        ) from None


class Pair(tuple):
    """A JSON list of two: a value and its standard error, unless it is known to be a vector."""


def _entry(value: Any) -> Any:
    if isinstance(value, list) and len(value) == 2:
        return Pair(value)
    if isinstance(value, dict) and set(value) == {"value", "sem"}:
        return value["value"], value["sem"]
    if isinstance(value, dict) and set(value) == {"index", "values"}:
        return pd.Series(value["values"], value["index"])
    return value


def _in_order(text: str, count: int) -> Any:
    """Return the numbers of a text that holds exactly `count` of them, perhaps in brackets."""
    bracketed = text[0] + text[-1] in ("[]", "()")
    if count < 2 and not bracketed:
        return None
    if not bracketed and re.fullmatch(r"[-+\d,]+|[-+]?\d{1,3}(,\d{3})+\.\d*", text):
        return None  # 1,5 and 1,234.5 may each be one number
    cells = re.split(r"\s*[,;]\s*|\s+", (text[1:-1] if bracketed else text).strip())
    values = [number(cell) for cell in cells]
    return values if len(values) == max(count, 1) and None not in values else None


def _by_name(values: Mapping[str, float], outputs: Sequence[str]) -> dict[str, float]:
    """Return the values, with each label that matches an output replaced by the output's name."""
    names = {position: name for name, position in match(outputs, list(values)).items()}
    return {names.get(i, label): value for i, (label, value) in enumerate(values.items())}


def _labelled(text: str) -> dict[str, float]:
    """Return the values if every line is like Dakota's "1.5 force" or like "force = 1.5"."""
    values = {}
    without_gradients = re.sub(r"^[ \t]*\[[^\]]*\]+", "", text, flags=re.MULTILINE)
    for line in filter(None, map(str.strip, without_gradients.splitlines())):
        found = _LABELLED.fullmatch(line[:1000])
        if not found or (value := number(found["value"] or found["number"])) is None:
            return {}
        if (label := found["label"] or found["name"]) in values:
            raise TableError(f"{label!r} comes twice. Pick one with `after`.")
        values[label] = value
    return values


def _one_row(data: bytes, outputs: Sequence[str]) -> dict[str, float]:
    frame = parse_table(data, optional=outputs, allow_missing=True)
    if len(frame) != 1:
        raise TableError(f"it has {len(frame)} rows. Say which to use, with `column` and `take`.")
    if any(re.fullmatch(r"column_\d+", name) for name in frame.columns):
        raise TableError("it has no header that names the outputs.")
    return frame.iloc[0].to_dict()


def _as_json(token: re.Match[str]) -> str:
    value = number(token[0])
    return token[0] if value is None else json.dumps(value)

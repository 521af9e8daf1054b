"""Reads a study file, in whatever encoding an editor saved it."""

import re
import tomllib
from pathlib import Path

from botorch_extreme.core.encodings import wide_encoding

MAX_FILE_BYTES = 1_000_000


def read_toml(path: Path) -> dict[str, object]:
    """Return the parsed content of a TOML file of at most `MAX_FILE_BYTES`."""
    try:
        with path.open("rb") as file:
            data = file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise ValueError(f"{path.name} cannot be read: {error.strerror}.") from None
    if len(data) > MAX_FILE_BYTES:
        raise ValueError(f"{path.name} is larger than the limit of {MAX_FILE_BYTES // 10**6} MB.")
    text = data.decode(wide_encoding(data) or "utf-8", "replace").lstrip("\ufeff")
    text = re.sub(r"\r+\n?", "\n", text).rstrip("\x1a")
    try:
        document = tomllib.loads(text)
    except RecursionError:
        raise ValueError("it is nested too deeply to be a study file.") from None
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1][:200] if place else ""
        hint = " Write paths with / or in 'single quotes'." if "\\" in line else ""
        shown = f"\n    {line.strip()!r}" if line else ""
        raise ValueError(f"it is not valid TOML: {error}.{hint}{shown}") from None
    # Check the parsed values only, since bytes that are not UTF-8 do no harm in a comment.
    if "\ufffd" in repr(document):
        raise ValueError("a name or a path in it is not in UTF-8. Save the file as UTF-8.")
    return document

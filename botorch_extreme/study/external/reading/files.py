"""The text of a solver's files, which may be gigabytes long."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence
from pathlib import Path

from botorch_extreme.core.encodings import wide_encoding

LAST_BYTES = 1_000_000
SNIFFED_BYTES = 4096  # the start of a file that is read to tell text from binary data
_SHOWN_LINES = 8
_CHUNK_CHARACTERS, _OVERLAP = 4_000_000, 2_000
_TERMINAL_CODE = re.compile(r"\x1b(?:\[[0-?]*[ -/]*[@-~]|\][^\x07\x1b\n]*(?:\x07|\x1b\\)|\(B)")


def plain(text: str) -> str:
    """Return a text with no colour codes, one kind of line end, and one kind of minus sign."""
    text = re.sub(r"\r+\n|\r", "\n", _TERMINAL_CODE.sub("", text))
    return text.replace("\u2212", "-").replace("\xa0", " ").strip("\ufeff\x1a")


def read_end(path: Path, size: int = LAST_BYTES) -> str:
    """Return the plain text of the whole lines in the last `size` bytes of a file."""
    with path.open("rb") as file:
        encoding = wide_encoding(file.read(4)) or "utf-8"
        skipped = file.seek(max(0, file.seek(0, os.SEEK_END) - size))
        data = file.read()
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        text = data.decode("cp1252" if encoding == "utf-8" and not skipped else encoding, "replace")
    return plain(text.partition("\n")[2] if skipped and "\n" in text.rstrip() else text)


def words_pattern(words: str) -> str:
    """Return a regular expression for some words, with any spacing between them."""
    return r"[ \t]+".join(map(re.escape, words.split()))


def line_with(path: Path, texts: Sequence[str]) -> str | None:
    """Return the first line of a text file that holds one of the `texts`. None if there is none.

    A text is found as it is written, or in any letter case as whole words.
    """
    either = "|".join(map(words_pattern, texts))
    pattern = re.compile(rf"{either}|(?<!\w)(?i:{either})(?!\w)")
    with path.open("rb") as file:
        start = file.read(SNIFFED_BYTES)
    encoding = wide_encoding(start) or "utf-8"
    if encoding == "utf-8" and b"\0" in start:
        return None  # a binary file
    with path.open(encoding=encoding, errors="replace") as stream:
        text = ""
        while chunk := stream.read(_CHUNK_CHARACTERS):
            text = plain(text[-_OVERLAP:] + chunk + stream.readline(_OVERLAP))
            if found := pattern.search(text):
                return line_at(text, found.start())
    return None


def line_at(text: str, position: int) -> str:
    """Return the line around a position, short enough for a message."""
    before = text[max(position - 100, 0) : position].rpartition("\n")[2]
    return (before + text[position : position + 150].partition("\n")[0]).strip()


def last_lines(text: str) -> str:
    """Return the last few lines that are not empty."""
    lines = [line.rstrip()[:200] for line in text[-LAST_BYTES:].splitlines() if line.strip()]
    return "\n".join(lines[-_SHOWN_LINES:])


def shown(text: str) -> str:
    """Return a sentence that quotes the last lines of a text, to end an error message."""
    lines = last_lines(text)
    return f" The lines searched end with:\n{lines}\n" if lines else " It is empty."

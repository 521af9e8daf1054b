"""Filling `{name}` into a solver's command and input files."""

from __future__ import annotations

import difflib
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

Markers = tuple[str, str]  # the texts that open and close a placeholder
BRACES: Markers = ("{", "}")

_FORMAT = r"[<>]?[+ ]?(?P<width>\d{0,3})(?:\.(?P<digits>\d{1,2}))?[eEfFgG]"
_MOST_CHARACTERS = 20  # CalculiX ignores any further characters of a number


def _opening(markers: Markers) -> str:
    """Return a regular expression for the first marker. A script's own ``${name}`` is not one."""
    return r"(?<!\$)\{" if markers == BRACES else re.escape(markers[0])


def _placeholder(names: Collection[str], markers: Sequence[Markers]) -> re.Pattern[str]:
    either = "|".join(map(re.escape, names)) or "(?!)"
    openings = "|".join(f"(?P<kind{i}>{_opening(pair)})" for i, pair in enumerate(markers))
    closings = "".join(f"(?(kind{i}){re.escape(pair[1])})" for i, pair in enumerate(markers))
    literal = (
        rf"\{{(?P<literal>\{{(?:{either})\}})\}}" if BRACES in markers else "(?P<literal>(?!))"
    )
    return re.compile(
        rf"{literal}|(?:{openings})(?P<name>{either})(?::(?P<format>{_FORMAT}))?{closings}"
    )


def fill(text: str, values: Mapping[str, Any], markers: Sequence[Markers] = (BRACES,)) -> str:
    """Replace each `{name}` by its value, in full unless a format is given, as in `{name:12.5E}`.

    Points that the study chooses have few digits. Longer values, from a table, may be rounded.
    Other braces are left alone, since many input formats use them. `{{name}}` gives `{name}`.

    Raises:
        ValueError: If a value is too wide for its field.
    """

    def value(found: re.Match[str]) -> str:
        return found["literal"] or written(found["name"], values[found["name"]], found["format"])

    return _placeholder(values, markers).sub(value, text)


def written(name: str, value: Any, spec: str | None) -> str:
    """Return the text that the solver gets for a value. Raise if it overflows a fixed field."""
    if isinstance(value, list):  # an array
        return " ".join(written(name, each, spec) for each in value)
    if spec is None or isinstance(value, str):
        too_long = isinstance(value, float) and len(str(value)) > _MOST_CHARACTERS
        return format(value, ".12g") if too_long else str(value)
    text, parts = format(value, spec), re.fullmatch(_FORMAT, spec)
    assert parts is not None
    width = int(parts["width"] or 0)
    # A width too small for any number, as in 1.3f, is a habit from C and not a fixed field.
    is_field = width > int(parts["digits"] or 0) + 1
    if is_field and len(text) > width:
        raise ValueError(
            f"the format {spec} of `{name}` writes {text}, which has {len(text)} characters and "
            f"would shift the next field. Give fewer digits or a wider field, or leave out the "
            "width if the field is not fixed."
        )
    return text


def found_in(
    text: str, names: Collection[str], markers: Sequence[Markers] = (BRACES,)
) -> Iterator[tuple[str, str | None]]:
    """Yield the name and the format of each placeholder in a text."""
    for found in _placeholder(names, markers).finditer(text):
        if not found["literal"]:
            yield found["name"], found["format"]


def unknown(text: str, names: Collection[str], markers: Markers = BRACES) -> dict[str, str | None]:
    """Map each unknown word between the markers to the name that it may misspell, or to None.

    A near match that the text assigns to outside the markers is its own variable, and is left out.

    Raises:
        ValueError: If a placeholder has a format that is not valid.
    """
    opening, closing = markers
    guard = r"(?<!\{)" if markers == BRACES else ""
    marked = re.compile(rf"{guard}{_opening(markers)}(\w+)(:[^{{}}\s]*?)?{re.escape(closing)}")
    lower, words = {name.lower(): name for name in names}, {}
    for word, spec in dict.fromkeys(marked.findall(text)):
        if word in names and spec and not re.fullmatch(_FORMAT, spec[1:]):
            raise ValueError(
                f"{opening}{word}{spec}{closing} has no valid format. One is "
                f"{opening}{word}:.6e{closing}."
            )
        if word not in names and not word.isdigit():
            near = difflib.get_close_matches(word.lower(), lower, n=1, cutoff=0.8)
            if not (near and re.search(rf"(?<!\w){word}\s*=", marked.sub("", text))):
                words[word] = lower[near[0]] if near else None
    return words

"""Filling `{name}` into a solver's command and input files."""

from __future__ import annotations

import difflib
import re
from collections.abc import Collection, Mapping
from typing import Any

_FORMAT = r"[<>]?[+ ]?\d{0,3}(?:\.\d{1,2})?[eEfFgG]"
_MOST_CHARACTERS = 20  # CalculiX drops any further ones
_WORD = re.compile(r"(?<![${])\{(\w+)(:[^{}\s]*)?\}")


def fill(text: str, values: Mapping[str, Any]) -> str:
    """Put in each `{name}`, with every digit unless a format is given, as in `{name:12.5E}`.

    Chosen points have few digits. A table's may be too long for a solver, and are then rounded.
    Other braces are left alone, since many input formats use them. `{{name}}` gives `{name}`.
    """
    names = "|".join(map(re.escape, values))

    def value(found: re.Match[str]) -> str:
        if found[1]:
            return found[0][1:-1]
        entry = values[found[2]]
        if isinstance(entry, float) and not found[3] and len(str(entry)) > _MOST_CHARACTERS:
            return format(entry, ".12g")
        return format(entry, found[3]) if found[3] and not isinstance(entry, str) else str(entry)

    return re.sub(rf"\{{\{{({names})\}}\}}|\{{({names})(?::({_FORMAT}))?\}}", value, text)


def check(text: str, names: Collection[str], *, strict: bool) -> None:
    """Refuse what looks like a misspelt placeholder; if `strict`, any unknown one."""
    lower = {name.lower(): name for name in names}
    for word, spec in _WORD.findall(text):
        if word in names:
            if spec and not re.fullmatch(_FORMAT, spec[1:]):
                raise ValueError(f"{{{word}{spec}}} has no valid format. One is {{{word}:.6e}}.")
        elif near := difflib.get_close_matches(word.lower(), lower, n=1, cutoff=0.8):
            raise ValueError(f"{{{word}}} is not an input. Did you mean {{{lower[near[0]]}}}?")
        elif strict and not word.isdigit():
            valid = ", ".join(f"{{{name}}}" for name in names)
            raise ValueError(f"{{{word}}} is not an input. The placeholders are {valid}.")

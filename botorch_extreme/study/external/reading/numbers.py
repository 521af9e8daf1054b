"""Numbers as solvers print them."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence

from botorch_extreme.tables.numbers import NOT_FINITE

# Fortran writes D for E, may write a space for the exponent's plus sign, and drops the letter
# from an exponent of three digits.
NUMBER = re.compile(
    r"(?P<mantissa>[+-]?(?:\d+(?:\.\d*)?|\.\d+))"
    r"(?:[dDeEqQ](?P<exponent>[+-]?\d+)|(?<=\d)[DE] (?P<spaced>\d\d)"
    r"|(?P<bare>[+-]\d{3})(?![\d.]))?",
    re.ASCII,
)
_ENOUGH_DIGITS = 7  # a number that is cut off after this many digits is still accurate enough
# What follows a number may show that it is only a part of one.
_GOES_ON = re.compile(
    r"""
    [+*/^:.'\u2019_\xb7]\d | -\d+(?![\d.]) | \.\. | [#*\0]   # a time, a date, a ratio, 1.#INF
    | [eEdD][-+]?(?!\w) | \ [eEdD][-+]\d | \ ?[x\xd7]\ ?10     # an exponent, cut short or apart
    | \ [*]\ ?[\w(] | \ /\ ?\d                                # a formula
    | (?:meg|Meg|MEG|[KMGTX\xb5\u03bc]|[a-gi-rt-z])\b(?!/)    # a scale factor, as in SPICE's 1.5k
    | -(?!\S) | (?:Meg|meg)[A-Z] | [a-z]{1,3}\ \d+[a-z]             # 1.5-, 1MegHz and 1h 20m
    | [a-zKM]\d(?<!m[23]) | m[23][\d.] | x[A-Fa-f] | (?:st|nd|rd|th)\b     # 4k7, 0xF1 and 2nd
    | \ *[-+]\ *[\d.]+(?:[eE][-+]?\d+)?[ij]\b                 # a complex number
    """,
    re.VERBOSE,
)
_GROUPED = re.compile(r"[+-]?\d{1,3}(?:[ \u202f]\d{3}(?!\d)|(?:\.\d{3})+,\d+(?![\d.]))|[+-]?\d+,\d")


def is_part(value: str, following: str) -> bool:
    """Return whether the text after a number makes it ambiguous, or part of something longer."""
    return bool(_GOES_ON.match(following) or _GROUPED.match(value + following[:12]))


def number(text: str) -> float | None:
    """Return the value of a text that is one number and nothing else, or NaN for ``****``."""
    if NOT_FINITE.fullmatch(text):
        return float(text) if text.lower().lstrip("+-").startswith("inf") else math.nan
    found = NUMBER.fullmatch(text)
    if found is None or (found["bare"] and "." not in found["mantissa"]):
        return None
    exponent = found["exponent"] or found["spaced"] or found["bare"] or 0
    return float(f"{found['mantissa']}e{exponent}")


def is_cut_short(last: str, earlier: Sequence[str]) -> bool:
    """Return whether the last number of a file with no final line end has been truncated.

    It has if its exponent ends as in ``E+0``, or if it lacks a decimal point, decimals or an
    exponent that all of the `earlier` numbers of its kind have.
    """
    if re.search(r"\.\d*(?:[DE][+-]\d|[de]\+\d|[de]-0)$", last):
        return True
    if not earlier:
        return False
    (point, decimals, exponent), *others = map(_shape, (last, *earlier))
    if exponent < min(shape[2] for shape in others):
        return True
    if sum(map(str.isdigit, last.lstrip("+-0.,"))) >= _ENOUGH_DIGITS:
        return False
    if len(others) > 1 and len({shape[1] for shape in others}) == 1:  # a fixed count of decimals
        return decimals < others[0][1]
    return all(shape[0] and shape[1] for shape in others) and not (point and decimals)


def _shape(cell: str) -> tuple[bool, int, int]:
    """Return whether a number has a decimal mark, and its counts of decimal and exponent digits."""
    mantissa, *exponent = re.split(r"[dDeE][+-]?", cell, maxsplit=1)
    _, *decimals = re.split(r"[.,](?=\d*$)", mantissa)
    return bool(decimals), len("".join(decimals)), len("".join(exponent))

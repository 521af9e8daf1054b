"""The numbers that a text states after a label, or that a regular expression finds in it.

A statement follows this grammar, in which the parts in square brackets may be left out:

    label  [place]  [units]  [separator]  [units]  number

A place is a phrase such as "on the wall". The number may stand below a label that ends its line, if
its own line holds only numbers and units. Any other words between the two could make it the value
of something else, and are refused.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace

from botorch_extreme.study.external.reading.files import line_at, words_pattern
from botorch_extreme.study.external.reading.numbers import NUMBER, is_part, number
from botorch_extreme.tables.layout import is_unit
from botorch_extreme.tables.numbers import NOT_FINITE, is_missing

_REACH = 2_000  # characters after a label, in which its value must lie
_SPACE = r"[ \t]*"
_BRACKETS = re.compile(rf"{_SPACE}(?:\((?:[^()\n]|\([^()\n]*\))*\)|\[[^\[\]\n]*\])")
_WORD = re.compile(rf"{_SPACE}(?:,{_SPACE}|in +)?([^\s\d=:,;|.+\-\"'<>][^\s=:,;|]*)")
_COMPONENT = re.compile(r"[A-Za-z]{1,2}\d{1,2}")  # such as S11
_PLACE = re.compile(
    r" (?:in|on|of|over|along|across)(?: (?!(?i:time|step)\b)[A-Za-z]\w*){1,4}(?= ?[=:(\[])"
)
_QUOTE = re.compile(r"[\"']")
_LEADER = re.compile(rf"{_SPACE}(?:\.{{2,}}|(?:\. ){{2,}}(?:\.(?!\d))?|\.(?= ))")
_SEPARATOR = re.compile(rf"{_SPACE}(?:[-=]+>|:?=(?!=)|[:,;|]|(?:is|was)\b(?: *[:=])?)")
_BEFORE_SEPARATOR = re.compile(rf"(?:{_BRACKETS.pattern})*{_SEPARATOR.pattern}")
_UNIT_IN_BRACKETS = re.compile(r"1/\D\S*|[^\d(+.*-][^ =:]*(?: \D\S*)?")
# As LTspice states a measurement: `name: expression=value`.
_EXPRESSION = re.compile(r" (?=[^=\n]*[(*/+^-])[-(]*[A-Za-z][^\s=]*(?: [-+*/] [^\s=]+)*=(?=\S)")
# What opens a vector as OpenFOAM prints it, or one number as NumPy and PyTorch do.
_BRACKETED = r"\(+(?=[-+.\d\s,eEdD]*\))|(?:np\.float\d+\(|tensor\(|array\()?\[*(?=[-+.\deE]+[)\]])"
_OPENING = re.compile(rf"{_SPACE}(?:[\"']|{_BRACKETED})?{_SPACE}")
_RULES = re.compile(r"(?:[ \t]*(?:[-=_~]{3,}[ \t]*)*\n)+")
_VALUE = re.compile(rf"(?i:{NOT_FINITE.pattern})(?!\w)|{NUMBER.pattern}")
_IS_LABEL = re.compile(rf"\)?{_SPACE}(?:[=:]|is\b|failed\b)")
_ECHO = re.compile(r"\s*\.[A-Za-z]")  # a card of a SPICE deck, such as .param
_ASSIGNMENT = re.compile(r"\s*[^\W\d]\w* ?[:=][^:=]*$")  # the start of `name: formula`
_OPERATOR_BEFORE = re.compile(r"[\w)][*/^+]\(*$|(?:^|[\s=:(])-+$")
_OPERATOR_AFTER = re.compile(r" ?[*/^+] ?[^\W\d]|[*/^][\d(]| ?- ?[^\W\d]\S*=|[),][^\s=]*=")


@dataclass(frozen=True)
class Statement:
    """One place where a text gives the value, or fails to.

    Attributes:
        text: The number as it is written, or None if there is no unambiguous number.
        end: The position just past the number.
        fault: Why there is no number, as the end of a sentence.
        meant: Whether it is clearly meant to state a value, and does not just mention the label.
        variant: What stands between the label and the separator, such as the ``(f)`` of ``Cl(f)``.
    """

    text: str | None
    end: int = 0
    fault: str = ""
    meant: bool = True
    variant: str = ""


def find_label(text: str, label: str, flags: re.RegexFlag = re.NOFLAG) -> list[re.Match[str]]:
    """Return each occurrence of some whole words: as they are written, or else in any case."""
    first, last = label.strip()[0], label.strip()[-1]
    pattern = words_pattern(label)
    if first.isalnum():
        pattern = rf"(?<!\w)(?<!</){pattern}"  # the second is the end of an XML element
    if last.isalnum():
        pattern = rf"{pattern}(?!\w)"
    return list(re.finditer(pattern, text, flags)) or list(re.finditer(pattern, text, re.I))


def after_label(text: str, label: str) -> list[Statement]:
    """Return what follows each occurrence of a label, from the first that is meant as a statement.

    Occurrences inside a formula or an echoed input card are skipped. A later occurrence with no
    value is kept, so that an earlier value cannot stand in for a step that failed.
    """
    for flags in (re.NOFLAG, re.IGNORECASE):
        found = find_label(text, label, flags)
        statements = list(_statements(text, found))
        if meant := [i for i, each in enumerate(statements) if each.meant]:
            return _of_one_variant(statements[meant[0] :])
    if found and not statements:
        line = line_at(text, found[-1].start())
        return [Statement(None, fault=f"has it only in a formula or a command: {line!r}.")]
    return statements[-1:]


def _statements(text: str, labels: list[re.Match[str]]) -> Iterator[Statement]:
    for label in labels:
        before = text[max(label.start() - 200, 0) : label.start()].rpartition("\n")[2]
        rest = text[label.end() : label.end() + _REACH]
        if not (_ECHO.match(before) or _is_in_formula(before, rest)):
            # A number after a space, as in `(step 2)`, counts the statements of one quantity.
            variant = re.sub(r" [\d.]+|\s", "", rest[: _skip_units(rest, _skip(_PLACE, rest, 0))])
            yield replace(_statement(text, label, before, rest), variant=variant)


def _is_in_formula(before: str, rest: str) -> bool:
    if _OPERATOR_BEFORE.search(before) or _OPERATOR_AFTER.match(rest):
        return True
    if re.search(r"\w\($", before):  # an argument, unless it is named as in Result(stress=1)
        return not re.match(r" ?[=:]", rest)
    if not _ASSIGNMENT.match(before):
        return False
    return bool(re.search(r"[*/^+] ?\(*$|\w-$", before) or re.match(r" [-+*/^] [\w(]", rest))


def _of_one_variant(statements: list[Statement]) -> list[Statement]:
    """Keep the bare label's statements, if the text also has variants such as ``Cl(f)``."""
    variants = {each.variant for each in statements if each.text is not None}
    if len(variants) < 2:
        return statements
    if "" in variants:
        return [each for each in statements if each.variant not in variants - {""}]
    listed = " and ".join(sorted(variants)[:2])
    return [Statement(None, fault=f"has several quantities, {listed}. Add one of them to `after`.")]


def _statement(text: str, label: re.Match[str], before: str, rest: str) -> Statement:
    start, separated, computed = _start_of_value(before, label[0], rest)
    below = _RULES.match(rest, start)
    if below:
        start = _skip(_OPENING, rest, below.end())
    line = rest[start:].partition("\n")[0]

    def refusal(fault: str, *, meant: bool = True) -> Statement:
        where = line_at(text, label.start())
        return Statement(None, fault=f"{fault} The line is {where!r}.", meant=meant)

    value = _VALUE.match(line)
    if value is None or (below and not _is_alone(rest[start:], before)):
        return refusal(
            "has no number that plainly belongs to it. If other words always stand before the "
            "value, add them to `after`. For a value below a heading, give `column` and `take`. "
            "If the label is also used in passing, add its separator to `after`, or give a "
            "`pattern`.",
            meant=separated,
        )
    following = line[value.end() :]
    whole = value[0].lstrip("+-").isdigit()
    if (
        number(value[0]) is None
        or is_part(value[0], following)
        or re.match(r"-\.?\d", following)  # a range, or the next field
        or (re.match(r",[-+]?\.?\d", following) and "," not in rest[:start])  # a complex number
        or (whole and rest[:start].endswith(".."))  # the last dot may be its decimal point
    ):
        return refusal(
            f"has {line.split()[0]!r}, which is cut short or could be read in two ways. Make the "
            "solver write a plain number, or give a `pattern`."
        )
    # LTspice writes the time at which a condition is met as `name: v(out)=0.7 AT 1e-6`.
    condition = computed and following.startswith(" AT ")
    if condition or _belongs_elsewhere(before, rest[:start], value[0], following):
        return refusal(
            f"has {value[0]}, which belongs to something else. Lengthen `after`, or give a "
            "`pattern`.",
            meant=separated,
        )
    return Statement(value[0], label.end() + start + value.end())


def _start_of_value(before: str, label: str, rest: str) -> tuple[int, bool, bool]:
    """Return where the value should start, and whether a separator and an expression precede it."""
    position, separated = 0, label.endswith(("=", ":"))
    if not separated:
        position = _skip_units(rest, _skip(_PLACE, rest, _skip(_QUOTE, rest, 0)))
        end = _skip(_LEADER, rest, _skip(_SEPARATOR, rest, _skip(_LEADER, rest, position)))
        if before.endswith("<") and rest.startswith(">"):
            end = 1  # the end of an XML tag
        position, separated = end, end > position
    if (label + rest[:position]).endswith(":") and (formula := _EXPRESSION.match(rest, position)):
        return formula.end(), True, True
    return _skip(_OPENING, rest, _skip_units(rest, position, symbols=False)), separated, False


def _skip(pattern: re.Pattern[str], text: str, position: int) -> int:
    found = pattern.match(text, position)
    return found.end() if found else position


def _skip_units(text: str, position: int, *, symbols: bool = True) -> int:
    """Move past remarks in brackets, and with `symbols` past bare units and components too.

    After a separator a bare symbol may name the next field, and brackets may hold the value.
    """
    while True:
        if found := _BRACKETS.match(text, position):
            inner = found[0].strip()[1:-1].strip()
            is_remark = symbols and _BEFORE_SEPARATOR.match(text, found.end())
            if not is_remark and (not _UNIT_IN_BRACKETS.fullmatch(inner) or is_missing(inner)):
                return position
        elif not (symbols and (found := _WORD.match(text, position)) and _is_symbol(found)):
            return position
        position = found.end()


def _is_symbol(word: re.Match[str]) -> bool:
    """Return whether a word is a unit or a component, and not a usual name of another quantity."""
    if re.match(r"\t|  ", word[0]):
        return False  # it is in the next field
    if _COMPONENT.fullmatch(word[1]):
        return True
    named = word[0].strip().startswith("in ")
    return is_unit(word[1]) and (named or (len(word[1]) > 1 and word[1] not in ("min", "N/A")))


def _is_alone(lines: str, before: str) -> bool:
    """Return whether some lines start with the value for the label above, and not with a table.

    A value is one number, perhaps with a unit. The first of several counts only below a label that
    begins its line, and never if it is a whole number, which would count a node or a step.
    """
    line, _, further = lines.partition("\n")
    first, *others = re.split(r"[\s,;|]+", line.strip(" \t)],;|"))
    if (cells := further.partition("\n")[0].split()) and all(number(c) is not None for c in cells):
        return False
    if not others or (len(others) == 1 and is_unit(others[0]) and len(others[0]) < 6):
        return True
    is_counter = first.isdigit() or re.search(r"\w", before)
    return not is_counter and all(number(cell) is not None for cell in others)


def _belongs_elsewhere(before: str, between: str, value: str, following: str) -> bool:
    """Return whether a number is an index, or a part of a sentence or of a formula.

    Args:
        before: The line, up to the label.
        between: What stands between the label and the number.
        value: The number.
        following: The rest of its line.
    """
    if _IS_LABEL.match(following) or re.match(r"[)\]][ \t]*[-+]?\.?\d", following):
        return True  # stress 7: 312.5, and stress (7) 312.5
    if value.lstrip("+-").isdigit():
        if not between.strip() and re.match(r"[ \t]+[-+]?\.?\d", following):
            return True  # stress 7 312.5
        if (place := _PLACE.match(between)) and not is_unit(place[0].split()[-1]):
            return True  # stress in element: 7
    if between.strip() == "..." and re.search(r"\w", before):
        return True  # Finding stress... 50%
    return bool(_ASSIGNMENT.match(before) and before.endswith(" - ") and between == "=")


def matches(text: str, pattern: str) -> list[Statement]:
    """Return what a regular expression's group, or else all of it, holds at each match."""
    statements, lead = [], ""
    for found in re.finditer(pattern, text, re.MULTILINE):
        group = 1 if found.re.groups else 0
        captured = found[group] or ""
        value = captured.strip()
        start = max(found.start(group), 0) + len(captured) - len(captured.lstrip())
        end = start + len(value)
        before, following = text[max(start - 2, 0) : start], text[end : end + 12]
        fault = ""
        if number(value) is None:
            fault = f"gives {value[:60]!r}, which is not a number."
        elif _is_partial_match(value, before, following):
            fault = f"gives {value!r}, which is only a part of the number. Let it take all of that."
        if fault:
            fault += f" The line is {line_at(text, start)!r}."
        statements.append(Statement(None if fault else value, end, fault))
        lead = text[found.start() : start]
    if statements and re.search(r"[^\W\d]", lead):
        # A pattern for digits passes over a later NaN, and must not give the value before it.
        no_value = rf"{words_pattern(lead)}[ \t]*(?i:{NOT_FINITE.pattern}|n/a)(?!\w)"
        if later := re.compile(no_value).search(text, statements[-1].end):
            fault = f"passes over a later line with no value, {line_at(text, later.start())!r}."
            statements.append(Statement(None, fault=fault))
    return statements


def _is_partial_match(value: str, before: str, following: str) -> bool:
    """Return whether a match leaves out its number's sign, exponent or further digits."""
    signed = value[0] in "+-"
    if not signed and (before[-1:].isdigit() or re.search(r"(?:^|[^-])-$|(?:^|[^.])\.$", before)):
        return True
    in_exponent = re.fullmatch(r"[\d.][eEdD]|[eEdD][+-]", before)
    goes_on = re.match(r"[eEdD][+-]|\d|\.#", following)
    return bool(in_exponent or goes_on or is_part(value, following))

"""Converts the table formats of particular solvers into plain rows of cells."""

from __future__ import annotations

import re
from typing import TypeAlias

from botorch_extreme.tables import TableError

Tree: TypeAlias = "list[str | Tree]"

_VECTOR = re.compile(r"^[^#\n]*?\( ?[-+.\d]\S*(?:[ \t]+[^\s()]+)+ ?\)[ \t]*(?:[()\d+-]|$)", re.M)
_DATA = re.compile(r"\s*\(*[-+]?\.?\d")
_DECIMAL = r"\d*\.\d+(?:[eEdD][-+]\d+)?"
_FUSED = re.compile(rf"(?<!\S)(?:[-+]?{_DECIMAL}|\d+)(?:-{_DECIMAL})+")
_MEASUREMENTS = re.compile(r"(?:[$.].*\n)*+(?P<names>(?:\s*+[^\s#]++){0,2000}?\s+alter#)\s")
_SAMPLED_CHARACTERS, _DEEPEST = 100_000, 8
_COMPONENTS = {
    3: ["x", "y", "z"],
    6: ["xx", "xy", "xz", "yy", "yz", "zz"],
    9: [row + column for row in "xyz" for column in "xyz"],
}


def plain_table(text: str) -> str:
    """Return a table with a row on each line, and a separator between any two cells."""
    text = re.sub(r"^@.*", "", text, flags=re.MULTILINE)  # the plotting commands of an .xvg file
    return split_fused(_without_vectors(_unwrapped(text)))


def split_fused(text: str) -> str:
    """Separate numbers in fixed-width fields, where a minus sign has filled the space between."""
    if re.search("[,;|]", text[-1000:]):
        return text
    return _FUSED.sub(lambda found: re.sub(r"(?<=\d)-", " -", found[0]), text)


def _unwrapped(text: str) -> str:
    """Join the rows of an HSPICE file of measurements, each of which runs over several lines."""
    if (found := _MEASUREMENTS.match(text)) is None:
        return text
    names, values = found["names"].split(), text[found.end() :].split()
    rows = [values[i : i + len(names)] for i in range(0, len(values), len(names))]
    return "".join(" ".join(row) + "\n" for row in (names, *rows))


def _without_vectors(text: str) -> str:
    """Give a column to each component of a vector in parentheses, as OpenFOAM writes them.

    The header gets a name for each, such as ``forces_pressure_x``, if it fits the first row.
    """
    if not _VECTOR.search(text, 0, _SAMPLED_CHARACTERS):
        return text
    lines = text.split("\n")
    first = next((i for i, line in enumerate(lines) if _DATA.match(line)), None)
    if first is None or "(" not in lines[first] or re.search("[,;]", lines[first]):
        return text
    above = next((i for i in reversed(range(first)) if lines[i].strip("# \t")), None)
    header = [""] * first
    if above is not None:
        header[above] = " ".join(_names(_tree(lines[above].lstrip("# \t")), _tree(lines[first])))
    if (last := text.rstrip().rpartition("\n")[2]).count("(") > last.count(")"):
        raise TableError("its last row is cut short: the solver did not finish writing it.")
    rows = (" ".join(re.sub("[()]", " ", line).split()) for line in lines[first:])
    return "\n".join([*header, *rows])


def _tree(line: str) -> Tree:
    stack: list[Tree] = [[]]
    for token in re.findall(r"[()]|[^\s()]+", line):
        if token == "(" and len(stack) < _DEEPEST:
            group: Tree = []
            stack[-1].append(group)
            stack.append(group)
        elif token == ")" and len(stack) > 1:
            stack.pop()
        elif token not in ("(", ")"):
            stack[-1].append(token)
    return stack[0]


def _leaves(tree: Tree | str) -> list[str]:
    return [tree] if isinstance(tree, str) else [leaf for each in tree for leaf in _leaves(each)]


def _names(header: Tree, row: Tree) -> list[str]:
    """Return a name for each number in a row, or none at all if the header does not fit it."""
    if len(_leaves(header)) == len(_leaves(row)) and len(header) == len(row):
        return _leaves(header)
    named: list[tuple[str, Tree]] = []  # each name, with the names of its parts
    for item in header:
        if isinstance(item, str):
            named.append((item, []))
        elif named:
            named[-1] = named[-1][0], item
    if len(named) != len(row):
        return _leaves(header) if len(_leaves(header)) == len(_leaves(row)) else []
    return [each for pair, cell in zip(named, row, strict=True) for each in _expand(*pair, cell)]


def _expand(name: str, parts: Tree, cell: Tree | str) -> list[str]:
    if isinstance(cell, str):
        return [name]
    suffixes = _leaves(parts)
    if len(suffixes) != len(cell):
        suffixes = _COMPONENTS.get(len(cell)) or [str(i + 1) for i in range(len(cell))]
    pairs = zip(suffixes, cell, strict=True)
    return [each for suffix, part in pairs for each in _expand(f"{name}_{suffix}", [], part)]

"""A formula of outputs and inputs, as a tree. It is parsed, and never run as Python."""

from __future__ import annotations

import ast
import keyword
import math
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

from botorch_extreme.core.arguments import did_you_mean
from botorch_extreme.quantities.curves import is_labelled

MAX_LENGTH = 4000
CONSTANTS = {"pi": math.pi, "e": math.e}
_OF_ONE = ("sqrt", "exp", "log", "log10", "abs", "sin", "cos", "tan", "tanh")
_OPERATORS = {
    ast.Add: "add",
    ast.Sub: "sub",
    ast.Mult: "mul",
    ast.Div: "div",
    ast.Pow: "pow",
    ast.USub: "neg",
    ast.UAdd: "positive",
    ast.Lt: "lt",
    ast.LtE: "le",
    ast.Gt: "gt",
    ast.GtE: "ge",
}
_ELEMENTWISE: dict[str, Callable[..., Tensor]] = {
    **{name: getattr(torch, name) for name in (*_OF_ONE, *_OPERATORS.values(), "hypot", "where")},
    "max": lambda *values: reduce(torch.maximum, values),
    "min": lambda *values: reduce(torch.minimum, values),
}
EXTREMES = {"max": 1, "min": -1}
"""The reductions that pick one entry, with the sign that makes it the greatest."""

SUMS = ("sum", "mean", "integral", "last")
"""The reductions that are weighted sums of the entries."""

FUNCTIONS = (*EXTREMES, *SUMS, *_OF_ONE, "hypot")


@dataclass(frozen=True)
class Variable:
    """An input, an output or another quantity.

    Attributes:
        name: Its name.
        key: Selects from a vector: a label, a place, or the two ends of a range of places. Of an
            input that takes names, it gives 1 for that name and 0 for any other.
    """

    name: str
    key: str | float | tuple[float, float] | None = None


@dataclass(frozen=True)
class Call:
    """A function that acts entry by entry."""

    function: str
    arguments: tuple[Node, ...]


@dataclass(frozen=True)
class Reduction:
    """A function that makes one number of a vector: one of `EXTREMES` or `SUMS`."""

    kind: str
    argument: Node

    def without_abs(self) -> tuple[Node, bool]:
        """Return the argument, less the `abs` of a greatest magnitude, and whether it had one."""
        argument = self.argument
        is_maximum = EXTREMES.get(self.kind) == 1
        if is_maximum and isinstance(argument, Call) and argument.function == "abs":
            return argument.arguments[0], True
        return argument, False


Leaf = Variable | Reduction
Node = float | Call | Leaf


def parse(text: str) -> Node:
    """Return the tree of a formula. A name that is no identifier stands between backticks."""
    if len(text) > MAX_LENGTH:
        raise ValueError(f"A formula is longer than the limit of {MAX_LENGTH} characters.")
    names: dict[str, str] = {}

    def stand_in(found: re.Match[str]) -> str:
        if found[1] is None:  # a label in quotes stays as it is
            return "**" if found[0] == "^" else found[0]
        names[key := f"_quoted_{len(names)}"] = found[1]
        return key

    plain = re.sub(r"""`([^`]+)`|'[^']*'|"[^"]*"|\^""", stand_in, text)
    try:
        return _tree(ast.parse(plain.replace("\n", " ").strip(), mode="eval").body, names)
    except (SyntaxError, RecursionError, MemoryError, OverflowError):
        raise ValueError(
            f"{text!r:.200} is no formula, such as 'max(abs(force)) / area'. A name with spaces or "
            "signs in it stands between backticks."
        ) from None


def quoted(name: str) -> str:
    """Return a name as a formula writes it."""
    is_plain = re.fullmatch(r"[A-Za-z]\w*", name, re.ASCII) and not keyword.iskeyword(name)
    return name if is_plain else f"`{name}`"


def _tree(node: ast.expr, names: dict[str, str]) -> Node:
    def call(function: str, *arguments: ast.expr) -> Call:
        return Call(function, tuple(_tree(each, names) for each in arguments))

    match node:
        case ast.Constant(value=int() | float() as number) if not isinstance(number, bool):
            return float(number)
        case ast.Name(id=name):
            return Variable(names.get(name, name))
        case ast.Subscript(ast.Name(id=name), key):
            return Variable(names.get(name, name), _key(key))
        case ast.BinOp(left, operator, right) if type(operator) in _OPERATORS:
            return call(_OPERATORS[type(operator)], left, right)
        case ast.UnaryOp(sign, operand) if type(sign) in _OPERATORS:
            return call(_OPERATORS[type(sign)], operand)
        case ast.IfExp(ast.Compare(ast.Name(id=name), [ast.Eq()], [ast.Constant(str(x))]), yes, no):
            condition = Call("gt", (Variable(names.get(name, name), x), 0.5))
            return Call("where", (condition, _tree(yes, names), _tree(no, names)))
        case ast.IfExp(ast.Compare(left, [test], [right]), yes, no) if type(test) in _OPERATORS:
            condition = call(_OPERATORS[type(test)], left, right)
            return Call("where", (condition, _tree(yes, names), _tree(no, names)))
        case ast.Call(ast.Name(id=name), [argument], []) if name in (*EXTREMES, *SUMS):
            return Reduction(name, _tree(argument, names))
        case ast.Call(ast.Name(id=name), arguments, []):
            _check_call(name, len(arguments))
            return call(name, *arguments)
    raise ValueError(
        f"A formula cannot hold {ast.unparse(node)!r:.200}. It has numbers, names, name[place], "
        f"+ - * / **, 'a if x < y else b', and the functions {', '.join(FUNCTIONS)}."
    )


def _check_call(name: str, count: int) -> None:
    if name not in FUNCTIONS:
        raise ValueError(
            f"There is no function {name!r}. {did_you_mean(name, FUNCTIONS, 'choices')}"
        )
    expected = 2 if name == "hypot" else 1
    if count != expected and not (name in EXTREMES and count):
        raise ValueError(f"{name} takes {('one value', 'two values')[expected - 1]}, not {count}.")


def _key(node: ast.expr) -> Any:
    def literal(each: ast.expr | None, default: float) -> Any:
        return default if each is None else ast.literal_eval(each)

    try:
        if isinstance(node, ast.Slice) and node.step is None:
            return float(literal(node.lower, -math.inf)), float(literal(node.upper, math.inf))
        key = ast.literal_eval(node)
        return key if isinstance(key, str) else float(key)
    except (TypeError, ValueError):
        raise ValueError(
            f"[{ast.unparse(node):.100}] selects nothing. Give a place or a label of the index, or "
            "a range of places, as in drift[2], stress['roof'] or force[60:]."
        ) from None


def evaluate(node: Node, resolve: Callable[[Leaf], Tensor]) -> Tensor:
    """Return a tree's value, given that of each of its `leaves`."""
    if isinstance(node, float):
        return torch.tensor(node, dtype=torch.double)
    if isinstance(node, Call):
        return _ELEMENTWISE[node.function](*(evaluate(each, resolve) for each in node.arguments))
    return resolve(node)


def leaves(node: Node) -> list[Leaf]:
    """Return the distinct variables and reductions of a tree, but not those inside a reduction."""
    if isinstance(node, Call):
        return list(dict.fromkeys(leaf for each in node.arguments for leaf in leaves(each)))
    return [] if isinstance(node, float) else [node]


def variables(node: Node, *, reduced: bool = False) -> Iterator[tuple[Variable, bool]]:
    """Yield every variable of a tree, and whether it is inside a reduction."""
    for leaf in leaves(node):
        if isinstance(leaf, Reduction):
            yield from variables(leaf.argument, reduced=True)
        else:
            yield leaf, reduced


def sum_weights(kind: str, index: np.ndarray) -> np.ndarray:
    """Return the weight of each entry in one of the `SUMS`."""
    if kind == "last":
        return np.r_[np.zeros(len(index) - 1), 1.0]
    if kind != "integral":
        return np.ones(len(index)) / (len(index) if kind == "mean" else 1)
    if is_labelled(index):
        raise ValueError("An integral needs a curve over numbers, and not labels. Use sum.")
    steps = np.diff(index)
    return (np.r_[steps, 0] + np.r_[0, steps]) / 2  # the trapezoidal rule


def written(node: Node) -> str:
    """Return a short text for a leaf, or for any tree, by which a table can name it."""
    if isinstance(node, float):
        return f"{node:g}"
    if isinstance(node, Reduction):
        return f"{node.kind}({written(node.argument)})"
    if isinstance(node, Variable):
        return node.name + written_key(node.key)
    parts = [written(each) for each in node.arguments]
    signs = {"add": "+", "sub": "-", "mul": "*", "div": "/", "pow": "**"}
    if node.function in signs:
        return f"({f' {signs[node.function]} '.join(parts)})"
    return f"-{parts[0]}" if node.function == "neg" else f"{node.function}({', '.join(parts)})"


def written_key(key: str | float | tuple[float, float] | None) -> str:
    """Return a selection as it follows a name."""
    if isinstance(key, tuple):
        return f"[{':'.join(f'{end:.6g}' if math.isfinite(end) else '' for end in key)}]"
    return "" if key is None else f"[{key}]" if isinstance(key, str) else f"[{key:.10g}]"

"""Arithmetic on earlier inputs, written as text. It is parsed, and never run as Python."""

from __future__ import annotations

import ast
import re
from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np
from scipy import special

from botorch_extreme.core.arguments import did_you_mean

MAX_LENGTH = 500
CONSTANTS = {"pi": np.pi, "e": np.e}
FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in ("sqrt", "exp", "log", "log10", "abs")},
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "tanh")},
    "gamma": special.gamma,
    "min": lambda *values: reduce(np.minimum, values),
    "max": lambda *values: reduce(np.maximum, values),
}
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
}
_COMPARISONS: dict[type, Callable[..., Any]] = {
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    ast.Eq: np.equal,
}


def _as_python(found: re.Match[str]) -> str:
    """Keep a name in quotes as it is, turn ^ into a power, and any space into a plain one."""
    return found[1] or ("**" if found[0] == "^" else " ")


class Formula:
    """A checked formula.

    Args:
        key: Where it was given, for messages.
        text: Such as `"exp(1.5 + 0.4 * hs**0.4)"`.
        known: The inputs that it may use.
        labels: The names that some of those take. Such an input can only be compared with one.

    Attributes:
        names: The known names that it uses.
    """

    def __init__(
        self, key: str, text: str, known: Sequence[str], labels: Mapping[str, Sequence[str]] = {}
    ) -> None:
        self._key, self._known = key, list(known)
        self._labels = {name: each for name, each in labels.items() if name in known}
        self.names: set[str] = set()
        if len(text) > MAX_LENGTH:
            raise ValueError(f"`{key}` is longer than the limit of {MAX_LENGTH} characters.")
        try:
            plain = re.sub(r"('[^']*'|\"[^\"]*\")|\^|\s+", _as_python, text.strip())
            self._tree = ast.parse(plain, mode="eval").body
            first = {name: np.array(each[:1]) for name, each in self._labels.items()}
            self(dict.fromkeys(known, np.ones(1)) | first)
        except (SyntaxError, RecursionError, MemoryError, OverflowError):
            raise ValueError(
                f"`{key}` must be a number, or a formula such as '2 * sqrt(hs)', not {text!r}."
            ) from None

    @np.errstate(all="ignore")
    def __call__(self, values: Mapping[str, np.ndarray]) -> Any:
        """Evaluate the formula element by element. It gives NaN where it is undefined."""
        return self._value(self._tree, values)

    def _value(self, node: ast.expr, values: Mapping[str, np.ndarray]) -> Any:
        def of(*nodes: ast.expr) -> list[Any]:
            return [self._value(each, values) for each in nodes]

        match node:
            case ast.Constant(value=int() | float() as number) if not isinstance(number, bool):
                return float(number)
            case ast.IfExp(ast.Compare(ast.Name(name), [ast.Eq()], [ast.Constant(x)]), yes, no) if (
                x in self._labels.get(name, ())
            ):
                self.names.add(name)
                return np.where(values[name] == x, *of(yes, no))
            case ast.Name(id=name) if name in self._labels:
                names = list(self._labels[name])
                raise ValueError(
                    f"`{self._key}` uses {name!r}, which is one of the names {names}. Compare it "
                    f'with one, as in "2 if {name} == {names[0]!r} else 1".'
                )
            case ast.Name(id=name) if name in self._known:
                self.names.add(name)
                return values[name]
            case ast.Name(id=name) if name in CONSTANTS:
                return CONSTANTS[name]
            case ast.Name(id=name):
                hint = did_you_mean(name, self._known, "earlier inputs")
                raise ValueError(f"`{self._key}` uses {name!r}, which is no earlier input. {hint}")
            case ast.BinOp(left, operator, right) if type(operator) in _OPERATORS:
                return _OPERATORS[type(operator)](*of(left, right))
            case ast.UnaryOp(sign, operand) if type(sign) in _OPERATORS:
                return _OPERATORS[type(sign)](*of(operand))
            case ast.IfExp(ast.Compare(left, [test], [right]), yes, no) if (
                type(test) in _COMPARISONS
            ):
                return np.where(_COMPARISONS[type(test)](*of(left, right)), *of(yes, no))
            case ast.Call(ast.Name(id=name), arguments, []):
                return self._function(name, len(arguments))(*of(*arguments))
        raise ValueError(
            f"`{self._key}` cannot hold {ast.unparse(node)!r}. A formula has numbers, earlier "
            f"inputs, + - * / **, 'a if x < y else b', and the functions {', '.join(FUNCTIONS)}."
        )

    def _function(self, name: str, count: int) -> Callable[..., Any]:
        if name not in FUNCTIONS:
            hint = did_you_mean(name, list(FUNCTIONS), "functions")
            raise ValueError(f"`{self._key}` uses {name!r}, which is no function. {hint}")
        several = name in ("min", "max")
        if count == 0 or (count > 1) != several:
            takes = "two or more values" if several else "one value"
            raise ValueError(f"`{self._key}`: {name} takes {takes}, not {count}.")
        return FUNCTIONS[name]

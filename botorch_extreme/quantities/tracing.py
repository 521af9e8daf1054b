"""The formula of a Python function, found by calling it with symbols in place of numbers.

A formula can be stored, and can be carried through models of the parts at a million points. The
function is called once for each way through its branches, so `max`, `min` and `if` work too.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any

import numpy as np

from botorch_extreme.quantities.formula import FUNCTIONS, parse, quoted

_MOST_BRANCHES = 6  # in a row
_SIGNS = {"add": "+", "sub": "-", "mul": "*", "truediv": "/", "pow": "**"}
_COMPARISONS = {"lt": "<", "le": "<=", "gt": ">", "ge": ">="}
_UFUNCS = {
    **{name: f"{name}({{}})" for name in FUNCTIONS},
    "add": "({} + {})",
    "subtract": "({} - {})",
    "multiply": "({} * {})",
    "divide": "({} / {})",
    "power": "({} ** {})",
    "square": "({} ** 2)",
    "negative": "(-{})",
    "absolute": "abs({})",
    "hypot": "hypot({}, {})",
    "maximum": "max({}, {})",
    "minimum": "min({}, {})",
}


class _Branch(BaseException):
    """The function has come to a condition whose answer is not yet chosen."""


class _Symbol:
    """A formula's text, which grows as the function calculates with it.

    Whatever it does not define raises an error, so no formula is ever a guess.
    """

    def __init__(self, text: str, answers: list[bool]) -> None:
        self.text, self._answers = text, answers

    def _made(self, template: str, *operands: Any) -> _Symbol:
        return _Symbol(template.format(*map(_text, operands)), self._answers)

    def _decided(self, sign: str, other: Any) -> bool:
        if not self._answers:
            raise _Branch(f"{self.text} {sign} {_text(other)}")
        return self._answers.pop(0)

    def _refuse(self, *_: Any) -> Any:
        raise TypeError

    __bool__ = __eq__ = __iter__ = __array__ = __str__ = __repr__ = _refuse

    def __neg__(self) -> _Symbol:
        return self._made("(-{})", self)

    def __abs__(self) -> _Symbol:
        return self._made("abs({})", self)

    def __getitem__(self, label: str) -> _Symbol:
        # pandas takes some numbers as positions and others as places, so only a label is certain.
        if not isinstance(label, str):
            raise TypeError
        return _Symbol(f"{self.text}[{label!r}]", self._answers)

    def __getattr__(self, name: str) -> Callable[..., _Symbol]:
        if name not in ("max", "min", "sum", "mean", "abs"):
            raise AttributeError(name)

        def method(axis: None = None, dtype: None = None, out: None = None) -> _Symbol:
            if (axis, dtype, out) != (None, None, None):
                raise TypeError
            return self._made(f"{name}({{}})", self)

        return method

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Any, **options: Any) -> Any:
        if method != "__call__" or options or ufunc.__name__ not in _UFUNCS:
            return NotImplemented
        return self._made(_UFUNCS[ufunc.__name__], *operands)


def _define_operators() -> None:
    for name, sign in _SIGNS.items():
        form = f"({{}} {sign} {{}})"
        setattr(_Symbol, f"__{name}__", lambda a, b, form=form: a._made(form, a, b))
        setattr(_Symbol, f"__r{name}__", lambda a, b, form=form: a._made(form, b, a))
    for name, sign in _COMPARISONS.items():
        setattr(_Symbol, f"__{name}__", lambda a, b, sign=sign: a._decided(sign, b))


_define_operators()


def _text(value: Any) -> str:
    if isinstance(value, _Symbol):
        return value.text
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise TypeError
    return f"({float(value)!r})" if value < 0 else repr(float(value))


def trace(function: Callable[..., Any], names: Sequence[str]) -> str | None:
    """Return the formula of a function of these keywords, or None if it does anything else."""

    def follow(answers: list[bool]) -> str:
        left = list(answers)
        try:
            return _text(function(**{name: _Symbol(quoted(name), left) for name in names}))
        except _Branch as branch:
            if len(answers) == _MOST_BRANCHES:
                raise TypeError from None
            return f"({follow([*answers, True])} if {branch} else {follow([*answers, False])})"

    try:
        parse(text := follow([]))
    except Exception:  # the function may raise anything
        return None
    return text

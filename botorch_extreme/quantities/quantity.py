"""A known formula or function of outputs and inputs, and its value for one run."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from botorch_extreme.quantities import formula
from botorch_extreme.quantities.curves import Curve, has_entries, is_labelled
from botorch_extreme.quantities.formula import Leaf, Node, Reduction, Variable
from botorch_extreme.quantities.tracing import trace


class RunValues(NamedTuple):
    """One run's inputs, constants and results by name.

    In an Ax loop a metric may be both: its last value, and its curve over the progression. An
    input that takes names has its name among the numbers.
    """

    numbers: Mapping[str, Any]
    curves: Mapping[str, Curve]


@dataclass(frozen=True)
class Quantity:
    """What is calculated from each run.

    Attributes:
        text: The formula, or the name of a function that has none.
        names: The variables that it needs. None if a function takes any keyword.
        tree: The formula's tree, if it has one.
        function: Otherwise the function, unless a stored study names one that this process lacks.
    """

    text: str
    names: tuple[str, ...] | None
    tree: Node | None = None
    function: Callable[..., Any] | None = None

    @classmethod
    def read(cls, given: Any) -> Quantity:
        """Check a formula, a function, or the stored form of either."""
        if isinstance(given, Quantity):
            return given
        if isinstance(given, str):
            return cls.of_tree(given, formula.parse(given))
        if isinstance(given, Mapping) and set(given) == {"function", "names"}:
            return cls(given["function"], given["names"] and tuple(given["names"]))
        if not callable(given):
            raise TypeError(
                f"A quantity is a formula such as 'max(drift)', or a function, not {given!r:.60}."
            )
        parameters = inspect.signature(given).parameters.values()
        names = None
        if all(each.kind != each.VAR_KEYWORD for each in parameters):
            names = tuple(each.name for each in parameters if each.default is each.empty)
            if text := trace(given, names):
                return cls.read(text)
        return cls(getattr(given, "__name__", type(given).__name__), names, function=given)

    @classmethod
    def of_tree(cls, text: str, tree: Node) -> Quantity:
        """Return the quantity of a parsed formula."""
        names = dict.fromkeys(variable.name for variable, _ in formula.variables(tree))
        return cls(text, tuple(names), tree)

    @property
    def vectors(self) -> set[str]:
        """The names that a formula reduces or selects from, of which some must be vectors."""
        found = () if self.tree is None else formula.variables(self.tree)
        return {each.name for each, reduced in found if reduced or each.key is not None}

    @property
    def is_absent(self) -> bool:
        """Whether it is a function of which a stored study has only the name. It has no values."""
        return self.tree is None and self.function is None

    def encode(self) -> Any:
        """Return plain JSON values that `read` takes. A function leaves only its name."""
        if self.tree is not None:
            return self.text
        return {"function": self.text, "names": self.names and list(self.names)}

    def of_run(self, run: RunValues) -> float | Curve:
        """Return its value for one run, which may not be finite."""
        if self.tree is not None:
            return value_of(self.tree, run)
        if self.function is None:
            return math.nan
        known = {**run.numbers, **run.curves}
        arguments = {name: known[name] for name in self.names or known}
        result = self.function(
            **{name: x.series(name) if isinstance(x, Curve) else x for name, x in arguments.items()}
        )
        return Curve.read("its value", result) if has_entries(result) else float(result)


def read_quantities(option: str, given: Any) -> dict[str, Quantity] | None:
    """Check quantities by name."""
    if not isinstance(given, Mapping) or not all(isinstance(n, str) and n.strip() for n in given):
        raise TypeError(
            f"{option} must give each a name, as in {{'worst': 'max(drift)'}}, not {given!r:.60}."
        )
    quantities = {}
    for name, each in given.items():
        try:
            quantities[name] = Quantity.read(each)
        except ValueError as error:
            raise ValueError(f"The quantity {name!r}: {error}") from None
    return quantities or None


def check_named_inputs(what: str, quantity: Quantity, labels: Mapping[str, Sequence[str]]) -> None:
    """Refuse a formula that calculates with an input's name, or compares it with a wrong one."""
    for variable, _ in () if quantity.tree is None else formula.variables(quantity.tree):
        if variable.name in labels and variable.key not in (names := labels[variable.name]):
            raise ValueError(
                f"{what} uses {variable.name!r}, which is one of the names {list(names)}. Compare "
                f'it with one, as in "2 if {variable.name} == {names[0]!r} else 1".'
            )


def value_of(node: Node, run: RunValues, *, reduced: bool = False) -> float | Curve:
    """Return a tree's value for one run. `reduced` says that it is inside a reduction."""
    indexes: list[np.ndarray] = []

    def resolve(leaf: Leaf) -> Tensor:
        found = _reduce(leaf, run) if isinstance(leaf, Reduction) else _select(leaf, run, reduced)
        if not isinstance(found, Curve):
            return torch.tensor(found, dtype=torch.double)
        indexes.append(found.index)
        if not found.has_index(indexes[0]) and sorted(found.index) != sorted(indexes[0]):
            raise ValueError(
                f"{formula.written(leaf)} has another index than the vector before it, so they "
                "cannot be combined entry by entry. Give both the same index"
            )
        return torch.from_numpy(found.on(indexes[0]))

    value = formula.evaluate(node, resolve)
    return Curve(indexes[0], value.numpy()) if indexes else float(value)


def _reduce(node: Reduction, run: RunValues) -> float:
    curve = value_of(node.argument, run, reduced=True)
    if not isinstance(curve, Curve):
        raise ValueError(
            f"{formula.written(node)} needs a vector, but {formula.written(node.argument)} is one "
            "number. A tuple of two, or a JSON list of two, is a value and its standard error. "
            "Give two parts as a Series, or as a JSON object"
        )
    if sign := formula.EXTREMES.get(node.kind):
        return float(sign * (sign * curve.values).max())
    return float(formula.sum_weights(node.kind, curve.index) @ curve.values)


def _select(variable: Variable, run: RunValues, reduced: bool) -> float | Curve:
    name, key = variable.name, variable.key
    if key is None:
        if name in run.curves and (reduced or name not in run.numbers):
            return run.curves[name]
        return run.numbers[name] if name in run.numbers else formula.CONSTANTS[name]
    if isinstance(run.numbers.get(name), str):
        return float(run.numbers[name] == key)
    if name not in run.curves:
        raise ValueError(f"{name} is one number, so nothing can be selected from it")
    index, values = run.curves[name].index, run.curves[name].values
    if isinstance(key, str) or is_labelled(index):
        label = key if isinstance(key, str) else formula.written_key(key)[1:-1]
        if not is_labelled(index) or label not in index:
            raise ValueError(f"{name} has no entry {key!r}. Its index begins {index[:8].tolist()}")
        return float(values[index == label][0])
    if isinstance(key, tuple):
        inside = (key[0] <= index) & (index <= key[1])
        return (
            Curve(index[inside], values[inside]) if inside.any() else Curve(index, values * np.nan)
        )
    return float(np.interp(key, index, values, left=np.nan, right=np.nan))

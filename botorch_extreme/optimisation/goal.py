"""What a design should minimise, and what it must meet."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from botorch_extreme.core.arguments import did_you_mean
from botorch_extreme.core.focus import Quantile
from botorch_extreme.inputs import InputDistribution
from botorch_extreme.inputs.univariate.arrays import check_single
from botorch_extreme.quantities import formula
from botorch_extreme.quantities.formula import Call, Leaf, Variable
from botorch_extreme.quantities.limits import SYSTEM, Bound, Limit
from botorch_extreme.quantities.quantity import Quantity, check_named_inputs
from botorch_extreme.runs.crashes import CrashRegion
from botorch_extreme.runs.table import RunTable

Columns = Mapping[str, np.ndarray]


@dataclass(frozen=True)
class Cost:
    """What is minimised: a function of the design and of outputs' means, or an output's quantile.

    Attributes:
        quantity: The function.
        quantile: If given, the function is one output, of which this quantile is meant.
    """

    quantity: Quantity
    quantile: Quantile | None = None

    @classmethod
    def read(cls, option: str, given: Any) -> Cost:
        """Check a formula, a function, `{output: Quantile}`, or the stored form of any of them."""
        if isinstance(given, Cost):
            return given
        if isinstance(given, Mapping) and len(given) == 1:
            ((name, quantile),) = given.items()
            if isinstance(quantile, Mapping) and set(quantile) in ({"sf"}, {"cdf"}):
                quantile = Quantile(**quantile)
            if isinstance(name, str) and isinstance(quantile, Quantile):
                return cls(Quantity.of_tree(name, Variable(name)), quantile)
        try:
            return cls(Quantity.read(given))
        except TypeError:
            raise TypeError(
                f"{option} must be a formula such as 'depth * width', a function, or one quantile, "
                f"as in {{'load': Quantile(sf=1e-4)}}. It is {given!r:.60}."
            ) from None
        except ValueError as error:
            raise ValueError(f"{option}: {error}") from None

    def encode(self) -> Any:
        """Return plain JSON values that `read` takes."""
        if self.quantile is None:
            return self.quantity.encode()
        return {self.quantity.text: self.quantile.encode()}

    def __str__(self) -> str:
        if self.quantile is None:
            return self.quantity.text
        ((side, p),) = self.quantile.encode().items()
        event = "exceeds" if side == "sf" else "stays below"
        return f"the value that {self.quantity.text} {event} with probability {p:.3g}"

    def outputs(self, inputs: InputDistribution) -> list[str]:
        """Return the outputs or quantities that it uses."""
        known = {*inputs.names, *inputs.constants}
        if self.quantity.tree is not None and self.quantile is None:
            known |= set(formula.CONSTANTS)
        return [name for name in self.quantity.names or () if name not in known]

    def check(self, inputs: InputDistribution) -> None:
        """Refuse a cost that no design fixes."""
        if not inputs.designs:
            raise ValueError(
                "There is nothing to choose, so minimize has no use. Make an input a design "
                "variable, as in Design(0.3, 0.8), or in a study file `design = [0.3, 0.8]`."
            )
        _check_formula("minimize", self.quantity, inputs)

    def of(self, inputs: InputDistribution, columns: Columns) -> np.ndarray:
        """Return the `m` costs, from `m` values of each design variable and each output's mean."""
        quantity = self.quantity
        if quantity.tree is not None:
            return _values(quantity.tree, inputs, columns)
        if quantity.function is None:
            raise ValueError(
                "The function in minimize cannot be stored. Pass minimize= again, to `best_design` "
                "or with the other options. Every run is kept."
            )
        costs = []
        for row in zip(*columns.values(), strict=True):
            known: dict[str, Any] = {**inputs.constants, **dict(zip(columns, row, strict=True))}
            known |= {name: each.value(known[name]) for name, each in inputs.designs.items()}
            costs.append(quantity.function(**{n: known[n] for n in quantity.names or known}))
        return np.array(costs, dtype=float)


@dataclass(frozen=True)
class Constraint:
    """An inequality among design variables, as two sides of which the first may not be greater."""

    text: str
    lesser: formula.Node
    greater: formula.Node

    @classmethod
    def read(cls, text: Any) -> Constraint:
        """Parse an inequality such as `"width <= 2 * depth"`."""
        if isinstance(text, Constraint):
            return text
        try:
            tree = formula.parse(f"1 if {text} else 0") if isinstance(text, str) else None
        except ValueError:
            tree = None
        match tree:
            case Call("where", (Call("le" | "lt", (left, right)), 1.0, 0.0)):
                return cls(text, left, right)
            case Call("where", (Call("ge" | "gt", (left, right)), 1.0, 0.0)):
                return cls(text, right, left)
        raise ValueError(
            f"A constraint is two formulas with one <= or >= between them, such as "
            f"'width <= 2 * depth', and not {text!r:.200}."
        )

    def check(self, inputs: InputDistribution) -> None:
        """Refuse any name but those of design variables and constants."""
        quantity = Quantity.of_tree(self.text, Call("sub", (self.greater, self.lesser)))
        _check_formula(f"The constraint {self.text!r}", quantity, inputs)
        for name in Cost(quantity).outputs(inputs):
            hint = did_you_mean(name, list(inputs.designs), "design variables")
            raise ValueError(
                f"The constraint {self.text!r} uses {name!r}, which is no design variable. {hint} "
                "An output takes a Limit."
            )

    def slack(self, inputs: InputDistribution, columns: Columns) -> np.ndarray:
        """Return by how much each of `m` designs meets it, or minus by how much it does not."""
        lesser, greater = (_values(side, inputs, columns) for side in (self.lesser, self.greater))
        # A design that lies on the border must not fail by rounding.
        return greater - lesser + 1e-13 * (abs(greater) + abs(lesser))


def read_constraints(option: str, given: Any) -> tuple[Constraint, ...] | None:
    """Check one inequality, or a list of them."""
    listed = given if isinstance(given, list | tuple) else [given]
    return tuple(map(Constraint.read, listed)) or None


def _check_formula(what: str, quantity: Quantity, inputs: InputDistribution) -> None:
    check_single(what, quantity.names or (), inputs.arrays)
    for name in quantity.names or ():
        if name in inputs.names and name not in inputs.designs:
            raise ValueError(
                f"{what} uses the random input {name!r}, which no design fixes. Declare a quantity "
                "that uses it, and name that."
            )
    check_named_inputs(what, quantity, inputs.labels)
    for name in quantity.vectors - set(inputs.labels):
        raise ValueError(
            f"{what} uses the entries of {name!r}. Declare a quantity that makes one number of "
            "them, and name that."
        )


def _values(tree: formula.Node, inputs: InputDistribution, columns: Columns) -> np.ndarray:
    known: dict[str, Any] = {**formula.CONSTANTS, **inputs.constants, **columns}

    def resolve(leaf: Leaf) -> Tensor:
        assert isinstance(leaf, Variable)
        values = torch.tensor(known[leaf.name], dtype=torch.double)
        if leaf.key is None:
            return values
        return (values.round() == inputs.position(leaf.name, leaf.key)).double()

    count = len(next(iter(columns.values())))
    return formula.evaluate(tree, resolve).expand(count).numpy()


class Requirement(NamedTuple):
    """The greatest acceptable probability of passing any of some bounds, under a limit's name."""

    name: str
    bounds: Sequence[Bound]
    probability: float


@dataclass(frozen=True)
class Goal:
    """A cost to minimise over the design variables of some inputs, and all that must be met.

    The `crashes` rule out designs whose safety no run could show.
    """

    inputs: InputDistribution
    cost: Cost
    requirements: Sequence[Requirement]
    constraints: Sequence[Constraint]
    crashes: CrashRegion | None = None

    def avoiding_crashes(self, runs: RunTable) -> Goal:
        """Return the same goal, with any region in which the runs have surely crashed."""
        crashes = CrashRegion.of(runs, self.inputs)
        return replace(self, crashes=crashes) if crashes and crashes.is_certain else self

    @classmethod
    def of(
        cls,
        inputs: InputDistribution,
        cost: Cost,
        limits: Mapping[str, Limit],
        bounds: Sequence[Bound],
        constraints: Sequence[Constraint],
    ) -> Goal:
        """Return the goal in which each limit that has a target, or the system, must be met."""
        requirements = [
            Requirement(name, [b for b in bounds if name in (b.limit, SYSTEM)], limit.probability)
            for name, limit in limits.items()
            if limit.probability is not None
        ]
        return cls(inputs, cost, requirements, constraints)

    @property
    def columns(self) -> list[str]:
        """The outputs and quantities on which the choice depends."""
        bounded = (bound.column for each in self.requirements for bound in each.bounds)
        return sorted({*bounded, *self.cost.outputs(self.inputs)})


def check_goal(inputs: InputDistribution, cost: Cost, limits: Mapping[str, Limit]) -> None:
    """Refuse a cost and limits that leave no question for the runs to answer."""
    cost.check(inputs)
    if limits and all(limit.probability is None for limit in limits.values()):
        raise ValueError(
            "To choose a design, a limit needs its target, as in Limit(upper=1, probability=1e-4). "
            f"Give one to each limit that must be met, or to the system as {SYSTEM!r}."
        )
    if not limits and not cost.outputs(inputs):
        raise ValueError(
            f"minimize={str(cost)!r} uses no output, and there are no limits, so no run could "
            "change the choice. Give the limits that the design must meet."
        )

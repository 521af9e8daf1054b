"""The fidelities of a simulator, and what a run costs at each."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import pairwise
from numbers import Integral, Real
from typing import Any

from torch import Tensor

from botorch_extreme.core.arguments import did_you_mean

FIDELITY = "fidelity"
"""The name of the simulator's argument, of the column of runs, and of a study's Ax parameter."""

ROUNDING = 1e-9
"""The relative error that a sum of costs may have."""

Fidelity = str | int | float


@dataclass(frozen=True)
class Fidelities:
    """Fidelities in order of cost. The most expensive one is the target, which the answer is for.

    A level is a position in that order, counted from 0. A simulator without fidelities has
    `ONE_FIDELITY`, so that most code need not ask whether there are several.

    Attributes:
        names: Each one's name, which is text or a number.
        costs: What a run costs at each, in the units of the budget.
    """

    names: tuple[Any, ...]
    costs: tuple[float, ...]

    @classmethod
    def read(cls, name: str, given: Any) -> Fidelities:
        """Check a dict from names to costs, or the pairs that `encode` gives."""
        if isinstance(given, cls):
            return given
        if isinstance(given, list) and all(isinstance(x, list) and len(x) == 2 for x in given):
            given = dict(given)
        if not isinstance(given, Mapping) or len(given) < 2:
            raise ValueError(
                f"{name} must give the cost of a run at two or more fidelities, as in "
                f"{{'coarse': 0.1, 'fine': 1.0}}, not {given!r}."
            )
        texts = all(isinstance(key, str) and key and key == key.strip() for key in given)
        if not texts and not all(map(_is_finite, given)):
            raise ValueError(
                f"{name} must all be named by words, or all by numbers: {list(given)}."
            )
        for key, cost in given.items():
            if not (_is_finite(cost) and cost > 0):
                raise ValueError(f"The cost of the fidelity {key!r} must be above 0, not {cost!r}.")
        names = sorted(given, key=given.__getitem__)
        for cheaper, dearer in pairwise(names):
            if given[cheaper] == given[dearer]:
                raise ValueError(
                    f"The fidelities {cheaper!r} and {dearer!r} cost the same. Give the more "
                    "accurate one the greater cost."
                )
        kind = str if texts else int if all(isinstance(n, Integral) for n in names) else float
        return cls(tuple(map(kind, names)), tuple(float(given[each]) for each in names))

    def encode(self) -> list[list[Any]] | None:
        """Return pairs, since the keys of a JSON object cannot be numbers."""
        return [list(pair) for pair in zip(self.names, self.costs, strict=True)] if self else None

    def __bool__(self) -> bool:
        """Whether runs name their fidelity."""
        return self.finest is not None

    @property
    def columns(self) -> list[str]:
        """The column that a table of runs has for the fidelity, if it has one."""
        return [FIDELITY] if self else []

    @property
    def finest(self) -> Any:
        """The name of the target."""
        return self.names[-1]

    @property
    def target(self) -> int:
        """The level of the target."""
        return len(self.names) - 1

    def level(self, name: Any) -> int:
        """Return the level of a name, which a table may have as text, or in other capitals."""
        if name in self.names:
            return self.names.index(name)
        for level, known in enumerate(self.names):
            if _spelling(name) == _spelling(known):
                return level
        hint = did_you_mean(name, [str(known) for known in self.names], "fidelities")
        raise ValueError(f"There is no fidelity {name!r}. {hint}")

    def cost(self, names: Iterable[Any]) -> float:
        """Return what runs at these fidelities cost together."""
        total = math.fsum(self.costs[self.level(name)] for name in names)
        return int(total) if total.is_integer() else total

    def numbered(self, levels: Iterable[int]) -> Fidelities:
        """Return some of the levels, named by numbers up to 1 for the target, as in BoTorch."""
        names, costs = zip(*((k / self.target, self.costs[k]) for k in levels), strict=True)
        return Fidelities(names, costs)

    def interpolate(self, values: Tensor) -> Tensor:
        """Return the cost at any values of a numeric fidelity, linear between those named."""
        x, costs = values.new_tensor(sorted(zip(self.names, self.costs, strict=True))).T
        shares = ((values.unsqueeze(-1) - x[:-1]) / x.diff()).clamp(0, 1)
        return costs[0] + shares @ costs.diff()


ONE_FIDELITY = Fidelities((None,), (1.0,))


def _is_finite(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def _spelling(name: Any) -> Fidelity:
    text = str(name).strip().casefold()
    try:
        return float(text.replace(",", "."))
    except ValueError:
        return text

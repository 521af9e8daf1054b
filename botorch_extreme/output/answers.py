"""All that can be asked of one table of runs, whichever way it came in."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd

from botorch_extreme.diagnostics import FOR_VERDICTS
from botorch_extreme.diagnostics.base import Diagnostic
from botorch_extreme.inputs import InputDistribution
from botorch_extreme.optimisation.goal import Cost, read_constraints
from botorch_extreme.output.curve import CurveDistribution
from botorch_extreme.output.distribution import OutputDistribution, distribution_of
from botorch_extreme.output.governing import Origin
from botorch_extreme.output.reliability import reliability
from botorch_extreme.planning.options import StrategyOptions
from botorch_extreme.quantities.limits import Limit, read_limits
from botorch_extreme.quantities.quantity import Quantity
from botorch_extreme.runs import derived
from botorch_extreme.runs.rivals import QuantitySurrogate
from botorch_extreme.runs.table import RunTable

Asked = str | Callable[..., Any]
"""The name of an output or of a quantity, or a formula or a function of them."""


@dataclass(frozen=True)
class Answers:
    """All that can be asked of some runs.

    Attributes:
        options: Those of the study.
        runs: The table that they have prepared.
        surrogate: Fits its models.
        given: The values of any inputs that are fixed in every distribution.
        under: The inputs of every distribution, if they are not those of the options.
        diagnostics: Those whose warnings keep a design from being called safe.
    """

    options: StrategyOptions
    runs: RunTable
    surrogate: QuantitySurrogate
    given: Mapping[str, Any] = field(default_factory=dict)
    under: InputDistribution | None = None
    diagnostics: Sequence[Diagnostic] = FOR_VERDICTS

    def at(self, values: Mapping[str, Any]) -> Answers:
        """Return the same, with values given for some inputs."""
        return replace(self, given=values)

    def distribution(self, asked: Asked) -> Any:
        """Return the distribution of a number, or the `CurveDistribution` of a vector."""
        options, runs = self.options, self.runs
        if isinstance(asked, str):
            name, runs = asked, derived.with_column(runs, asked, options.inputs)
        else:
            name = f"{getattr(asked, '__name__', 'quantity').strip('<>')}()"
            runs = derived.with_quantity(runs, name, Quantity.read(asked), options.inputs)
        answers = replace(self, runs=runs)
        if name in runs.results:
            return answers.scalar(name)
        curve = CurveDistribution(answers._origin(name), answers.at({}).distribution)
        return curve.given(**self.given)

    def scalar(self, column: str) -> OutputDistribution:
        """Return the distribution of one of the table's numbers."""
        options, runs = self.options, self.runs
        if not len(runs.observations(column)[0]):
            where = f" at the fidelity {options.fidelities.finest!r}" if options.fidelities else ""
            causes = " ".join(["", *runs.warnings.get(column, ())])
            raise NoResultError(f"No run{where} has a result for {column!r} yet.{causes}")
        found = distribution_of(self._origin(column))
        return (found if self.under is None else found.under(self.under)).given(**self.given)

    def _origin(self, column: str) -> Origin:
        runs = self.runs.exact() if self.options.exact else self.runs
        return Origin(self.options, runs, self.surrogate, column)

    def with_limits(self, limits: Mapping[str, Limit] | None) -> Answers:
        """Return the same under other limits, if any are given."""
        if limits is None:
            return self
        options = replace(self.options, limits=read_limits("limits", limits))
        runs = derived.with_limits(self.runs, options.limits or {}, options.inputs)
        return replace(self, options=options, runs=runs)

    def with_goal(
        self, minimize: Any, limits: Mapping[str, Limit] | None, constraints: Sequence[str] | None
    ) -> Answers:
        """Return the same with another cost, other limits or other constraints, where given."""
        answers = self.with_limits(limits)
        options, runs = answers.options, answers.runs
        if minimize is not None:
            options = replace(options, minimize=Cost.read("minimize", minimize))
        if constraints is not None:
            options = replace(options, constraints=read_constraints("constraints", constraints))
        options.check_goal()
        if goal := options.goal(runs):
            runs = derived.steered_by_goal(runs, goal.columns, options.inputs)
        return replace(self, options=options, runs=runs)

    def reliability(self) -> pd.DataFrame:
        """Return the table of `Study.reliability`."""
        if not self.options.limits:
            raise ValueError(
                "There are no limits. Give them here or among the options, as in "
                "limits={'stress': Limit(upper=355, probability=1e-4)}."
            )
        inputs = self.options.inputs if self.under is None else self.under
        if unchosen := [name for name in inputs.designs if name not in self.given]:
            raise ValueError(
                f"The reliability depends on the design. Give one, as in given={{{unchosen[0]!r}: "
                "...}, or a cost to `minimize`, and take that of the best design."
            )
        return reliability(self.options.limits, self.runs.bounds, self.scalar)


class NoResultError(ValueError):
    """No run at the target fidelity has a result of some name."""

"""What a strategy keeps between requests, and saves with its client."""

from __future__ import annotations

import contextlib
import json
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

from ax.core.data import Data
from ax.core.experiment import Experiment
from ax.core.generator_run import GeneratorRun
from ax.exceptions.core import SearchSpaceExhausted

from botorch_extreme.ax.experiment import metadata
from botorch_extreme.ax.experiment.goal import check_outcome_constraints, with_goal
from botorch_extreme.ax.experiment.space import ExperimentDomain, check_inputs_present
from botorch_extreme.ax.experiment.trials import (
    Histories,
    Results,
    check_precision,
    read_histories,
    read_results,
    read_trials,
)
from botorch_extreme.inputs import InputDistribution
from botorch_extreme.inputs.storage import UnstoredInputsError, decode_inputs, encode_inputs
from botorch_extreme.planning.options import StrategyOptions
from botorch_extreme.planning.planner import Planner
from botorch_extreme.runs.table import RunTable
from botorch_extreme.search.domain import Domain
from botorch_extreme.search.search import NoCandidateError

_MOST_CHARACTERS = 3000  # the nodes take about 800 of the column's 4,096


class NothingLeftError(SearchSpaceExhausted, NoCandidateError):
    """Every allowed point has been tried. Ax's `Orchestrator` takes this as the end."""


class StrategyState:
    """Joins an experiment to a `Planner`.

    Args:
        stored: The inputs and options, as plain JSON. Empty until `adopt`, if they were too large.
        exact: The results as they were before Ax saved and rounded them.
    """

    def __init__(self, stored: dict[str, Any], exact: Results | None = None) -> None:
        self.stored = stored
        self._exact, self._unchecked = exact or {}, exact is not None
        self._adopted = False
        self._cached: tuple[Data, Results, Histories] | None = None

    @classmethod
    def of(cls, options: StrategyOptions) -> StrategyState:
        """Return a new state."""
        state = cls({"inputs": encode_inputs(options.inputs), **options.encode()})
        state.options = options
        return state

    def adopt(self, runs: Sequence[GeneratorRun]) -> None:
        """Load the exact results and any oversized settings from the generator runs, once."""
        if not self._adopted:
            self._exact, self._adopted = self._exact | metadata.noted_results(runs), True
        if not self.stored:
            if not (settings := metadata.stored_settings(runs)):
                raise ValueError(
                    "The strategy was stored without its generator runs, which hold its inputs. "
                    "Set it again, with `extreme_strategy`."
                )
            self.stored = json.loads(settings)

    @cached_property
    def oversize(self) -> str:
        """The inputs and options as JSON, if they are too large for Ax's column, or else empty."""
        text = json.dumps(self.stored)
        return text if len(text) > _MOST_CHARACTERS else ""

    def changed(
        self, inputs: InputDistribution | None, stochastic: bool | None, fidelities: Any
    ) -> StrategyState:
        """Return a state for the same results, with other inputs or another kind of surrogate."""
        stored = {name: value for name, value in self.stored.items() if name != "inputs"}
        stored["candidates"] = None  # they only restrict where new runs are made
        if fidelities is not None:
            stored["fidelities"] = fidelities
        if stochastic is not None and stochastic != stored.get("stochastic", False):
            stored |= dict.fromkeys(["criterion", "core_criterion", "variance", "exact"])
            stored["stochastic"] = stochastic
        options = StrategyOptions.decode(inputs or self.options.inputs, stored)
        if "options" in vars(self):  # a Python function is stored only by its name
            functions = ("surrogate", "quantities", "minimize")
            options = replace(options, **{name: getattr(self.options, name) for name in functions})
        state = StrategyState.of(options)
        state._exact, state._unchecked = self._exact, self._unchecked
        return state

    def __eq__(self, other: object) -> bool:
        return isinstance(other, StrategyState) and self.stored == other.stored

    def __deepcopy__(self, memo: dict[int, Any]) -> StrategyState:
        return self  # large, and its caches are keyed by content

    @property
    def has_designs(self) -> bool:
        """Whether any input is a design variable. This needs no inputs that were not stored."""
        return bool(self.stored["inputs"].get("designs"))

    @cached_property
    def planner(self) -> Planner:
        """The planner. Its options include the goal of the experiment that `trials` last read."""
        return Planner(self.options)

    @cached_property
    def options(self) -> StrategyOptions:
        """The strategy's own options, built lazily since Ax loads and drops a copy at each save."""
        stored = dict(self.stored)
        try:
            inputs = decode_inputs(stored.pop("inputs"))
        except UnstoredInputsError as error:
            raise ValueError(
                f"{error} Pass them again, with the same options as before: `client."
                f"set_generation_strategy(extreme_strategy(inputs, seed={stored['seed']}))`. "
                "Every trial is kept."
            ) from None
        return StrategyOptions.decode(inputs, stored)

    def results(self, experiment: Experiment, data: Data | None = None) -> Results:
        """Return an experiment's results, or those in `data`, to full precision."""
        data = experiment.lookup_data() if data is None else data
        if self._cached is None:  # the trials may come from another strategy
            self._exact = metadata.experiment_results(experiment) | self._exact
        if self._cached is None or self._cached[0] is not data:
            self._cached = data, read_results(data, self._exact), read_histories(data)
        return self._cached[1]

    def trials(
        self,
        experiment: Experiment,
        data: Data | None = None,
        chosen: Sequence[Mapping[str, Any]] = (),
    ) -> RunTable:
        """Read an experiment's trials, and add any points that are `chosen` as pending ones."""
        check_inputs_present(experiment, self.options.inputs)
        options = self.planner.options = with_goal(self.options, experiment)
        results = self.results(experiment, data)
        assert self._cached is not None
        runs = read_trials(experiment, options, results, self._cached[2], chosen)
        if self._unchecked and experiment.db_id is not None:
            self._unchecked = False
            check_precision(runs)
        return runs

    def points_left(self, experiment: Experiment) -> int | None:
        """Return the number of untried points, or None if there is no practical end to them."""
        inputs, constraints = self.options.inputs, self.options.constraints
        domain = Domain(inputs, constraints)
        with contextlib.suppress(ValueError):  # `suggest` raises it, unless its request fixes that
            domain = ExperimentDomain(experiment, inputs, {}, constraints=constraints)
        return self.planner.points_left(self.trials(experiment), domain)

    def suggest(
        self,
        experiment: Experiment,
        data: Data | None,
        chosen: Sequence[Mapping[str, Any]],
        held: Mapping[str, Any] | None,
    ) -> tuple[dict[str, Any], str]:
        """Return the parameters of the next run, and its purpose.

        Args:
            experiment: The trials so far.
            data: Results to use in place of the experiment's.
            chosen: Points of the same request, which are not trials yet.
            held: Parameters that the request fixes.
        """
        options = self.options
        domain = ExperimentDomain(
            experiment, options.inputs, held or {}, options.fidelities, options.constraints
        )
        chosen = [each for each in chosen if None not in map(each.get, options.inputs.names)]
        runs = self.trials(experiment, data, chosen)
        check_outcome_constraints(self.planner.options, experiment)
        if runs.results:
            options.check_names([*experiment.metrics, *runs.names])
        try:
            plan = self.planner.plan(runs, domain, domain.level)
        except NoCandidateError as error:
            raise NothingLeftError(str(error)) from None
        return domain.parameterization(plan.x, plan.level), plan.purpose

"""What a strategy keeps between requests, and saves with its client."""

from __future__ import annotations

import contextlib
import json
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import torch
from ax.core.data import Data
from ax.core.experiment import Experiment
from ax.core.generator_run import GeneratorRun
from ax.exceptions.core import SearchSpaceExhausted

from botorch_extreme.ax import metadata
from botorch_extreme.ax.experiment.space import (
    ExperimentDomain,
    check_inputs_present,
    fidelity_parameter,
)
from botorch_extreme.ax.experiment.trials import (
    Results,
    as_points,
    check_precision,
    read_results,
    read_trials,
)
from botorch_extreme.inputs import InputDistribution
from botorch_extreme.inputs.storage import UnstoredInputsError, decode_inputs, encode_inputs
from botorch_extreme.planning.options import StrategyOptions
from botorch_extreme.planning.search import NoCandidateError
from botorch_extreme.planning.selector import PointSelector
from botorch_extreme.planning.trials import TrialData

_MOST_CHARACTERS = 3000  # the nodes take about 800 of the column's 4,096


class NothingLeftError(SearchSpaceExhausted, NoCandidateError):
    """Every allowed point has been tried. Ax's `Orchestrator` takes this as the end."""


class StrategyState:
    """Joins an experiment to a `PointSelector`.

    Args:
        stored: The inputs and options, as plain JSON. Empty until `adopt`, if they were too large.
        exact: The results as they were before Ax saved and rounded them.
    """

    def __init__(self, stored: dict[str, Any], exact: Results | None = None) -> None:
        self.stored = stored
        self._exact, self._unchecked = exact or {}, exact is not None
        self._adopted = False
        self._read: tuple[Data, Results] | None = None

    @classmethod
    def of(cls, options: StrategyOptions) -> StrategyState:
        """Return a new state."""
        state = cls({"inputs": encode_inputs(options.inputs), **options.encode()})
        state.selector = PointSelector(options)
        return state

    def adopt(self, runs: Sequence[GeneratorRun]) -> None:
        """Take, once, what was stored in generator runs."""
        if not self._adopted:
            self._exact, self._adopted = self._exact | metadata.noted_results(runs), True
        if not self.stored:
            if not (settings := metadata.annexed_settings(runs)):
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
        stored["candidates"] = None  # they only say where runs may go
        if fidelities is not None:
            stored["fidelities"] = fidelities
        if stochastic is not None and stochastic != stored.get("stochastic", False):
            stored |= {
                "stochastic": stochastic,
                "criterion": None,
                "core_criterion": None,
                "variance": None,
            }
        state = StrategyState.of(
            StrategyOptions.decode(inputs or self.selector.options.inputs, stored)
        )
        state._exact, state._unchecked = self._exact, self._unchecked
        return state

    def __eq__(self, other: object) -> bool:
        return isinstance(other, StrategyState) and self.stored == other.stored

    def __deepcopy__(self, memo: dict[int, Any]) -> StrategyState:
        return self  # large, and its caches are keyed by content

    @cached_property
    def selector(self) -> PointSelector:
        """Decoded on first use, since Ax loads and drops a copy whenever it saves to a database."""
        stored = dict(self.stored)
        try:
            inputs = decode_inputs(stored.pop("inputs"))
        except UnstoredInputsError as error:
            raise ValueError(
                f"{error} Pass them again, with the same options as before: `client."
                f"set_generation_strategy(extreme_strategy(inputs, seed={stored['seed']}))`. "
                "Every trial is kept."
            ) from None
        return PointSelector(StrategyOptions.decode(inputs, stored))

    def results(self, experiment: Experiment, data: Data | None = None) -> Results:
        """Return an experiment's results, or those in `data`, to full precision."""
        data = experiment.lookup_data() if data is None else data
        if self._read is None:  # the trials may come from another strategy
            self._exact = metadata.experiment_results(experiment) | self._exact
        if self._read is None or self._read[0] is not data:
            self._read = data, read_results(data, self._exact)
        return self._read[1]

    def trials(
        self,
        experiment: Experiment,
        data: Data | None = None,
        chosen: Sequence[Mapping[str, Any]] = (),
    ) -> TrialData:
        """Read an experiment's trials, and add any points that are `chosen` as pending ones."""
        options = self.selector.options
        check_inputs_present(experiment, options.inputs)
        results = self.results(experiment, data)
        names, fidelities = options.inputs.names, options.fidelities
        trials, points, indices = read_trials(experiment, names, results, options.outputs)
        if trials.results:
            options.check_names("range", [*experiment.metrics, *trials.results])
        if self._unchecked and experiment.db_id is not None:
            self._unchecked = False
            check_precision(trials)
        trials = trials.with_pending(as_points(chosen, names))
        levels, runs = torch.zeros(len(trials.X), dtype=torch.long), [f"run {i}" for i in indices]
        if fidelities and (name := fidelity_parameter(experiment, fidelities)):
            levels = torch.tensor([fidelities.level(each.get(name)) for each in (*points, *chosen)])
            return trials.screened(options, runs, levels).split(levels, len(fidelities.names))
        return trials.screened(options, runs, levels)

    def points_left(self, experiment: Experiment) -> int | None:
        """Return the number of untried points, or None if there is no practical end to them."""
        selector = self.selector
        if (points := selector.finite_points()) is None:
            return None
        with contextlib.suppress(ValueError):  # `suggest` raises it, unless the request mends it
            points = points[
                ExperimentDomain(experiment, selector.options.inputs, {}).allows(points)
            ]
        return len(points[selector.untried(points, self.trials(experiment).X)].unique(dim=0))

    def suggest(
        self,
        stage: str,
        experiment: Experiment,
        data: Data | None,
        chosen: Sequence[Mapping[str, Any]],
        held: Mapping[str, Any] | None,
    ) -> dict[str, Any]:
        """Return the parameters of the next run.

        Args:
            stage: One of `STAGES`.
            experiment: The trials so far.
            data: Results to use in place of the experiment's.
            chosen: Points of the same request, which are not trials yet.
            held: Parameters that the request fixes.
        """
        inputs = self.selector.options.inputs
        domain = ExperimentDomain(experiment, inputs, held or {}, self.selector.options.fidelities)
        chosen = [each for each in chosen if None not in map(each.get, inputs.names)]
        trials = self.trials(experiment, data, chosen)
        try:
            return domain.parameterization(*self.selector.select(stage, domain, trials))
        except NoCandidateError as error:
            raise NothingLeftError(str(error)) from None

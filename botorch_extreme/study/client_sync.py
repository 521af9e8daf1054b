"""The Ax client of a study, kept in step with its runs."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from ax.api.client import Client
from ax.core.metric import Metric
from ax.core.objective import Objective
from ax.core.optimization_config import OptimizationConfig
from ax.core.parameter import ChoiceParameter, ParameterType

from botorch_extreme.ax import quiet
from botorch_extreme.ax.nodes import state_of
from botorch_extreme.ax.strategy import build_strategy
from botorch_extreme.core.fidelities import FIDELITY, ROUNDING, Fidelities, Fidelity
from botorch_extreme.models.runs import MAX_RUNS
from botorch_extreme.planning.options import StrategyOptions
from botorch_extreme.study.results import Run, default_output, now
from botorch_extreme.study.storage.store import RunStore


class ClientSync:
    """Chooses points with a `Client` in which trial `i` is run `i`.

    The runs are the truth. The client is brought up to date where Ax allows that, and is
    otherwise built again, which changes no later choice.
    """

    def __init__(self, options: StrategyOptions, store: RunStore) -> None:
        self.store, self._inputs = store, options.inputs
        self.options = replace(options, outputs=None)  # the client gets no others
        with _silence():
            self._build()

    def client(self, runs: Sequence[Run]) -> Client:
        """The client, holding exactly these runs."""
        outputs = self.store.outputs
        with _silence():
            if not self._can_reach(runs, outputs):
                self._build()
            self._sound = False
            if outputs and list(outputs) != self._outputs:
                self._name_outputs(outputs)
            for run in runs:
                if run.run == len(self._known):
                    self._client.attach_trial(run.parameters)
                    self._known.append((run.parameters, None))
                if self._known[run.run][1] != _ending(run):
                    self._end(run)
            self._sound = True
        return self._client

    def at_finest(self, status: str) -> list[Run]:
        """The current runs that have a status, without those of any coarse fidelity."""
        finest = self.options.fidelities and self.options.fidelities.finest
        return [run for run in self.store.with_status(status) if run.fidelity == finest]

    def cost(self, runs: Sequence[Run]) -> float:
        """What these runs take from a budget, whether they have ended or not."""
        fidelities = self.options.fidelities
        return fidelities.cost(run.fidelity for run in runs) if fidelities else len(runs)

    def choose(self, unsaved: Sequence[Run] = (), budget: float = math.inf) -> Run | None:
        """The next run, not yet recorded. The caller holds the store's `choosing` lock.

        Returns None if the budget has no room for a run that is worth making.
        """
        runs, fidelities = [*self.store.runs, *unsaved], self.options.fidelities
        left, held = budget * (1 + ROUNDING) - self.cost(runs), None
        if fidelities and len(runs) >= MAX_RUNS and budget < math.inf:
            return None
        if left < (fidelities.costs[-1] if fidelities else 1):
            if (fidelity := self._for_the_rest(runs, left)) is None:
                return None
            held = {FIDELITY: fidelity}
        client = self.client(runs)
        self._sound = False
        with _silence():
            (chosen,) = client.get_next_trials(max_trials=1, fixed_parameters=held).values()
        point: dict[str, Any] = {name: chosen[name] for name in self._inputs.names}
        run = Run(len(runs), point, self._strategy.current_node_name, "pending", started=now())
        run = replace(run, fidelity=chosen[FIDELITY]) if fidelities else run
        self._known.append((run.parameters, None))
        self._sound = True
        return run

    def _for_the_rest(self, runs: Sequence[Run], left: float) -> Fidelity | None:
        """The finest coarse fidelity that is of use, and costs no more than is `left`."""
        fidelities = self.options.fidelities
        if not fidelities or left < fidelities.costs[0]:
            return None
        self.client(runs)
        state = state_of(self._strategy)
        levels = state.selector.useful_levels(state.trials(self._strategy.experiment))
        return next(
            (fidelities.names[k] for k in levels[::-1] if fidelities.costs[k] <= left), None
        )

    def _build(self) -> None:
        self._strategy = build_strategy(self.options)
        self._client = Client()
        self._client.configure_experiment(
            parameters=self._inputs.ax_parameters()[: self._inputs.dim]
        )
        self._client.set_generation_strategy(self._strategy)
        if fidelities := self.options.fidelities:
            self._strategy.experiment.search_space.add_parameter(_fidelity_parameter(fidelities))
        self._known: list[tuple[dict[str, float], Any]] = []
        self._outputs: list[str] = []
        # Ax wants an objective before the first run, which may be what names the outputs.
        self._name_outputs([default_output(self._inputs.names)])
        self._sound = True

    def _name_outputs(self, outputs: Sequence[str]) -> None:
        experiment = self._strategy.experiment
        for name in outputs:
            if name not in experiment.metrics:
                experiment.add_metric(Metric(name=name))
        # `configure_optimization` parses its text with SymPy, which refuses names like "beta".
        objective = Objective(metric=experiment.metrics[outputs[0]], minimize=False)
        self._client.set_optimization_config(OptimizationConfig(objective=objective))
        for name in set(experiment.metrics) - set(outputs):
            experiment.remove_metric(name)
        self._outputs = list(outputs)

    def _can_reach(self, runs: Sequence[Run], outputs: Sequence[str]) -> bool:
        if not self._sound or len(runs) < len(self._known):
            return False
        renamed = list(outputs) != self._outputs
        return all(
            point == run.parameters
            and ending in (None, _ending(run))
            and not (renamed and ending and run.status == "completed")
            for (point, ending), run in zip(self._known, runs, strict=False)
        )

    def _end(self, run: Run) -> None:
        if run.status == "failed":
            self._client.mark_trial_failed(run.run, failed_reason=run.reason)
        else:
            data: dict[str, Any] = {
                name: (run.values[name], run.sems[name]) if name in run.sems else run.values[name]
                for name in self._outputs
            }
            self._client.complete_trial(run.run, raw_data=data)
        self._known[run.run] = (run.parameters, _ending(run))


def _fidelity_parameter(fidelities: Fidelities) -> ChoiceParameter:
    kinds = {str: ParameterType.STRING, int: ParameterType.INT, float: ParameterType.FLOAT}
    return ChoiceParameter(
        FIDELITY,
        kinds[type(fidelities.finest)],
        list(fidelities.names),
        is_ordered=True,
        is_fidelity=True,
        target_value=fidelities.finest,
        sort_values=not isinstance(fidelities.finest, str),
    )


def _ending(run: Run) -> Any:
    """What Ax knows of a run's end. One that awaits another try counts as not yet ended."""
    if run.status == "completed":
        return run.values, run.sems
    return "failed" if run.status == "failed" and not run.retry else None


@contextmanager
def _silence() -> Iterator[None]:
    with quiet(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Passing `(metric|objective)`", DeprecationWarning)
        warnings.filterwarnings("ignore", "Parameterization .* out-of-design", RuntimeWarning)
        yield

"""The Ax client of a study, kept in step with its runs."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from ax.api.client import Client
from ax.core.metric import Metric
from ax.core.objective import Objective
from ax.core.optimization_config import OptimizationConfig

from botorch_extreme.ax import quiet
from botorch_extreme.ax.strategy import build_strategy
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
                    self._client.attach_trial(run.inputs)
                    self._known.append((run.inputs, None))
                if self._known[run.run][1] != _ending(run):
                    self._end(run)
            self._sound = True
        return self._client

    def choose(self, unsaved: Sequence[Run] = ()) -> Run:
        """The next run, not yet recorded. The caller holds the store's `choosing` lock."""
        runs = [*self.store.runs, *unsaved]
        client = self.client(runs)
        self._sound = False
        with _silence():
            (parameters,) = client.get_next_trials(max_trials=1).values()
        point: dict[str, Any] = {name: parameters[name] for name in self._inputs.names}
        self._known.append((point, None))
        self._sound = True
        return Run(len(runs), point, self._strategy.current_node_name, "pending", started=now())

    def _build(self) -> None:
        self._strategy = build_strategy(self.options)
        self._client = Client()
        self._client.configure_experiment(
            parameters=self._inputs.ax_parameters()[: self._inputs.dim]
        )
        self._client.set_generation_strategy(self._strategy)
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
            point == run.inputs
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
        self._known[run.run] = (run.inputs, _ending(run))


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

"""All uses of Ax's private attributes, kept in one place."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any

import wrapt
from ax.adapter.base import Adapter
from ax.api.client import Client
from ax.core.data import Data
from ax.core.experiment import Experiment
from ax.core.generator_run import GeneratorRun
from ax.generation_strategy.generation_node import GenerationNode
from ax.generation_strategy.generation_strategy import GenerationStrategy
from ax.service.utils.best_point_mixin import BestPointMixin


def experiment_and_strategy(source: Any) -> tuple[Experiment, GenerationStrategy | None]:
    """Return the experiment and any strategy of a client, an orchestrator or an experiment."""
    if isinstance(source, Experiment):
        return source, None
    if isinstance(source, Client):
        experiment, strategy = source._maybe_experiment, source._maybe_generation_strategy
    elif hasattr(source, "_generation_strategy"):  # an AxClient, which Ax 1.4 no longer has
        experiment, strategy = source._experiment, source._generation_strategy
    elif hasattr(source, "generation_strategy"):
        experiment, strategy = source.experiment, source.generation_strategy
    else:
        raise TypeError(
            "Expected an ax.api.client.Client, an AxClient, an Orchestrator or an Experiment, not "
            f"{type(source).__name__}."
        )
    if experiment is None:
        raise ValueError(
            "The client has no experiment. Call `configure_experiment` first, or for an AxClient, "
            "`create_experiment`."
        )
    return experiment, strategy


def generator_runs(strategy: GenerationStrategy) -> list[GeneratorRun]:
    """Return the list of generator runs that Ax stores with a strategy, and not a copy."""
    return strategy._generator_runs


def before_best_point(notify: Callable[[Experiment, GenerationStrategy | None], None]) -> None:
    """Have Ax call `notify` whenever a client or an orchestrator picks its best trials.

    Ax has no hook for that, and does not ask the strategy if it goes by the raw results.
    """

    def notifying(wrapped: Callable[..., Any], _: Any, args: Any, kwargs: Any) -> Any:
        given = inspect.signature(wrapped).bind(*args, **kwargs).arguments
        notify(given["experiment"], given["generation_strategy"])
        return wrapped(*args, **kwargs)

    for name in ("_get_best_trial", "_get_pareto_optimal_parameters"):
        wrapt.wrap_function_wrapper(BestPointMixin, name, notifying)


class AdaptedNode(GenerationNode):
    """A node with no generator specification, which supplies an adapter when asked for one."""

    def current_adapter(self) -> Adapter | None:
        """Return the adapter. This runs while a client is saved, so it must not fail."""
        return None

    def runs_if_set(self) -> list[GeneratorRun]:
        """Return the strategy's generator runs, or none before the node has a strategy."""
        strategy = self._generation_strategy
        return [] if strategy is None else generator_runs(strategy)

    def experiment_if_set(self) -> Experiment | None:
        """Return the strategy's experiment, or None before it has one."""
        return None if self._generation_strategy is None else self._generation_strategy._experiment

    @property
    def _fitted_adapter(self) -> Adapter | None:
        return self.current_adapter()

    def _fit(self, experiment: Experiment, data: Data | None = None, **kwargs: Any) -> None:
        """Do nothing: the adapter is never stale."""

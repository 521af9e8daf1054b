"""When to stop a study."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from ax.core.experiment import Experiment
from ax.generation_strategy.generation_strategy import GenerationStrategy
from ax.global_stopping.strategies.base import BaseGlobalStoppingStrategy
from ax.storage.json_store.registry import CORE_DECODER_REGISTRY, CORE_ENCODER_REGISTRY

from botorch_extreme.ax.fit import read_source
from botorch_extreme.ax.nodes import ExtremeNode, state_of
from botorch_extreme.ax.state import StrategyState
from botorch_extreme.core.arguments import check_tolerance
from botorch_extreme.inputs import InputDistribution
from botorch_extreme.planning.planner import STAGES
from botorch_extreme.planning.stopping import is_settled


def should_stop(
    client: Any,
    tolerance: float,
    *,
    inputs: InputDistribution | None = None,
    stochastic: bool | None = None,
    fidelities: Mapping[Any, float] | None = None,
) -> bool:
    """Return whether the distribution of every steering output is known well enough.

    That is so when `OutputDistribution.distance`, over the strategy's focus, was within the
    tolerance after each of the last three results. It is never so before the core stage is over,
    or while `OutputDistribution.check` has a warning that bears on the focus and that more runs
    can cure.

    Args:
        client: A `Client`, an `AxClient`, an `Orchestrator` or a bare `Experiment`.
        tolerance: A typical relative error of the density: 0.05 is 5%.
        inputs: As for `fit_client`.
        stochastic: As for `fit_client`.
        fidelities: As for `fit_client`.

    Example:
        >>> from ax.api.client import Client
        >>> import botorch_extreme as bx
        >>> from scipy import stats
        >>> inputs = bx.Independent({"a": stats.norm(), "b": stats.norm()})
        >>> client = Client()
        >>> client.configure_experiment(parameters=inputs.ax_parameters())
        >>> client.configure_optimization(objective="load")
        >>> client.set_generation_strategy(bx.extreme_strategy(inputs, seed=0))
        >>> for index, point in client.get_next_trials(max_trials=8).items():
        ...     _ = client.complete_trial(index, {"load": point["a"] + point["b"]})
        >>> bx.should_stop(client, tolerance=0.05)  # the core stage is not over
        False
    """
    check_tolerance(tolerance)
    experiment, state = read_source(client, inputs, stochastic, fidelities)
    return is_settled(state.planner, state.trials(experiment), tolerance)


class ToleranceStopping(BaseGlobalStoppingStrategy):
    """The rule of `should_stop`, as a global stopping strategy for Ax's `Orchestrator`.

    Args:
        strategy: The experiment's strategy, from `extreme_strategy`.
        tolerance: A typical relative error of the density: 0.05 is 5%.

    Example:
        >>> from ax.orchestration.orchestrator import OrchestratorOptions
        >>> import botorch_extreme as bx
        >>> from scipy import stats
        >>> inputs = bx.Independent({"a": stats.norm(), "b": stats.norm()})
        >>> stopping = bx.ToleranceStopping(bx.extreme_strategy(inputs), tolerance=0.05)
        >>> options = OrchestratorOptions(global_stopping_strategy=stopping)
        >>> options.global_stopping_strategy.tolerance
        0.05
    """

    def __init__(self, strategy: GenerationStrategy, tolerance: float) -> None:
        check_tolerance(tolerance)
        # With parallel workers some trial is always pending.
        super().__init__(min_trials=0, inactive_when_pending_trials=False)
        self.tolerance = tolerance
        self._state = state_of(strategy)

    def _should_stop_optimization(self, experiment: Experiment, **kwargs: Any) -> tuple[bool, str]:
        stop = is_settled(self._state.planner, self._state.trials(experiment), self.tolerance)
        verdict = "is" if stop else "is not yet"
        return stop, f"The output distribution {verdict} steady within {self.tolerance:g}."


def _encode(stopping: ToleranceStopping) -> dict[str, Any]:
    stored = {"tolerance": stopping.tolerance, "settings": stopping._state.stored}
    return {"__type": ToleranceStopping.__name__, **stored}


def _decode(tolerance: float, settings: dict[str, Any]) -> ToleranceStopping:
    node = ExtremeNode(STAGES[0], state=StrategyState(settings))
    return ToleranceStopping(GenerationStrategy(nodes=[node]), tolerance)


CORE_ENCODER_REGISTRY[ToleranceStopping] = _encode
CORE_DECODER_REGISTRY[ToleranceStopping.__name__] = _decode

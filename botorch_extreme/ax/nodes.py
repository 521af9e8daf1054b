"""The strategy's generation nodes, and their registration with Ax's storage."""

from __future__ import annotations

import time
from collections.abc import Sequence
from typing import Any

from ax.adapter.base import Adapter
from ax.core.arm import Arm
from ax.core.data import Data
from ax.core.experiment import Experiment
from ax.core.generator_run import GeneratorRun
from ax.core.observation import ObservationFeatures
from ax.core.trial_status import TrialStatus
from ax.generation_strategy.generation_node import GenerationNode
from ax.generation_strategy.generation_strategy import GenerationStrategy
from ax.generation_strategy.transition_criterion import TransitionCriterion
from ax.storage.json_store.encoders import transition_criterion_to_dict
from ax.storage.json_store.registry import CORE_DECODER_REGISTRY, CORE_ENCODER_REGISTRY

from botorch_extreme.ax.adapter import LazyAdapter
from botorch_extreme.ax.experiment import metadata
from botorch_extreme.ax.private import AdaptedNode
from botorch_extreme.ax.state import StrategyState

VERSION = 1


class ExtremeNode(AdaptedNode):
    """One stage of the strategy. It asks the `StrategyState` for points, with no adapter.

    Args:
        name: The stage.
        transition_criteria: When to leave it. The first that is met decides.
        state: Given to one node of a strategy only, so that it is stored once.
    """

    def __init__(
        self,
        name: str,
        transition_criteria: Sequence[TransitionCriterion] = (),
        state: StrategyState | None = None,
    ) -> None:
        super().__init__(name, generator_specs=[], transition_criteria=list(transition_criteria))
        self.own_state = state

    @property
    def state(self) -> StrategyState:
        """The strategy's state."""
        return state_of(self.generation_strategy)

    def gen(
        self,
        *,
        experiment: Experiment,
        pending_observations: dict[str, list[ObservationFeatures]] | None,
        skip_fit: bool = False,
        data: Data | None = None,
        n: int | None = None,
        **gs_gen_kwargs: Any,
    ) -> GeneratorRun:
        """Choose `n` points in turn, each with the earlier ones pending."""
        start = time.monotonic()
        fixed = gs_gen_kwargs.get("fixed_features")
        pending = next(iter((pending_observations or {}).values()), [])
        chosen = [each.parameters for each in pending if each.trial_index is None]
        arms, purposes = [], []
        for _ in range(n or 1):
            held = fixed and fixed.parameters
            parameters, purpose = self.state.suggest(experiment, data, chosen, held)
            purposes.append(purpose)
            chosen.append(parameters)
            arms.append(Arm(parameters))
        note = metadata.note(self.state.results(experiment), self.runs_if_set())
        return GeneratorRun(
            arms,
            candidate_metadata_by_arm_signature={arms[0].signature: note},
            gen_metadata={"purposes": purposes},
            fit_time=0.0,
            gen_time=time.monotonic() - start,
            generator_key=self.name,
            generation_node_name=self.name,
        )

    def new_trial_limit(self, raise_generation_errors: bool = False) -> int:
        """Return the number of untried points, so that a large request gets those that are left."""
        left = self.state.points_left(self.experiment)
        return left or -1  # -1 is no limit. With no point left, `gen` raises the error.

    def current_adapter(self) -> Adapter | None:
        """Return an adapter over the results so far, once the first stage has enough of them.

        Ax asks for one just before it saves to JSON, so this also updates the storage run.
        """
        experiment = self.experiment_if_set()
        if experiment is None:
            return None
        state, results = self.state, self.state.results(experiment)
        metadata.update_storage_run(self.runs_if_set(), results, state.oversize)
        if state.stored.get("fidelities"):
            count = state.trials(experiment).count
        else:  # this needs no planner, whose inputs may not have been stored
            completed = experiment.trial_indices_by_status[TrialStatus.COMPLETED]
            count = len({key[:2] for key in results if key[0] in completed})
        return LazyAdapter(experiment, state) if count >= state.stored["initial_runs"] else None


class ExtremeMinResults(TransitionCriterion):
    """Met once `threshold` trials, attached ones included, are completed with a finite result."""

    def __init__(self, threshold: int, transition_to: str) -> None:
        super().__init__(transition_to=transition_to)
        self.threshold = threshold

    def is_met(self, experiment: Experiment, curr_node: GenerationNode) -> bool:
        """Count the results as the planner does for its stages."""
        state = state_of(curr_node.generation_strategy)
        return state.planner.results(state.trials(experiment)) >= self.threshold


def find_state(strategy: GenerationStrategy | None) -> StrategyState | None:
    """Return the state of a strategy, if `extreme_strategy` built it."""
    if not isinstance(strategy, GenerationStrategy):
        return None
    for node in strategy.nodes_by_name.values():
        if isinstance(node, ExtremeNode) and node.own_state is not None:
            node.own_state.adopt(node.runs_if_set())
            return node.own_state
    return None


def state_of(strategy: GenerationStrategy | None) -> StrategyState:
    """Return the state of a strategy that `extreme_strategy` must have built."""
    if (state := find_state(strategy)) is None:
        raise ValueError(
            "The generation strategy does not know the input distribution. Call "
            "`client.set_generation_strategy(extreme_strategy(inputs))` first. `fit_client` and "
            "`should_stop` also take `inputs=`."
        )
    return state


def _encode(node: ExtremeNode) -> dict[str, Any]:
    stored = {
        "__type": ExtremeNode.__name__,
        "version": VERSION,
        "name": node.name,
        "transition_criteria": list(node.transition_criteria),
    }
    if (state := node.own_state) is None:
        return stored
    settings = {} if metadata.stored_settings(node.runs_if_set()) else state.stored
    return stored | {"settings": settings, "results": []}


def _decode(version: int, **stored: Any) -> ExtremeNode:
    if version != VERSION:
        raise ValueError(
            f"This strategy is stored in format {version}, and this release reads format "
            f"{VERSION}. Upgrade botorch_extreme."
        )
    state = None
    if "settings" in stored:
        # An older release kept the exact results here.
        state = StrategyState(stored["settings"], metadata.from_rows(stored["results"]))
    return ExtremeNode(stored["name"], stored["transition_criteria"], state)


# The classes' names are part of the stored format.
CORE_ENCODER_REGISTRY[ExtremeNode] = _encode
CORE_DECODER_REGISTRY[ExtremeNode.__name__] = _decode
CORE_ENCODER_REGISTRY[ExtremeMinResults] = transition_criterion_to_dict
CORE_DECODER_REGISTRY[ExtremeMinResults.__name__] = ExtremeMinResults

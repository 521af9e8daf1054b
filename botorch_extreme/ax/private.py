"""Every use of a private name of Ax's."""

from __future__ import annotations

from typing import Any

from ax.adapter.base import Adapter
from ax.api.client import Client
from ax.core.data import Data
from ax.core.experiment import Experiment
from ax.generation_strategy.generation_node import GenerationNode
from ax.generation_strategy.generation_strategy import GenerationStrategy


def client_state(client: Client) -> tuple[Experiment, GenerationStrategy | None]:
    """Return a client's experiment, and its strategy if it has one."""
    if not isinstance(client, Client):
        raise TypeError(f"Expected an ax.api.client.Client, not {type(client).__name__}.")
    if client._maybe_experiment is None:
        raise ValueError("The client has no experiment. Call `configure_experiment` first.")
    return client._maybe_experiment, client._maybe_generation_strategy


class AdaptedNode(GenerationNode):
    """A node with no generator specification, which supplies an adapter when asked for one."""

    def current_adapter(self) -> Adapter | None:
        """Return the adapter. This runs while a client is saved, so it must not fail."""
        return None

    def experiment_if_set(self) -> Experiment | None:
        """Return the strategy's experiment, or None before it has one."""
        return None if self._generation_strategy is None else self._generation_strategy._experiment

    @property
    def _fitted_adapter(self) -> Adapter | None:
        return self.current_adapter()

    def _fit(self, experiment: Experiment, data: Data | None = None, **kwargs: Any) -> None:
        """Do nothing: the adapter is never stale."""

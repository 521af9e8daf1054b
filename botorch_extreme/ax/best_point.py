"""Warns that Ax's own best point is a trial whose random inputs happened to be lucky."""

from __future__ import annotations

from ax.core.experiment import Experiment
from ax.generation_strategy.generation_strategy import GenerationStrategy

from botorch_extreme.ax.nodes import find_state
from botorch_extreme.ax.private import before_best_point
from botorch_extreme.output.distribution import warn

_LUCKY = (
    "Ax's best point is one trial, together with the values that its random inputs happened to "
    "have. It says nothing of how often that design fails. "
)


def _warn_if_lucky(experiment: Experiment, strategy: GenerationStrategy | None) -> None:
    """Without design variables or constraints, the best trial is merely the most extreme run."""
    if (state := find_state(strategy)) is None:
        return
    config = experiment.optimization_config
    if state.has_designs:
        warn(_LUCKY + "Use `botorch_extreme.best_design(client)`.")
    elif config is not None and config.outcome_constraints:
        warn(
            _LUCKY + "Declare what is chosen as a `Design`, give the strategy `limits`, and use "
            "`botorch_extreme.best_design(client)`."
        )


before_best_point(_warn_if_lucky)

"""The generation strategy."""

from __future__ import annotations

import inspect
from typing import Any

from ax.generation_strategy.generation_strategy import GenerationStrategy

from botorch_extreme.ax.experiment.metadata import update_storage_run
from botorch_extreme.ax.nodes import ExtremeMinResults, ExtremeNode
from botorch_extreme.ax.private import generator_runs
from botorch_extreme.ax.state import StrategyState
from botorch_extreme.inputs import InputDistribution
from botorch_extreme.planning.options import StrategyOptions
from botorch_extreme.planning.planner import STAGES


def extreme_strategy(inputs: InputDistribution, **options: Any) -> GenerationStrategy:
    """Build an Ax strategy that learns the distribution of the outputs, tails included.

    Its nodes are "sobol" (spread out), "core" (the bulk of the density) and "log" (its tails).
    Completed trials with a finite result count toward the stages, attached ones too. No point is
    suggested twice, unless `stochastic=True`. The next point depends only on the options and the
    trials so far.

    Args:
        inputs: The input distribution. Each input must be a parameter of the experiment.
        **options: Any in the manual's table of options, such as `seed`, `focus` or `candidates`.

    Raises:
        ValueError: If an option is not valid.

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
        >>> len(client.summarize())
        8
    """
    return build_strategy(StrategyOptions.checked(inputs, options))


# So that `help` and completion list the options.
extreme_strategy.__signature__ = inspect.signature(StrategyOptions).replace(  # type: ignore[attr-defined]
    return_annotation=GenerationStrategy
)


def build_strategy(options: StrategyOptions) -> GenerationStrategy:
    """Return the strategy for options that have been checked."""
    first, core, tail = STAGES

    def to_tail() -> ExtremeMinResults:
        return ExtremeMinResults(options.initial_runs + options.core_runs, tail)

    # Ax advances one node per trial, so many attached runs need a transition that skips the core.
    leave_first = [to_tail(), ExtremeMinResults(options.initial_runs, core)]
    state = StrategyState.of(options)
    nodes = [
        ExtremeNode(first, leave_first, state),
        ExtremeNode(core, [to_tail()]),
        ExtremeNode(tail),
    ]
    strategy = GenerationStrategy(name="extreme", nodes=nodes)
    update_storage_run(generator_runs(strategy), {}, state.oversize)
    return strategy

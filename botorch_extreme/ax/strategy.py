"""The generation strategy."""

from __future__ import annotations

from collections.abc import Sequence
from os import PathLike

import pandas as pd
from ax.generation_strategy.generation_strategy import GenerationStrategy

from botorch_extreme.acquisition import qLogPdfL1, qPdfL2
from botorch_extreme.ax.nodes import ExtremeMinResults, ExtremeNode
from botorch_extreme.ax.planner import STAGES, Planner
from botorch_extreme.ax.settings import Settings
from botorch_extreme.inputs import InputDistribution


def extreme_strategy(
    inputs: InputDistribution,
    *,
    seed: int | None = None,
    initial_runs: int | None = None,
    core_runs: int | None = None,
    focus: tuple[float, float] | None = None,
    candidates: pd.DataFrame | str | PathLike[str] | None = None,
    design: str = "sobol",
    core_criterion: type | str = qPdfL2,
    criterion: type | str = qLogPdfL1,
    scout: bool = True,
    refit_every: int = 1,
    output_transform: str = "auto",
    outputs: Sequence[str] | None = None,
) -> GenerationStrategy:
    """Build an Ax strategy that learns the distribution of the outputs, tails included.

    Its nodes are "sobol" (spread out), "core" (the bulk of the density) and "log" (its tails).
    Completed trials with a finite result count toward the stages, attached ones too. No point is
    suggested twice. The next point depends only on the options and the trials so far.

    Args:
        inputs: The input distribution. Each input must be a parameter of the experiment.
        seed: Fixes the runs. By default one is drawn, and saved with the strategy.
        initial_runs: The results that the first stage collects. By default `max(4, d + 1)`.
        core_runs: The results that the second stage adds. By default 8.
        focus: A range of the output to spend the runs on: `(3, inf)` is a tail, and `(0, 0)` a
            threshold. It applies to every output that steers.
        candidates: A DataFrame or file of the only cases that may be run. Other columns are
            ignored, and so are cases outside the inputs' bounds.
        design: "sobol", or "lhs" for a Latin hypercube, in the first stage.
        core_criterion: The second stage's criterion: one of this package's, or BoTorch's
            `qNegIntegratedPosteriorVariance`, as a class or by name.
        criterion: The last stage's criterion.
        scout: Whether some of the last stage's runs fill the largest holes among the inputs, in
            case the model has missed an extreme. It applies with `qLogPdfL1` only.
        refit_every: The results between fits of the hyperparameters. In between, each new run
            is added at O(n²).
        output_transform: "auto", "log" or "none": the scale on which the output is modelled.
        outputs: The metrics that steer. By default all that have results, tracking metrics too.

    Raises:
        ValueError: If an option is not valid, or the inputs could not be saved with the client.
    """
    settings = Settings.checked(
        inputs,
        seed=seed,
        initial_runs=initial_runs,
        core_runs=core_runs,
        focus=focus,
        candidates=candidates,
        design=design,
        core_criterion=core_criterion,
        criterion=criterion,
        scout=scout,
        refit_every=refit_every,
        output_transform=output_transform,
        outputs=outputs,
    )
    first, core, tail = STAGES

    def to_tail() -> ExtremeMinResults:
        return ExtremeMinResults(settings.initial_runs + settings.core_runs, tail)

    # Ax moves one node a trial, so attached runs need an edge of their own past the core.
    leave_first = [to_tail(), ExtremeMinResults(settings.initial_runs, core)]
    nodes = [
        ExtremeNode(first, leave_first, Planner.of(settings)),
        ExtremeNode(core, [to_tail()]),
        ExtremeNode(tail),
    ]
    return GenerationStrategy(name="extreme", nodes=nodes)

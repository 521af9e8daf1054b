"""`best_design`, for whichever way the runs came in."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from botorch_extreme.output import OutputDistribution
from botorch_extreme.output.answers import Answers
from botorch_extreme.output.best import BestDesign, warned
from botorch_extreme.output.distribution import origin_of
from botorch_extreme.quantities.limits import Limit
from botorch_extreme.study.study import Study


def best_design(
    source: Any,
    *,
    minimize: Any = None,
    limits: Mapping[str, Limit] | None = None,
    constraints: Sequence[str] | None = None,
) -> BestDesign:
    """Return the cheapest design that meets its limits, erring on the safe side by the bands.

    A `ReliabilityWarning` says so if no design meets them, or if the runs cannot yet tell.

    Args:
        source: An Ax client with an `extreme_strategy`, a `Study`, or an answer from `fit`.
        minimize: The cost, in place of the source's own. An Ax client's own is its objective.
        limits: The limits, likewise.
        constraints: The inequalities among the design variables, likewise.

    Example:
        >>> import pandas as pd
        >>> import botorch_extreme as bx
        >>> from scipy import stats
        >>> inputs = bx.Independent({"area": bx.Design(1, 4), "load": stats.lognorm(0.2)})
        >>> Z = 2 * stats.norm.ppf(stats.qmc.Sobol(2, rng=0).random(32))
        >>> runs = pd.DataFrame(inputs.from_normal(Z), columns=inputs.names)
        >>> answer = bx.fit(runs.assign(stress=runs["load"] / runs["area"]), inputs)
        >>> limits = {"stress": bx.Limit(upper=1, probability=1e-3)}
        >>> round(bx.best_design(answer, minimize="area", limits=limits).values["area"], 1)
        1.9
    """
    if isinstance(source, Study):
        return source.best_design(minimize=minimize, limits=limits, constraints=constraints)
    if isinstance(source, OutputDistribution):
        if (origin := origin_of(source)) is None:
            raise ValueError(
                "An answer that was built from a model has no table of runs. Give the runs to "
                "`fit`, and pass its answer."
            )
        if source.inputs is not origin.options.inputs:
            raise ValueError(
                "This answer is for other inputs than its runs were. Give the runs and those "
                "inputs to `fit`, and pass its answer."
            )
        answers = Answers(origin.options, origin.runs, origin.surrogate)
        return warned(answers.with_goal(minimize, limits, constraints))
    from botorch_extreme.ax.fit import answers_for_design  # Ax takes seconds to import

    return warned(answers_for_design(source, minimize, limits, constraints))

"""The output distribution as an Ax analysis card."""

from __future__ import annotations

import html
import warnings

import numpy as np
import pandas as pd
from ax.adapter.base import Adapter
from ax.analysis.analysis import Analysis
from ax.analysis.plotly.plotly_analysis import PlotlyAnalysisCard, create_plotly_analysis_card
from ax.core.experiment import Experiment
from ax.generation_strategy.generation_strategy import GenerationStrategy

from botorch_extreme.ax.fit import answers_of, fit_experiment
from botorch_extreme.ax.nodes import state_of
from botorch_extreme.inputs.base import described
from botorch_extreme.output import OutputDistribution, ReliabilityWarning
from botorch_extreme.output.best import warned

_PROBABILITIES = np.array([1e-1, 1e-2, 1e-3, 1e-4])


class DistributionAnalysis(Analysis):
    """A card with an output's density and exceedance plots, and its tail quantiles as `card.df`.

    With design variables, it is for the best design.

    Args:
        output: The metric. By default the objective, or the only metric with results.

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
        >>> (card,) = client.compute_analyses([bx.DistributionAnalysis()], display=False)
        >>> list(card.df.columns)
        ['tail', 'probability', 'level', 'low', 'high']
    """

    def __init__(self, output: str | None = None) -> None:
        self.output = output

    def validate_applicable_state(
        self,
        experiment: Experiment | None = None,
        generation_strategy: GenerationStrategy | None = None,
        adapter: Adapter | None = None,
    ) -> str | None:
        """Return why the card cannot be made yet, or None if it can."""
        if experiment is None:
            return "This analysis needs an experiment."
        try:
            results = state_of(generation_strategy).trials(experiment).results
        except ValueError as error:
            return str(error)
        return None if results else "No trial has been completed with a finite result yet."

    def compute(
        self,
        experiment: Experiment | None = None,
        generation_strategy: GenerationStrategy | None = None,
        adapter: Adapter | None = None,
    ) -> PlotlyAnalysisCard:
        """Make the card. Any warning about the answer is stated in its subtitle."""
        if experiment is None:
            raise ValueError("This analysis needs an experiment.")
        state = state_of(generation_strategy)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", ReliabilityWarning)
            distribution, where = fit_experiment(experiment, state, self.output), ""
            if state.planner.options.minimize is not None:
                design = warned(answers_of(experiment, state)).values
                distribution, where = distribution.given(**design), f" At {described(design)}."
            table, figure = _tail_table(distribution), distribution.plot()
        check = distribution.check()
        messages = [*check.warnings, *(str(each.message) for each in caught)]
        summary = f"From {len(check.observed)} runs, with 95% bands.{where}"
        return create_plotly_analysis_card(
            name=type(self).__name__,
            title=html.escape(f"Distribution of {distribution.name}", quote=False),
            subtitle=html.escape(" ".join([summary, *dict.fromkeys(messages)]), quote=False),
            df=table,
            fig=figure,
        )


def _tail_table(distribution: OutputDistribution) -> pd.DataFrame:
    """Return the quantiles of both tails, down to the least probability that is resolved."""
    p = _PROBABILITIES[: max(1, (distribution.least_probability <= _PROBABILITIES).sum())]
    tables = []
    for tail, statistic in (("lower", "ppf"), ("upper", "isf")):
        quantile = getattr(distribution, statistic)(p)
        low, high = distribution.band(statistic, p)
        columns = {"tail": tail, "probability": p, "level": quantile, "low": low, "high": high}
        tables.append(pd.DataFrame(columns))
    return pd.concat(tables, ignore_index=True)

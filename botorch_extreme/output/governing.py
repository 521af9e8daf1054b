"""Which part of a quantity governs in its tails."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from botorch_extreme.core.ranges import ANY, Range
from botorch_extreme.planning.options import StrategyOptions
from botorch_extreme.propagation.propagation import Propagation
from botorch_extreme.quantities.parts import Parts
from botorch_extreme.runs.rivals import QuantitySurrogate
from botorch_extreme.runs.table import RunTable

_POINTS = 4096  # in each tail


class Origin(NamedTuple):
    """The column of a table of runs that an answer was fitted to, and how."""

    options: StrategyOptions
    runs: RunTable
    surrogate: QuantitySurrogate
    column: str

    @property
    def ends(self) -> Range:
        """The column's range. A formula that was not declared has none."""
        declared = self.options.quantities or ()
        is_declared = self.column not in self.runs.quantities or self.column in declared
        return self.options.range_of(self.column) if is_declared else ANY


def governing(
    propagation: Propagation, origin: Origin | None, name: str, probability: float
) -> pd.DataFrame:
    """Return the table of `OutputDistribution.governing`, for tails of this `probability`."""
    if origin is None or not (parts := origin.surrogate.groups(origin.runs, origin.column)):
        raise ValueError(
            f"{name} has no parts: it is no formula of the outputs. See `sensitivity` for the part "
            "that each input plays."
        )
    surrogate, answer, quadrature = origin.surrogate, propagation.answer, propagation.quadrature
    models = surrogate.models_of(origin.runs, origin.column, parts)
    found = [surrogate.response(model, origin.runs) for model in models]
    tails = {
        "lower_tail": propagation.values <= answer.ppf(probability),
        "upper_tail": propagation.values >= answer.isf(probability),
    }
    columns = {}
    for tail, inside in tails.items():
        # The points are picked by their weights, at even steps of probability.
        mass = (quadrature.weights * inside).cumsum()
        picks = np.searchsorted(mass, mass[-1] * (np.arange(_POINTS) + 0.5) / _POINTS)
        points = propagation.for_model(quadrature.X[picks])
        with torch.no_grad():
            values = [response.predict(points)[None] for response in found]
        columns[tail] = _shares(parts, values, propagation.response.space.split(points)[0])
    labels = pd.Index([column.label for column in parts.columns], name="part")
    return pd.DataFrame(columns, labels).sort_values("upper_tail", ascending=False, kind="stable")


@torch.enable_grad()
def _shares(parts: Parts, values: list[Tensor], X: Tensor) -> np.ndarray:
    """Return each part's share of `n` points, at which the parts have these `1 x n` values."""
    stacked = torch.stack(values).requires_grad_()
    (slopes,) = torch.autograd.grad(parts.function(stacked.unbind(), X).sum(), stacked)
    usual = X.new_tensor([np.median(column.values) for column in parts.columns])
    moves = (slopes * (stacked.detach() - usual[:, None, None])).abs().nan_to_num()[:, 0]
    counted = moves.argmax(0)[moves.amax(0) > 0]  # elsewhere a constant or an input governs
    return np.bincount(counted, minlength=len(values)) / len(X)

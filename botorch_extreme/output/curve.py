"""The distribution of a vector or a curve, entry by entry."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch
from numpy.typing import ArrayLike
from plotly.graph_objects import Figure
from scipy import special, stats
from torch import Tensor

from botorch_extreme.core.arguments import one_of, probabilities, rows
from botorch_extreme.core.arrays import as_array
from botorch_extreme.inputs.space import Space
from botorch_extreme.models.latent import Z95
from botorch_extreme.models.responses.outputs import responses
from botorch_extreme.output.distribution import OutputDistribution
from botorch_extreme.output.governing import Origin
from botorch_extreme.output.plots import plot_curve
from botorch_extreme.propagation.bands import check_band
from botorch_extreme.quantities.curves import as_index, common_index, evenly
from botorch_extreme.quantities.formula import quoted
from botorch_extreme.quantities.functions import Part
from botorch_extreme.quantities.parts import Column, Parts, on_index, principal_components

LEAST_PROBABILITY = 1e-4
_COMPONENTS = 10
_ENTRIES = 1024  # at which quantiles are given
_POINTS, _REPLICATES = 2**12, 4
_STUDENT = stats.t.ppf(0.975, _REPLICATES - 1) / Z95  # allows for so few replicates
_NEIGHBOURS = 16  # points on each side of a quantile, whose errors stand for its own
_AT_ONCE = 128  # entries


class CurveDistribution:
    """A vector or a curve, when the inputs follow their distribution.

    Each of a few entries has a model of its own. A longer vector is rebuilt from models of its
    leading principal components. Quantiles are pointwise: a curve that stays below the upper one
    everywhere is far rarer than one that does so at a given place. Ask for `max(name)` for that.

    Attributes:
        name: The output's name.
        inputs: The distribution of the inputs.
        origin: The runs that it was fitted to.
        index: Where its quantiles are given: the runs' own index, or a sample of a long one.
    """

    def __init__(self, origin: Origin, ask: Callable[[str], OutputDistribution]) -> None:
        self.origin, self._ask = origin, ask
        self.name, self.inputs = origin.column, origin.options.inputs
        runs = origin.runs.take(origin.runs.has(self.name))
        self._curves, self._fitted = (
            list(runs.curves[self.name]),
            (runs.levels == runs.target).numpy(),
        )
        if self._fitted.sum() < 2:
            raise ValueError(f"{self.name} needs the results of at least 2 runs. Add runs.")
        self._index = common_index(self._curves)
        self._shown = evenly(len(self._index), _ENTRIES)
        self.index = as_index(self._index)[self._shown]

    def __repr__(self) -> str:
        return f"CurveDistribution({self.name!r}, inputs={self.inputs.names})"

    def at(self, place: float | str) -> OutputDistribution:
        """The full distribution of one entry, by its label or its place in the index."""
        key = str(place) if isinstance(place, str) else float(place)
        return self._ask(f"{quoted(self.name)}[{key!r}]")

    @cached_property
    def _expansion(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, list[Any]]:
        """The `T` means, the `r x T` components, the `T` errors of those, and `r` responses."""
        options, runs, surrogate, _ = self.origin
        if options.stochastic:
            raise ValueError(
                f"The entries of {self.name} have scatter, whose dependence is not modelled. Ask "
                f"for one with `at`, or for a formula such as 'max({quoted(self.name)})'."
            )
        matrix = on_index(self._index, self._curves)
        varies = np.ptp(matrix[self._fitted], axis=0) > 0
        if varies.sum() <= _COMPONENTS:
            mean, scores = np.where(varies, 0, matrix[self._fitted][0]), matrix[:, varies]
            components = (np.flatnonzero(varies)[:, None] == np.arange(len(varies))).astype(float)
        else:
            mean, components, scores = principal_components(matrix, self._fitted, _COMPONENTS)
        # What the components miss of their own runs is less than what they miss of a new one.
        rest, count = (matrix - mean - scores @ components)[self._fitted], int(self._fitted.sum())
        missed = np.hypot.reduce(rest) * np.sqrt(count) / max(count - len(components) - 1, 1)
        parts = Parts([Column(f"part {k}", each) for k, each in enumerate(scores.T)], Part(0))
        space = Space(self.inputs, surrogate.fidelities([runs.target]))
        found = [responses(m, space)[0] for m in surrogate.models_of(runs, self.name, parts)]
        for response in found:
            response.is_history = runs.is_history
        return mean, components, missed, found

    @torch.no_grad()
    def _scores(self, X: Tensor) -> np.ndarray:
        return (
            np.array([as_array(each.predict(X)) for each in self._expansion[3]])
            .reshape(-1, len(X))
            .T
        )

    def predict(self, X: Mapping[str, float] | ArrayLike | pd.DataFrame) -> Any:
        """The curve at one input given by name, as a Series, or a row for each of `n x d` inputs.

        With the `likeliest_input` of a quantity, it is the curve at the likeliest failing input.
        """
        points = rows(pd.DataFrame([X]) if isinstance(X, Mapping) else X, self.inputs.names)
        mean, components, _, _ = self._expansion
        values = mean + self._scores(torch.tensor(points)) @ components
        table = pd.DataFrame(values.clip(*self._ends), columns=as_index(self._index))
        return table.iloc[0].rename(self.name) if isinstance(X, Mapping) else table

    @property
    def _ends(self) -> tuple[float, float]:
        runs, options = self.origin.runs, self.origin.options
        is_declared = self.name not in runs.quantities or self.name in (options.quantities or ())
        return options.range_of(self.name) if is_declared else (-np.inf, np.inf)

    @cached_property
    def _replicates(self) -> list[tuple[Tensor, np.ndarray, np.ndarray]]:
        """Independent sets of integration points, each with its weights and its scores."""
        found = (self.inputs.integration_points(_POINTS, seed=k) for k in range(_REPLICATES))
        return [(X, weights.numpy(), self._scores(X)) for X, weights in found]

    @cached_property
    @torch.no_grad()
    def _variances(self) -> np.ndarray:
        """The calibrated variance of each score, at the first set of points."""
        X, stds = self._replicates[0][0], []
        for response in self._expansion[3]:
            low, high = as_array(response.to_output(response.latent_interval(X)))
            stds.append(response.calibration.inflation * (high - low) / (2 * Z95))
        return np.square(stds).reshape(-1, len(X)).T

    def _quantiles(self, sign: int, p: np.ndarray, *, with_error: bool = False) -> np.ndarray:
        """Return the `P x T` quantiles, and their standard errors if asked for."""
        mean, components, missed, _ = self._expansion
        found = []
        for entries in np.array_split(self._shown, 1 + len(self._shown) // _AT_ONCE):
            parts, places = [], []
            for _, weights, scores in self._replicates:
                values = mean[entries, None] + components[:, entries].T @ scores.T
                order = np.argsort(-sign * values)
                tails = weights[order].cumsum(1) - weights[order] / 2
                ranked = np.take_along_axis(values, order, 1)
                parts.append([np.interp(p, *row) for row in zip(tails, ranked, strict=True)])
                places.append((order, tails))
            error = np.std(parts, axis=0, ddof=1) * _STUDENT / np.sqrt(_REPLICATES)
            for k, (order, tail) in enumerate(zip(*places[0], strict=True)) if with_error else ():
                near = np.searchsorted(tail, p)[:, None] + np.arange(-_NEIGHBOURS, _NEIGHBOURS)
                own = self._variances[order[near.clip(0, len(order) - 1)]].mean(1)
                model = own @ components[:, entries[k]] ** 2 + missed[entries[k]] ** 2
                error[k] = np.sqrt(error[k] ** 2 + model)
            found.append([np.mean(parts, axis=0).T, error.T])
        return np.concatenate([np.array(each) for each in found], -1)

    def _table(self, values: np.ndarray, p: np.ndarray) -> Any:
        table = pd.DataFrame(values.clip(*self._ends).T, self.index, np.atleast_1d(p))
        return table if p.ndim else table.iloc[:, 0].rename(self.name)

    def _checked(self, p: ArrayLike) -> np.ndarray:
        p, least = probabilities(p), max(LEAST_PROBABILITY, getattr(self.inputs, "depth", 0))
        if (np.minimum(p, 1 - p) < least * (1 - 1e-9)).any():
            raise ValueError(
                f"Pointwise quantiles reach a tail probability of {least:.2g}. For a rarer one, "
                "ask for that entry with `at`."
            )
        return p

    def isf(self, p: ArrayLike) -> Any:
        """What each entry exceeds with probability `p`: a Series, or a column for each `p`."""
        p = self._checked(p)
        return self._table(self._quantiles(1, np.atleast_1d(p))[0], p)

    def ppf(self, p: ArrayLike) -> Any:
        """What each entry stays below with probability `p`."""
        p = self._checked(p)
        return self._table(self._quantiles(-1, np.atleast_1d(p))[0], p)

    def mean(self) -> pd.Series:
        """The mean of each entry."""
        mean, components, _, _ = self._expansion
        scores = np.mean([weights @ each for _, weights, each in self._replicates], axis=0)
        return pd.Series((mean + scores @ components)[self._shown], self.index, name=self.name)

    def band(self, statistic: str, at: ArrayLike, *, level: float = 0.95) -> tuple[Any, Any]:
        """The ends of a confidence band of "isf" or "ppf", at each entry by itself.

        It allows for the models' calibrated errors, for what the components leave out, and for the
        integration. The band of `at` has the further terms of an `OutputDistribution`.
        """
        check_band(one_of("statistic", statistic, ("isf", "ppf")), at, level)
        p, z = self._checked(at), special.ndtri((1 + level) / 2)
        sign = 1 if statistic == "isf" else -1
        quantiles, errors = self._quantiles(sign, np.atleast_1d(p), with_error=True)
        return self._table(quantiles - z * errors, p), self._table(quantiles + z * errors, p)

    def plot(self, *, at: Mapping[str, float] | None = None) -> Figure:
        """A plotly figure of the median and of the pointwise quantiles in both tails.

        Args:
            at: An input whose predicted curve is drawn too, such as the likeliest failing one.
        """
        p = np.array([0.5, 1e-1, 1e-2, 1e-3])
        p = p[p >= getattr(self.inputs, "depth", 0)]
        return plot_curve(
            self.name, self.ppf(p), self.isf(p), None if at is None else self.predict(at)
        )

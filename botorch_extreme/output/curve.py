"""The distribution of a vector or a curve, entry by entry."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from numpy.typing import ArrayLike
from plotly.graph_objects import Figure
from scipy import linalg, special, stats
from torch import Tensor

from botorch_extreme.core.arguments import one_of, probabilities, rows
from botorch_extreme.core.arrays import as_array
from botorch_extreme.inputs import InputDistribution, Moved
from botorch_extreme.inputs.given import given
from botorch_extreme.models.latent import Z95
from botorch_extreme.models.responses.base import Response
from botorch_extreme.output.distribution import OutputDistribution, check_chosen, warn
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
_POOR = 0.8  # of the variance is explained


class _Expansion(NamedTuple):
    """A curve of `T` entries as `mean + scores @ components`, with a response for each score.

    Attributes:
        mean: The `T` entries with all scores at 0.
        components: An `r x T` matrix.
        missed: The `T` standard deviations of what the components leave out.
        responses: The `r` models of the scores.
        explained: The share of the runs' variance that is predicted, each from the others.
    """

    mean: np.ndarray
    components: np.ndarray
    missed: np.ndarray
    responses: list[Response]
    explained: float


def _expand(origin: Origin, matrix: np.ndarray, fitted: np.ndarray) -> _Expansion:
    """Model an `n x T` matrix of runs, of which those at the target fidelity are `fitted`."""
    options, runs, surrogate, name = origin
    if options.stochastic:
        raise ValueError(
            f"The entries of {name} have scatter, whose dependence is not modelled. Ask for one "
            f"with `at`, or for a formula such as 'max({quoted(name)})'."
        )
    varies = np.ptp(matrix[fitted], axis=0) > 0
    if varies.sum() <= _COMPONENTS:
        mean, scores = np.where(varies, 0, matrix[fitted][0]), matrix[:, varies]
        components = (np.flatnonzero(varies)[:, None] == np.arange(len(varies))).astype(float)
    else:
        mean, components, scores = principal_components(matrix, fitted, _COMPONENTS)
    # The components miss more of a new run than of those that they were made from.
    rest, count = (matrix - mean - scores @ components)[fitted], int(fitted.sum())
    missed = np.hypot.reduce(rest) * np.sqrt(count) / max(count - len(components) - 1, 1)
    parts = Parts([Column(f"part {k}", each) for k, each in enumerate(scores.T)], Part(0))
    found = [surrogate.response(model, runs) for model in surrogate.models_of(runs, name, parts)]
    errors = [np.sqrt(count) * missed]
    for response in found:
        response.is_history = runs.is_history
        if check := response.left_out:
            errors.append(check.predicted - check.observed)
    spread = linalg.norm((matrix[fitted] - matrix[fitted].mean(0)).ravel())
    explained = 1 - (linalg.norm(np.concatenate(errors)) / spread) ** 2 if spread else 1.0
    return _Expansion(mean, components, missed, found, max(explained, 0.0))


class CurveDistribution:
    """A vector or a curve, when the inputs follow their distribution.

    Each of a few entries has a model of its own. A longer vector is rebuilt from models of its
    leading principal components. Quantiles are pointwise: a curve that stays below the upper one
    everywhere is far rarer than one that does so at a given place. Ask for `max(name)` for that.

    A `ReliabilityWarning` marks a model that does not explain the runs.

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
        self._curves = list(runs.curves[self.name])
        self._fitted = (runs.levels == runs.target).numpy()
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
        entry = self._ask(f"{quoted(self.name)}[{key!r}]")
        return entry if entry.inputs is self.inputs else entry.under(self.inputs)

    def given(self, /, **values: Any) -> CurveDistribution:
        """The distribution once some inputs have these values, as for an `OutputDistribution`."""
        return self._under(given(self.inputs, values)) if values else self

    def what_if(
        self, *, scale: Mapping[str, float] | None = None, shift: Mapping[str, float] | None = None
    ) -> CurveDistribution:
        """The distribution with some inputs scaled, and then shifted, from the same runs."""
        return self._under(Moved(self.inputs, scale=scale, shift=shift))

    def _under(self, inputs: InputDistribution) -> CurveDistribution:
        other = copy.copy(self)
        other.inputs = inputs
        for name in ("_replicates", "_variances"):
            vars(other).pop(name, None)
        return other

    @cached_property
    def _expansion(self) -> _Expansion:
        return _expand(self.origin, on_index(self._index, self._curves), self._fitted)

    def _reviewed(self) -> _Expansion:
        if (explained := self._expansion.explained) < _POOR:
            warn(
                f"The model does not explain the entries of {self.name}: left out one at a time, "
                f"only {explained:.0%} of their variance is predicted. Its quantiles lie too near "
                "the median, and its curves are too smooth. Add runs, or ask for a formula such as "
                "its peak, which does not depend on that."
            )
        return self._expansion

    @torch.no_grad()
    def _scores(self, X: Tensor) -> np.ndarray:
        """Return the `n x r` predicted scores at `n x d` inputs."""
        columns = [as_array(response.predict(X)) for response in self._expansion.responses]
        return np.reshape(columns, (-1, len(X))).T

    def predict(self, X: Mapping[str, float] | ArrayLike | pd.DataFrame) -> Any:
        """The curve at one input given by name, as a Series, or a row for each of `n x d` inputs.

        With the `likeliest_input` of a quantity, it is the curve at the likeliest failing input.
        """
        frame: Any = pd.DataFrame([X]) if isinstance(X, Mapping) else X
        if isinstance(frame, pd.DataFrame) and set(self.inputs.names) <= set(frame.columns):
            frame = self.inputs.positions(frame.to_dict("records"))
        points = rows(frame, self.inputs.names)
        mean, components, *_ = self._reviewed()
        values = mean + self._scores(torch.tensor(points)) @ components
        table = pd.DataFrame(values.clip(*self.origin.ends), columns=as_index(self._index))
        return table.iloc[0].rename(self.name) if isinstance(X, Mapping) else table

    @cached_property
    def _replicates(self) -> list[tuple[Tensor, np.ndarray, np.ndarray]]:
        """Independent sets of integration points, each with its weights and its scores."""
        check_chosen(self.name, self.inputs)
        found = (self.inputs.integration_points(_POINTS, seed=k) for k in range(_REPLICATES))
        return [(X, weights.numpy(), self._scores(X)) for X, weights in found]

    @cached_property
    @torch.no_grad()
    def _variances(self) -> np.ndarray:
        """The calibrated variance of each score, at the first set of points."""
        X, stds = self._replicates[0][0], []
        for response in self._expansion.responses:
            low, high = as_array(response.to_output(response.latent_interval(X)))
            stds.append(response.calibration.inflation * (high - low) / (2 * Z95))
        return np.square(stds).reshape(-1, len(X)).T

    def _quantiles(self, sign: int, p: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the `replicates x P x T` quantiles, and the first set's points near each.

        `sign` is 1 for the upper tail, and -1 for the lower.
        """
        mean, components, *_ = self._reviewed()
        quantiles = np.empty((_REPLICATES, len(p), len(self._shown)))
        nearby = np.empty((len(p), len(self._shown), 2 * _NEIGHBOURS), dtype=int)
        for k, entry in enumerate(self._shown):
            for replicate, (_, weights, scores) in enumerate(self._replicates):
                values = mean[entry] + scores @ components[:, entry]
                order = np.argsort(-sign * values)
                tail = weights[order].cumsum() - weights[order] / 2
                quantiles[replicate, :, k] = np.interp(p, tail, values[order])
                if replicate == 0:
                    ranks = np.searchsorted(tail, p)[:, None] + np.arange(-_NEIGHBOURS, _NEIGHBOURS)
                    nearby[:, k] = order[ranks.clip(0, len(order) - 1)]
        return quantiles, nearby

    def _table(self, values: np.ndarray, p: np.ndarray) -> Any:
        table = pd.DataFrame(values.clip(*self.origin.ends).T, self.index, np.atleast_1d(p))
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
        return self._table(self._quantiles(1, np.atleast_1d(p))[0].mean(0), p)

    def ppf(self, p: ArrayLike) -> Any:
        """What each entry stays below with probability `p`."""
        p = self._checked(p)
        return self._table(self._quantiles(-1, np.atleast_1d(p))[0].mean(0), p)

    def mean(self) -> pd.Series:
        """The mean of each entry."""
        mean, components, *_ = self._reviewed()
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
        found, nearby = self._quantiles(sign, np.atleast_1d(p))
        components, missed = self._expansion.components, self._expansion.missed[self._shown]
        modelled = (self._variances[nearby].mean(2) * components[:, self._shown].T ** 2).sum(-1)
        integrated = _STUDENT**2 * found.var(0, ddof=1) / _REPLICATES
        quantiles, errors = found.mean(0), np.sqrt(modelled + missed**2 + integrated)
        return self._table(quantiles - z * errors, p), self._table(quantiles + z * errors, p)

    def plot(self, *, at: Mapping[str, float] | None = None) -> Figure:
        """A plotly figure of the median and of the pointwise quantiles in both tails.

        Args:
            at: An input whose predicted curve is drawn too, such as the likeliest failing one.
        """
        p = np.array([0.5, 1e-1, 1e-2, 1e-3])
        p = p[p >= getattr(self.inputs, "depth", 0)]
        if not len(p):
            raise ValueError("The table of inputs has too few rows to resolve a quantile.")
        return plot_curve(
            self.name, self.ppf(p), self.isf(p), None if at is None else self.predict(at)
        )

"""A record of measurements, and the distributions that are fitted to it."""

from __future__ import annotations

import zlib
from collections.abc import Collection
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from botorch_extreme.inputs.records import serial
from botorch_extreme.inputs.records.dependence import Copula, Dependence, with_estimate
from botorch_extreme.inputs.records.margins import fit_margin
from botorch_extreme.inputs.records.resampling import Resampling
from botorch_extreme.inputs.records.subsample import Subsampler, tails
from botorch_extreme.inputs.records.times import rate_of, regular_step, season_weights
from botorch_extreme.inputs.univariate.marginals import scores
from botorch_extreme.inputs.univariate.tabulated import SCORES, TabulatedMarginal

_DEPENDENCE_ROWS = 8192  # a weighted subsample, which holds all of the outlying rows
_REACH = 5.2  # the normal score, a probability of 1e-7, to which the bounds hold nearly all members


@dataclass(frozen=True, eq=False)
class Record:
    """`N` checked rows of `k` columns. Each fit is made when it is first needed.

    A `member` counts from 1 through the plausible distributions, and 0 is the estimate.

    Attributes:
        names: The `k` headings.
        X: The rows, in order of time.
        weights: Their weights or counts, if any were given.
        is_counted: Whether those are counts.
        times: Their times in years, if any were given.
        rate: The number of events in a year, if that is known.
        bounds: For each column, the ends that it cannot pass, which may be infinite.
        periods: For each column, its period if it is a direction, and otherwise None.
    """

    names: list[str]
    X: np.ndarray
    weights: np.ndarray | None
    is_counted: bool
    times: np.ndarray | None
    rate: float | None
    bounds: list[tuple[float, float]]
    periods: list[float | None]
    _copulas: dict[tuple[int, ...], list[Copula]] = field(default_factory=dict, repr=False)

    @property
    def count(self) -> float:
        """The number of observations. Unequal weights make them worth fewer."""
        if self.weights is None:
            return len(self.X)
        total = float(self.weights.sum())
        return total if self.is_counted else total**2 / float(self.weights @ self.weights)

    @cached_property
    def is_series(self) -> bool:
        """Whether the rows are events in order of time."""
        return self.weights is None and (self.times is not None or not serial.is_sorted(self.X))

    @cached_property
    def steps(self) -> np.ndarray:
        """The times, counted in rows. A gap counts as the rows that it would have held."""
        if self.times is None:
            return np.arange(len(self.X), dtype=float)
        return (self.times - self.times[0]) * rate_of(self.times)

    @cached_property
    def events(self) -> float:
        """The number of events in the record. A stated rate may differ from that of its rows."""
        if self.times is None or self.rate is None:
            return self.count
        return self.count * self.rate / rate_of(self.times)

    @cached_property
    def has_events(self) -> bool:
        """Whether the rate is surely that of events. The dates of a few tests imply one too."""
        if self.rate is None or self.times is None:
            return self.rate is not None
        return regular_step(self.times) is not None or self.rate != rate_of(self.times)

    @cached_property
    def years(self) -> np.ndarray | None:
        """The times, or else those that the rate implies."""
        return self.steps / self.rate if self.times is None and self.rate else self.times

    @cached_property
    def anomalies(self) -> np.ndarray:
        """The `N x k` normal scores of the rows, less their yearly cycle."""
        return serial.without_seasons(serial.rank_scores(self.X), self.years)

    @cached_property
    def memory(self) -> float:
        """How many rows are worth one independent row."""
        return serial.correlation_time(self.anomalies, self.years) if self.is_series else 1.0

    @cached_property
    def _seed(self) -> int:
        """It differs between records, whose errors are independent, but not with their units."""
        ranks = np.sort(serial.rank_scores(self.X[:1000]).argsort(0, kind="stable"), axis=1)
        return zlib.crc32(ranks.astype("<i8").tobytes())

    @cached_property
    def resampling(self) -> Resampling:
        """The weights of the rows, here and in each resampled record."""
        weights = self.weights
        if weights is None and self.times is not None:
            weights = season_weights(self.times)
        weights = np.ones(len(self.X)) if weights is None else weights
        counts, rng = self.weights if self.is_counted else None, np.random.default_rng(self._seed)
        return Resampling.of(weights, counts, self.memory, self.years, rng)

    @cached_property
    def quantiles(self) -> np.ndarray:
        """The `k x (1 + MEMBERS) x len(SCORES)` quantiles of the columns."""
        found = []
        for x, bounds, period in zip(self.X.T, self.bounds, self.periods, strict=True):
            rng = np.random.default_rng([self._seed, 1, int(x.argmax())])
            members = fit_margin(x, self.resampling, bounds, rng, has_tails=period is None)
            found.append(with_estimate(members))
        return np.array(found)

    def marginal(self, column: int, member: int, cut: float) -> TabulatedMarginal:
        """Return one column's distribution. The estimate's bounds hold what the members reach."""
        quantiles, period = self.quantiles[column], self.periods[column]
        reach = np.inf, -np.inf
        if period:
            reach = self.bounds[column]
        elif not member:
            low, high = np.quantile(quantiles[1:], [0.025, 0.975], axis=0)
            reach = float(np.interp(-_REACH, SCORES, low)), float(np.interp(_REACH, SCORES, high))
        marginal = TabulatedMarginal(quantiles[member], cut, reach, period)
        marginal.low, marginal.high = np.clip([marginal.low, marginal.high], *self.bounds[column])
        return marginal

    @cached_property
    def _dependence(self) -> Dependence:
        resampling, rng = self.resampling, np.random.default_rng([self._seed, 2])
        rows, weights = np.arange(len(self.X)), resampling.weights
        if len(rows) > _DEPENDENCE_ROWS:
            rows, weights = Subsampler(self.X, weights).draw(_DEPENDENCE_ROWS, self._seed)
        elif self.is_counted:  # a cell's observations lie all over it
            repeats = _DEPENDENCE_ROWS // len(rows)
            rows, weights = rows.repeat(repeats), weights.repeat(repeats) / repeats
        columns = []
        for x in self.X.T:  # rows that tie are spread over their share of the probability
            below, above = (each[rows] for each in tails(x, resampling.weights))
            index = np.unique(x, return_inverse=True)[1]
            tied = np.bincount(index, resampling.weights)[index[rows]]
            is_shared = self.is_counted | (np.bincount(index)[index[rows]] > 1)
            shift = is_shared * tied * rng.uniform(-0.499, 0.499, len(rows))
            columns.append(scores(below + shift, above - shift))
        directions = [j for j, period in enumerate(self.periods) if period]
        subsample, count = resampling.take(rows, weights), self.count / self.memory
        return Dependence(np.column_stack(columns), subsample, count, directions, self._seed)

    @cached_property
    def _order(self) -> tuple[int, ...]:
        return self._dependence.likeliest_order()

    def copula(self, member: int, leading: Collection[int] = ()) -> Copula:
        """Return the dependence, with some columns leading so that their values can be given."""
        order = tuple(
            sorted(self._order, key=lambda j: (self.periods[j] is None, j not in leading))
        )
        if set(order[: len(leading)]) != set(leading):
            raise ValueError(
                f"The other columns of this record depend on the direction "
                f"{self.names[next(j for j in order if j not in leading)]!r}, so give a value for "
                "that too."
            )
        if order not in self._copulas:
            self._copulas[order] = self._dependence.copulas(order)
        return self._copulas[order][member]

    def sample(self, count: int) -> np.ndarray:
        """Return `count x k` rows that are drawn from the estimate."""
        S = np.random.default_rng(0).standard_normal((count, len(self.names)))
        S = self.copula(0).scores(S) if len(self.names) > 1 else S
        return np.array(
            [np.interp(z, SCORES, q[0]) for z, q in zip(S.T, self.quantiles, strict=True)]
        ).T

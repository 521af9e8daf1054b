"""Inputs that are known from a table of samples."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from botorch_extreme.core.arguments import check_rate, probabilities, whole_number
from botorch_extreme.core.arrays import as_array
from botorch_extreme.inputs.base import InputDistribution
from botorch_extreme.inputs.records import serial
from botorch_extreme.inputs.records.samples import read_samples
from botorch_extreme.inputs.records.subsample import Subsampler, tails
from botorch_extreme.inputs.univariate.marginals import scores
from botorch_extreme.tables.codes import Missing
from botorch_extreme.tables.limits import MAX_CELLS

_TRUSTED_ROWS = 10  # a probability that rests on 10 rows has a relative standard error of a third
_MOST_LEVELS = 32  # a column of whole numbers with more different values is taken as continuous
_KERNELS = 1024  # the most rows in the kernel density estimate
_KNOTS = 512  # the most knots in a column's map to normal scores


class Empirical(InputDistribution):
    """The rows of a table, each a possible input. Dependence between columns is kept.

    A column of whole numbers with at most 32 different values is a discrete input. If the rows are
    in order of time and neighbours are alike, the bands allow for that. To reach past the table's
    extremes, use `Fitted`.

    Args:
        table: `N` rows of `d` inputs: a DataFrame, or a CSV, text or .xlsx file.
        weights: `N` weights, or the name of the column that holds them. Equal by
            default. Rows of weight zero are left out.
        counts: In place of weights, the number of observations in each row of a scatter diagram,
            or the name of their column. `"grid"` reads a grid, with one input down its side and one
            along its top.
        missing: Missing-value codes, such as `[99.0, "MM"]`, or a list for each column. Rows with
            one are left out. An obvious code that is not listed is refused, unless this is `[]`.
        columns: The columns that are inputs. By default, every numeric one.
        rate: The number of events a year, if the rows are events. It gives return levels.

    Attributes:
        rate: As given.

    Example:
        >>> import botorch_extreme as bx
        >>> import pandas as pd
        >>> table = pd.DataFrame({"height": [1.5, 2.5, 6.5], "hours": [60, 30, 10]})
        >>> bx.Empirical(table, weights="hours").rows[1].round(decimals=3).tolist()
        [0.6, 0.3, 0.1]
    """

    def __init__(
        self,
        table: pd.DataFrame | str | PathLike[str],
        *,
        weights: str | ArrayLike | Tensor | None = None,
        columns: Sequence[str] | None = None,
        rate: float | None = None,
        counts: str | ArrayLike | Tensor | None = None,
        missing: Missing = None,
    ) -> None:
        self.rate = check_rate(rate)
        columns = [columns] if isinstance(columns, str) else columns
        frame, given = read_samples(table, columns, weights, counts, missing)
        if frame.size > MAX_CELLS:
            raise ValueError(
                f"The table holds {frame.size:,} numbers, and the limit is {MAX_CELLS:,}. "
                "Thin it, or name fewer `columns`."
            )
        X = np.array(frame.to_numpy(dtype=float), order="C")
        if given is not None:
            X, given = X[given > 0], given[given > 0]
        if len(X) < 2:
            raise ValueError(f"The table needs at least two rows, and has {len(X)}.")
        for name, column in zip(frame.columns, X.T, strict=True):
            if not np.isfinite(column).all():
                raise ValueError(f"Column {name!r} holds a value that is not finite.")
            if column.min() == column.max():
                raise ValueError(
                    f"Column {name!r} is {column[0]:g} in every row, so it is not a random input. "
                    "Name the others with `columns`."
                )
        super().__init__(list(frame.columns), [X.min(axis=0), X.max(axis=0)], [*map(_levels, X.T)])
        self._X, self.given_weights = X, given
        self.counts = None if counts is None else given
        relative = np.ones(len(X)) if given is None else given / given.max()
        self._weights = relative / relative.sum()

    def __deepcopy__(self, memo: dict[int, Any]) -> Empirical:
        return self  # immutable, and large

    @property
    def rows(self) -> tuple[Tensor, Tensor]:
        """The `N x d` rows and their `N` weights, which sum to 1. They are not copies."""
        return torch.from_numpy(self._X), torch.from_numpy(self._weights)

    @property
    def table(self) -> pd.DataFrame:
        """A copy of the rows."""
        return pd.DataFrame(self._X, columns=self.names, copy=True)

    @property
    def least_probability(self) -> float:
        """The least probability that the table can be trusted to: that of ten effective rows.

        With `counts`, it is that of ten observations. Where neighbouring rows are alike, as in a
        time series or an MCMC chain, it is that of the rows in the ten highest storms.
        """
        if history := self.in_order_of_time():
            counts = []
            for x in (*self._X.T, *-self._X.T):
                peaks = serial.storm_peaks(x, history.steps, history.memory, _TRUSTED_ROWS)
                counts.append((x > x[peaks[-1]]).sum() + 1)
            return max(*counts, _TRUSTED_ROWS) / len(self._X)
        if self.counts is not None:
            return min(1.0, _TRUSTED_ROWS / float(self.counts.sum()))
        return min(1.0, _TRUSTED_ROWS * float(self._weights @ self._weights))

    depth = least_probability
    """Another name for `least_probability`."""

    @cached_property
    def _memory(self) -> float:
        if self.given_weights is not None or serial.is_sorted(self._X):
            return 1.0
        years = np.arange(len(self._X)) / self.rate if self.rate else None
        return serial.correlation_time(serial.rank_scores(self._X), years)

    @property
    def row_blocks(self) -> np.ndarray | None:
        return serial.blocks_of(len(self._X), self._memory) if self._memory > 1 else None

    def in_order_of_time(self) -> serial.History | None:
        if self._memory == 1:
            return None
        return serial.History(self._X, np.arange(len(self._X)), self._memory)

    def sample(self, n: int, *, seed: int | None = None) -> Tensor:
        whole_number("n", n, least=0)
        draws = np.random.default_rng(seed).uniform(0, self._cumulative[-1], n)
        return torch.from_numpy(self._X[np.searchsorted(self._cumulative, draws)])

    def integration_points(self, n: int = 8192, *, seed: int = 0) -> tuple[Tensor, Tensor]:
        """Return the whole table, or a weighted subsample of `n` rows with the outlying ones."""
        whole_number("n", n)
        if n >= len(self._X):
            return torch.tensor(self._X), torch.tensor(self._weights)
        index, weights = self._subsampler.draw(n, seed)
        return torch.from_numpy(self._X[index]), torch.from_numpy(weights)

    def quantiles(self, p: ArrayLike | Tensor) -> Tensor:
        p = probabilities(p).ravel()
        p = np.where(p < 1, p * (1 - 1e-12), np.inf)  # allows for rounding in the cumulative sums
        columns = [x[np.searchsorted(masses.cumsum()[:-1], p)] for x, masses in self._marginals]
        return torch.from_numpy(np.stack(columns, axis=-1))

    def normal_scores(self, X: Tensor) -> Tensor:
        X = self._points(X)
        array = as_array(X)
        columns = [np.interp(array[..., j], *knots) for j, knots in enumerate(self._score_knots)]
        return torch.from_numpy(np.stack(columns, axis=-1)).to(X)

    def log_prob(self, X: Tensor) -> Tensor:
        """Return a Gaussian kernel estimate of the log density: `... x d` to `...`.

        Only the search for new runs uses it. Probabilities come from the rows themselves.
        """
        X = self._points(X)
        mean, whitener, centres, offsets = (part.to(X) for part in self._kernels)
        U = (X.reshape(-1, self.dim) - mean) @ whitener
        sums = [torch.addmm(offsets, part, centres.T).logsumexp(dim=1) for part in U.split(1024)]
        log_density = (torch.cat(sums) - 0.5 * (U**2).sum(dim=1)).reshape(X.shape[:-1])
        low, high = self.bounds.to(X)
        return log_density.masked_fill(((low > X) | (high < X)).any(dim=-1), -math.inf)

    @cached_property
    def _cumulative(self) -> np.ndarray:
        return self._weights.cumsum()

    @cached_property
    def _subsampler(self) -> Subsampler:
        return Subsampler(self._X, self._weights)

    @cached_property
    def _marginals(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """Each column's distinct values, and the probability of each."""
        unique = (np.unique(column, return_inverse=True) for column in self._X.T)
        return [(values, np.bincount(index, self._weights)) for values, index in unique]

    @cached_property
    def _score_knots(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """Some of each column's values and their normal scores, evenly spaced in the score."""
        knots = []
        for values, masses in self._marginals:
            z = scores(*tails(values, masses))
            kept = np.unique(np.searchsorted(z[:-1], np.linspace(z[0], z[-1], _KNOTS)))
            knots.append((values[kept], z[kept]))
        return knots

    @cached_property
    def _kernels(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The mean, whitening matrix, whitened centres and log heights, by Scott's rule."""
        X, w = self.integration_points(_KERNELS)
        mean = w @ X
        spread = (w @ (X - mean) ** 2).sqrt()
        standard = (X - mean) / spread
        correlation = (standard.T * w) @ standard + 1e-6 * torch.eye(self.dim, dtype=X.dtype)
        factor = torch.linalg.cholesky(correlation) * (w @ w) ** (1 / (self.dim + 4))
        whitener = torch.linalg.inv(factor).T / spread[:, None]
        centres = (X - mean) @ whitener
        height = whitener.diagonal().log().sum() - self.dim / 2 * math.log(2 * math.pi)
        return mean, whitener, centres, w.log() + height - 0.5 * (centres**2).sum(dim=1)


def _levels(column: np.ndarray) -> np.ndarray | None:
    if (column != column.round()).any():
        return None
    values = np.unique(column)
    return values if len(values) <= _MOST_LEVELS else None

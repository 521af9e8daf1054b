"""The plausible distributions of one column, each as its quantiles at fixed normal scores.

Each follows one resampled record in the core. In each tail it follows one family, fitted beyond one
threshold. Both vary between them, since the choice of either is much of a tail's error.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import special

from botorch_extreme.inputs.records.resampling import MEMBERS, Resampling
from botorch_extreme.inputs.records.tails import (
    LIGHT_PARETO,
    LOG_WEIBULL,
    LOW_WEIBULL,
    PARETO,
    WEIBULL,
    TailFamily,
)
from botorch_extreme.inputs.univariate.marginals import scores
from botorch_extreme.inputs.univariate.tabulated import SCORES

LEAST_VALUES = 6
"""The fewest different values that a column may have."""

_DEPTHS = (0.15, 0.3)  # of n independent rows, a share n^-depth lies beyond a threshold
_LEAST_BEYOND = 16  # independent rows, unless that is over half of them
_LEAST_BINS = 2  # beyond a threshold
_PILED_UP = 0.1  # the share of the rows at an extreme value, which shows that a column ends there
_PILED_ROWS = 10
_ROUNDING = 1 + 1e-6
_MOST_GROWTH = 20.0  # of a logarithm past its threshold, so that no quantile overflows
_MOST_LOG = 600.0  # of a distance to a bound, so that it stays above zero


class _Bins(NamedTuple):
    """`k + 1` edges, and the shares of `k` bins: in the record, and in each resampled one."""

    edges: np.ndarray
    own: np.ndarray
    shares: np.ndarray

    def mirrored(self) -> _Bins:
        return _Bins(-self.edges[::-1], self.own[::-1], self.shares[:, ::-1])


def fit_margin(
    x: np.ndarray,
    resampling: Resampling,
    bounds: tuple[float, float],
    rng: np.random.Generator,
    *,
    has_tails: bool = True,
) -> np.ndarray:
    """Return the `MEMBERS x len(SCORES)` quantiles of the plausible distributions of `N` values.

    Without tails, as for a direction, they reach evenly from the outermost values to the bounds.
    """
    bins, ends = _binned(x, resampling, bounds, has_tails)
    above = bins.shares[:, ::-1].cumsum(1)[:, ::-1]
    inner = scores(bins.shares.cumsum(1)[:, :-1], above[:, 1:])
    quantiles = np.array([np.interp(SCORES, z, bins.edges[1:-1]) for z in inner])
    for side, end, bound in zip((-1, 1), ends, bounds, strict=True):
        facing = bins if side > 0 else bins.mirrored()
        families = _families(side, bounds)
        tail = _to_end(facing) if end else _tails(facing, side * bound, families, rng)
        tail = side * tail[:, ::side]
        quantiles = np.where(np.isnan(tail), quantiles, tail)
    return np.sort(quantiles, axis=1).clip(*bounds)


def _families(side: int, bounds: tuple[float, float]) -> list[TailFamily]:
    """Return the families of the lower tail, whose side is -1, or of the upper."""
    if np.isfinite(bounds[side > 0]):
        return [WEIBULL if side > 0 else LOW_WEIBULL, LIGHT_PARETO]
    return [LOG_WEIBULL if side > 0 and bounds[0] >= 0 else WEIBULL, PARETO]


def _binned(
    x: np.ndarray, resampling: Resampling, bounds: tuple[float, float], has_tails: bool
) -> tuple[_Bins, list[bool]]:
    """Return bins that are even in the normal score, and whether the column ends on each side.

    Edges lie midway between values, so rounded measurements need no special care.
    """
    values, index, rows = np.unique(x, return_inverse=True, return_counts=True)
    masses = np.bincount(index, resampling.weights)
    cuts = np.searchsorted(masses.cumsum(), special.ndtr(SCORES))
    cuts = np.unique(np.r_[0, cuts, len(values) - 2].clip(max=len(values) - 2))
    outer, ends = [], []
    for k, neighbour, bound in ((0, 1, bounds[0]), (-1, -2, bounds[1])):
        is_piled = masses[k] >= _PILED_UP and rows[k] >= _PILED_ROWS
        half, room = (values[k] - values[neighbour]) / 2, bound - values[k]
        # A value that repeats stands for a class, which may begin at the bound.
        is_at_bound = not has_tails or not room or (rows[k] > 1 and room / half <= _ROUNDING)
        edge = values[k] if is_piled else values[k] + min(half, room / 2, key=abs)
        outer.append(bound if is_at_bound else edge)
        ends.append(bool(is_at_bound or is_piled))
    edges = np.r_[outer[0], (values[cuts] + values[cuts + 1]) / 2, outer[1]]
    found = np.searchsorted(cuts, index)
    shares = resampling.shares(found, len(cuts) + 1)
    return _Bins(edges, np.bincount(found, resampling.weights), shares), ends


def _to_end(bins: _Bins) -> np.ndarray:
    """Return the quantiles in the top bin, which is filled evenly. The others are NaN."""
    left = special.ndtr(-SCORES) / bins.shares[:, -1:]
    return np.where(left < 1, bins.edges[-1] - left * (bins.edges[-1] - bins.edges[-2]), np.nan)


def _tails(
    bins: _Bins, bound: float, families: Sequence[TailFamily], rng: np.random.Generator
) -> np.ndarray:
    """Return each member's quantiles above its threshold, and NaN below it.

    Toward a bound, the tail is that of minus the logarithm of the distance to it.
    """
    is_bounded = bool(np.isfinite(bound))
    own, above = (each[..., ::-1].cumsum(-1)[..., ::-1] for each in (bins.own, bins.shares))
    usual = 1 + abs(own[1:] - 0.2).argmin()
    # Rows at the opposite end do not count, since most may be piled up there, as dry days are.
    independent = own[1] * own[usual] * (1 - own[usual]) / above[:, usual].var()
    choices = list(product(families, _DEPTHS))
    turns, t = rng.permutation(MEMBERS) % len(choices), -special.log_ndtr(-SCORES)
    quantiles = np.empty((MEMBERS, len(SCORES)))
    for turn, (family, depth) in enumerate(choices):
        wanted = np.log(own[1] * min(max(independent**-depth, _LEAST_BEYOND / independent), 0.5))
        first = 1 + abs(np.log(own[1 : max(len(own) + 1 - _LEAST_BINS, 2)]) - wanted).argmin()
        edges = -np.log(bound - bins.edges[first:]) if is_bounded else bins.edges[first:]
        edges = np.log(edges) if family.is_of_logarithm else edges
        centres = (edges[1:] + edges[:-1]) / 2 - edges[0]
        measured = bins.own[first:] / own[first]
        mean = measured @ centres
        centres, shares = centres / mean, bins.shares[:, first:] / above[:, first, None]
        # The resampled mean excess varies as that of so many independent ones would.
        variance = measured @ (centres - 1) ** 2
        count = variance / (shares @ centres).var() if len(centres) > 1 else 1.0
        members, excesses = turns == turn, (edges - edges[0]) / mean
        start = -np.log(own[first])
        scale, shape = family.draw(excesses, measured, shares[members], start, count, rng)
        t0 = -np.log(above[members, first, None])
        y = edges[0] + mean * scale[:, None] * family.excess(t.clip(t0), t0, shape[:, None])
        y = np.exp(y.clip(max=edges[0] + _MOST_GROWTH)) if family.is_of_logarithm else y
        x = bound - np.exp(-y.clip(max=_MOST_LOG)) if is_bounded else y
        quantiles[members] = np.where(t > t0, x, np.nan)
    return quantiles

"""Guides: quick predictions of a vector's extreme, from which a model of many inputs starts.

The peak of a history, or the worst of many members, may depend on the inputs in a way that no few
hundred runs could show. Each entry by itself is often nearly linear. So each is regressed on the
inputs, and one cubic polynomial, which all the entries share, corrects that:

    entry_t = L_t(z) + cubic(L_t(z) and its neighbours)

That is a Wiener model, of linear dynamics and a static nonlinearity. The guide is the extreme of
those entries. At the runs it is replaced by leave-one-out predictions, as in stacking (Wolpert,
1992), so that a model which takes it as an input learns how far it can be trusted.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from botorch_extreme.core.arrays import Array, like, namespace
from botorch_extreme.inputs import InputDistribution
from botorch_extreme.models.fitting.coordinates import Coordinates

LEAST_RUNS = 8
"""With fewer runs than this there are no guides."""

_RIDGES = np.geomspace(1e-8, 10, 19)  # relative to the mean eigenvalue of the runs' Gram matrix
_MOST_INPUTS = 10  # of an entry that depends on few
_FEATURES = 4  # combinations of an entry's neighbours
_NEIGHBOURS = np.arange(-4, 5)  # in lags
_LAG_CORRELATION = 0.8  # between entries that are one lag apart
_ROUNDS = 8  # of fitting the linear part and the cubic in turn
_DAMPINGS = (0.0, 0.5)
_REACH = 1.2  # the cubic is constant beyond so many times the greatest features of the runs
_AT_ONCE = 128  # points, so that their entries stay in the processor's cache


class EntryKind(NamedTuple):
    """Whether a vector's neighbouring entries are alike, and whether their magnitudes count."""

    is_ordered: bool
    is_absolute: bool


@dataclass(frozen=True)
class Guide:
    """The greatest of `T` entries, as a function of `d` scores z.

    Attributes:
        kind: That of the entries.
        means: Their `T` values at z = 0.
        slopes: Their `d x T` slopes.
        filters: The `k x d x T` slopes of the cubic's features.
        reach: The `k` values at which those are clipped.
        cubic: Its coefficients, in the order of `_monomials`.
        damping: That of its terms of the third degree.
    """

    kind: EntryKind
    means: np.ndarray
    slopes: np.ndarray
    filters: np.ndarray
    reach: np.ndarray
    cubic: np.ndarray
    damping: float = 0.0

    def __call__(self, z: Array) -> Array:
        """Return the `...` guides at `... x d` scores."""
        xp, flat = namespace(z), z.reshape(-1, z.shape[-1])
        means, slopes, filters = (like(x, z) for x in (self.means, self.slopes, self.filters))
        reach, found = like(self.reach, z)[:, None, None], [flat[:0, 0]]
        for start in range(0, len(flat), _AT_ONCE):
            part = flat[start : start + _AT_ONCE]
            entries = means + part @ slopes
            terms = _monomials(xp.clip(part @ filters, -reach, reach), self.damping)
            for coefficient, term in zip(self.cubic.tolist(), terms, strict=True):
                entries = entries + coefficient * term
            found.append(_extreme(entries, self.kind))
        return xp.concatenate(found).reshape(z.shape[:-1])


class GuidedCoordinates(Coordinates):
    """Standardised inputs, followed by a column for each guide, in its standard deviations.

    Args:
        inputs: The distribution of the inputs.
        X: The `n x d` inputs of the runs.
        vectors: For each guide, its kind and its `n x T` entries. A row may be NaN.

    Attributes:
        left_out: The `n x g` guides at the runs, each from the other runs.
    """

    def __init__(
        self,
        inputs: InputDistribution,
        X: np.ndarray,
        vectors: Sequence[tuple[EntryKind, np.ndarray]],
    ) -> None:
        super().__init__(inputs)
        z, self._guides, columns = self.scores[0](super().standardise(X)), [], []
        for kind, entries in vectors:
            is_known = np.isfinite(entries).all(1)
            guide, left_out = fit_guide(z[is_known], entries[is_known], kind)
            column = guide(z)
            column[is_known] = left_out
            self._guides.append(guide)
            columns.append(column)
        self._centre_of_guides = np.mean(columns, axis=1)
        self._spread_of_guides = np.std(columns, axis=1) + 1e-12
        self.left_out = (np.transpose(columns) - self._centre_of_guides) / self._spread_of_guides

    def standardise(self, X: Array) -> Array:
        xp, x = namespace(X), super().standardise(X)
        z = self.scores[0](x)
        guides = xp.stack([guide(z) for guide in self._guides], -1)
        guides = (guides - like(self._centre_of_guides, X)) / like(self._spread_of_guides, X)
        return xp.concatenate([x, guides], axis=-1)

    def physical(self, x: Array) -> Array:
        return super().physical(x[..., : self.dim])


def fit_guide(z: np.ndarray, entries: np.ndarray, kind: EntryKind) -> tuple[Guide, np.ndarray]:
    """Return the guide for `n x T` entries at `n x d` scores, and its `n` left-out values."""
    entries = entries / (abs(entries).max() or 1.0)
    linear = _regress(z, entries)
    none = np.zeros((0, *linear.slopes.shape)), np.zeros(0), np.zeros(0)
    plain = Guide(kind, linear.means, linear.slopes, *none)
    fits = [(plain, linear.left_out)]
    for damping in _DAMPINGS if linear.slopes.any() else ():
        fits += _backfitted(z, entries, kind, linear, damping)
    guide, left_out = min(fits, key=lambda fit: np.mean((fit[1] - entries) ** 2))
    return guide, _extreme(left_out, kind)


def _backfitted(
    z: np.ndarray, entries: np.ndarray, kind: EntryKind, linear: _Linear, damping: float
) -> Iterator[tuple[Guide, np.ndarray]]:
    """Fit the cubic and the linear part in turn. Yield each guide, and its left-out entries."""
    neighbours, weights = _neighbourhood(linear.left_out - linear.means, kind)
    for _ in range(_ROUNDS):
        features, filters = (
            np.einsum("ntw,twk->knt", each[:, neighbours], weights)
            for each in (linear.left_out - linear.means, linear.slopes)
        )
        terms = np.reshape(_monomials(features, damping), (-1, entries.size))
        target = entries - linear.left_out
        cubic = np.linalg.lstsq(terms @ terms.T, terms @ target.ravel(), rcond=1e-10)[0]
        nonlinear = (cubic @ terms).reshape(entries.shape)
        reach = _REACH * abs(features).max((1, 2))
        guide = Guide(kind, linear.means, linear.slopes, filters, reach, cubic, damping)
        yield guide, linear.left_out + nonlinear
        linear = _regress(z, entries - nonlinear)


def _extreme(entries: Array, kind: EntryKind) -> Array:
    return namespace(entries).amax(abs(entries) if kind.is_absolute else entries, -1)


def _monomials(features: Array, damping: float) -> list[Array]:
    """Return every product of one, two or three of `k` features.

    With a `damping`, those of three grow only as squares far out, as a drag force does.
    """
    products: dict[tuple[int, ...], Array] = {(j,): feature for j, feature in enumerate(features)}
    damped = features / (1 + damping * (features * features).sum(0)) ** 0.5
    for degree, factors in ((2, features), (3, damped)):
        for powers in combinations_with_replacement(range(len(features)), degree):
            products[powers] = products[powers[:-1]] * factors[powers[-1]]
    return list(products.values())


def _neighbourhood(entries: np.ndarray, kind: EntryKind) -> tuple[np.ndarray, np.ndarray]:
    """Return each entry's `w` neighbours, and `T x w x k` weights that make features of unit size.

    Neighbours past either end are predicted from the others.
    """
    count, lag = entries.shape[1], 1

    def correlation(lag: int) -> float:
        return np.mean(entries[:, lag:] * entries[:, :-lag]) / np.mean(entries**2)

    while lag < count // 16 and correlation(lag + 1) > _LAG_CORRELATION:
        lag += 1
    has_room = kind.is_ordered and count >= 2 * len(_NEIGHBOURS)
    neighbours = np.arange(count)[:, None] + (lag * _NEIGHBOURS if has_room else 0)
    exists = (neighbours >= 0) & (neighbours < count)
    windows = entries[:, neighbours[exists.all(1)]].reshape(-1, neighbours.shape[1])
    covariance = windows.T @ windows / len(windows)
    sizes, vectors = np.linalg.eigh(covariance)
    kept = np.flatnonzero(sizes > 1e-4 * sizes[-1])[-_FEATURES:]
    weights = np.tile(vectors[:, kept] / np.sqrt(sizes[kept]), (count, 1, 1))
    for entry in np.flatnonzero(~exists.all(1)):
        known = exists[entry]
        filled = np.linalg.pinv(covariance[known][:, known], 1e-4) @ covariance[known]
        weights[entry, known], weights[entry, ~known] = filled @ weights[entry], 0.0
    return neighbours.clip(0, count - 1), weights


class _Linear(NamedTuple):
    """`T` means, `d x T` slopes, and `n x T` leave-one-out predictions."""

    means: np.ndarray
    slopes: np.ndarray
    left_out: np.ndarray


def _regress(z: np.ndarray, entries: np.ndarray) -> _Linear:
    """Fit each entry by ridge regression, or on a few inputs if that predicts it better."""
    centre, means = z.mean(0), entries.mean(0)
    z, centred = z - centre, entries - means
    (dense, errors), (sparse, others) = _ridge(z, centred), _forward_selection(z, centred)
    is_sparse = (others**2).sum(0) < (errors**2).sum(0)
    slopes = np.where(is_sparse, sparse, dense)
    return _Linear(means - centre @ slopes, slopes, entries - np.where(is_sparse, others, errors))


def _ridge(z: np.ndarray, entries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return slopes and leave-one-out errors, at the one penalty that makes those least."""
    left, sizes, right = np.linalg.svd(z, full_matrices=False)
    projected, fits = left.T @ entries, []
    for ridge in _RIDGES * np.mean(sizes**2) + 1e-300:
        shares = sizes**2 / (sizes**2 + ridge)
        leverage = 1 / len(z) + left**2 @ shares
        errors = (entries - (left * shares) @ projected) / (1 - leverage[:, None]).clip(1e-12)
        fits.append((ridge, errors))
    ridge, errors = min(fits, key=lambda fit: (fit[1] ** 2).sum())
    return (right.T * (sizes / (sizes**2 + ridge))) @ projected, errors


def _forward_selection(z: np.ndarray, entries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the same, adding an input to an entry while it explains more than chance would."""
    (count, dim), size = z.shape, entries.shape[1]
    residuals, leverage = entries.copy(), np.full(entries.shape, 1 / count)
    slopes, is_open, norms = np.zeros((dim, size)), np.ones(size, bool), (z**2).sum(0) + 1e-300
    basis: list[tuple[np.ndarray, np.ndarray]] = []  # orthonormal columns, and their own slopes
    for _ in range(min(_MOST_INPUTS, count // 5)):
        chosen = ((z.T @ residuals) ** 2 / norms[:, None]).argmax(0)
        column, own = z[:, chosen], np.eye(dim)[:, chosen]
        for earlier, its_slopes in basis:
            overlap = (column * earlier).sum(0)
            column, own = column - overlap * earlier, own - overlap * its_slopes
        length = np.linalg.norm(column, axis=0).clip(1e-9)
        gain = (column * residuals).sum(0) / length
        is_open &= gain**2 > -np.expm1(-(2 * np.log(dim) + 2) / count) * (residuals**2).sum(0)
        if not is_open.any():
            break
        column, own = column * is_open / length, own * is_open / length
        basis.append((column, own))
        residuals, slopes = residuals - gain * column, slopes + gain * own
        leverage = leverage + column**2
    return slopes, residuals / (1 - leverage).clip(1e-12)

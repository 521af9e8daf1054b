"""Small weighted subsamples of a large table that keep its outlying rows."""

from __future__ import annotations

import numpy as np
from scipy.spatial import KDTree

from botorch_extreme.inputs.univariate.marginals import scores


class Subsampler:
    """Draws rows with unequal inclusion probabilities, and divides their weights by those.

    Half of a draw follows the rows' weights. The other half is spread evenly over the decades of
    rarity, so that the rarest rows are always in it. Rows are taken at even steps along a k-d
    tree, which spreads them in space. After the set-up, a draw of n rows costs O(n log N).
    A row's rarity is the weight of the rows that lie further out, by the least of three measures.
    """

    def __init__(self, X: np.ndarray, weights: np.ndarray) -> None:
        """Prepare `N x d` rows with `N` positive weights that sum to 1."""
        Z = np.column_stack([scores(*tails(column, weights)) for column in X.T])
        radii = (_radius(Z, weights), _radius(X, weights), np.abs(Z).max(axis=1))
        rarity = np.min([tails(radius, weights)[1] for radius in radii], axis=0)
        by_rarity = weights / rarity
        self._order = KDTree(Z, leafsize=8, compact_nodes=False).indices
        self._weights = weights[self._order]
        self._priority = (weights + by_rarity / by_rarity.sum())[self._order]
        self._extreme = np.isin(self._order, [X.argmin(axis=0), X.argmax(axis=0)])
        self._plans: dict[int, tuple[np.ndarray, np.ndarray]] = {}

    def draw(self, n: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the indices of at most `n < N` distinct rows, and weights that sum to 1."""
        if n not in self._plans:
            if len(self._plans) >= 4:
                self._plans.clear()
            chances = self._chances(n)
            self._plans[n] = chances, chances.cumsum()
        chances, ends = self._plans[n]
        steps = np.arange(n) + np.random.default_rng(seed).uniform(1e-6, 1 - 1e-6)
        chosen = np.unique(np.searchsorted(ends, steps).clip(max=len(ends) - 1))
        weights = self._weights[chosen] / chances[chosen]
        return self._order[chosen], weights / weights.sum()

    def _chances(self, n: int) -> np.ndarray:
        """Return each row's inclusion probability. Each is at most 1, and they sum to `n`."""
        # Each column's extremes are always drawn, if they fill at most a quarter of the draw.
        certain = self._extreme & (4 * self._extreme.sum() <= n)
        while True:
            chances = self._priority * ((n - certain.sum()) / self._priority[~certain].sum())
            more = certain | (chances > 1)
            if more.sum() == certain.sum():
                return np.where(certain, 1.0, chances)
            certain = more


def tails(values: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the weight below and the weight above each value, with ties shared equally."""
    _, index = np.unique(values, return_inverse=True)
    masses = np.bincount(index, weights)
    below, above = masses.cumsum(), masses[::-1].cumsum()[::-1]
    return (below - masses / 2)[index], (above - masses / 2)[index]


def _radius(X: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return each row's squared Mahalanobis distance from the mean."""
    centred = X - weights @ X
    centred /= np.sqrt(weights @ centred**2).clip(min=np.finfo(float).tiny)
    precision = np.linalg.pinv((centred.T * weights) @ centred, rcond=1e-9, hermitian=True)
    # Rounded, so that rows that tie do so in any units.
    return np.einsum("ij,ij->i", centred @ precision, centred).astype(np.float32)

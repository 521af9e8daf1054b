"""The distribution of a cheap simulator's output, from a run at every one of many points."""

from __future__ import annotations

import numpy as np
import plotly.graph_objects as go
from numpy.typing import ArrayLike


class BruteForce:
    """The distribution of `N` outputs with `N` weights, which are equal by default."""

    def __init__(self, values: ArrayLike, weights: ArrayLike | None = None) -> None:
        outputs = np.asarray(values, dtype=float)
        mass = np.ones(len(outputs)) if weights is None else np.asarray(weights, dtype=float)
        order = np.argsort(outputs)
        self.values, self.weights = outputs[order], mass[order] / mass.sum()

    def ppf(self, p: ArrayLike) -> np.ndarray:
        """Return the quantiles with probability `p` below them."""
        return _quantile(p, self.values, self.weights)

    def isf(self, p: ArrayLike) -> np.ndarray:
        """Return the quantiles with probability `p` above them."""
        return _quantile(p, self.values[::-1], self.weights[::-1])

    def histogram(self, least: float, bins: int = 40) -> tuple[np.ndarray, np.ndarray]:
        """Return bin centres and densities, between the quantiles of tail probability `least`."""
        edges = np.linspace(self.ppf(least), self.isf(least), bins + 1)
        mass, _ = np.histogram(self.values, edges, weights=self.weights)
        return (edges[1:] + edges[:-1]) / 2, mass / np.diff(edges)

    def draw_on(self, figure: go.Figure, least: float) -> go.Figure:
        """Add the density and the tails, down to `least`, to an `OutputDistribution.plot()`."""
        p = np.geomspace(least, 0.5, 16)
        tails = np.r_[self.ppf(p), self.isf(p)[::-1]], np.r_[p, p[::-1]]
        for column, (x, y) in enumerate([self.histogram(least), tails], start=1):
            dots = go.Scatter(
                x=x.tolist(),
                y=y.tolist(),
                name="brute force",
                legendgroup="brute force",
                legendrank=1003,
                showlegend=column == 1,
                mode="markers",
                marker={"color": "black", "size": 5, "symbol": "circle-open"},
            )
            figure.add_trace(dots, row=1, col=column)
        return figure


def _quantile(p: ArrayLike, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return np.interp(np.asarray(p, dtype=float), weights.cumsum() - weights / 2, values)

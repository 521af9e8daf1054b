"""Output warps: increasing maps t = g(y) under which the simulator is closer to a GP.

This is the warped GP of Snelson, Rasmussen and Ghahramani (2004). Here y is the output in units
of its range over the runs, with zero left where it is, and t is the latent value.
"""

from __future__ import annotations

import numpy as np

from botorch_extreme.core.arrays import Array, Parameters, Priors, like, namespace


class Warp:
    """t = y - min(y), a mere shift. The base of the other warps.

    Args:
        y: The outputs of the runs.
    """

    def __init__(self, y: np.ndarray) -> None:
        self.low = float(y.min())

    def priors(self) -> Priors:
        """The prior of each hyperparameter."""
        return {}

    def forward(self, p: Parameters, y: Array) -> Array:
        """From outputs to latent values."""
        return y - self.low

    def inverse(self, p: Parameters, t: Array) -> Array:
        """From latent values to outputs. Defined everywhere."""
        return t + self.low

    def log_slope(self, p: Parameters, y: np.ndarray) -> np.ndarray:
        """The logarithm of the derivative of `forward`."""
        return np.zeros_like(y)

    def pullback(self, p: Parameters, y: np.ndarray, dt: np.ndarray) -> Parameters:
        """The gradient of `dt @ forward - log_slope.sum()` in the warp's hyperparameters."""
        return {}


class Log(Warp):
    """t = log y."""

    def forward(self, p: Parameters, y: Array) -> Array:
        return namespace(y).log(y)

    def inverse(self, p: Parameters, t: Array) -> Array:
        xp = namespace(t)
        return xp.exp(xp.clip(t, -300.0, 60.0))

    def log_slope(self, p: Parameters, y: np.ndarray) -> np.ndarray:
        return -np.log(y)


class Spline(Warp):
    """A monotone quadratic spline, continued by straight lines beyond the runs.

        g'(y) = sum_i s_i B_i(y),   s = exp(A e)

    B_i is the hat function at knot i, and s_i the slope there. A sums and centres the learned
    steps e, so that log s is a random walk. At the runs, t = V s and g' = B s for fixed matrices
    V and B. Hence dL/ds = V^T dL/dt - B^T (1 / g'), and dL/de = A^T (s dL/ds).
    """

    knots = 5

    def __init__(self, y: np.ndarray) -> None:
        super().__init__(y)
        even = np.linspace(0, 1, self.knots)
        self._knots = (np.quantile(y, even) + y.min() + even * (np.ptp(y) or 1.0)) / 2
        self._gaps = np.diff(self._knots)
        # Both the warp and its slope are linear in the slopes at the knots.
        basis = np.eye(self.knots)
        self._values = np.stack([self._integral(slopes, y) for slopes in basis], axis=1)
        self._slopes = np.stack([np.interp(y, self._knots, slopes) for slopes in basis], axis=1)
        self._y = y
        self._walk = np.tril(np.ones((self.knots, self.knots - 1)), -1)
        self._walk -= self._walk.mean(0)

    def priors(self) -> Priors:
        return {"spline": (np.zeros(self.knots - 1), 0.6)}

    def _at_knots(self, p: Parameters) -> Array:
        steps = p["spline"]
        return namespace(steps).exp(like(self._walk, steps) @ steps)

    def _pieces(self, slopes: Array) -> tuple[Array, Array, Array]:
        """The knots, the warp there, and its second derivative after each."""
        xp, gaps = namespace(slopes), like(self._gaps, slopes)
        rises = xp.cumsum(gaps * (slopes[1:] + slopes[:-1]) / 2, 0)
        heights = xp.concatenate([0 * slopes[:1], rises])
        return like(self._knots, slopes), heights, (slopes[1:] - slopes[:-1]) / gaps

    def _integral(self, slopes: Array, y: Array) -> Array:
        xp = namespace(y)
        knots, heights, curvature = self._pieces(slopes)
        inside = xp.clip(y, knots[0], knots[-1])
        i = xp.searchsorted(knots[1:-1], inside)
        run = inside - knots[i]
        slope = slopes[i] + curvature[i] * run
        return heights[i] + run * (slopes[i] + slope) / 2 + slope * (y - inside)

    def forward(self, p: Parameters, y: Array) -> Array:
        slopes = self._at_knots(p)
        return self._values @ slopes if y is self._y else self._integral(slopes, y)

    def inverse(self, p: Parameters, t: Array) -> Array:
        xp, slopes = namespace(t), self._at_knots(p)
        knots, heights, curvature = self._pieces(slopes)
        inside = xp.clip(t, heights[0], heights[-1])
        i = xp.searchsorted(heights[1:-1], inside.reshape(-1)).reshape(t.shape)
        rise, start = inside - heights[i], slopes[i]
        slope = xp.sqrt(start * start + 2 * curvature[i] * rise)
        return knots[i] + 2 * rise / (start + slope) + (t - inside) / slope

    def log_slope(self, p: Parameters, y: np.ndarray) -> np.ndarray:
        return np.log(np.interp(y, self._knots, self._at_knots(p)))

    def pullback(self, p: Parameters, y: np.ndarray, dt: np.ndarray) -> Parameters:
        slopes = self._at_knots(p)
        gradient = dt @ self._values - (1 / (self._slopes @ slopes)) @ self._slopes
        return {"spline": (gradient * slopes) @ self._walk}


WARPS: dict[str, type[Warp]] = {"none": Warp, "log": Log, "spline": Spline}

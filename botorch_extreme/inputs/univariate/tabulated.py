"""A marginal that is given by its quantiles at fixed normal scores."""

from __future__ import annotations

import numpy as np
from scipy import special
from scipy.interpolate import PchipInterpolator

from botorch_extreme.inputs.univariate.marginals import MAX_SCORE

SCORES = np.linspace(-MAX_SCORE, MAX_SCORE, 181)
_FINE = 601  # knots, so that the density has only small steps


def increasing(values: np.ndarray) -> np.ndarray:
    """Return values that rise along their last axis, with any ties broken."""
    values = np.maximum.accumulate(values, axis=-1)
    least = 4 * np.spacing(abs(values[..., 1:]).clip(1e-200))
    lift = (least - np.diff(values)).clip(0).cumsum(-1)
    return np.concatenate([values[..., :1], values[..., 1:] + lift], axis=-1)


class TabulatedMarginal:
    """A continuous distribution that is interpolated between its quantiles at `SCORES`.

    Args:
        quantiles: Those quantiles.
        cut: The probability that is left out on each side.
        reach: A range that the bounds must hold, even where it has no probability.
        turn: The period, if it is a direction. The reach is then its whole turn.
    """

    levels = None

    def __init__(
        self, quantiles: np.ndarray, cut: float, reach: tuple[float, float], turn: float | None
    ) -> None:
        self._z = -special.ndtri(cut) * np.linspace(-1, 1, _FINE)
        self._x, self.turn = increasing(PchipInterpolator(SCORES, quantiles)(self._z)), turn
        self.low, self.high = min(reach[0], self._x[0]), max(reach[1], self._x[-1])
        if turn:
            self.low, self.high = reach
        self._slopes = np.diff(self._x) / np.diff(self._z)

    def log_density(self, x: np.ndarray) -> np.ndarray:
        """Return the log density."""
        z = self.to_normal(x)
        inside = -(z**2 + np.log(2 * np.pi)) / 2 - np.log(self._slope_at(z))
        return np.where((x < self._x[0]) | (x > self._x[-1]), -np.inf, inside)

    def to_normal(self, x: np.ndarray) -> np.ndarray:
        """Return the standard normal value that has the same cdf as `x`."""
        knots = np.r_[self.low, self._x, self.high], np.r_[-MAX_SCORE, self._z, MAX_SCORE]
        return np.interp(x, *knots)

    def from_normal(self, z: np.ndarray) -> np.ndarray:
        """Invert `to_normal`."""
        return np.interp(z, self._z, self._x).clip(self.low, self.high)

    def quantile(self, p: np.ndarray) -> np.ndarray:
        """Return the quantiles."""
        return self.from_normal(special.ndtri(p))

    def slope(self, z: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Return dx/dz at matching pairs."""
        return np.where(abs(z) < self._z[-1], self._slope_at(z), 0.0)

    def _slope_at(self, z: np.ndarray) -> np.ndarray:
        return self._slopes[np.searchsorted(self._z[1:-1], z)]

"""What becomes of each marginal when some inputs are given."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from botorch_extreme.inputs.univariate.marginals import Marginal


@dataclass(frozen=True)
class HeldMarginal:
    """An input that always has one value. It keeps its range, within which the runs lie."""

    value: float
    low: float
    high: float
    levels: np.ndarray | None

    def log_density(self, x: np.ndarray) -> np.ndarray:
        """Return 0, since the value is certain."""
        return np.zeros_like(x)

    def to_normal(self, x: np.ndarray) -> np.ndarray:
        """Return 0, the median."""
        return np.zeros_like(x)

    def from_normal(self, z: np.ndarray) -> np.ndarray:
        """Return the value."""
        return np.full_like(z, self.value)

    def quantile(self, p: np.ndarray) -> np.ndarray:
        """Return the value."""
        return np.full_like(p, self.value)

    def slope(self, z: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Return dx/dz, which is zero."""
        return np.zeros_like(z)


class ShiftedMarginal:
    """An input whose normal score under `marginal` now has another mean and standard deviation."""

    def __init__(self, marginal: Marginal, mean: float, std: float) -> None:
        self._marginal, self._mean, self._std = marginal, mean, std
        self.low, self.high, self.levels = marginal.low, marginal.high, marginal.levels

    def log_density(self, x: np.ndarray) -> np.ndarray:
        """Return the log density. That of a discrete input is only approximate."""
        before, after = self._marginal.to_normal(x), self.to_normal(x)
        return self._marginal.log_density(x) + (before**2 - after**2) / 2 - np.log(self._std)

    def to_normal(self, x: np.ndarray) -> np.ndarray:
        """Return the standard normal value that has the same cdf as `x`."""
        return (self._marginal.to_normal(x) - self._mean) / self._std

    def from_normal(self, z: np.ndarray) -> np.ndarray:
        """Invert `to_normal`."""
        return self._marginal.from_normal(self._mean + self._std * z)

    def quantile(self, p: np.ndarray) -> np.ndarray:
        """Return the quantiles."""
        return self.from_normal(special.ndtri(p))

    def slope(self, z: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Return dx/dz at matching pairs."""
        return self._std * self._marginal.slope(self._mean + self._std * z, x)

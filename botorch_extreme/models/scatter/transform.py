"""The map from a stochastic simulator's results to the scale on which they are modelled."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from torch import Tensor

from botorch_extreme.core.arrays import Array, namespace

_LOG_OF_LARGEST = 700.0


@dataclass(frozen=True)
class Cap:
    """A level past which results grow more slowly, as where waves break or a material yields.

    Results past it are stretched away from it, which undoes that.

    Attributes:
        level: Where it is, in standardised results.
        side: 1 for a ceiling, and -1 for a floor.
        stretch: How many times more slowly results grow past it. At 1 there is no cap.
    """

    level: float = 0.0
    side: int = 1
    stretch: float = 1.0

    def forward(self, t: Array) -> Array:
        """Remove the cap from standardised results."""
        return t + (self.stretch - 1) * self._excess(t)

    def inverse(self, t: Array) -> Array:
        """Apply it."""
        return t + (1 / self.stretch - 1) * self._excess(t) if self.stretch != 1 else t

    def log_jacobian(self, t: np.ndarray) -> float:
        """Return the sum of the logarithms of the slope of `forward`."""
        return np.count_nonzero(self._excess(t)) * np.log(self.stretch)

    def _excess(self, t: Array) -> Array:
        return self.side * (self.side * (t - self.level)).clip(0)


@dataclass(frozen=True)
class Transform:
    """t = (T(y) - mean) / std, where T is the logarithm or nothing, with any cap removed."""

    log: bool
    mean: float
    std: float
    cap: Cap = Cap()

    @classmethod
    def of(cls, y: np.ndarray, log: bool) -> Transform:
        """Return the transform that standardises these results."""
        t = np.log(y) if log else y
        spread = np.ptp(t) or abs(t[0]) or 1.0  # taken out first, so that no square overflows
        return cls(log, float(t.mean()), float(spread * ((t / spread).std() if np.ptp(t) else 1.0)))

    def forward(self, y: Array) -> Array:
        """Map outputs to latent values."""
        return self.cap.forward(((namespace(y).log(y) if self.log else y) - self.mean) / self.std)

    def inverse(self, t: Tensor) -> Tensor:
        """Map latent values to outputs."""
        t = self.std * self.cap.inverse(t)
        if self.log:
            return (self.mean + t.clamp_max(100)).clamp_max(_LOG_OF_LARGEST).exp()
        return self.mean + t

    def log_jacobian(self, y: np.ndarray) -> float:
        """Return the term that makes the evidence of different transforms comparable, cap aside."""
        return -len(y) * np.log(self.std) - (np.log(y).sum() if self.log else 0.0)

"""Output warps: increasing maps t = g(y) under which the simulator is closer to a GP.

Here y is the output in units of its range over the runs, with zero left where it is, and t is the
latent value. Warps are compared by their evidence, as in Snelson, Rasmussen and Ghahramani (2004).
"""

from __future__ import annotations

import numpy as np

from botorch_extreme.core.arrays import Array, namespace


class Warp:
    """The shift t = y - min(y), where the minimum is over the `n` outputs `y` of the runs."""

    def __init__(self, y: np.ndarray) -> None:
        self.low = float(y.min())

    def forward(self, y: Array) -> Array:
        """Map outputs to latent values."""
        return y - self.low

    def inverse(self, t: Array) -> Array:
        """Map any latent values to outputs."""
        return t + self.low

    def log_slope(self, y: np.ndarray) -> np.ndarray:
        """Return the logarithm of the derivative of `forward`."""
        return np.zeros_like(y)


class Log(Warp):
    """The logarithm, t = log y."""

    def forward(self, y: Array) -> Array:
        return namespace(y).log(y)

    def inverse(self, t: Array) -> Array:
        xp = namespace(t)
        return xp.exp(xp.clip(t, -300.0, 60.0))

    def log_slope(self, y: np.ndarray) -> np.ndarray:
        return -np.log(y)


WARPS: dict[str, type[Warp]] = {"none": Warp, "log": Log}

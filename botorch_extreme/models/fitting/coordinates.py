"""The coordinates in which the surrogate measures distance between inputs."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from botorch_extreme.core.arrays import Array, Parameters, Priors, like, namespace, quantise
from botorch_extreme.inputs import InputDistribution
from botorch_extreme.models.fitting.embedding import SCORES, Embedding

_HEAVY_TAIL = 2.0  # a tail is heavy if it reaches this many times further than a normal one
_SKEWED = 1.1  # the ratio of the distances from the median to two opposite quantiles


class Coordinates:
    """A monotone map of each feature of the `Embedding`, with no unit and two learned warps.

        power:       u = sinh(p asinh((x - a) / b)) / p
        input_warp:  u -> log(1 + (e^w - 1) u) / w

    The first compresses a heavy-tailed input, and runs from a logarithm at p = 0 to no change at
    p = 1 (Jones and Pewsey, 2009). a and b are fixed beforehand. The second acts on the unit
    interval, is continued by its tangents, and makes a product of powers additive. The result is
    0 at the median, and spans 1 between the quantiles at normal scores of -3 and 3.
    """

    def __init__(self, inputs: InputDistribution) -> None:
        self._embedding = Embedding(inputs)
        self.dim, quantiles = self._embedding.dim, self._embedding.quantiles
        self.sources, self.input_count = self._embedding.sources, inputs.dim
        self._origin, self._span = quantiles[4], quantiles[-2] - quantiles[1]
        self.quantiles = quantiles = quantise((quantiles - self._origin) / self._span)
        core = (quantiles[5] - quantiles[3]) / 2
        reach = np.maximum(quantiles[-1], -quantiles[0])
        self._heavy = (core > 0) & (reach > _HEAVY_TAIL * SCORES[-1] * core)
        self._centre, self._width = np.zeros(self.dim), np.ones(self.dim)
        for j in np.flatnonzero(self._heavy):
            self._centre[j], self._width[j] = _normalising_asinh(quantiles[:, j])
        self._quantiles = quantiles[[0, 1, 4, -2, -1]]

    def priors(self, input_warp: bool) -> Priors:
        """Return the prior mean and standard deviation of each warp's hyperparameters."""
        priors: Priors = {}
        if self._heavy.any():
            priors["power"] = (np.full(self.dim, 0.5), 0.4)
        if input_warp:
            priors["input_warp"] = (np.zeros(self.dim), 1.5)
        return priors

    @cached_property
    def scores(self) -> list[Scores]:
        """Fixed maps to standard deviations: a linear one, and if any input is skewed, a curved."""
        low, high = self.quantiles[[1, -2]]
        is_skewed = np.maximum(-low, high) > _SKEWED * np.minimum(-low, high)
        linear = Scores(np.zeros(self.dim), (high - low) / (SCORES[-2] - SCORES[1]))
        return [linear, Scores.normalising(self.quantiles)] if is_skewed.any() else [linear]

    def standardise(self, X: Array) -> Array:
        """Embed `... x n x d` physical inputs, and remove their units."""
        return (self._embedding(X) - like(self._origin, X)) / like(self._span, X)

    def standardise_slopes(self, gradients: np.ndarray) -> np.ndarray:
        """Turn `n x d` derivatives by the inputs into those by the features, or NaN."""
        is_plain = np.arange(self.dim) < self._embedding.plain_count
        return np.where(is_plain, gradients[:, self.sources] * self._span, np.nan)

    def physical(self, x: Array) -> Array:
        """Map standardised inputs back to physical units."""
        return self._embedding.inverse(like(self._origin, x) + like(self._span, x) * x)

    def __call__(self, x: Array, parameters: Parameters) -> Array:
        """Map `... x n x d` standardised inputs to coordinates."""
        if "power" not in parameters and "input_warp" not in parameters:
            return x
        xp = namespace(x)
        shape = (*x.shape[:-2], *self._quantiles.shape)
        quantiles = xp.broadcast_to(like(self._quantiles, x), shape)
        u = xp.concatenate([quantiles, x], axis=-2)
        if "power" in parameters:
            power = _off_zero(parameters["power"])
            angle = xp.arcsinh((u - like(self._centre, x)) / like(self._width, x))
            u = xp.where(like(self._heavy, x) > 0, xp.sinh(power * angle) / power, u)
        if "input_warp" in parameters:
            u = (u - u[..., :1, :]) / (u[..., 4:5, :] - u[..., :1, :])
            slope = xp.expm1(_off_zero(parameters["input_warp"]))
            inside = xp.clip(u, 0.0, 1.0)
            u = xp.log1p(slope * inside) / slope + (u - inside) / (1 + slope * inside)
        return (u[..., 5:, :] - u[..., 2:3, :]) / (u[..., 3:4, :] - u[..., 1:2, :])


@dataclass(frozen=True, eq=False)
class Scores:
    """A fixed map of `d` standardised inputs to z = (h(x) - origin) / scale.

    h is asinh((x - centre) / width), which is a logarithm for a log-normal input, and no change for
    a normal one. Without those two it is x. Any columns after the `d` inputs stay as they are.
    """

    origin: np.ndarray
    scale: np.ndarray
    centre: np.ndarray | None = None
    width: np.ndarray | None = None

    @classmethod
    def normalising(cls, quantiles: np.ndarray) -> Scores:
        """Return the map that leaves inputs with these `9 x d` quantiles about standard normal."""
        centre, width = np.transpose(
            [_normalising_asinh(q) if q[5] > q[3] else (0.0, 10.0) for q in quantiles.T]
        )
        low, origin, high = np.arcsinh((quantiles[[1, 4, -2]] - centre) / width)
        return cls(origin, (high - low) / (SCORES[-2] - SCORES[1]), centre, width)

    @property
    def dim(self) -> int:
        """The number d."""
        return len(self.scale)

    def __call__(self, x: Array) -> Array:
        """Map `... x n` standardised inputs."""
        xp, h = namespace(x), x[..., : self.dim]
        if self.centre is not None and self.width is not None:
            h = xp.arcsinh((h - like(self.centre, x)) / like(self.width, x))
        z = (h - like(self.origin, x)) / like(self.scale, x)
        return xp.concatenate([z, x[..., self.dim :]], axis=-1) if x.shape[-1] > self.dim else z

    def inverse(self, z: np.ndarray) -> np.ndarray:
        """Map `... x d` scores back."""
        h = self.origin + self.scale * z
        return h if self.centre is None else self.centre + self.width * np.sinh(h)


class NearlyNormal:
    """A fixed, smooth map of each input that leaves it about standard normal.

    Exact normal scores would stretch the ends of a bounded input without limit.
    """

    def __init__(self, inputs: InputDistribution) -> None:
        coordinates, self.input_count = Coordinates(inputs), inputs.dim
        self._standardise = coordinates.standardise
        self._scores = Scores.normalising(coordinates.quantiles)

    def __call__(self, X: Array) -> Array:
        """Map `... x n x d` physical inputs."""
        return self._scores(self._standardise(X))


def _off_zero(value: Array) -> Array:
    return namespace(value).where(abs(value) < 1e-9, 1e-9, value)


def _normalising_asinh(quantiles: np.ndarray) -> tuple[float, float]:
    """Return the a and b that make asinh((x - a) / b) of the quantiles most nearly normal."""
    core = (quantiles[5] - quantiles[3]) / 2
    centres = np.concatenate([quantiles, core * np.linspace(-4, 4, 17)])[:, None, None]
    widths = core * np.geomspace(0.01, 10, 13)[:, None]
    angle = np.arcsinh((quantiles - centres) / widths)
    fit = (angle @ SCORES) / angle.std(axis=-1)
    i, j = np.unravel_index(fit.argmax(), fit.shape)
    return float(centres[i, 0, 0]), float(widths[j, 0])

"""One fitted model of a stochastic simulator, which predicts in torch."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from botorch_extreme.core.arrays import Array, namespace
from botorch_extreme.models.fitting.coordinates import NearlyNormal
from botorch_extreme.models.latent import LatentGP, LatentMoments, noisy_cholesky, whiten
from botorch_extreme.models.scatter.variational import NODE_WEIGHTS, NODES, ScatterFit, Sites


@dataclass(frozen=True)
class Transform:
    """t = (T(y) - mean) / std, where T is the logarithm or nothing."""

    log: bool
    mean: float
    std: float

    @classmethod
    def of(cls, y: np.ndarray, log: bool) -> Transform:
        """The one that standardises these results."""
        t = np.log(y) if log else y
        spread = np.ptp(t) or abs(t[0]) or 1.0  # taken out first, so that no square overflows
        return cls(log, float(t.mean()), float(spread * ((t / spread).std() if np.ptp(t) else 1.0)))

    def forward(self, y: Array) -> Array:
        """From outputs to latent values."""
        return ((namespace(y).log(y) if self.log else y) - self.mean) / self.std

    def inverse(self, t: Tensor) -> Tensor:
        """From latent values to outputs."""
        return (
            (self.mean + (self.std * t).clamp_max(100)).exp()
            if self.log
            else self.mean + self.std * t
        )

    def log_jacobian(self, y: np.ndarray) -> float:
        """What makes the evidence of different transforms comparable."""
        return -len(y) * np.log(self.std) - (np.log(y).sum() if self.log else 0.0)


class SiteGP(LatentGP):
    """The variational posterior of the location or of the log scale, at physical inputs."""

    def __init__(
        self,
        sites: Sites,
        coordinates: NearlyNormal,
        like: Tensor,
        noise_at: Callable[[Tensor], Tensor],
    ) -> None:
        self._prior, self._coordinates, self._noise_at = sites.prior, coordinates, noise_at
        self._u, values, noise = map(like.new_tensor, (sites.u, sites.values, sites.noise))
        self._root = noisy_cholesky(self._prior(self._u, self._u), noise)
        self._alpha = torch.cholesky_solve((values - self._prior.mean)[:, None], self._root)[:, 0]
        self.noise = noise.median().reshape(1, 1)

    def mean(self, X: Tensor) -> Tensor:
        cross = self._prior(self._coordinates(X), self._u)
        return (self._prior.mean + cross @ self._alpha).unsqueeze(-2)

    def moments(self, X: Tensor) -> LatentMoments:
        u = self._coordinates(X)
        cross = self._prior(u, self._u)
        v = whiten(self._root, cross.mT).mT
        mean, variance = (
            self._prior.mean + cross @ self._alpha,
            self._prior.variance(u) - v.square().sum(-1),
        )
        return LatentMoments(mean.unsqueeze(-2), variance.unsqueeze(-2), points=u, whitened=v)

    def covariance(self, a: LatentMoments, b: LatentMoments) -> Tensor:
        return (self._prior(a.points, b.points) - a.whitened @ b.whitened.mT).unsqueeze(-3)

    def noise_at(self, X: Tensor) -> Tensor:
        return self._noise_at(X)

    def to_output(self, latent: Tensor) -> Tensor:
        return latent


class ScatterComponent:
    """One fitted model, t = m(x) + exp(g(x)) e, where t is the transformed result of one run."""

    def __init__(
        self, fit: ScatterFit, transform: Transform, coordinates: NearlyNormal, like: Tensor
    ) -> None:
        self.fit, self.shape, self.transform = fit, fit.shape, transform
        self._coordinates, self._like = coordinates, like

    @cached_property
    def gps(self) -> list[SiteGP]:
        """The location m, and the log scale g."""
        location, log_scale = self.fit.location, self.fit.log_scale
        return [
            SiteGP(location, self._coordinates, self._like, self._location_noise),
            SiteGP(log_scale, self._coordinates, self._like, self._log_scale_noise),
        ]

    # A run tells as much about m and about g as its Fisher information. These are the inverses.

    def _location_noise(self, X: Tensor) -> Tensor:
        return (2 * self.gps[1].mean(X)).exp() / self.shape.shift_information

    def _log_scale_noise(self, X: Tensor) -> Tensor:
        return torch.ones_like(X[..., None, :, 0]) / self.shape.stretch_information

    def quantity(self, values: Sequence[Tensor], noise: Tensor) -> Tensor:
        """Return t, given values of m and g, and the normal score of e."""
        m, g = values
        return m + g.exp() * self.shape.value(noise)

    def left_out_cdf(self) -> np.ndarray:
        """For each run, the probability of a lesser result, given the other runs."""
        m, g = (
            mean[:, None] + np.sqrt(variance)[:, None] * NODES
            for mean, variance in (self.fit.location.left_out, self.fit.log_scale.left_out)
        )
        # The location's uncertainty is taken as normal in the score, which needs no nodes.
        rate, spread = np.exp(-g), np.sqrt(self.fit.location.left_out[1])[:, None]
        score, slope = self.shape.score(torch.from_numpy((self.fit.t - m[:, 2])[:, None] * rate))
        score = score / (1 + (slope * torch.from_numpy(spread * rate)).square()).sqrt()
        return torch.special.ndtr(score).numpy() @ NODE_WEIGHTS

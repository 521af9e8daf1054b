"""One fitted model of a stochastic simulator, which predicts in torch."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from botorch_extreme.core.arrays import Array, namespace
from botorch_extreme.models.components.smooth import scaled_covariance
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
        return cls(log, float(t.mean()), float(t.std() if np.ptp(t) else abs(t[0]) or 1.0))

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

    def __init__(self, sites: Sites, coordinates: NearlyNormal, like: Tensor) -> None:
        self._prior, self._coordinates = sites.prior, coordinates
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

    def to_output(self, latent: Tensor) -> Tensor:
        return latent


class ScatterComponent(LatentGP):
    """t = m(x) + exp(g(x)) e, linearised in the GPs m and g for its covariance.

    A point may have one column more than there are inputs: the normal score of e. So one run's
    result is a deterministic function, with the simulator's luck as a further input. Without that
    column, e is at its median.
    """

    def __init__(
        self, fit: ScatterFit, transform: Transform, coordinates: NearlyNormal, like: Tensor
    ) -> None:
        self.fit, self.shape, self.transform = fit, fit.shape, transform
        self._coordinates, self.noise = coordinates, like.new_zeros(1, 1)

    @cached_property
    def gps(self) -> list[SiteGP]:
        """The location m, and the log scale g."""
        parts = self.fit.location, self.fit.log_scale
        return [SiteGP(sites, self._coordinates, self.noise) for sites in parts]

    def _split(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """The `... x n x d` inputs, and the `... x 1 x n` values of e."""
        dim = self._coordinates.dim
        return X[..., :dim], self.shape.value(X[..., dim:].sum(-1)).unsqueeze(-2)

    def mean(self, X: Tensor) -> Tensor:
        (X, e), (location, log_scale) = self._split(X), self.gps
        return location.mean(X) + log_scale.mean(X).exp() * e

    def moments(self, X: Tensor) -> LatentMoments:
        X, e = self._split(X)
        m, g = parts = tuple(gp.moments(X) for gp in self.gps)
        offset = g.mean.exp() * e
        slopes = torch.stack([torch.ones_like(offset), offset], -1)
        variance = m.variance + offset.square() * g.variance
        return LatentMoments(m.mean + offset, variance, slopes=slopes, parts=parts)

    def covariance(self, a: LatentMoments, b: LatentMoments) -> Tensor:
        return scaled_covariance(self.gps, a, b)

    def to_output(self, latent: Tensor) -> Tensor:
        return self.transform.inverse(latent)

    def result(self, m: Tensor, g: Tensor, score: Tensor) -> Tensor:
        """One run's physical result, from values of the two GPs and the normal score of e."""
        return self.to_output(m + g.exp() * self.shape.value(score))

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

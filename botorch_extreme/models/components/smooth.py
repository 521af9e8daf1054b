"""One fitted Gaussian process, and what it shares with the piecewise ones."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from botorch_extreme.core.arrays import Array, add_up
from botorch_extreme.models.fitting.censored import CensoredData, ep_sites
from botorch_extreme.models.fitting.posterior import NUGGET, MAPFit
from botorch_extreme.models.fitting.spec import TrainingData
from botorch_extreme.models.fitting.windows import WINDOWS
from botorch_extreme.models.latent import LatentGP, LatentMoments, noisy_cholesky, whiten

RESOLVING_RUNS = 3
"""A peak, a regime or the far side of a jump is resolved once so many runs lie in it."""


class LocalFeature(NamedTuple):
    """A peak or a regime in a model. Its `window` maps `n x d` inputs to `n` values up to 1."""

    gp: LatentGP
    window: Callable[[Tensor], Tensor]


class Component(LatentGP):
    """A GP with the hyperparameters of `fit`. Its outputs are free of units.

    Attributes:
        censored_log_likelihood: The log probability of any censored runs, given the others.
    """

    censored_log_likelihood = 0.0

    def __init__(self, fit: MAPFit, runs: TrainingData, device: torch.device | None) -> None:
        self.fit, self._device = fit, device
        self._p = {name: self._tensor(values) for name, values in fit.parameters.items()}
        noise = np.median(fit.noise(runs)) if len(runs.y) else NUGGET * fit.constant
        self.noise = self._tensor(fit.amplitude * noise).reshape(1, 1)

    def _tensor(self, values: Array) -> Tensor:
        return torch.as_tensor(values, dtype=torch.double, device=self._device)

    def to_latent(self, y: Tensor) -> Tensor:
        """Map unit-free outputs to latent values."""
        return self.fit.warp.forward(y)

    def to_output(self, latent: Tensor) -> Tensor:
        return self.fit.warp.inverse(latent)

    @abstractmethod
    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        """Return each run's latent mean and variance given the other runs, with noise."""

    def unresolved_feature(self, X: Tensor) -> LocalFeature | None:
        """Return a peak or a regime that holds few of the runs at `n x d` inputs, if it has one."""
        return None


class SmoothGP(Component):
    """An exact Gaussian process (Rasmussen and Williams, 2006, algorithm 2.1).

        m(x) = mean + k(x, X) alpha,   cov(x, x') = amplitude (k(x, x') - v(x) . v(x'))

    L L^T = k(X, X) + noise at the runs X, alpha solves that for their residuals, and
    v(x) = L^-1 k(X, x). Leave-one-out predictions follow their equation 5.12.

    Args:
        fit: The specification and its hyperparameters.
        runs: The runs to interpolate.
        censored: Runs that only bound the GP. They enter as EP sites.
        device: Where it predicts.
    """

    def __init__(
        self,
        fit: MAPFit,
        runs: TrainingData,
        censored: CensoredData | None,
        device: torch.device | None,
    ) -> None:
        super().__init__(fit, runs, device)
        self._terms, self._coordinates = fit.spec.terms(), runs.coordinates
        self._map = fit.spec.coordinates(runs)
        self._observed, self._parents = len(runs.y) - len(runs.parents), runs.parents
        x, noise = runs.x, fit.noise(runs)
        residuals = fit.warp.forward(runs.y) - fit.mean
        self._solve(x, residuals, noise)
        if censored is not None:
            moments = self.standardised_moments(self._tensor(censored.x))
            covariance = self.covariance(moments, moments)[0].cpu().numpy()
            value, variance, self.censored_log_likelihood = ep_sites(
                moments.mean[0].cpu().numpy(),
                covariance + float(self.noise) * np.eye(len(covariance)),
                fit.warp.forward(censored.y),
                censored.side,
            )
            binds = np.isfinite(variance)
            self._solve(
                np.concatenate([x, censored.x[binds]]),
                np.r_[residuals, value[binds] - fit.mean],
                np.r_[noise, (variance[binds] + float(self.noise)) / fit.amplitude],
            )

    def _solve(self, x: np.ndarray, residuals: np.ndarray, noise: np.ndarray) -> None:
        self._u = self._map(self._tensor(x), self._p)
        self._residuals = self._tensor(residuals)
        self._root = noisy_cholesky(self._prior(self._u, self._u), self._tensor(noise))
        self._alpha = torch.cholesky_solve(self._residuals.unsqueeze(-1), self._root).squeeze(-1)

    def _prior(self, a: Tensor, b: Tensor) -> Tensor:
        return add_up(term(self._p, a, b) for term in self._terms) + self.fit.constant

    def _to_coordinates(self, X: Tensor) -> Tensor:
        return self._map(self._coordinates.standardise(X), self._p)

    def window(self, X: Tensor) -> Tensor:
        """Return the value of the model's window at each of `n x d` points."""
        u = self.fit.spec.leading(self._to_coordinates(X))
        return WINDOWS[self.fit.spec.window].window(self._p, u)[0]

    def unresolved_feature(self, X: Tensor) -> LocalFeature | None:
        if self.fit.spec.window and self.window(X).square().sum() < RESOLVING_RUNS:
            return LocalFeature(self, self.window)
        return None

    def standardised_moments(self, x: Tensor) -> LatentMoments:
        """Return the posterior moments at `... x n x d` standardised inputs."""
        u = self._map(x, self._p)
        return self._given_runs(u, self._prior(u, self._u))

    def _given_runs(self, u: Tensor, cross: Tensor) -> LatentMoments:
        v = whiten(self._root, cross.mT).mT
        prior = sum((term.variance(self._p, u) for term in self._terms), self.fit.constant)
        variance = self.fit.amplitude * (prior - v.square().sum(-1))
        mean = self.fit.mean + cross @ self._alpha
        return LatentMoments(mean.unsqueeze(-2), variance.unsqueeze(-2), points=u, whitened=v)

    def moments(self, X: Tensor) -> LatentMoments:
        return self.standardised_moments(self._coordinates.standardise(X))

    def mean(self, X: Tensor) -> Tensor:
        cross = self._prior(self._to_coordinates(X), self._u)
        return (self.fit.mean + cross @ self._alpha).unsqueeze(-2)

    def covariance(self, a: LatentMoments, b: LatentMoments) -> Tensor:
        ua, va, ub, vb = a.points, a.whitened, b.points, b.whitened
        if ub.ndim == 2 and ua.ndim > 2:  # one product, not one for each batch
            flat = self._prior(ua.flatten(0, -2), ub) - va.flatten(0, -2) @ vb.mT
            return self.fit.amplitude * flat.view(*ua.shape[:-1], -1).unsqueeze(-3)
        return self.fit.amplitude * (self._prior(ua, ub) - va @ vb.mT).unsqueeze(-3)

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        """A run is left out together with the steps along its gradient."""
        precision, count = torch.cholesky_inverse(self._root), self._observed
        errors, variances = self._alpha / precision.diagonal(), 1 / precision.diagonal()
        for run in np.unique(self._parents):
            rows = np.r_[run, count + np.flatnonzero(self._parents == run)]
            covariance = torch.linalg.inv(precision[rows][:, rows])[0]
            errors[run], variances[run] = covariance @ self._alpha[rows], covariance[0]
        mean = self.fit.mean + self._residuals - errors
        return mean[:count], self.fit.amplitude * variances[:count]


def scaled_covariance(parts: Sequence[LatentGP], a: LatentMoments, b: LatentMoments) -> Tensor:
    """Return sum_k J_k(x) k_k(x, x') J_k(x') over independent parts, with J from `slopes`."""
    total = a.mean.new_zeros(())
    for k, part in enumerate(parts):
        scaled = part.covariance(a.parts[k], b.parts[k]) * a.slopes[..., :, None, k]
        total = torch.addcmul(total, scaled, b.slopes[..., None, :, k])
    return total

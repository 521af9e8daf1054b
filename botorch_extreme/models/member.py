"""One fitted form of the surrogate, as a process."""

from __future__ import annotations

from abc import abstractmethod

import numpy as np
import torch
from torch import Tensor

from botorch_extreme.models.arrays import Array, add_up
from botorch_extreme.models.evidence import NUGGET, Fit, Runs
from botorch_extreme.models.plateau import Bounds, pseudo_runs
from botorch_extreme.models.process import Belief, Process, noisy_cholesky, whiten


class Member(Process):
    """A process with the hyperparameters of `fit`. Its outputs are free of units.

    Attributes:
        width: How many features each of its beliefs has.
        bounds_evidence: The log probability of any bounds, given the runs.
    """

    width: int
    bounds_evidence = 0.0

    def __init__(self, fit: Fit, runs: Runs, device: torch.device | None) -> None:
        self.fit, self._device = fit, device
        self._p = {name: self._tensor(values) for name, values in fit.parameters.items()}
        noise = np.median(fit.noise(runs)) if len(runs.y) else NUGGET * fit.level
        self.noise = self._tensor(fit.amplitude * noise).reshape(1, 1)

    def _tensor(self, values: Array) -> Tensor:
        return torch.as_tensor(values, dtype=torch.double, device=self._device)

    def to_latent(self, y: Tensor) -> Tensor:
        """The inverse of `to_output`."""
        return self.fit.warp.forward(self._p, y)

    def to_output(self, latent: Tensor) -> Tensor:
        return self.fit.warp.inverse(self._p, latent)

    @abstractmethod
    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        """The latent mean and variance of each run's result, given the others, noise included."""


class Smooth(Member):
    """An exact Gaussian process.

    Args:
        fit: The form and its hyperparameters.
        runs: The runs to interpolate.
        bounds: Runs that only bound the process.
        device: Where it predicts.
    """

    width = 2

    def __init__(
        self, fit: Fit, runs: Runs, bounds: Bounds | None, device: torch.device | None
    ) -> None:
        super().__init__(fit, runs, device)
        self._terms, self._coordinates = fit.form.terms(), runs.coordinates
        self._observed = len(runs.y)
        x, residuals, noise = runs.x, fit.residuals(runs), fit.noise(runs)
        self._solve(x, residuals, noise)
        if bounds is not None:
            belief = self._belief(self._coordinates(self._tensor(bounds.x), self._p))
            covariance = self.covariance(belief, belief)[0].cpu().numpy()
            value, variance, self.bounds_evidence = pseudo_runs(
                belief.mean[0].cpu().numpy(),
                covariance + float(self.noise) * np.eye(len(covariance)),
                fit.warp.forward(fit.parameters, bounds.y),
                bounds.side,
            )
            binds = np.isfinite(variance)
            self._solve(
                np.concatenate([x, bounds.x[binds]]),
                np.r_[residuals, value[binds] - fit.centre],
                np.r_[noise, (variance[binds] + float(self.noise)) / fit.amplitude],
            )

    def _solve(self, x: np.ndarray, residuals: np.ndarray, noise: np.ndarray) -> None:
        self._u = self._coordinates(self._tensor(x), self._p)
        self._residuals = self._tensor(residuals)
        self._root = noisy_cholesky(self._prior(self._u, self._u), self._tensor(noise))
        self._alpha = torch.cholesky_solve(self._residuals.unsqueeze(-1), self._root).squeeze(-1)

    def _prior(self, a: Tensor, b: Tensor) -> Tensor:
        return add_up(term(self._p, a, b) for term in self._terms) + self.fit.level

    def _place(self, X: Tensor) -> Tensor:
        return self._coordinates(self._coordinates.standardise(X), self._p)

    def _belief(self, u: Tensor) -> Belief:
        cross = self._prior(u, self._u)
        v = whiten(self._root, cross.mT).mT
        prior = sum((term.variance(self._p, u) for term in self._terms), self.fit.level)
        variance = self.fit.amplitude * (prior - v.square().sum(-1))
        mean = self.fit.centre + cross @ self._alpha
        return Belief(mean.unsqueeze(-2), variance.unsqueeze(-2), (u, v))

    def belief(self, X: Tensor) -> Belief:
        return self._belief(self._place(X))

    def mean(self, X: Tensor) -> Tensor:
        return (self.fit.centre + self._prior(self._place(X), self._u) @ self._alpha).unsqueeze(-2)

    def covariance(self, a: Belief, b: Belief) -> Tensor:
        (ua, va), (ub, vb) = a.features, b.features
        if ub.ndim == 2 and ua.ndim > 2:  # one product, not one for each batch
            flat = self._prior(ua.flatten(0, -2), ub) - va.flatten(0, -2) @ vb.mT
            return self.fit.amplitude * flat.view(*ua.shape[:-1], -1).unsqueeze(-3)
        return self.fit.amplitude * (self._prior(ua, ub) - va @ vb.mT).unsqueeze(-3)

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        precision = torch.cholesky_inverse(self._root).diagonal()
        mean = self.fit.centre + self._residuals - self._alpha / precision
        return mean[: self._observed], self.fit.amplitude / precision[: self._observed]


def scaled_covariance(members: list[Member], a: Belief, b: Belief, last: int) -> Tensor:
    """sum_k J_k(x) k_k(x, x') J_k(x') for independent members.

    The beliefs hold each member's features in order, and the factors J as feature `last`.
    """
    total, start = a.mean.new_zeros(()), 0
    for k, member in enumerate(members):
        own = (Belief(s.mean, s.variance, s.features[start : start + member.width]) for s in (a, b))
        scaled = member.covariance(*own) * a.features[last][..., :, None, k]
        total = torch.addcmul(total, scaled, b.features[last][..., None, :, k])
        start += member.width
    return total

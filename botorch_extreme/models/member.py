"""One fitted form of the surrogate, as a process."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from botorch_extreme.models.arrays import Array
from botorch_extreme.models.evidence import NUGGET, Fit, Runs
from botorch_extreme.models.plateau import Plateau, pseudo_runs
from botorch_extreme.models.process import Belief, Process, noisy_cholesky, whiten


class Member(Process):
    """An exact Gaussian process with the hyperparameters of `fit`.

    Its outputs are free of units, like those of `runs`.

    Args:
        fit: The form and its hyperparameters.
        runs: The runs to interpolate.
        plateau: Runs that only bound the process.
        device: Where it predicts.

    Attributes:
        plateau_evidence: The log probability of the bounds, given the other runs.
    """

    def __init__(
        self, fit: Fit, runs: Runs, plateau: Plateau | None = None, device: torch.device | None = None
    ) -> None:
        def tensor(values: Array) -> Tensor:
            return torch.as_tensor(values, dtype=torch.double, device=device)

        self.form, self._warp, self._terms = fit.form, fit.warp, fit.form.terms()
        self._coordinates = runs.coordinates
        self._p = p = {name: tensor(values) for name, values in fit.parameters.items()}
        self._u = self._coordinates(tensor(runs.x), p)
        self._level = float(self._prior_variance(self._u).mean())
        t = self.to_latent(tensor(runs.y))
        self._centre = t.mean()
        noise = NUGGET * self._level + (p["noise"].exp() if "noise" in p else 0)
        stated = torch.zeros_like(t)
        if "amplitude" in p:
            slope = np.exp(self._warp.log_slope(fit.parameters, runs.y))
            stated = tensor(runs.variance * slope**2) * torch.exp(-p["amplitude"])
        self._solve(t, noise + stated)
        # Equal results say nothing of the amplitude. It is then as large as they are.
        profiled = float((t - self._centre) @ self._alpha) / len(t) if np.ptp(runs.y) else 1.0
        self._amplitude = math.exp(p["amplitude"]) if "amplitude" in p else profiled
        self.noise = self._amplitude * (noise + stated.median()).reshape(1, 1)
        self.plateau_evidence, self._observed = 0.0, len(t)
        if plateau is not None:
            flat = self._belief(self._coordinates(tensor(plateau.x), p))
            value, variance, self.plateau_evidence = pseudo_runs(
                flat.mean[0].cpu().numpy(),
                (self.covariance(flat, flat)[0] + self.noise * tensor(np.eye(len(plateau.x)))).cpu().numpy(),
                self.to_latent(tensor(plateau.y)).cpu().numpy(),
                plateau.side,
            )
            self._u = torch.cat([self._u, flat.features[0]])
            variance = noise + tensor(variance) / self._amplitude
            self._solve(torch.cat([t, tensor(value)]), torch.cat([noise + stated, variance]))

    def _solve(self, t: Tensor, noise: Tensor) -> None:
        self._t = t
        self._root = noisy_cholesky(self._prior(self._u, self._u), noise)
        self._alpha = torch.cholesky_solve((t - self._centre).unsqueeze(-1), self._root).squeeze(-1)

    def _prior(self, a: Tensor, b: Tensor) -> Tensor:
        return sum((term(self._p, a, b) for term in self._terms), self._level)

    def _prior_variance(self, u: Tensor) -> Tensor:
        return sum((term.variance(self._p, u) for term in self._terms), u.new_zeros(u.shape[:-1]))

    def _place(self, X: Tensor) -> Tensor:
        return self._coordinates(self._coordinates.standardise(X), self._p)

    def _belief(self, u: Tensor) -> Belief:
        cross = self._prior(u, self._u)
        v = whiten(self._root, cross.mT).mT
        variance = self._prior_variance(u) + self._level - v.square().sum(-1)
        mean = self._centre + cross @ self._alpha
        return Belief(mean.unsqueeze(-2), self._amplitude * variance.unsqueeze(-2), (u, v))

    def belief(self, X: Tensor) -> Belief:
        return self._belief(self._place(X))

    def mean(self, X: Tensor) -> Tensor:
        return (self._centre + self._prior(self._place(X), self._u) @ self._alpha).unsqueeze(-2)

    def covariance(self, a: Belief, b: Belief) -> Tensor:
        (ua, va), (ub, vb) = a.features, b.features
        if ub.ndim == 2 and ua.ndim > 2:  # one product, not one for each batch
            flat = self._prior(ua.flatten(0, -2), ub) - va.flatten(0, -2) @ vb.mT
            return self._amplitude * flat.view(*ua.shape[:-1], -1).unsqueeze(-3)
        return self._amplitude * (self._prior(ua, ub) - va @ vb.mT).unsqueeze(-3)

    def to_latent(self, y: Tensor) -> Tensor:
        """The inverse of `to_output`."""
        return self._warp.forward(self._p, y)

    def to_output(self, latent: Tensor) -> Tensor:
        return self._warp.inverse(self._p, latent)

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        """The latent mean and variance of each run's result, given the others, noise included."""
        precision = torch.cholesky_inverse(self._root).diagonal()
        mean, variance = self._t - self._alpha / precision, self._amplitude / precision
        return mean[: self._observed], variance[: self._observed]

"""What a model of a coarse simulator says about the fine one, before any fine run."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from botorch_extreme.core.arrays import as_array
from botorch_extreme.models.latent import Z95, LatentGP, LatentMoments

_NUGGET = 1e-11  # of the mean variance


@dataclass(frozen=True)
class CoarseTrend:
    """The part of the fine latent function that follows the coarse result h.

    In the autoregressive model of Kennedy and O'Hagan (2000), fine = rho h + discrepancy. Given the
    coarse runs, h is a GP with mean m and covariance k, and so this part is one too, with

        mean = rho m(x),   cov(x, x') = rho^2 k(x, x') + s^2 m(x) m(x')

    m is taken from its mean over the fine runs, and rho is at first the slope of their regression
    on it. The last term is the error of that slope. Its prior deviation s is the slope of a
    perfect correlation, so that the evidence pays for rho having been fitted.

    Attributes:
        gp: The coarse model.
        carry: From its latent values to h, on the scale of the fine latent values.
        X: The `n x d` inputs of the fine runs.
        centre: The mean of m over them.
        rho: The slope.
        spread: Its prior deviation s.
    """

    gp: LatentGP
    carry: Callable[[Tensor], Tensor]
    X: Tensor
    centre: float
    rho: float
    spread: float

    @classmethod
    @torch.no_grad()
    def regress(
        cls, gp: LatentGP, carry: Callable[[Tensor], Tensor], X: Tensor, latent: np.ndarray
    ) -> CoarseTrend | None:
        """The trend of `n` latent values at `n x d` inputs, or None if either side is constant."""
        m = as_array(carry(gp.mean(X)[0]))
        if not (np.ptp(latent) and np.ptp(m) > 1e-9 * abs(m).max()):
            return None
        rho = np.cov(m, latent, bias=True)[0, 1] / m.var()
        return cls(gp, carry, X, float(m.mean()), float(rho), float(latent.std() / m.std()))

    def moments(self, coarse: LatentMoments) -> LatentMoments:
        """The trend's moments from the coarse model's, linearised by a secant."""
        reach = Z95 * coarse.std + 1e-7
        low, m, high = self.carry(
            torch.stack([coarse.mean - reach, coarse.mean, coarse.mean + reach])
        )
        slope, gap = self.rho * (high - low) / (2 * reach), self.spread * (m - self.centre)
        return LatentMoments(
            self.rho * (m - self.centre),
            slope.square() * coarse.variance + gap.square(),
            slopes=slope.unsqueeze(-1),
            gaps=gap.unsqueeze(-1),
            parts=(coarse,),
        )

    def covariance(self, a: LatentMoments, b: LatentMoments) -> Tensor:
        """The `... x 1 x n x m` covariance between two sets of points."""
        coarse = self.gp.covariance(a.parts[0], b.parts[0])
        return a.slopes * coarse * b.slopes.mT + a.gaps @ b.gaps.mT

    @cached_property
    @torch.no_grad()
    def at_runs(self) -> tuple[np.ndarray, np.ndarray]:
        """The `n` means and `n x n` covariances at the fine runs, cleared of negative rounding."""
        moments = self.moments(self.gp.moments(self.X))
        values, vectors = np.linalg.eigh(as_array(self.covariance(moments, moments)[0]))
        return as_array(moments.mean[0]), (vectors * values.clip(0)) @ vectors.T

    @cached_property
    def nugget(self) -> float:
        """Enough latent noise to keep the factorisation stable, however small the discrepancy."""
        return _NUGGET * float(self.at_runs[1].diagonal().mean())

    def corrected(self, alpha: np.ndarray) -> CoarseTrend:
        """With the slope's posterior mean, given a model's K^-1 r at the fine runs."""
        with torch.no_grad():
            m = as_array(self.carry(self.gp.mean(self.X)[0])) - self.centre
        return replace(self, rho=self.rho + self.spread**2 * float(m @ alpha))

    def take(self, index: np.ndarray) -> CoarseTrend:
        """The same trend, for some of the runs."""
        return replace(self, X=self.X[torch.from_numpy(index)])

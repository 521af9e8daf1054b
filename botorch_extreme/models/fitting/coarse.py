"""The prior that a model of a coarse simulator gives for the fine simulator."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from botorch_extreme.core.arrays import as_array
from botorch_extreme.models.latent import LatentGP, LatentMoments, secant

_NUGGET = 1e-11  # of the mean variance


@dataclass(frozen=True)
class CoarseTrend:
    """The part of the fine latent function that follows the coarse result h.

    In the autoregressive model of Kennedy and O'Hagan (2000), fine = rho h + discrepancy. Given the
    coarse runs, h is a GP with mean m and covariance k, and so this part is one too, with

        mean = rho m(x),   cov(x, x') = rho^2 k(x, x') + s^2 m(x) m(x')

    m is centred on its mean over the fine runs, and rho starts as the slope of their regression
    on m. The last term is the error of that slope. Its prior standard deviation s is the slope of
    a perfect correlation, so that the evidence is penalised for rho having been fitted.

    Attributes:
        gp: The coarse model.
        to_fine: The map from its latent values to h, on the scale of the fine latent values.
        X: The `n x d` inputs of the fine runs.
        centre: The mean of m over them.
        rho: The slope.
        spread: The slope's prior standard deviation s.
    """

    gp: LatentGP
    to_fine: Callable[[Tensor], Tensor]
    X: Tensor
    centre: float
    rho: float
    spread: float

    @classmethod
    @torch.no_grad()
    def regress(
        cls, gp: LatentGP, to_fine: Callable[[Tensor], Tensor], X: Tensor, latent: np.ndarray
    ) -> CoarseTrend | None:
        """Regress `n` latent values at `n x d` inputs on m. Return None if either is constant."""
        m = as_array(to_fine(gp.mean(X)[0]))
        if not (np.ptp(latent) and np.ptp(m) > 1e-9 * abs(m).max()):
            return None
        rho = np.cov(m, latent, bias=True)[0, 1] / m.var()
        return cls(gp, to_fine, X, float(m.mean()), float(rho), float(latent.std() / m.std()))

    def moments(self, coarse: LatentMoments) -> LatentMoments:
        """Return the trend's moments from the coarse model's, linearised by a secant."""
        m, rise, width = secant(self.to_fine, coarse.mean, coarse.std)
        slope, gap = self.rho * rise / width, self.spread * (m - self.centre)
        return LatentMoments(
            self.rho * (m - self.centre),
            slope.square() * coarse.variance + gap.square(),
            slopes=slope.unsqueeze(-1),
            gaps=gap.unsqueeze(-1),
            parts=(coarse,),
        )

    def covariance(self, a: LatentMoments, b: LatentMoments) -> Tensor:
        """Return the `... x 1 x n x m` covariance between two sets of points."""
        coarse = self.gp.covariance(a.parts[0], b.parts[0])
        return a.slopes * coarse * b.slopes.mT + a.gaps @ b.gaps.mT

    @cached_property
    @torch.no_grad()
    def at_runs(self) -> tuple[np.ndarray, np.ndarray]:
        """The `n` means and `n x n` covariance at the fine runs, made positive semidefinite."""
        moments = self.moments(self.gp.moments(self.X))
        values, vectors = np.linalg.eigh(as_array(self.covariance(moments, moments)[0]))
        return as_array(moments.mean[0]), (vectors * values.clip(0)) @ vectors.T

    @cached_property
    def nugget(self) -> float:
        """Enough latent noise to keep the factorisation stable, however small the discrepancy."""
        return _NUGGET * float(self.at_runs[1].diagonal().mean())

    @torch.no_grad()
    def corrected(self, alpha: np.ndarray) -> CoarseTrend:
        """Return the trend with rho at its posterior mean, given K^-1 r at the fine runs."""
        m = as_array(self.to_fine(self.gp.mean(self.X)[0])) - self.centre
        return replace(self, rho=self.rho + self.spread**2 * float(m @ alpha))

    def take(self, index: np.ndarray) -> CoarseTrend:
        """Return the same trend for the runs at `index`."""
        return replace(self, X=self.X[torch.from_numpy(index)])

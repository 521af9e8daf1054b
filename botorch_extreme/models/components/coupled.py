"""A fine simulator as a coarse one's prediction, scaled, plus a discrepancy."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from botorch_extreme.models.components.smooth import SmoothGP
from botorch_extreme.models.fitting.censored import CensoredData
from botorch_extreme.models.fitting.posterior import MAPFit
from botorch_extreme.models.fitting.spec import TrainingData
from botorch_extreme.models.latent import LatentMoments, noisy_cholesky, whiten


class CoupledGP(SmoothGP):
    """A `SmoothGP` of the discrepancy, whose prior also has a `CoarseTrend`'s mean and covariance.

    The coarse runs need not be at the inputs of the fine ones: what they leave unknown is in that
    covariance.

    Attributes:
        inputs: The `n x d` inputs of the fine runs.
    """

    def __init__(
        self,
        fit: MAPFit,
        runs: TrainingData,
        censored: CensoredData | None,
        device: torch.device | None,
    ) -> None:
        self._trend = runs.trends[fit.spec.warp]
        super().__init__(fit, runs, censored, device)

    def _solve(self, x: np.ndarray, residuals: np.ndarray, noise: np.ndarray) -> None:
        self._u = self._map(self._tensor(x), self._p)
        self.inputs = self._coordinates.physical(self._tensor(x))
        self._runs = self._trend.moments(self._trend.gp.moments(self.inputs))
        self._residuals = self._tensor(residuals)
        self._root = noisy_cholesky(self._with_runs(self._u, self._runs), self._tensor(noise))
        discrepancy = (self._residuals - self._runs.mean[0]).unsqueeze(-1)
        self._alpha = torch.cholesky_solve(discrepancy, self._root).squeeze(-1)

    def _with_runs(self, u: Tensor, trend: LatentMoments) -> Tensor:
        """Return the prior covariance of points with the runs, in units of the amplitude."""
        shared = self._trend.covariance(trend, self._runs).squeeze(-3)
        return self._prior(u, self._u) + shared / self.fit.amplitude

    def standardised_moments(self, x: Tensor, coarse: LatentMoments | None = None) -> LatentMoments:
        coarse = coarse or self._trend.gp.moments(self._coordinates.physical(x))
        u, trend = self._map(x, self._p), self._trend.moments(coarse)
        own = self._given_runs(u, self._with_runs(u, trend))
        return LatentMoments(
            own.mean + trend.mean, own.variance + trend.variance, u, own.whitened, parts=(trend,)
        )

    def moments_given(self, X: Tensor, coarse: LatentMoments | None) -> LatentMoments:
        """Return `moments`, reusing those of the coarse model if they are given."""
        return self.standardised_moments(self._coordinates.standardise(X), coarse)

    def mean(self, X: Tensor) -> Tensor:
        return self.moments(X).mean

    def covariance(self, a: LatentMoments, b: LatentMoments) -> Tensor:
        return super().covariance(a, b) + self._trend.covariance(a.parts[0], b.parts[0])

    def whiten_coarse(self, covariance: Tensor) -> Tensor:
        """Return `whitened` for coarse latent values, given their covariance at `inputs`."""
        cross = (covariance * self._runs.slopes.mT).squeeze(-3) / self.fit.amplitude
        return whiten(self._root, cross.mT).mT

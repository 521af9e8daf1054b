"""An ensemble of deterministic models, such as BoTorch's `EnsembleModel`."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from botorch_extreme.models.latent import LatentGP, LatentMoments

_NOISE = 1e-2  # of the variance. Without noise, one run would seem to identify the right member.


class EnsembleGP(LatentGP):
    """The Gaussian process with the members' mean and covariance, as in an ensemble Kalman filter.

    Args:
        model: A frozen model whose posterior is an `EnsemblePosterior`.
        output: The index of the output to model.
        probe: `n x d` typical points.
    """

    def __init__(self, model: Any, output: int, probe: Tensor) -> None:
        self._model, self._output = model, output
        variance = self.moments(probe).variance
        if not variance.any():
            raise ValueError("it has no uncertainty, so no run could teach it anything.")
        self.noise = _NOISE * variance.mean(-1, keepdim=True)

    def moments(self, X: Tensor) -> LatentMoments:
        posterior = self._model.posterior(X.reshape(1, -1, X.shape[-1]))
        members = posterior.values[0, ..., self._output].T.reshape(*X.shape[:-1], -1)
        weights = posterior.weights.to(members)
        mean = members @ weights
        gaps = (members - mean[..., None]) * weights.sqrt()
        return LatentMoments(mean.unsqueeze(-2), gaps.square().sum(-1).unsqueeze(-2), gaps=gaps)

    def covariance(self, a: LatentMoments, b: LatentMoments) -> Tensor:
        return torch.matmul(a.gaps, b.gaps.mT).unsqueeze(-3)

    def to_output(self, latent: Tensor) -> Tensor:
        return latent

"""The posterior of a stochastic simulator's results, for BoTorch's samplers."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from botorch.posteriors import Posterior
from botorch.sampling import SobolQMCNormalSampler
from botorch.sampling.get_sampler import GetSampler
from torch import Tensor

from botorch_extreme.models.latent import noisy_cholesky
from botorch_extreme.models.scatter.component import ScatterComponent

_NO_SAMPLES = torch.Size()


class ScatterPosterior(Posterior):
    """The results at `batch_shape x q x d` points. Each takes a normal value for m, g and e.

    Args:
        component: The fitted model.
        X: The points.
        scatter: Whether each result has a new e. Otherwise it is the median result.
        like: Sets the dtype and device of the results.
    """

    def __init__(self, component: ScatterComponent, X: Tensor, scatter: bool, like: Tensor) -> None:
        self._like = like
        self._component, self._X, self._scatter = component, X, float(scatter)
        self._parts = [gp.moments(X) for gp in component.gps]

    @property
    def device(self) -> torch.device:
        return self._like.device

    @property
    def dtype(self) -> torch.dtype:
        return self._like.dtype

    @property
    def base_sample_shape(self) -> torch.Size:
        return torch.Size([*self._X.shape[:-1], 3])

    @property
    def batch_range(self) -> tuple[int, int]:
        return 0, -2

    def _extended_shape(self, sample_shape: torch.Size = _NO_SAMPLES) -> torch.Size:
        return torch.Size([*sample_shape, *self._X.shape[:-1], 1])

    def rsample(self, sample_shape: torch.Size | None = None) -> Tensor:
        shape = torch.Size([1]) if sample_shape is None else sample_shape
        base = torch.randn(*shape, *self.base_sample_shape, device=self.device, dtype=self.dtype)
        return self.rsample_from_base_samples(shape, base)

    def rsample_from_base_samples(self, sample_shape: torch.Size, base_samples: Tensor) -> Tensor:
        values, base_samples = [], base_samples.to(self._X)
        for k, (gp, part) in enumerate(zip(self._component.gps, self._parts, strict=True)):
            root = noisy_cholesky(gp.covariance(part, part), 1e-9 * gp.noise).squeeze(-3)
            values.append(part.mean.mT + root @ base_samples[..., k : k + 1])
        return self._results(values, base_samples[..., 2:])

    def _results(self, values: list[Tensor], noise: Tensor) -> Tensor:
        latent = self._component.quantity(values, self._scatter * noise)
        return self._component.transform.inverse(latent).to(self._like)

    def _on_nodes(self) -> tuple[Tensor, Tensor]:
        """Return the `... x q x N` results at Gauss-Hermite nodes, and their `N` weights."""
        nodes, weights = map(self._X.new_tensor, np.polynomial.hermite_e.hermegauss(9))
        a, b, score = torch.cartesian_prod(nodes, nodes, nodes).T
        m, g = (part.mean.mT + part.std.mT * z for part, z in zip(self._parts, (a, b), strict=True))
        weights = torch.cartesian_prod(weights, weights, weights).prod(-1)
        return self._results([m, g], score), (weights / weights.sum()).to(self._like)

    @property
    def mean(self) -> Tensor:
        """The `... x q x 1` means."""
        values, weights = self._on_nodes()
        return values @ weights[:, None]

    @property
    def variance(self) -> Tensor:
        """The `... x q x 1` variances."""
        values, weights = self._on_nodes()
        return (values - values @ weights[:, None]).square() @ weights[:, None]


@GetSampler.register(ScatterPosterior)
def _sampler(posterior: Posterior, sample_shape: torch.Size, *, seed: Any = None) -> Any:
    return SobolQMCNormalSampler(sample_shape, seed=seed)

"""The posterior of a Gaussian process that is followed by an increasing map."""

from __future__ import annotations

from collections.abc import Callable

import torch
from botorch.acquisition.objective import PosteriorTransform, ScalarizedPosteriorTransform
from botorch.posteriors import GPyTorchPosterior, Posterior, TransformedPosterior
from gpytorch.distributions import MultivariateNormal
from linear_operator import to_linear_operator
from torch import Tensor

from botorch_extreme.models.latent import safe_sqrt

# An even grid, since Gauss-Hermite nodes converge slowly at the corner of a plateau.
_SCORES = torch.linspace(-10, 10, 401, dtype=torch.double)


class GaussianPosterior(GPyTorchPosterior):
    """A Gaussian posterior with a `... x q` mean and a `... x q x q` covariance."""

    def __init__(self, mean: Tensor, covariance: Tensor) -> None:
        super().__init__(MultivariateNormal(mean, to_linear_operator(covariance)))

    @property
    def variance(self) -> Tensor:
        """The variance, without GPyTorch's floor of 1e-10, which depends on the units."""
        return self.distribution.lazy_covariance_matrix.diagonal().unsqueeze(-1)


class WarpedPosterior(TransformedPosterior):
    """The distribution of `warp` of a latent Gaussian. Its moments come from quadrature.

    Args:
        latent: The Gaussian, in double precision.
        warp: An elementwise map. It sets the dtype and device of the results.
    """

    def __init__(self, latent: GaussianPosterior, warp: Callable[[Tensor], Tensor]) -> None:
        super().__init__(latent, warp, lambda *_: self._moments()[0], lambda *_: self._moments()[1])
        self._latent, self._warp = latent, warp

    def _moments(self) -> tuple[Tensor, Tensor]:
        scores = _SCORES.to(self._latent.mean)
        values = self._warp(self._latent.mean + safe_sqrt(self._latent.variance) * scores)
        weights = (-0.5 * scores.square()).softmax(0).to(values)[:, None]
        # Summing deviations from the median makes the mean exact on a plateau.
        median = values[..., len(scores) // 2, None]
        mean = median + (values - median) @ weights
        return mean, (values - mean).square() @ weights

    def transformed(self, transform: PosteriorTransform, X: Tensor) -> Posterior:
        """Apply a BoTorch transform: a scalarising one exactly, any other to a Gaussian.

        That Gaussian has this posterior's means and variances, and the latent correlations.
        """
        if isinstance(transform, ScalarizedPosteriorTransform):
            return WarpedPosterior(
                self._latent, lambda t: transform.evaluate(self._warp(t)[..., None], X)
            )
        mean, variance = self._moments()
        slope = safe_sqrt(variance) / safe_sqrt(self._latent.variance).to(mean)
        covariance = slope * self._latent.distribution.covariance_matrix.to(mean) * slope.mT
        return transform(posterior=GaussianPosterior(mean.squeeze(-1), covariance), X=X)

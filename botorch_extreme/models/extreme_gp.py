"""The default surrogate, as a BoTorch model."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np
import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model
from botorch.posteriors import GPyTorchPosterior, Posterior, TransformedPosterior
from botorch.sampling import MCSampler
from gpytorch.distributions import MultivariateNormal
from linear_operator import to_linear_operator
from torch import Tensor

from botorch_extreme.core.arrays import quantise
from botorch_extreme.core.threads import one_thread
from botorch_extreme.inputs import InputDistribution
from botorch_extreme.models.components.average import ModelAverage, Units, average_models
from botorch_extreme.models.fitting.censored import CensoredData, plateau_sides
from botorch_extreme.models.fitting.coordinates import Coordinates
from botorch_extreme.models.fitting.selection import select
from botorch_extreme.models.fitting.spec import TrainingData
from botorch_extreme.models.latent import Z95, ConditionedGP, LatentGP, concatenate, safe_sqrt
from botorch_extreme.models.runs import check_runs

_DECADES = 300  # the ratio of the greatest result to the least


class _Gaussian(GPyTorchPosterior):
    @property
    def variance(self) -> Tensor:
        """The variance, without GPyTorch's floor of 1e-10, which depends on the units."""
        return self.distribution.lazy_covariance_matrix.diagonal().unsqueeze(-1)


class ExtremeGP(Model):
    """A Gaussian process that interpolates a simulator, and selects its own kernel and warps.

    It is fitted as it is built. Kernels, warps of the inputs, transforms of the output and a
    noise term compete by their evidence, and the best few models are averaged. The same runs
    always give the same model.

    Args:
        train_X: The `n x d` inputs of the runs, in physical units.
        train_Y: Their `n x 1` results.
        train_Yvar: Their `n x 1` noise variances, if any are known. NaN means not stated.
        inputs: The distribution of the inputs.
        output_transform: `"log"` or `"none"` fixes the transform of the output.

    Example:
        >>> import botorch_extreme as bx
        >>> from scipy import stats
        >>> inputs = bx.Independent({"a": stats.norm(), "b": stats.norm()})
        >>> X = 2 * inputs.sample(12, seed=0)
        >>> model = bx.ExtremeGP(X, X[:, :1] + X[:, 1:].sin(), inputs=inputs)
        >>> round(model.posterior(X.new_tensor([[1.0, 0.0]])).mean.item(), 1)
        1.0
    """

    def __init__(
        self,
        train_X: Tensor,
        train_Y: Tensor,
        train_Yvar: Tensor | None = None,
        *,
        inputs: InputDistribution,
        output_transform: str = "auto",
    ) -> None:
        super().__init__()
        check_runs(train_X, train_Y, train_Yvar, inputs, output_transform)
        self.train_X, self.train_Y = train_X.detach().double(), train_Y.detach().double()
        self.train_Yvar = torch.zeros_like(self.train_Y)
        if train_Yvar is not None:
            self.train_Yvar = train_Yvar.detach().double().nan_to_num(0.0)
        self.inputs, self.output_transform = inputs, output_transform
        with one_thread():
            self.average = self._fit()
        self.latent_gp: LatentGP = self.average
        self._exact = not (self.average.components[0].fit.spec.noise or self.train_Yvar.any())

    def _fit(self) -> ModelAverage:
        X, y = self.train_X.cpu().numpy(), self.train_Y[:, 0].cpu().numpy()
        variance = self.train_Yvar[:, 0].cpu().numpy()
        free = self.output_transform == "auto"
        side = plateau_sides(X, y) if free else np.zeros(len(y))
        self.off_plateau = side == 0
        floor = y.min() if (side < 0).any() else -np.inf
        ceiling = y.max() if (side > 0).any() else np.inf
        origin = floor if np.isfinite(floor) else 0.0
        units = Units(float(np.ptp(y) or abs(y[0]) or 1.0), origin, floor, ceiling)
        coordinates = Coordinates(self.inputs)
        x, y = quantise(coordinates.standardise(X)), _round(units.remove(y))
        everything = TrainingData(coordinates, x, y, _round(variance / units.scale**2))
        runs = everything.take(side == 0)
        plateau = CensoredData(x[side != 0], y[side != 0], side[side != 0]) if side.any() else None

        warps: list[str] = ["none" if free else self.output_transform]
        if free and np.ptp(y):
            warps += ["log"] if runs.y.min() > 0 and not np.isfinite(floor) else []
            warps += [] if variance.any() else ["spline"]
        fits = select(runs, warps, pieces=free and plateau is None)
        return average_models(fits, runs, plateau, units, self.train_X.device)

    @property
    def num_outputs(self) -> int:
        """Always 1. Put several models in a `ModelList`."""
        return 1

    @property
    def batch_shape(self) -> torch.Size:
        """Empty, unless the model was conditioned on a batch of runs."""
        return self.train_Y.shape[:-2]

    @property
    def spans_decades(self) -> bool:
        """Whether the output is positive, and its small values are lost beside the rest."""
        positive = self.average.components[0].fit.spec.warp == "log"
        return positive and bool(self.train_Y.max() > _DECADES * self.train_Y.min())

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> Posterior:
        """The posterior at `batch_shape x q x d` points, in physical units.

        Under a transform of the output it is not Gaussian. Its `mean` is then the median, and
        its `variance` is that of a normal distribution with a 95% interval of the same width.
        """
        latent_gp = self.latent_gp
        moments = latent_gp.moments(X.to(latent_gp.noise))
        mean, variance = moments.mean.squeeze(-2), moments.variance.squeeze(-2).clamp_min(0)
        covariance = latent_gp.covariance(moments, moments).squeeze(-3)
        extra = 1e-12 * variance.amax(-1, keepdim=True) + 1e-4 * latent_gp.noise[0] * self._exact
        if isinstance(observation_noise, Tensor):
            extra = self.average.latent_noise(mean, observation_noise.squeeze(-1))
        elif observation_noise:
            extra = latent_gp.noise[0]
        covariance = covariance + torch.diag_embed(
            variance + extra - covariance.diagonal(0, -2, -1)
        )
        posterior = self._physical(mean, covariance)
        if posterior_transform is not None:
            return posterior_transform(posterior=posterior, X=X)
        return posterior

    def _physical(self, mean: Tensor, covariance: Tensor) -> Posterior:
        latent_gp, units = self.latent_gp, self.average.units
        if self.average.components[0].fit.spec.warp == "none" and self.off_plateau.all():
            covariance = to_linear_operator(covariance * units.scale**2)
            return _Gaussian(MultivariateNormal(latent_gp.to_output(mean), covariance))

        def variance(m: Tensor, _: Tensor) -> Tensor:
            low, high = latent_gp.bounds(m, safe_sqrt(covariance.diagonal(0, -2, -1)).unsqueeze(-1))
            return ((high - low) / (2 * Z95)).square()

        latent = _Gaussian(MultivariateNormal(mean, to_linear_operator(covariance)))
        return TransformedPosterior(
            latent, latent_gp.to_output, lambda m, _: latent_gp.to_output(m), variance
        )

    def condition_on_observations(
        self, X: Tensor, Y: Tensor, noise: Tensor | None = None, **kwargs: Any
    ) -> ExtremeGP:
        """Add runs with the hyperparameters frozen, at O(n^2) each.

        Args:
            X: `batch_shape x q x d` inputs.
            Y: `batch_shape x q x 1` results, in physical units.
            noise: Their variances, in physical units. NaN means not stated.
            kwargs: Ignored.

        Returns:
            A new model. It is fitted afresh if the results contradict this one's transform:
            a negative value under a logarithm, or a value past a plateau.
        """
        X, Y = X.to(self.train_X), Y.to(self.train_Y)
        stated = torch.zeros_like(Y) if noise is None else noise.to(Y).nan_to_num(0.0).expand_as(Y)
        model = copy.copy(self)
        model.train_X = concatenate([self.train_X, X], -2)
        model.train_Y = concatenate([self.train_Y, Y], -2)
        model.train_Yvar = concatenate([self.train_Yvar, stated], -2)
        latent, units = self.average.to_latent(Y.squeeze(-1)), self.average.units
        fits = latent.isfinite().all() and units.floor <= Y.min() <= Y.max() <= units.ceiling
        if not fits:
            return model.refit(slice(None))
        stated = self.average.latent_noise(latent, stated.squeeze(-1)).unsqueeze(-2)
        total = torch.where(stated > 0, stated, self.latent_gp.noise)
        model.latent_gp = ConditionedGP(self.latent_gp, X, latent.unsqueeze(-2), total)
        return model

    def fantasize(
        self, X: Tensor, sampler: MCSampler, observation_noise: Tensor | None = None, **kwargs: Any
    ) -> ExtremeGP:
        """A batch of models, each conditioned on one of the sampler's draws at `X`."""
        noise = True if observation_noise is None else observation_noise
        Y = sampler(self.posterior(X, observation_noise=noise))
        return self.condition_on_observations(X, Y, noise=observation_noise)

    def refit(self, runs: slice | Tensor) -> ExtremeGP:
        """A model fitted afresh to some of the runs."""
        data = self.train_X[runs], self.train_Y[runs], self.train_Yvar[runs]
        return ExtremeGP(*data, inputs=self.inputs, output_transform=self.output_transform)


def _round(values: np.ndarray) -> np.ndarray:
    """Quantise to the smaller of each value's size and 1, so that tiny ones keep their digits."""
    exponent = np.minimum(np.frexp(values)[1], 0)
    return np.ldexp(quantise(np.ldexp(values, -exponent)), exponent)

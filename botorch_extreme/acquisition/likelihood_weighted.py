"""Criteria that weigh the variance at the candidate by how rare its output is."""

from __future__ import annotations

from typing import Any

import torch
from botorch.models.model import Model
from torch import Tensor

from botorch_extreme.acquisition.base import DistributionCriterion
from botorch_extreme.acquisition.cache import IntegrationCache
from botorch_extreme.core.axis import FLOOR
from botorch_extreme.inputs import InputDistribution
from botorch_extreme.models.latent import Z95, noisy_cholesky


class qLikelihoodWeighted(DistributionCriterion):
    """a(x) = s^2(x) p(x) / f(m(x)): likelihood-weighted uncertainty sampling.

    From Blanchard and Sapsis (2021). p is the density of the inputs and f that of the mean. In a
    batch, each point counts with the variance that the points before it leave. The value is
    log a, less a constant that frees it of units. The arguments are those of
    `DistributionCriterion`.

    Example:
        >>> import botorch_extreme as bx
        >>> from scipy import stats
        >>> inputs = bx.Independent({"a": stats.norm(), "b": stats.norm()})
        >>> X = 2 * inputs.sample(12, seed=0)
        >>> model = bx.ExtremeGP(X, X[:, :1] + X[:, 1:].sin(), inputs=inputs)
        >>> acqf = bx.qLikelihoodWeighted(model, inputs)
        >>> acqf(inputs.sample(5, seed=1).unsqueeze(1)).shape  # 5 candidates, each of q = 1
        torch.Size([5])
    """

    _log = True  # tells BoTorch that the values are logarithms

    def _shifts(self) -> tuple[float, ...]:
        return (0.0,)

    def _exponent(self) -> float:
        return 1.0

    def _value(self, cache: IntegrationCache, X: Tensor) -> Tensor:
        axis, means, variances = cache.axis, [], []
        for gp in cache.gps:
            moments = gp.moments(X)
            noise = gp.noise_at(X)
            root = noisy_cholesky(gp.covariance(moments, moments), noise)
            means.append(moments.mean)
            variances.append(root.diagonal(0, -2, -1).square() - noise)
        lower, upper = cache.interval(means, variances, X)
        std = (upper - lower) / (2 * Z95)
        all_lower, all_upper = cache.bounds()
        rarity = torch.zeros_like(std)
        for shift in self._shifts():
            shifted = cache.centre + shift * (all_upper - all_lower) / (2 * Z95)
            curve = (axis.density(shifted, cache.weights) + FLOOR) ** -self._exponent()
            curve = curve * axis.attention().clamp_min(FLOOR**2)
            rarity = rarity + axis.read(curve, cache.prediction(means, X) + shift * std)
        typical = self.inputs.log_prob(cache.points[cache.weights.argmax()])
        log_input = (self.inputs.log_prob(X) - typical).clamp_min(-1e3).unsqueeze(-2)
        tiny = torch.finfo(std.dtype).tiny
        return (((std / axis.std).square() * rarity + tiny).log() + log_input).logsumexp(-1)


class qGeneralizedLikelihoodWeighted(qLikelihoodWeighted):
    """a(x) = s^2(x) p(x) sum_c f_c(m(x) + c s(x))^-t over c = -alpha, 0, alpha.

    From Gong and Pan (2024). f_c is the density of m + c s, so the weight allows for a mean that
    has missed an extreme.

    Args:
        model: A fitted Gaussian process that takes physical inputs.
        inputs: The distribution of those inputs.
        alpha: The shift, in standard deviations.
        t: How strongly rare outputs are favoured.
        options: As for `DistributionCriterion`.

    Example:
        >>> import botorch_extreme as bx
        >>> from scipy import stats
        >>> inputs = bx.Independent({"a": stats.norm(), "b": stats.norm()})
        >>> X = 2 * inputs.sample(12, seed=0)
        >>> model = bx.ExtremeGP(X, X[:, :1] + X[:, 1:].sin(), inputs=inputs)
        >>> acqf = bx.qGeneralizedLikelihoodWeighted(model, inputs, alpha=2.0)
        >>> acqf(inputs.sample(5, seed=1).unsqueeze(1)).shape  # 5 candidates, each of q = 1
        torch.Size([5])
    """

    def __init__(
        self,
        model: Model,
        inputs: InputDistribution,
        *,
        alpha: float = 3.0,
        t: float = 1.0,
        **options: Any,
    ) -> None:
        self.alpha, self.t = alpha, t
        super().__init__(model, inputs, **options)

    def _shifts(self) -> tuple[float, ...]:
        return (-self.alpha, 0.0, self.alpha)

    def _exponent(self) -> float:
        return self.t

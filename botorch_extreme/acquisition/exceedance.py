"""The criterion for a simulator that has a scatter of its own."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from botorch_extreme.acquisition.base import DistributionCriterion
from botorch_extreme.acquisition.cache import Combination, thin
from botorch_extreme.core.arrays import add_up
from botorch_extreme.core.focus import Focus, Quantile
from botorch_extreme.models.latent import ConditionedGP, LatentGP, noisy_cholesky, safe_sqrt, whiten

_LADDER = np.linspace(-4.75, 4.75, 13)  # normal scores of the thresholds, without a focus
_FURTHEST = 6.3  # a threshold further out than this normal score is moved there
_BISECTIONS = 16


class ExceedanceCache:
    """How the probabilities past `J` thresholds respond to the location and the log scale.

    The arguments are those of an `IntegrationCache`.

    Attributes:
        points: The `N x d` integration points kept.
        weights: Their `N` probabilities.
        centre: The `1 x N` latent locations there.
    """

    def __init__(
        self,
        combination: Combination,
        pool: Tensor,
        weights: Tensor,
        *,
        keep: int,
        focus: Focus | None,
        closed_form: bool,
    ) -> None:
        model = combination.parts[0].scatter
        if model is None or not combination.is_plain or not closed_form:
            raise ValueError(
                "The criterion for a StochasticGP takes no variance='fantasy', and no "
                "posterior_transform but one that picks an output."
            )
        self._component = model.latent_gp
        m, g = parts = [gp.joined_moments(pool) for gp in self._component.gps]
        self._pool = m, g, weights
        slopes = self._slopes(self._thresholds(focus))
        share = (slopes[0] * m.std).hypot(slopes[1] * g.std).sum(0)
        kept, chance = thin(share, keep // (8 if len(slopes[0]) <= 2 else 3), m.mean[0])
        self.points, self.weights, self.centre = pool[kept], weights[kept] / chance, m.mean[:, kept]
        self._share = share[kept] / chance
        self._slopes_kept = [slope[:, kept] / chance for slope in slopes]
        self._unconditioned = [part.take(kept) for part in parts]
        triples = zip(self._component.gps, self._unconditioned, self._slopes_kept, strict=True)
        self._variance: Tensor = add_up(
            ((a @ gp.covariance(p, p)[0]) * a).sum(-1) for gp, p, a in triples
        )
        self.set_pending(None)

    def _standardised(self, thresholds: Tensor) -> Tensor:
        """The `J x N` values of e that would reach each latent threshold."""
        m, g, _ = self._pool
        return (thresholds[:, None] - m.mean) * (-g.mean).exp()

    def _quantiles(self, scores: Tensor) -> Tensor:
        """The latent quantiles of one run's result at normal scores, by bisection."""
        (m, g, weights), shape = self._pool, self._component.shape
        reached = m.mean + g.mean.exp() * shape.value(scores)[:, None]
        low, high, sign = reached.amin(1), reached.amax(1), torch.where(scores > 0, -1, 1)
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            z = sign[:, None] * shape.score(self._standardised(middle))[0]
            tail = torch.special.erfc(-z / math.sqrt(2)) / 2 @ weights
            short = sign * (torch.special.ndtr(sign * scores) - tail) > 0
            low, high = middle.where(short, low), high.where(short, middle)
        return (low + high) / 2

    def _thresholds(self, focus: Focus | None) -> Tensor:
        like = self._pool[2]
        if isinstance(focus, Quantile):
            return self._quantiles(like.new_tensor([focus.score]))
        low, high = focus or (-math.inf, math.inf)
        ends = like.new_tensor(sorted(set(filter(math.isfinite, (low, high)))))
        least, most = self._quantiles(like.new_tensor([-_FURTHEST, _FURTHEST]))
        ends = self._component.transform.forward(ends).nan_to_num(-math.inf).clamp(least, most)
        if low == high:
            return ends
        ladder = self._quantiles(like.new_tensor(_LADDER))
        levels = self._component.to_output(ladder)
        return torch.cat([ends, ladder[(low < levels) & (levels < high)]])

    def _slopes(self, thresholds: Tensor) -> list[Tensor]:
        """The `J x N` derivatives of each log probability in m and in g, at each point.

        They are averaged over the posterior, so a point counts if it might reach a threshold.
        """
        (m, g, weights), e = self._pool, self._standardised(thresholds)
        score, slope = self._component.shape.score(e)
        rate, e = (-g.mean).exp(), e.clamp(*self._component.shape.value(e.new_tensor([-5, 5])))
        blur = (
            1 + slope.square() * (m.variance * rate**2 + g.variance * e**2).clamp_min(0)
        ).rsqrt()
        z, log_weights = (score * blur).clamp(-30, 30), weights.log()
        tails = [(torch.special.log_ndtr(side) + log_weights).logsumexp(1) for side in (z, -z)]
        log_density = log_weights - (z.square() + math.log(2 * math.pi)) / 2
        by_e = (log_density - torch.minimum(*tails)[:, None]).exp() * slope * blur
        return [by_e * rate, by_e * e]

    def _noise(self, X: Tensor) -> list[Tensor]:
        """For runs at `... x q x d` points, the variance of what each tells of m and of g."""
        shape, g = self._component.shape, self._component.gps[1].mean(X)
        return [
            (2 * g).exp() / shape.shift_information,
            torch.ones_like(g) / shape.stretch_information,
        ]

    def set_pending(self, X: Tensor | None) -> None:
        """Take `p x d` runs as made."""
        self._gps: list[LatentGP] = list(self._component.gps)
        self._moments, self._left = self._unconditioned, self._variance
        if X is not None and len(X):
            X = X.to(self.points)
            self._left = self.variance(X[None])[0, 0]
            given = [
                ConditionedGP(gp, X, noise=s)
                for gp, s in zip(self._gps, self._noise(X), strict=True)
            ]
            self._moments = [gp.update(p) for gp, p in zip(given, self._moments, strict=True)]
            self._gps = list(given)

    def variance(self, X: Tensor | None = None) -> Tensor:
        """The `b x 1 x J` variances of the log probabilities, once `b x q x d` runs are made."""
        if X is None:
            return self._left
        left = self._left
        parts = zip(self._gps, self._moments, self._slopes_kept, strict=True)
        for (gp, points, slopes), noise in zip(parts, self._noise(X), strict=True):
            runs = gp.moments(X)
            root = noisy_cholesky(gp.covariance(runs, runs), noise)
            left = left - whiten(root, gp.covariance(runs, points) @ slopes.T).square().sum(-2)
        return left

    def proposal_weights(self) -> Tensor:
        """For each point, its share of the uncertainty: where to search."""
        return self._share / self._share.sum().clamp_min(torch.finfo(self._share.dtype).tiny)


class qExceedanceError(DistributionCriterion):
    """Q = sum_j sd(log P_j), for a `StochasticGP`: the relative errors of some tail probabilities.

    P_j is the probability that one run's result lies past threshold j. It is linearised in the
    model's location and log scale, and a run tells as much of each as its Fisher information. The
    thresholds are the ends of the focus, and those of 13 quantiles from 1e-6 to 1 - 1e-6 that lie
    inside it. The value is -Q, once the candidates have been run.

    Example:
        >>> from botorch.optim import optimize_acqf
        >>> import botorch_extreme as bx
        >>> from scipy import stats
        >>> inputs = bx.Independent({"a": stats.norm()})
        >>> X = inputs.sample(50, seed=0)
        >>> model = bx.StochasticGP(X, X + 0.3 * inputs.sample(50, seed=1), inputs=inputs)
        >>> acqf = bx.qExceedanceError(model, inputs, focus=bx.Quantile(sf=1e-4))
        >>> X, _ = optimize_acqf(acqf, inputs.bounds, q=2, num_restarts=2, raw_samples=32)
        >>> bool((X > 2).all())  # where the large results come from
        True
    """

    stochastic = True
    _cache = ExceedanceCache
    _pool = 2

    def _value(self, cache: ExceedanceCache, X: Tensor | None) -> Tensor:
        return -safe_sqrt(cache.variance(X)).sum(-1)

    def baseline(self) -> Tensor:
        """Minus Q as it stands, with the pending runs and no more."""
        return torch.stack([self._value(each, None) for each in self.caches]).sum()

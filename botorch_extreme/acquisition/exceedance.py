"""The criterion for a simulator that has a scatter of its own."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from botorch_extreme.acquisition.base import DistributionCriterion
from botorch_extreme.acquisition.cache import PointCache, thin
from botorch_extreme.core.arrays import add_up
from botorch_extreme.core.focus import Focus, Quantile
from botorch_extreme.integration.adaptive import adapted_points
from botorch_extreme.models.latent import noisy_cholesky, safe_sqrt, whiten
from botorch_extreme.models.responses.builtin import StochasticResponse

_LADDER = np.linspace(-4.75, 4.75, 13)  # normal scores of the thresholds, without a focus
_FURTHEST = 6.3  # a threshold further out than this normal score is moved there
_BISECTIONS = 16


class ExceedanceCache(PointCache):
    """How the probabilities past `J` thresholds respond to the location m and the log scale g.

    The noise is integrated in closed form, so the points are of the inputs alone. The arguments are
    those of an `IntegrationCache`. `log_axis` changes nothing, because the probability past a
    threshold is the same on any axis.
    """

    def __init__(
        self,
        response: StochasticResponse,
        *,
        count: int,
        seed: int,
        focus: Focus | None,
        log_axis: bool,
        closed_form: bool,
    ) -> None:
        if not closed_form:
            raise ValueError("A StochasticGP has no fantasies. Use variance='auto'.")
        self._component = response.component
        pool, weights = adapted_points(
            lambda X: response.predict(X.to(response.like)), response.space.inputs, 2 * count, seed
        )
        pool, weights = pool.to(response.like), weights.to(response.like)
        m, g = (gp.joined_moments(pool) for gp in response.latents)
        self._pool = m, g, weights
        slopes = self._slopes(self._thresholds(focus))
        share = (slopes[0] * m.std).hypot(slopes[1] * g.std).sum(0)
        kept, chance = thin(share, count // (8 if len(slopes[0]) <= 2 else 3), m.mean[0])
        self._share = share[kept] / chance
        self._slopes_kept = [slope[:, kept] / chance for slope in slopes]
        moments = [m.take(kept), g.take(kept)]
        triples = zip(response.latents, moments, self._slopes_kept, strict=True)
        self._variance: Tensor = add_up(
            ((a @ gp.covariance(p, p)[0]) * a).sum(-1) for gp, p, a in triples
        )
        super().__init__(response, pool[kept], weights[kept] / chance, moments)

    def _standardised(self, thresholds: Tensor) -> Tensor:
        """Return the `J x N` values of e that would reach each latent threshold."""
        m, g, _ = self._pool
        return (thresholds[:, None] - m.mean) * (-g.mean).exp()

    def _quantiles(self, scores: Tensor) -> Tensor:
        """Return the latent quantiles of one run's result at normal scores, by bisection."""
        (m, g, weights), shape = self._pool, self._component.shape
        reached = m.mean + g.mean.exp() * shape.value(scores[:, None], m.mean)
        low, high, sign = reached.amin(1), reached.amax(1), torch.where(scores > 0, -1, 1)
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            z = sign[:, None] * shape.score(self._standardised(middle), m.mean)[0]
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
        levels = self._component.transform.inverse(ladder)
        return torch.cat([ends, ladder[(low < levels) & (levels < high)]])

    def _slopes(self, thresholds: Tensor) -> list[Tensor]:
        """Return the `J x N` derivatives of each log probability in m and in g, at each point.

        They are averaged over the posterior, so a point counts if it might reach a threshold.
        """
        (m, g, weights), e = self._pool, self._standardised(thresholds)
        shape = self._component.shape
        score, slope = shape.score(e, m.mean)
        rate, e = (-g.mean).exp(), e.clamp(*shape.value(e.new_tensor([[-5], [5]]), m.mean))
        blur = (
            1 + slope.square() * (m.variance * rate**2 + g.variance * e**2).clamp_min(0)
        ).rsqrt()
        z, log_weights = (score * blur).clamp(-30, 30), weights.log()
        tails = [(torch.special.log_ndtr(side) + log_weights).logsumexp(1) for side in (z, -z)]
        log_density = log_weights - (z.square() + math.log(2 * math.pi)) / 2
        by_e = (log_density - torch.minimum(*tails)[:, None]).exp() * slope * blur
        return [by_e * rate, by_e * e]

    def set_pending(self, runs: Tensor | None) -> None:
        super().set_pending(None)
        self._left = self._variance
        if runs is not None and len(runs):
            self._left = self.variance(runs.to(self.points)[None])[0, 0]
            super().set_pending(runs)

    def variance(self, runs: Tensor | None = None) -> Tensor:
        """Return the `b x 1 x J` variances of the log probabilities, once `b x q` runs are made."""
        left = self._left
        if runs is None:
            return left
        for gp, points, slopes in zip(self.gps, self.moments, self._slopes_kept, strict=True):
            new = gp.moments(runs)
            root = noisy_cholesky(gp.covariance(new, new), gp.noise_at(runs))
            left = left - whiten(root, gp.covariance(new, points) @ slopes.T).square().sum(-2)
        return left

    def proposal_weights(self) -> Tensor:
        return self._share / self._share.sum().clamp_min(torch.finfo(self._share.dtype).tiny)

    def extent(self) -> float:
        return len(self._variance)


class qExceedanceError(DistributionCriterion):
    """Q = sum_j sd(log P_j), for a `StochasticGP`: the relative errors of some tail probabilities.

    P_j is the probability that one run's result lies past threshold j. It is linearised in the
    model's location and log scale, and a run tells as much of each as its Fisher information. The
    thresholds are the ends of the focus, and those of 13 quantiles from 1e-6 to 1 - 1e-6 that lie
    inside it. The value is -Q, once the candidates have been run.

    The arguments are those of `DistributionCriterion`.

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

    stochastic = takes_fidelities = True
    _cache = ExceedanceCache

    def _value(self, cache: ExceedanceCache, X: Tensor | None) -> Tensor:
        return -safe_sqrt(cache.variance(X)).sum(-1)

    def baseline(self) -> Tensor:
        """Return -Q as it stands, with the pending runs and no more."""
        return torch.stack([self._value(each, None) for each in self.caches]).sum()

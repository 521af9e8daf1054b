"""One fitted model of a stochastic simulator, which predicts in torch."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from botorch_extreme.models.fitting.coordinates import NearlyNormal
from botorch_extreme.models.latent import LatentGP, LatentMoments, noisy_cholesky, whiten
from botorch_extreme.models.scatter.variational import NODE_WEIGHTS, NODES, ScatterFit, Sites


class SiteGP(LatentGP):
    """The variational posterior of the location or of the log scale, at physical inputs.

    With a coarse trend, it is also that of the coarser fidelities, given the runs of all. A point
    may then have one more column: how many fidelities below this one it is. The prior is

        f(x) = mean + trend(h(x)) + own(x)   at this fidelity,   and h(x) below it

    where h is the coarse GP. So every point has a slope with respect to h, and only those at this
    fidelity have a share of the GP `own`. Without a trend, a coarser run teaches nothing.

    Args:
        sites: The fitted GP.
        coordinates: The map from physical inputs to its own.
        X: The `n x d` inputs of the runs.
        noise_at: Gives the variance with which runs at `... x n x d` inputs observe it.
    """

    def __init__(
        self,
        sites: Sites,
        coordinates: NearlyNormal,
        X: Tensor,
        noise_at: Callable[[Tensor], Tensor],
    ) -> None:
        self._prior, self._trend = sites.prior, sites.prior.trend
        self._coordinates, self._noise_at = coordinates, noise_at
        values, noise = X.new_tensor(sites.values), X.new_tensor(sites.noise)
        self._runs = runs = self._prior_moments(X)
        self._root = noisy_cholesky(self._prior_covariance(runs, runs)[0], noise)
        self._alpha = torch.cholesky_solve((values - runs.mean).T, self._root)[:, 0]
        self.noise = noise.median().reshape(1, 1)

    def _split(self, X: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the inputs, whether each point is at this fidelity, and the points for h."""
        count = self._coordinates.input_count
        inputs, depth = X[..., :count], X[..., count:]
        is_own = (depth.sum(-1) == 0).unsqueeze(-2)
        return inputs, is_own, torch.cat([inputs, (depth - 1).clamp_min(0)], -1)

    def _prior_moments(self, X: Tensor) -> LatentMoments:
        inputs, is_own, below = self._split(X)
        u = self._coordinates(inputs)
        variance = self._prior.variance(u).unsqueeze(-2)
        mean = torch.full_like(variance, self._prior.mean)
        own = is_own.unsqueeze(-1).to(u)
        if self._trend is None:
            return LatentMoments(mean, variance, points=u, whitened=own)
        coarse = self._trend.gp.moments(below)
        trend = self._trend.moments(coarse)
        return LatentMoments(
            torch.where(is_own, mean + trend.mean, coarse.mean),
            torch.where(is_own, variance + trend.variance, coarse.variance),
            points=u,
            whitened=own,
            slopes=own * trend.slopes + (1 - own),
            gaps=own * trend.gaps,
            parts=(coarse,),
        )

    def _prior_covariance(self, a: LatentMoments, b: LatentMoments) -> Tensor:
        own = self._prior(a.points, b.points).unsqueeze(-3)
        if not (a.whitened.all() and b.whitened.all()):
            own = a.whitened * own * b.whitened.mT
        return own if self._trend is None else own + self._trend.covariance(a, b)

    def mean(self, X: Tensor) -> Tensor:
        prior = self._prior_moments(X)
        return prior.mean + self._prior_covariance(prior, self._runs) @ self._alpha

    def moments(self, X: Tensor) -> LatentMoments:
        prior = self._prior_moments(X)
        cross = self._prior_covariance(prior, self._runs)
        v = whiten(self._root, cross.mT).mT
        mean, variance = prior.mean + cross @ self._alpha, prior.variance - v.square().sum(-1)
        return LatentMoments(mean, variance, whitened=v, parts=(prior,))

    def covariance(self, a: LatentMoments, b: LatentMoments) -> Tensor:
        return self._prior_covariance(a.parts[0], b.parts[0]) - a.whitened @ b.whitened.mT

    def noise_at(self, X: Tensor) -> Tensor:
        inputs, is_own, below = self._split(X)
        if self._trend is None:
            return self._noise_at(inputs)
        return torch.where(is_own, self._noise_at(inputs), self._trend.gp.noise_at(below))

    def to_output(self, latent: Tensor) -> Tensor:
        return latent


class ScatterComponent:
    """One fitted model, t = m(x) + exp(g(x)) e, where t is the transformed result of one run.

    Args:
        fit: The fit.
        coordinates: The map from physical inputs to those of the fit.
        X: The `n x d` inputs of the runs.
    """

    def __init__(self, fit: ScatterFit, coordinates: NearlyNormal, X: Tensor) -> None:
        self.fit, self.shape, self.transform = fit, fit.shape, fit.transform
        self._coordinates, self._X = coordinates, X

    @cached_property
    def gps(self) -> list[SiteGP]:
        """The location m, and the log scale g."""
        return [
            SiteGP(self.fit.location, self._coordinates, self._X, self._location_noise),
            SiteGP(self.fit.log_scale, self._coordinates, self._X, self._log_scale_noise),
        ]

    @property
    def is_coupled(self) -> bool:
        """Whether it follows a coarser fidelity."""
        return self.fit.location.prior.trend is not None

    @property
    def description(self) -> str:
        """The shape of the scatter in words, with any cap."""
        cap = self.transform.cap
        if cap.stretch == 1:
            return self.shape.name
        level = float(self.transform.inverse(torch.tensor(cap.level, dtype=torch.double)))
        return f"{self.shape.name}, held back {'above' if cap.side > 0 else 'below'} {level:.3g}"

    def with_border_at(self, share: float) -> ScatterComponent:
        """Return the component with any border moved to a share of the way across its gap."""
        if (border := self.fit.border) is None:
            return self
        border = replace(border, offset=border.offset + (share - 0.5) * border.gap)
        location, log_scale = (
            sites.with_prior(replace(sites.prior, border=border))
            for sites in (self.fit.location, self.fit.log_scale)
        )
        fit = replace(self.fit, location=location, log_scale=log_scale)
        return ScatterComponent(fit, self._coordinates, self._X)

    # A run tells as much about m and about g as its Fisher information. These are the inverses.

    def _location_noise(self, X: Tensor) -> Tensor:
        m, g = (gp.mean(X) for gp in self.gps)
        return (2 * g).exp() / self.shape.information(m)[0]

    def _log_scale_noise(self, X: Tensor) -> Tensor:
        m = self.gps[0].mean(X)
        return torch.ones_like(m) / self.shape.information(m)[1]

    def quantity(self, values: Sequence[Tensor], noise: Tensor) -> Tensor:
        """Return t, given values of m and g, and the normal score of e."""
        m, g = values
        return m + g.exp() * self.shape.value(noise, m)

    def left_out_cdf(self) -> np.ndarray:
        """Return, for each run, the probability of a lesser result, given the other runs."""
        m, variance = (each[:, None] for each in self.fit.location.left_out)
        g, g_variance = (each[:, None] for each in self.fit.log_scale.left_out)
        rate = np.exp(-g - np.sqrt(g_variance) * NODES)
        e = torch.from_numpy((self.fit.t[:, None] - m) * rate)
        score, slope = self.shape.score(e, torch.from_numpy(m))
        # The location's uncertainty is taken as normal in the score, which needs no nodes.
        score = score / (1 + slope.square() * torch.from_numpy(variance * rate**2)).sqrt()
        return torch.special.ndtr(score).numpy() @ NODE_WEIGHTS

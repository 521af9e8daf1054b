"""The variational fit of t = m(u) + exp(g(u)) e, for Gaussian processes m and g.

The posterior of m and g is approximated by two independent GPs. Each is its prior given Gaussian
sites, one for each run, which take damped Newton steps on the evidence lower bound (Khan and Lin,
2017). The joint mode would be simpler, but it underrates the scatter: m follows the noise.
"""

from __future__ import annotations

import copy
import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import optimize
from scipy.linalg import lapack
from torch import Tensor

from botorch_extreme.core.arrays import Array, like, quantise
from botorch_extreme.models.fitting.coarse import CoarseTrend
from botorch_extreme.models.fitting.kernels import correlation, squared_distance, stationary_gram
from botorch_extreme.models.scatter.border import Border
from botorch_extreme.models.scatter.shapes import Shape, normal
from botorch_extreme.models.scatter.transform import Transform

NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(5)
NODE_WEIGHTS = _WEIGHTS / _WEIGHTS.sum()
_LEAST_NOISE = 1e-9  # the variance of a site, for a simulator that turns out to have no scatter
_CONSTANT = 4.0  # the prior variance of each GP's level
_SETTLED = 0.05  # a change in the bound
_EVALUATIONS = 8  # of the evidence of the sites, for each GP and round
_SCALE_ACROSS = 0.8  # the correlation of the log scale across a border
_EXPECTED = 0.25  # the share of the expected curvature in a Newton step
_SMOOTH = 2.0  # the least lengthscale of a GP against which a step is sought


@dataclass(frozen=True)
class Prior:
    """A GP with a Matern 5/2 kernel and a linear trend, and log-normal priors on its parameters.

        k(u, u') = a^2 c(|(u - u') / l|) + b^2 u . u' + constant

    Between points on either side of a border, that is multiplied by `across`. With a coarse trend,
    the GP is the sum of this and the trend.

    Attributes:
        mean: The GP's mean.
        logs: The logarithms of the `d` lengthscales l, then of a and of b.
        medians: The means of the priors of `logs`.
        spreads: Their standard deviations.
        border: Where the GP may jump, if anywhere.
        across: The correlation across it.
        trend: What a coarser fidelity says about the GP at the runs, if it follows one.
    """

    mean: float
    logs: np.ndarray
    medians: np.ndarray
    spreads: np.ndarray
    border: Border | None = None
    across: float = 0.0
    trend: CoarseTrend | None = None

    @classmethod
    def of(cls, dim: int, mean: float, *priors: tuple[float, float]) -> Prior:
        """Build one from the median and the log deviation of the lengthscales, of a, and of b."""
        medians, spreads = np.repeat(priors, [dim, 1, 1], axis=0).T
        return cls(mean, np.log(medians), np.log(medians), spreads)

    def __call__(self, a: Array, b: Array) -> Array:
        """Return the `... x n x m` covariance between coordinates, without the trend's."""
        rates, (size, trend) = np.exp(-self.logs[:-2]), np.exp(2 * self.logs[-2:]).tolist()
        rates = like(rates, a)
        stationary = correlation("matern52", squared_distance(a * rates, b * rates))
        return (size * stationary + trend * a @ b.mT + _CONSTANT) * self._coupling(a, b)

    def _coupling(self, a: Array, b: Array) -> Array:
        if self.border is None:
            return 1.0
        same = self.border.side(a)[..., :, None] == self.border.side(b)[..., None, :]
        return self.across + same * like(np.array(1 - self.across), a)

    @property
    def at_runs(self) -> tuple[Array, Array]:
        """The prior mean at the runs, and the part of their covariance that is the trend's."""
        mean, covariance = self.trend.at_runs if self.trend else (0.0, 0.0)
        return self.mean + mean, covariance

    def variance(self, u: Array) -> Array:
        """Return the `... x n` variances, without the trend's."""
        size, trend = np.exp(2 * self.logs[-2:]).tolist()
        return size + trend * (u * u).sum(-1) + _CONSTANT

    @property
    def log_density(self) -> float:
        """The log prior density of `logs`, less a constant."""
        return -0.5 * float((((self.logs - self.medians) / self.spreads) ** 2).sum())

    def adapted(self, u: np.ndarray, values: np.ndarray, noise: np.ndarray) -> Prior:
        """Return the prior with `logs` moved towards their mode, given noisy values of the GP."""
        (mean, known), coupling = self.at_runs, self._coupling(u, u)
        inner, residuals = u @ u.T, values - mean

        def loss(logs: np.ndarray) -> tuple[float, np.ndarray]:
            features, (size, trend) = u * np.exp(-logs[:-2]), np.exp(2 * logs[-2:])
            stationary, to_features = stationary_gram("matern52", features)
            root = _inverse_root(
                (size * stationary + trend * inner + _CONSTANT) * coupling + known, noise
            )
            alpha, z = root.T @ (root @ residuals), (logs - self.medians) / self.spreads
            w = 0.5 * (root.T @ root - np.outer(alpha, alpha)) * coupling  # see `NegLogPosterior`
            gradient = np.r_[
                -size * (to_features(w) * features).sum(0),
                2 * size * np.vdot(w, stationary),
                2 * trend * np.vdot(w, inner),
            ]
            value = 0.5 * (alpha @ residuals + z @ z) - np.log(root.diagonal()).sum()
            return value, gradient + z / self.spreads

        bounds = optimize.Bounds(self.medians - 4 * self.spreads, self.medians + 3 * self.spreads)
        options = {"maxfun": _EVALUATIONS, "ftol": 1e-3, "gtol": 0.1}
        found = optimize.minimize(
            loss, self.logs, jac=True, method="L-BFGS-B", bounds=bounds, options=options
        )
        return replace(self, logs=found.x)


def _inverse_root(K: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Return L^-1, where L L^T = K + diag(noise), with a nugget that keeps it positive definite."""
    factor = lapack.dpotrf(K + np.diag(noise + 1e-11 * K.diagonal()), lower=True, clean=True)[0]
    return lapack.dtrtri(factor, lower=True, overwrite_c=True)[0]


class Sites:
    """A GP given Gaussian sites: `n` values, with `n` noise variances, at coordinates `u`.

    With B = K + diag(noise) and alpha = B^-1 (values - prior mean), the posterior at the runs has
    the mean `values - noise alpha` and the variance `noise - noise^2 diag(B^-1)`.

    Attributes:
        divergence: The Kullback-Leibler divergence of the posterior from the prior.
        left_out: The mean and variance at each run, without its own site.
    """

    def __init__(
        self, prior: Prior, u: np.ndarray, values: np.ndarray, noise: np.ndarray, K: Array = None
    ) -> None:
        self.prior, self.u, self.values, self.noise = prior, u, values, noise
        mean, known = prior.at_runs
        self._K = prior(u, u) + known if K is None else K
        root, residuals = _inverse_root(self._K, noise), values - mean
        alpha, precision = root.T @ (root @ residuals), (root * root).sum(0)
        self.mean = values - noise * alpha
        self.variance = (noise - noise**2 * precision).clip(0)
        self.left_out = values - alpha / precision, (1 / precision - noise).clip(0)
        log_determinant = -np.log(noise * root.diagonal() ** 2).sum()
        fit = alpha @ (self.mean - mean)
        self.divergence = 0.5 * (fit + noise @ precision - len(noise) + log_determinant)

    def stepped(self, gradient: np.ndarray, curvature: np.ndarray) -> Sites:
        """Return the GP with the sites of a Newton step on each run's expected log likelihood."""
        noise = 1 / curvature + _LEAST_NOISE
        return Sites(self.prior, self.u, self.mean + gradient / curvature, noise, self._K)

    def adapted(self) -> Sites:
        """Return the GP with better hyperparameters."""
        prior = self.prior.adapted(self.u, self.values, self.noise)
        return Sites(prior, self.u, self.values, self.noise)

    def with_prior(self, prior: Prior) -> Sites:
        """Return the same sites under a prior that is the same at the runs."""
        sites = copy.copy(self)
        sites.prior = prior
        return sites

    def extended(self, u: np.ndarray, X: Tensor) -> Sites:
        """Return the GP with sites that say next to nothing at the further rows of `u`.

        `X` holds the same rows in physical units.
        """
        prior, more = self.prior, len(u) - len(self.u)
        prior = replace(prior, trend=prior.trend and replace(prior.trend, X=X))
        values = np.r_[self.values, np.full(more, prior.mean)]
        return Sites(prior, u, values, np.r_[self.noise, np.full(more, 1e4)])

    def smooth_residuals(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the precision P of the sites under a smooth GP with no border, and P r.

        Short lengthscales would follow a jump, and so hide it.
        """
        logs = self.prior.logs.copy()
        logs[:-2] = logs[:-2].clip(np.log(_SMOOTH))
        prior = replace(self.prior, logs=logs, border=None)
        mean, known = prior.at_runs
        root = _inverse_root(prior(self.u, self.u) + known, self.noise)
        precision = root.T @ root
        return precision, precision @ (self.values - mean)

    def nodes(self) -> np.ndarray:
        """Return the `n x 5` Gauss-Hermite nodes of the posterior at each run."""
        return self.mean[:, None] + np.sqrt(self.variance)[:, None] * NODES


@dataclass(frozen=True)
class ScatterFit:
    """The posterior of the location m and the log scale g.

    Attributes:
        t: The `n` transformed results.
        transform: The map from results to those.
        shape: That of the scatter.
        location: The GP m.
        log_scale: The GP g.
        log_factor: Any further term of the log evidence, such as the transform's Jacobian.
    """

    t: np.ndarray
    transform: Transform
    shape: Shape
    location: Sites
    log_scale: Sites
    log_factor: float = 0.0

    @classmethod
    def start(
        cls,
        u: np.ndarray,
        y: np.ndarray,
        transform: Transform,
        border: Border | None = None,
        trends: tuple[CoarseTrend, CoarseTrend] | None = None,
    ) -> ScatterFit:
        """Return a first guess, in which the scatter is normal and the same everywhere.

        Args:
            u: The `n x d` coordinates of the runs.
            y: Their `n` results.
            transform: The map from those to t.
            border: Where m and g may jump.
            trends: What a coarser fidelity says about m and g. They then differ little from that.
        """
        (n, dim), t = u.shape, quantise(transform.forward(y))
        length = 3 * max(1, math.sqrt(dim / 4))
        location = Prior.of(dim, 0.0, (length, 1.0), (0.5, 2.0), (0.5, 1.0))
        log_scale = Prior.of(dim, -1.5, (length, 0.5), (0.2, 1.0), (0.15, 1.0))
        if trends:
            location = Prior.of(dim, 0.0, (length, 1.0), (0.05, 2.0), (0.05, 1.0))
            log_scale = Prior.of(dim, -1.5, (length, 0.5), (0.05, 1.0), (0.04, 1.0))
            location, log_scale = (
                replace(location, trend=trends[0]),
                replace(log_scale, trend=trends[1]),
            )
        location = replace(location, border=border)
        log_scale = replace(log_scale, border=border, across=_SCALE_ACROSS)
        first = Sites(location, u, t, np.full(n, 0.1)).adapted()
        level = 0.5 * np.log(np.mean((t - first.mean) ** 2) + 1e-3)
        second = Sites(log_scale, u, np.full(n, level), np.full(n, 0.5))
        return cls(t, transform, normal(), first, second, transform.log_jacobian(y))

    @property
    def border(self) -> Border | None:
        """Where m and g may jump, if anywhere."""
        return self.location.prior.border

    def log_likelihoods(self) -> np.ndarray:
        """Return the expected log likelihood of each run."""
        return self._expectations()[0]

    def _expectations(self) -> tuple[np.ndarray, ...]:
        """Return, for each run, E[log p], its derivatives in m and g, and each step's curvature.

        The curvature is a blend of the observed and the expected one. The first overshoots
        where it is small, and the second at an outlier.
        """
        g, shape = self.log_scale.nodes()[:, None, :].clip(-12, 6), self.shape
        rate = np.exp(-g)
        e = (self.t[:, None] - self.location.nodes())[:, :, None] * rate
        m = self.location.mean[:, None, None]
        (log, force, curvature), (shift, stretch) = shape.log_density(e, m), shape.information(m)
        terms = (
            log - g,
            force * rate,
            force * e - 1,
            rate**2 * (_EXPECTED * shift + (1 - _EXPECTED) * curvature.clip(0)),
            _EXPECTED * stretch + (1 - _EXPECTED) * (e * (force + e * curvature)).clip(0),
        )
        return tuple(term @ NODE_WEIGHTS @ NODE_WEIGHTS for term in terms)

    @cached_property
    def bound(self) -> float:
        """The evidence lower bound, with the log priors of hyperparameters, shape and border."""
        costs = sum(s.divergence - s.prior.log_density for s in (self.location, self.log_scale))
        prior = math.log(self.shape.prior) + (self.border.log_prior if self.border else 0.0)
        return float(self.log_likelihoods().sum() - costs) + prior + self.log_factor

    def refined(self, steps: int, least: float = -np.inf) -> ScatterFit:
        """Return the fit after alternate Newton steps on the two GPs, up to `steps` of each.

        It gives up early if the bound plainly will not reach `least`.
        """
        fit, before = self, self.bound
        for _ in range(steps):
            _, gradient, _, curvature, _ = fit._expectations()
            fit = replace(fit, location=fit.location.stepped(gradient, curvature))
            _, _, gradient, _, curvature = fit._expectations()
            fit = replace(fit, log_scale=fit.log_scale.stepped(gradient, curvature))
            change, before = abs(fit.bound - before), fit.bound
            if change < _SETTLED or fit.bound + 2 * change < least:
                break
        return fit

    def adapted(self) -> ScatterFit:
        """Return the fit after one round on the hyperparameters."""
        fit = self.refined(3)
        fit = replace(fit, location=fit.location.adapted()).refined(1)
        return replace(fit, log_scale=fit.log_scale.adapted()).refined(1)

    def extended(self, u: np.ndarray, y: np.ndarray, X: Tensor) -> ScatterFit:
        """Return the fit to more runs, at the inputs `X`, with the same hyperparameters."""
        location, log_scale = self.location.extended(u, X), self.log_scale.extended(u, X)
        t = quantise(self.transform.forward(y))
        return replace(self, t=t, location=location, log_scale=log_scale).refined(2)

"""The variational fit of t = m(u) + exp(g(u)) e, for Gaussian processes m and g.

The posterior of m and g is approximated by two independent GPs. Each is its prior given Gaussian
sites, one for each run, which take damped Newton steps on the evidence lower bound (Khan and Lin,
2017). The joint mode would be simpler, but it underrates the scatter: m follows the noise.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize
from scipy.linalg import lapack

from botorch_extreme.core.arrays import Array, namespace
from botorch_extreme.models.fitting.kernels import correlation, squared_distance, stationary_gram
from botorch_extreme.models.scatter.shapes import Shape

NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(5)
NODE_WEIGHTS = _WEIGHTS / _WEIGHTS.sum()
_LEAST_NOISE = 1e-9  # the variance of a site, for a simulator that turns out to have no scatter
_CONSTANT = 4.0  # the prior variance of each GP's level
_SETTLED = 0.05  # a change in the bound
_EVALUATIONS = 8  # of the evidence of the sites, for each GP and round


@dataclass(frozen=True)
class Prior:
    """A GP with a Matern 5/2 kernel and a linear trend, and log-normal priors on its parameters.

        k(u, u') = a^2 c(|(u - u') / l|) + b^2 u . u' + constant

    Attributes:
        mean: The GP's mean.
        logs: The logarithms of the `d` lengthscales l, then of a and of b.
        medians: The means of the priors of `logs`.
        spreads: Their standard deviations.
    """

    mean: float
    logs: np.ndarray
    medians: np.ndarray
    spreads: np.ndarray

    @classmethod
    def of(cls, dim: int, mean: float, *priors: tuple[float, float]) -> Prior:
        """From the median and the log deviation of the lengthscales, of a, and of b."""
        medians, spreads = np.repeat(priors, [dim, 1, 1], axis=0).T
        return cls(mean, np.log(medians), np.log(medians), spreads)

    def __call__(self, a: Array, b: Array) -> Array:
        """The `... x n x m` covariance between coordinates."""
        rates, (size, trend) = np.exp(-self.logs[:-2]), np.exp(2 * self.logs[-2:]).tolist()
        rates = rates if namespace(a) is np else a.new_tensor(rates)
        stationary = correlation("matern52", squared_distance(a * rates, b * rates))
        return size * stationary + trend * a @ b.mT + _CONSTANT

    def variance(self, u: Array) -> Array:
        """The `... x n` variances."""
        size, trend = np.exp(2 * self.logs[-2:]).tolist()
        return size + trend * (u * u).sum(-1) + _CONSTANT

    @property
    def log_density(self) -> float:
        """That of `logs`, less a constant."""
        return -0.5 * float((((self.logs - self.medians) / self.spreads) ** 2).sum())

    def adapted(self, u: np.ndarray, values: np.ndarray, noise: np.ndarray) -> Prior:
        """With `logs` moved towards their mode, given noisy values of the GP."""
        inner, residuals = u @ u.T, values - self.mean

        def loss(logs: np.ndarray) -> tuple[float, np.ndarray]:
            features, (size, trend) = u * np.exp(-logs[:-2]), np.exp(2 * logs[-2:])
            stationary, to_features = stationary_gram("matern52", features)
            root = _inverse_root(size * stationary + trend * inner + _CONSTANT, noise)
            alpha, z = root.T @ (root @ residuals), (logs - self.medians) / self.spreads
            w = 0.5 * (root.T @ root - np.outer(alpha, alpha))  # dL/dK, as in `NegLogPosterior`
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
    """L^-1, where L L^T = K + diag(noise), with a nugget that keeps it positive definite."""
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
        self._K = prior(u, u) if K is None else K
        root, residuals = _inverse_root(self._K, noise), values - prior.mean
        alpha, precision = root.T @ (root @ residuals), (root * root).sum(0)
        self.mean = values - noise * alpha
        self.variance = (noise - noise**2 * precision).clip(0)
        self.left_out = values - alpha / precision, (1 / precision - noise).clip(0)
        log_determinant = -np.log(noise * root.diagonal() ** 2).sum()
        fit = alpha @ (self.mean - prior.mean)
        self.divergence = 0.5 * (fit + noise @ precision - len(noise) + log_determinant)

    def stepped(self, gradient: np.ndarray, curvature: np.ndarray) -> Sites:
        """With the sites of a Newton step on each run's expected log likelihood."""
        noise = 1 / curvature + _LEAST_NOISE
        return Sites(self.prior, self.u, self.mean + gradient / curvature, noise, self._K)

    def adapted(self) -> Sites:
        """With better hyperparameters."""
        prior = self.prior.adapted(self.u, self.values, self.noise)
        return Sites(prior, self.u, self.values, self.noise)

    def extended(self, u: np.ndarray) -> Sites:
        """With sites that say next to nothing at the further rows of `u`."""
        more = len(u) - len(self.u)
        values, noise = (
            np.r_[self.values, [self.prior.mean] * more],
            np.r_[self.noise, [1e4] * more],
        )
        return Sites(self.prior, u, values, noise)

    def nodes(self) -> np.ndarray:
        """The `n x 5` Gauss-Hermite nodes of the posterior at each run."""
        return self.mean[:, None] + np.sqrt(self.variance)[:, None] * NODES


@dataclass(frozen=True)
class ScatterFit:
    """The posterior of the location m and the log scale g, for `n` standardised results `t`."""

    t: np.ndarray
    shape: Shape
    location: Sites
    log_scale: Sites

    @classmethod
    def start(cls, u: np.ndarray, t: np.ndarray, shape: Shape) -> ScatterFit:
        """A first guess, in which the scatter is the same everywhere."""
        n, dim = u.shape
        length = 3 * max(1, math.sqrt(dim / 4))
        location = Prior.of(dim, 0.0, (length, 1.0), (0.5, 2.0), (0.5, 1.0))
        log_scale = Prior.of(dim, -1.5, (length, 0.5), (0.2, 1.0), (0.15, 1.0))
        first = Sites(location, u, t, np.full(n, 0.1)).adapted()
        level = 0.5 * np.log(np.mean((t - first.mean) ** 2) + 1e-3)
        return cls(t, shape, first, Sites(log_scale, u, np.full(n, level), np.full(n, 0.5)))

    def _expectations(self) -> tuple[np.ndarray, ...]:
        """For each run: E[log p], its derivatives in m and g, and the curvature for each step.

        The curvature is midway between the observed and the expected one. The first overshoots
        where it is small, and the second at an outlier.
        """
        g, shape = self.log_scale.nodes()[:, None, :].clip(-12, 6), self.shape
        rate = np.exp(-g)
        e = (self.t[:, None] - self.location.nodes())[:, :, None] * rate
        log, force, curvature = shape.log_density(e)
        terms = (
            log - g,
            force * rate,
            force * e - 1,
            rate**2 * (shape.shift_information + curvature.clip(0)) / 2,
            shape.stretch_information * (1 + (force * e).clip(0)) / 2,
        )
        return tuple(term @ NODE_WEIGHTS @ NODE_WEIGHTS for term in terms)

    @property
    def bound(self) -> float:
        """The evidence lower bound, with the log priors of the hyperparameters and the shape."""
        costs = sum(s.divergence - s.prior.log_density for s in (self.location, self.log_scale))
        return float(self._expectations()[0].sum() - costs) + math.log(self.shape.prior)

    def refined(self, steps: int) -> ScatterFit:
        """After alternate Newton steps on the two GPs: as many as it takes, up to `steps`."""
        fit, before = self, -np.inf
        for _ in range(steps):
            _, gradient, _, curvature, _ = fit._expectations()
            fit = replace(fit, location=fit.location.stepped(gradient, curvature))
            _, _, gradient, _, curvature = fit._expectations()
            fit = replace(fit, log_scale=fit.log_scale.stepped(gradient, curvature))
            if abs((now := fit.bound) - before) < _SETTLED:
                break
            before = now
        return fit

    def adapted(self) -> ScatterFit:
        """After one round on the hyperparameters."""
        fit = self.refined(3)
        fit = replace(fit, location=fit.location.adapted()).refined(1)
        return replace(fit, log_scale=fit.log_scale.adapted()).refined(1)

    def extended(self, u: np.ndarray, t: np.ndarray) -> ScatterFit:
        """For more runs, of which the first are this fit's, with the same hyperparameters."""
        fit = ScatterFit(t, self.shape, self.location.extended(u), self.log_scale.extended(u))
        return fit.refined(2)

"""The kernels whose sum is the surrogate's covariance, each with a hand-written gradient.

They act on coordinates u, the warped inputs of `Coordinates`. Lengthscales and variances are stored
as logarithms. Gradients are in reverse mode: `gram` returns the `n x n` matrix K of the runs, and a
pullback from the symmetric W = dL/dK of a scalar loss L to dL/d(hyperparameters) and dL/du.
Below, <A, B> is the sum of the elementwise product.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from botorch_extreme.core.arrays import Array, Parameters, Priors, add_up, namespace

# Takes dL/dK, and returns dL/d(parameters) and dL/d(coordinates).
Pullback = Callable[[np.ndarray], tuple[Parameters, np.ndarray]]


def correlation(family: str, r2: Array, slope: bool = False) -> Array:
    """Return the correlation c at squared distance `r2`, and with `slope` also c' = dc/d(r2).

        rbf:       c = exp(-r2 / 2)                                c' = -c / 2
        matern52:  c = (1 + s + s^2 / 3) exp(-s), s = sqrt(5 r2)   c' = -5/6 (1 + s) exp(-s)
        matern32:  c = (1 + s) exp(-s), s = sqrt(3 r2)             c' = -3/2 exp(-s)

    See Rasmussen and Williams (2006), section 4.2.1.
    """
    xp = namespace(r2)
    if family == "rbf":
        k = xp.exp(xp.clip(-0.5 * r2, -200.0, None))
        return (k, -0.5 * k) if slope else k
    if family == "matern32":
        r = xp.sqrt(xp.clip(3 * r2, 1e-30, 4e4))
        decay = xp.exp(-r)
        return ((1 + r) * decay, -1.5 * decay) if slope else (1 + r) * decay
    r = xp.sqrt(xp.clip(5 * r2, 1e-30, 4e4))
    decay = xp.exp(-r)
    k = (1 + r * (1 + r / 3)) * decay
    return (k, -5 / 6 * (1 + r) * decay) if slope else k


def squared_distance(a: Array, b: Array) -> Array:
    """Return the squared distances between the rows of `... x n x p` and `... x m x p`."""
    xp = namespace(a)
    left = [-2 * a, (a * a).sum(-1)[..., None], xp.ones_like(a[..., :1])]
    right = [b, xp.ones_like(b[..., :1]), (b * b).sum(-1)[..., None]]
    return xp.concatenate(left, axis=-1) @ xp.concatenate(right, axis=-1).mT


def stationary_gram(family: str, f: np.ndarray) -> tuple[np.ndarray, Callable[..., np.ndarray]]:
    """Return K_ab = c(|f_a - f_b|^2) for `n x p` features f, and the map from W to dL/df.

    Row a of f enters both K_ab and K_ba, so with G = W c' elementwise,
    dL/df_a = 4 sum_b G_ab (f_a - f_b).
    """
    inner = f @ f.T
    norm = inner.diagonal()
    k, slope = correlation(family, norm[:, None] + norm - 2 * inner, slope=True)

    def to_features(w: np.ndarray) -> np.ndarray:
        g = w * slope
        return 4 * (g.sum(1)[:, None] * f - g @ f)

    return k, to_features


class Kernel(Protocol):
    """One summand of the covariance."""

    def priors(self, dim: int) -> Priors:
        """Return the prior of each of its hyperparameters."""

    def __call__(self, p: Parameters, a: Array, b: Array) -> Array:
        """Return the `... x n x m` covariance between coordinates."""

    def variance(self, p: Parameters, a: Array) -> Array:
        """Return the variance, broadcastable to `... x n`."""

    def gram(self, p: Parameters, u: np.ndarray) -> tuple[np.ndarray, Pullback]:
        """Return the covariance of the runs, and its pullback."""


@dataclass(frozen=True)
class ARDKernel:
    """A stationary kernel with a lengthscale for each input (automatic relevance determination).

        k(u, u') = c(sum_j (u_j - u'_j)^2 / l_j^2 + (v . (u - u'))^2)

    c is the `correlation` and l the lengthscales. The direction v is learned if `oblique`, and
    is otherwise 0. See the factor analysis distance in Rasmussen and Williams (2006), 5.1.

    With features f_j = u_j / l_j and g = v . u: dL/d(log l_j) = -<dL/df_j, f_j>,
    dL/dv = u^T dL/dg, and dL/du_j = dL/df_j / l_j + v_j dL/dg.
    """

    family: str
    oblique: bool = False

    def priors(self, dim: int) -> Priors:
        priors = {"lengthscale": (np.full(dim, math.log(0.7 * math.sqrt(dim))), 1.4)}
        return priors | ({"direction": (np.zeros(dim), 2.0)} if self.oblique else {})

    def _features(self, p: Parameters, u: Array) -> Array:
        xp = namespace(u)
        f = u * xp.exp(-p["lengthscale"])
        return xp.concatenate([f, u @ p["direction"][:, None]], axis=-1) if self.oblique else f

    def __call__(self, p: Parameters, a: Array, b: Array) -> Array:
        r2 = squared_distance(self._features(p, a), self._features(p, b))
        return correlation(self.family, r2)

    def variance(self, p: Parameters, a: Array) -> Array:
        return 1.0

    def gram(self, p: Parameters, u: np.ndarray) -> tuple[np.ndarray, Pullback]:
        f, dim = self._features(p, u), u.shape[1]
        k, to_features = stationary_gram(self.family, f)

        def pullback(w: np.ndarray) -> tuple[Parameters, np.ndarray]:
            df = to_features(w)
            gradient = {"lengthscale": -(df * f).sum(0)[:dim]}
            du = df[:, :dim] * np.exp(-p["lengthscale"])
            if self.oblique:
                gradient["direction"] = df[:, dim] @ u
                du = du + df[:, dim:] * p["direction"]
            return gradient, du

        return k, pullback


@dataclass(frozen=True)
class AdditiveKernel:
    """A sum of functions of one input each (Duvenaud, Nickisch and Rasmussen, 2011).

        k(u, u') = s sum_j c((u_j - u'_j)^2 / l_j^2)

    s is the variance and l the lengthscales. With f_j = u_j / l_j, each summand is stationary, so
    dL/df_aj = 4 s sum_b W_ab c'_jab (f_aj - f_bj). Then dL/d(log l_j) = -<dL/df_j, f_j>, and
    dL/d(log s) = <W, K>.
    """

    family: str

    def priors(self, dim: int) -> Priors:
        return {
            "additive_lengthscale": (np.full(dim, -0.3), 1.0),
            "additive_variance": (np.zeros(1), 4.0),
        }

    def __call__(self, p: Parameters, a: Array, b: Array) -> Array:
        xp = namespace(a)
        a, b = a * xp.exp(-p["additive_lengthscale"]), b * xp.exp(-p["additive_lengthscale"])
        gaps = (a[..., :, None, j] - b[..., None, :, j] for j in range(a.shape[-1]))
        return xp.exp(p["additive_variance"]) * sum(correlation(self.family, g * g) for g in gaps)

    def variance(self, p: Parameters, a: Array) -> Array:
        return a.shape[-1] * namespace(a).exp(p["additive_variance"])

    def gram(self, p: Parameters, u: np.ndarray) -> tuple[np.ndarray, Pullback]:
        size, scale = np.exp(p["additive_variance"]), np.exp(-p["additive_lengthscale"])
        f = np.ascontiguousarray((u * scale).T)
        gap = f[:, :, None] - f[:, None, :]
        k, slope = correlation(self.family, gap * gap, slope=True)
        total = size * k.sum(0)

        def pullback(w: np.ndarray) -> tuple[Parameters, np.ndarray]:
            df = 4 * size * np.einsum("jab,ab->ja", slope * gap, w)
            gradient = {
                "additive_lengthscale": -(df * f).sum(1),
                "additive_variance": np.vdot(w, total)[None],
            }
            return gradient, df.T * scale

        return total, pullback


@dataclass(frozen=True)
class PolynomialKernel:
    """A linear and quadratic trend (Rasmussen and Williams, 2006, section 4.2.2).

        k(u, u') = s1 u . u' + s2 (u . u')^2

    With P = u u^T, and products elementwise: dL/d(log s_m) = s_m <W, P^m>, and dL/du is the
    matrix 2 (s1 W + 2 s2 W P) times u.
    """

    def priors(self, dim: int) -> Priors:
        return {"trend": (np.array([2.0, 0.0]), 4.0)}

    def _polynomial(self, p: Parameters, inner: Array) -> Array:
        linear, quadratic = namespace(inner).exp(p["trend"])
        return inner * (linear + quadratic * inner)

    def __call__(self, p: Parameters, a: Array, b: Array) -> Array:
        return self._polynomial(p, a @ b.mT)

    def variance(self, p: Parameters, a: Array) -> Array:
        return self._polynomial(p, (a * a).sum(-1))

    def gram(self, p: Parameters, u: np.ndarray) -> tuple[np.ndarray, Pullback]:
        inner, size = u @ u.T, np.exp(p["trend"])

        def pullback(w: np.ndarray) -> tuple[Parameters, np.ndarray]:
            g = w * inner
            gradient = {"trend": size * np.array([g.sum(), np.vdot(g, inner)])}
            return gradient, 2 * (size[0] * w + 2 * size[1] * g) @ u

        return self._polynomial(p, inner), pullback


@dataclass(frozen=True)
class SymmetricKernel:
    """A function that is nearly even or odd about the inputs' medians.

        k(u, u') = k0(u, u') + rho k0(u, -u'),   rho = sign tanh(t)

    k0 is the sum of `terms`, and t is learned. The function is even at rho = 1 and odd at -1. A
    response to zero-mean forcing often has such a symmetry, and then each run counts twice.

    K is a weighted sum of the blocks of k0's Gram matrix on the stacked points (u, -u). So k0's
    pullback takes [[W, rho W], [rho W, W]] / 2, and dL/dt = sign (1 - rho^2) <W, k0(u, -u)>.
    """

    terms: tuple[Kernel, ...]
    sign: int

    def priors(self, dim: int) -> Priors:
        priors = {name: prior for term in self.terms for name, prior in term.priors(dim).items()}
        return priors | {"symmetry": (np.full(1, 3.0), 1.5)}

    def _rho(self, p: Parameters) -> Array:
        return self.sign * namespace(p["symmetry"]).tanh(p["symmetry"])

    def _sum(self, p: Parameters, a: Array, b: Array) -> Array:
        return sum(term(p, a, b) for term in self.terms)

    def __call__(self, p: Parameters, a: Array, b: Array) -> Array:
        return self._sum(p, a, b) + self._rho(p) * self._sum(p, a, -b)

    def variance(self, p: Parameters, a: Array) -> Array:
        return self(p, a[..., None, :], a[..., None, :])[..., 0, 0]

    def gram(self, p: Parameters, u: np.ndarray) -> tuple[np.ndarray, Pullback]:
        n, rho = len(u), self._rho(p)[0]
        stacked = np.concatenate([u, -u])
        grams, pullbacks = zip(*(term.gram(p, stacked) for term in self.terms), strict=True)
        k = add_up(gram[:n] for gram in grams)

        def pullback(w: np.ndarray) -> tuple[Parameters, np.ndarray]:
            gradient = {"symmetry": np.array([self.sign * (1 - rho**2) * np.vdot(w, k[:, n:])])}
            both = np.kron(np.array([[1, rho], [rho, 1]]) / 2, w)
            du = np.zeros_like(u)
            for each in pullbacks:
                own, through_u = each(both)
                gradient |= own
                du += through_u[:n] - through_u[n:]
            return gradient, du

        return k[:, :n] + rho * k[:, n:], pullback

"""The terms of the surrogate's covariance, each with its own gradient."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from botorch_extreme.models.arrays import Array, Parameters, Priors, add_up, namespace

# Takes dL/dK, and returns dL/d(parameters) and dL/d(coordinates).
Pullback = Callable[[np.ndarray], tuple[Parameters, np.ndarray]]


def correlation(shape: str, r2: Array, slope: bool = False) -> Array:
    """The correlation at squared distance `r2`; with `slope`, also its derivative in `r2`."""
    xp = namespace(r2)
    if shape == "rbf":
        k = xp.exp(xp.clip(-0.5 * r2, -200.0, None))
        return (k, -0.5 * k) if slope else k
    order = {"matern32": 3.0, "matern52": 5.0}[shape]
    r = xp.sqrt(xp.clip(order * r2, 1e-30, 4e4))
    decay = xp.exp(-r)
    if shape == "matern32":
        k = (1 + r) * decay
        return (k, -1.5 * decay) if slope else k
    k = (1 + r * (1 + r / 3)) * decay
    return (k, -5 / 6 * (1 + r) * decay) if slope else k


def squared_distance(a: Array, b: Array) -> Array:
    """Between the rows of `... x n x p` and `... x m x p` features."""
    xp = namespace(a)
    left = [-2 * a, (a * a).sum(-1)[..., None], xp.ones_like(a[..., :1])]
    right = [b, xp.ones_like(b[..., :1]), (b * b).sum(-1)[..., None]]
    return xp.concatenate(left, axis=-1) @ xp.concatenate(right, axis=-1).mT


def _stationary(shape: str, f: np.ndarray) -> tuple[np.ndarray, Callable[..., np.ndarray]]:
    """The Gram matrix of features `f`, and the map from dL/dK to dL/df."""
    inner = f @ f.T
    norm = inner.diagonal()
    k, slope = correlation(shape, norm[:, None] + norm - 2 * inner, slope=True)

    def to_features(w: np.ndarray) -> np.ndarray:
        g = w * slope
        return 4 * (g.sum(1)[:, None] * f - g @ f)

    return k, to_features


class Term(Protocol):
    """One summand of the covariance."""

    def priors(self, dim: int) -> Priors:
        """The prior of each of its hyperparameters."""

    def __call__(self, p: Parameters, a: Array, b: Array) -> Array:
        """The `... x n x m` covariance between coordinates."""

    def variance(self, p: Parameters, a: Array) -> Array:
        """The variance, broadcastable to `... x n`."""

    def gram(self, p: Parameters, u: np.ndarray) -> tuple[np.ndarray, Pullback]:
        """The covariance of the runs, and its pullback."""


@dataclass(frozen=True)
class Joint:
    """All inputs together, with a lengthscale each and, if `oblique`, one more direction."""

    shape: str
    oblique: bool = False

    def priors(self, dim: int) -> Priors:
        priors = {"length": (np.full(dim, math.log(0.7 * math.sqrt(dim))), 1.4)}
        return priors | ({"axis": (np.zeros(dim), 2.0)} if self.oblique else {})

    def _features(self, p: Parameters, u: Array) -> Array:
        xp = namespace(u)
        f = u * xp.exp(-p["length"])
        return xp.concatenate([f, u @ p["axis"][:, None]], axis=-1) if self.oblique else f

    def __call__(self, p: Parameters, a: Array, b: Array) -> Array:
        return correlation(self.shape, squared_distance(self._features(p, a), self._features(p, b)))

    def variance(self, p: Parameters, a: Array) -> Array:
        return 1.0

    def gram(self, p: Parameters, u: np.ndarray) -> tuple[np.ndarray, Pullback]:
        f, dim = self._features(p, u), u.shape[1]
        k, to_features = _stationary(self.shape, f)

        def pullback(w: np.ndarray) -> tuple[Parameters, np.ndarray]:
            df = to_features(w)
            gradient = {"length": -(df * f).sum(0)[:dim]}
            du = df[:, :dim] * np.exp(-p["length"])
            if self.oblique:
                gradient["axis"] = df[:, dim] @ u
                du = du + df[:, dim:] * p["axis"]
            return gradient, du

        return k, pullback


@dataclass(frozen=True)
class Ridge:
    """A function of one learned combination of the inputs."""

    shape: str

    def priors(self, dim: int) -> Priors:
        return {"ridge": (np.zeros(dim), 3.0), "ridge_size": (np.zeros(1), 3.0)}

    def __call__(self, p: Parameters, a: Array, b: Array) -> Array:
        gap = (a @ p["ridge"])[..., :, None] - (b @ p["ridge"])[..., None, :]
        return self.variance(p, a) * correlation(self.shape, gap * gap)

    def variance(self, p: Parameters, a: Array) -> Array:
        return namespace(a).exp(p["ridge_size"])

    def gram(self, p: Parameters, u: np.ndarray) -> tuple[np.ndarray, Pullback]:
        size = self.variance(p, u)
        k, to_features = _stationary(self.shape, u @ p["ridge"][:, None])

        def pullback(w: np.ndarray) -> tuple[Parameters, np.ndarray]:
            df = size * to_features(w)
            gradient = {"ridge": df[:, 0] @ u, "ridge_size": size * np.vdot(w, k)}
            return gradient, df * p["ridge"]

        return size * k, pullback


@dataclass(frozen=True)
class Additive:
    """A sum of functions of one input each."""

    shape: str

    def priors(self, dim: int) -> Priors:
        return {"own_length": (np.full(dim, -0.3), 1.0), "own_size": (np.zeros(1), 4.0)}

    def __call__(self, p: Parameters, a: Array, b: Array) -> Array:
        xp = namespace(a)
        a, b = a * xp.exp(-p["own_length"]), b * xp.exp(-p["own_length"])
        gaps = (a[..., :, None, j] - b[..., None, :, j] for j in range(a.shape[-1]))
        return xp.exp(p["own_size"]) * sum(correlation(self.shape, gap * gap) for gap in gaps)

    def variance(self, p: Parameters, a: Array) -> Array:
        return a.shape[-1] * namespace(a).exp(p["own_size"])

    def gram(self, p: Parameters, u: np.ndarray) -> tuple[np.ndarray, Pullback]:
        size, scale = np.exp(p["own_size"]), np.exp(-p["own_length"])
        f = np.ascontiguousarray((u * scale).T)
        gap = f[:, :, None] - f[:, None, :]
        k, slope = correlation(self.shape, gap * gap, slope=True)
        total = size * k.sum(0)

        def pullback(w: np.ndarray) -> tuple[Parameters, np.ndarray]:
            df = 4 * size * np.einsum("jab,ab->ja", slope * gap, w)
            gradient = {"own_length": -(df * f).sum(1), "own_size": np.vdot(w, total)[None]}
            return gradient, df.T * scale

        return total, pullback


@dataclass(frozen=True)
class Trend:
    """A polynomial of the first and second degree."""

    def priors(self, dim: int) -> Priors:
        return {"trend": (np.array([2.0, 0.0]), 4.0)}

    def _of(self, p: Parameters, inner: Array) -> Array:
        linear, quadratic = namespace(inner).exp(p["trend"])
        return inner * (linear + quadratic * inner)

    def __call__(self, p: Parameters, a: Array, b: Array) -> Array:
        return self._of(p, a @ b.mT)

    def variance(self, p: Parameters, a: Array) -> Array:
        return self._of(p, (a * a).sum(-1))

    def gram(self, p: Parameters, u: np.ndarray) -> tuple[np.ndarray, Pullback]:
        inner, size = u @ u.T, np.exp(p["trend"])

        def pullback(w: np.ndarray) -> tuple[Parameters, np.ndarray]:
            g = w * inner
            gradient = {"trend": size * np.array([g.sum(), np.vdot(g, inner)])}
            return gradient, 2 * (size[0] * w + 2 * size[1] * g) @ u

        return self._of(p, inner), pullback


@dataclass(frozen=True)
class Mirrored:
    """k(u, u') + rho k(u, -u') for a sum of terms k: even at rho = 1, and odd at rho = -1.

    A response to zero-mean forcing often has such a symmetry, and then each run counts twice.
    """

    terms: tuple[Term, ...]
    sign: int

    def priors(self, dim: int) -> Priors:
        priors = {name: prior for term in self.terms for name, prior in term.priors(dim).items()}
        return priors | {"mirror": (np.full(1, 3.0), 1.5)}

    def _rho(self, p: Parameters) -> Array:
        return self.sign * namespace(p["mirror"]).tanh(p["mirror"])

    def _sum(self, p: Parameters, a: Array, b: Array) -> Array:
        return sum(term(p, a, b) for term in self.terms)

    def __call__(self, p: Parameters, a: Array, b: Array) -> Array:
        return self._sum(p, a, b) + self._rho(p) * self._sum(p, a, -b)

    def variance(self, p: Parameters, a: Array) -> Array:
        return self(p, a[..., None, :], a[..., None, :])[..., 0, 0]

    def gram(self, p: Parameters, u: np.ndarray) -> tuple[np.ndarray, Pullback]:
        n, rho = len(u), self._rho(p)[0]
        grams, pullbacks = zip(
            *(t.gram(p, np.concatenate([u, -u])) for t in self.terms), strict=True
        )
        k = add_up(gram[:n] for gram in grams)

        def pullback(w: np.ndarray) -> tuple[Parameters, np.ndarray]:
            gradient = {"mirror": np.array([self.sign * (1 - rho**2) * np.vdot(w, k[:, n:])])}
            both = (np.array([[1, rho], [rho, 1]])[:, None, :, None] / 2 * w[:, None]).reshape(
                2 * n, -1
            )
            du = np.zeros_like(u)
            for each in pullbacks:
                own, through_u = each(both)
                gradient |= own
                du += through_u[:n] - through_u[n:]
            return gradient, du

        return k[:, :n] + rho * k[:, n:], pullback

"""Kernels for what happens in one part of the inputs only, and where to start fitting them.

A stationary GP explains one unexpected run away, with a warp or a shorter lengthscale. These
kernels offer another explanation: that the run lies on the flank of a larger local feature.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator

import numpy as np
from scipy import special

from botorch_extreme.core.arrays import Array, Parameters, Priors, namespace
from botorch_extreme.models.fitting.kernels import (
    Pullback,
    correlation,
    squared_distance,
    stationary_gram,
)

_SPAN = 6.0  # standard deviations of an input in a unit of the coordinates
_TRIES, _KEPT, _ROUNDS = 400, 16, 5  # the matched filter's population, survivors and rounds
_LEAST_SHARE = 0.6  # of the misfit, which a window must explain to be fitted
_MOST_SHARE = 0.9  # of the misfit: if a window explains this much, no other is fitted
_LOG_WIDTHS = -2.5, 0.5  # the limits of a peak's log widths in the matched filter


class WindowedKernel(ABC):
    """A Matern 5/2 GP times a window g (Rasmussen and Williams, 2006, section 4.2.4).

        k(u, u') = s g(u) g(u') c(|f(u) - f(u')|^2 / l^2)

    s is the variance, l the lengthscale and c the `correlation`. A subclass gives g and the
    features f. The correlation is stationary in f / l, with W s g g^T in place of W. Through the
    window, dL/d(log g_a) = 2 sum_b W_ab K_ab.
    """

    @abstractmethod
    def priors(self, dim: int) -> Priors:
        """Return the prior of each of its hyperparameters."""

    @abstractmethod
    def window(self, p: Parameters, u: Array) -> tuple[Array, Array]:
        """Return the `... x n` values of g, and the `... x n x d` features."""

    @abstractmethod
    def _pullback(
        self, p: Parameters, u: np.ndarray, dlog_g: np.ndarray, df: np.ndarray
    ) -> tuple[Parameters, np.ndarray]:
        """Return dL/d(the window's hyperparameters) and dL/du, given dL/d(log g) and dL/df."""

    def __call__(self, p: Parameters, a: Array, b: Array) -> Array:
        xp, (ga, fa), (gb, fb) = namespace(a), self.window(p, a), self.window(p, b)
        r2 = squared_distance(fa, fb) * xp.exp(-2 * p["window_lengthscale"])
        left = xp.exp(p["window_variance"]) * ga
        return left[..., :, None] * correlation("matern52", r2) * gb[..., None, :]

    def variance(self, p: Parameters, a: Array) -> Array:
        return namespace(a).exp(p["window_variance"]) * self.window(p, a)[0] ** 2

    def gram(self, p: Parameters, u: np.ndarray) -> tuple[np.ndarray, Pullback]:
        (g, f), rate = self.window(p, u), np.exp(-p["window_lengthscale"])
        size = np.exp(p["window_variance"]) * g[:, None] * g
        k, to_features = stationary_gram("matern52", f * rate)
        k *= size

        def pullback(w: np.ndarray) -> tuple[Parameters, np.ndarray]:
            df, rows = to_features(w * size) * rate, (w * k).sum(1)
            gradient, du = self._pullback(p, u, 2 * rows, df)
            gradient["window_lengthscale"] = -np.vdot(df, f)[None]
            return gradient | {"window_variance": rows.sum()[None]}, du

        return k, pullback


class PeakKernel(WindowedKernel):
    """A local extreme, such as a resonance.

        g = exp(-|f|^2 / 2),   f_j = (u_j - m_j) / w_j

    m is the centre, stored in standard deviations, and w the widths. With
    D = dL/df - f dL/d(log g): dL/du_j = D_j / w_j = -dL/dm_j, and dL/d(log w_j) = -<D_j, f_j>.
    """

    def priors(self, dim: int) -> Priors:
        return {
            "centre": (np.zeros(dim), 3.0),
            "width": (np.full(dim, math.log(0.2 * math.sqrt(dim))), 0.8),
            "window_lengthscale": (np.zeros(1), 0.7),
            "window_variance": (np.full(1, -4.0), 5.0),
        }

    def window(self, p: Parameters, u: Array) -> tuple[Array, Array]:
        xp = namespace(u)
        f = (u - p["centre"] / _SPAN) * xp.exp(-p["width"])
        return xp.exp(xp.clip(-0.5 * (f * f).sum(-1), -100.0, None)), f

    def _pullback(
        self, p: Parameters, u: np.ndarray, dlog_g: np.ndarray, df: np.ndarray
    ) -> tuple[Parameters, np.ndarray]:
        f = self.window(p, u)[1]
        total = df - dlog_g[:, None] * f
        du = total * np.exp(-p["width"])
        return {"centre": -du.sum(0) / _SPAN, "width": -(total * f).sum(0)}, du


class RegimeKernel(WindowedKernel):
    """Another regime beyond a plane, such as a load case that sets in: a change-point kernel.

        g = 1 / (1 + exp(-a)),   a = r (v . u - b),   f = u

    v and b place the plane, and r is the sharpness of the change. With D = (1 - g) dL/d(log g):
    dL/dv = r u^T D, dL/db = -r sum(D), dL/d(log r) = <D, a>, and dL/du = dL/df + r D v^T.
    """

    def priors(self, dim: int) -> Priors:
        return {
            "normal": (np.zeros(dim), 10.0),
            "offset": (np.full(1, 4.0), 4.0),
            "sharpness": (np.ones(1), 0.8),
            "window_lengthscale": (np.full(1, math.log(0.7 * math.sqrt(dim))), 1.4),
            "window_variance": (np.full(1, -2.0), 5.0),
        }

    def _logit(self, p: Parameters, u: Array) -> Array:
        return namespace(u).exp(p["sharpness"]) * (u @ p["normal"] - p["offset"])

    def window(self, p: Parameters, u: Array) -> tuple[Array, Array]:
        return (1 + namespace(u).tanh(self._logit(p, u) / 2)) / 2, u

    def _pullback(
        self, p: Parameters, u: np.ndarray, dlog_g: np.ndarray, df: np.ndarray
    ) -> tuple[Parameters, np.ndarray]:
        logit, r = self._logit(p, u), np.exp(p["sharpness"])
        da = special.expit(-logit) * dlog_g
        gradient = {"normal": r * (da @ u), "offset": -r * da.sum()}
        return gradient | {"sharpness": (da @ logit)[None]}, df + r * da[:, None] * p["normal"]


WINDOWS = {"peak": PeakKernel(), "regime": RegimeKernel()}


def starts(u: np.ndarray, t: np.ndarray, errors: np.ndarray) -> Iterator[tuple[str, Parameters]]:
    """Yield the kinds of window worth fitting, each with its starting hyperparameters.

    A matched filter finds a large feature. One that the runs barely reach is hidden by the
    response's own curvature, but shows as the run that the best smooth model predicts worst.

    Args:
        u: The runs' `n x d` coordinates.
        t: Their `n` latent values.
        errors: That model's `n` leave-one-out errors, in standard deviations.
    """
    search = _MatchedFilter(u, t)
    share, kind, place = max(search.peak(), search.regime(), key=lambda found: found[0])
    if share > _LEAST_SHARE:
        yield kind, place
    if share < _MOST_SHARE and abs(errors).max() > 2:
        yield "peak", {"centre": _SPAN * u[abs(errors).argmax()]}


class _MatchedFilter:
    """Ranks thousands of windows, since the posterior has a mode for each place one could be.

    The misfit of residuals r is r^T P r, where P is the precision of a very smooth GP. Taking the
    best multiple of a window g from r reduces it by (g^T P r)^2 / (g^T P g). Each method returns
    that reduction as a share of the misfit, the kind of window, and its hyperparameters.
    """

    def __init__(self, u: np.ndarray, t: np.ndarray) -> None:
        self._u, self._rng = u, np.random.default_rng(0)
        inner, smooth = u @ u.T, correlation("rbf", squared_distance(u, u) / 0.5**2)
        K = 100 + 100 * inner + 3 * inner**2 + 0.1 * smooth + 0.003 * np.eye(len(u))
        self._precision = np.linalg.inv(K)
        self._alpha = self._precision @ (t - t.mean())
        self._misfit = self._alpha @ (t - t.mean())
        # Windows are first tried about the runs with the worst leave-one-out errors.
        odds = self._alpha**2 / self._precision.diagonal()
        self._seeds = u[self._rng.choice(len(u), _TRIES, p=odds / odds.sum())]
        # A feature often depends on few inputs: those in which its runs are furthest out.
        out = abs(self._seeds) * self._rng.lognormal(0, 0.5, self._seeds.shape)
        self._involved = (-out).argsort().argsort() < self._rng.geometric(0.35, (_TRIES, 1))

    def peak(self) -> tuple[float, str, Parameters]:
        dim, u = self._u.shape[1], self._u

        def window(v: np.ndarray) -> np.ndarray:
            centre, rate = v[:, :dim] / _SPAN, np.exp(-2 * v[:, dim:].clip(*_LOG_WIDTHS))
            r2 = rate @ (u**2).T - 2 * (rate * centre) @ u.T + (rate * centre**2).sum(1)[:, None]
            return np.exp(-0.5 * r2)

        widths = np.where(self._involved, self._rng.normal(-2, 0.3, (_TRIES, 1)), 0.5)
        share, best = self._evolve(window, np.hstack([_SPAN * self._seeds, widths]))
        return share, "peak", {"centre": best[:dim], "width": best[dim:].clip(*_LOG_WIDTHS) + 0.4}

    def regime(self) -> tuple[float, str, Parameters]:
        def plane(v: np.ndarray) -> np.ndarray:  # a unit normal, then the offset
            return v / (np.linalg.norm(v[..., :-1], axis=-1, keepdims=True) + 1e-9)

        def window(v: np.ndarray) -> np.ndarray:
            return special.expit(40 * (plane(v)[:, :-1] @ self._u.T - plane(v)[:, -1:]))

        normals = 3 * plane(np.c_[self._seeds * self._involved, np.zeros(_TRIES)])[:, :-1]
        offsets = (normals * self._seeds).sum(1) * self._rng.uniform(0.3, 1, _TRIES)
        share, best = self._evolve(window, np.c_[normals, offsets])
        best = np.copysign(10, best[-1]) * plane(best)  # the medians are in the usual regime
        return share, "regime", {"normal": best[:-1], "offset": best[-1:]}

    def _evolve(
        self, window: Callable[[np.ndarray], np.ndarray], vectors: np.ndarray
    ) -> tuple[float, np.ndarray]:
        """Return the best share and parameters, by evolving `m x p` windows in shrinking steps."""
        for step in np.geomspace(0.6, 0.15, _ROUNDS):
            g = window(vectors)
            gains = (g @ self._alpha) ** 2 / (((g @ self._precision) * g).sum(1) + 1)
            best = vectors[np.argsort(-gains, kind="stable")[:_KEPT]]
            changes = self._rng.normal(size=vectors.shape) * (self._rng.random(vectors.shape) < 0.4)
            changes[:_KEPT] = 0
            vectors = np.tile(best, (_TRIES // _KEPT, 1)) + step * changes
        return float(gains.max() / self._misfit), best[0]

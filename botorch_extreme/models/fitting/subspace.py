"""A kernel for many inputs: nonlinear along a few directions, and nearly linear across the rest.

With z the inputs in standard deviations, t = W^T z along r directions, and v = z scaled by each
input's relevance so that |v| is about 1, the covariance is

    k = c(|t - t'| / l) + s1 t . t' + s2 v . v' + s3 c(|v - v'| / l0) + s4 R R'
        + (G . G') (v . v') / a

c is a `correlation`, and a is the model's amplitude. R is |v|^2 in its own standard deviations:
many slight curvatures add up to a trend in it, and the runs lie further out than most points do.

A direction may be a single input. If the directions were fitted, they are uncertain, and the last
term carries that to first order: G is the slope of the response along them, and v . v' is the
covariance of their error in t. So the evidence and the bands allow for the d r numbers that were
fitted (MacKay, 1992).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from botorch_extreme.core.arrays import Array, Parameters, Priors, add_up, like, namespace
from botorch_extreme.models.fitting.coordinates import Scores
from botorch_extreme.models.fitting.kernels import (
    Kernel,
    Pullback,
    correlation,
    squared_distance,
    stationary_gram,
)

_UNIT = 6.0  # standard deviations, in the coordinates that the kernels for few inputs take


@dataclass(frozen=True, eq=False)
class Link:
    """A fitted function of `r` directions: g(t) = sum_a weights_a c(|t - t_a| / l) + line . t."""

    family: str
    centres: np.ndarray
    weights: np.ndarray
    lengthscales: np.ndarray
    line: np.ndarray

    def slopes(self, t: Array) -> Array:
        """Return the `... x n x r` gradient G at `... x n x r` values."""
        rates = like(1 / self.lengthscales, t)
        f, centres = t * rates, like(self.centres, t) * rates
        _, slope = correlation(self.family, squared_distance(f, centres), slope=True)
        pulls = slope * like(self.weights, t)
        return 2 * rates * (f * pulls.sum(-1)[..., None] - pulls @ centres) + like(self.line, t)


@dataclass(frozen=True, eq=False)
class Subspace:
    """The coordinates (v, t, G) of a point, which stay fixed while the hyperparameters are fitted.

    Attributes:
        kind: How the directions were found. Models of different kinds hedge each other.
        scores: Maps standardised inputs to z. Any columns after the `d` inputs are guides.
        relevance: The `d` factors from z to v.
        directions: W, with a row for each column of z.
        link: Gives G, if the directions were fitted.
        penalty: What the evidence still owes for the choice of the directions and the relevance.
    """

    kind: str
    scores: Scores
    relevance: np.ndarray
    directions: np.ndarray
    link: Link | None = None
    penalty: float = 0.0

    @property
    def dim(self) -> int:
        """The number d of features of the inputs."""
        return len(self.relevance)

    @property
    def rank(self) -> int:
        """The number r of directions."""
        return self.directions.shape[1]

    def priors(self, input_warp: bool) -> Priors:
        """Return no priors, since these coordinates have no hyperparameters."""
        return {}

    def __call__(self, x: Array, parameters: Parameters) -> Array:
        """Map `... x n` standardised inputs to their coordinates."""
        z = self.scores(x)
        t = z[..., : len(self.directions)] @ like(self.directions, x)
        columns = [z[..., : self.dim] * like(self.relevance, x), t]
        if self.link:
            columns.append(self.link.slopes(t))
        return namespace(x).concatenate(columns, axis=-1)

    def radius(self, v: Array) -> Array:
        """Return the `... x n` values of R."""
        squares = self.relevance**2
        return ((v * v).sum(-1) - float(squares.sum())) / float(np.sqrt(2 * squares @ squares))

    def split(self, u: Array) -> tuple[Array, Array, Array]:
        """Return v, t and G from coordinates. G has no columns without a link."""
        end = self.dim + self.rank
        return u[..., : self.dim], u[..., self.dim : end], u[..., end:]

    def along(self, u: Array) -> Array:
        """Return t from coordinates, in the units that the kernels for few inputs take."""
        return self.split(u)[1] / _UNIT

    def widened(self, dt: np.ndarray, u: np.ndarray) -> np.ndarray:
        """Return a gradient in t as one in the coordinates u, with 0 for the others."""
        du = np.zeros_like(u)
        du[:, self.dim : self.dim + self.rank] = dt
        return du


@dataclass(frozen=True)
class SubspaceKernel:
    """The kernel at the top of this file.

    A guide already holds all that the inputs explain, and its values at the runs are leave-one-out
    predictions. A linear term could undo those and recover each result. So with guides s2 is 0, and
    l0 is so short that the runs are independent across the inputs.

    Each variance's gradient is <W, its term>. With D = |v - v'|^2 / l0^2,
    dL/d(log l0) = -2 s3 <W, c' D>. Of the coordinates, only t is given a gradient.
    """

    family: str
    subspace: Subspace

    @property
    def _is_guided(self) -> bool:
        return len(self.subspace.directions) > self.subspace.dim

    def priors(self, dim: int) -> Priors:
        rank = self.subspace.rank
        return {
            "lengthscale": (np.full(rank, np.log(4.0)), 1.2),
            "variances": (np.array([-2.0, -3.0, -4.0, -5.0] if rank else [0, 0, -1, -2.0]), 4.0),
            "isotropic": (np.log([0.05]), 0.1) if self._is_guided else (np.log([2.0]), 0.7),
        }

    def _variances(self, p: Parameters) -> Array:
        sizes = namespace(p["variances"]).exp(p["variances"])
        return sizes * like(np.array([1.0, not self._is_guided, 1.0, 1.0]), sizes)

    def __call__(self, p: Parameters, a: Array, b: Array) -> Array:
        xp, (s1, s2, s3, s4) = namespace(a), self._variances(p)
        (va, ta, ga), (vb, tb, gb) = self.subspace.split(a), self.subspace.split(b)
        inner = va @ vb.mT
        gaps = (va * va).sum(-1)[..., :, None] + (vb * vb).sum(-1)[..., None, :] - 2 * inner
        k = s2 * inner + s3 * correlation("matern52", gaps * xp.exp(-2 * p["isotropic"]))
        k = k + s4 * self.subspace.radius(va)[..., :, None] * self.subspace.radius(vb)[..., None, :]
        if self.subspace.rank:
            rates = xp.exp(-p["lengthscale"])
            k = k + correlation(self.family, squared_distance(ta * rates, tb * rates))
            k = k + (s1 * ta) @ tb.mT
        if self.subspace.link:
            k = k + (ga * xp.exp(-p["amplitude"])) @ gb.mT * inner
        return k

    def variance(self, p: Parameters, a: Array) -> Array:
        (s1, s2, s3, s4), (v, t, g) = self._variances(p), self.subspace.split(a)
        if self.subspace.link:
            s2 = s2 + (g * g).sum(-1) * namespace(a).exp(-p["amplitude"])
        along = bool(self.subspace.rank) + s1 * (t * t).sum(-1)
        return along + s2 * (v * v).sum(-1) + s3 + s4 * self.subspace.radius(v) ** 2

    def gram(self, p: Parameters, u: np.ndarray) -> tuple[np.ndarray, Pullback]:
        sizes, (v, t, g) = self._variances(p), self.subspace.split(u)
        inner = v @ v.T
        norms = inner.diagonal()
        r2 = (norms[:, None] + norms - 2 * inner) * np.exp(-2 * p["isotropic"])
        isotropic, slope = correlation("matern52", r2, slope=True)
        radius = self.subspace.radius(v)
        terms = [t @ t.T, inner, isotropic, np.outer(radius, radius)]
        k = add_up(size * term for size, term in zip(sizes, terms, strict=True))
        if self.subspace.rank:
            f = t * np.exp(-p["lengthscale"])
            along, to_features = stationary_gram(self.family, f)
            k += along
        if self.subspace.link:
            turning = g @ g.T * inner * np.exp(-p["amplitude"])
            k += turning

        def pullback(w: np.ndarray) -> tuple[Parameters, np.ndarray]:
            gradient = {
                "lengthscale": np.zeros(0),
                "variances": sizes * [np.vdot(w, term) for term in terms],
                "isotropic": np.array([-2 * sizes[2] * np.vdot(w, slope * r2)]),
            }
            dt = 2 * sizes[0] * w @ t
            if self.subspace.rank:
                df = to_features(w)
                gradient["lengthscale"] = -(df * f).sum(0)
                dt += df * np.exp(-p["lengthscale"])
            if self.subspace.link:
                gradient["amplitude"] = np.array([-np.vdot(w, turning)])
            return gradient, self.subspace.widened(dt, u)

        return k, pullback


@dataclass(frozen=True)
class AlongKernel:
    """A kernel for few inputs, which takes a subspace's directions t as its inputs."""

    kernel: Kernel
    subspace: Subspace

    def priors(self, dim: int) -> Priors:
        return self.kernel.priors(self.subspace.rank)

    def __call__(self, p: Parameters, a: Array, b: Array) -> Array:
        return self.kernel(p, self.subspace.along(a), self.subspace.along(b))

    def variance(self, p: Parameters, a: Array) -> Array:
        return self.kernel.variance(p, self.subspace.along(a))

    def gram(self, p: Parameters, u: np.ndarray) -> tuple[np.ndarray, Pullback]:
        k, own = self.kernel.gram(p, self.subspace.along(u))

        def pullback(w: np.ndarray) -> tuple[Parameters, np.ndarray]:
            gradient, du = own(w)
            return gradient, self.subspace.widened(du / _UNIT, u)

        return k, pullback

"""One output of a model, as a Gaussian process followed by a monotone map."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from botorch_extreme.core.arrays import Array

Z95 = 1.96  # standard deviations either side of a 95% interval, rounded as in the paper
CHUNK = 2048  # points that are predicted at once, to bound the memory


@dataclass(frozen=True)
class LatentMoments:
    """A latent GP's posterior at `n` points. `S` counts samples of its hyperparameters.

    The fields after the variance are what a GP caches to compute covariances later. Each is
    `... x n x f`, or None if this GP does not need it.

    Attributes:
        mean: `... x S x n` latent means.
        variance: `... x S x n` latent variances.
        points: The points, in the kernel's coordinates.
        whitened: The rows of (L^-1 k(X, x))^T, where L L^T is the covariance of the runs at X.
        slopes: The derivative of the latent value with respect to each of `parts`.
        gaps: Each part's mean, less `mean`.
        parts: The moments of the GPs that this one is built from.
    """

    mean: Tensor
    variance: Tensor
    points: Array = None
    whitened: Array = None
    slopes: Array = None
    gaps: Array = None
    parts: tuple[LatentMoments, ...] = ()

    @property
    def std(self) -> Tensor:
        """The `... x S x n` latent standard deviations."""
        return safe_sqrt(self.variance)

    def _cached(self) -> dict[str, Tensor]:
        names = ("points", "whitened", "slopes", "gaps")
        return {name: value for name in names if (value := getattr(self, name)) is not None}

    def take(self, index: Tensor) -> LatentMoments:
        """Return the moments at some of the points."""
        cached = {name: value[..., index, :] for name, value in self._cached().items()}
        parts = tuple(part.take(index) for part in self.parts)
        mean, variance = self.mean[..., index], self.variance[..., index]
        return LatentMoments(mean, variance, **cached, parts=parts)

    @staticmethod
    def join(chunks: Sequence[LatentMoments]) -> LatentMoments:
        """Return the moments at the points of all the chunks, in order."""
        dims = {"mean": -1, "variance": -1} | dict.fromkeys(chunks[0]._cached(), -2)
        joined = {n: concatenate([getattr(c, n) for c in chunks], dim) for n, dim in dims.items()}
        parts = zip(*(chunk.parts for chunk in chunks), strict=True)
        return LatentMoments(**joined, parts=tuple(map(LatentMoments.join, parts)))


class LatentGP(ABC):
    """A Gaussian process over physical inputs, and the increasing map from it to an output.

    Attributes:
        noise: The `S x 1` latent variance of the noise on a new run. It sets dtype and device.
    """

    noise: Tensor

    @abstractmethod
    def moments(self, X: Tensor) -> LatentMoments:
        """Return the posterior moments at `... x n x d` points."""

    @abstractmethod
    def covariance(self, a: LatentMoments, b: LatentMoments) -> Tensor:
        """Return the `... x S x n x m` latent covariance between two sets of points."""

    @abstractmethod
    def to_output(self, latent: Tensor) -> Tensor:
        """Map latent values to physical outputs, element by element."""

    def mean(self, X: Tensor) -> Tensor:
        """Return the `... x S x n` latent means alone, which may cost less than `moments`."""
        return self.moments(X).mean

    def noise_at(self, X: Tensor) -> Tensor:
        """Return the latent noise variance at `... x n x d` points, broadcastable to the means."""
        return self.noise

    def predict(self, X: Tensor) -> Tensor:
        """Return the `n` physical outputs at any number of `n x d` points."""
        return torch.cat([self.to_output(self.mean(part).mean(0)) for part in X.split(CHUNK)])

    def joined_moments(self, X: Tensor) -> LatentMoments:
        """Return the posterior moments at any number of `n x d` points."""
        return LatentMoments.join([self.moments(part) for part in X.split(CHUNK)])

    def bounds(self, mean: Tensor, std: Tensor) -> tuple[Tensor, Tensor]:
        """Return the paper's lower and upper bounds, in physical units."""
        return self.to_output(mean - Z95 * std), self.to_output(mean + Z95 * std)

    def variance_after(self, X: Tensor, points: LatentMoments) -> Tensor:
        """Return the `... x S x N` variance at `points` once `... x q x d` runs are made.

        s*^2(x) = s^2(x) - k(x, X) (k(X, X) + noise)^-1 k(X, x)
        """
        runs = self.moments(X)
        cross = self.covariance(runs, points)
        if X.shape[-2] == 1:
            total = runs.variance.clamp_min(0) + self.noise_at(X)
            return points.variance - cross.squeeze(-2).square() / total
        root = noisy_cholesky(self.covariance(runs, runs), self.noise_at(X))
        return points.variance - whiten(root, cross).square().sum(-2)


class ConditionedGP(LatentGP):
    """A GP after further runs, with its hyperparameters as they were.

    Each run extends a Cholesky factor by one row, so it costs O(n^2).

    Args:
        gp: The GP before these runs.
        X: Their `... x q x d` inputs.
        latent: Their `... x S x q` results. None keeps the mean as it is.
        noise: Their latent noise variance, if it is not the GP's own.
    """

    def __init__(
        self, gp: LatentGP, X: Tensor, latent: Tensor | None = None, noise: Tensor | None = None
    ) -> None:
        before = gp if isinstance(gp, ConditionedGP) else None
        self._base: LatentGP = before._base if before else gp
        self.noise = gp.noise
        runs = self._base.moments(X)
        now = before.update(runs) if before else runs
        root = noisy_cholesky(gp.covariance(now, now), gp.noise_at(X) if noise is None else noise)
        residual = torch.zeros_like(now.mean) if latent is None else latent - now.mean
        white = whiten(root, residual.unsqueeze(-1))
        if before:
            old = torch.nn.functional.pad(before._root, (0, X.shape[-2]))
            root = concatenate([old, concatenate([now.whitened, root], -1)], -2)
            runs = LatentMoments.join([before._runs, runs])
            white = concatenate([before._white, white], -2)
        self._runs: LatentMoments = runs
        self._root: Tensor = root
        self._white: Tensor = white

    def update(self, moments: LatentMoments) -> LatentMoments:
        """Condition the moments of the original GP on all the added runs."""
        v = whiten(self._root, self._base.covariance(self._runs, moments)).mT
        mean = moments.mean + (v @ self._white).squeeze(-1)
        variance = moments.variance - v.square().sum(-1)
        return LatentMoments(mean, variance, whitened=v, parts=(moments,))

    def moments(self, X: Tensor) -> LatentMoments:
        return self.update(self._base.moments(X))

    def covariance(self, a: LatentMoments, b: LatentMoments) -> Tensor:
        return self._base.covariance(a.parts[0], b.parts[0]) - a.whitened @ b.whitened.mT

    def noise_at(self, X: Tensor) -> Tensor:
        return self._base.noise_at(X)

    def to_output(self, latent: Tensor) -> Tensor:
        return self._base.to_output(latent)


class MappedGP(LatentGP):
    """A GP whose points first go through a map, such as one that adds or recodes a column."""

    def __init__(self, gp: LatentGP, function: Callable[[Tensor], Tensor]) -> None:
        self._gp, self._function, self.noise = gp, function, gp.noise

    def moments(self, X: Tensor) -> LatentMoments:
        return self._gp.moments(self._function(X))

    def covariance(self, a: LatentMoments, b: LatentMoments) -> Tensor:
        return self._gp.covariance(a, b)

    def noise_at(self, X: Tensor) -> Tensor:
        return self._gp.noise_at(self._function(X))

    def to_output(self, latent: Tensor) -> Tensor:
        return self._gp.to_output(latent)


def safe_sqrt(variance: Tensor) -> Tensor:
    """Return the square root, with a finite gradient even where a variance rounds below 0."""
    return variance.clamp_min(torch.finfo(variance.dtype).tiny ** 0.5).sqrt()


def secant(f: Callable[[Tensor], Tensor], mean: Tensor, std: Tensor) -> tuple[Tensor, ...]:
    """Return f at a normal's mean, its rise across the 95% interval, and that interval's width."""
    reach = Z95 * std + 1e-7  # never 0, so that the slope exists
    low, centre, high = f(torch.stack([mean - reach, mean, mean + reach]))
    return centre, high - low, 2 * reach


def whiten(root: Tensor, right: Tensor) -> Tensor:
    """Return root^-1 right, for a lower triangular `root`."""
    if root.ndim == 2 and right.ndim > 2:  # one solve, not one for each batch
        flat = right.mT.reshape(-1, len(root))
        return whiten(root, flat.mT).mT.reshape(right.mT.shape).mT
    return torch.linalg.solve_triangular(root, right, upper=False)


def noisy_cholesky(covariance: Tensor, noise: Tensor) -> Tensor:
    """Factor `covariance + diag(noise)`, with more noise if rounding has made it indefinite."""
    diagonal = covariance.diagonal(dim1=-2, dim2=-1).detach()
    extra = noise + (-diagonal).clamp_min(0)
    jitter = 1e-9 * (diagonal + extra).sum(-1, keepdim=True)
    for _ in range(12):
        root, failed = torch.linalg.cholesky_ex(covariance + torch.diag_embed(extra))
        if not failed.any():
            return root
        extra, jitter = extra + jitter * (failed > 0).unsqueeze(-1), 10 * jitter
    raise ValueError("The model's covariance is not finite. Check its data and hyperparameters.")


def concatenate(parts: Sequence[Tensor], dim: int) -> Tensor:
    """Concatenate along a negative `dim`, broadcasting the other dimensions."""
    shape = list(torch.broadcast_shapes(*(part.narrow(dim, 0, 1).shape for part in parts)))
    shape[dim] = -1
    return torch.cat([part.expand(shape) for part in parts], dim)

"""One output of a model, as a Gaussian process followed by a monotone map."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

Z95 = 1.96
CHUNK = 2048


@dataclass(frozen=True)
class Belief:
    """What a process believes at `n` points. `S` counts samples of its hyperparameters.

    Attributes:
        mean: `... x S x n` latent means.
        variance: `... x S x n` latent variances.
        features: What the process keeps for covariances, each `... x n x f`.
    """

    mean: Tensor
    variance: Tensor
    features: tuple[Tensor, ...]

    @property
    def std(self) -> Tensor:
        """The `... x S x n` latent standard deviations."""
        return safe_sqrt(self.variance)

    def take(self, index: Tensor) -> Belief:
        """The belief at some of the points."""
        features = tuple(feature[..., index, :] for feature in self.features)
        return Belief(self.mean[..., index], self.variance[..., index], features)

    @staticmethod
    def join(beliefs: Sequence[Belief]) -> Belief:
        """The belief at the points of all of `beliefs`, in order."""
        features = zip(*(belief.features for belief in beliefs), strict=True)
        return Belief(
            concatenate([belief.mean for belief in beliefs], -1),
            concatenate([belief.variance for belief in beliefs], -1),
            tuple(concatenate(parts, -2) for parts in features),
        )


class Process(ABC):
    """A Gaussian process over physical inputs, and the rising map from it to an output.

    Attributes:
        noise: The `S x 1` latent variance of the noise on a new run. It sets dtype and device.
        exact: Whether conditioning follows from `covariance` in closed form, at little cost.
    """

    noise: Tensor
    exact: bool = True

    @abstractmethod
    def belief(self, X: Tensor) -> Belief:
        """The belief at `... x n x d` points."""

    @abstractmethod
    def covariance(self, a: Belief, b: Belief) -> Tensor:
        """The `... x S x n x m` latent covariance between two sets of points."""

    @abstractmethod
    def to_output(self, latent: Tensor) -> Tensor:
        """Map latent values to physical outputs, element by element."""

    def mean(self, X: Tensor) -> Tensor:
        """The `... x S x n` latent means alone, which may cost less than a belief."""
        return self.belief(X).mean

    def predict(self, X: Tensor) -> Tensor:
        """The `n` physical outputs at any number of `n x d` points."""
        return torch.cat([self.to_output(self.mean(part).mean(0)) for part in X.split(CHUNK)])

    def beliefs(self, X: Tensor) -> Iterator[Belief]:
        """The belief at `n x d` points, a chunk at a time."""
        return (self.belief(part) for part in X.split(CHUNK))

    def bounds(self, mean: Tensor, std: Tensor) -> tuple[Tensor, Tensor]:
        """The paper's lower and upper bounds, in physical units."""
        return self.to_output(mean - Z95 * std), self.to_output(mean + Z95 * std)

    def variance_after(self, X: Tensor, points: Belief) -> Tensor:
        """The `... x S x N` variance at `points` once `... x q x d` runs are made.

        s*^2(x) = s^2(x) - k(x, X) (k(X, X) + noise)^-1 k(X, x)
        """
        runs = self.belief(X)
        cross = self.covariance(runs, points)
        if X.shape[-2] == 1:
            total = runs.variance.clamp_min(0) + self.noise
            return points.variance - cross.squeeze(-2).square() / total
        root = noisy_cholesky(self.covariance(runs, runs), self.noise)
        return points.variance - whiten(root, cross).square().sum(-2)


class Conditioned(Process):
    """A process after further runs, with its hyperparameters as they were.

    Each run extends a Cholesky factor by one row, so it costs O(n^2).

    Args:
        process: The process before these runs.
        X: Their `... x q x d` inputs.
        latent: Their `... x S x q` results. None keeps the mean as it is.
        noise: Their latent noise variance, if it is not the process's own.
    """

    def __init__(
        self, process: Process, X: Tensor, latent: Tensor | None = None, noise: Tensor | None = None
    ) -> None:
        before = process if isinstance(process, Conditioned) else None
        self._base: Process = before._base if before else process
        self.noise, self.exact = process.noise, process.exact
        runs = self._base.belief(X)
        now = before.update(runs) if before else runs
        root = noisy_cholesky(process.covariance(now, now), self.noise if noise is None else noise)
        surprise = torch.zeros_like(now.mean) if latent is None else latent - now.mean
        white = whiten(root, surprise.unsqueeze(-1))
        if before:
            old = torch.nn.functional.pad(before._root, (0, X.shape[-2]))
            root = concatenate([old, concatenate([now.features[-1], root], -1)], -2)
            runs, white = Belief.join([before._runs, runs]), concatenate([before._white, white], -2)
        self._runs: Belief = runs
        self._root: Tensor = root
        self._white: Tensor = white

    def update(self, belief: Belief) -> Belief:
        """Bring a belief of the process without any further runs up to date."""
        v = whiten(self._root, self._base.covariance(self._runs, belief)).mT
        mean = belief.mean + (v @ self._white).squeeze(-1)
        return Belief(mean, belief.variance - v.square().sum(-1), (*belief.features, v))

    def belief(self, X: Tensor) -> Belief:
        return self.update(self._base.belief(X))

    def covariance(self, a: Belief, b: Belief) -> Tensor:
        earlier = (Belief(side.mean, side.variance, side.features[:-1]) for side in (a, b))
        return self._base.covariance(*earlier) - a.features[-1] @ b.features[-1].mT

    def to_output(self, latent: Tensor) -> Tensor:
        return self._base.to_output(latent)


def safe_sqrt(variance: Tensor) -> Tensor:
    """A square root that takes the small negative values of rounding, with a finite gradient."""
    return variance.clamp_min(torch.finfo(variance.dtype).tiny ** 0.5).sqrt()


def whiten(root: Tensor, right: Tensor) -> Tensor:
    """Solve with a lower triangular factor."""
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

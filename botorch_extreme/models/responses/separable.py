"""BoTorch's models of an array, whose covariance is that of the inputs times that of the entries.

    cov(y_a(x), y_b(x')) = k(x, x') B_ab,   B = sum_j s_j u_j u_j^T

Along each eigenvector u_j, the array is then an independent GP with the kernel s_j k. The most
uncertain of those directions are the latent GPs. The others keep their posterior mean.
"""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from functools import reduce
from typing import Any

import torch
from botorch.models import HigherOrderGP
from botorch.models.latent_kronecker_gp import LatentKroneckerGP
from botorch.models.model import Model
from torch import Tensor

from botorch_extreme.models.latent import LatentGP, LatentMoments, noisy_cholesky, whiten
from botorch_extreme.models.responses.gaussian import frozen_copy

SEPARABLE = (HigherOrderGP, LatentKroneckerGP)
MAX_ENTRIES = 4096
_MOST_DIRECTIONS = 24
_KEPT = 0.99  # of the variance


class ArrayModel:
    """A `HigherOrderGP` or a `LatentKroneckerGP`, as latent GPs and a function of their values.

    Args:
        model: The user's model, which is left as it is.
        probe: `n x d` typical points, at which directions are ranked and the result is checked.

    Attributes:
        latents: One GP for each direction that is kept.
        shape: That of the array at one point.
    """

    def __init__(self, model: Model, probe: Tensor) -> None:
        own: Any = frozen_copy(model)
        self._model, self._transform = own, getattr(own, "outcome_transform", None)
        if self._transform is not None:  # the two kinds differ in whether their means undo it
            del own.outcome_transform
        self._train: Tensor = own.train_inputs[0]
        if self._train.ndim != 2:
            raise ValueError("it is a batch of models. Pass one model at a time.")
        probe, noise = probe.to(self._train), own.likelihood.noise.mean()
        self._is_higher_order = isinstance(model, HigherOrderGP)
        self.shape = own.target_shape if self._is_higher_order else (own.num_outputs,)
        if (size := torch.Size(self.shape).numel()) > MAX_ENTRIES:
            raise ValueError(f"its {size} entries are past the limit of {MAX_ENTRIES}. Thin them.")
        self._kernel, between, residuals, is_missing = self._read()
        sizes, directions = torch.linalg.eigh(between)
        sizes, prior = sizes.clamp_min(0), self._kernel(self._train).to_dense()
        values, vectors = torch.linalg.eigh(prior)
        rotated = vectors.T @ residuals @ directions
        alpha = vectors @ (rotated * sizes / (values.clamp_min(0)[:, None] * sizes + noise))
        cross = self.cross(self.coordinates(probe)) @ vectors
        explained = cross.square() @ (sizes / (values.clamp_min(0)[:, None] * sizes + noise))
        diagonal = self._kernel(self.coordinates(probe), diag=True)[:, None]
        variances = (sizes * (diagonal - explained)).mean(0).clamp_min(0)
        order = variances.argsort(descending=True)
        shares = variances[order].cumsum(0) / variances.sum()
        kept = order[: min(int((shares < _KEPT).sum()) + 1, _MOST_DIRECTIONS)]
        noises = torch.stack(
            [
                _noises(size * between, directions[:, kept], ~gaps, noise)
                for size, gaps in zip(prior.diagonal(), is_missing.bool(), strict=True)
            ]
        )
        excess = 1 / shares[len(kept) - 1]  # the directions that are kept carry all the variance
        self.latents: list[LatentGP] = [
            _Direction(
                self,
                sizes[j],
                alpha[:, j],
                noisy_cholesky(sizes[j] * prior, own_noise),
                noise,
                excess,
            )
            for j, own_noise in zip(kept, noises.T, strict=True)
        ]
        self._directions = directions[:, kept].T
        self._rest = alpha @ directions.T - alpha[:, kept] @ self._directions
        self._check(probe)

    def _read(self) -> tuple[Any, Tensor, Tensor, Tensor]:
        """Return the inputs' kernel, B, the `n x m` results less their prior mean, and the gaps."""
        model, count = self._model, len(self._train)
        if self._is_higher_order:
            pairs = zip(model.covar_modules[1:], model.latent_parameters, strict=True)
            between = reduce(torch.kron, (k(z).to_dense().contiguous() for k, z in pairs))
            results = model.train_targets.view(count, -1)
            return model.covar_modules[0], between, results, torch.zeros_like(results)
        # With its gaps filled by their posterior means, a table gives the same posterior mean.
        with warnings.catch_warnings(action="ignore"):
            results = model(self._train, model.train_T).mean.clone()
        results[model.mask_valid] = model.train_targets
        residuals = results.view(count, -1) - self._prior_mean(self._train)
        between = model.covar_module_T(model.train_T).to_dense()
        return model.covar_module_X, between, residuals, ~model.mask_valid.view(count, -1)

    def _prior_mean(self, u: Tensor) -> Tensor | float:
        model = self._model
        if self._is_higher_order:
            return 0.0
        return model.mean_module_X(u).unsqueeze(-1) * model.mean_module_T(model.train_T)

    def _check(self, probe: Tensor) -> None:
        ours = self._entries([gp.mean(probe) for gp in self.latents], probe)[0]
        with warnings.catch_warnings(action="ignore"):
            theirs = self._model.posterior(probe).mean.reshape(ours.shape)
        if (ours - theirs).abs().max() > 0.05 * (theirs.max() - theirs.min()):
            raise ValueError("its posterior is not that of a separable covariance.")

    def coordinates(self, X: Tensor) -> Tensor:
        """Return `... x d` inputs as the kernel takes them."""
        return self._model.transform_inputs(X)

    def prior(self, a: Tensor, b: Tensor | None = None) -> Tensor:
        """Return the inputs' kernel between two sets of coordinates, or its diagonal at one."""
        if b is None:
            return self._kernel(a.flatten(0, -2), diag=True).view(a.shape[:-1])
        if b.ndim == 2:
            return self._kernel(a.flatten(0, -2), b).to_dense().view(*a.shape[:-1], -1)
        return self._kernel(a.expand(*b.shape[:-2], -1, -1), b).to_dense()

    def cross(self, u: Tensor) -> Tensor:
        """Return the inputs' kernel between `... x n` coordinates and the runs."""
        return self.prior(u, self._train)

    def _entries(self, values: Sequence[Tensor], X: Tensor) -> Tensor:
        u = self.coordinates(X)
        rest = (self._prior_mean(u) + self.cross(u) @ self._rest).unsqueeze(-3)
        return rest + torch.stack(torch.broadcast_tensors(*values), -1) @ self._directions

    def array(self, values: Sequence[Tensor], X: Tensor) -> Tensor:
        """Return the `... x S x n x *shape` arrays, given the latent values at `n` inputs."""
        flat = self._entries(values, X)
        if self._transform is not None:
            shape = self.shape if self._is_higher_order else (1,)
            flat = self._transform.untransform(flat.reshape(-1, *shape))[0].reshape(flat.shape)
        return flat.unflatten(-1, self.shape)


def _noises(covariance: Tensor, directions: Tensor, is_seen: Tensor, noise: Tensor) -> Tensor:
    """Return the noise with which a run that sees some entries measures each of some directions.

    It is that of a direct measurement which would leave the same variance.
    """
    if is_seen.all():
        return noise.expand(directions.shape[1])
    cross = covariance @ directions
    before = (directions * cross).sum(0)
    root = noisy_cholesky(covariance[is_seen][:, is_seen], noise.expand(int(is_seen.sum())))
    told = whiten(root, cross[is_seen]).square().sum(0).clamp_min(1e-12 * before)
    return (before * (before - told) / told).clamp_min(noise)


class _Direction(LatentGP):
    """The GP along one eigenvector, whose prior covariance is `size` times the inputs' kernel."""

    def __init__(
        self,
        array: ArrayModel,
        size: Tensor,
        alpha: Tensor,
        root: Tensor,
        noise: Tensor,
        excess: Tensor,
    ) -> None:
        self._array, self._size, self._alpha, self._root = array, size, alpha, root
        self._excess, self.noise = excess, excess * noise.reshape(1, 1)

    def moments(self, X: Tensor) -> LatentMoments:
        u = self._array.coordinates(X)
        cross = self._array.cross(u)
        v = whiten(self._root, self._size * cross.mT).mT
        variance = self._excess * (self._size * self._array.prior(u) - v.square().sum(-1))
        mean = cross @ self._alpha
        return LatentMoments(mean.unsqueeze(-2), variance.unsqueeze(-2), points=u, whitened=v)

    def covariance(self, a: LatentMoments, b: LatentMoments) -> Tensor:
        prior = self._size * self._array.prior(a.points, b.points)
        return self._excess * (prior - a.whitened @ b.whitened.mT).unsqueeze(-3)

    def to_output(self, latent: Tensor) -> Tensor:
        return latent

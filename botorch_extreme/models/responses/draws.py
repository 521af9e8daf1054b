"""Joint posterior draws at many points, without a covariance between all of them."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from botorch_extreme.models.latent import CHUNK, LatentGP, LatentMoments, safe_sqrt

_INDUCING_POINTS = 192


def posterior_draws(
    gp: LatentGP, moments: LatentMoments, importance: np.ndarray, count: int, seed: int
) -> Tensor:
    """Draw about `count` latent functions at the `N` points of `moments`, as `k x S x N` values.

    This is a Nystrom approximation (Rasmussen and Williams, 2006, section 8.1), rescaled:

        f(x) = m(x) + s(x) e . phi(x) / |phi(x)|,   phi(x) = k(Z, Z)^(-1/2) k(Z, x)

    m, s and k are the posterior mean, standard deviation and covariance. e is standard normal. The
    inducing points Z are drawn by `importance` times s. The rescaling restores each point's full
    variance by taking the remainder as correlated, and so errs towards wide bands.
    """
    rng, size = np.random.default_rng(seed), len(importance)
    priority = importance * moments.std.mean(0).cpu().numpy()
    # Sorting exponential keys samples without replacement, in proportion to the priority.
    keys = rng.exponential(size=size) / (priority / priority.max() + 1e-9)
    inducing = moments.take(torch.from_numpy(np.argsort(keys)[:_INDUCING_POINTS]))
    std = inducing.std
    correlation = gp.covariance(inducing, inducing) / std.unsqueeze(-1) / std.unsqueeze(-2)
    values, vectors = torch.linalg.eigh(correlation.clamp(-1, 1))
    # Negative eigenvalues show how much of the spectrum is rounding.
    least = torch.maximum(-3 * values[:, :1], 1e-5 * values[:, -1:])
    basis = vectors * torch.where(values > least, values.abs().rsqrt(), 0).unsqueeze(-2)
    basis = (basis / std.unsqueeze(-1)).mT
    half = rng.normal(size=(len(std), -(-count // (2 * len(std))), std.shape[-1]))
    normal: Tensor = torch.from_numpy(np.concatenate([half, -half], axis=1)).to(std)
    parts = []
    for index in torch.arange(size).split(CHUNK // 2):
        part = moments.take(index)
        features = basis @ gp.covariance(inducing, part)
        scale = part.std / safe_sqrt(features.square().sum(-2))
        latent = part.mean.unsqueeze(-2) + (normal @ features) * scale.unsqueeze(-2)
        parts.append(latent.transpose(0, 1))
    return torch.cat(parts, -1)

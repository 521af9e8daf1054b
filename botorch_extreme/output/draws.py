"""Joint posterior draws at many points, without a covariance between all of them."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from botorch_extreme.models.process import CHUNK, Belief, Process, safe_sqrt

_ANCHORS = 192


def posterior_draws(
    process: Process, belief: Belief, importance: np.ndarray, count: int, seed: int
) -> np.ndarray:
    """Draw `count x N` physical outputs at the `N` points of `belief`.

    The process is drawn exactly at a few anchors, chosen by `importance` and uncertainty, and
    interpolated between them. Each point is then scaled up to its full variance, which takes
    the remainder as correlated and so errs towards wide bands.
    """
    rng, size = np.random.default_rng(seed), len(importance)
    pull = importance * belief.std.mean(0).cpu().numpy()
    race = rng.exponential(size=size) / (pull / pull.max() + 1e-9)
    anchors = belief.take(torch.from_numpy(np.argsort(race)[:_ANCHORS]))
    std = anchors.std
    correlation = process.covariance(anchors, anchors) / std.unsqueeze(-1) / std.unsqueeze(-2)
    values, vectors = torch.linalg.eigh(correlation.clamp(-1, 1))
    # Negative eigenvalues show how much of the spectrum is rounding.
    least = torch.maximum(-3 * values[:, :1], 1e-5 * values[:, -1:])
    basis = vectors * torch.where(values > least, values.abs().rsqrt(), 0).unsqueeze(-2)
    basis = (basis / std.unsqueeze(-1)).mT
    half = rng.normal(size=(len(std), -(-count // (2 * len(std))), std.shape[-1]))
    normal: Tensor = torch.from_numpy(np.concatenate([half, -half], axis=1)).to(std)
    parts = []
    for index in torch.arange(size).split(CHUNK // 2):
        part = belief.take(index)
        features = basis @ process.covariance(anchors, part)
        scale = part.std / safe_sqrt(features.square().sum(-2))
        latent = part.mean.unsqueeze(-2) + (normal @ features) * scale.unsqueeze(-2)
        parts.append(process.to_output(latent).transpose(0, 1).flatten(0, 1)[:count])
    return torch.cat(parts, -1).double().cpu().numpy()

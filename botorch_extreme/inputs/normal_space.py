"""Points in independent standard normal space, and the derivative of a map from it."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import torch
from scipy import special
from scipy.stats import qmc
from torch import Tensor

from botorch_extreme.core.arrays import as_array

# Past this many inputs the weights of widened points degenerate, so a quarter stay unwidened.
_MOST_ALL_WIDENED = 8
_FEW_INPUTS = 12
_MOST_MUCH_WIDENED = 30  # up to here, stored fingerprints of inputs depend on the widening
_EXCESS = 15.0  # of the squared radius over the usual one


def are_many(dim: int) -> bool:
    """Return whether inputs are so many that nearly all their points lie on one thin shell.

    Widened points then miss the tails, and a run far from that shell says little about it.
    """
    return dim > _FEW_INPUTS


def widening(dim: int) -> float:
    """Return the factor by which points are spread out in normal space to reach the tails."""
    if dim > _MOST_MUCH_WIDENED:
        return slight_widening(dim)
    return 2.0 if dim <= 3 else 1.5


def slight_widening(dim: int) -> float:
    """Return the factor that moves the shell of many inputs out to where a far tail lies."""
    return float(np.sqrt(1 + _EXCESS / dim))


def sobol(n: int, dim: int, seed: int) -> np.ndarray:
    """Return the first `n x dim` points of a scrambled Sobol sequence, strictly inside (0, 1)."""
    engine = qmc.Sobol(dim, bits=30, rng=np.random.default_rng(seed))
    return engine.random_base2(max(int(n) - 1, 0).bit_length())[:n] + 2.0**-31


def weighted_normal_points(n: int, dim: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Return `n x dim` widened points, and the `n` weights that make them standard normal."""
    scale = widening(dim)
    plain = n // 4 if dim > _MOST_ALL_WIDENED else 0
    Z = special.ndtri(sobol(n, dim, seed))
    Z[plain:] *= scale
    log_ratio = 0.5 * (1 - scale**-2) * (Z**2).sum(axis=1) - dim * np.log(scale)
    if plain:
        log_ratio = np.logaddexp(np.log(plain), np.log(n - plain) + log_ratio)
    return Z, special.softmax(-log_ratio)


def differentiable(
    function: Callable[[np.ndarray], np.ndarray], X: Tensor, steps: np.ndarray
) -> Tensor:
    """Apply a NumPy function of `n x d` points, with a first derivative by central differences."""
    points = as_array(X).reshape(-1, len(steps))
    values = torch.from_numpy(function(points)).reshape(X.shape).to(X)
    if not (X.requires_grad and torch.is_grad_enabled()):
        return values
    nudged = points[:, None, None] + np.stack([np.diag(steps), -np.diag(steps)])
    ahead, behind = function(nudged.reshape(-1, len(steps))).reshape(nudged.shape).swapaxes(0, 1)
    with np.errstate(all="ignore"):
        jacobian = np.nan_to_num((ahead - behind) / (2 * steps[:, None]), posinf=0.0, neginf=0.0)
    slopes = torch.from_numpy(jacobian).reshape(*X.shape, -1).to(X)
    return values + ((X - X.detach()).unsqueeze(-1) * slopes).sum(-2)

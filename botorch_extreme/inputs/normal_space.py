"""Points in independent standard normal space."""

from __future__ import annotations

import numpy as np
from scipy import special
from scipy.stats import qmc

# Past this many inputs the weights of widened points degenerate, so a quarter stay unwidened.
_MANY_INPUTS = 8


def widening(dim: int) -> float:
    """Return the factor by which points are spread out in normal space to reach the tails."""
    return 2.0 if dim <= 3 else 1.5


def sobol(n: int, dim: int, seed: int) -> np.ndarray:
    """Return the first `n x dim` points of a scrambled Sobol sequence, strictly inside (0, 1)."""
    engine = qmc.Sobol(dim, bits=30, rng=np.random.default_rng(seed))
    return engine.random_base2(max(int(n) - 1, 0).bit_length())[:n] + 2.0**-31


def weighted_normal_points(n: int, dim: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Return `n x dim` widened points, and the `n` weights that make them standard normal."""
    scale = widening(dim)
    plain = n // 4 if dim > _MANY_INPUTS else 0
    Z = special.ndtri(sobol(n, dim, seed))
    Z[plain:] *= scale
    log_ratio = 0.5 * (1 - scale**-2) * (Z**2).sum(axis=1) - dim * np.log(scale)
    if plain:
        log_ratio = np.logaddexp(np.log(plain), np.log(n - plain) + log_ratio)
    return Z, special.softmax(-log_ratio)

"""Censored runs, which only bound a GP, and their approximation by expectation propagation.

An output may be cut off at a floor or a ceiling, such as an overflow that is mostly zero. The
surrogate models the smooth function behind the cut, and a run on that plateau is censored.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import torch
from scipy import special
from torch import Tensor

_LEAST_TIES = 3  # distinct inputs that must give the same extreme value
_LEAST_OTHERS = 4  # distinct values off the plateau


@dataclass(frozen=True)
class CensoredData:
    """Inputs `x` where a GP lies below `y` (`side` is -1) or above it (1)."""

    x: np.ndarray
    y: np.ndarray
    side: np.ndarray


def plateau_sides(X: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return, for each run, -1 if it lies on a floor, 1 on a ceiling, and otherwise 0.

    A plateau is an extreme value that several different inputs give exactly. Where other values
    repeat too, the output is merely rounded or discrete, and there is none.
    """
    side = np.zeros(len(y))
    for sign, extreme in ((-1, y.min()), (1, y.max())):
        if len(np.unique(X[y == extreme], axis=0)) >= _LEAST_TIES:
            side[y == extreme] = sign
    values, points = len(np.unique(y[side == 0])), len(np.unique(X[side == 0], axis=0))
    return side if values >= max(_LEAST_OTHERS, 0.9 * points) else 0 * side


def ep_sites(
    mean: np.ndarray, covariance: np.ndarray, bound: np.ndarray, side: np.ndarray, sweeps: int = 4
) -> tuple[np.ndarray, np.ndarray, float]:
    """Return Gaussian sites for the constraints `side * (f - bound) > 0` on a normal f.

    This is expectation propagation (Rasmussen and Williams, 2006, section 3.6) with a step
    likelihood. If a constraint's cavity is N(c, v), with z = c / sqrt(v) and h = phi(z) / Phi(z),
    its site is chosen to give the truncated mean c + h sqrt(v) and variance v (1 - h (h + z)). The
    product of Phi(z) over the first sweep estimates the probability of all the constraints.

    Returns:
        The sites' means, their variances (infinite for a constraint that adds nothing), and that
        log probability.
    """
    m, V = side * (mean - bound), covariance * np.outer(side, side)
    least = 1e-12 * np.abs(V.diagonal()).max() + 1e-300
    np.fill_diagonal(V, V.diagonal().clip(2 * least))
    weakest = 1e-6 / V.diagonal()
    precision, shift, evidence = np.zeros_like(m), np.zeros_like(m), 0.0
    order = np.argsort(m / np.sqrt(V.diagonal().clip(least)))
    for sweep in range(sweeps):
        for i in order:
            if V[i, i] <= least or precision[i] * V[i, i] >= 1:
                evidence += special.log_ndtr(m[i] / np.sqrt(least)) if sweep == 0 else 0
                continue
            variance = 1 / (1 / V[i, i] - precision[i])
            centre = variance * (m[i] / V[i, i] - shift[i])
            z = centre / np.sqrt(variance)
            if z > 5 and not precision[i]:
                continue
            evidence += special.log_ndtr(z) if sweep == 0 else 0
            hazard = np.sqrt(2 / np.pi) / special.erfcx(-min(z, 25.0) / np.sqrt(2))
            shrunk = variance * np.clip(1 - hazard * (hazard + z), 1e-4, 1)
            new_precision = 1 / shrunk - 1 / variance
            new_shift = (centre + np.sqrt(variance) * hazard) / shrunk - centre / variance
            d_precision, d_shift = new_precision - precision[i], new_shift - shift[i]
            column = V[:, i] / (1 + d_precision * V[i, i])
            m = m + column * (d_shift - d_precision * m[i])
            V = V - d_precision * np.outer(column, V[i])
            precision[i], shift[i] = new_precision, new_shift
    variances = 1 / np.maximum(precision, weakest)
    results = bound + side * shift * variances
    return results, np.where(precision > weakest, variances, np.inf), float(evidence)


def bound_site(mean: Tensor, std: Tensor, bound: Tensor, side: Tensor) -> tuple[Tensor, Tensor]:
    """Return the mean and variance of the EP site of a single constraint, differentiably."""
    z = (side * (mean - bound) / std).clamp(-30, 6)  # past 6, a constraint adds nothing
    hazard = math.sqrt(2 / math.pi) / torch.special.erfcx(-z / math.sqrt(2))
    lost = hazard * (hazard + z)  # the share of the variance that truncation removes
    centre = mean.where(z > -30, bound - 30 * side * std)
    return centre + side * std / (hazard + z), std.square() * (1 / lost - 1)

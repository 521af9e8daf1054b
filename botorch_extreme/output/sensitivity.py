"""Which inputs matter: to the output's variance, and to each of its tails."""

from __future__ import annotations

import numpy as np
import pandas as pd
import torch
from scipy import special

from botorch_extreme.core.arrays import as_array
from botorch_extreme.inputs.base import has_normal_space
from botorch_extreme.inputs.normal_space import sobol
from botorch_extreme.propagation.propagation import Propagation

_POINTS = 2**14
_MOST_PREDICTIONS = 2**18  # for the total shares of all the inputs
_SCORES = np.linspace(-5.5, 5.5, 441)
_BIN = 0.1  # in normal scores


def sensitivity(propagation: Propagation, probability: float) -> pd.DataFrame:
    """Return the table of `OutputDistribution.sensitivity`, for tails of this `probability`."""
    quadrature, answer = propagation.quadrature, propagation.answer
    varies = np.ptp(as_array(quadrature.X), axis=0) > 0  # an input that is given has no share
    scores = as_array(propagation.domain.normal_scores(quadrature.X))[:, varies]
    tails = {
        "lower_tail": propagation.values <= answer.ppf(probability),
        "upper_tail": propagation.values >= answer.isf(probability),
    }
    unit = answer.std() or 1.0  # so that no square overflows
    columns = {
        "first": _first(scores, quadrature.values / unit, quadrature.weights),
        "total": _total(propagation, unit, np.flatnonzero(varies)),
        **{name: _tail(scores, quadrature.weights, inside) for name, inside in tails.items()},
    }
    names = np.array(propagation.space.point_columns, dtype=object)[varies].tolist()
    return pd.DataFrame(columns, index=pd.Index(names, name="input"))


def _first(scores: np.ndarray, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return Var(E[Y | X_i]) / Var(Y), from means in narrow bins of each input's normal score.

    Each mean's own sampling variance is subtracted.
    """
    y, shares = y - weights @ y, []
    for column in scores.T:
        bins = np.unique(np.round(column / _BIN), return_inverse=True)[1]
        mass = np.bincount(bins, weights) + 1e-300
        means = np.bincount(bins, weights * y) / mass
        noise = np.bincount(bins, (weights * (y - means[bins])) ** 2) / mass
        shares.append(mass @ means**2 - noise.sum())
    return (np.array(shares) / ((weights @ y**2) or 1)).clip(0, 1)


def _total(propagation: Propagation, unit: float, columns: np.ndarray) -> np.ndarray:
    """Return E[Var(Y | other inputs)] / Var(Y), by redrawing each input (Jansen, 1999).

    An input is redrawn given the others under a Gaussian copula, which is exact for independent and
    `Correlated` inputs, and an approximation for other dependent ones.
    """
    domain, dim = propagation.domain, propagation.domain.dim
    normal = special.ndtri(sobol(_POINTS, 2 * dim, 0))
    if has_normal_space(domain):
        X = domain.from_normal(torch.from_numpy(normal[:, :dim]))
    else:
        X = domain.sample(_POINTS, seed=0)
    Z = as_array(domain.normal_scores(X))[:, columns]
    Z = Z / Z.std(0).clip(1e-9)  # a rare value may not occur among so few points
    centred = Z - Z.mean(0)
    correlation = centred.T @ centred / len(Z)
    np.fill_diagonal(correlation, 1 + 1e-9)
    precision = np.linalg.inv(correlation)
    conditional_mean = Z - Z @ precision / precision.diagonal()
    redrawn = conditional_mean + normal[:, dim + columns] / np.sqrt(precision.diagonal())
    count = min(_POINTS, 2 ** int(np.log2(_MOST_PREDICTIONS / dim)))
    X, redrawn = X[:count], redrawn[:count]
    y = propagation.predict(X) / unit
    quantiles, shares = as_array(domain.quantiles(special.ndtr(_SCORES))), []
    for k, j in enumerate(columns):
        other = X.clone()
        other[:, j] = torch.from_numpy(np.interp(redrawn[:, k], _SCORES, quantiles[:, j]))
        shares.append(np.mean((propagation.predict(domain.snap(other)) / unit - y) ** 2) / 2)
    return (np.array(shares) / (y.var() or 1)).clip(0, 1)


def _tail(scores: np.ndarray, weights: np.ndarray, inside: np.ndarray) -> np.ndarray:
    """Return each input's share of how far the inputs shift when the output is in a tail.

    The shift is the Kullback-Leibler divergence of its normal score, taken as normal. For a linear
    response it is close to the squared direction cosine of FORM.
    """

    def moments(w: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean = w @ scores / w.sum()
        return mean, w @ (scores - mean) ** 2 / w.sum()

    (mean, variance), (tail_mean, tail_variance) = moments(weights), moments(weights * inside)
    ratio = (tail_variance / variance).clip(0.01)  # a discrete input may be constant there
    divergence = (tail_mean - mean) ** 2 / variance + ratio - 1 - np.log(ratio)
    return divergence / (divergence.sum() or 1)

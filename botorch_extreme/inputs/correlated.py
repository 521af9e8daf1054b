"""Dependent inputs: marginals joined by a Gaussian copula."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy import linalg, optimize, special
from torch import Tensor

from botorch_extreme.core.arguments import one_of
from botorch_extreme.inputs.independent import MarginalInputs, check_known
from botorch_extreme.inputs.univariate.held import ShiftedMarginal

KINDS = ("normal", "pearson", "spearman")
_DEGREE = 60  # the number of Hermite polynomials that are kept in Mehler's formula


class Correlated(MarginalInputs):
    """Inputs whose normal scores, `Φ⁻¹(F(x))`, are jointly normal: the Nataf model.

    Where an input is discrete, `log_prob` and `to_normal` take the middle of each value's
    probability as its score. Samples and integration points are exact.

    Args:
        marginals: A distribution for each name, as for `Independent`.
        correlation: By default, that of the normal scores. A `d x d` matrix in the order of
            `names`; a DataFrame labelled by name; pairs, as in `{("height", "period"): 0.6}`,
            with the others zero; or, for two inputs, one number.
        bounds: As for `Independent`. The copula joins the truncated marginals, so a bound on one
            input leaves the others' marginals as they are.
        kind: `"pearson"` or `"spearman"`, if `correlation` is the linear or the rank correlation
            of the inputs themselves. It is converted to that of the normal scores.
        periods: As for `Independent`.

    Example:
        >>> import botorch_extreme as bx
        >>> from scipy import stats
        >>> inputs = bx.Correlated({"a": stats.norm(), "b": stats.norm()}, 0.6)
        >>> round(float(inputs.sample(100_000, seed=0).T.corrcoef()[0, 1]), 2)
        0.6
    """

    _factor: Tensor
    _whitener: Tensor
    # The mean and the standard deviation of each score, once inputs that it goes with are given.
    _shifts: Mapping[str, tuple[float, float]] = MappingProxyType({})

    def __init__(
        self,
        marginals: Mapping[str, Any],
        correlation: Any,
        *,
        bounds: Mapping[str, Any] | None = None,
        kind: str = "normal",
        periods: Mapping[str, float] | None = None,
    ) -> None:
        super().__init__(marginals, bounds=bounds, periods=periods)
        self._correlation = _read_correlation(correlation, self.names)
        for name in {*self.designs, *self.labels}:
            if np.count_nonzero(self._correlation[self.names.index(name)]) > 1:
                raise ValueError(
                    f"{name!r} is a design variable or takes names, so it has no correlation. To "
                    "make other inputs depend on it, use Conditional."
                )
        for name, (record, _) in self._columns.items():
            if (
                len(record.names) > 1
                and np.count_nonzero(self._correlation[self.names.index(name)]) > 1
            ):
                raise ValueError(
                    f"{name!r} has its dependence from its record, so it takes no correlation. To "
                    "make other inputs depend on it, use Conditional."
                )
        if one_of("kind", kind, KINDS) != "normal":
            self._correlation = _read_correlation(self._converted(kind), self.names)
        vars(self).update(_factorised(self._correlation))

    def _read(self, name: str, given: Any, bounds: Any) -> tuple[Any, Any]:
        marginal, description = super()._read(name, given, bounds)
        if name in self._shifts:
            return ShiftedMarginal(marginal, *self._shifts[name]), None
        return marginal, description

    def _knowing(self, values: Mapping[str, float]) -> dict[str, Any]:
        """Condition the normal scores on each given one in turn. They stay jointly normal."""
        mean, covariance = np.zeros(self.dim), self._correlation.copy()
        for name, value in values.items():
            j = self.names.index(name)
            score = self._marginals[j].to_normal(np.array([value]))[0]
            slopes = covariance[j] / covariance[j, j]
            if self.discrete[j] and np.count_nonzero(slopes) > 1:
                raise ValueError(
                    f"{name!r} is discrete and correlated, so it cannot be given. Use `under`."
                )
            mean += slopes * (score - mean[j])
            covariance -= np.outer(slopes, covariance[j])
            covariance[j], covariance[:, j] = 0.0, 0.0
            covariance[j, j] = 1.0
        std, shifts = np.sqrt(covariance.diagonal()), {}
        for j, name in enumerate(self.names):
            before, scale = self._shifts.get(name, (0.0, 1.0))
            if name not in values and (name in self._shifts or std[j] != 1):
                shifts[name] = before + scale * mean[j], scale * std[j]
        return {"_shifts": shifts, **_factorised(covariance / np.outer(std, std))}

    def _extended(self, count: int) -> dict[str, Any]:
        return _factorised(linalg.block_diag(self._correlation, np.eye(count)))

    def _converted(self, kind: str) -> np.ndarray:
        """Return the normal scores' correlations that give the Pearson or Spearman ones.

        By Mehler's formula, functions of two normal scores with a correlation r have the covariance
        sum_k a_k b_k r^k, where a and b are their coefficients in orthonormal Hermite polynomials.
        """
        z = np.linspace(-8, 8, 8001)
        X = super().from_normal(torch.from_numpy(z[:, None].repeat(self.dim, 1)))
        values = (X if kind == "pearson" else torch.special.ndtr(self.normal_scores(X))).numpy()
        weights = special.softmax(-0.5 * z**2)
        degrees = np.arange(1, _DEGREE + 1)[:, None]
        values = values - weights @ values
        basis = special.eval_hermitenorm(degrees, z) / np.sqrt(special.factorial(degrees))
        coefficients = (basis * weights) @ values / np.sqrt(weights @ values**2)
        matrix = np.eye(self.dim)
        for i, j in np.argwhere(np.triu(self._correlation, 1)):
            given = self._correlation[i, j]
            gap = np.polynomial.Polynomial(np.r_[-given, coefficients[:, i] * coefficients[:, j]])
            if not gap(-1) < 0 < gap(1):
                raise ValueError(
                    f"{self.names[i]!r} and {self.names[j]!r} cannot have a {kind.title()} "
                    f"correlation of {given:g}: their distributions allow "
                    f"{gap(-1) + given:.3g} to {gap(1) + given:.3g}."
                )
            matrix[i, j] = matrix[j, i] = optimize.brentq(gap, -1, 1)
        return matrix

    @property
    def correlation(self) -> Tensor:
        """The `d x d` correlation of the normal scores."""
        return torch.tensor(self._correlation)

    def from_normal(self, Z: Tensor) -> Tensor:
        Z = self._points(Z)
        return super().from_normal(Z @ self._factor.to(Z).T)

    def to_normal(self, X: Tensor) -> Tensor:
        scores = super().to_normal(X)
        return scores @ self._whitener.to(scores).T

    def log_prob(self, X: Tensor) -> Tensor:
        scores = self.normal_scores(X)
        Z = scores @ self._whitener.to(scores).T
        copula = 0.5 * (scores**2 - Z**2).sum(dim=-1) - float(self._factor.diagonal().log().sum())
        return super().log_prob(X) + copula


def _factorised(correlation: np.ndarray) -> dict[str, Any]:
    """Return the attributes that follow from a correlation."""
    factor = torch.from_numpy(np.linalg.cholesky(correlation))
    return {"_correlation": correlation, "_factor": factor, "_whitener": torch.linalg.inv(factor)}


def _read_correlation(correlation: Any, names: Sequence[str]) -> np.ndarray:
    """Return the checked `d x d` matrix, in the order of `names`."""
    d = len(names)
    if isinstance(correlation, pd.DataFrame) and not isinstance(correlation.columns, pd.RangeIndex):
        is_square = len(correlation) == correlation.shape[1]
        if is_square and isinstance(correlation.index, pd.RangeIndex):
            correlation = correlation.set_axis(correlation.columns)
        for name in names:
            if name not in correlation.columns or name not in correlation.index:
                raise ValueError(f"The correlation has no row and column for {name!r}.")
        correlation = correlation.loc[list(names), list(names)]
    elif isinstance(correlation, Mapping):
        correlation = _from_pairs(correlation, names)
    elif isinstance(correlation, Tensor):
        correlation = correlation.tolist()
    try:
        matrix = np.array(correlation, dtype=float)
    except (TypeError, ValueError):
        raise TypeError("The correlation must be a square matrix of numbers.") from None
    if matrix.ndim == 0 and d == 2:
        matrix = np.where(np.eye(2), 1.0, matrix)
    if matrix.shape != (d, d):
        raise ValueError(f"The correlation of {list(names)} must be {d} x {d}, not {matrix.shape}.")
    if not np.allclose(matrix.diagonal(), 1, rtol=0, atol=1e-6):
        raise ValueError("The correlation must have 1 on its diagonal. Is it a covariance?")
    np.fill_diagonal(matrix, 1.0)
    if not (np.abs(matrix) <= 1).all():
        raise ValueError("Each correlation must be a number between -1 and 1.")
    if not np.allclose(matrix, matrix.T, rtol=0, atol=1e-6):
        raise ValueError("The correlation must be symmetric.")
    matrix = (matrix + matrix.T) / 2
    if (least := np.linalg.eigvalsh(matrix)[0]) < 1e-10:
        raise ValueError(
            f"The correlation must be positive definite, but its least eigenvalue is {least:.3g}. "
            "Weaken the correlations, or leave out an input that the others determine."
        )
    return matrix


def _from_pairs(pairs: Mapping[Any, Any], names: Sequence[str]) -> np.ndarray:
    matrix = np.eye(len(names))
    for pair, value in pairs.items():
        if not isinstance(pair, tuple) or len(pair) != 2:
            raise TypeError(f"A correlation belongs to a pair of names, not to {pair!r}.")
        check_known("correlation", pair, names)
        if pair[::-1] in pairs and pairs[pair[::-1]] != value:
            raise ValueError(f"The correlation of {pair} is given twice, with different values.")
        i, j = (names.index(name) for name in pair)
        matrix[i, j] = matrix[j, i] = value
    return matrix

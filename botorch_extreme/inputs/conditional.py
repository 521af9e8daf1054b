"""Dependent inputs, each with a distribution that is conditional on earlier ones."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from scipy import special, stats
from torch import Tensor

from botorch_extreme.core.arguments import probabilities
from botorch_extreme.core.arrays import as_array
from botorch_extreme.core.sample import WeightedSample
from botorch_extreme.inputs.independent import MarginalInputs
from botorch_extreme.inputs.normal_space import differentiable, sobol
from botorch_extreme.inputs.univariate.dependent import DependentMarginal
from botorch_extreme.inputs.univariate.families import Family
from botorch_extreme.inputs.univariate.held import HeldMarginal
from botorch_extreme.inputs.univariate.marginals import read_bounds, read_marginal, scores

_MARGIN = 0.3  # added to the cut's normal score, as a curved boundary leaves out more probability
_STEP = 1e-6  # the step of a central difference, in standard deviations
_POINTS = 2048  # points that integrate over the earlier inputs, or that probe an input's range


class Conditional(MarginalInputs):
    """Inputs whose distributions may be functions of earlier inputs.

    `to_normal` is the transform of Rosenblatt (1952). `quantiles` are marginal, not conditional.

    Args:
        marginals: For each name, in order, one of: a distribution, as for `Independent`; a function
            that takes arrays of earlier inputs by name, and returns a SciPy distribution; or a
            table as in a study file, whose parameters may be formulas of earlier inputs. Inputs
            that are given by functions cannot be stored, and those given by tables can.
        bounds: `(low, high)` for any of the names. Each conditional distribution is truncated to
            them and renormalised, so a bound leaves the earlier inputs as they are.
        periods: As for `Independent`.

    Example:
        >>> import botorch_extreme as bx
        >>> from scipy import stats
        >>> sea = bx.Conditional(
        ...     {
        ...         "hs": stats.weibull_min(1.5, scale=2.5),
        ...         "tp": lambda hs: stats.lognorm(0.1, scale=5 + hs),
        ...         "wind": {"distribution": "normal", "mean": "4 + 2 * hs", "std": 1.5},
        ...     }
        ... )
        >>> sea.from_normal([0.0, 0.0, 0.0]).round(decimals=2).tolist()  # hs at its median
        [1.96, 6.96, 7.92]
    """

    def _read(self, name: str, given: Any, bounds: Any) -> tuple[Any, Any]:
        earlier = self.names[: len(self._marginals)]
        description = None
        if isinstance(given, Mapping) and "family" not in given:
            given = Family(name, given, earlier, self.constants, self.labels)
            if bounds is None:
                bounds = self.given_bounds[len(earlier)] = given.bounds
            if not given.parents:
                return read_marginal(name, given.frozen(), bounds, self.cut)
            description = given.table
        if not callable(given) or isinstance(given, stats.rv_continuous | stats.rv_discrete | type):
            return super()._read(name, given, bounds)
        ends = read_bounds(bounds)
        marginal = DependentMarginal(name, given, earlier, self.constants, ends, self.labels)
        if not marginal.parents:
            return read_marginal(name, given(**marginal.constants), bounds, self.cut)
        Z = _ball(len(earlier) + 1, self._radius, [earlier.index(p) for p in marginal.parents])
        columns = dict(zip(earlier, self._from_normal(Z[:, :-1]).T, strict=True))
        marginal.set_range(Z[:, -1], columns)
        return marginal, description

    @property
    def _radius(self) -> float:
        return _MARGIN - special.ndtri(self.cut)

    def _knowing(self, values: Mapping[str, float]) -> dict[str, Any]:
        built = {name for name, design in self.designs.items() if design.has_scatter}
        for name in values:
            marginal = self._marginals[self.names.index(name)]
            for parent in getattr(marginal, "parents", ()):
                is_held = isinstance(self._given[parent], HeldMarginal)
                if not is_held and (parent not in values or parent in built):
                    raise ValueError(
                        f"{name!r} depends on {parent!r}, which is still random, so its value "
                        f"would tell of that. Give a value for {parent!r} too, or use `under`."
                    )
        return {}

    def _from_normal(self, Z: np.ndarray) -> np.ndarray:
        """Map `n x k` normal values to the first `k` inputs."""
        return self.from_normal_at(Z, {})

    def from_normal_at(self, Z: np.ndarray, columns: Mapping[int, np.ndarray]) -> np.ndarray:
        found: dict[str, np.ndarray] = {}
        for j, z in enumerate(self._joins.scores(Z).T):
            name, marginal = self.names[j], self._marginals[j]
            if not isinstance(marginal, DependentMarginal):
                found[name] = columns[j] if j in columns else marginal.from_normal(z)
                continue
            x = marginal.from_normal(z, found)
            # Parameters need not be valid where the earlier inputs are rarer than the cut.
            invalid = np.isnan(x) & (np.linalg.norm(Z[:, :j], axis=1) < self._radius)
            if invalid.any():
                i = invalid.argmax()
                raise ValueError(marginal.fault({p: found[p][i] for p in marginal.parents}))
            found[name] = np.nan_to_num(x, nan=(marginal.low + marginal.high) / 2)
        return np.column_stack(list(found.values()))

    def _given_earlier(self, method: str, X: np.ndarray) -> np.ndarray:
        """Apply each marginal's `method` to its column of `n x d` points."""
        columns = dict(zip(self.names, np.ascontiguousarray(X.T), strict=True))
        results = []
        for marginal, x in zip(self._marginals, columns.values(), strict=True):
            apply = getattr(marginal, method)
            is_dependent = isinstance(marginal, DependentMarginal)
            results.append(apply(x, columns) if is_dependent else apply(x))
        return np.column_stack(results)

    def from_normal(self, Z: Tensor) -> Tensor:
        return differentiable(self._from_normal, self._points(Z), np.full(self.dim, _STEP))

    def to_normal(self, X: Tensor) -> Tensor:
        return self._of_inputs(lambda X: self._joins.normal(self._given_earlier("to_normal", X)), X)

    def log_prob(self, X: Tensor) -> Tensor:
        terms = self._of_inputs(lambda X: self._given_earlier("log_density", X), X)
        return terms.sum(-1) + self._log_copula(X)

    def normal_scores(self, X: Tensor) -> Tensor:
        def by_column(X: np.ndarray) -> np.ndarray:
            columns = [
                np.interp(x, *self._knots[j]) if j in self._knots else marginal.to_normal(x)
                for j, (marginal, x) in enumerate(zip(self._marginals, X.T, strict=True))
            ]
            return np.column_stack(columns)

        return self._of_inputs(by_column, X)

    def quantiles(self, p: ArrayLike | Tensor) -> Tensor:
        p, columns = probabilities(p).ravel(), []
        for j, marginal in enumerate(self._marginals):
            if j in self._knots:
                x = np.interp(special.ndtri(p), *self._knots[j][::-1])
                columns.append(x if marginal.levels is None else x.round())
            else:
                columns.append(marginal.quantile(p))
        return torch.from_numpy(np.column_stack(columns))

    def _of_inputs(self, function: Callable[[np.ndarray], np.ndarray], X: Tensor) -> Tensor:
        return differentiable(function, self._points(X), _STEP * self._spread)

    @cached_property
    def _spread(self) -> np.ndarray:
        """The scale of each input, for finite differences. It is 0 for a discrete input."""
        ends = self._from_normal(np.outer([-1, 1], np.ones(self.dim)))
        spread = abs(ends[1] - ends[0]) + 1e-3 * np.ptp(self._bounds, axis=0)  # never zero
        return np.where(self.discrete, 0.0, spread)

    @cached_property
    def _knots(self) -> dict[int, tuple[np.ndarray, np.ndarray]]:
        """A grid of each dependent input's values, with their marginal normal scores.

        A marginal tail probability is the mean of the conditional ones, over the earlier inputs.
        """
        X, weights = map(as_array, self.integration_points(_POINTS))
        knots = {}
        columns = dict(zip(self.names, X.T, strict=True))
        for j, marginal in enumerate(self._marginals):
            if isinstance(marginal, DependentMarginal):
                x = WeightedSample(X[:, j], weights).at_scores(np.linspace(-6, 6, 193))
                x = np.r_[x, np.linspace(marginal.low, marginal.high, 32)]
                x = np.unique(x if marginal.levels is None else x.round())
                below, above = marginal.tails(x[:, None], columns)
                z = scores(below @ weights, above @ weights).clip(-self._radius, self._radius)
                knots[j] = x, np.maximum.accumulate(z)
        return knots


def _ball(dim: int, radius: float, parents: list[int]) -> np.ndarray:
    """Return points in a `dim`-dimensional ball and on its surface, from the inside outwards.

    Half of the directions vary only the `parents` and the last column, which matter most.
    """
    directions = special.ndtri(sobol(2 * _POINTS, dim, 0))
    directions[_POINTS:, np.setdiff1d(np.arange(dim - 1), parents)] = 0
    directions = np.r_[directions, np.eye(dim), -np.eye(dim)]
    surface = radius * directions / np.linalg.norm(directions, axis=1, keepdims=True)
    return np.r_[surface[-_POINTS:] * np.linspace(0, 1, _POINTS)[:, None], surface]

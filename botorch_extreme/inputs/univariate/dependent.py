"""One input whose distribution is a function of earlier inputs."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from scipy import special

from botorch_extreme.core.arguments import did_you_mean
from botorch_extreme.inputs.univariate.circular import wrapped
from botorch_extreme.inputs.univariate.converters import is_circular, read_batch
from botorch_extreme.inputs.univariate.families import Family, at_values
from botorch_extreme.inputs.univariate.marginals import MAX_LEVELS, MAX_SCORE, scores
from botorch_extreme.inputs.univariate.scalar import ScalarDistribution, mass_between

Columns = Mapping[str, np.ndarray]


class DependentMarginal:
    """A conditional distribution, truncated and renormalised. Each method takes `n` points.

    Args:
        name: The input's name.
        function: From arrays of earlier inputs, by name, to a distribution with array parameters.
        earlier: The names of the inputs that the function may take.
        constants: The constants that it may also take, by name.
        bounds: Where each conditional distribution is truncated.
        labels: The names of those earlier inputs that take names, which the function gets.

    Attributes:
        parents: The earlier inputs that the function takes.
        low: The lower end of the input's range, which `set_range` finds.
        high: The upper end.
        levels: The values of a discrete input, or None.
        turn: The period of a circular family, and otherwise None.
    """

    def __init__(
        self,
        name: str,
        function: Callable[..., Any],
        earlier: Sequence[str],
        constants: Mapping[str, float],
        bounds: tuple[float, float],
        labels: Mapping[str, Sequence[str]],
    ) -> None:
        self._name, self._function, self._labels = name, function, labels
        if isinstance(function, Family):
            taken = function.parents
        else:
            taken = _arguments(name, function, [*earlier, *constants])
        self.parents = [other for other in taken if other in earlier]
        self.constants = {other: constants[other] for other in taken if other in constants}
        self.low, self.high = self._floor, self._ceiling = bounds
        self.levels: np.ndarray | None = None
        self.turn: float | None = None

    def _as_given(self, name: str, column: Any) -> Any:
        if name not in self._labels:
            return column
        return np.array(self._labels[name])[np.round(column).astype(int)]

    def _law(self, columns: Columns) -> tuple[ScalarDistribution, Any, Any, Any]:
        """Return the distribution, and its probability below, between and above the bounds."""
        try:
            parents = {name: self._as_given(name, columns[name]) for name in self.parents}
            given = self._function(**parents, **self.constants)
            law = read_batch(given)
        except (TypeError, ValueError) as error:
            if isinstance(self._function, Family):
                raise
            raise TypeError(
                f"Input {self._name!r}: its function must take arrays, and return a SciPy "
                f"distribution. Use np.exp and np.where, not math.exp and `if`. It gave: {error}"
            ) from error
        if is_circular(given):
            self.turn = float(np.nanmax(np.subtract(*law.support[::-1])))
            try:
                law = wrapped(law, self._floor, self._ceiling)
            except ValueError as error:
                raise ValueError(f"Input {self._name!r}: {error}") from None
        if np.isinf([self._floor, self._ceiling]).all():
            return law, 0.0, 1.0, 0.0
        floor = self._floor - 1e-6 if law.discrete else self._floor  # to include the bound itself
        return law, law.cdf(floor), mass_between(law, floor, self._ceiling), law.sf(self._ceiling)

    @np.errstate(all="ignore")
    def from_normal(self, z: np.ndarray, columns: Columns) -> np.ndarray:
        """Return the conditional quantiles at normal scores, or NaN for invalid parameters."""
        law, under, mass, over = self._law(columns)
        z = z.clip(-MAX_SCORE, MAX_SCORE)
        below, above = under + mass * special.ndtr(z), over + mass * special.ndtr(-z)
        # SciPy skips a NaN, so each quantile is found once.
        lower = law.ppf(np.where(below < above, below, np.nan))
        least = 1e-15 if law.discrete else 0.0  # a discrete isf works from 1 - p
        upper = law.isf(np.where(below < above, np.nan, np.maximum(above, least)))
        return np.clip(np.where(below < above, lower, upper), self.low, self.high)

    @np.errstate(all="ignore")
    def tails(self, x: np.ndarray, columns: Columns) -> tuple[np.ndarray, np.ndarray]:
        """Return the conditional probabilities below and above `x`, each with half of any at it."""
        law, under, mass, over = self._law(columns)
        x = x.clip(self._floor, self._ceiling)
        half = np.exp(law.log_density(x)) / 2 if law.discrete else 0.0
        below, above = (law.cdf(x) - half - under) / mass, (law.sf(x) + half - over) / mass
        return np.nan_to_num(below, nan=0.5).clip(0, 1), np.nan_to_num(above, nan=0.5).clip(0, 1)

    def to_normal(self, x: np.ndarray, columns: Columns) -> np.ndarray:
        """Invert `from_normal`."""
        return scores(*self.tails(x, columns)).clip(-MAX_SCORE, MAX_SCORE)

    @np.errstate(all="ignore")
    def log_density(self, x: np.ndarray, columns: Columns) -> np.ndarray:
        """Return the logarithm of the conditional density, or of the mass."""
        law, _, mass, _ = self._law(columns)
        inside = law.log_density(x) - np.log(mass)
        return np.where((x >= self.low) & (x <= self.high) & (inside < np.inf), inside, -np.inf)

    def set_range(self, z: np.ndarray, columns: Columns) -> None:
        """Set `low` and `high` from points that reach the cut. Refuse invalid parameters there."""
        x = self.from_normal(z, columns)
        if not np.isfinite(x).all():
            first = np.flatnonzero(~np.isfinite(x))[0]
            raise ValueError(self.fault({name: columns[name][first] for name in self.parents}))
        self.low = float(x.min()) if np.isinf(self._floor) else self._floor
        self.high = float(x.max()) if np.isinf(self._ceiling) else self._ceiling
        if not x.min() < x.max():
            raise ValueError(
                f"Input {self._name!r}: it has no probability between its bounds. Are they in its "
                "units?"
            )
        if self._law(columns)[0].discrete:
            if (x != x.round()).any() or np.ptp(x) > MAX_LEVELS:
                raise ValueError(
                    f"Input {self._name!r}: a discrete input that depends on others must take "
                    f"whole numbers, and at most {MAX_LEVELS:,} of them."
                )
            self.low, self.high = float(x.min()), float(x.max())
            self.levels = np.arange(self.low, self.high + 1)

    def fault(self, parents: Mapping[str, Any]) -> str:
        """Return the error message for parameters that are not valid at these values."""
        values = {name: self._as_given(name, x) for name, x in parents.items()}
        if isinstance(self._function, Family):
            cause = self._function.fault(values)
        else:
            cause = f"Input {self._name!r}: its parameters are not valid at {at_values(values)}."
        return f"{cause} Correct that, or give bounds to {' and '.join(self.parents)}."


def _arguments(name: str, function: Callable[..., Any], earlier: Sequence[str]) -> list[str]:
    """Return the earlier inputs that a function takes."""
    parameters = inspect.signature(function).parameters.values()
    for each in parameters:
        needed = each.default is each.empty and each.kind is not each.VAR_KEYWORD
        if needed and each.name not in earlier:
            hint = did_you_mean(each.name, earlier, "earlier inputs")
            raise ValueError(
                f"Input {name!r}: its function takes {each.name!r}, which is no earlier input. "
                f"{hint}"
            )
    everything = any(each.kind is each.VAR_KEYWORD for each in parameters)
    return [other for other in earlier if everything or other in {p.name for p in parameters}]

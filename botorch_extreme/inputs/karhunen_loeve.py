"""A random process as a few random inputs."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import interpolate, linalg, stats

from botorch_extreme.inputs.base import InputDistribution
from botorch_extreme.inputs.empirical import Empirical
from botorch_extreme.inputs.independent import Independent
from botorch_extreme.inputs.univariate.arrays import Field, FieldCoefficients

MAX_TIMES = 5000  # the largest covariance matrix, since its eigenvectors take cubic time
_ROUNDING = 1e-12  # an eigenvalue below this share of the total variance is rounding error


class KarhunenLoeve:
    r"""The leading terms of a random process's Karhunen-Loève expansion.

    `path(t) = mean(t) + sum_i theta_i sqrt(lambda_i) e_i(t)`

    `lambda_i` and `e_i` are the eigenvalues and orthonormal eigenfunctions of the covariance,
    largest first, so the coefficients `theta_i` are uncorrelated, with mean 0 and variance 1.
    Each `e_i` is signed to be positive where it first passes a tenth of its greatest magnitude.
    Build one with `from_covariance` or `from_paths`. It keeps the four arrays as attributes.
    It can stand among the inputs of an `Independent`, and the simulator then gets its path.

    Args:
        times: The `T` times of the grid.
        mean: The `T` values of the mean path.
        eigenvalues: The `m` eigenvalues, in falling order.
        eigenfunctions: Their `m x T` eigenfunctions.
        total_variance: The sum of all the eigenvalues, including those that are not kept.
        name: The stem of the coefficients' names.

    Attributes:
        names: The `m` coefficients' names, `theta1` to `theta<m>` by default.
        variance_kept: The share of the process's variance that the `m` terms hold.

    Example:
        >>> import numpy as np
        >>> from botorch_extreme import KarhunenLoeve
        >>> motion = KarhunenLoeve.from_covariance(np.minimum, np.linspace(0, 1, 201), terms=2)
        >>> round(motion.variance_kept, 2)
        0.9
        >>> motion.path({"theta1": 1.0, "theta2": -0.5}).shape
        (201,)
    """

    def __init__(
        self,
        times: np.ndarray,
        mean: np.ndarray,
        eigenvalues: np.ndarray,
        eigenfunctions: np.ndarray,
        *,
        total_variance: float,
        name: str = "theta",
    ) -> None:
        resolved = int((eigenvalues > _ROUNDING * total_variance).sum())
        if resolved < len(eigenvalues):
            raise ValueError(
                f"Only {resolved} of the {len(eigenvalues)} terms have any variance. "
                + (f"Ask for terms={resolved} or fewer." if resolved else "Nothing is random.")
            )
        size = np.abs(eigenfunctions)
        start = (size > 0.1 * size.max(axis=1, keepdims=True)).argmax(axis=1)
        signs = np.sign(eigenfunctions[np.arange(len(start)), start])
        self.names = [f"{name}{i + 1}" for i in range(len(eigenvalues))]
        self.times = times
        self.mean = mean
        self.eigenvalues = eigenvalues
        self.eigenfunctions = signs[:, None] * eigenfunctions
        self.variance_kept = min(float(eigenvalues.sum() / total_variance), 1.0)
        self._samples: np.ndarray | None = None

    @classmethod
    def from_covariance(
        cls,
        covariance: Callable[[np.ndarray, np.ndarray], ArrayLike],
        times: ArrayLike,
        *,
        terms: int,
        mean: ArrayLike = 0.0,
        name: str = "theta",
    ) -> KarhunenLoeve:
        """Expand a Gaussian process.

        Args:
            covariance: `covariance(s, t)`, elementwise on two `T x T` arrays of times.
            times: `T` rising times, evenly spaced or not, closer than the correlation length.
            terms: How many terms to keep.
            mean: The mean path: a number, or its `T` values.
            name: The stem of the coefficients' names.
        """
        grid = _checked_times(times)
        count = len(grid)
        if count > MAX_TIMES:
            raise ValueError(f"times has {count} values; the limit is {MAX_TIMES}. Thin them.")
        _check_terms(terms, count, f"{count} times")
        centre = np.asarray(mean, dtype=float)
        if centre.shape not in ((), grid.shape) or not np.isfinite(centre).all():
            raise ValueError(f"mean must be a finite number, or one for each of {count} times.")
        matrix = np.asarray(covariance(*np.meshgrid(grid, grid, indexing="ij")), dtype=float)
        if matrix.shape != (count, count) or not np.isfinite(matrix).all():
            raise ValueError(
                "covariance(s, t) must work elementwise on arrays, and return a finite value "
                f"for each pair of times: shape {(count, count)}. It gave shape {matrix.shape}"
                + ("." if np.isfinite(matrix).all() else ", with NaN or infinity.")
            )
        if np.abs(matrix - matrix.T).max() > 1e-8 * np.abs(matrix).max():
            raise ValueError("covariance(s, t) must equal covariance(t, s). Is an abs() missing?")
        root = np.sqrt(_weights(grid))
        values, vectors = linalg.eigh(root[:, None] * matrix * root)
        if values[0] < -1e-6 * np.abs(values).max():
            raise ValueError(
                "covariance is not positive semi-definite, so no process has it: "
                f"one eigenvalue is {values[0]:.3g}. Check its formula."
            )
        leading = values[::-1][:terms]
        functions = vectors.T[::-1][:terms] / root
        centre = centre + np.zeros(count)
        return cls(grid, centre, leading, functions, total_variance=values.sum(), name=name)

    @classmethod
    def from_paths(
        cls,
        paths: ArrayLike,
        times: ArrayLike,
        *,
        terms: int,
        gaussian: bool = True,
        name: str = "theta",
    ) -> KarhunenLoeve:
        """Expand a process that is known from sample paths.

        Args:
            paths: `n x T`, one path a row.
            times: The `T` rising times that the paths share.
            terms: How many terms to keep.
            gaussian: Take the coefficients as independent normals, and warn if the paths plainly
                disagree. If False, `inputs` is the `Empirical` table of the paths' own
                coefficients, which assumes nothing but reaches no further than they do.
            name: The stem of the coefficients' names.
        """
        grid = _checked_times(times)
        samples = _checked_paths(paths, len(grid))
        if samples.ndim != 2 or len(samples) < 2:
            raise ValueError(f"paths needs two or more rows, one a path, not {samples.shape}.")
        count = len(samples)
        _check_terms(terms, min(count - 1, len(grid)), f"{count} paths at {len(grid)} times")
        root = np.sqrt(_weights(grid))
        shifted = samples - samples[0]  # equal paths then have no variance at all
        offset = shifted.mean(axis=0)
        _, singular, vectors = linalg.svd((shifted - offset) * root, full_matrices=False)
        values = singular**2 / (count - 1)
        mean = samples[0] + offset
        leading, functions = values[:terms], vectors[:terms] / root
        expansion = cls(grid, mean, leading, functions, total_variance=values.sum(), name=name)
        coefficients = expansion.coefficients(samples)
        if gaussian:
            _warn_unless_normal(coefficients, expansion.names)
        else:
            expansion._samples = coefficients
        return expansion

    @cached_property
    def inputs(self) -> InputDistribution:
        """The distribution of the coefficients."""
        if self._samples is not None:
            return Empirical(pd.DataFrame(self._samples, columns=self.names))
        return Independent({name: stats.norm() for name in self.names})

    def as_input(self) -> FieldCoefficients:
        """Return what stands for the process among the inputs of an `Independent`."""
        if self._samples is not None:
            raise ValueError(
                "A process with gaussian=False has a table of coefficients, which cannot be joined "
                "with other inputs. Use its own `inputs`, and call `path` in the simulator."
            )
        modes = np.sqrt(self.eigenvalues)[:, None] * self.eigenfunctions
        return FieldCoefficients(stats.norm(), Field(self.mean, modes, 1 - self.variance_kept))

    def path(
        self, coefficients: Mapping[str, Any] | ArrayLike, times: ArrayLike | None = None
    ) -> np.ndarray:
        """Return the path for given coefficients.

        Args:
            coefficients: `... x m`, or a mapping or DataFrame that holds them by name.
            times: Where to evaluate it, by a cubic spline. By default, on the grid.

        Returns:
            `... x T`, or `...` followed by the shape of `times`.
        """
        if isinstance(coefficients, Mapping | pd.DataFrame | pd.Series):
            if missing := [name for name in self.names if name not in coefficients]:
                raise ValueError(f"The coefficients lack {missing}. Give all of {self.names}.")
            columns = np.broadcast_arrays(*(coefficients[name] for name in self.names))
            coefficients = np.stack(columns, axis=-1)
        theta = np.asarray(coefficients, dtype=float)
        if theta.shape[-1:] != (len(self.names),) or not np.isfinite(theta).all():
            raise ValueError(
                f"coefficients needs {len(self.names)} finite values along its last axis, "
                f"one a term. It has shape {theta.shape}."
            )
        if times is None:
            return self.mean + (theta * np.sqrt(self.eigenvalues)) @ self.eigenfunctions
        at = np.asarray(times, dtype=float)
        first, last = self.times[[0, -1]]
        slack = 1e-9 * (last - first)
        if not ((at >= first - slack) & (at <= last + slack)).all():
            raise ValueError(f"times must lie where the process is defined: {first:g} to {last:g}.")
        curves = self._spline(at)
        return curves[0] + np.tensordot(theta * np.sqrt(self.eigenvalues), curves[1:], axes=1)

    def coefficients(self, paths: ArrayLike) -> np.ndarray:
        """Return the `... x m` coefficients that best reproduce `... x T` paths."""
        centred = _checked_paths(paths, len(self.times)) - self.mean
        return (centred * _weights(self.times)) @ self.eigenfunctions.T / np.sqrt(self.eigenvalues)

    @cached_property
    def _spline(self) -> interpolate.CubicSpline:
        curves = np.vstack([self.mean, self.eigenfunctions])
        return interpolate.CubicSpline(self.times, curves, axis=1)


def _weights(times: np.ndarray) -> np.ndarray:
    """Return the weights of the trapezoid rule."""
    half = np.diff(times) / 2
    return np.append(half, 0.0) + np.append(0.0, half)


def _checked_times(times: ArrayLike) -> np.ndarray:
    grid = np.array(times, dtype=float)
    if grid.ndim != 1 or len(grid) < 2 or not np.isfinite(grid).all() or np.diff(grid).min() <= 0:
        raise ValueError("times must be two or more finite values, strictly rising.")
    return grid


def _checked_paths(paths: ArrayLike, count: int) -> np.ndarray:
    values = np.asarray(paths, dtype=float)
    if values.shape[-1:] != (count,):
        raise ValueError(
            f"paths has shape {values.shape}, but each row needs a value at each of {count} times."
        )
    if not np.isfinite(values).all():
        where = np.argwhere(~np.isfinite(values))[0].tolist()
        raise ValueError(f"paths{where} is not finite. Fill the gap, or leave that path out.")
    return values


def _check_terms(terms: int, most: int, source: str) -> None:
    if isinstance(terms, bool) or not isinstance(terms, Integral):
        raise TypeError(f"terms must be a whole number, not {terms!r}.")
    if not 1 <= terms <= most:
        raise ValueError(f"terms is {terms}, but {source} allow 1 to {most}.")


def _warn_unless_normal(coefficients: np.ndarray, names: list[str]) -> None:
    """Warn if a coefficient fails the Shapiro-Wilk test. The false alarm rate is 1 in 10,000."""
    if len(coefficients) < 3:
        return
    for name, column in zip(names, coefficients.T, strict=True):
        if stats.shapiro(column[:5000]).pvalue < 1e-4 / len(names):
            warnings.warn(
                f"The paths' coefficient {name} is not normal, so normal inputs would misstate "
                "the tails. Pass gaussian=False to use the paths' own coefficients, or transform "
                "the paths first (a logarithm, say).",
                stacklevel=3,
            )
            return

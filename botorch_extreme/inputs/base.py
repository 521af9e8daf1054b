"""The interface of every input distribution."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from types import MappingProxyType
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from numpy.typing import ArrayLike
from scipy import special
from torch import Tensor

from botorch_extreme.core.arguments import did_you_mean, return_probability, whole_number
from botorch_extreme.core.arrays import as_array
from botorch_extreme.inputs.normal_space import are_many, sobol
from botorch_extreme.inputs.records.record import Record
from botorch_extreme.inputs.records.resampling import MEMBERS
from botorch_extreme.inputs.records.serial import History
from botorch_extreme.inputs.univariate.arrays import InputArray
from botorch_extreme.inputs.univariate.choices import Design

CUT = 1e-9
_MOST_LISTED = 6
_AX_LEAST_RANGE = 2e-5
_AX_MOST_CHOICES = 1000


class InputDistribution(ABC):
    """The joint distribution of a simulator's inputs.

    Tensors are double, in physical units, with columns in the order of `names`.

    Args:
        names: The `d` input names.
        bounds: `2 x d` lower and upper bounds.
        levels: For each input, its sorted valid values, or None if it is continuous.

    Attributes:
        names: As given.
        arrays: The inputs that the simulator gets together, by the name of their array.
        constants: The fixed values that the simulator gets as well as the inputs, by name.
        counts: For a scatter diagram, the number of observations in each of its `rows`.
        cut: The probability left out on each side of an input that has no bound.
        designs: The design variables, by name. The methods here take each as uniform.
        labels: The names that an input takes, if it takes names. Its column holds their positions.
        periods: The period of each input that is a direction.
        held: The values that have been given for some inputs, by name.
        fitted_records: The records of measurements to which some inputs were fitted.
        supplied_plausible: The distributions that were given to `with_plausible`.

    Example:
        >>> import botorch_extreme as bx
        >>> from scipy import stats
        >>> inputs = bx.Independent({"a": stats.norm(), "b": stats.norm()})
        >>> X, weights = inputs.integration_points()
        >>> round(float(weights @ X[:, 0] ** 2), 2)  # the variance of a
        1.0
    """

    arrays: Mapping[str, InputArray] = MappingProxyType({})
    constants: Mapping[str, float] = MappingProxyType({})
    counts: np.ndarray | None = None
    cut = CUT
    designs: Mapping[str, Design] = MappingProxyType({})
    labels: Mapping[str, tuple[str, ...]] = MappingProxyType({})
    periods: Mapping[str, float] = MappingProxyType({})
    held: Mapping[str, Any] = MappingProxyType({})
    fitted_records: Sequence[Record] = ()
    supplied_plausible: Sequence[InputDistribution] = ()

    def __init__(
        self,
        names: Sequence[str],
        bounds: ArrayLike,
        levels: Sequence[np.ndarray | None] | None = None,
    ) -> None:
        check_names(names)
        self.names = list(names)
        self._bounds = as_array(bounds).copy()
        self._levels = list(levels) if levels is not None else [None] * len(self.names)

    @property
    def dim(self) -> int:
        """The number of inputs."""
        return len(self.names)

    @property
    def bounds(self) -> Tensor:
        """The `2 x d` lower and upper bounds."""
        return torch.tensor(self._bounds)

    @property
    def discrete(self) -> list[bool]:
        """For each input, whether it is discrete."""
        return [levels is not None for levels in self._levels]

    @property
    def levels(self) -> list[Tensor | None]:
        """For each input, its sorted valid values, or None if it is continuous."""
        return [None if levels is None else torch.tensor(levels) for levels in self._levels]

    @property
    def rows(self) -> tuple[Tensor, Tensor] | None:
        """The `N x d` rows and `N` weights of a distribution that is a table, or else None."""
        return None

    @property
    def row_blocks(self) -> np.ndarray | None:
        """For a table whose neighbouring rows are alike, the independent block of each row."""
        return None

    @cached_property
    def plausible(self) -> Sequence[InputDistribution]:
        """Equally likely distributions that might be the true one. Empty if this one is exact."""
        cases = [
            self._own_plausible(),
            *(each.plausible or [each] for each in self.supplied_plausible),
        ]
        cases = [case for case in cases if case]
        count = min(max(map(len, cases), default=0), -(-MEMBERS // max(len(cases), 1)))
        return [
            case[(k * count + i) % len(case)] for k, case in enumerate(cases) for i in range(count)
        ]

    def _own_plausible(self) -> Sequence[InputDistribution]:
        """Return the distributions that the records behind these inputs allow."""
        return ()

    def with_plausible(self, others: Iterable[InputDistribution]) -> Self:
        """Return these inputs, with other distributions that might be the true one.

        The estimate is still found under these. Every band then holds the central 95% of the
        answers under the others, or all of them if they are few, and the runs cover what they
        reach.

        Args:
            others: Equally likely distributions of the same names, such as posterior draws or
                scenarios. Of more than 128, an even selection is kept.
        """
        others = [others] if isinstance(others, InputDistribution) else list(others)
        for other in others:
            check_inputs(other)
            check_same_labels(self, other)
            kinds = [(x.names, dict(x.constants), repr(dict(x.designs))) for x in (self, other)]
            if kinds[0] != kinds[1]:
                raise ValueError(
                    f"Each plausible distribution needs the inputs {self.names} in that order, "
                    f"with the same constants and design variables. One is {other!r}."
                )
        inputs, count = copy.copy(self), min(len(others), MEMBERS)
        vars(inputs).pop("plausible", None)
        inputs.supplied_plausible = tuple(others[k * len(others) // count] for k in range(count))
        inputs._widen()
        return inputs

    def _widen(self) -> None:
        """Let the bounds of the continuous inputs hold those of nearly all that were supplied."""
        if self.supplied_plausible and self.rows is None:
            lows, highs = np.transpose(
                [each._bounds for each in self.supplied_plausible], (1, 0, 2)
            )
            low = np.minimum(self._bounds[0], np.quantile(lows, 0.025, axis=0, method="lower"))
            high = np.maximum(self._bounds[1], np.quantile(highs, 0.975, axis=0, method="higher"))
            is_kept = np.array(self.discrete) | np.isin(self.names, list(self.periods))
            self._bounds = np.where(is_kept, self._bounds, [low, high])

    def in_order_of_time(self) -> History | None:
        """Return the inputs in order of time, if they come from a record that has storms."""
        return None

    def holding(self, values: Mapping[str, float]) -> InputDistribution:
        """Return these inputs with some of them given, each as its column holds it."""
        raise TypeError(
            f"No value can be given for an input of {type(self).__name__}. Use `under`, with "
            "the inputs as they then are."
        )

    def from_normal_at(self, Z: np.ndarray, columns: Mapping[int, np.ndarray]) -> np.ndarray:
        """Map `n x d` normal values to inputs, where the design variables have these columns."""
        X = self.from_normal(torch.from_numpy(Z)).numpy()
        for j, column in columns.items():
            X[:, j] = column
        return X

    @abstractmethod
    def sample(self, n: int, *, seed: int | None = None) -> Tensor:
        """Draw `n x d` independent samples, leaving the global random state alone."""

    @abstractmethod
    def log_prob(self, X: Tensor) -> Tensor:
        """Return the `...` log densities of `... x d` points: -inf outside the bounds."""

    @abstractmethod
    def integration_points(self, n: int = 8192, *, seed: int = 0) -> tuple[Tensor, Tensor]:
        """Return `m x d` points that reach the tails, `m <= n`, and `m` weights that sum to 1."""

    @abstractmethod
    def quantiles(self, p: ArrayLike | Tensor) -> Tensor:
        """Return the `len(p) x d` marginal quantiles."""

    @abstractmethod
    def normal_scores(self, X: Tensor) -> Tensor:
        """Map each column of `... x d` points through its own marginal to a standard normal.

        Distances between scores do not depend on units or on skew. Dependence is kept.
        """

    def from_normal(self, Z: Tensor) -> Tensor:
        """Map `... x d` independent standard normal values to inputs."""
        raise NotImplementedError(f"{type(self).__name__} has no map from normal space.")

    def to_normal(self, X: Tensor) -> Tensor:
        """Map `... x d` inputs to independent standard normal values."""
        raise NotImplementedError(f"{type(self).__name__} has no map to normal space.")

    def with_cut(self, probability: float) -> InputDistribution:
        """Return these inputs with another `cut`, to reach rarer events. A table has none."""
        return self

    def contour(self, years: float, *, rate: float, points: int = 360) -> pd.DataFrame:
        """Return the environmental contour of a return period, by IFORM (Winterstein et al., 1993).

        It is the image of the sphere in normal space whose radius is the normal score of
        1 / (years * rate). It leaves out any scatter of the response.

        Args:
            years: The return period.
            rate: The number of events a year.
            points: How many rows to give. For two inputs, they go once round the contour.
        """
        radius = -special.ndtri(float(return_probability(years, rate)))
        if self.designs or self.labels:
            raise ValueError("A contour needs inputs that are all random, and all numbers.")
        if not has_normal_space(self) or radius <= 0:
            raise ValueError(
                "A contour needs inputs that are given by distributions, not by a table, and a "
                "return period that holds more than two events."
            )
        whole_number("points", points)
        if self.dim == 2:
            angles = np.linspace(0, 2 * np.pi, points, endpoint=False)
            Z = np.c_[np.cos(angles), np.sin(angles)]
        else:
            Z = special.ndtri(sobol(points, self.dim, 0))
        Z *= radius / np.linalg.norm(Z, axis=1, keepdims=True)
        return pd.DataFrame(self.from_normal(torch.from_numpy(Z)).numpy(), columns=self.names)

    def snap(self, X: Tensor) -> Tensor:
        """Move `... x d` points into the bounds, and discrete inputs to the nearest value."""
        X = self._points(X)
        low, high = self.bounds.to(X)
        X = X.clamp(low, high)
        for j, levels in enumerate(self._levels):
            if levels is not None:
                values = torch.tensor(levels).to(X)
                middles = (values[1:] + values[:-1]) / 2
                X[..., j] = values[torch.bucketize(X[..., j].detach().contiguous(), middles)]
        return X

    def position(self, name: str, value: Any) -> float:
        """Return what a tensor holds for an input's value: a number, or the position of a name."""
        if name not in self.labels:
            return float(value)
        if value not in self.labels[name]:
            hint = did_you_mean(value, self.labels[name], "names that it takes")
            raise ValueError(f"The input {name!r} cannot be {value!r}. {hint}")
        return float(self.labels[name].index(value))

    def positions(self, points: Iterable[Mapping[Any, Any]]) -> Tensor:
        """Return `n` points, each with a value for every input, as an `n x d` tensor."""
        rows = [[self.position(name, point[name]) for name in self.names] for point in points]
        return torch.tensor(rows, dtype=torch.double).reshape(-1, self.dim)

    def named(self, x: Tensor) -> dict[str, Any]:
        """Return the `d` values of one point by name. A position becomes the name that it means."""
        values = dict(zip(self.names, x.tolist(), strict=True))
        return values | {name: each[round(values[name])] for name, each in self.labels.items()}

    def arguments(self, point: Mapping[str, Any]) -> dict[str, Any]:
        """Return what the simulator gets for a point: its single inputs, constants and arrays."""
        joined = {name for array in self.arrays.values() for name in array.names}
        single = {name: x for name, x in point.items() if name not in joined}
        return {
            **single,
            **self.constants,
            **{n: each.of(point) for n, each in self.arrays.items()},
        }

    @property
    def argument_names(self) -> list[str]:
        """The names of the `arguments`."""
        return list(self.arguments(dict.fromkeys(self.names, 0.0)))

    def ax_parameters(self) -> list[Any]:
        """Return the parameters to give to `Client.configure_experiment`.

        Ax refuses a range narrower than 1.5e-5, so one in tiny units is declared wider. The runs
        stay inside `bounds` all the same. Each constant comes last, as a fixed parameter.
        """
        from ax.api.configs import ChoiceParameterConfig, RangeParameterConfig

        parameters: list[Any] = []
        for name, (low, high), levels in zip(
            self.names, self._bounds.T.tolist(), self._levels, strict=True
        ):
            whole = levels is not None and (levels == levels.round()).all()
            if name in self.labels:
                parameters.append(ChoiceParameterConfig(name, [*self.labels[name]], "str", False))
            elif levels is None or (not whole and len(levels) > _AX_MOST_CHOICES):
                ends = low, max(high, low + _AX_LEAST_RANGE)
                parameters.append(RangeParameterConfig(name, ends, "float"))
            elif not whole:
                parameters.append(ChoiceParameterConfig(name, levels.tolist(), "float", True))
            elif len(levels) == high - low + 1 or len(levels) > _AX_MOST_CHOICES:
                parameters.append(RangeParameterConfig(name, (int(low), int(high)), "int"))
            else:
                values = [int(level) for level in levels]
                parameters.append(ChoiceParameterConfig(name, values, "int", True))
        for name, value in self.constants.items():
            kind: Any = "int" if isinstance(value, int) else "float"
            parameters.append(ChoiceParameterConfig(name, [value], kind))
        return parameters

    def __repr__(self) -> str:
        ends = zip(self.names, *self._bounds, strict=True)
        ranges = {name: f"[{low:.6g}, {high:.6g}]" for name, low, high in ends}
        ranges |= {name: str(list(labels)) for name, labels in self.labels.items()}
        inside = listed([f"{name!r} in {text}" for name, text in ranges.items()])
        return f"{type(self).__name__}({inside})"

    def _points(self, X: Any) -> Tensor:
        """Return `X` as a floating tensor, having checked that it has `d` columns."""
        if not isinstance(X, Tensor):
            X = torch.tensor(np.array(X[self.names] if hasattr(X, "columns") else X, dtype=float))
        if X.ndim == 0 or X.shape[-1] != self.dim:
            raise ValueError(
                f"Points need one column for each of {self.names}, "
                f"but their shape is {tuple(X.shape)}."
            )
        return X if X.is_floating_point() else X.double()


def check_names(names: Sequence[Any]) -> None:
    """Refuse names that cannot identify inputs."""
    if not len(names):
        raise ValueError("Give at least one input.")
    seen = set()
    for name in names:
        if not isinstance(name, str) or not name.strip():
            raise TypeError(f"An input's name must be text that is not empty, not {name!r}.")
        if name in seen:
            raise ValueError(f"Two inputs are named {name!r}. Rename one.")
        seen.add(name)


def check_inputs(inputs: Any) -> None:
    """Refuse anything but an input distribution."""
    if not isinstance(inputs, InputDistribution):
        raise TypeError(
            "inputs must be an input distribution: an InputDistribution such as "
            f"Independent({{...}}), not {type(inputs).__name__}."
        )


def check_same_labels(known: InputDistribution, other: InputDistribution) -> None:
    """Refuse other inputs in which a position would stand for another name."""
    for name in {*known.labels, *other.labels}:
        if (labels := known.labels.get(name, ())) != other.labels.get(name, ()):
            taken = f"the names {list(labels)}" if labels else "numbers"
            raise ValueError(
                f"To the model, {name!r} takes {taken}. Give it the same, in the same order. A "
                "name may have a probability of 0."
            )


def described(values: Mapping[str, Any], digits: int = 4) -> str:
    """Return some inputs' values as text for a message. Of many, only the first are given."""
    texts = [
        f"{name}={x!r}" if isinstance(x, str) else f"{name}={x:.{digits}g}"
        for name, x in values.items()
    ]
    return listed(texts)


def listed(texts: Sequence[str]) -> str:
    """Join a text for each input, and leave most of them out if there are many."""
    if not are_many(len(texts)):
        return ", ".join(texts)
    return f"{', '.join(texts[:_MOST_LISTED])} and {len(texts) - _MOST_LISTED} more"


def has_normal_space(inputs: InputDistribution) -> bool:
    """Return whether the inputs have `from_normal`. Tables and some subclasses do not."""
    inputs = getattr(inputs, "unmoved", inputs)
    return inputs.rows is None and type(inputs).from_normal is not InputDistribution.from_normal

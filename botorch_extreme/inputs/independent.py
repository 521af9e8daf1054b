"""Inputs that are given by their marginal distributions."""

from __future__ import annotations

import json
import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from numbers import Integral, Real
from types import MappingProxyType
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import ArrayLike
from scipy import stats
from torch import Tensor

from botorch_extreme.core.arguments import did_you_mean, positive, probabilities, whole_number
from botorch_extreme.core.arrays import as_array
from botorch_extreme.inputs.base import CUT, InputDistribution, check_names
from botorch_extreme.inputs.normal_space import differentiable, weighted_normal_points
from botorch_extreme.inputs.records.columns import Joins, RecordColumn, with_columns
from botorch_extreme.inputs.records.resampling import MEMBERS
from botorch_extreme.inputs.records.serial import History
from botorch_extreme.inputs.univariate.arrays import expanded, for_each
from botorch_extreme.inputs.univariate.choices import Design, as_choice, read_choice
from botorch_extreme.inputs.univariate.held import HeldMarginal
from botorch_extreme.inputs.univariate.marginals import Marginal, read_bounds, read_marginal

_LEAST_CUT = 1e-15  # near the precision of a double, past which 1 - cut rounds to 1
# These attributes are not pickled.
_REBUILT = ("_marginals", "_knots", "_spread", "_joins", "_memo", "_alike", "plausible")
_AT_ONCE = 2**15  # values of like inputs: few enough for the processor's cache
_STEP = 1e-6  # of a central difference, in normal scores
_MOST_EVENTS = 2**18  # of a record, in which its storms are counted
_WHOLE_TURN = 1e-3  # how far a range may miss a full turn, as with a scale of 57.29 for degrees


class MarginalInputs(InputDistribution):
    """Inputs that are a map of independent standard normals, one marginal each.

    Attributes:
        given_periods: The periods that were stated, and not implied by a circular family.
        rate: The number of events a year, if the records among the inputs agree on one.
    """

    given_periods: Mapping[str, float] = MappingProxyType({})
    _columns: Mapping[str, RecordColumn] = MappingProxyType({})
    _member = 0  # of each record's plausible distributions, or 0 for its estimate

    def __init__(
        self,
        marginals: Mapping[str, Any],
        *,
        bounds: Mapping[str, Any] | None = None,
        periods: Mapping[str, float] | None = None,
    ) -> None:
        if not isinstance(marginals, Mapping):
            raise TypeError('Give the inputs by name, as in {"height": stats.rayleigh(scale=2)}.')
        if not isinstance(bounds, Mapping | None):
            raise TypeError('Give the bounds by name, as in bounds={"height": (0.0, 12.0)}.')
        check_names(list(marginals))
        marginals, self.arrays = expanded(marginals)
        bounds, periods = for_each(self.arrays, bounds), for_each(self.arrays, periods)
        marginals = with_columns(marginals)
        self._columns = {n: law for n, law in marginals.items() if isinstance(law, RecordColumn)}
        rates = {each.record.rate for each in self._columns.values() if each.record.has_events}
        self.rate = rates.pop() if len(rates) == 1 else None
        self.fitted_records = list(dict.fromkeys(each.record for each in self._columns.values()))
        self.constants = {
            name: _constant(name, x) for name, x in marginals.items() if isinstance(x, Real)
        }
        marginals = {name: law for name, law in marginals.items() if name not in self.constants}
        self.names, self._given = list(marginals), marginals
        if not marginals:
            raise ValueError("Every input is a constant. Give at least one a distribution.")
        bounds = bounds or {}
        check_known("bounds", bounds, self.names)
        for name in self._columns:
            if np.isfinite(read_bounds(bounds.get(name))).any() or name in (periods or ()):
                raise ValueError(f"Input {name!r} is fitted. Give its bounds or period to Fitted.")
        self.given_bounds: list[Any] = [bounds.get(name) for name in self.names]
        choices = {name: each for name, law in marginals.items() if (each := as_choice(law))}
        self.designs = {name: each for name, each in choices.items() if isinstance(each, Design)}
        self.labels = {name: each.labels for name, each in choices.items() if each.labels}
        self._read_all({})
        self._set_periods({} if periods is None else periods)

    def _set_periods(self, periods: Mapping[str, float]) -> None:
        if not isinstance(periods, Mapping):
            raise TypeError('Give the periods by name, as in periods={"heading": 360}.')
        check_known("periods", periods, self.names)
        self.given_periods = {
            name: float(positive(f"The period of {name!r}", x)) for name, x in periods.items()
        }
        found = dict(self.given_periods)
        for name, marginal in zip(self.names, self._marginals, strict=True):
            width, turn = marginal.high - marginal.low, getattr(marginal, "turn", None)
            if name in periods and name in self.labels:
                raise ValueError(f"Input {name!r} takes names, so it has no period. Remove that.")
            if name not in periods and turn and abs(width / turn - 1) < _WHOLE_TURN:
                found[name] = width
        self.periods = found

    def _read(self, name: str, given: Any, bounds: Any) -> tuple[Any, Any]:
        """Return an input's marginal, and its description if it can be stored."""
        if isinstance(given, HeldMarginal):
            return given, None
        if isinstance(given, RecordColumn):
            place = {"record": self.fitted_records.index(given.record), "column": given.column}
            marginal = given.record.marginal(given.column, self._member, self.cut)
            return marginal, {"family": "fitted", **place}
        if name not in self._memo:
            if choice := as_choice(given):
                self._memo[name] = read_choice(name, choice, bounds, self.cut), choice.encode()
            else:
                is_stored = isinstance(given, Mapping)
                key = json.dumps(given, default=id) if is_stored else id(given), repr(bounds)
                if key not in self._alike:
                    self._alike[key] = read_marginal(name, given, bounds, self.cut)
                self._memo[name] = self._alike[key]
        return self._memo[name]

    def _read_all(self, memo: dict[str, tuple[Any, Any]]) -> None:
        """Read each input's distribution, except those that the `memo` has read already."""
        columns = {self.names.index(name): each for name, each in self._columns.items()}
        given = {j: self.held[self.names[j]] for j in columns if self.names[j] in self.held}
        self._memo, self._joins = memo, Joins(columns, given, self._member)
        self._marginals: list[Any] = []
        self._alike: dict[Any, tuple[Any, Any]] = {}  # like inputs are read once
        self.descriptions = []
        for (name, given), bounds in zip(self._given.items(), self.given_bounds, strict=True):
            marginal, description = self._read(name, given, bounds)
            self._marginals.append(marginal)
            self.descriptions.append(description)
        self.given_bounds = [  # None stands for an open side, since JSON has no infinity
            tuple(None if math.isinf(end) else end for end in read_bounds(bounds))
            for bounds in self.given_bounds
        ]
        super().__init__(
            self.names,
            np.transpose([(marginal.low, marginal.high) for marginal in self._marginals]),
            [marginal.levels for marginal in self._marginals],
        )
        self._widen()

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key not in _REBUILT}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._read_all({})

    def with_cut(self, probability: float) -> MarginalInputs:
        if not _LEAST_CUT <= probability <= CUT:
            raise ValueError(f"The cut must lie between {_LEAST_CUT} and {CUT}, not {probability}.")
        supplied = [each.with_cut(probability) for each in self.supplied_plausible]
        return self._changed(cut=float(probability), supplied_plausible=supplied)

    def _changed(self, **attributes: Any) -> Self:
        other = type(self).__new__(type(self))
        vars(other).update(self.__getstate__() | attributes)
        kept = [name for name in self._memo if other._given[name] is self._given[name]]
        other._read_all({name: self._memo[name] for name in kept if other.cut == self.cut})
        return other

    def _own_plausible(self) -> Sequence[InputDistribution]:
        if self._member or self._columns.keys() <= self.held.keys():
            return ()
        return [self._changed(_member=k + 1, supplied_plausible=()) for k in range(MEMBERS)]

    def in_order_of_time(self) -> History | None:
        """The inputs that are not in the record are drawn afresh for each event."""
        stormy = [record for record in self.fitted_records if record.memory > 1]
        if len(stormy) != 1 or self._columns.keys() & self.held.keys():
            return None
        record, rows = stormy[0], stormy[0].X[:_MOST_EVENTS]
        Z = np.random.default_rng(0).standard_normal((len(rows), self.dim))
        own = [self.names.index(n) for n, each in self._columns.items() if each.record is record]
        X = self.from_normal(torch.from_numpy(Z))
        X[:, own] = torch.tensor(rows)
        Z[:, own] = self.to_normal(X)[:, own].numpy()
        X = self.from_normal(torch.from_numpy(Z))
        return History(
            X.numpy(), record.steps[: len(rows)], record.memory, record.events / record.count
        )

    def holding(self, values: Mapping[str, float]) -> MarginalInputs:
        laws, held = dict(self._given), dict(self.held)
        for name, value in values.items():
            marginal, design = self._marginals[self.names.index(name)], self.designs.get(name)
            laws[name] = HeldMarginal(value, marginal.low, marginal.high, marginal.levels)
            held[name] = self.labels[name][round(value)] if name in self.labels else value
            if design and design.has_scatter:
                laws[name] = stats.norm(value, design.scatter(value))
        designs = {name: each for name, each in self.designs.items() if name not in values}
        supplied = [each.holding(values) for each in self.supplied_plausible]
        changes = {
            "designs": designs,
            "held": held,
            "supplied_plausible": supplied,
            **self._knowing(values),
        }
        return self._changed(_given=laws, **changes)

    def with_constants_held(self, names: Sequence[str], like: InputDistribution) -> MarginalInputs:
        """Return these inputs with a last column for each of some constants that `like` varies."""
        laws, held = dict(self._given), dict(self.held)
        for name in names:
            j, held[name] = like.names.index(name), self.constants[name]
            low, high = like.bounds[:, j].tolist()
            levels = None if (own := like.levels[j]) is None else own.numpy()
            laws[name] = HeldMarginal(float(held[name]), low, high, levels)
        supplied = [x.with_constants_held(names, like) for x in self.supplied_plausible]  # type: ignore[attr-defined]
        changes = {"names": list(laws), "given_bounds": [*self.given_bounds, *[None] * len(names)]}
        return self._changed(
            _given=laws,
            held=held,
            supplied_plausible=supplied,
            **changes,
            **self._extended(len(names)),
        )

    def _extended(self, count: int) -> dict[str, Any]:
        """Return the attributes that change when so many independent inputs are added."""
        return {}

    def _knowing(self, values: Mapping[str, float]) -> dict[str, Any]:
        """Return the attributes that change with what the given inputs tell of the others."""
        return {}

    def __deepcopy__(self, memo: dict[int, Any]) -> MarginalInputs:
        return self  # immutable

    def sample(self, n: int, *, seed: int | None = None) -> Tensor:
        whole_number("n", n, least=0)
        Z = np.random.default_rng(seed).standard_normal((n, self.dim))
        return self.from_normal(torch.from_numpy(Z))

    def integration_points(self, n: int = 8192, *, seed: int = 0) -> tuple[Tensor, Tensor]:
        whole_number("n", n)
        Z, weights = weighted_normal_points(n, self.dim, seed)
        return self.from_normal(torch.from_numpy(Z)), torch.from_numpy(weights)

    def quantiles(self, p: ArrayLike | Tensor) -> Tensor:
        p = probabilities(p).ravel()
        return torch.from_numpy(np.stack([each.quantile(p) for each in self._marginals], axis=-1))

    def log_prob(self, X: Tensor) -> Tensor:
        X = self._points(X)
        terms = self._by_column(lambda marginal, x: marginal.log_density(x), X)
        terms = _with_slope(terms, X, lambda: self._by_column(_log_density_slope, X))
        return terms.sum(dim=-1) + self._log_copula(X)

    def _log_copula(self, X: Tensor) -> Tensor | float:
        """Return what the dependence within records adds to the log density."""
        if not self._joins:
            return 0.0
        return self._joined(self._joins.log_densities, self.normal_scores(X)).sum(dim=-1)

    def _joined(self, function: Callable[[np.ndarray], np.ndarray], Z: Tensor) -> Tensor:
        return differentiable(function, Z, np.full(self.dim, _STEP)) if self._joins else Z

    def normal_scores(self, X: Tensor) -> Tensor:
        X = self._points(X)
        Z = self._by_column(lambda marginal, x: marginal.to_normal(x), X)
        return _with_slope(Z, X, lambda: 1 / self._by_column(_slope, Z, X))

    def from_normal(self, Z: Tensor) -> Tensor:
        Z = self._joined(self._joins.scores, self._points(Z))
        X = self._by_column(lambda marginal, z: marginal.from_normal(z), Z)
        return _with_slope(X, Z, lambda: self._by_column(_slope, Z, X))

    def to_normal(self, X: Tensor) -> Tensor:
        return self._joined(self._joins.normal, self.normal_scores(X))

    def _by_column(self, function: Callable[..., np.ndarray], *tensors: Tensor) -> Tensor:
        """Apply `function(marginal, *columns)` to each column of `... x d` tensors."""
        arrays = [as_array(each).reshape(-1, self.dim).T for each in tensors]
        results, alike = np.empty(arrays[0].shape), defaultdict(list)
        for j, marginal in enumerate(self._marginals):
            alike[id(marginal)].append(j)
        size = max(_AT_ONCE // max(results.shape[1], 1), 1)
        for columns in alike.values():  # like inputs share one marginal, and so one call
            for part in (columns[k : k + size] for k in range(0, len(columns), size)):
                found = function(self._marginals[part[0]], *(each[part].ravel() for each in arrays))
                results[part] = found.reshape(len(part), -1)
        return torch.from_numpy(results.T.copy()).reshape(tensors[0].shape).to(tensors[0])


class Independent(MarginalInputs):
    """Independent inputs, each with its own distribution.

    Args:
        marginals: A distribution for each name: from SciPy (frozen, or the newer `stats.Normal`
            kind) or from `torch.distributions`. A discrete one makes an integer or ordered input.
            A number is a constant: the simulator gets it, and it is not among `names`. A
            `Categorical` takes names, a `Design` is chosen, and a `Fitted` follows measurements.
            A `Repeated` or a `KarhunenLoeve` is many inputs, which the simulator gets as an array.
        bounds: `(low, high)` for any of the names. The distribution is truncated to them and
            renormalised. A side with no bound, or with None, ends where the distribution does, or
            else is cut at probability 1e-9.
        periods: The period of any input that is a direction, such as 360. The surrogate then knows
            that its two ends meet. A `vonmises` or `wrapcauchy` over a whole turn needs none.

    Example:
        >>> import botorch_extreme as bx
        >>> from scipy import stats
        >>> inputs = bx.Independent(
        ...     {"height": stats.rayleigh(scale=2.0), "period": stats.lognorm(0.3, scale=8.0)},
        ...     bounds={"period": (3.0, 20.0)},
        ... )
        >>> inputs.bounds[:, 1].tolist()
        [3.0, 20.0]
    """


def _constant(name: str, value: Any) -> float:
    if isinstance(value, bool) or not math.isfinite(value):
        raise ValueError(f"Input {name!r}: a constant must be a finite number, not {value}.")
    return int(value) if isinstance(value, Integral) else float(value)


def check_known(what: str, given: Iterable[Any], names: Sequence[str]) -> None:
    """Refuse a name in `given` that is not an input's, and suggest the nearest."""
    for name in given:
        if name not in names:
            hint = did_you_mean(name, names, "inputs")
            raise ValueError(f"{name!r} in {what} is not an input. {hint}")


def _with_slope(values: Tensor, of: Tensor, slope: Callable[[], Tensor]) -> Tensor:
    """Give `values`, which NumPy computed element by element from `of`, their first derivative."""
    if not (of.requires_grad and torch.is_grad_enabled()):
        return values
    return values + (of - of.detach()) * slope().nan_to_num(0.0, 0.0, 0.0)


def _slope(marginal: Marginal, z: np.ndarray, x: np.ndarray) -> np.ndarray:
    return marginal.slope(z, x)


@np.errstate(all="ignore")
def _log_density_slope(marginal: Marginal, x: np.ndarray) -> np.ndarray:
    """Differentiate the log density centrally, over a step that is small in normal space."""
    step = 1e-4 * marginal.slope(marginal.to_normal(x), x)
    return (marginal.log_density(x + step) - marginal.log_density(x - step)) / (2 * step)

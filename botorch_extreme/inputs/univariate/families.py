"""An input's distribution from a table: a family's name, and numbers or formulas."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from scipy import special, stats
from scipy.optimize import elementwise

from botorch_extreme.core.arguments import suggest
from botorch_extreme.inputs.univariate.converters import shape_names
from botorch_extreme.inputs.univariate.formulas import Formula

_SCIPY = {
    name: family
    for name, family in vars(stats).items()
    if isinstance(family, stats.rv_continuous | stats.rv_discrete)
}
# The families whose support is [0, 1], whatever their shape parameters.
_ON_UNIT_INTERVAL = {
    name
    for name, family in _SCIPY.items()
    if isinstance(family, stats.rv_continuous) and (family.a, family.b) == (0, 1)
}
_SUM_TOLERANCE = 0.0101  # rounded probabilities, such as three of 0.33, may miss 1 by this

logger = logging.getLogger("botorch_extreme")


def _lognormal(mean: Any, std: Any) -> Any:
    variance = np.log1p(np.square(std / mean))
    return stats.lognorm(np.sqrt(variance), scale=mean * np.exp(-variance / 2))


def _gumbel(mean: Any, std: Any) -> Any:
    scale = std * math.sqrt(6) / math.pi
    return stats.gumbel_r(loc=mean - np.euler_gamma * scale, scale=scale)


def _weibull(mean: Any, std: Any) -> Any:
    def excess(shape: Any, spread: Any) -> Any:
        return special.gammaln(1 + 2 / shape) - 2 * special.gammaln(1 + 1 / shape) - spread

    spread = np.log1p(np.square(std / mean))
    shape = elementwise.find_root(excess, (0.02, 1e6), args=(spread,)).x
    return stats.weibull_min(shape, scale=mean / special.gamma(1 + 1 / shape))


# Families given by mean and standard deviation: a builder, and SciPy's name for the same family.
_BY_MOMENTS: dict[str, tuple[Callable[[Any, Any], Any], str]] = {
    "normal": (stats.norm, "norm"),
    "lognormal": (_lognormal, "lognorm"),
    "gumbel": (_gumbel, "gumbel_r"),
    "weibull": (_weibull, "weibull_min"),
}


class Family:
    """A table such as `{"distribution": "normal", "mean": "2 * hs", "std": 0.5}`, checked.

    Args:
        name: The input's name. Messages name the keys as `inputs.<name>.<key>`.
        table: Its `distribution`, the parameters of that, and perhaps `bounds` and `unit`.
        earlier: The inputs that a formula may use.
        constants: The constants that a formula may use, by name.
        labels: The names that some of the earlier inputs take.

    Attributes:
        parents: The earlier inputs that the formulas use.
        bounds: As given, or None.
        table: The rest of the table.
    """

    def __init__(
        self,
        name: str,
        table: Mapping[str, Any],
        earlier: Sequence[str],
        constants: Mapping[str, float] = {},
        labels: Mapping[str, Sequence[str]] = {},
    ) -> None:
        self._where, self._constants = f"inputs.{name}", constants
        given = dict(table)
        given.pop("unit", None)
        self.bounds = given.pop("bounds", None)
        if self.bounds is not None and len(_numbers(self._key("bounds"), self.bounds)) != 2:
            raise ValueError(f"`{self._key('bounds')}` must be [low, high].")
        self._kind = self._read_kind(given)
        given |= self._placement(given)
        self._check_keys(given)
        self.table = {"distribution": self._kind, **given}
        self._formulas = {
            key: Formula(self._key(key), value, [*earlier, *constants], labels)
            for key, value in given.items()
            if isinstance(value, str) and self._kind != "discrete"
        }
        self._given = {key: value for key, value in given.items() if key not in self._formulas}
        used = {name for formula in self._formulas.values() for name in formula.names}
        self.parents = [name for name in earlier if name in used]

    def _key(self, key: str) -> str:
        return f"{self._where}.{key}"

    def _read_kind(self, given: dict[str, Any]) -> str:
        if not isinstance(kind := given.pop("distribution", None), str):
            for key in given:
                if "distribution" in (hint := suggest(key, ["distribution"], otherwise="-")):
                    raise ValueError(f"`{self._key(key)}` is not a valid key. {hint}")
            raise ValueError(f'`{self._key("distribution")}` must be a name, such as "normal".')
        kind = kind.strip().lower()
        kinds = [*_BY_MOMENTS, "discrete", *_SCIPY]
        if kind not in kinds:
            choices = f"Use {', '.join(_BY_MOMENTS)}, discrete, or a name in scipy.stats."
            hint = suggest(kind, kinds, otherwise=choices)
            raise ValueError(f"`{self._key('distribution')}`: {kind!r} is not known. {hint}")
        return kind

    def _placement(self, given: Mapping[str, Any]) -> dict[str, float]:
        """Return the `loc` and `scale` that stretch a family on [0, 1] over its `bounds`.

        Bounds within [0, 1] may be meant to truncate it, so they do, with a warning.
        """
        if self._kind not in _ON_UNIT_INTERVAL or not self.bounds or {"loc", "scale"} & set(given):
            return {}
        low, high = self.bounds
        stretched = {"loc": low, "scale": high - low}
        if self._kind == "uniform":
            return stretched if low < high else {}
        if not 0 < high - low < math.inf or (low, high) == (0, 1):
            return {}
        if low < 0 or high > 1:
            return stretched
        logger.warning(
            f'`{self._key("bounds")}` cuts "{self._kind}" off where it stands, on [0, 1]. Give '
            f"loc = 0 and scale = 1 if that is meant, or loc = {low:g} and scale = {high - low:g} "
            "to stretch it over the bounds."
        )
        return {}

    def _check_keys(self, given: Mapping[str, Any]) -> None:
        kind, hint = self._kind, ""
        if kind == "lognormal" and {"log_mean", "log_std"} & set(given):
            required, optional = ["log_mean", "log_std"], list[str]()
            hint = (
                "Give `mean` and `std` of the input, or `log_mean` and `log_std`, and no mixture."
            )
        elif kind in _BY_MOMENTS:
            if "std" in given and "cov" in given:
                raise ValueError(f"`{self._where}` has both `std` and `cov`. Give one of them.")
            required, optional = ["mean", "cov" if "cov" in given else "std"], []
            hint = f'"{_BY_MOMENTS[kind][1]}" takes SciPy\'s parameters.'
        elif kind == "discrete":
            required, optional = ["values"], ["probabilities"]
        else:
            required = shape_names(_SCIPY[kind])
            optional = ["loc"] if isinstance(_SCIPY[kind], stats.rv_discrete) else ["loc", "scale"]
            for other, (_, scipy_name) in _BY_MOMENTS.items():
                if scipy_name == kind:
                    hint = f'"{other}" takes mean and std.'
        valid = [*required, *optional]
        for key in given:
            if key not in valid:
                near = suggest(key, [*valid, "bounds", "unit"])
                raise ValueError(f"`{self._key(key)}` is not a valid key. {near} {hint}".strip())
        for key in required:
            if key not in given:
                raise ValueError(
                    f'`{self._key(key)}` is missing: "{kind}" takes {", ".join(valid)}.'
                )

    def _parameters(self, parents: Mapping[str, np.ndarray]) -> dict[str, Any]:
        numbers = {key: _number(self._key(key), value) for key, value in self._given.items()}
        known: dict[str, Any] = {**self._constants, **parents}
        return numbers | {key: formula(known) for key, formula in self._formulas.items()}

    @np.errstate(all="ignore")
    def __call__(self, **parents: np.ndarray) -> Any:
        """Return the frozen SciPy distribution. Where a parameter is not valid, it gives NaN."""
        if self._kind == "discrete":
            return self._discrete()
        given = self._parameters(parents)
        if self._kind not in _BY_MOMENTS:
            return _SCIPY[self._kind](**given)
        if "log_mean" in given:
            return stats.lognorm(given["log_std"], scale=np.exp(given["log_mean"]))
        mean = np.asarray(given["mean"], dtype=float)[()]
        std = given["std"] if "std" in given else given["cov"] * abs(mean)
        return _BY_MOMENTS[self._kind][0](mean, np.where(std > 0, std, np.nan)[()])

    def frozen(self) -> Any:
        """Return the distribution of an input that depends on no other."""
        law = self()
        if self._kind in _BY_MOMENTS and np.isnan(law.support()).any():
            raise ValueError(self.fault({}))
        return law

    def fault(self, parents: Mapping[str, Any]) -> str:
        """Return a message that says why the parameters are not valid at these values."""
        given = {key: float(value) for key, value in self._parameters(parents).items()}
        at = f" at {at_values(parents)}" if parents else ""
        for key, value in given.items():
            positive = key in ("std", "cov", "log_std", "scale", "s")
            positive |= key == "mean" and self._kind in ("lognormal", "weibull")
            if not math.isfinite(value) or (positive and value <= 0):
                rule = "finite and above 0" if positive else "finite"
                return f"`{self._key(key)}` must be {rule}, not {value:g}{at}."
        shown = " and ".join(f"{key} {value:g}" for key, value in given.items())
        return f"`{self._where}`: no {self._kind} has {shown}{at}."

    def _discrete(self) -> Any:
        key, chances = self._key("values"), self._key("probabilities")
        values = _numbers(key, self._given["values"])
        if len(set(values)) != len(values) or len(values) < 2 or not np.isfinite(values).all():
            raise ValueError(f"`{key}` must hold two or more different, finite numbers.")
        equal = [1 / len(values)] * len(values)
        masses = np.array(_numbers(chances, self._given.get("probabilities", equal)))
        if len(masses) != len(values) or masses.min() < 0 or abs(masses.sum() - 1) > _SUM_TOLERANCE:
            raise ValueError(f"`{chances}` must be one for each value, and sum to 1.")
        return stats.rv_discrete(values=(values, masses / masses.sum()))()


def at_values(parents: Mapping[str, Any]) -> str:
    """Return the values of some earlier inputs as text for a message."""
    return ", ".join(
        f"{name} = {x}" if isinstance(x, str) else f"{name} = {x:g}" for name, x in parents.items()
    )


def _number(path: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float) or value != value:
        raise ValueError(f"`{path}` must be a number, not {value!r}.")
    return value


def _numbers(path: str, values: Any) -> list[float]:
    if not isinstance(values, list | tuple):
        raise ValueError(f"`{path}` must be a list of numbers, not {values!r}.")
    return [_number(path, value) for value in values]

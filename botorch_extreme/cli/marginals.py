"""An input's distribution, from its table in a study file."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from scipy import optimize, special, stats

from botorch_extreme.cli.schema import StudyFileError, suggest, unknown_key

_SCIPY = {
    name: family
    for name, family in vars(stats).items()
    if isinstance(family, stats.rv_continuous | stats.rv_discrete)
}


def _lognormal(mean: float, std: float) -> Any:
    variance = math.log1p((std / mean) ** 2)
    return stats.lognorm(math.sqrt(variance), scale=mean * math.exp(-variance / 2))


def _gumbel(mean: float, std: float) -> Any:
    scale = std * math.sqrt(6) / math.pi
    return stats.gumbel_r(loc=mean - np.euler_gamma * scale, scale=scale)


def _weibull(mean: float, std: float) -> Any:
    def excess(shape: float) -> float:
        spread = special.gammaln(1 + 2 / shape) - 2 * special.gammaln(1 + 1 / shape)
        return spread - math.log1p((std / mean) ** 2)

    shape = optimize.brentq(excess, 0.02, 1e6, xtol=1e-14, rtol=1e-14)
    return stats.weibull_min(shape, scale=mean / special.gamma(1 + 1 / shape))


# Each with the SciPy family that takes the other parameters.
_BY_MOMENTS: dict[str, tuple[Callable[[float, float], Any], str]] = {
    "normal": (stats.norm, "norm"),
    "lognormal": (_lognormal, "lognorm"),
    "gumbel": (_gumbel, "gumbel_r"),
    "weibull": (_weibull, "weibull_min"),
}


def read_marginal(name: str, table: Mapping[str, Any]) -> tuple[Any, Any]:
    """The SciPy distribution and the bounds that `[inputs.<name>]` gives."""
    where, given = f"inputs.{name}", dict(table)
    if not isinstance(kind := given.pop("distribution", None), str):
        for key in given:
            if "distribution" in suggest(key, ["distribution"], otherwise="-"):
                raise StudyFileError(unknown_key(where, key, ["distribution"]))
        raise StudyFileError(f'`{where}.distribution` must be a name, such as "normal".')
    kind, bounds = kind.strip().lower(), given.pop("bounds", None)
    if bounds is not None and len(_numbers(f"{where}.bounds", bounds)) != 2:
        raise StudyFileError(f"`{where}.bounds` must be [low, high].")
    if kind in _BY_MOMENTS:
        return _by_moments(where, kind, given), bounds
    if kind == "discrete":
        return _discrete(where, given), bounds
    if kind not in _SCIPY:
        hint = suggest(
            kind,
            [*_BY_MOMENTS, "discrete", *_SCIPY],
            otherwise=f"Use {', '.join(_BY_MOMENTS)}, discrete, or a name in scipy.stats.",
        )
        raise StudyFileError(f"`{where}.distribution`: {kind!r} is not known. {hint}")
    if kind == "uniform" and not given and bounds and bounds[0] < bounds[1]:
        given = {"loc": bounds[0], "scale": bounds[1] - bounds[0]}
    family = _SCIPY[kind]
    shapes = (family.shapes or "").replace(",", " ").split()
    placing = ["loc"] if isinstance(family, stats.rv_discrete) else ["loc", "scale"]
    twin = [f'"{other}" takes mean and std.' for other, (_, n) in _BY_MOMENTS.items() if n == kind]
    _check_keys(where, kind, given, shapes, placing, *twin)
    return family(**{k: _number(f"{where}.{k}", v) for k, v in given.items()}), bounds


def _by_moments(where: str, kind: str, given: Mapping[str, Any]) -> Any:
    build, twin = _BY_MOMENTS[kind]
    _check_keys(where, kind, given, ["mean", "std"], [], f'"{twin}" takes SciPy\'s parameters.')
    mean, std = (_number(f"{where}.{key}", given[key]) for key in ("mean", "std"))
    if not 0 < std < math.inf:
        raise StudyFileError(f"`{where}.std` must be finite and above 0, not {std}.")
    if not math.isfinite(mean) or (mean <= 0 and kind in ("lognormal", "weibull")):
        raise StudyFileError(f"`{where}.mean` cannot be {mean} for a {kind} distribution.")
    try:
        return build(mean, std)
    except (ArithmeticError, ValueError):
        raise StudyFileError(f"`{where}`: no {kind} has mean {mean} and std {std}.") from None


def _discrete(where: str, given: Mapping[str, Any]) -> Any:
    _check_keys(where, "discrete", given, ["values"], ["probabilities"])
    values = _numbers(f"{where}.values", given["values"])
    if len(set(values)) != len(values) or len(values) < 2 or not np.isfinite(values).all():
        raise StudyFileError(f"`{where}.values` must hold two or more different, finite numbers.")
    equal = [1 / len(values)] * len(values)
    masses = np.array(_numbers(f"{where}.probabilities", given.get("probabilities", equal)))
    if len(masses) != len(values) or masses.min() < 0 or abs(masses.sum() - 1) > 0.0101:
        raise StudyFileError(f"`{where}.probabilities` must be one for each value, and sum to 1.")
    return stats.rv_discrete(values=(values, masses / masses.sum()))()


def _check_keys(
    where: str,
    kind: str,
    given: Mapping[str, Any],
    required: Sequence[str],
    optional: Sequence[str],
    hint: str = "",
) -> None:
    takes = f'"{kind}" takes {", ".join([*required, *optional])}.'
    for key in given:
        if key not in (*required, *optional):
            fault = unknown_key(where, key, [*required, *optional, "bounds"])
            raise StudyFileError(f"{fault} {hint}".strip())
    for key in required:
        if key not in given:
            raise StudyFileError(f"`{where}.{key}` is missing: {takes}")


def _number(path: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float) or value != value:
        raise StudyFileError(f"`{path}` must be a number, with no quotes, not {value!r}.")
    return value


def _numbers(path: str, values: Any) -> list[float]:
    if not isinstance(values, list):
        raise StudyFileError(f"`{path}` must be a list of numbers, not {values!r}.")
    return [_number(path, value) for value in values]

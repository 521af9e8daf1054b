"""Reads SciPy's and PyTorch's distributions as `ScalarDistribution`s.

All knowledge of those libraries' classes is here, private attributes included. A distribution
that can be described is always evaluated through its description, so that a stored copy gives
the very same numbers.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from scipy import stats
from torch import distributions as td

from botorch_extreme.inputs.univariate.circular import ONE_TURN, circle_batch
from botorch_extreme.inputs.univariate.scalar import (
    Description,
    ScalarDistribution,
    build,
    from_frozen,
    with_solved_quantiles,
)

_SEVERAL = "it holds several distributions. Give each one its own name."


class _NotDescribable(Exception):
    """The distribution cannot be rebuilt from names and numbers."""


def read(distribution: Any) -> tuple[ScalarDistribution, Description | None]:
    """Return a distribution in the common form, and its description if it can be stored."""
    if isinstance(distribution, dict):
        return build(distribution), distribution
    if isinstance(distribution, stats.rv_continuous | stats.rv_discrete):
        name, shapes = distribution.name, distribution.shapes or "loc, scale"
        if distribution is getattr(stats, name, None) or (
            distribution.numargs and not hasattr(distribution, "xk")
        ):
            raise TypeError(f"{name} needs its parameters: call it, as in {name}({shapes}).")
        distribution = distribution()
    describe: Callable[[Any], Description]
    wrap: Callable[[Any], ScalarDistribution]
    if _is_frozen(distribution):
        _check_scalar(distribution.support())
        describe, wrap = _describe_frozen, from_frozen
    elif isinstance(distribution, td.Distribution):
        if (distribution.batch_shape + distribution.event_shape).numel() != 1:
            raise ValueError(_SEVERAL)
        describe, wrap = _describe_torch, _from_torch
    elif hasattr(distribution, "iccdf") and not isinstance(distribution, type):
        _check_scalar(distribution.support())
        describe, wrap = _describe_checked_variable, _from_variable
    else:
        raise TypeError(
            f"expected a SciPy or torch distribution, such as stats.norm(0, 1), "
            f"not {distribution!r}."
        )
    try:
        description = describe(distribution)
    except _NotDescribable:
        return wrap(distribution), None
    return build(description), description


def read_batch(d: Any) -> ScalarDistribution:
    """Convert a SciPy distribution with array parameters. Only a direction gets its `support`."""
    if is_circular(d):
        return circle_batch(d.dist.name, _parameters(d))
    if _is_frozen(d):
        discrete = isinstance(d.dist, stats.rv_discrete)
        tails = d.cdf, d.sf, d.ppf, d.isf
    elif hasattr(d, "iccdf"):
        discrete = _is_discrete(d)
        tails = d.cdf, d.ccdf, d.icdf, d.iccdf
    else:
        raise TypeError(f"a {type(d).__name__}.")
    log_density = d.logpmf if discrete else d.logpdf
    return ScalarDistribution(*tails, log_density, (-math.inf, math.inf), discrete)


def is_circular(distribution: Any) -> bool:
    """Return whether this is a frozen SciPy distribution of a direction."""
    return _is_frozen(distribution) and distribution.dist.name in ONE_TURN


def shape_names(family: Any) -> list[str]:
    """Return the names of a SciPy family's shape parameters."""
    return (family.shapes or "").replace(",", " ").split()


def _parameters(frozen: Any) -> dict[str, Any]:
    shapes = [] if hasattr(frozen.dist, "xk") else shape_names(frozen.dist)
    return dict(zip([*shapes, "loc", "scale"], frozen.args, strict=False)) | frozen.kwds


def _is_frozen(distribution: Any) -> bool:
    return isinstance(getattr(distribution, "dist", None), stats.rv_continuous | stats.rv_discrete)


def _is_discrete(variable: Any) -> bool:
    return any(base.__name__ == "DiscreteDistribution" for base in type(variable).__mro__)


def _check_scalar(support: Any) -> None:
    if np.size(support[0]) != 1:
        raise ValueError(_SEVERAL)
    if np.isnan(support).any():
        raise ValueError("its parameters are not valid. Is a scale zero or negative?")


def _number(value: Any) -> float:
    number = float(value.item() if hasattr(value, "item") else value)
    if not math.isfinite(number):
        raise _NotDescribable
    return number


def _scipy(name: str, **parameters: Any) -> Description:
    # JSON has no infinity, which is a valid parameter (of truncnorm): it is stored as text.
    numbers = {key: float(np.asarray(value).item()) for key, value in parameters.items()}
    plain = {key: value if math.isfinite(value) else str(value) for key, value in numbers.items()}
    return {"family": "scipy", "name": name, "parameters": plain}


def _listed(values: Any, masses: Any) -> Description:
    values, masses = list(map(float, values)), list(map(float, masses))
    return {"family": "values", "values": values, "probabilities": masses}


def _affine(base: Description, loc: Any, scale: Any) -> Description:
    return {"family": "affine", "base": base, "loc": _number(loc), "scale": _number(scale)}


def _describe_frozen(frozen: Any) -> Description:
    family, parameters = frozen.dist, _parameters(frozen)
    if hasattr(family, "xk"):
        return _listed(family.xk + parameters.get("loc", 0), family.pk)
    if type(family) is stats.rv_histogram:
        edges = family._hbins * parameters.get("scale", 1.0) + parameters.get("loc", 0.0)
        masses = np.diff(frozen.cdf(edges))
        return {"family": "histogram", "edges": edges.tolist(), "masses": masses.tolist()}
    known = type(getattr(stats, family.name, None)) is type(family)
    if not known or any(np.size(value) != 1 for value in parameters.values()):
        raise _NotDescribable
    return _scipy(family.name, **parameters)


def _from_variable(variable: Any) -> ScalarDistribution:
    """Convert one of SciPy's newer random variables, such as `stats.Normal()`."""
    low, high = map(float, variable.support())
    return replace(read_batch(variable), support=(low, high))


def _describe_checked_variable(variable: Any) -> Description:
    """Describe a random variable. That rests on private attributes, so the result is checked."""
    try:
        description = _describe_variable(variable)
        dist = build(description)
    except (AttributeError, TypeError, ValueError) as error:
        raise _NotDescribable from error
    x = dist.ppf(np.array([0.001, 0.1, 0.4, 0.7, 0.999]))
    if not np.allclose(dist.cdf(x), variable.cdf(x), rtol=1e-6, atol=0):
        raise _NotDescribable
    return description


def _describe_variable(v: Any) -> Description:
    match type(v).__name__:
        case "Normal" | "StandardNormal":
            return _scipy("norm", loc=v.mu, scale=v.sigma)
        case "Uniform":
            return _scipy("uniform", loc=v.a, scale=v.b - v.a)
        case "Logistic":
            return _scipy("logistic")
        case "Binomial":
            return _scipy("binom", n=v.n, p=v.p)
        case "CustomDistribution":  # from stats.make_distribution
            family = (v._pmf_formula if _is_discrete(v) else v._pdf_formula).__self__
            return _scipy(family.name, **{name: getattr(v, name) for name in shape_names(family)})
        case "ShiftedScaledDistribution":
            return _affine(_describe_variable(v._dist), v.loc, v.scale)
        case "TruncatedDistribution":
            low, high = (float(end) if np.isfinite(end) else None for end in v.support())
            base = _describe_variable(v._dist)
            return {"family": "truncated", "base": base, "low": low, "high": high}
        case "MonotonicTransformedDistribution" if v._g in (np.exp, np.log):
            return {"family": v._g.__name__, "base": _describe_variable(v._dist)}
        case "Mixture":
            components = [_describe_variable(component) for component in v.components]
            return {"family": "mixture", "components": components, "weights": v.weights.tolist()}
    raise _NotDescribable


# SciPy's equivalents have the quantiles and the far tails that most of torch's classes lack.
# Each function takes a reader of the torch distribution's parameters.
_TORCH: dict[type, Callable[[Callable[[str], float]], Description]] = {
    td.Normal: lambda p: _scipy("norm", loc=p("loc"), scale=p("scale")),
    td.LogNormal: lambda p: _scipy("lognorm", s=p("scale"), scale=math.exp(p("loc"))),
    td.Uniform: lambda p: _scipy("uniform", loc=p("low"), scale=p("high") - p("low")),
    td.Exponential: lambda p: _scipy("expon", scale=1 / p("rate")),
    td.Gamma: lambda p: _scipy("gamma", a=p("concentration"), scale=1 / p("rate")),
    td.InverseGamma: lambda p: _scipy("invgamma", a=p("concentration"), scale=p("rate")),
    td.Chi2: lambda p: _scipy("chi2", df=p("df")),
    td.Beta: lambda p: _scipy("beta", a=p("concentration1"), b=p("concentration0")),
    td.Weibull: lambda p: _scipy("weibull_min", c=p("concentration"), scale=p("scale")),
    td.Gumbel: lambda p: _scipy("gumbel_r", loc=p("loc"), scale=p("scale")),
    td.Laplace: lambda p: _scipy("laplace", loc=p("loc"), scale=p("scale")),
    td.Cauchy: lambda p: _scipy("cauchy", loc=p("loc"), scale=p("scale")),
    td.HalfNormal: lambda p: _scipy("halfnorm", scale=p("scale")),
    td.HalfCauchy: lambda p: _scipy("halfcauchy", scale=p("scale")),
    td.StudentT: lambda p: _scipy("t", df=p("df"), loc=p("loc"), scale=p("scale")),
    td.Pareto: lambda p: _scipy("pareto", b=p("alpha"), scale=p("scale")),
    td.FisherSnedecor: lambda p: _scipy("f", dfn=p("df1"), dfd=p("df2")),
    td.Kumaraswamy: lambda p: {
        "family": "power",
        "base": _scipy("beta", a=1, b=p("concentration0")),
        "exponent": 1 / p("concentration1"),
    },
    td.Bernoulli: lambda p: _scipy("bernoulli", p=p("probs")),
    td.Binomial: lambda p: _scipy("binom", n=p("total_count"), p=p("probs")),
    td.Poisson: lambda p: _scipy("poisson", mu=p("rate")),
    td.Geometric: lambda p: _scipy("geom", p=p("probs"), loc=-1),
    td.NegativeBinomial: lambda p: _scipy("nbinom", n=p("total_count"), p=1 - p("probs")),
}


def _describe_torch(d: Any, component: int = 0) -> Description:
    def parameter(name: str) -> float:
        return _number(getattr(d, name).reshape(-1)[component])

    kind = type(d)
    if kind in _TORCH:
        return _TORCH[kind](parameter)
    if kind is getattr(td, "GeneralizedPareto", None):  # older versions of torch lack it
        shape, loc, scale = map(parameter, ("concentration", "loc", "scale"))
        return _scipy("genpareto", c=shape, loc=loc, scale=scale)
    if kind is td.Categorical:
        masses = d.probs.reshape(-1).tolist()
        return _listed(range(len(masses)), masses)
    if kind is td.MixtureSameFamily and type(d.component_distribution) in _TORCH:
        weights = d.mixture_distribution.probs.reshape(-1).tolist()
        components = [_describe_torch(d.component_distribution, k) for k in range(len(weights))]
        return {"family": "mixture", "components": components, "weights": weights}
    if kind is not td.TransformedDistribution:
        raise _NotDescribable
    description = _describe_torch(d.base_dist)
    for transform in d.transforms:
        if type(transform) is td.AffineTransform:
            description = _affine(description, transform.loc, transform.scale)
        elif type(transform) is td.ExpTransform:
            description = {"family": "exp", "base": description}
        elif type(transform) is td.PowerTransform:
            exponent = _number(transform.exponent)
            description = {"family": "power", "base": description, "exponent": exponent}
        else:
            raise _NotDescribable
    return description


def _from_torch(d: Any) -> ScalarDistribution:
    """Convert a continuous torch distribution that has a cdf."""
    low = float(getattr(d.support, "lower_bound", -math.inf))
    high = float(getattr(d.support, "upper_bound", math.inf))

    def call(method: Callable[[torch.Tensor], torch.Tensor], x: Any) -> np.ndarray:
        inside = np.clip(np.nan_to_num(x), np.nextafter(low, high), np.nextafter(high, low))
        values = method(torch.tensor(np.ravel(inside), dtype=torch.double))
        return values.detach().double().numpy().reshape(np.shape(x))

    def cdf(x: Any) -> np.ndarray:
        return np.where(x <= low, 0.0, np.where(x >= high, 1.0, call(d.cdf, x)))

    try:
        cdf(np.clip(0.5, low, high))
    except NotImplementedError:
        raise TypeError(
            f"torch's {type(d).__name__} has no cdf. Give the SciPy equivalent."
        ) from None
    dist = ScalarDistribution(
        cdf, lambda x: 1 - cdf(x), cdf, cdf, lambda x: call(d.log_prob, x), (low, high)
    )
    return with_solved_quantiles(dist)

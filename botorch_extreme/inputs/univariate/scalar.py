"""One-dimensional distributions in a common form, built from plain descriptions.

A description is a JSON object, and part of the stored format. Its `family` is one of:

- `scipy`: `name` in `scipy.stats`, with `parameters` by keyword (infinity as the text `inf`)
- `values`: separate `values` with their `probabilities`
- `histogram`: `edges` and the `masses` between them
- `affine` (`loc`, `scale`), `power` (`exponent`), `exp`, `log`: a function of a `base`
- `truncated`: a `base` between `low` and `high` (null for an open side)
- `mixture`: `components` and their `weights`
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special, stats
from scipy.optimize import elementwise

Description = dict[str, Any]
Function = Callable[[Any], Any]


@dataclass(frozen=True)
class ScalarDistribution:
    """A scalar distribution's functions, each from an array to an array.

    Attributes:
        log_density: The log of the density, or of the mass if `discrete`.
        values: The values of a discrete distribution that is not on a lattice of step 1.
    """

    cdf: Function
    sf: Function
    ppf: Function
    isf: Function
    log_density: Function
    support: tuple[float, float]
    discrete: bool = False
    values: np.ndarray | None = None


def build(description: Description) -> ScalarDistribution:
    """Return the distribution that a description stands for."""
    match description:
        case {"family": "scipy", "name": name, "parameters": parameters}:
            family = getattr(stats, name, None)
            if not isinstance(family, stats.rv_continuous | stats.rv_discrete):
                raise ValueError(f"scipy.stats has no distribution named {name!r}.")
            return from_frozen(family(**{key: float(x) for key, x in parameters.items()}))
        case {"family": "values", "values": values, "probabilities": masses}:
            x, p = np.array(values, dtype=float), np.array(masses, dtype=float)
            listed = from_frozen(stats.rv_discrete(values=(x, p / p.sum()))())
            return replace(listed, values=np.sort(x))
        case {"family": "histogram", "edges": edges, "masses": masses}:
            histogram = (np.array(masses), np.array(edges))
            return from_frozen(stats.rv_histogram(histogram, density=False)())
        case {"family": "affine", "base": base, "loc": loc, "scale": scale}:
            return _mapped(
                build(base),
                lambda u: loc + scale * u,
                lambda x: (x - loc) / scale,
                lambda x: -np.log(abs(scale)),
                increasing=scale > 0,
            )
        case {"family": "power", "base": base, "exponent": exponent}:
            return _mapped(
                build(base),
                lambda u: np.power(u, exponent),
                lambda x: np.power(x, 1 / exponent),
                lambda x: special.xlogy(1 / exponent - 1, x) - np.log(abs(exponent)),
                increasing=exponent > 0,
            )
        case {"family": "exp", "base": base}:
            return _mapped(build(base), np.exp, np.log, lambda x: -np.log(x))
        case {"family": "log", "base": base}:
            return _mapped(build(base), np.log, np.exp, lambda x: x)
        case {"family": "truncated", "base": base, "low": low, "high": high}:
            low, high = -np.inf if low is None else low, np.inf if high is None else high
            return truncated(build(base), low, high)
        case {"family": "mixture", "components": components, "weights": weights}:
            return _mixture([build(component) for component in components], weights)
    raise ValueError(f"This does not describe a distribution: {description!r}.")


def from_frozen(frozen: Any) -> ScalarDistribution:
    """Convert a frozen SciPy distribution."""
    low, high = (float(end) for end in frozen.support())
    discrete = isinstance(frozen.dist, stats.rv_discrete)
    log_density = frozen.logpmf if discrete else frozen.logpdf
    dist = ScalarDistribution(
        frozen.cdf, frozen.sf, frozen.ppf, frozen.isf, log_density, (low, high), discrete
    )
    if not discrete and type(frozen.dist)._ppf is stats.rv_continuous._ppf:  # solved point by point
        return with_solved_quantiles(dist)
    return dist


def with_solved_quantiles(dist: ScalarDistribution) -> ScalarDistribution:
    """Return `dist` with its quantiles found from its cdf and sf, a whole array at a time."""
    low, high = dist.support
    left = low if np.isfinite(low) else min(high, 1.0) - 2.0
    right = high if np.isfinite(high) else max(low, -1.0) + 2.0

    def solve(gap: Callable[[Any, Any], Any], p: Any, ends: tuple[float, float]) -> np.ndarray:
        p = np.asarray(p, dtype=float)
        found = elementwise.bracket_root(gap, left, right, xmin=low, xmax=high, args=(p,))
        root = elementwise.find_root(gap, found.bracket, args=(p,), tolerances={"xrtol": 1e-13}).x
        return np.where(np.isnan(root) | (p <= 0), np.where(p < 0.5, *ends), root)

    return replace(
        dist,
        ppf=lambda p: solve(lambda x, p: dist.cdf(x) - p, p, (low, high)),
        isf=lambda p: solve(lambda x, p: dist.sf(x) - p, p, (high, low)),
    )


def mass_between(dist: ScalarDistribution, low: Any, high: Any) -> np.ndarray:
    """Return P(low < X <= high), from the cdf or the sf, whichever is the more accurate."""
    below = dist.cdf(high)
    return np.maximum(np.where(below < 0.5, below - dist.cdf(low), dist.sf(low) - dist.sf(high)), 0)


def quantile(dist: ScalarDistribution, below: Any, above: Any) -> np.ndarray:
    """Return the value with probability `below` under it and `above` over it."""
    below, above = np.broadcast_arrays(below, above)
    x, lower = np.empty(below.shape), below < above
    for function, p, chosen in ((dist.ppf, below, lower), (dist.isf, above, ~lower)):
        if chosen.any():
            x[chosen] = function(p[chosen])
    return x


def truncated(dist: ScalarDistribution, low: float, high: float) -> ScalarDistribution:
    """Return a continuous distribution conditioned on lying between `low` and `high`."""
    low, high = max(low, dist.support[0]), min(high, dist.support[1])
    under, over, mass = dist.cdf(low), dist.sf(high), mass_between(dist, low, high)

    def inverse(below: Any, above: Any) -> np.ndarray:
        return quantile(dist, under + mass * below, over + mass * above).clip(low, high)

    def log_density(x: Any) -> np.ndarray:
        inside = dist.log_density(np.clip(x, low, high)) - np.log(mass)
        return np.where((x < low) | (x > high), -np.inf, inside)

    return ScalarDistribution(
        cdf=lambda x: mass_between(dist, low, np.clip(x, low, high)) / mass,
        sf=lambda x: mass_between(dist, np.clip(x, low, high), high) / mass,
        ppf=lambda p: inverse(p, 1 - p),
        isf=lambda p: inverse(1 - p, p),
        log_density=log_density,
        support=(low, high),
    )


def _mapped(
    base: ScalarDistribution,
    forward: Function,
    back: Function,
    log_slope: Function,
    *,
    increasing: bool = True,
) -> ScalarDistribution:
    """Return the distribution of `forward(X)`. `log_slope` is the log of the slope of `back`."""
    low, high = sorted(float(forward(np.float64(end))) for end in base.support)
    if base.discrete or not low < high:
        raise ValueError("Only a continuous distribution can be transformed, and monotonically.")
    cdf, sf, ppf, isf = base.cdf, base.sf, base.ppf, base.isf
    if not increasing:
        cdf, sf, ppf, isf = sf, cdf, isf, ppf
    return ScalarDistribution(
        cdf=lambda x: cdf(back(np.clip(x, low, high))),
        sf=lambda x: sf(back(np.clip(x, low, high))),
        ppf=lambda p: forward(ppf(p)),
        isf=lambda p: forward(isf(p)),
        log_density=lambda x: np.where(
            (x <= low) | (x >= high), -np.inf, base.log_density(back(x)) + log_slope(x)
        ),
        support=(low, high),
    )


def _mixture(parts: Sequence[ScalarDistribution], weights: Sequence[float]) -> ScalarDistribution:
    if any(part.discrete for part in parts):
        raise ValueError("The components of a mixture must be continuous.")
    pairs = list(zip(parts, np.divide(weights, sum(weights)), strict=True))
    dist = replace(
        parts[0],
        cdf=lambda x: sum(w * part.cdf(x) for part, w in pairs),
        sf=lambda x: sum(w * part.sf(x) for part, w in pairs),
        log_density=lambda x: np.logaddexp.reduce(
            [np.log(w) + part.log_density(x) for part, w in pairs]
        ),
        support=(min(part.support[0] for part in parts), max(part.support[1] for part in parts)),
    )
    return with_solved_quantiles(dist)

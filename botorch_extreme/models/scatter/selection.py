"""Chooses among models of a stochastic simulator, by a greedy search on their evidence.

For each transform, and with or without a coarse trend, the hyperparameters are fitted under normal
scatter, first without a border and then with one. The promising fits are tried with other shapes.
The best is then tried with a shape that changes, and with a cap.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from operator import attrgetter

import numpy as np
from scipy import special

from botorch_extreme.models.fitting.coarse import CoarseTrend
from botorch_extreme.models.scatter import shapes
from botorch_extreme.models.scatter.border import likeliest_border
from botorch_extreme.models.scatter.transform import Cap, Transform
from botorch_extreme.models.scatter.variational import ScatterFit

Trends = tuple[CoarseTrend, CoarseTrend] | None

_BEHIND = 6.0  # a model whose log evidence is this far behind that of the best has no weight
_SHAPE_GAIN = 0.15  # the most log evidence that a better shape usually gains, for each run
_ROUNDS = 6  # on the hyperparameters, at most
_PROGRESS = 0.3  # in log evidence, for another round
_STEPS = 8  # of Newton's method, for each model
_BORDER_TRIES = 3
_PROMISING = -5.0  # the least log odds, by the matched filter, of a border that is worth fitting
_LEAST_RUNS = 30  # for a cap, or a shape that changes
_CHANGING = 0.25  # the prior odds that the shape changes with the location
_PAIRS = 3  # of shapes, that are fitted as the two ends of a changing one
_CAP_ODDS = {1: 0.8, -1: 0.25}  # the prior odds of a ceiling, and of a floor
_CAP_SHARES = (0.03, 0.06, 0.12, 0.25, 0.5)  # of the runs, that may lie past it
_CAP_STRETCHES = {2.5: 0.7, 6.0: 0.3}  # each with its prior probability
_CAPS = 3  # that are tried with other shapes

_bound = attrgetter("bound")


def select(
    u: np.ndarray,
    y: np.ndarray,
    starts: Sequence[tuple[Transform, Trends]],
    hints: Mapping[str, float],
) -> list[tuple[float, ScatterFit]]:
    """Return each likely model with its posterior probability, the best first.

    Args:
        u: The `n x d` coordinates of the runs.
        y: Their `n` results.
        starts: Each transform to try, with any coarse trends of the location and the log scale.
        hints: The probability of each shape at the coarser fidelity, by name. For a model that
            follows that fidelity, it is half of the prior.
    """
    bases = []
    for transform, trends in starts:
        smooth = _converged(ScatterFit.start(u, y, transform, trends=trends))
        bases += _near_best([smooth, *_with_border(smooth, y, trends)], _BEHIND)
    families: list[list[ScatterFit]] = []
    for base in _near_best(bases, _BEHIND + _SHAPE_GAIN * len(y)):
        least = max((fit.bound for family in families for fit in family), default=-np.inf)
        families.append(_with_shapes(base, least))
    fits = [fit for family in families for fit in family]
    for family in families if len(y) >= _LEAST_RUNS else []:
        least = max(map(_bound, fits)) - _BEHIND
        if max(map(_bound, family)) > least - _BEHIND:
            fits += _with_changing_shapes(family, least) + _with_caps(family, least)
    fits = _near_best([_hinted(fit, hints) for fit in fits], _BEHIND)
    return list(zip(special.softmax([fit.bound for fit in fits]).tolist(), fits, strict=True))


def _near_best(fits: list[ScatterFit], margin: float) -> list[ScatterFit]:
    """Return the fits whose evidence is within a margin of the best, the best first."""
    fits = sorted(fits, key=_bound, reverse=True)
    return [fit for fit in fits if fit.bound >= fits[0].bound - margin]


def _hinted(fit: ScatterFit, hints: Mapping[str, float]) -> ScatterFit:
    if fit.location.prior.trend is None:
        return fit
    factor = (1 + hints.get(fit.shape.name, 0.0) / fit.shape.prior) / 2
    return replace(fit, log_factor=fit.log_factor + np.log(factor))


def _converged(fit: ScatterFit) -> ScatterFit:
    fit = fit.adapted()
    for _ in range(_ROUNDS):
        before, fit = fit.bound, fit.adapted()
        if fit.bound < before + _PROGRESS:
            break
    return fit.refined(_STEPS)


def _with_border(smooth: ScatterFit, y: np.ndarray, trends: Trends) -> list[ScatterFit]:
    """Return the best fit with a border, if one is promising.

    A smooth fit takes a jump for scatter, and so places it only roughly. The search is therefore
    repeated with the sites of each new fit.
    """
    u, fit = smooth.location.u, smooth
    fits: list[ScatterFit] = []
    for _ in range(_BORDER_TRIES):
        residuals = [fit.location.smooth_residuals(), fit.log_scale.smooth_residuals()]
        odds, border = likeliest_border(u, residuals)
        if border is None or odds < _PROMISING:
            break
        if any(each.border and (each.border.side(u) == border.side(u)).all() for each in fits):
            break
        fits.append(fit := _converged(ScatterFit.start(u, y, smooth.transform, border, trends)))
        if fit.bound < smooth.bound - _BEHIND:
            break
    return sorted(fits, key=_bound)[-1:]


def _with_shapes(base: ScatterFit, rival: float) -> list[ScatterFit]:
    """Follow each series of shapes, for as long as it keeps up with the best or is improving."""
    fits = [base]
    for series in shapes.departures():
        last = base
        for shape in series:
            least = max(rival, *map(_bound, fits)) - _BEHIND
            before, last = last, replace(last, shape=shape).refined(_STEPS, min(least, last.bound))
            fits.append(last)
            if last.bound < min(least, before.bound + np.log(shape.prior / before.shape.prior)):
                break
    return fits


def _with_changing_shapes(fits: list[ScatterFit], least: float) -> list[ScatterFit]:
    """Fit the likeliest pairs of a shape where the location is low and another where it is high.

    Pairs are ranked by how well each shape explains the runs at its end: in its own fit if it has
    one, and otherwise in the first.
    """
    tried = {fit.shape for fit in fits}
    untried = [shape for series in shapes.departures() for shape in series if shape not in tried]
    m = max(fits, key=_bound).location.mean
    fits = [*fits, *(replace(fits[0], shape=shape) for shape in untried)]
    low, high = np.quantile(m, [0.15, 0.6])  # most runs go where the results are extreme
    if not low < high:
        return []
    share = ((m - low) / (high - low)).clip(0, 1)
    likelihoods = np.array([fit.log_likelihoods() for fit in fits])
    priors = np.array([fit.shape.prior for fit in fits])
    at_low, at_high = (likelihoods @ weights + np.log(priors) for weights in (1 - share, share))
    scores = at_low[:, None] + at_high + np.log(_CHANGING)
    np.fill_diagonal(scores, -np.inf)
    unchanging, found = (likelihoods.sum(1) + np.log(priors)).max(), []
    for index in np.argsort(-scores, axis=None)[:_PAIRS]:
        i, j = divmod(index, len(fits))
        if scores[i, j] > unchanging - _BEHIND / 2:
            prior = _CHANGING * priors[i] * priors[j]
            shape = fits[i].shape.towards(fits[j].shape, prior, low, high)
            found.append(replace(fits[j], shape=shape).refined(_STEPS, least))
    return found


def _with_caps(fits: list[ScatterFit], least: float) -> list[ScatterFit]:
    """Fit the best model with caps that ever more of the runs lie past.

    A cap makes the scatter seem skewed the other way. So the best caps are also tried with the
    normal shape and with that of a maximum.
    """
    best, capped = max(fits, key=_bound), []
    for side, odds in _CAP_ODDS.items():
        ordered = side * np.sort(side * best.t)[::-1]
        for stretch, chance in _CAP_STRETCHES.items():
            for share in _CAP_SHARES:
                count = max(round(share * len(ordered)), 3)
                cap = Cap(ordered[count - 1 : count + 1].mean(), side, stretch)
                factor = np.log(odds * chance / len(_CAP_SHARES)) + cap.log_jacobian(best.t)
                fit = replace(
                    best,
                    t=cap.forward(best.t),
                    transform=replace(best.transform, cap=cap),
                    log_factor=best.log_factor + factor,
                )
                capped.append(fit := fit.refined(_STEPS, least))
                if fit.bound < best.bound - 2 * _BEHIND:
                    break
    capped = [fit for fit in _near_best(capped, _BEHIND) if fit.bound > least]
    finalists = [fit.adapted() for fit in capped[:_CAPS]]
    others = [each for each in (shapes.normal(), shapes.departures()[0][1]) if each != best.shape]
    reshaped = [replace(fit, shape=shape) for fit in finalists for shape in others]
    return [*finalists, *capped[_CAPS:], *(fit.refined(_STEPS, least) for fit in reshaped)]

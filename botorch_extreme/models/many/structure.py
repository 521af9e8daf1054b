"""Model selection for many inputs. Three beliefs about a response compete by their evidence.

- Every input matters a little, perhaps some more than others.
- A few inputs matter much. They are added one at a time.
- A few directions matter. They are fitted by Gauss-Newton steps.

Each is a `Subspace`, and each keeps a linear term for whatever else the inputs do.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from botorch_extreme.core.arrays import Parameters
from botorch_extreme.models.fitting.coordinates import Scores
from botorch_extreme.models.fitting.posterior import MAPFit, NegLogPosterior, score
from botorch_extreme.models.fitting.spec import ModelSpec, TrainingData
from botorch_extreme.models.fitting.subspace import Link, Subspace

_EVALUATIONS = 15  # of the evidence, for each model
_RELEVANCE_STD = 2.0  # of the prior of the logarithm of each input's variance
_RELEVANCE_STEPS = 8
_MOST_INPUTS = 12  # that matter much
_MOST_DIRECTIONS = 4
_MOST_TURNS = 8  # Gauss-Newton steps, for each further direction
_PATIENCE = 2  # steps without a gain in the score, after which a search ends
_LEAST_GAIN = 0.5
_RUNS_PER_DIRECTION = 5


def select_structure(runs: TrainingData, warps: list[str], *, quickly: bool) -> list[MAPFit]:
    """Return the best model of each kind. A quick search fits no directions."""
    even = [
        fitted(ModelSpec(warp=warp, subspace=everywhere(scores)), runs, {})
        for warp in warps
        for scores in runs.coordinates.scores
    ]
    first = max(even, key=score)
    dense = max(first, _with_relevance(first, runs), key=score)
    fits = [dense, _few_inputs(first, runs)]
    if quickly:
        return fits
    fits.append(_few_directions(dense, runs))
    best = max(fits, key=score)
    changes: list[dict[str, Any]] = [{"kernel": "rbf"}] if _of(best).rank else []
    changes += [] if runs.is_noiseless else [{"noise": True}]
    fits += [fitted(replace(best.spec, **change), runs, best.parameters) for change in changes]
    for other in even:
        if other is not first:  # the first choice was made by a poor model
            subspace = replace(_of(fits[1]), scores=_of(other).scores)
            fits.append(fitted(replace(other.spec, subspace=subspace), runs, {}))
    return [*fits, *even]


def select_guided(runs: TrainingData, warps: list[str]) -> list[MAPFit]:
    """Return models of the output as a function of the guides, which follow the inputs' columns."""
    subspace, columns = everywhere(runs.coordinates.scores[0]), runs.x.shape[1]
    subspace = replace(subspace, kind="guides", directions=np.eye(columns)[:, subspace.dim :])
    return [fitted(ModelSpec(warp=warp, subspace=subspace), runs, {}) for warp in warps]


def everywhere(scores: Scores) -> Subspace:
    """Return the subspace with no directions, in which all inputs matter alike."""
    dim = scores.dim
    return Subspace("all", scores, np.full(dim, dim**-0.5), np.zeros((dim, 0)))


def fitted(spec: ModelSpec, runs: TrainingData, start: Parameters) -> MAPFit:
    """Fit a model's hyperparameters. It takes longer if there is no `start`."""
    return NegLogPosterior(spec, runs).minimise(start, _EVALUATIONS * (1 if start else 2))


def _of(fit: MAPFit) -> Subspace:
    assert fit.spec.subspace is not None
    return fit.spec.subspace


def _refitted(parent: MAPFit, runs: TrainingData, **changes: Any) -> MAPFit:
    """Fit the model with a changed subspace, starting from its parent's hyperparameters."""
    subspace, start = replace(_of(parent), **changes), dict(parent.parameters)
    start.setdefault("amplitude", np.log([parent.amplitude]))
    if more := subspace.rank - _of(parent).rank:
        start["lengthscale"] = np.r_[start["lengthscale"], np.full(more, np.log(4.0))]
        start = start if _of(parent).rank else {}
    return fitted(replace(parent.spec, subspace=subspace), runs, start)


class _Solved(NamedTuple):
    """A fit's coordinates at the runs, the inverse of their covariance K, and K^-1 r."""

    v: np.ndarray
    t: np.ndarray
    slopes: np.ndarray
    precision: np.ndarray
    alpha: np.ndarray

    @classmethod
    def of(cls, fit: MAPFit, runs: TrainingData) -> _Solved:
        precision = linalg.lu_solve(linalg.lu_factor(fit.covariance(runs)), np.eye(len(runs.y)))
        v, t, slopes = _of(fit).split(_of(fit)(runs.x, {}))
        return cls(v, t, slopes, precision, precision @ fit.residuals(runs))

    def gains(self, features: np.ndarray) -> np.ndarray:
        """Return twice the rise in the log likelihood from adding each column as a regressor."""
        sizes = (features * (self.precision @ features)).sum(0)
        return (self.alpha @ features) ** 2 / sizes.clip(1e-300)


def _with_relevance(fit: MAPFit, runs: TrainingData) -> MAPFit:
    """Let each input's slope have its own prior variance, whose logarithm is normal.

    Let m be a slope's posterior mean in prior standard deviations, and g the share of its prior
    variance that the runs remove. The evidence has the derivative (m^2 - g) / 2 in that logarithm,
    and the Fisher information g^2 / 2, which give Newton's step and Laplace's penalty.
    """
    logs, even = np.zeros(_of(fit).dim), _of(fit).relevance
    for step in range(_RELEVANCE_STEPS):
        solved = _Solved.of(fit, runs)
        columns = solved.v * np.sqrt(fit.amplitude * np.exp(fit.parameters["variances"][1]))
        means, shares = solved.alpha @ columns, (columns * (solved.precision @ columns)).sum(0)
        slope = (means**2 - shares) / 2 - logs / _RELEVANCE_STD**2
        curvature = np.maximum(shares, means**2) / 2 + 1 / _RELEVANCE_STD**2
        logs = logs + (slope / curvature).clip(-1, 1)
        penalty = (logs / _RELEVANCE_STD) ** 2 + np.log1p((_RELEVANCE_STD * shares) ** 2 / 2)
        changes = {"relevance": even * np.exp(logs / 2), "penalty": penalty.sum() / 2}
        if step % 4 < 3:
            fit = replace(fit, spec=replace(fit.spec, subspace=replace(_of(fit), **changes)))
        else:
            fit = _refitted(fit, runs, **changes)
    relevance = _of(fit).relevance
    return _refitted(fit, runs, relevance=relevance / np.linalg.norm(relevance))


def _few_inputs(fit: MAPFit, runs: TrainingData) -> MAPFit:
    """Add the input whose slope, curvature or interaction with a chosen one explains the most."""
    z, dim = _of(fit).scores(runs.x)[:, : _of(fit).dim], _of(fit).dim
    chosen: list[int] = []
    fits = [fit]
    while len(chosen) < min(_MOST_INPUTS, dim, len(z) // _RUNS_PER_DIRECTION):
        solved = _Solved.of(fits[-1], runs)
        factors = [1.0, z, *(z[:, [j]] for j in chosen)]
        gains = np.max([solved.gains(z * factor) for factor in factors], axis=0)
        gains[chosen] = -1
        chosen.append(int(gains.argmax()))
        # The choice of each is one among so many, and their order does not matter.
        penalty = np.log(dim / np.arange(1, len(chosen) + 1)).sum()
        changes = {"kind": "inputs", "directions": np.eye(dim)[:, chosen], "penalty": penalty}
        fits.append(_refitted(fits[-1], runs, **changes))
        if max(fits, key=score) not in fits[-_PATIENCE - 1 :]:
            break
    return max(fits[1:] or fits, key=score)


def _few_directions(fit: MAPFit, runs: TrainingData) -> MAPFit:
    """Add directions for as long as each raises the evidence."""
    fits = [fit]
    while len(fits) <= min(_MOST_DIRECTIONS, len(runs.y) // _RUNS_PER_DIRECTION):
        starts = [
            _started(fits[-1], runs, direction, _of(fit).penalty)
            for direction in _promising_directions(fits[-1], runs)
        ]
        if not starts:
            break
        found = [max(starts, key=score)]
        while len(found) < _MOST_TURNS:
            found.append(_turned(found[-1], runs, _of(fit).penalty))
            best_before = max(map(score, found[:-_PATIENCE]), default=-np.inf)
            if max(map(score, found)) < best_before + _LEAST_GAIN:
                break
        fits.append(max(found, key=score))
        if len(fits) > 2 and score(fits[-1]) < score(fits[-2]):
            break
    return max(fits[1:] or fits, key=score)


def _promising_directions(fit: MAPFit, runs: TrainingData) -> list[np.ndarray]:
    """Return unit vectors along which the residuals slope, curve, or interact with a direction."""
    subspace, (v, t, _, _, alpha) = _of(fit), _Solved.of(fit, runs)
    # These are the principal Hessian directions (Li, 1992).
    values, vectors = np.linalg.eigh((v.T * alpha) @ v)
    found = [vectors[:, abs(values).argmax()]]
    slopes = v.T @ (alpha[:, None] * t) if subspace.rank else v.T @ alpha[:, None]
    found.append(slopes[:, np.linalg.norm(slopes, axis=0).argmax()])
    basis = np.linalg.qr(subspace.directions)[0]
    directions = np.transpose(found) * subspace.relevance[:, None]
    directions -= basis @ (basis.T @ directions)
    return [each / size for each in directions.T if (size := np.linalg.norm(each)) > 1e-100]


def _started(fit: MAPFit, runs: TrainingData, direction: np.ndarray, penalty: float) -> MAPFit:
    """Return the model with one more direction. A first fit, which takes it as exact, gives G."""
    directions = np.c_[_of(fit).directions, direction]
    link = _of(fit).link
    if link:  # the earlier directions stay uncertain
        centres = np.c_[link.centres, np.zeros(len(link.centres))]
        lengthscales, line = np.r_[link.lengthscales, np.inf], np.r_[link.line, 0.0]
        link = replace(link, centres=centres, lengthscales=lengthscales, line=line)
    exact = _refitted(fit, runs, kind="directions", directions=directions, link=link)
    return _turned(exact, runs, penalty)


def _turned(fit: MAPFit, runs: TrainingData, penalty: float) -> MAPFit:
    """Move the directions by the posterior mean of their error, and fit the model again.

    Their prior is centred on 0, and the kernel's is centred on them. So the evidence owes a half
    for each of their numbers that the runs determine, besides the earlier `penalty`.
    """
    subspace, (v, t, slopes, _, alpha) = _of(fit), _Solved.of(fit, runs)
    weights, p = fit.amplitude * alpha, fit.parameters
    line = np.exp(p["variances"][0]) * weights @ t
    link = Link(fit.spec.kernel, t, weights, np.exp(p["lengthscale"]), line)
    directions = subspace.directions
    if subspace.link:
        directions = directions + subspace.relevance[:, None] * (v.T @ (alpha[:, None] * slopes))
    directions = directions / np.linalg.norm(directions, axis=0)
    fit = _refitted(fit, runs, directions=directions, link=link)
    v, _, slopes, precision, _ = _Solved.of(fit, runs)
    determined = np.vdot(precision, slopes @ slopes.T * (v @ v.T))
    subspace = replace(_of(fit), penalty=penalty + determined / 2)
    return replace(fit, spec=replace(fit.spec, subspace=subspace))

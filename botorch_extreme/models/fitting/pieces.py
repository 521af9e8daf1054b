"""Find which runs lie on which smooth piece, where an output has kinks or a jump.

A peak load is often the greatest of several smooth load cases, and a safety margin the least of
several. Given the piece of each run, the evidence is that of independent Gaussian processes, times
the probability that each stays on the right side of the other pieces' runs. For a jump, the
last factor is the probability that a smooth border separates the pieces.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import linalg, special

from botorch_extreme.core.arrays import Parameters
from botorch_extreme.models.fitting.censored import CensoredData, ep_sites
from botorch_extreme.models.fitting.posterior import MAPFit, NegLogPosterior
from botorch_extreme.models.fitting.spec import ModelSpec, TrainingData

SIGNS = {"max": 1, "min": -1}
_MOST_PIECES = 5
_STARTS = 12  # for each sign and number of pieces
_GUESSES = 3  # labellings with kinks that are fitted as GPs
_ROUNDS = 5
_EVALUATIONS = 30
_PROGRESS = 10.0  # the least gain in log posterior density that justifies another round
_CURVED_INPUTS = 5  # the most inputs that get quadratic terms in a guess


def piecewise_fits(smooth: MAPFit, runs: TrainingData) -> list[MAPFit]:
    """Return promising piecewise fits, with labels guessed from the best `smooth` fit."""
    warp = smooth.spec.warp
    t = runs.warp(warp).forward(runs.y)
    u, slopes = smooth.places(runs), smooth.slopes(runs)
    start = {name: value for name, value in smooth.parameters.items() if name == "power"}
    spec = ModelSpec("rbf", warp, trend=True, noise=True, subspace=smooth.spec.subspace)
    guesses = _kink_guesses(u, t, slopes)
    if not spec.subspace:  # a jump's border is a model of all the inputs
        guesses += _jump_guesses(u, t, slopes)
    fits = [
        _alternate(replace(spec, join=join), runs, labels, start, smooth.log_posterior)
        for join, labels in guesses
    ]
    # Two labellings that group the runs alike are the same fit.
    distinct = {(f.spec, (f.labels[:, None] == f.labels).tobytes()): f for f in fits if f}
    return list(distinct.values())


def _kink_guesses(u: np.ndarray, t: np.ndarray, slopes: np.ndarray) -> list[tuple[str, np.ndarray]]:
    """Guess labels by fitting the greatest or least of several quadratics, from many starts."""
    n, rng = len(u), np.random.default_rng(0)
    steepness = np.sqrt((slopes**2).mean(0))
    curved = np.argsort(-steepness)[:_CURVED_INPUTS]
    curved = curved[steepness[curved] >= 0.05 * steepness.max()]
    i, j = np.triu_indices(len(curved))
    basis = np.column_stack([np.ones(n), u, u[:, curved[i]] * u[:, curved[j]]])
    outer = (basis[:, :, None] * basis[:, None, :]).reshape(n, -1)
    flatness = np.minimum(steepness.max() / (steepness + 1e-12), 1e3)
    penalty = np.diag(np.r_[0.1, flatness**2, np.full(len(i), 10.0)])  # constant, linear, quadratic
    most = min(_MOST_PIECES, n // (len(curved) + 3))
    if most < 2:
        return []
    counts = np.arange(2, most + 1).repeat(2 * _STARTS)
    sign = np.resize([1.0, -1.0], len(counts))[:, None, None]
    labels = _clusters(u, slopes, counts, rng)
    t = (t - t.mean()) / t.std()
    for ridge in np.geomspace(1e-2, 1e-5, 10):
        member = (labels[:, None, :] == np.arange(most)[:, None]).astype(float)
        normal = (member @ outer).reshape(len(counts), most, *2 * basis.shape[1:])
        weights = np.linalg.solve(normal + ridge * penalty, ((member * t) @ basis)[..., None])
        values = sign * (weights[..., 0] @ basis.T)
        values = np.where(member.any(-1, keepdims=True), values, -np.inf)
        labels = values.argmax(1)
    misfit = np.mean((sign[:, 0] * values.max(1) - t) ** 2, axis=1) + 1e-7
    dof = np.minimum(member.sum(-1), 1 + len(curved) + len(i)).sum(-1)
    residual_dof = np.maximum(n - dof, 1)
    cost = residual_dof * np.log(misfit * n / residual_dof) + 2 * dof
    guesses: dict[tuple[float, int], np.ndarray] = {}
    for best in np.argsort(cost, kind="stable"):
        compact = np.unique(labels[best], return_inverse=True)[1]
        if compact.max() > 0:
            guesses.setdefault((sign[best, 0, 0], compact.max()), compact)
    return [("max" if s > 0 else "min", each) for (s, _), each in guesses.items()][:_GUESSES]


def _clusters(
    u: np.ndarray, slopes: np.ndarray, counts: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """For each count, label that many clusters of runs with similar gradients."""
    features = np.column_stack([slopes / (slopes.std(0).max() + 1e-12), 0.3 * u / u.std(0).max()])
    distance = ((features[:, None] - features) ** 2).sum(-1)
    to_seeds = distance[rng.integers(len(u), size=len(counts))][:, None]  # later ones lie far off
    for k in range(1, counts.max()):
        seeds = (to_seeds.min(1) / rng.exponential(size=(len(counts), len(u)))).argmax(-1)
        new = np.where((k < counts)[:, None], distance[seeds], np.inf)
        to_seeds = np.concatenate([to_seeds, new[:, None]], axis=1)
    return to_seeds.argmin(1)


def _jump_guesses(
    u: np.ndarray, t: np.ndarray, slopes: np.ndarray
) -> Iterator[tuple[str, np.ndarray]]:
    """Guess labels from a border between the two runs where the output changes most abruptly."""
    steepness = np.sqrt((slopes**2).mean(0))
    scaled = u * np.sqrt(steepness / (steepness.max() + 1e-300))
    distance = np.sqrt(((scaled[:, None] - scaled) ** 2).sum(-1))
    abrupt = np.where(distance > 1e-9, (t[:, None] - t) / (distance + 0.02), 0)
    high, low = np.unravel_index(abrupt.argmax(), abrupt.shape)
    if len(t) < 4 * (steepness >= 0.05 * steepness.max()).sum() + 6:
        return
    middle = (t[high] + t[low]) / 2
    # The border's normal is the gradient across it, less the output's typical gradient.
    normal = (slopes[high] + slopes[low]) / 2 - np.median(slopes, axis=0)
    for labels in ((u - (u[high] + u[low]) / 2) @ normal > 0, t > middle):
        yield "jump", labels.astype(int)


def _alternate(
    spec: ModelSpec, runs: TrainingData, labels: np.ndarray, start: Parameters, rival: float
) -> MAPFit | None:
    """Alternate between hyperparameters and labels. Give up if that stalls short of `rival`."""
    last = -np.inf
    for _ in range(_ROUNDS):
        if np.ptp(labels) == 0:
            return None
        fit = NegLogPosterior(spec, runs, labels).minimise(start, _EVALUATIONS // 2)
        if fit.log_posterior < min(rival, last + _PROGRESS):
            return None
        start, before, labels, last = fit.parameters, labels, relabel(fit, runs), fit.log_posterior
        if (labels == before).all():
            break
    if np.ptp(labels) == 0 or last < rival - _PROGRESS:
        return None
    return fit_pieces(replace(spec, noise=False), runs, labels, start)


def fit_pieces(
    spec: ModelSpec, runs: TrainingData, labels: np.ndarray, start: Parameters
) -> MAPFit:
    """Fit a piecewise model, and include the probability of its labels in its evidence."""
    fit = NegLogPosterior(spec, runs, labels).minimise(start, _EVALUATIONS)
    if spec.join == "jump":
        return replace(fit, log_posterior=fit.log_posterior + border(runs, labels)[3])
    K, residuals, total = fit.covariance(runs), fit.residuals(runs), fit.log_posterior
    for k in np.unique(labels):
        own, others = labels == k, labels != k
        weights = _solve(K[own][:, own], K[own][:, others]).T
        covariance = K[others][:, others] - weights @ K[own][:, others]
        side = np.full(others.sum(), -SIGNS[spec.join])
        total += ep_sites(weights @ residuals[own], covariance, residuals[others], side, 1)[2]
    return replace(fit, log_posterior=total)


def relabel(fit: MAPFit, runs: TrainingData) -> np.ndarray:
    """Move each run to the piece that explains it best, given the other runs."""
    K, residuals, labels = fit.covariance(runs), fit.residuals(runs), fit.labels
    least = fit.amplitude * fit.noise(runs)
    for _ in range(3):
        odds = []
        for k in np.unique(labels):
            own = labels == k
            right = np.column_stack([K[own], residuals[own], np.eye(own.sum())])
            solved = _solve(K[own][:, own], right)
            alpha, precision = solved[:, len(K)], solved[:, len(K) + 1 :].diagonal()
            error = residuals - alpha @ K[own]
            variance = K.diagonal() - (K[own] * solved[:, : len(K)]).sum(0)
            error[own], variance[own] = alpha / precision, 1 / precision
            std = np.sqrt(np.maximum(variance, least))
            # Student's t with 4 degrees of freedom, since a wrong label spoils nearby predictions.
            z = error / std
            density = -2.5 * np.log1p(z**2 / 4) - np.log(std)
            if fit.spec.join in SIGNS:
                density -= np.log(special.stdtr(4, SIGNS[fit.spec.join] * z) + 1e-300)
            odds.append(density)
        before, labels = labels, np.unique(np.argmax(odds, axis=0), return_inverse=True)[1]
        if (labels == before).all():
            break
    return labels


def extend_labels(fit: MAPFit, runs: TrainingData, index: np.ndarray) -> MAPFit:
    """Label all the runs, given a fit to those at `index`."""
    if not fit.spec.join or len(index) == len(runs.y):
        return fit
    K, residuals, labels = fit.covariance(runs), fit.residuals(runs), fit.labels
    owners = (index[labels == k] for k in np.unique(labels))
    values = np.array([K[:, own] @ _solve(K[own][:, own], residuals[own]) for own in owners])
    sign = SIGNS.get(fit.spec.join)
    nearest = (sign * values if sign else -abs(values - residuals)).argmax(0)
    nearest[index] = labels
    labels = relabel(replace(fit, labels=nearest), runs)
    return replace(fit, labels=labels if labels.any() else nearest)


def border(
    runs: TrainingData, labels: np.ndarray
) -> tuple[MAPFit, TrainingData, CensoredData, float]:
    """Fit a GP that is positive at the runs labelled 1, and negative at the rest.

    Returns:
        Its fit, empty training data, the censored runs, and their log probability.
    """
    side, zeros = 2.0 * labels - 1, np.zeros(len(labels))
    blank = TrainingData(runs.coordinates, runs.x, zeros, zeros)
    base = NegLogPosterior(ModelSpec("rbf", trend=True), blank).unfitted()
    lengthscale = base.parameters["lengthscale"] - 0.7  # about half the prior's
    options = []
    for trend in ([14.0, 0.0], [9.0, 7.0], [2.0, 2.0]):  # flat, gently curved, any shape
        parameters = base.parameters | {"trend": np.array(trend), "lengthscale": lengthscale}
        fit = replace(base, parameters=parameters, constant=0.2 * np.exp(trend[0]) + 1)
        K = fit.prior(blank) + 1e-10 * fit.constant * np.eye(len(side))
        options.append((fit, ep_sites(zeros, K, zeros, side, 1)[2]))
    fit, evidence = max(options, key=lambda option: option[1])
    return fit, blank.take(np.arange(0)), CensoredData(runs.x, zeros, side), evidence


def _solve(K: np.ndarray, right: np.ndarray) -> np.ndarray:
    return linalg.lu_solve(linalg.lu_factor(K, check_finite=False), right, check_finite=False)

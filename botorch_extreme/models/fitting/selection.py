"""Model selection: a greedy forward search over specifications, by penalised log posterior."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from botorch_extreme.core.arrays import Parameters
from botorch_extreme.models.fitting.pieces import extend_labels, fit_pieces, piecewise_fits
from botorch_extreme.models.fitting.posterior import NUGGET, MAPFit, NegLogPosterior, score
from botorch_extreme.models.fitting.spec import ModelSpec, TrainingData
from botorch_extreme.models.fitting.windows import WINDOWS, starts

SAMPLE = 200  # hyperparameters are learned from at most this many runs
EVALUATIONS = 30  # of the evidence, for each model
_RUNS_PER_WARP_PARAMETER = 1.75
_SECOND_ROUND = 4  # features tried again on top of the best
_FINALISTS = 3
_SMOOTH_ENOUGH = 1e-3  # a leave-one-out error below which neither noise nor pieces are sought
_ROUGH = 0.02  # a leave-one-out error above which the runs have not resolved the response
_ROUGH_RUNS = 25  # with fewer, even a smooth response is seldom resolved
_LEAST_SYMMETRY = 0.95  # the correlation of the results with predictions at their mirror images
_PROMISING = 15.0  # how far a model's score may trail the best, and the model still be refined
_JUMP_MARGIN = 0.1  # any positive margin ranks a jump above the regime that it replaces

_KERNELS = [{"kernel": "rbf"}, {"kernel": "matern52"}]
_FEATURES = ("input_warp", "trend")
_JOINT_FEATURES = ("oblique", "additive")  # these need several inputs


def is_rough(fit: MAPFit, runs: TrainingData) -> bool:
    """Return whether a model of one piece still predicts poorly, from a fair number of runs.

    What a coarse model leaves over may be rough and yet small, so it does not count.
    """
    if len(runs.y) < _ROUGH_RUNS or fit.spec.join or runs.trends or not np.ptp(runs.y):
        return False
    return _loo_error(fit, runs) > _ROUGH


def select(runs: TrainingData, warps: list[str], *, pieces: bool) -> list[MAPFit]:
    """Fit the promising models, and return them with the best first.

    Args:
        runs: The runs.
        warps: The transforms of the output to choose among. The first is the start.
        pieces: Whether to try models with kinks or a jump.
    """
    if not np.ptp(runs.y):
        return [NegLogPosterior(ModelSpec(warp=warps[0]), runs).unfitted()]
    index, sample = sample_of(runs)
    search = _Search(sample, warps)
    search.attempt(search.best, warp="log")
    fits = []
    if len(index) >= runs.coordinates.dim + 4:
        search.grow()
        if _loo_error(search.best, sample) > _SMOOTH_ENOUGH:
            search.try_symmetry()
            if not runs.is_noiseless:
                search.try_noise()
            if is_rough(search.best, sample):
                for fit in sorted(search.fits.values(), key=score)[-_FINALISTS:]:
                    search.attempt(fit, kernel="matern32")
            smooth = search.best
            search.try_window()
            if pieces:
                fits = [*_with_pieces(smooth, sample), *_as_jump(search.best, sample)]
    if sample is not runs:
        fits = [extend_labels(fit, runs, index) for fit in fits if score(fit) > score(search.best)]
    if np.any(sample.noiseless) and not _interpolates(search.best, sample):
        search.try_rough()
    fits = [*search.fits.values(), *fits]
    fits = [fit for fit in fits if _interpolates(fit, sample)] or fits
    return sorted(fits, key=score, reverse=True)


def select_quickly(runs: TrainingData, warps: list[str]) -> list[MAPFit]:
    """Fit a few smooth models, at a small part of the cost of `select`, and return the best."""
    if not np.ptp(runs.y):
        return select(runs, warps, pieces=False)
    search = _Search(sample_of(runs)[1], warps)
    search.attempt(search.best, warp="log")
    if len(runs.y) >= runs.coordinates.dim + 4:
        changes: list[dict[str, Any]] = [{"trend": True}, {"kernel": "rbf"}]
        for change in changes if runs.is_noiseless else [*changes, {"noise": True}]:
            search.attempt(search.best, **change)
    return [search.best]


def add_features(fit: MAPFit, runs: TrainingData, *, pieces: bool) -> list[MAPFit]:
    """Try trends, windows and kinks in the few inputs that a model of many has picked out."""
    search = _Search(runs, [fit.spec.warp], fit)
    changes: list[dict[str, Any]] = [{"trend": True}, {"additive": True}, *_KERNELS]
    for change in changes:
        search.attempt(search.best, **change)
    smooth, fits = search.best, []
    if _loo_error(smooth, runs) > _SMOOTH_ENOUGH:
        search.try_window()
        fits = _with_pieces(smooth, runs) if pieces else []
    fits += search.fits.values()
    return [each for each in fits if each is not fit and _interpolates(each, runs)]


def sample_of(runs: TrainingData, most: int = SAMPLE) -> tuple[np.ndarray, TrainingData]:
    """Return the indices and data of at `most` so many runs, evenly ranked, with both extremes."""
    if (count := len(runs.y)) <= most:
        return np.arange(count), runs
    index = runs.y.argsort(kind="stable")[np.linspace(0, count - 1, most).astype(int)]
    return index, runs.take(index)


def _interpolates(fit: MAPFit, runs: TrainingData) -> bool:
    """Return whether a fit passes through the runs that were stated to be noiseless.

    Given a large enough amplitude, even the nugget stands in for noise.
    """
    if not np.any(runs.noiseless):
        return True
    nugget = NUGGET * fit.constant * fit.amplitude / fit.residuals(runs).var()
    return nugget < _SMOOTH_ENOUGH**2 and not (fit.spec.noise and runs.is_noiseless)


def _affordable(spec: ModelSpec, runs: TrainingData) -> bool:
    """Return whether the runs amply outnumber the hyperparameters of the warps and directions.

    Otherwise those alone can pass through every run, and the model is overconfident.
    """
    count, dim = runs.x.shape
    flexible = dim * (spec.input_warp + spec.oblique)
    if spec.subspace:
        return not flexible
    return not flexible or count - dim - 1 >= _RUNS_PER_WARP_PARAMETER * flexible


class _Search:
    """A greedy search among smooth models."""

    def __init__(self, runs: TrainingData, warps: list[str], first: MAPFit | None = None) -> None:
        self._runs, self._warps = runs, warps
        first = first or NegLogPosterior(ModelSpec(warp=warps[0]), runs).minimise({}, EVALUATIONS)
        self.fits = {first.spec: first}

    @property
    def best(self) -> MAPFit:
        return max(self.fits.values(), key=score)

    def attempt(self, parent: MAPFit, **change: Any) -> float:
        """Fit a changed model from its parent's hyperparameters, and return the gain in score."""
        spec = replace(parent.spec, **change)
        if spec.warp not in self._warps or not _affordable(spec, self._runs):
            return -np.inf
        if spec not in self.fits:
            start = self._start(parent, spec)
            self.fits[spec] = NegLogPosterior(spec, self._runs).minimise(start, EVALUATIONS)
        return score(self.fits[spec]) - score(parent)

    def _try_all(self, changes: Sequence[Mapping[str, Any]]) -> np.ndarray:
        parent = self.best
        return np.array([self.attempt(parent, **change) for change in changes])

    def grow(self) -> None:
        """Try each feature on the best model, combine the best, and review earlier choices."""
        self._try_all(_KERNELS)
        names = list(_FEATURES)
        if not self._runs.is_noiseless:
            names.append("noise")
        if self._runs.coordinates.dim > 1:
            names += _JOINT_FEATURES
        changes = [{name: True} for name in names]
        gains = self._try_all(changes)
        if (gains > 0).any():
            for i in np.argsort(-gains, kind="stable")[1 : 1 + _SECOND_ROUND]:
                self.attempt(self.best, **changes[i])
            # The choice of warp may have stood in for a feature that came later.
            self._try_all([{"warp": w} | s for w in self._warps for s in ({}, {"kernel": "rbf"})])
            self._try_all(_KERNELS)
        for fit in sorted(self.fits.values(), key=score)[-_FINALISTS:]:
            loss = NegLogPosterior(fit.spec, self._runs)
            self.fits[fit.spec] = loss.minimise(fit.parameters, 3 * EVALUATIONS)

    def try_symmetry(self) -> None:
        """Try an even or an odd model, if the best one's predictions hint at it."""
        parent, runs = self.best, self._runs
        mirrored = parent.predict(runs, -runs.x)
        symmetry = np.corrcoef(parent.residuals(runs), mirrored)[0, 1] if np.ptp(mirrored) else 0
        if abs(symmetry) < _LEAST_SYMMETRY:
            return
        self.attempt(parent, symmetry=int(np.sign(symmetry)), input_warp=False)
        if self.best.spec.symmetry:
            self._try_all([{"warp": "none"}, {"trend": True}])
            self._try_all(_KERNELS)

    def try_noise(self) -> None:
        """Restart from smooth, noisy models: they are another mode of the posterior."""
        before = self.best
        for warp in self._warps:
            spec = ModelSpec("rbf", warp, input_warp=True, noise=True)
            spec = spec if _affordable(spec, self._runs) else replace(spec, input_warp=False)
            self._restart(spec, {"lengthscale": np.maximum(before.parameters["lengthscale"], 1.0)})
        if self.best is not before:
            self.grow()
        for parent in {fit.spec: fit for fit in (before, self.best)}.values():
            # Noise about as large as the leave-one-out errors, on a smoother function.
            size = (0.3 * _loo_error(parent, self._runs)) ** 2 * parent.residuals(self._runs).var()
            start = parent.parameters | {"noise": np.log([size / parent.amplitude + 1e-11])}
            spec = replace(parent.spec, kernel="rbf", noise=True, relative=False)
            self._restart(spec, start)
        if self.best.spec.warp != "log" and "none" in self._warps:
            start = {name: value for name, value in start.items() if name != "amplitude"}
            self._restart(replace(spec, warp="none", relative=True), start)
        if self.best.spec.noise:
            self._try_all([{"kernel": "rbf"}, {"trend": True}, {"noise": False, "relative": False}])

    def try_rough(self) -> None:
        """Restart from a trend and a short lengthscale, which pass through any runs."""
        start = {"lengthscale": np.full(self._runs.coordinates.dim, -5.0)}
        self._restart(ModelSpec(warp=self._warps[0], trend=True), start)

    def try_window(self) -> None:
        """Try a smooth model plus a peak or another regime, placed where the runs fit worst."""
        before, runs = self.best, self._runs
        warp = before.spec.warp
        start = {name: value for name, value in before.parameters.items() if name == "power"}
        u, t = replace(before, parameters=start).places(runs), runs.warp(warp).forward(runs.y)
        if len(u) < 2 * u.shape[1] + 8:
            return
        # Noise at first smooths the posterior, so that the window can still move.
        start |= {"window_variance": np.zeros(1), "noise": np.full(1, -6.0)}
        spec = ModelSpec("rbf", warp, trend=True, noise=True, subspace=before.spec.subspace)
        places = starts(u, t, _loo(before, runs)[1])
        tries = [self._restart(replace(spec, window=kind), start | place) for kind, place in places]
        if not tries or score(fit := max(tries, key=score)) < score(before) - 2 * _PROMISING:
            return
        spec = fit.spec
        fit = self._restart(spec, fit.parameters)
        fit = max(fit, self._restart(replace(spec, noise=False), fit.parameters), key=score)
        for change in ({"kernel": "matern52"}, {"input_warp": True}, {"oblique": True}):
            if self.attempt(fit, **change) > 0:
                fit = self.fits[replace(fit.spec, **change)]
        self._restart(replace(fit.spec, noise=False), fit.parameters)

    def _restart(self, spec: ModelSpec, start: Parameters) -> MAPFit:
        fit = NegLogPosterior(spec, self._runs).minimise(start, EVALUATIONS * 3 // 2)
        self.fits[spec] = max(fit, self.fits.get(spec, fit), key=score)
        return self.fits[spec]

    def _start(self, parent: MAPFit, spec: ModelSpec) -> Parameters:
        start, old = dict(parent.parameters), parent.spec
        if spec.warp != old.warp:
            start.pop("amplitude", None)
        if spec.oblique > old.oblique:
            steepest = np.linalg.svd(parent.slopes(self._runs), full_matrices=False)[2][0]
            rate = np.linalg.norm(steepest * np.exp(-start["lengthscale"]))
            start["direction"] = rate * steepest
            start["lengthscale"] = start["lengthscale"] + 0.7  # about twice as long
        if spec.additive > old.additive or spec.trend > old.trend:
            start["lengthscale"] = np.minimum(start["lengthscale"], 2.0)
        return start


def _with_pieces(smooth: MAPFit, runs: TrainingData) -> list[MAPFit]:
    """Return the piecewise models that beat the best `smooth` one, after refining their best."""
    fits = piecewise_fits(smooth, runs)
    best = max(fits, key=score, default=None)
    if best is not None and score(best) > score(smooth) - _PROMISING:
        changes: list[dict[str, Any]] = [{"kernel": "matern52"}]
        for change in [*changes, {"input_warp": True}, {"additive": True}, {"noise": True}]:
            spec = replace(best.spec, **change)
            if not (spec.subspace and spec.input_warp):
                fits.append(fit_pieces(spec, runs, best.labels, best.parameters))
                best = max(best, fits[-1], key=score)
    # Any outlying run can form a piece of its own, so these fits are kept only if they win.
    return [fit for fit in fits if score(fit) > score(smooth)]


def _as_jump(fit: MAPFit, runs: TrainingData) -> list[MAPFit]:
    """Refit a change of regime as a jump that outscores it, if few runs lie in the transition.

    The regime's plane may then lie anywhere between the runs on either side, and a point estimate
    would hide that. The jump's border keeps that uncertainty, which draws runs to it.
    """
    if fit.spec.window != "regime":
        return []
    g = WINDOWS["regime"].window(fit.parameters, runs.coordinates(runs.x, fit.parameters))[0]
    labels = (g > 0.5).astype(int)
    if (abs(g - 0.5) < 0.45).sum() > runs.coordinates.dim or not np.ptp(labels):
        return []
    spec = replace(fit.spec, window="", join="jump")
    jump = fit_pieces(spec, runs, labels, fit.parameters)
    bonus = max(score(fit) - score(jump) + _JUMP_MARGIN, 0)
    return [replace(jump, log_posterior=jump.log_posterior + bonus)]


def _loo(fit: MAPFit, runs: TrainingData) -> tuple[np.ndarray, np.ndarray]:
    """Return the latent leave-one-out errors, as they are and in standard deviations."""
    precision = np.linalg.inv(fit.covariance(runs))
    errors = precision @ fit.residuals(runs) / precision.diagonal()
    return errors, errors * np.sqrt(abs(precision.diagonal()))


def _loo_error(fit: MAPFit, runs: TrainingData) -> float:
    """Return the typical leave-one-out error, as a share of the spread of the latent values."""
    return float(_loo(fit, runs)[0].std() / fit.residuals(runs).std())

"""Choose the surrogate's forms by their evidence, adding one feature at a time."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from botorch_extreme.models.arrays import Parameters
from botorch_extreme.models.evidence import Evidence, Fit, Form, Runs
from botorch_extreme.models.pieces import extend_labels, fit_pieces, piecewise_fits

_SAMPLE = 200  # hyperparameters are learned from at most this many runs
_EVALUATIONS = 30  # of the evidence, for each form
_CHARGE = 1.0  # for each hyperparameter, and twice for noise
_RUNS_PER_SHAPE = 1.75
_SECOND_ROUND = 4  # features tried again on top of the best
_FINALISTS = 3
_SMOOTH_ENOUGH = 1e-3  # a leave-one-out error below which neither noise nor pieces are sought
_LIKENESS = 0.95  # the least correlation between results and predictions at their mirror images
_PROMISING = 15.0  # how far behind a form with pieces may be, and still be refined

_SHAPES = ("rbf", "matern52", "matern32")
_FEATURES = ("bend", "trend", "noise")
_JOINT_FEATURES = ("oblique", "ridge", "additive")
_FIXED_WARPS = ("none", "log")
_LEARNED_WARPS = ("gentle", "spline", "power")


def score(fit: Fit) -> float:
    """The log posterior density, less a charge for each hyperparameter."""
    count = sum(len(values) for values in fit.parameters.values())
    return fit.log_posterior - _CHARGE * (count + fit.form.noise)


def select(runs: Runs, warps: list[str], *, pieces: bool) -> list[Fit]:
    """Fit the promising forms, and return them with the best first.

    Args:
        runs: The runs.
        warps: The transforms of the output to choose among. The first is the start.
        pieces: Whether to try forms with kinks or a jump.
    """
    if not np.ptp(runs.y):
        return [Evidence(Form(warp=warps[0]), runs).unfitted()]
    index, sample = np.arange(len(runs.y)), runs
    if len(index) > _SAMPLE:  # evenly through the results, so that both extremes are in
        index = runs.y.argsort(kind="stable")[np.linspace(0, len(index) - 1, _SAMPLE).astype(int)]
        sample = runs.take(index)
    search = _Search(sample, warps)
    search.attempt(search.best, warp="log")
    fits = []
    if len(index) >= runs.coordinates.dim + 4:
        search.grow()
        if _miss(search.best, sample) > _SMOOTH_ENOUGH:
            search.suspect_symmetry()
            search.suspect_noise()
            fits = _with_pieces(search.best, sample) if pieces else []
    if sample is not runs:
        fits = [extend_labels(fit, runs, index) for fit in fits if score(fit) > score(search.best)]
    return sorted([*search.fits.values(), *fits], key=score, reverse=True)


def _affordable(form: Form, runs: Runs) -> bool:
    """Whether the runs outnumber the learned shapes well enough.

    Otherwise the shapes alone can pass through every run, and the model is sure, and wrong.
    """
    count, dim = runs.x.shape
    shapes = sum(len(mean) for mean, _ in runs.warp(form.warp).priors().values())
    shapes += dim * (form.bend + form.oblique + form.ridge)
    return not shapes or count - dim - 1 >= _RUNS_PER_SHAPE * shapes


class _Search:
    """A greedy search among smooth forms."""

    def __init__(self, runs: Runs, warps: list[str]) -> None:
        self._runs, self._warps = runs, warps
        first = Form(warp=warps[0])
        self.fits = {first: Evidence(first, runs).maximise({}, _EVALUATIONS)}

    @property
    def best(self) -> Fit:
        return max(self.fits.values(), key=score)

    def attempt(self, parent: Fit, **change: Any) -> float:
        """Fit a changed form from its parent's hyperparameters, and return the gain in score."""
        form = replace(parent.form, **change)
        if form.warp not in self._warps or not _affordable(form, self._runs):
            return -np.inf
        if form not in self.fits:
            start = self._start(parent, form)
            self.fits[form] = Evidence(form, self._runs).maximise(start, _EVALUATIONS)
        return score(self.fits[form]) - score(parent)

    def _each(self, changes: list[dict[str, Any]]) -> np.ndarray:
        parent = self.best
        return np.array([self.attempt(parent, **change) for change in changes])

    def grow(self) -> None:
        """Try each feature on the best form, stack the most helpful, and review earlier choices."""
        shapes: list[dict[str, Any]] = [{"shape": shape} for shape in _SHAPES]
        self._each(shapes)
        names = _FEATURES + _JOINT_FEATURES * (self._runs.coordinates.dim > 1)
        changes: list[dict[str, Any]] = [{name: True} for name in names]
        changes += [{"warp": warp} for warp in self._warps if warp in _LEARNED_WARPS]
        gains = self._each(changes)
        if gains.max() > 0:
            for i in np.argsort(-gains, kind="stable")[1 : 1 + _SECOND_ROUND]:
                self.attempt(self.best, **changes[i])
            # A learned warp may have stood in for a feature that came later.
            self._each([{"warp": w} | s for w in _FIXED_WARPS for s in ({}, {"shape": "rbf"})])
            self._each(shapes)
        for fit in sorted(self.fits.values(), key=score)[-_FINALISTS:]:
            evidence = Evidence(fit.form, self._runs)
            self.fits[fit.form] = evidence.maximise(fit.parameters, 3 * _EVALUATIONS)

    def suspect_symmetry(self) -> None:
        """Try an even or an odd form, if the best one's predictions hint at it."""
        parent, runs = self.best, self._runs
        mirrored = parent.predict(runs, -runs.x)
        likeness = np.corrcoef(parent.residuals(runs), mirrored)[0, 1] if np.ptp(mirrored) else 0
        if abs(likeness) < _LIKENESS:
            return
        sign, warp = int(np.sign(likeness)), parent.form.warp
        if sign < 0 and warp in _LEARNED_WARPS:
            warp = "odd" if "odd" in self._warps else "none"
        self.attempt(parent, mirror=sign, bend=False, warp=warp)
        if self.best.form.mirror:
            self._each([{"warp": "odd" if sign < 0 else "none"}, {"trend": True}])
            self._each([{"shape": shape} for shape in _SHAPES])

    def suspect_noise(self) -> None:
        """Start afresh from smooth and noisy forms, which no climb from a rough one reaches."""
        before = self.best
        for warp in (warp for warp in _FIXED_WARPS if warp in self._warps):
            form = Form("rbf", warp, bend=True, noise=True)
            form = form if _affordable(form, self._runs) else replace(form, bend=False)
            self._restart(form, {"length": np.maximum(before.parameters["length"], 1.0)})
        if self.best is not before:
            self.grow()
        for parent in {fit.form: fit for fit in (before, self.best)}.values():
            # Noise about as large as the leave-one-out errors, on a smoother function.
            size = (0.3 * _miss(parent, self._runs)) ** 2 * parent.residuals(self._runs).var()
            start = parent.parameters | {"noise": np.log([size / parent.amplitude + 1e-11])}
            smoother = _SHAPES[max(_SHAPES.index(parent.form.shape) - 1, 0)]
            form = replace(parent.form, shape=smoother, noise=True, relative=False)
            self._restart(form, start)
        if self.best.form.warp != "log" and "none" in self._warps:
            start = {name: value for name, value in start.items() if name != "amplitude"}
            self._restart(replace(form, warp="none", relative=True), start)
        if self.best.form.noise:
            self._each([{"shape": "rbf"}, {"trend": True}, {"noise": False, "relative": False}])

    def _restart(self, form: Form, start: Parameters) -> None:
        fit = Evidence(form, self._runs).maximise(start, _EVALUATIONS * 3 // 2)
        self.fits[form] = max(fit, self.fits.get(form, fit), key=score)

    def _start(self, parent: Fit, form: Form) -> Parameters:
        start, old = dict(parent.parameters), parent.form
        if form.warp != old.warp:
            start.pop("amplitude", None)
            start.pop("spline", None)
        if form.oblique > old.oblique or form.ridge > old.ridge:
            steepest = np.linalg.svd(parent.slopes(self._runs), full_matrices=False)[2][0]
            rate = np.linalg.norm(steepest * np.exp(-start["length"]))
            start["axis" if form.oblique > old.oblique else "ridge"] = rate * steepest
            start["length"] = start["length"] + 0.7
        if form.additive > old.additive or form.trend > old.trend:
            start["length"] = np.minimum(start["length"], 2.0)
        return start


def _with_pieces(smooth: Fit, runs: Runs) -> list[Fit]:
    """Forms with pieces, the best of them refined if it comes near the best `smooth` one."""
    fits = piecewise_fits(smooth, runs)
    best = max(fits, key=score, default=None)
    if best is not None and score(best) > score(smooth) - _PROMISING:
        labels = best.labels
        changes: list[dict[str, Any]] = [{"shape": "matern52"}]
        for change in changes + [{name: True} for name in ("bend", "additive", "noise")]:
            fits.append(fit_pieces(replace(best.form, **change), runs, labels, best.parameters))
            best = max(best, fits[-1], key=score)
    return fits


def _miss(fit: Fit, runs: Runs) -> float:
    """The typical leave-one-out error, as a share of the spread of the latent values."""
    precision = np.linalg.inv(fit.covariance(runs))
    residuals = fit.residuals(runs)
    return float(np.std(precision @ residuals / precision.diagonal()) / residuals.std())

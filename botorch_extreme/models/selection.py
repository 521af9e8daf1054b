"""Choose the surrogate's forms by their evidence, adding one feature at a time."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from botorch_extreme.models.arrays import Parameters
from botorch_extreme.models.evidence import Evidence, Fit, Form, Runs
from botorch_extreme.models.pieces import piecewise_fits, refit

CFG: dict[str, Any] = dict(penalty=1.0, noise=4.0, rounds=2, iterations=30, features=["bend", "trend", "oblique", "ridge", "additive", "detail", "spline", "gentle", "power", "noise"], temperature=2.0, members=3)


def score(fit: Fit) -> float:
    """The log posterior density, less a charge for each hyperparameter."""
    count = sum(len(values) for values in fit.parameters.values())
    return fit.log_posterior - CFG["penalty"] * count - CFG["noise"] * fit.form.noise


class _Search:
    def __init__(self, runs: Runs, warps: list[str]) -> None:
        self.runs, self.warps = runs, warps
        self.fits: dict[Form, Fit] = {}

    @property
    def best(self) -> Fit:
        return max(self.fits.values(), key=score)

    def attempt(self, parent: Fit, **change: Any) -> float:
        """Fit a changed form from its parent's hyperparameters, and return the gain in score."""
        form = replace(parent.form, **change)
        if form.warp not in self.warps:
            return -np.inf
        if form not in self.fits:
            start = self._start(parent, form)
            self.fits[form] = Evidence(form, self.runs).maximise(start, CFG["iterations"])
        return score(self.fits[form]) - score(parent)

    def _start(self, parent: Fit, form: Form) -> Parameters:
        start = dict(parent.parameters)
        if form.warp != parent.form.warp:
            start.pop("amplitude", None)
            start.pop("spline", None)
        if form.oblique > parent.form.oblique or form.ridge > parent.form.ridge:
            direction = self._direction(parent)
            rate = np.linalg.norm(direction * np.exp(-start["length"]))
            start["axis" if form.oblique > parent.form.oblique else "ridge"] = rate * direction
            start["length"] = start["length"] + 0.7
        if form.additive > parent.form.additive or form.trend > parent.form.trend:
            start["length"] = np.minimum(start["length"], 2.0)
        return start

    def _direction(self, fit: Fit) -> np.ndarray:
        """The direction in which the fitted function is steepest, on average over the runs."""
        return np.linalg.svd(fit.slopes(self.runs), full_matrices=False)[2][0]


def select(runs: Runs, warps: list[str], pieces: bool) -> list[Fit]:
    """Fit the promising forms, and return them with the best first."""
    n, dim = runs.x.shape
    search = _Search(runs, warps)
    first = Form(warp=warps[0])
    if not np.ptp(runs.y):
        return [Evidence(first, runs).unfitted()]
    search.fits[first] = Evidence(first, runs).maximise({}, CFG["iterations"])
    search.attempt(search.best, warp="log")
    if n < dim + 4:
        return sorted(search.fits.values(), key=score, reverse=True)
    parent = search.best
    for shape in ("rbf", "matern32"):
        search.attempt(parent, shape=shape)
    changes = [{"warp": f} if f in ("spline", "gentle", "power") else {f: True} for f in CFG["features"] if dim > 1 or f not in ("oblique", "ridge", "additive")]
    parent = search.best
    gains = [search.attempt(parent, **change) for change in changes]
    order = np.argsort(gains)[::-1]
    if search.best is not parent:
        for i in order[1:CFG.get("second", 5)]:
            search.attempt(search.best, **changes[i])
        parent = search.best
        # A learned warp may have stood in for a feature that came later.
        for warp in ("none", "log"):
            search.attempt(parent, warp=warp)
            search.attempt(parent, warp=warp, shape="rbf")
        parent = search.best
        for shape in ("rbf", "matern52", "matern32"):
            search.attempt(parent, shape=shape)
    for best in sorted(search.fits.values(), key=score)[-CFG.get("finalists", 3):]:
        search.fits[best.form] = Evidence(best.form, runs).maximise(best.parameters, 3 * CFG["iterations"])
    fits = list(search.fits.values())
    if pieces and CFG.get("pieces", True) and _miss(search.best, runs) > 1e-3:
        found = piecewise_fits(search.best, runs)
        fits += found
        top = max(found, key=score, default=None)
        if top is not None and score(top) > score(search.best) - 15:
            parent = top
            for change in CFG.get("vary", ({"shape": "matern52"}, {"bend": True}, {"additive": True}, {"noise": True})):
                fits.append(refit(replace(parent.form, **change), runs, top.labels, parent.parameters, CFG["iterations"]))
                parent = max(parent, fits[-1], key=score)
    return sorted(fits, key=score, reverse=True)


def _miss(fit: Fit, runs: Runs) -> float:
    """The typical leave-one-out error, as a share of the spread of the latent values."""
    precision = np.linalg.inv(fit.prior(runs) / fit.amplitude + np.diag(fit.noise(runs)))
    residuals = fit.residuals(runs)
    return float(np.std(precision @ residuals / precision.diagonal()) / residuals.std())

"""Choose the surrogate's forms by their evidence, adding one feature at a time."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from botorch_extreme.models.arrays import Parameters
from botorch_extreme.models.evidence import Evidence, Fit, Form, Runs

CFG: dict[str, Any] = dict(penalty=1.0, noise=4.0, rounds=2, iterations=30, features=["bend", "trend", "oblique", "ridge", "additive", "detail", "spline", "power", "noise"], temperature=2.0, members=3)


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
        import torch
        from botorch_extreme.models.member import Member
        member = Member(fit, self.runs)
        with torch.enable_grad():
            u = member._u.clone().requires_grad_(True)
            (slopes,) = torch.autograd.grad((member._prior(u, member._u) @ member._alpha).sum(), u)
        direction = np.linalg.svd(slopes.numpy(), full_matrices=False)[2][0]
        return direction


def select(runs: Runs, warps: list[str]) -> list[Fit]:
    """Fit the promising forms, and return them with the best first."""
    n, dim = runs.x.shape
    search = _Search(runs, warps)
    first = Form(warp=warps[0])
    if not np.ptp(runs.y):
        priors = Evidence(first, runs).priors
        return [Fit(first, runs.warp(first.warp), {k: mean for k, (mean, _) in priors.items()}, 0)]
    search.fits[first] = Evidence(first, runs).maximise({}, CFG["iterations"])
    search.attempt(search.best, warp="log")
    if n < dim + 4:
        return sorted(search.fits.values(), key=score, reverse=True)
    parent = search.best
    for shape in ("rbf", "matern32"):
        search.attempt(parent, shape=shape)
    changes = [{"warp": f} if f in ("spline", "power") else {f: True} for f in CFG["features"] if dim > 1 or f not in ("oblique", "ridge", "additive")]
    parent = search.best
    gains = [search.attempt(parent, **change) for change in changes]
    order = np.argsort(gains)[::-1]
    if search.best is not parent:
        for i in order[1:CFG.get("second", 5)]:
            search.attempt(search.best, **changes[i])
        parent = search.best
        for shape in ("rbf", "matern52", "matern32"):
            search.attempt(parent, shape=shape)
        if parent.form.warp == "none":
            search.attempt(search.best, warp="log")
    best = search.best
    search.fits[best.form] = Evidence(best.form, runs).maximise(best.parameters, 2 * CFG["iterations"])
    return sorted(search.fits.values(), key=score, reverse=True)

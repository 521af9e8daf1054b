"""The marginal likelihood of one form of surrogate, and its maximisation."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from scipy import optimize
from scipy.linalg import lapack

from botorch_extreme.models.arrays import Parameters, Priors
from botorch_extreme.models.coordinates import Coordinates
from botorch_extreme.models.kernels import Additive, Detail, Joint, Ridge, Term, Trend
from botorch_extreme.models.warps import WARPS, Warp

NUGGET = 1e-12  # of the prior variance: only enough to keep the factorisation stable
_STEP = 1e-6
_REACH = 5.0  # prior standard deviations that a hyperparameter may stray


@dataclass(frozen=True)
class Form:
    """The discrete choices that make a surrogate."""

    shape: str = "matern52"
    warp: str = "none"
    bend: bool = False
    oblique: bool = False
    trend: bool = False
    ridge: bool = False
    additive: bool = False
    detail: bool = False
    noise: bool = False

    def terms(self) -> list[Term]:
        """The summands of its covariance."""
        optional: list[tuple[bool, Term]] = [
            (self.trend, Trend()),
            (self.ridge, Ridge("matern32" if self.shape == "matern32" else "matern52")),
            (self.additive, Additive(self.shape)),
            (self.detail, Detail()),
        ]
        return [Joint(self.shape, self.oblique), *(term for used, term in optional if used)]


@dataclass
class Runs:
    """Runs without their units.

    Attributes:
        coordinates: The map that standardised the inputs.
        x: `n x d` standardised inputs.
        y: `n` outputs, in units of their range.
        variance: `n` stated noise variances in those units; 0 where there is none.
    """

    coordinates: Coordinates
    x: np.ndarray
    y: np.ndarray
    variance: np.ndarray
    _warps: dict[str, Warp] = field(default_factory=dict)

    def warp(self, name: str) -> Warp:
        """The warp of this name, set up for these outputs."""
        if name not in self._warps:
            self._warps[name] = WARPS[name](self.y)
        return self._warps[name]

    def take(self, index: np.ndarray) -> Runs:
        """Some of the runs."""
        return Runs(self.coordinates, self.x[index], self.y[index], self.variance[index])


@dataclass(frozen=True)
class Fit:
    """A form with its best hyperparameters, and the log posterior density that they reach."""

    form: Form
    warp: Warp
    parameters: Parameters
    log_posterior: float


class Evidence:
    """Minus the log posterior density of a form's hyperparameters, with its gradient.

    The latent values t = warp(y) are normal about their mean, with covariance

        amplitude * (sum of terms + (mean prior variance) * (1 + NUGGET I) + noise I) + stated noise

    The amplitude is profiled out unless there is stated noise. The warp's Jacobian makes forms
    with different warps comparable.
    """

    def __init__(self, form: Form, runs: Runs) -> None:
        self.form, self.runs = form, runs
        self.terms, self.warp = form.terms(), runs.warp(form.warp)
        self._shapes = runs.coordinates.priors(form.bend)
        priors: Priors = self._shapes | self.warp.priors()
        for term in self.terms:
            priors |= term.priors(runs.coordinates.dim)
        if form.noise:
            priors["noise"] = (np.full(1, -9.0), 3.5)
        self._stated = None
        if runs.variance.any():  # only with warps that have no learned shape
            self._stated = runs.variance * np.exp(2 * self.warp.log_slope({}, runs.y))
            spread = self.warp.forward({}, runs.y).var() + self._stated.mean()
            priors["amplitude"] = (np.log([spread]), 4.0)
        self.priors = priors
        ends = np.cumsum([len(mean) for mean, _ in priors.values()])
        self._slices = {
            name: slice(end - len(priors[name][0]), end)
            for name, end in zip(priors, ends, strict=True)
        }
        self._mean = np.concatenate([mean for mean, _ in priors.values()])
        self._std = np.concatenate([np.full(len(mean), std) for mean, std in priors.values()])

    def _unpack(self, vector: np.ndarray) -> Parameters:
        return {name: vector[where] for name, where in self._slices.items()}

    def _coordinates(self, p: Parameters) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """The coordinates, and their derivatives in each learned shape by forward differences."""
        x = self.runs.x
        if not self._shapes:
            return x, {}
        nudges = _STEP * np.eye(len(self._shapes) + 1)[1:, :, None, None]
        nudged = {name: p[name] + nudge for name, nudge in zip(self._shapes, nudges, strict=True)}
        u = self.runs.coordinates(np.broadcast_to(x, (len(nudged) + 1, *x.shape)), nudged)
        return u[0], dict(zip(self._shapes, (u[1:] - u[0]) / _STEP, strict=True))

    def __call__(self, vector: np.ndarray) -> tuple[float, np.ndarray]:
        p, y, n = self._unpack(vector), self.runs.y, len(self.runs.y)
        u, du_dshape = self._coordinates(p)
        grams = [term.gram(p, u) for term in self.terms]
        K = sum((gram for gram, _ in grams[1:]), grams[0][0])
        level = K.trace() / n
        K = K + level
        diagonal = K.reshape(-1)[:: n + 1]
        diagonal += NUGGET * level
        if self.form.noise:
            diagonal += np.exp(p["noise"])
        if self._stated is not None:
            diagonal += self._stated * np.exp(-p["amplitude"])
        factor, failed = lapack.dpotrf(K, lower=True, clean=True)
        if failed:
            return 1e10, np.zeros_like(vector)
        log_determinant = 2 * np.log(factor.diagonal()).sum()
        root = lapack.dtrtri(factor, lower=True, overwrite_c=True)[0]

        t = self.warp.forward(p, y)
        white = root @ (t - t.sum() / n)
        alpha, misfit = white @ root, white @ white + 1e-20
        amplitude = misfit / n if self._stated is None else np.exp(p["amplitude"][0])
        z = (vector - self._mean) / self._std
        value = 0.5 * (misfit / amplitude + n * np.log(amplitude) + log_determinant + z @ z)
        value -= self.warp.log_slope(p, y).sum()

        w = 0.5 * (root.T @ root - alpha[:, None] * (alpha / amplitude))
        gradient = self.warp.pullback(p, y, (alpha - alpha.sum() / n) / amplitude)
        if self.form.noise:
            gradient["noise"] = np.exp(p["noise"]) * w.trace()
        if self._stated is not None:
            through_noise = w.diagonal() @ self._stated / amplitude
            gradient["amplitude"] = np.array([0.5 * (n - misfit / amplitude) - through_noise])
        w.reshape(-1)[:: n + 1] += (w.sum() + NUGGET * w.trace()) / n  # through `level`
        du = np.zeros_like(u)
        for _, pullback in grams:
            own, through_u = pullback(w)
            gradient |= own
            du += through_u
        for name, derivative in du_dshape.items():
            gradient[name] = (du * derivative).sum(0)
        return value, np.concatenate([gradient[name] for name in self._slices]) + z / self._std

    def maximise(self, start: Parameters, iterations: int = 40) -> Fit:
        """Climb from `start`. Hyperparameters that it lacks start at their prior means."""
        vector = np.concatenate([start.get(name, mean) for name, (mean, _) in self.priors.items()])
        low, high = self._mean - _REACH * self._std, self._mean + _REACH * self._std
        result = optimize.minimize(
            self,
            vector.clip(low, high),
            jac=True,
            method="L-BFGS-B",
            bounds=optimize.Bounds(low, high),
            options={"maxfun": iterations, "ftol": 1e-4, "gtol": 0.03, "maxcor": 20, "maxls": 8},
        )
        return Fit(self.form, self.warp, self._unpack(result.x), -float(result.fun))

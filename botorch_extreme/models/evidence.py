"""The marginal likelihood of one form of surrogate, and its maximisation."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
from scipy import linalg, optimize
from scipy.linalg import lapack

from botorch_extreme.models.arrays import Parameters, Priors, add_up
from botorch_extreme.models.coordinates import Coordinates
from botorch_extreme.models.kernels import Additive, Joint, Mirrored, Pullback, Ridge, Term, Trend
from botorch_extreme.models.warps import WARPS, Warp

NUGGET = 1e-12  # of the prior variance: only enough to keep the factorisation stable
_STEP = 1e-6
_REACH = 5.0  # prior standard deviations that a hyperparameter may stray


@dataclass(frozen=True)
class Form:
    """The discrete choices that make a surrogate.

    Attributes:
        shape: The kernel.
        warp: The transform of the output.
        bend: Whether each input is bent.
        oblique: Whether distance has a further, learned direction.
        trend: Whether a polynomial is added.
        ridge: Whether a function of one combination of the inputs is added.
        additive: Whether a function of each single input is added.
        mirror: 1 if the output is nearly even about the inputs' medians, -1 if nearly odd.
        noise: Whether the results hold noise that was not stated.
        relative: Whether that noise is in proportion to the output.
        join: How separate pieces make the output: "max", "min", "jump", or "" for one piece.
    """

    shape: str = "matern52"
    warp: str = "none"
    bend: bool = False
    oblique: bool = False
    trend: bool = False
    ridge: bool = False
    additive: bool = False
    mirror: int = 0
    noise: bool = False
    relative: bool = False
    join: str = ""

    def noise_pattern(self, y: np.ndarray) -> np.ndarray:
        """Each run's share of the noise that was not stated."""
        return y * y + 1e-4 if self.relative else np.ones_like(y)

    def terms(self) -> list[Term]:
        """The summands of its covariance."""
        optional: list[tuple[bool, Term]] = [
            (self.trend, Trend()),
            (self.ridge, Ridge("matern32" if self.shape == "matern32" else "matern52")),
            (self.additive, Additive(self.shape)),
        ]
        terms = [Joint(self.shape, self.oblique), *(term for used, term in optional if used)]
        return [Mirrored(tuple(terms), self.mirror)] if self.mirror else terms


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
    """A form with its best hyperparameters.

    Attributes:
        log_posterior: The log density of the runs and the hyperparameters.
        centre: The latent values' prior mean.
        level: The prior variance of a constant about it, as a multiple of `amplitude`.
        amplitude: The factor of the whole covariance.
        labels: The piece that each run lies on: 0 for all, unless the form has pieces.
    """

    form: Form
    warp: Warp
    parameters: Parameters
    log_posterior: float
    centre: float
    level: float
    amplitude: float
    labels: np.ndarray

    def noise(self, runs: Runs) -> np.ndarray:
        """The latent noise variance of each run, as a multiple of `amplitude`."""
        total = np.full(len(runs.y), NUGGET * self.level)
        if self.form.noise:
            total += np.exp(self.parameters["noise"]) * self.form.noise_pattern(runs.y)
        if runs.variance.any():
            total += runs.variance * np.exp(2 * self.warp.log_slope({}, runs.y)) / self.amplitude
        return total

    def prior(self, runs: Runs) -> np.ndarray:
        """The latent covariance of the runs as if on one piece, without noise."""
        u = runs.coordinates(runs.x, self.parameters)
        terms = (term(self.parameters, u, u) for term in self.form.terms())
        return self.amplitude * (add_up(terms) + self.level)

    def covariance(self, runs: Runs) -> np.ndarray:
        """The same, with noise."""
        return self.prior(runs) + np.diag(self.amplitude * self.noise(runs))

    def residuals(self, runs: Runs) -> np.ndarray:
        """The runs' latent values, less the prior mean."""
        return self.warp.forward(self.parameters, runs.y) - self.centre

    def _weights(self, runs: Runs) -> np.ndarray:
        K = self.covariance(runs) / self.amplitude
        return linalg.lu_solve(linalg.lu_factor(K), self.residuals(runs))

    def predict(self, runs: Runs, x: np.ndarray) -> np.ndarray:
        """The latent posterior mean at standardised inputs, less the prior mean."""
        a, b = (runs.coordinates(each, self.parameters) for each in (x, runs.x))
        terms = (term(self.parameters, a, b) for term in self.form.terms())
        return (add_up(terms) + self.level) @ self._weights(runs)

    def slopes(self, runs: Runs) -> np.ndarray:
        """The `n x d` gradient of the latent posterior mean at each run, in the coordinates."""
        u = runs.coordinates(runs.x, self.parameters)
        alpha = np.broadcast_to(self._weights(runs), (len(u), len(u)))
        return add_up(term.gram(self.parameters, u)[1](alpha)[1] for term in self.form.terms()) / 2


class Evidence:
    """Minus the log posterior density of a form's hyperparameters, with its gradient.

    The latent values t = warp(y) are normal about their mean, with covariance

        amplitude * (sum of terms + level * (1 + NUGGET I) + noise I) + stated noise

    where `level` is the terms' mean variance. Runs with different `labels` are independent. The
    amplitude is profiled out unless there is stated noise. The warp's Jacobian makes forms with
    different warps comparable.
    """

    def __init__(self, form: Form, runs: Runs, labels: np.ndarray | None = None) -> None:
        self._form, self._runs = form, runs
        self._labels = np.zeros(len(runs.y), dtype=int) if labels is None else labels
        self._together = None if labels is None else (labels[:, None] == labels).astype(float)
        self._terms, self._warp = form.terms(), runs.warp(form.warp)
        self._shapes = runs.coordinates.priors(form.bend)
        priors: Priors = self._shapes | self._warp.priors()
        for term in self._terms:
            priors |= term.priors(runs.coordinates.dim)
        if form.noise:
            priors["noise"] = (np.full(1, -9.0), 3.5)
        self._pattern, self._stated = form.noise_pattern(runs.y), None
        if runs.variance.any():  # only with warps that have no learned shape
            self._stated = runs.variance * np.exp(2 * self._warp.log_slope({}, runs.y))
            spread = self._warp.forward({}, runs.y).var() + self._stated.mean()
            priors["amplitude"] = (np.log([spread]), 4.0)
        ends = np.cumsum([len(mean) for mean, _ in priors.values()])
        self._slices = {
            name: slice(end - len(priors[name][0]), end)
            for name, end in zip(priors, ends, strict=True)
        }
        self.prior_mean = np.concatenate([mean for mean, _ in priors.values()])
        self.prior_std = np.concatenate([np.full(len(mean), std) for mean, std in priors.values()])
        self._best: Fit | None = None

    def _unpack(self, vector: np.ndarray) -> Parameters:
        return {name: vector[where].copy() for name, where in self._slices.items()}

    def _coordinates(self, p: Parameters) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """The coordinates, and their derivatives in each learned shape by forward differences."""
        x = self._runs.x
        if not self._shapes:
            return x, {}
        nudges = _STEP * np.eye(len(self._shapes) + 1)[1:, :, None, None]
        nudged = {name: p[name] + nudge for name, nudge in zip(self._shapes, nudges, strict=True)}
        u = self._runs.coordinates(np.broadcast_to(x, (len(nudged) + 1, *x.shape)), nudged)
        return u[0], dict(zip(self._shapes, (u[1:] - u[0]) / _STEP, strict=True))

    def _covariance(self, p: Parameters, u: np.ndarray) -> tuple[np.ndarray, float, list[Pullback]]:
        grams, pullbacks = zip(*(term.gram(p, u) for term in self._terms), strict=True)
        K = add_up(grams)
        level = K.trace() / len(K)
        K = K + level if self._together is None else (K + level) * self._together
        diagonal = K.reshape(-1)[:: len(K) + 1]
        diagonal += NUGGET * level
        if self._form.noise:
            diagonal += np.exp(p["noise"]) * self._pattern
        if self._stated is not None:
            diagonal += self._stated * np.exp(-p["amplitude"])
        return K, level, list(pullbacks)

    def __call__(self, vector: np.ndarray) -> tuple[float, np.ndarray]:
        p, y, n = self._unpack(vector), self._runs.y, len(self._runs.y)
        u, du_dshape = self._coordinates(p)
        K, level, pullbacks = self._covariance(p, u)
        factor, failed = lapack.dpotrf(K, lower=True, clean=True)
        if failed:
            return 1e10, np.zeros_like(vector)
        log_determinant = 2 * np.log(factor.diagonal()).sum()
        root = lapack.dtrtri(factor, lower=True, overwrite_c=True)[0]

        t = self._warp.forward(p, y)
        centre = t.sum() / n
        white = root @ (t - centre)
        alpha, misfit = white @ root, white @ white + 1e-20
        amplitude = misfit / n if self._stated is None else np.exp(p["amplitude"][0])
        z = (vector - self.prior_mean) / self.prior_std
        value = 0.5 * (misfit / amplitude + n * np.log(amplitude) + log_determinant + z @ z)
        value -= self._warp.log_slope(p, y).sum()
        if self._best is None or -value > self._best.log_posterior:
            self._best = Fit(
                self._form, self._warp, p, -value, centre, level, amplitude, self._labels
            )

        w = 0.5 * (root.T @ root - alpha[:, None] * (alpha / amplitude))
        gradient = self._warp.pullback(p, y, (alpha - alpha.sum() / n) / amplitude)
        if self._form.noise:
            gradient["noise"] = np.exp(p["noise"]) * (w.diagonal() @ self._pattern)
        if self._stated is not None:
            through_noise = w.diagonal() @ self._stated / amplitude
            gradient["amplitude"] = np.array([0.5 * (n - misfit / amplitude) - through_noise])
        if self._together is not None:
            w *= self._together
        w.reshape(-1)[:: n + 1] += (w.sum() + NUGGET * w.trace()) / n  # through `level`
        du = np.zeros_like(u)
        for pullback in pullbacks:
            own, through_u = pullback(w)
            gradient |= own
            du += through_u
        for name, derivative in du_dshape.items():
            gradient[name] = (du * derivative).sum(0)
        return value, np.concatenate([gradient[name] for name in self._slices]) + z / self.prior_std

    def maximise(self, start: Parameters, evaluations: int) -> Fit:
        """Climb from `start`. Hyperparameters that it lacks start at their prior means."""
        mean, reach = self.prior_mean, _REACH * self.prior_std
        vector = np.concatenate([start.get(name, mean[i]) for name, i in self._slices.items()])
        optimize.minimize(
            self,
            vector.clip(mean - reach, mean + reach),
            jac=True,
            method="L-BFGS-B",
            bounds=optimize.Bounds(mean - reach, mean + reach),
            options={"maxfun": evaluations, "ftol": 1e-4, "gtol": 0.03, "maxcor": 20, "maxls": 8},
        )
        return self._best or replace(self.unfitted(), log_posterior=-1e10)

    def unfitted(self) -> Fit:
        """The prior's own choice, for runs that say nothing of the hyperparameters."""
        p = self._unpack(self.prior_mean)
        level = self._covariance(p, self._coordinates(p)[0])[1]
        centre = self._warp.forward(p, self._runs.y).mean()
        return Fit(self._form, self._warp, p, 0.0, centre, level, 1.0, self._labels)

"""The posterior density of one model specification's hyperparameters, and its mode."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, optimize
from scipy.linalg import lapack

from botorch_extreme.core.arrays import Parameters, Priors, add_up
from botorch_extreme.models.fitting.kernels import Pullback
from botorch_extreme.models.fitting.spec import ModelSpec, TrainingData
from botorch_extreme.models.fitting.warps import Warp

NUGGET = 1e-12  # of the prior variance: only enough to keep the factorisation stable
_STEP = 1e-6  # of the forward differences through the input warps
_REACH = 5.0  # prior standard deviations that a hyperparameter may stray
_PENALTY = 1.0  # for each hyperparameter, and twice for noise
_WINDOW_PENALTY = 4.0  # since a window is the best of thousands of placements


@dataclass(frozen=True, eq=False)
class MAPFit:
    """A model specification with its maximum a posteriori (MAP) hyperparameters.

    Attributes:
        log_posterior: The log density of the runs and the hyperparameters.
        mean: The latent values' prior mean.
        constant: The prior variance of a constant about it, as a multiple of `amplitude`.
        amplitude: The factor of the whole covariance.
        labels: The piece that each run lies on: 0 for all, unless the model is piecewise.
        coupled: Whether it models the discrepancy from the runs' coarse trend.
    """

    spec: ModelSpec
    warp: Warp
    parameters: Parameters
    log_posterior: float
    mean: float
    constant: float
    amplitude: float
    labels: np.ndarray
    coupled: bool = False

    def noise(self, runs: TrainingData) -> np.ndarray:
        """Return the latent noise variance of each run, as a multiple of `amplitude`."""
        total = np.full(len(runs.y), NUGGET * self.constant)
        if self.spec.noise:
            total += np.exp(self.parameters["noise"]) * self.spec.noise_pattern(runs)
        if runs.variance.any():
            total += runs.variance * np.exp(2 * self.warp.log_slope(runs.y)) / self.amplitude
        if self.coupled:
            total += runs.trends[self.spec.warp].nugget / self.amplitude
        return total

    def prior(self, runs: TrainingData) -> np.ndarray:
        """Return the latent covariance of the runs as if on one piece, without noise."""
        own = self.amplitude * self._kernel(runs, runs.x)
        return own + runs.trends[self.spec.warp].at_runs[1] if self.coupled else own

    def _kernel(self, runs: TrainingData, x: np.ndarray) -> np.ndarray:
        a, b = (self.spec.coordinates(runs)(each, self.parameters) for each in (x, runs.x))
        return add_up(term(self.parameters, a, b) for term in self.spec.terms()) + self.constant

    def covariance(self, runs: TrainingData) -> np.ndarray:
        """Return the latent covariance of the runs as if on one piece, with noise."""
        return self.prior(runs) + np.diag(self.amplitude * self.noise(runs))

    def residuals(self, runs: TrainingData) -> np.ndarray:
        """Return the runs' latent values, less the prior mean."""
        trend = runs.trends[self.spec.warp].at_runs[0] if self.coupled else 0.0
        return self.warp.forward(runs.y) - trend - self.mean

    def _weights(self, runs: TrainingData) -> np.ndarray:
        K = self.covariance(runs) / self.amplitude
        return linalg.lu_solve(linalg.lu_factor(K), self.residuals(runs))

    def predict(self, runs: TrainingData, x: np.ndarray) -> np.ndarray:
        """Return the latent posterior mean at standardised inputs, less the prior mean."""
        return self._kernel(runs, x) @ self._weights(runs)

    def slopes(self, runs: TrainingData) -> np.ndarray:
        """Return the `n x d` gradient of the latent mean at each run, up to a common factor."""
        u = self.spec.coordinates(runs)(runs.x, self.parameters)
        alpha = np.broadcast_to(self._weights(runs), (len(u), len(u)))
        du = add_up(term.gram(self.parameters, u)[1](alpha)[1] for term in self.spec.terms())
        return self.spec.leading(du / 2)

    def places(self, runs: TrainingData) -> np.ndarray:
        """Return the runs' leading coordinates, in which `slopes` are taken."""
        return self.spec.leading(self.spec.coordinates(runs)(runs.x, self.parameters))


def score(fit: MAPFit) -> float:
    """Return the log posterior density, less a penalty for each hyperparameter and each choice."""
    count = sum(len(values) for values in fit.parameters.values())
    penalty = _PENALTY * (count + fit.spec.noise) + (_WINDOW_PENALTY if fit.spec.window else 0.0)
    return fit.log_posterior - penalty - (fit.spec.subspace.penalty if fit.spec.subspace else 0.0)


class NegLogPosterior:
    """The negative log posterior density L of the hyperparameters, with its gradient.

    The latent values t = g(y) of the n runs are normal, with their sample mean and covariance a K:

        K = sum of kernels + c (1 + NUGGET I) + noise + S / a
        L = r^T K^-1 r / (2 a) + n log(a) / 2 + log|K| / 2 - sum log g'(y) + |z|^2 / 2

    g is the output warp, r is t less its mean, c is the kernels' mean variance, and z holds the
    hyperparameters' normal scores under their priors. Runs with different `labels` are independent.
    S is the covariance that is known: of stated noise, and of a coarse trend, whose mean is first
    taken from t. Without S, or a subspace's link, the amplitude a is profiled out, as
    r^T K^-1 r / n. The Jacobian g' makes different warps comparable.

    With alpha = K^-1 r (Rasmussen and Williams, 2006, equation 5.9),

        W = dL/dK = (K^-1 - alpha alpha^T / a) / 2

    The kernels pull this back to their hyperparameters. Since c is the trace of the kernels over
    n, their W gains (sum(W) + NUGGET tr(W)) / n on its diagonal.

    Args:
        spec: The model.
        runs: Its `n` training runs.
        labels: The `n` pieces that they lie on, if the model is piecewise.
    """

    def __init__(
        self, spec: ModelSpec, runs: TrainingData, labels: np.ndarray | None = None
    ) -> None:
        self._spec, self._runs = spec, runs
        self._labels = np.zeros(len(runs.y), dtype=int) if labels is None else labels
        self._together = None if labels is None else (labels[:, None] == labels).astype(float)
        self._terms, self._warp = spec.terms(), runs.warp(spec.warp)
        self._map = spec.coordinates(runs)
        self._input_priors = self._map.priors(spec.input_warp)
        self._fixed = None if self._input_priors else self._map(runs.x, {})
        priors: Priors = dict(self._input_priors)
        for term in self._terms:
            priors |= term.priors(runs.coordinates.dim)
        if spec.noise:
            priors["noise"] = (np.full(1, -9.0), 3.5)
        self._pattern, self._stated, self._trend = spec.noise_pattern(runs), None, np.zeros(1)
        if runs.variance.any() or runs.trends or (spec.subspace and spec.subspace.link):
            stated = runs.variance * np.exp(2 * self._warp.log_slope(runs.y))
            self._stated = np.diag(stated)
            if trend := runs.trends.get(spec.warp):
                self._trend, covariance = trend.at_runs
                stated = stated + trend.nugget
                self._stated = covariance + np.diag(stated)
            spread = (self._warp.forward(runs.y) - self._trend).var() + stated.mean()
            priors["amplitude"] = (np.log([spread]), 4.0)
        self._slices, end = {}, 0
        for name, (mean, _) in priors.items():
            self._slices[name] = slice(end, end + len(mean))
            end += len(mean)
        self.prior_mean = np.concatenate([mean for mean, _ in priors.values()])
        self.prior_std = np.concatenate([np.full(len(mean), std) for mean, std in priors.values()])
        self._best: MAPFit | None = None

    def _unpack(self, vector: np.ndarray) -> Parameters:
        return {name: vector[where].copy() for name, where in self._slices.items()}

    def _coordinates(self, p: Parameters) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Return the coordinates, and their forward differences in each input warp."""
        x = self._runs.x
        if self._fixed is not None:
            return self._fixed, {}
        nudges = _STEP * np.eye(len(self._input_priors) + 1)[1:, :, None, None]
        nudged = {name: p[name] + nudges[i] for i, name in enumerate(self._input_priors)}
        u = self._map(np.broadcast_to(x, (len(nudged) + 1, *x.shape)), nudged)
        return u[0], dict(zip(self._input_priors, (u[1:] - u[0]) / _STEP, strict=True))

    def _covariance(self, p: Parameters, u: np.ndarray) -> tuple[np.ndarray, float, list[Pullback]]:
        grams, pullbacks = zip(*(term.gram(p, u) for term in self._terms), strict=True)
        K = add_up(grams)
        constant = K.trace() / len(K)
        K = K + constant if self._together is None else (K + constant) * self._together
        diagonal = K.reshape(-1)[:: len(K) + 1]
        diagonal += NUGGET * constant
        if self._spec.noise:
            diagonal += np.exp(p["noise"]) * self._pattern
        if self._stated is not None:
            K += self._stated * np.exp(-p["amplitude"])
        return K, constant, list(pullbacks)

    def __call__(self, vector: np.ndarray) -> tuple[float, np.ndarray]:
        p, y, n = self._unpack(vector), self._runs.y, len(self._runs.y)
        u, du_dwarp = self._coordinates(p)
        K, constant, pullbacks = self._covariance(p, u)
        factor, failed = lapack.dpotrf(K, lower=True, clean=True)
        if failed:
            return 1e10, np.zeros_like(vector)
        log_determinant = 2 * np.log(factor.diagonal()).sum()
        root = lapack.dtrtri(factor, lower=True, overwrite_c=True)[0]

        t = self._warp.forward(y) - self._trend
        mean = t.sum() / n
        white = root @ (t - mean)
        alpha, misfit = white @ root, white @ white + 1e-20
        amplitude = misfit / n if self._stated is None else np.exp(p["amplitude"][0])
        z = (vector - self.prior_mean) / self.prior_std
        value = 0.5 * (misfit / amplitude + n * np.log(amplitude) + log_determinant + z @ z)
        value -= self._warp.log_slope(y).sum()
        if self._best is None or -value > self._best.log_posterior:
            self._best = self._fit(p, -value, mean, constant, amplitude)

        w = 0.5 * (root.T @ root - alpha[:, None] * (alpha / amplitude))
        gradient: Parameters = {}
        if self._spec.noise:
            gradient["noise"] = np.exp(p["noise"]) * (w.diagonal() @ self._pattern)
        if self._stated is not None:
            through_noise = np.vdot(w, self._stated) / amplitude
            gradient["amplitude"] = np.array([0.5 * (n - misfit / amplitude) - through_noise])
        if self._together is not None:
            w *= self._together
        w.reshape(-1)[:: n + 1] += (w.sum() + NUGGET * w.trace()) / n  # through `constant`
        du = np.zeros_like(u)
        for pullback in pullbacks:
            own, through_u = pullback(w)
            gradient |= {name: gradient.get(name, 0) + value for name, value in own.items()}
            du += through_u
        for name, derivative in du_dwarp.items():
            gradient[name] = (du * derivative).sum(0)
        return value, np.concatenate([gradient[name] for name in self._slices]) + z / self.prior_std

    def minimise(self, start: Parameters, evaluations: int) -> MAPFit:
        """Run L-BFGS from `start`. Hyperparameters that it lacks start at their prior means."""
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

    def unfitted(self) -> MAPFit:
        """Return the fit at the prior means, for runs that say nothing of the hyperparameters."""
        p = self._unpack(self.prior_mean)
        constant = self._covariance(p, self._coordinates(p)[0])[1]
        mean = self._warp.forward(self._runs.y).mean()
        return self._fit(p, 0.0, mean, constant, 1.0)

    def _fit(
        self, p: Parameters, log_posterior: float, mean: float, constant: float, amplitude: float
    ) -> MAPFit:
        fitted = p, log_posterior, mean, constant, amplitude
        return MAPFit(self._spec, self._warp, *fitted, self._labels, bool(self._runs.trends))

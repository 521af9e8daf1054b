"""A known function of several outputs, whose errors may depend on each other."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from botorch_extreme.core.arrays import add_up, as_array
from botorch_extreme.models.components.smooth import LocalFeature
from botorch_extreme.models.latent import Z95, safe_sqrt
from botorch_extreme.models.responses.base import Bounds, LeaveOneOut, Response
from botorch_extreme.models.responses.calibration import Calibration
from botorch_extreme.models.responses.draws import posterior_draws
from botorch_extreme.quantities.functions import Function

_AT_ONCE = 2**15  # points times variations, so that rebuilt vectors fit in memory
_MOST_ERROR = 3.0  # standard deviations: one gross miss must not decide a correlation
_GROSS_MISS = 3.0  # of the leave-one-out standard deviations, once inflated


class Combination(Response):
    """y = function(y_1, ..., y_K, x), where each y_k is a response with one latent GP.

    The error of latent GP k is s_k(x) sum_j L_kj e_j(x). s_k is its standard deviation, and e_j is
    a process of unit variance with the posterior correlations of GP j. L is the symmetric root of
    the correlation of the parts' leave-one-out errors. So parts that are wrong together add their
    errors in a sum and cancel them in a difference. Where that is unknown, L is the identity.

    Args:
        parts: The responses y_k.
        function: Joins their outputs.
        runs: The `n x d` inputs of the runs, if all the parts were fitted to those, in order.
        correlation: That of the parts' errors, if their model states it.
    """

    def __init__(
        self,
        parts: Sequence[Response],
        function: Function,
        *,
        runs: Tensor | None = None,
        correlation: Tensor | None = None,
    ) -> None:
        if any(len(part.latents) > 1 for part in parts):
            raise ValueError(
                "A StochasticGP cannot be combined with other outputs, since their scatter may be "
                "dependent. Fit one to the combined quantity."
            )
        self.parts, self._function = list(parts), function
        latents = [part.latents[0] for part in parts]
        super().__init__(parts[0].space, latents, self._join, torch.positive)
        checks = [part.left_out for part in parts] if runs is not None else [None]
        self._checks = [each for each in checks if each] if all(checks) else []
        self.runs = runs
        self.states_noise = any(part.states_noise for part in parts)
        if correlation is None:
            correlation = torch.from_numpy(_correlation(self._checks, len(parts)))
        values, vectors = torch.linalg.eigh(correlation.to(self.like))
        self._mixing = vectors * values.clamp_min(0).sqrt() @ vectors.T

    def _join(self, latent: Sequence[Tensor], points: Tensor) -> Tensor:
        values = [part.to_output(each) for part, each in zip(self.parts, latent, strict=True)]
        return self._function(values, self.space.split(points)[0])

    def _in_chunks(self, latent: Sequence[Tensor], points: Tensor) -> Tensor:
        """Return the quantity of `v x ... x n` variations of the latent values."""
        size = max(1, _AT_ONCE // len(latent[0]))
        chunks = zip(*(each.split(size, -1) for each in latent), strict=True)
        return torch.cat(list(map(self._join, chunks, points.split(size, -2))), -1)

    def bounds_given(
        self, means: Sequence[Tensor], variances: Sequence[Tensor], points: Tensor
    ) -> Bounds:
        """Each e_j is moved to both ends of its interval.

        The falls add in quadrature, as do the rises. After a run, each is taken to shrink with its
        GP's standard deviation, which is far quicker than moving them again.
        """
        steps = Z95 * torch.cat([self._mixing, -self._mixing], 1)
        stds, centre = list(map(safe_sqrt, variances)), self._join(means, points)
        moved = [
            mean + step.view(-1, *[1] * mean.ndim) * std
            for step, mean, std in zip(steps, means, stds, strict=True)
        ]
        changes = (self._in_chunks(moved, points) - centre).unflatten(0, (2, -1))
        unit = float(changes.detach().abs().max()) or 1.0  # so that no square overflows
        falls = (changes.amin(0).clamp_max(0) / unit).square()
        rises = (changes.amax(0).clamp_min(0) / unit).square()

        def bounds(after: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
            shares = [(each / std**2).clamp(0, 1) for each, std in zip(after, stds, strict=True)]
            below, above = (add_up(map(torch.mul, shares, each)) for each in (falls, rises))
            return centre - unit * safe_sqrt(below), centre + unit * safe_sqrt(above)

        return bounds

    def latent_bounds(
        self, means: Sequence[Tensor], variances: Sequence[Tensor], points: Tensor
    ) -> tuple[Tensor, Tensor]:
        return self.bounds_given(means, variances, points)(variances)

    def draws(self, points: Tensor, importance: np.ndarray, count: int, seed: int) -> np.ndarray:
        """The function is applied to each draw of the parts, with no linearisation.

        Each part's error is scaled by its own inflation, relative to that of the whole.
        """
        X, inflation = self.space.split(points)[0], self.calibration.inflation
        means, stds, errors = [], [], []
        for k, part in enumerate(self.parts):
            moments = part.latents[0].joined_moments(X)
            drawn = posterior_draws(part.latents[0], moments, importance, count, seed + k)
            errors.append(((drawn - moments.mean) / moments.std).float())
            means.append(moments.mean)
            stds.append(moments.std * part.calibration.inflation / inflation)
        found = []
        for index in torch.arange(len(X)).split(max(1, _AT_ONCE // count)):
            stacked = torch.stack([each[..., index] for each in errors]).to(self.like)
            mixed = zip(means, stds, torch.tensordot(self._mixing, stacked, 1), strict=True)
            latent = [mean[:, index] + std[:, index] * error for mean, std, error in mixed]
            found.append(self._join(latent, points[index]))
        return as_array(torch.cat(found, -1).flatten(0, 1)[:count])

    def fantasy_variances(self, runs: Tensor, X: Tensor) -> list[Tensor]:
        return [part.fantasy_variances(runs, X)[0] for part in self.parts]

    def _at_runs(self, values: Sequence[np.ndarray], rows: Sequence[int] | slice) -> np.ndarray:
        """Return the function of `... x m` values of each part, at `m` of the runs."""
        assert self.runs is not None
        tensors = [torch.from_numpy(np.array(each))[..., None, :].to(self.like) for each in values]
        return as_array(self._function(tensors, self.runs[rows].to(self.like)))[..., 0, :]

    def _effects(self, stds: Sequence[np.ndarray], mixing: np.ndarray) -> np.ndarray:
        """Return the `K x n` changes at the runs, from an error of one in each e_j."""
        predicted = [each.predicted for each in self._checks]
        centre, sides = self._at_runs(predicted, slice(None)), []
        for z in (-Z95, Z95):
            triples = zip(predicted, mixing, stds, strict=True)
            moved = [mean + z * row[:, None] * std for mean, row, std in triples]
            sides.append(abs(self._at_runs(moved, slice(None)) - centre) / Z95)
        return np.maximum(*sides)

    @property
    def _left_out_stds(self) -> list[np.ndarray]:
        return [(each.high - each.low) / (2 * Z95) for each in self._checks]

    @cached_property
    def left_out(self) -> LeaveOneOut | None:
        if not self._checks:
            return None
        observed = self._at_runs([each.observed for each in self._checks], slice(None))
        predicted = self._at_runs([each.predicted for each in self._checks], slice(None))
        # The parts give back each result only to rounding.
        mixing, least = as_array(self._mixing), 1e-9 * (np.ptp(observed) or 1)
        std = np.hypot.reduce(self._effects(self._left_out_stds, mixing)).clip(least)
        noises = self._effects([np.full_like(std, each.noise) for each in self._checks], mixing)
        low, high = predicted - Z95 * std, predicted + Z95 * std
        errors = (observed - predicted) / std
        noise = float(np.median(np.hypot.reduce(noises)))
        return LeaveOneOut(observed, predicted, low, high, errors, noise)

    @cached_property
    def shares(self) -> np.ndarray:
        """The `K x n` shares of the parts in the variance of each leave-one-out prediction."""
        squares = np.ones((len(self.parts), 1))
        if (check := self.left_out) is not None:
            alone = self._effects(self._left_out_stds, np.eye(len(self.parts)))
            squares = (alone / (check.high - check.low)) ** 2 + 1e-12
        return squares / squares.sum(0)

    @cached_property
    def calibration(self) -> Calibration:
        """Each part is tested by itself, and counts by its share of the whole's error."""
        for part in self.parts:
            part.is_history = self.is_history
        found = [part.calibration for part in self.parts]
        inflations = np.array([each.inflation for each in found])
        if (check := self.left_out) is None:
            return Calibration(float(inflations.max()))
        inflation = float(np.sqrt(self.shares.mean(1) @ inflations**2))
        rows = sorted(set.intersection(*(set(each.forecasts) for each in found)))
        forecasts = [np.array([each.forecasts[i] for i in rows]) for each in found]
        predicted = self._at_runs(forecasts, rows).tolist() if rows else []
        # A part's gross miss counts only if it shows in the whole.
        missed = sorted({i for each in found for i in each.misses})
        misses = [i for i in missed if abs(check.errors[i]) > _GROSS_MISS / inflation]
        earlier = self._earlier if any(each.earlier for each in found) else None
        return Calibration(inflation, misses, dict(zip(rows, predicted, strict=True)), earlier)

    def _earlier(self, X: Tensor) -> Tensor:
        predictors: list[Callable[[Tensor], Tensor]] = [
            part.calibration.earlier or part.predict for part in self.parts
        ]
        return self._function([predict(X)[None] for predict in predictors], X)[0]

    def to_latent(self, y: Tensor) -> Tensor:
        return y

    def unresolved_feature(self, X: Tensor) -> LocalFeature | None:
        """A part's feature counts only if that part matters at the run that touched it."""
        if self.runs is None or not self._checks:
            return None
        for part, shares in zip(self.parts, self.shares, strict=True):
            if feature := part.unresolved_feature(X):
                run = int(feature.window(self.runs).argmax())
                if shares[run] == self.shares[:, run].max():
                    return feature
        return None

    @property
    def coupled_fidelities(self) -> int:
        return max(part.coupled_fidelities for part in self.parts)


def _correlation(checks: Sequence[LeaveOneOut], count: int) -> np.ndarray:
    """Return the correlation of the parts' leave-one-out errors."""
    if not checks:
        return np.eye(count)
    errors = np.nan_to_num([each.errors for each in checks])
    errors = errors / (np.median(abs(errors), axis=1, keepdims=True) / 0.6745 + 1e-12)
    errors = errors.clip(-_MOST_ERROR, _MOST_ERROR)
    # It is shrunk by as much as one more run of independent errors would.
    products = errors @ errors.T + np.eye(count)
    sizes = np.sqrt(products.diagonal())
    return products / np.outer(sizes, sizes)

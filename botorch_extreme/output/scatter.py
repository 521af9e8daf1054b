"""Carry the inputs' distribution and a simulator's own scatter through a `StochasticGP`.

The simulator's luck is one more input, so integration works as for a deterministic one. It runs
on the likeliest model. Joint draws from all the models then move that answer to their median, and
give its band.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from scipy import special, stats
from torch import Tensor

from botorch_extreme.core.arrays import as_array
from botorch_extreme.core.focus import Focus, Quantile
from botorch_extreme.core.sample import WeightedSample
from botorch_extreme.inputs import InputDistribution
from botorch_extreme.inputs.with_scatter import with_scatter
from botorch_extreme.models.draws import posterior_draws
from botorch_extreme.models.latent import LatentMoments
from botorch_extreme.models.views.base import LeaveOneOut
from botorch_extreme.output.bands import SCORES, Bands
from botorch_extreme.output.integration import Quadrature, halves
from botorch_extreme.output.propagation import Propagation

_DRAWS = 400
_FALSE_ALARMS = 0.004  # of each of the two tests of the scatter's shape
_LADDER = np.linspace(-4.5, 4.5, 19)  # normal scores at which `distance` looks


def shape_misfits(left_out: LeaveOneOut) -> bool:
    """Whether the errors are too far from normal: by Shapiro and Wilk's test, or by the largest."""
    errors = left_out.errors
    if len(errors) < 8 or not np.ptp(errors):
        return False
    outlier = 2 * len(errors) * special.ndtr(-abs(errors).max())
    return bool(min(stats.shapiro(errors).pvalue, outlier) < _FALSE_ALARMS)


def qq_points(errors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The normal scores that sorted errors should have, by Blom's rule, and those errors."""
    ranks = np.arange(1, len(errors) + 1)
    return special.ndtri((ranks - 0.375) / (len(errors) + 0.25)), np.sort(errors)


class ScatterPropagation(Propagation):
    """The numerical work behind the distribution of one run's result."""

    inflation = 1.0  # the evidence bound accounts for the noise, and the draws for the shape

    @cached_property
    def domain(self) -> InputDistribution:
        return with_scatter(self.inputs)

    @cached_property
    def quadrature(self) -> Quadrature:
        found = super().quadrature
        if self.inputs.rows is None:
            return found
        # A table's sampling error comes from its rows, and each row is here many times.
        row = as_array(found.X[:, :-1].diff(dim=0).any(1).cumsum(0))
        row, rng = np.r_[0, row].astype(int), np.random.default_rng(self._seed)
        return replace(found, replicates=halves(row, found.weights, self.inputs.counts, rng))

    @cached_property
    def _draws(self) -> list[WeightedSample]:
        return self.draws(_DRAWS)

    @torch.no_grad()
    def draws(self, count: int, moments: LatentMoments | None = None) -> list[WeightedSample]:
        assert self.view.scatter is not None
        (X, weights), reference = self._subset, self.blind_spots.reference
        values, X = self.predict(X), self.for_model(X)
        importance = np.sqrt(
            weights / (np.minimum(reference.cdf(values), reference.sf(values)) + 1e-6)
        )
        shares, components = zip(*self.view.scatter.components, strict=True)
        counts = np.diff(np.round(count * np.cumsum([0, *shares]))).astype(int)
        samples = []
        for k in np.flatnonzero(counts).tolist():
            m, g = (
                posterior_draws(
                    gp,
                    gp.joined_moments(X[:, :-1]),
                    importance,
                    counts[k],
                    97 * self._seed + 2 * k + j,
                )
                for j, gp in enumerate(components[k].gps)
            )
            results = as_array(components[k].result(X.new_tensor(m), X.new_tensor(g), X[:, -1]))
            samples += [WeightedSample(each, weights, 2 * self._step) for each in results]
        return samples

    @cached_property
    def _to_median(self) -> Callable[[np.ndarray], np.ndarray]:
        """The map from each quantile of the likeliest model to its median over the draws."""
        own = self.blind_spots.reference.at_scores(SCORES)
        median = np.median([draw.at_scores(SCORES) for draw in self._draws], axis=0)
        return lambda y: y + np.interp(y, own, median - own)

    @cached_property
    def values(self) -> np.ndarray:
        return self._to_median(self.quadrature.values)

    @cached_property
    def bands(self) -> Bands:
        X, weights = self._subset

        def sample(values: np.ndarray) -> WeightedSample:
            return WeightedSample(self._to_median(values), weights, 2 * self._step)

        blind = self.blind_spots.crash_region(self.crashes) if self.crashes else []
        alternatives = [each.mapped(self._to_median) for each in blind]
        if self.left_out and shape_misfits(self.left_out):
            alternatives.append(sample(self.predict(_as_observed(X, self.left_out.errors))))
        reference = sample(self.predict(X))
        return self._bands(reference, self._draws, [], alternatives)

    def distance(self, focus: Focus | None) -> float:
        """The relative error of tail probabilities: half the log ratio of their bands' ends.

        It is the greater of its mean over the focus and its value at each finite end.
        """
        low, high = (-np.inf, np.inf) if focus is None or isinstance(focus, Quantile) else focus
        if isinstance(focus, Quantile):
            low = high = float(self.answer.at_scores(np.array(focus.score)))
        levels = self.answer.at_scores(
            _LADDER[special.ndtr(-abs(_LADDER)) >= self.least_probability]
        )

        def errors(y: np.ndarray) -> np.ndarray:
            sign = np.where(y > self.answer.ppf(0.5), -1, 1)
            ends = (
                special.log_ndtr(sign * np.interp(y, e, SCORES)) for e in self.bands.quantiles(0.95)
            )
            return abs(np.subtract(*ends)) / 2

        inside = errors(levels[(low < levels) & (levels < high)])
        ends = errors(np.array([end for end in (low, high) if np.isfinite(end)]))
        return float(max([*ends, *([inside.mean()] if len(inside) else [])], default=np.inf))


def _as_observed(X: Tensor, errors: np.ndarray) -> Tensor:
    """Points whose luck follows the errors' own Q-Q plot, in place of the fitted shape."""
    expected, observed = qq_points(errors)
    luck = as_array(X[:, -1])
    moved = torch.from_numpy(luck + np.interp(luck, expected, observed - expected))
    return torch.cat([X[:, :-1], moved[:, None]], 1)

"""Components made of smooth pieces, which meet at kinks or jumps."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from botorch_extreme.core.arrays import add_up
from botorch_extreme.models.components.coupled import CoupledGP
from botorch_extreme.models.components.smooth import (
    RESOLVING_RUNS,
    Component,
    LocalFeature,
    SmoothGP,
    scaled_covariance,
)
from botorch_extreme.models.fitting.censored import CensoredData
from botorch_extreme.models.fitting.pieces import SIGNS, border
from botorch_extreme.models.fitting.posterior import MAPFit
from botorch_extreme.models.fitting.spec import TrainingData
from botorch_extreme.models.latent import Z95, LatentMoments


class PiecewiseGP(Component):
    """t = h(f_1, ..., f_K) for independent smooth GPs f_k, linearised for its covariance.

        m = h(m_1, ..., m_K),   k(x, x') = sum_k J_k(x) k_k(x, x') J_k(x')

    J_k is the secant slope of h across the 95% interval of f_k, with the others at their means.
    """

    def __init__(
        self, fit: MAPFit, runs: TrainingData, parts: list[SmoothGP], device: torch.device | None
    ) -> None:
        super().__init__(fit, runs, device)
        self._parts = parts

    @abstractmethod
    def _join(self, values: Sequence[Tensor]) -> Tensor:
        """Return h, the latent output, given the values of the parts."""

    def mean(self, X: Tensor) -> Tensor:
        return self._join([part.mean(X) for part in self._parts])

    def moments(self, X: Tensor) -> LatentMoments:
        parts = [part.moments(X) for part in self._parts]
        means, slopes = [moments.mean for moments in parts], []
        for k, moments in enumerate(parts):
            reach = Z95 * moments.std + 1e-9
            low, high = (
                self._join([*means[:k], means[k] + s, *means[k + 1 :]]) for s in (-reach, reach)
            )
            slopes.append((high - low) / (2 * reach))
        variance = add_up(s.square() * b.variance for s, b in zip(slopes, parts, strict=True))
        stacked = torch.stack(slopes, -1)
        return LatentMoments(self._join(means), variance, slopes=stacked, parts=tuple(parts))

    def covariance(self, a: LatentMoments, b: LatentMoments) -> Tensor:
        return scaled_covariance(self._parts, a, b)

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        labels = self.fit.labels
        mean, variance = self._tensor(np.zeros((2, len(labels))))
        for k in range(labels.max() + 1):
            mean[labels == k], variance[labels == k] = self._parts[k].leave_one_out()
        return mean, variance


class KinkedGP(PiecewiseGP):
    """The greatest or the least of several pieces. A run on one piece bounds the others."""

    def __init__(self, fit: MAPFit, runs: TrainingData, device: torch.device | None) -> None:
        self._sign = SIGNS[fit.spec.join]
        parts = []
        for k in np.unique(fit.labels):
            others = fit.labels != k
            side = np.full(others.sum(), -self._sign)
            censored = CensoredData(runs.x[others], runs.y[others], side)
            parts.append(SmoothGP(fit, runs.take(~others), censored, device))
        super().__init__(fit, runs, parts, device)

    def _join(self, values: Sequence[Tensor]) -> Tensor:
        stacked = torch.stack(list(values))
        return stacked.amax(0) if self._sign > 0 else stacked.amin(0)


class JumpGP(PiecewiseGP):
    """Two pieces, on either side of the zero of a third GP."""

    def __init__(self, fit: MAPFit, runs: TrainingData, device: torch.device | None) -> None:
        parts = [SmoothGP(fit, runs.take(fit.labels == k), None, device) for k in (0, 1)]
        parts.append(SmoothGP(*border(runs, fit.labels)[:3], device))
        super().__init__(fit, runs, parts, device)
        self._smaller = int(np.bincount(fit.labels).argmin())
        self._beyond = self._tensor(runs.coordinates.physical(runs.x[fit.labels == self._smaller]))

    def _join(self, values: Sequence[Tensor]) -> Tensor:
        return torch.where(values[2] > 0, values[1], values[0])

    def _is_beyond(self, X: Tensor) -> Tensor:
        """Return the chance that each of `n x d` points lies on the piece with fewer runs."""
        side = self._parts[2].moments(X)
        return torch.special.ndtr((2 * self._smaller - 1) * side.mean / side.std)[0]

    def unresolved_feature(self, X: Tensor) -> LocalFeature | None:
        if len(self._beyond) < RESOLVING_RUNS and (self._is_beyond(X) > 0.5).sum() < RESOLVING_RUNS:
            return LocalFeature(self._parts[self._smaller], self._is_beyond)
        return None

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        """The runs of an unresolved piece are predicted by the other piece.

        Two like results would explain each other, however steep their piece is further out.
        """
        mean, variance = super().leave_one_out()
        if len(self._beyond) < RESOLVING_RUNS:
            rows = self.fit.labels == self._smaller
            mean[rows] = self._parts[1 - self._smaller].mean(self._beyond)[0]
        return mean, variance


def build_component(
    fit: MAPFit, runs: TrainingData, censored: CensoredData | None, device: torch.device | None
) -> Component:
    """Build the GP of a fit. A piecewise one ignores `censored`."""
    if not fit.spec.join:
        return (CoupledGP if fit.coupled else SmoothGP)(fit, runs, censored, device)
    return (JumpGP if fit.spec.join == "jump" else KinkedGP)(fit, runs, device)

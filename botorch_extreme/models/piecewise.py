"""Members made of smooth pieces, which meet at kinks or jumps."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from botorch_extreme.models.arrays import add_up
from botorch_extreme.models.evidence import Fit, Runs
from botorch_extreme.models.member import Member, Smooth, scaled_covariance
from botorch_extreme.models.pieces import SIGNS, border
from botorch_extreme.models.plateau import Bounds
from botorch_extreme.models.process import Z95, Belief


class Piecewise(Member):
    """A function of independent smooth parts, linearised by secants for its covariance."""

    def __init__(
        self, fit: Fit, runs: Runs, parts: list[Member], device: torch.device | None
    ) -> None:
        super().__init__(fit, runs, device)
        self._parts = parts
        self.width = 1 + sum(part.width for part in parts)

    @abstractmethod
    def _join(self, values: Sequence[Tensor]) -> Tensor:
        """The latent output, from the parts' values."""

    def mean(self, X: Tensor) -> Tensor:
        return self._join([part.mean(X) for part in self._parts])

    def belief(self, X: Tensor) -> Belief:
        beliefs = [part.belief(X) for part in self._parts]
        means, slopes = [belief.mean for belief in beliefs], []
        for k, belief in enumerate(beliefs):
            reach = Z95 * belief.std + 1e-9
            low, high = (
                self._join([*means[:k], means[k] + s, *means[k + 1 :]]) for s in (-reach, reach)
            )
            slopes.append((high - low) / (2 * reach))
        variance = add_up(s.square() * b.variance for s, b in zip(slopes, beliefs, strict=True))
        own = (feature for belief in beliefs for feature in belief.features)
        return Belief(self._join(means), variance, (*own, torch.stack(slopes, -1)))

    def covariance(self, a: Belief, b: Belief) -> Tensor:
        return scaled_covariance(self._parts, a, b, -1)

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        labels = self.fit.labels
        mean, variance = self._tensor(np.zeros((2, len(labels))))
        for k in range(labels.max() + 1):
            mean[labels == k], variance[labels == k] = self._parts[k].leave_one_out()
        return mean, variance


class Kinked(Piecewise):
    """The greatest or the least of several pieces. A run on one piece bounds the others."""

    def __init__(self, fit: Fit, runs: Runs, device: torch.device | None) -> None:
        self._sign = SIGNS[fit.form.join]
        parts: list[Member] = []
        for k in np.unique(fit.labels):
            others = fit.labels != k
            bounds = Bounds(runs.x[others], runs.y[others], np.full(others.sum(), -self._sign))
            parts.append(Smooth(fit, runs.take(~others), bounds, device))
        super().__init__(fit, runs, parts, device)

    def _join(self, values: Sequence[Tensor]) -> Tensor:
        stacked = torch.stack(list(values))
        return stacked.amax(0) if self._sign > 0 else stacked.amin(0)


class Jumping(Piecewise):
    """Two pieces, on either side of the zero of a third process."""

    def __init__(self, fit: Fit, runs: Runs, device: torch.device | None) -> None:
        parts: list[Member] = [
            Smooth(fit, runs.take(fit.labels == k), None, device) for k in (0, 1)
        ]
        parts.append(Smooth(*border(runs, fit.labels)[:3], device))
        super().__init__(fit, runs, parts, device)

    def _join(self, values: Sequence[Tensor]) -> Tensor:
        return torch.where(values[2] > 0, values[1], values[0])


def build_member(
    fit: Fit, runs: Runs, bounds: Bounds | None, device: torch.device | None
) -> Member:
    """The process of any fit. Only one without pieces takes `bounds`."""
    if not fit.form.join:
        return Smooth(fit, runs, bounds, device)
    return (Jumping if fit.form.join == "jump" else Kinked)(fit, runs, device)

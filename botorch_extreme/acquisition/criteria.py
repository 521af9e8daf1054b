"""The criteria of Mohamad and Sapsis (2018).

Suppose that the candidates were run, and returned the model's mean m. The mean stays, and the
standard deviation shrinks to s*. f+ and f- are the densities of m + 1.96 s* and m - 1.96 s*
under the input distribution, with the output measured in standard deviations. Each criterion is
a distance Q between the two, and returns -Q.
"""

from __future__ import annotations

from abc import abstractmethod

import torch
from torch import Tensor

from botorch_extreme.acquisition.base import DistributionCriterion
from botorch_extreme.acquisition.response import Response
from botorch_extreme.axis import END_FLOOR, FLOOR, log_ratio

_CORNER = 0.005


def _magnitude(relative: Tensor) -> Tensor:
    """|relative|, with its corner rounded off: at a corner in each bin, line searches fail."""
    return relative.square() / (relative.square() + _CORNER**2).sqrt()


class BoundsDistance(DistributionCriterion):
    """The base of criteria that integrate a gap between f+ and f-.

    With a focus, the integral covers that range, and the gap between the probabilities past each
    finite end is added. That is all there is for a threshold.
    """

    @abstractmethod
    def _gap(self, a: Tensor, b: Tensor) -> Tensor:
        """The integrand."""

    def _end_gap(self, a: Tensor, b: Tensor) -> Tensor:
        """The same for the probabilities past an end of the focus."""
        return self._gap(a, b)

    def _densities(self, response: Response, X: Tensor | None) -> tuple[Tensor, Tensor]:
        lower, upper = (response.axis.density(y, response.weights) for y in response.bounds(X))
        return lower, upper

    def _value(self, response: Response, X: Tensor | None) -> Tensor:
        axis, (lower, upper) = response.axis, self._densities(response, X)
        distance = axis.integrate(self._gap(lower, upper))
        if self.focus is not None:
            distance = distance + self._end_gap(axis.tails(lower), axis.tails(upper)).sum(-1)
        return -distance

    def baseline(self) -> Tensor:
        """Minus Q as it stands, with the pending runs and no more."""
        return torch.stack([self._value(each, None).mean() for each in self.responses]).sum()


class qLogPdfL1(BoundsDistance):
    """Q = 1/2 int |log f+ - log f-| dy, which weighs the tails as much as the core.

    Both densities have a floor of e^-14.

    Example:
        >>> acqf = qLogPdfL1(model, inputs)
        >>> X, _ = optimize_acqf(acqf, inputs.bounds, q=2, num_restarts=4, raw_samples=128)
    """

    def _gap(self, a: Tensor, b: Tensor) -> Tensor:
        return 0.5 * _magnitude(log_ratio(a, b))

    def _end_gap(self, a: Tensor, b: Tensor) -> Tensor:
        return 0.5 * _magnitude(log_ratio(a, b, END_FLOOR))


class qPdfL2(BoundsDistance):
    """Q = 1/2 int (f+ - f-)^2 dy, which learns the core of the distribution."""

    def _gap(self, a: Tensor, b: Tensor) -> Tensor:
        return 0.5 * (a - b).square()


class qPdfL1(BoundsDistance):
    """Q = 1/2 int |f+ - f-| dy, which learns the core of the distribution."""

    def _gap(self, a: Tensor, b: Tensor) -> Tensor:
        return 0.5 * (a + b + FLOOR) * _magnitude((a - b) / (a + b + FLOOR))


class qAsymptoticLogPdf(BoundsDistance):
    """Q = int |d/dy E[1.96 s* delta(m - y)]| / f dy, the limit of `qLogPdfL1` for a small s*.

    This is the paper's Theorem 1, with f the density of m.
    """

    def _densities(self, response: Response, X: Tensor | None) -> tuple[Tensor, Tensor]:
        axis, (lower, upper) = response.axis, response.bounds(X)
        shifts = response.weights * (upper - lower) / (2 * axis.std)
        change = axis.slope(axis.density(response.centre.expand_as(shifts), shifts))
        return change, axis.density(response.centre, response.weights)

    def _gap(self, a: Tensor, b: Tensor) -> Tensor:
        return 0.5 * _magnitude(2 * a / (b + FLOOR))

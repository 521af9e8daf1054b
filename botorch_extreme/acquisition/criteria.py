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
from botorch_extreme.acquisition.cache import IntegrationCache
from botorch_extreme.core.axis import END_FLOOR, FLOOR, log_ratio

_CORNER = 0.005


def _magnitude(relative: Tensor) -> Tensor:
    """Return |relative| with its corner rounded off. A corner in each bin defeats line searches."""
    return relative.square() / (relative.square() + _CORNER**2).sqrt()


class BoundsDistance(DistributionCriterion):
    """The base of criteria that integrate a gap between f+ and f-.

    With a focus, the integral covers that range, and the gap between the probabilities past each
    finite end is added. For a single threshold, that is the only term.
    """

    takes_fidelities = True

    @abstractmethod
    def _gap(self, a: Tensor, b: Tensor) -> Tensor:
        """Return the integrand, given the two densities."""

    def _end_gap(self, a: Tensor, b: Tensor) -> Tensor:
        """Return the gap between the two probabilities past an end of the focus."""
        return self._gap(a, b)

    def _densities(self, cache: IntegrationCache, X: Tensor | None) -> tuple[Tensor, Tensor]:
        lower, upper = (cache.axis.density(y, cache.weights) for y in cache.bounds(X))
        return lower, upper

    def _value(self, cache: IntegrationCache, X: Tensor | None) -> Tensor:
        axis, (lower, upper) = cache.axis, self._densities(cache, X)
        distance = axis.integrate(self._gap(lower, upper))
        if self.focus is not None:
            distance = distance + self._end_gap(axis.tails(lower), axis.tails(upper)).sum(-1)
        return -distance

    def baseline(self) -> Tensor:
        """Return -Q as it stands, with the pending runs and no more."""
        return torch.stack([self._value(each, None).mean() for each in self.caches]).sum()


class qLogPdfL1(BoundsDistance):
    """Q = 1/2 int |log f+ - log f-| dy, which weighs the tails as much as the core.

    Both densities have a floor of e^-14.

    From Mohamad and Sapsis (2018). The arguments are those of `DistributionCriterion`.

    Example:
        >>> from botorch.optim import optimize_acqf
        >>> import botorch_extreme as bx
        >>> from scipy import stats
        >>> inputs = bx.Independent({"a": stats.norm(), "b": stats.norm()})
        >>> X = 2 * inputs.sample(12, seed=0)
        >>> model = bx.ExtremeGP(X, X[:, :1] + X[:, 1:].sin(), inputs=inputs)
        >>> acqf = bx.qLogPdfL1(model, inputs)
        >>> X, _ = optimize_acqf(acqf, inputs.bounds, q=2, num_restarts=2, raw_samples=32)
        >>> X.shape
        torch.Size([2, 2])
    """

    def _gap(self, a: Tensor, b: Tensor) -> Tensor:
        return 0.5 * _magnitude(log_ratio(a, b))

    def _end_gap(self, a: Tensor, b: Tensor) -> Tensor:
        return 0.5 * _magnitude(log_ratio(a, b, END_FLOOR))


class qPdfL2(BoundsDistance):
    """Q = 1/2 int (f+ - f-)^2 dy, which learns the core of the distribution.

    From Mohamad and Sapsis (2018). The arguments are those of `DistributionCriterion`.

    Example:
        >>> import botorch_extreme as bx
        >>> from scipy import stats
        >>> inputs = bx.Independent({"a": stats.norm(), "b": stats.norm()})
        >>> X = 2 * inputs.sample(12, seed=0)
        >>> model = bx.ExtremeGP(X, X[:, :1] + X[:, 1:].sin(), inputs=inputs)
        >>> acqf = bx.qPdfL2(model, inputs)
        >>> acqf(inputs.sample(5, seed=1).unsqueeze(1)).shape  # 5 candidates, each of q = 1
        torch.Size([5])
    """

    def _gap(self, a: Tensor, b: Tensor) -> Tensor:
        return 0.5 * (a - b).square()


class qPdfL1(BoundsDistance):
    """Q = 1/2 int |f+ - f-| dy, which learns the core of the distribution.

    From Mohamad and Sapsis (2018). The arguments are those of `DistributionCriterion`.

    Example:
        >>> import botorch_extreme as bx
        >>> from scipy import stats
        >>> inputs = bx.Independent({"a": stats.norm(), "b": stats.norm()})
        >>> X = 2 * inputs.sample(12, seed=0)
        >>> model = bx.ExtremeGP(X, X[:, :1] + X[:, 1:].sin(), inputs=inputs)
        >>> acqf = bx.qPdfL1(model, inputs)
        >>> acqf(inputs.sample(5, seed=1).unsqueeze(1)).shape  # 5 candidates, each of q = 1
        torch.Size([5])
    """

    def _gap(self, a: Tensor, b: Tensor) -> Tensor:
        return 0.5 * (a + b + FLOOR) * _magnitude((a - b) / (a + b + FLOOR))


class qAsymptoticLogPdf(BoundsDistance):
    """Q = int |d/dy E[1.96 s* delta(m - y)]| / f dy, the limit of `qLogPdfL1` for a small s*.

    This is the paper's Theorem 1, with f the density of m.

    From Mohamad and Sapsis (2018). The arguments are those of `DistributionCriterion`.

    Example:
        >>> import botorch_extreme as bx
        >>> from scipy import stats
        >>> inputs = bx.Independent({"a": stats.norm(), "b": stats.norm()})
        >>> X = 2 * inputs.sample(12, seed=0)
        >>> model = bx.ExtremeGP(X, X[:, :1] + X[:, 1:].sin(), inputs=inputs)
        >>> acqf = bx.qAsymptoticLogPdf(model, inputs)
        >>> acqf(inputs.sample(5, seed=1).unsqueeze(1)).shape  # 5 candidates, each of q = 1
        torch.Size([5])
    """

    def _densities(self, cache: IntegrationCache, X: Tensor | None) -> tuple[Tensor, Tensor]:
        axis, (lower, upper) = cache.axis, cache.bounds(X)
        shifts = cache.weights * (upper - lower) / (2 * axis.std)
        change = axis.slope(axis.density(cache.centre.expand_as(shifts), shifts))
        return change, axis.density(cache.centre, cache.weights)

    def _gap(self, a: Tensor, b: Tensor) -> Tensor:
        return 0.5 * _magnitude(2 * a / (b + FLOOR))

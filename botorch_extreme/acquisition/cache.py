"""A response at a criterion's integration points: all that does not depend on the candidate."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from botorch_extreme.core.arrays import as_array
from botorch_extreme.core.axis import FLOOR, Axis
from botorch_extreme.core.focus import Focus, as_range, log_focus
from botorch_extreme.core.sample import WeightedSample
from botorch_extreme.integration.adaptive import points_for
from botorch_extreme.models.latent import ConditionedGP, LatentGP, LatentMoments, concatenate
from botorch_extreme.models.responses.base import Response

_OUTSIDE_FOCUS = 0.01  # how much a point counts, relative to one in the focus


class PointCache:
    """A response's latent GPs at the integration points that a criterion keeps.

    A criterion draws a large pool of points, and keeps those that matter most to it. Each weight
    is divided by the point's chance of being kept (Horvitz and Thompson, 1952).

    Attributes:
        points: The `N x d` inputs of the points.
        weights: Their `N` probabilities.
        gps: The latent GPs, given the pending runs.
        moments: The moments of each at the points.
    """

    def __init__(
        self, response: Response, X: Tensor, weights: Tensor, moments: list[LatentMoments]
    ) -> None:
        self.response, self.points, self.weights = response, X, weights
        self._unconditioned = moments
        self.set_pending(None)

    def set_pending(self, runs: Tensor | None) -> None:
        """Take `p` runs as made."""
        self._pending = None if runs is None or not len(runs) else runs.to(self.points)
        self.gps: list[LatentGP] = list(self.response.latents)
        self.moments = self._unconditioned
        if self._pending is not None:
            given = [ConditionedGP(gp, self._pending) for gp in self.gps]
            self.moments = [gp.update(m) for gp, m in zip(given, self.moments, strict=True)]
            self.gps = list(given)

    def proposal_weights(self) -> Tensor:
        """Return each point's share of the uncertainty, which says where to search."""
        raise NotImplementedError

    def extent(self) -> float:
        """Return the number by which to divide Q, to make a typical relative error of it."""
        raise NotImplementedError


class BoundsCache(PointCache):
    """Gives the response's 95% bounds at the points, as they would be after further runs.

    It is built from integration points, which have a column of noise if the response has one.
    """

    def __init__(
        self,
        response: Response,
        points: Tensor,
        weights: Tensor,
        moments: list[LatentMoments],
        *,
        closed_form: bool,
    ) -> None:
        self._closed_form = closed_form
        self._bounds = response.bounds_given(
            [each.mean for each in moments], [each.variance for each in moments], points
        )
        super().__init__(response, response.space.split(points)[0], weights, moments)

    def _on_axis(self, latent: Tensor) -> Tensor:
        return self.response.to_output(latent)

    def bounds(self, runs: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Return the `b x S x N` bounds at the points, once `b x q` further runs are made."""
        if runs is None:
            variances = [each.variance for each in self.moments]
        elif self._closed_form:
            pairs = zip(self.gps, self.moments, strict=True)
            variances = [gp.variance_after(runs, moments) for gp, moments in pairs]
        else:
            runs = runs if self._pending is None else concatenate([runs, self._pending], -2)
            variances = self.response.fantasy_variances(runs, self.points)
        lower, upper = self._bounds(variances)
        return self._on_axis(lower), self._on_axis(upper)


class IntegrationCache(BoundsCache):
    """What a criterion on the density needs. It keeps points whose prediction or bounds are rare.

    Args:
        response: One output of a model.
        count: About how many points to keep.
        seed: Fixes them.
        focus: The range of the output that matters.
        log_axis: Whether densities are of the output's logarithm.
        closed_form: Whether the variance after a run comes from the covariance, or from a fantasy.

    Attributes:
        centre: The `S x N` predictions at the points, for `S` samples of the hyperparameters.
        axis: Where densities are compared.
    """

    def __init__(
        self,
        response: Response,
        *,
        count: int,
        seed: int,
        focus: Focus | None,
        log_axis: bool,
        closed_form: bool,
    ) -> None:
        self.response, self._log_axis = response, log_axis
        pool, weights = points_for(response, 4 * count, seed)
        pool = pool.to(response.like)
        X, _ = response.space.split(pool)
        weights = weights.to(X)
        moments = [gp.joined_moments(X) for gp in response.latents]
        means = [each.mean for each in moments]
        centre = self.prediction(means, pool)
        lower, upper = self.interval(means, [each.variance for each in moments], pool)
        if not (lower.isfinite() & upper.isfinite()).all():
            raise ValueError("its predictions are not finite over the whole range of the inputs.")
        sample = WeightedSample(as_array(centre.mean(0)), as_array(weights))
        ends = as_range(log_focus(focus) if log_axis else focus, sample.at_scores)
        self.axis = axis = Axis(centre, lower, upper, weights, ends)
        attention = axis.attention().clamp_min(_OUTSIDE_FOCUS)
        rarity = torch.zeros_like(weights)
        for values in (lower, centre, upper):
            rarity += axis.read(attention / (axis.density(values, weights) + FLOOR), values).mean(0)
        kept, chance = thin(weights * rarity, count, centre.mean(0))
        self.centre, self._rarity = centre[..., kept], rarity[kept]
        moments = [each.take(kept) for each in moments]
        weights = weights[kept] / chance
        super().__init__(response, pool[kept], weights, moments, closed_form=closed_form)

    def _on_axis(self, latent: Tensor) -> Tensor:
        y = self.response.to_output(latent)
        return y.clamp_min(torch.finfo(y.dtype).tiny).log() if self._log_axis else y

    def prediction(self, means: Sequence[Tensor], points: Tensor) -> Tensor:
        """Return the prediction on this axis, from each latent GP's mean."""
        return self._on_axis(self.response.quantity(means, points))

    def interval(
        self, means: Sequence[Tensor], variances: Sequence[Tensor], points: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return the lower and upper bounds on this axis, from each latent GP's moments."""
        lower, upper = self.response.latent_bounds(means, variances, points)
        return self._on_axis(lower), self._on_axis(upper)

    def proposal_weights(self) -> Tensor:
        lower, upper = self.bounds()
        share = self.weights * self._rarity * ((upper - lower).mean(0) / self.axis.std).clamp_max(4)
        return share / share.sum().clamp_min(torch.finfo(share.dtype).tiny)

    def extent(self) -> float:
        return self.axis.extent(self.centre, self.weights)


def thin(importance: Tensor, keep: int, order_by: Tensor) -> tuple[Tensor, Tensor]:
    """Sample systematically, in order of output. Return the indices kept, and their chances."""
    if keep >= len(importance):
        return torch.arange(len(importance), device=importance.device), torch.ones_like(importance)
    importance = importance.double() + 1e-3 * importance.mean()
    chance = importance * keep / importance.sum()
    for _ in range(4):  # a chance cannot exceed 1, so share the excess among the other points
        free = chance < 1
        chance = torch.where(free, chance * (keep - (~free).sum()) / chance[free].sum(), 1.0)
    chance = chance.clamp_max(1)
    order = order_by.argsort(stable=True)
    count = (chance[order].cumsum(0) + 0.382).floor()
    kept = order[count.diff(prepend=count.new_zeros(1)) > 0]
    return kept, chance[kept].to(order_by)

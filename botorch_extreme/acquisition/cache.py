"""One output whose distribution is sought, on its integration points."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from botorch.acquisition.objective import PosteriorTransform
from torch import Tensor

from botorch_extreme.core.arrays import add_up, as_array
from botorch_extreme.core.axis import FLOOR, Axis
from botorch_extreme.core.focus import Focus, as_range
from botorch_extreme.core.sample import WeightedSample
from botorch_extreme.models.latent import ConditionedGP, LatentGP, concatenate, safe_sqrt
from botorch_extreme.models.views.base import OutputView

_OUTSIDE_FOCUS = 0.01


class Combination:
    """An output or a weighted sum of independent outputs, or with `log` its logarithm."""

    def __init__(
        self, parts: Sequence[OutputView], factors: Sequence[float], offset: float, log: bool
    ) -> None:
        self._log, self.is_plain = log, list(factors) == [1.0] and not offset
        self.parts, self._factors, self._offset = list(parts), list(factors), offset

    def centre(self, means: Sequence[Tensor]) -> Tensor:
        """The prediction, from each part's latent mean."""
        return self._on_axis(self._centre(means))

    def _on_axis(self, y: Tensor) -> Tensor:
        return y.clamp_min(torch.finfo(y.dtype).tiny).log() if self._log else y

    def _centre(self, means: Sequence[Tensor]) -> Tensor:
        terms = zip(self.parts, self._factors, means, strict=True)
        return add_up(factor * part.to_output(mean) for part, factor, mean in terms) + self._offset

    def bounds(self, means: Sequence[Tensor], variances: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        """The lower and upper bounds, from each part's latent mean and variance."""
        pairs = [
            part.bounds(mean, safe_sqrt(variance))
            for part, mean, variance in zip(self.parts, means, variances, strict=True)
        ]
        if self.is_plain:
            return self._on_axis(pairs[0][0]), self._on_axis(pairs[0][1])
        below, above = [], []
        for part, factor, mean, pair in zip(self.parts, self._factors, means, pairs, strict=True):
            gaps = [(factor * (bound - part.to_output(mean))).square() for bound in pair]
            below.append(gaps[factor < 0])
            above.append(gaps[factor > 0])
        centre, down, up = self._centre(means), safe_sqrt(add_up(below)), safe_sqrt(add_up(above))
        return self._on_axis(centre - down), self._on_axis(centre + up)


def combinations(
    parts: Sequence[OutputView], transform: PosteriorTransform | None, log: bool
) -> list[Combination]:
    """Each output by itself, or the one combination that `transform` makes of them."""
    if transform is None:
        return [Combination([part], [1.0], 0.0, log) for part in parts]
    basis = torch.eye(len(parts)).to(parts[0].noise)
    probes = torch.cat([0 * basis[:1], basis, -2 * basis.sum(0, keepdim=True)])
    try:
        values = transform.evaluate(probes, X=None).reshape(len(probes))
    except (RuntimeError, NotImplementedError) as error:
        raise ValueError(
            f"posterior_transform must turn the model's {len(parts)} outputs into one: {error}"
        ) from error
    offset, factors = values[0], values[1:-1] - values[0]
    if not factors.any() or not torch.isclose(values[-1], offset - 2 * factors.sum(), atol=1e-6):
        raise ValueError(
            "posterior_transform must pick an output, or add outputs with weights, as "
            "ScalarizedPosteriorTransform does."
        )
    used = factors.nonzero().flatten().tolist()
    return [Combination([parts[i] for i in used], factors[used].tolist(), float(offset), log)]


class IntegrationCache:
    """One output on its integration points, with all that does not depend on the candidate cached.

    From a pool of integration points it keeps about `keep`, favouring those whose prediction or
    bounds are rare. Each weight is divided by the point's chance of being kept (Horvitz-Thompson).

    Attributes:
        points: The `N x d` points kept.
        weights: Their `N` probabilities.
        centre: The `S x N` predictions there.
        axis: Where densities are compared.
        gps: The latent GP of each output in the combination, given the pending runs.
    """

    def __init__(
        self,
        combination: Combination,
        pool: Tensor,
        weights: Tensor,
        *,
        keep: int,
        focus: Focus | None,
        closed_form: bool,
    ) -> None:
        self.combination, self._closed_form = combination, closed_form
        parts = [part.joined_moments(pool) for part in combination.parts]
        means = [moments.mean for moments in parts]
        centre = combination.centre(means)
        lower, upper = combination.bounds(means, [moments.variance for moments in parts])
        if not (lower.isfinite() & upper.isfinite()).all():
            raise ValueError("its predictions are not finite over the whole range of the inputs.")
        sample = WeightedSample(as_array(centre.mean(0)), as_array(weights))
        self.axis = axis = Axis(centre, lower, upper, weights, as_range(focus, sample.at_scores))
        attention = axis.attention().clamp_min(_OUTSIDE_FOCUS)
        rarity = torch.zeros_like(weights)
        for values in (lower, centre, upper):
            rarity += axis.read(attention / (axis.density(values, weights) + FLOOR), values).mean(0)
        kept, chance = thin(weights * rarity, keep, centre.mean(0))
        self.points, self.weights = pool[kept], weights[kept] / chance
        self.centre, self._rarity = centre[..., kept], rarity[kept]
        self._unconditioned = [moments.take(kept) for moments in parts]
        self._means = [moments.mean for moments in self._unconditioned]
        self.set_pending(None)

    def set_pending(self, X: Tensor | None) -> None:
        """Take `p x d` runs as made."""
        self._pending = None if X is None or not len(X) else X.to(self.points)
        self.gps: list[LatentGP] = list(self.combination.parts)
        self._moments = self._unconditioned
        if self._pending is not None:
            given = [ConditionedGP(part, self._pending) for part in self.combination.parts]
            self._moments = [p.update(b) for p, b in zip(given, self._unconditioned, strict=True)]
            self.gps = list(given)

    def bounds(self, X: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The `b x S x N` bounds at the points, once `b x q x d` runs are made as well."""
        if X is None:
            variances = [moments.variance for moments in self._moments]
        elif self._closed_form:
            pairs = zip(self.gps, self._moments, strict=True)
            variances = [gp.variance_after(X, moments) for gp, moments in pairs]
        else:
            X = X if self._pending is None else concatenate([X, self._pending], -2)
            variances = [part.fantasy_variance(X, self.points) for part in self.combination.parts]
        return self.combination.bounds(self._means, variances)

    def proposal_weights(self) -> Tensor:
        """For each point, its share of the uncertainty in the log density: where to search."""
        lower, upper = self.bounds()
        share = self.weights * self._rarity * ((upper - lower).mean(0) / self.axis.std).clamp_max(4)
        return share / share.sum().clamp_min(torch.finfo(share.dtype).tiny)


def thin(importance: Tensor, keep: int, order_by: Tensor) -> tuple[Tensor, Tensor]:
    """Systematic sampling in order of output: the indices kept, and each one's chance."""
    if keep >= len(importance):
        return torch.arange(len(importance), device=importance.device), torch.ones_like(importance)
    importance = importance.double() + 1e-3 * importance.mean()
    chance = importance * keep / importance.sum()
    for _ in range(4):  # hand on what the certain points cannot use
        free = chance < 1
        chance = torch.where(free, chance * (keep - (~free).sum()) / chance[free].sum(), 1.0)
    chance = chance.clamp_max(1)
    order = order_by.argsort(stable=True)
    count = (chance[order].cumsum(0) + 0.382).floor()
    kept = order[count.diff(prepend=count.new_zeros(1)) > 0]
    return kept, chance[kept].to(order_by)

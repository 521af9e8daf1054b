"""A weighted average of fitted models, matched by one Gaussian process."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, partial
from itertools import zip_longest

import numpy as np
import torch
from scipy.spatial import distance
from torch import Tensor

from botorch_extreme.core.arrays import Array, add_up, as_array
from botorch_extreme.models.components.coupled import CoupledGP
from botorch_extreme.models.components.piecewise import build_component
from botorch_extreme.models.components.smooth import Component, LocalFeature, scaled_covariance
from botorch_extreme.models.fitting.censored import CensoredData
from botorch_extreme.models.fitting.posterior import MAPFit, score
from botorch_extreme.models.fitting.selection import is_rough
from botorch_extreme.models.fitting.spec import TrainingData
from botorch_extreme.models.latent import LatentGP, LatentMoments, secant

_COMPONENTS = 3
_TEMPERATURE = 8.0  # divides the scores, so that the runners-up keep some weight
_ROUGH_TEMPERATURE = 24.0  # where no model is near the truth, its score says less of its error
_NUDGE = 0.01  # of the way to the nearest run, for a central difference
_SHARPNESS = 3.0  # without scores, a weight is the error to the power of minus this
_LEAST_WEIGHT = 0.1  # of the first component's


@dataclass(frozen=True)
class Units:
    """The map from unit-free outputs to physical ones, which are clamped at any plateau."""

    scale: float
    origin: float = 0.0
    floor: float = -float("inf")
    ceiling: float = float("inf")

    def restore(self, y: Tensor) -> Tensor:
        """Convert unit-free outputs to physical ones."""
        return (self.origin + self.scale * y).clamp(self.floor, self.ceiling)

    def remove(self, y: Array) -> Array:
        """Convert physical outputs to unit-free ones."""
        return (y - self.origin) / self.scale

    def remove_variance(self, variance: Array) -> Array:
        """Convert a physical variance. It divides twice, as the scale's square might overflow."""
        return variance / self.scale / self.scale


class ModelAverage(LatentGP):
    """The mean and covariance of a mixture of components, in the latent space of the first.

    m = sum_k w_k m_k
    k(x, x') = sum_k w_k (J_k(x) k_k(x, x') J_k(x') + (m_k(x) - m(x)) (m_k(x') - m(x')))

    w_k, m_k and k_k are the weight, mean and covariance of component k. J_k is the secant slope
    from its latent space to that of the first. The last term sends runs to where the components
    disagree, however confident each one is.

    Args:
        components: The fitted models, with the best first.
        weights: Their weights, which sum to 1.
        units: The map from their outputs to physical ones.

    Attributes:
        coupling: The weight of the components that follow a coarse model.
    """

    def __init__(
        self, components: Sequence[Component], weights: Sequence[float], units: Units
    ) -> None:
        self.components, self.units = list(components), units
        self.weights = [float(w) for w in weights]
        self._lead = components[0]
        self.noise = self._lead.noise
        pairs = zip(self.weights, components, strict=True)
        self.coupling = sum(weight for weight, component in pairs if component.fit.coupled)

    def _translate(self, component: Component, latent: Tensor, lead: Tensor) -> Tensor:
        """Map a component's latent values to the first component's, whose own are `lead`."""
        if component.fit.spec.warp == self._lead.fit.spec.warp:
            return latent
        # Each is clamped near the first one's prediction, or an exponential would swamp the rest.
        near = self._lead.to_output(lead)
        low = near / 20 if self._lead.fit.spec.warp == "log" else near - 2 - near.abs()
        return self._lead.to_latent(component.to_output(latent).clamp(low, near + 2 + near.abs()))

    def _average(self, values: Sequence[Tensor]) -> Tensor:
        return add_up(w * value for w, value in zip(self.weights, values, strict=True))

    def combine(
        self, means: Sequence[Tensor], stds: Sequence[Tensor]
    ) -> tuple[Tensor, Tensor, list[Tensor], list[Tensor]]:
        """Return the mixture's mean and variance, and each J_k and m_k - m."""
        centres, slopes, variances = [], [], []
        for component, mean, std in zip(self.components, means, stds, strict=True):
            translate = partial(self._translate, component, lead=means[0])
            centre, rise, width = secant(translate, mean, std)
            centres.append(centre)
            slopes.append(rise / width)
            variances.append((slopes[-1] * std).square())
        mean = self._average(centres)
        gaps = [centre - mean for centre in centres]
        variance = self._average([v + gap.square() for v, gap in zip(variances, gaps, strict=True)])
        return mean, variance, slopes, gaps

    def mean(self, X: Tensor) -> Tensor:
        if self.coupling:
            return self.moments(X).mean
        means = [component.mean(X) for component in self.components]
        pairs = zip(self.components, means, strict=True)
        return self._average([self._translate(each, mean, means[0]) for each, mean in pairs])

    def moments(self, X: Tensor, coarse: LatentMoments | None = None) -> LatentMoments:
        """Return the posterior moments. The `coarse` model's are computed once, unless given."""
        parts = []
        for component in self.components:
            if isinstance(component, CoupledGP):
                parts.append(component.moments_given(X, coarse))
                coarse = parts[-1].parts[0].parts[0]
            else:
                parts.append(component.moments(X))
        mean, variance, slopes, gaps = self.combine([p.mean for p in parts], [p.std for p in parts])
        root = mean.new_tensor(self.weights).sqrt()
        slope, gap = (torch.stack(each, -1) * root for each in (slopes, gaps))
        return LatentMoments(mean, variance, slopes=slope, gaps=gap, parts=tuple(parts))

    def covariance(self, a: LatentMoments, b: LatentMoments) -> Tensor:
        return scaled_covariance(self.components, a, b) + a.gaps @ b.gaps.mT

    def to_latent(self, y: Tensor) -> Tensor:
        """Map physical outputs to latent values. This inverts `to_output` off any plateau."""
        return self._lead.to_latent(self.units.remove(y))

    def unresolved_feature(self, X: Tensor) -> LocalFeature | None:
        """Return a component's peak or regime that holds few of the `n x d` runs, if any."""
        return next(filter(None, (each.unresolved_feature(X) for each in self.components)), None)

    def latent_noise(self, latent: Tensor, variance: Tensor) -> Tensor:
        """Map physical noise variances to the latent space, by the slope at `latent`."""
        lead, step = self._lead, 1e-4
        slope = (lead.to_output(latent + step) - lead.to_output(latent - step)) / (2 * step)
        return self.units.remove_variance(variance.to(latent)) / slope.square().clamp_min(1e-300)

    def to_output(self, latent: Tensor) -> Tensor:
        return self.units.restore(self._lead.to_output(latent))

    def to_uncensored(self, latent: Tensor) -> Tensor:
        """Map latent values to physical outputs that carry on past any plateau."""
        return self.units.origin + self.units.scale * self._lead.to_output(latent)


def average_models(
    fits: list[MAPFit],
    runs: TrainingData,
    plateau: CensoredData | None,
    units: Units,
    device: torch.device,
) -> ModelAverage:
    """Average the best few of `fits`, which come best first, by their tempered scores."""
    fits = [fit for fit in fits if fit.spec.noise <= fits[0].spec.noise]  # so as to interpolate
    build = cache(partial(build_component, runs=runs, censored=plateau, device=device))

    def whole_score(fit: MAPFit) -> float:
        return score(fit) + (build(fit).censored_log_likelihood if plateau else 0.0)

    fits = _varied(sorted(fits, key=whole_score, reverse=True))[:_COMPONENTS]
    components, scores = list(map(build, fits)), np.array(list(map(whole_score, fits)))
    temperature = _ROUGH_TEMPERATURE if is_rough(fits[0], runs) else _TEMPERATURE
    return _of_the_best(components, np.exp((scores - scores.max()) / temperature), units)


def average_by_errors(
    usual: ModelAverage, rivals: Sequence[Component], runs: TrainingData, gradients: np.ndarray
) -> ModelAverage:
    """Average models whose scores cannot be compared, by how they predict runs and gradients.

    Leave-one-out errors flatter a model whose hyperparameters have adapted to few runs. So each
    model also answers for the error of its slope at a run, over the way to the nearest other run.
    The `usual` ones keep their proportions among themselves.
    """
    components, gaps = [*usual.components, *rivals], distance.squareform(distance.pdist(runs.x))
    steps = runs.x[np.where(gaps > 0, gaps, np.inf).argmin(1)] - runs.x
    steps = np.where(np.isnan(gradients), 0.0, steps)
    X = (runs.coordinates.physical(runs.x + side * _NUDGE * steps) for side in (-1, 1))
    behind, ahead = (torch.from_numpy(each).to(usual.noise) for each in X)
    rows = []
    for each in components:
        change = as_array(each.predict(ahead) - each.predict(behind)) / (2 * _NUDGE)
        missed = as_array(each.to_output(each.leave_one_out()[0])) - runs.y
        rows.append(np.hypot(missed, change - np.nansum(gradients * steps, axis=1)))
    errors = np.nan_to_num(rows, nan=1e6).clip(1e-9, 1e6)
    shares = np.r_[usual.weights, np.ones(len(rivals))]
    weights = shares * (errors / errors.mean(0)).mean(1) ** -_SHARPNESS
    return _of_the_best(components, weights / weights.max(), usual.units)


def _of_the_best(components: list[Component], weights: np.ndarray, units: Units) -> ModelAverage:
    """Average the components with the most weight. The greatest of the `weights` is 1."""
    best = np.argsort(-weights, kind="stable")[:_COMPONENTS]
    best = best[weights[best] > _LEAST_WEIGHT]
    weights = weights[best] / weights[best].sum()
    return ModelAverage([components[i] for i in best], list(weights), units)


def _varied(fits: list[MAPFit]) -> list[MAPFit]:
    """Return the best fit of each structure, and then the best of each with the other kernel.

    The runners-up by score mostly resemble the winner, whereas these disagree where it matters.
    """
    ranks: dict[tuple[str, str, str, str, bool], dict[str, MAPFit]] = {}
    for fit in fits:
        spec = fit.spec
        kind = spec.subspace.kind if spec.subspace else ""
        structure = spec.warp, spec.window, spec.join, kind, fit.coupled
        ranks.setdefault(structure, {}).setdefault(fit.spec.kernel, fit)
    rows = zip_longest(*(kernels.values() for kernels in ranks.values()))
    return [fit for row in rows for fit in row if fit is not None]

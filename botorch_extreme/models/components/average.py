"""A weighted average of fitted models, matched by one Gaussian process."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import zip_longest

import numpy as np
import torch
from torch import Tensor

from botorch_extreme.core.arrays import Array, add_up
from botorch_extreme.models.components.coupled import CoupledGP
from botorch_extreme.models.components.piecewise import build_component
from botorch_extreme.models.components.smooth import Component, SmoothGP, scaled_covariance
from botorch_extreme.models.fitting.censored import CensoredData
from botorch_extreme.models.fitting.posterior import MAPFit
from botorch_extreme.models.fitting.selection import score
from botorch_extreme.models.fitting.spec import TrainingData
from botorch_extreme.models.latent import Z95, LatentGP, LatentMoments

_COMPONENTS = 3
_RESOLVING_RUNS = 3.0
_TEMPERATURE = 8.0
_LEAST_WEIGHT = 0.1  # of the first component's


@dataclass(frozen=True)
class Units:
    """From unit-free outputs to physical ones, which stop at any plateau."""

    scale: float
    origin: float = 0.0
    floor: float = -float("inf")
    ceiling: float = float("inf")

    def restore(self, y: Tensor) -> Tensor:
        """Give `y` its units."""
        return (self.origin + self.scale * y).clamp(self.floor, self.ceiling)

    def remove(self, y: Array) -> Array:
        """Take the units from `y`."""
        return (y - self.origin) / self.scale

    def remove_variance(self, variance: Array) -> Array:
        """Take the units from a variance. The square of the scale itself might overflow."""
        return variance / self.scale / self.scale


class ModelAverage(LatentGP):
    """The mean and covariance of a mixture of components, in the latent space of the first.

    m = sum_k w_k m_k
    k(x, x') = sum_k w_k (J_k(x) k_k(x, x') J_k(x') + (m_k(x) - m(x)) (m_k(x') - m(x')))

    w_k, m_k and k_k are the weight, mean and covariance of component k. J_k is the secant slope
    from its latent space to that of the first. The last term sends runs to where the components
    disagree, however sure each one is.

    Attributes:
        coupling: The weight of the components that follow a coarse model.
    """

    def __init__(
        self, components: Sequence[Component], weights: Sequence[float], units: Units
    ) -> None:
        self.components, self.weights, self.units = (
            list(components),
            [float(w) for w in weights],
            units,
        )
        self._lead = components[0]
        self.noise = self._lead.noise
        self.coupling = sum(
            w for w, c in zip(self.weights, components, strict=True) if c.fit.coupled
        )

    def _translate(self, component: Component, latent: Tensor, lead: Tensor) -> Tensor:
        """Carry a component's latent values to the lead's space, near its values `lead`."""
        if component.fit.spec.warp == self._lead.fit.spec.warp:
            return latent
        # No component may stray without limit: an exponential would swamp the rest.
        near = self._lead.to_output(lead)
        low = near / 20 if self._lead.fit.spec.warp == "log" else near - 2 - near.abs()
        return self._lead.to_latent(component.to_output(latent).clamp(low, near + 2 + near.abs()))

    def _average(self, values: Sequence[Tensor]) -> Tensor:
        return add_up(w * value for w, value in zip(self.weights, values, strict=True))

    def combine(
        self, means: Sequence[Tensor], stds: Sequence[Tensor]
    ) -> tuple[Tensor, Tensor, list[Tensor], list[Tensor]]:
        """From the components' moments to the mean, the variance, and each J_k and m_k - m."""
        centres, slopes, variances = [], [], []
        for component, mean, std in zip(self.components, means, stds, strict=True):
            reach = Z95 * std + 1e-7
            spread = torch.stack([mean - reach, mean, mean + reach])
            low, centre, high = self._translate(component, spread, means[0])
            centres.append(centre)
            slopes.append((high - low) / (2 * reach))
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
        return self._average(
            [self._translate(component, mean, means[0]) for component, mean in pairs]
        )

    def moments(self, X: Tensor, coarse: LatentMoments | None = None) -> LatentMoments:
        """The posterior moments. Those of the `coarse` model are found once, unless given."""
        parts = []
        for component in self.components:
            if isinstance(component, CoupledGP):
                parts.append(component.moments_given(X, coarse))
                coarse = parts[-1].parts[0].parts[0]
            else:
                parts.append(component.moments(X))
        mean, variance, slopes, gaps = self.combine(
            [moments.mean for moments in parts], [moments.std for moments in parts]
        )
        root = mean.new_tensor(self.weights).sqrt()
        slope, gap = (torch.stack(each, -1) * root for each in (slopes, gaps))
        return LatentMoments(mean, variance, slopes=slope, gaps=gap, parts=tuple(parts))

    def covariance(self, a: LatentMoments, b: LatentMoments) -> Tensor:
        return scaled_covariance(self.components, a, b) + a.gaps @ b.gaps.mT

    def to_latent(self, y: Tensor) -> Tensor:
        """The inverse of `to_output`, away from any plateau."""
        return self._lead.to_latent(self.units.remove(y))

    def unresolved_feature(self, X: Tensor) -> SmoothGP | None:
        """A component whose peak or regime has few of the runs at `n x d` points inside it."""
        for component in self.components:
            if (
                isinstance(component, SmoothGP)
                and component.fit.spec.window
                and component.window(X).square().sum() < _RESOLVING_RUNS
            ):
                return component
        return None

    def latent_noise(self, latent: Tensor, variance: Tensor) -> Tensor:
        """Carry physical noise variances to the latent space, by the slope at `latent`."""
        lead, step = self._lead, 1e-4
        slope = (lead.to_output(latent + step) - lead.to_output(latent - step)) / (2 * step)
        return self.units.remove_variance(variance.to(latent)) / slope.square().clamp_min(1e-300)

    def to_output(self, latent: Tensor) -> Tensor:
        return self.units.restore(self._lead.to_output(latent))


def average_models(
    fits: list[MAPFit],
    runs: TrainingData,
    plateau: CensoredData | None,
    units: Units,
    device: torch.device,
) -> ModelAverage:
    """The best few of `fits`, which come best first, weighted by their tempered scores."""
    fits = [fit for fit in fits if fit.spec.noise <= fits[0].spec.noise]  # so as to interpolate
    # The selection did not see a plateau's runs, so with one, more models are compared.
    fits = _varied(fits)[: _COMPONENTS * (2 if plateau else 1)]
    components = [build_component(fit, runs, plateau, device) for fit in fits]
    scores = np.array(
        [score(component.fit) + component.censored_log_likelihood for component in components]
    )
    weights = np.exp((scores - scores.max()) / _TEMPERATURE)
    best = [
        i for i in np.argsort(-scores, kind="stable")[:_COMPONENTS] if weights[i] > _LEAST_WEIGHT
    ]
    return ModelAverage(
        [components[i] for i in best], list(weights[best] / weights[best].sum()), units
    )


def _varied(fits: list[MAPFit]) -> list[MAPFit]:
    """The best of each structure, and then the best of each with the other kernel.

    The runners-up are mostly small variations of the winner. These disagree where it matters.
    """
    ranks: dict[tuple[str, str, str, bool], dict[str, MAPFit]] = {}
    for fit in fits:
        structure = fit.spec.warp, fit.spec.window, fit.spec.join, fit.coupled
        ranks.setdefault(structure, {}).setdefault(fit.spec.kernel, fit)
    rows = zip_longest(*(kernels.values() for kernels in ranks.values()))
    return [fit for row in rows for fit in row if fit is not None]

"""Several fitted forms, matched by one Gaussian process."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from botorch_extreme.models.arrays import Array, add_up
from botorch_extreme.models.evidence import Fit, Runs
from botorch_extreme.models.member import Member, scaled_covariance
from botorch_extreme.models.piecewise import build_member
from botorch_extreme.models.plateau import Bounds
from botorch_extreme.models.process import Z95, Belief, Process
from botorch_extreme.models.selection import score

_MEMBERS = 3
_TEMPERATURE = 3.0
_LEAST_WEIGHT = 0.1  # of the first member's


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


class Committee(Process):
    """The mean and covariance of a mixture of members, in the latent space of the first.

    m = sum_k w_k m_k
    k(x, x') = sum_k w_k (J_k(x) k_k(x, x') J_k(x') + (m_k(x) - m(x)) (m_k(x') - m(x')))

    J_k is the secant slope from the latent space of member k to that of the first. The last term
    sends runs to where the members disagree, however sure each one is.
    """

    def __init__(self, members: Sequence[Member], weights: Sequence[float], units: Units) -> None:
        self.members, self.weights, self.units = list(members), [float(w) for w in weights], units
        self._lead = members[0]
        self.noise = self._lead.noise

    def _translate(self, member: Member, latent: Tensor, lead: Tensor) -> Tensor:
        """Carry a member's latent values to the first member's space, near its values `lead`."""
        if member is self._lead or member.fit.form.warp == self._lead.fit.form.warp in (
            "none",
            "log",
        ):
            return latent
        # No member may stray without limit: an exponential would swamp the rest.
        near = self._lead.to_output(lead)
        low = near / 20 if self._lead.fit.form.warp == "log" else near - 2 - near.abs()
        return self._lead.to_latent(member.to_output(latent).clamp(low, near + 2 + near.abs()))

    def _average(self, values: Sequence[Tensor]) -> Tensor:
        return add_up(w * value for w, value in zip(self.weights, values, strict=True))

    def combine(
        self, means: Sequence[Tensor], stds: Sequence[Tensor]
    ) -> tuple[Tensor, Tensor, list[Tensor], list[Tensor]]:
        """From the members' moments to the mean, the variance, and each J_k and m_k - m."""
        centres, slopes, variances = [], [], []
        for member, mean, std in zip(self.members, means, stds, strict=True):
            reach = Z95 * std + 1e-7
            spread = torch.stack([mean - reach, mean, mean + reach])
            low, centre, high = self._translate(member, spread, means[0])
            centres.append(centre)
            slopes.append((high - low) / (2 * reach))
            variances.append((slopes[-1] * std).square())
        mean = self._average(centres)
        gaps = [centre - mean for centre in centres]
        variance = self._average([v + gap.square() for v, gap in zip(variances, gaps, strict=True)])
        return mean, variance, slopes, gaps

    def mean(self, X: Tensor) -> Tensor:
        means = [member.mean(X) for member in self.members]
        pairs = zip(self.members, means, strict=True)
        return self._average([self._translate(member, mean, means[0]) for member, mean in pairs])

    def belief(self, X: Tensor) -> Belief:
        beliefs = [member.belief(X) for member in self.members]
        mean, variance, slopes, gaps = self.combine(
            [belief.mean for belief in beliefs], [belief.std for belief in beliefs]
        )
        root = mean.new_tensor(self.weights).sqrt()
        own = (feature for belief in beliefs for feature in belief.features)
        return Belief(
            mean, variance, (*own, torch.stack(slopes, -1) * root, torch.stack(gaps, -1) * root)
        )

    def covariance(self, a: Belief, b: Belief) -> Tensor:
        return scaled_covariance(self.members, a, b, -2) + a.features[-1] @ b.features[-1].mT

    def to_latent(self, y: Tensor) -> Tensor:
        """The inverse of `to_output`, away from any plateau."""
        return self._lead.to_latent(self.units.remove(y))

    def to_output(self, latent: Tensor) -> Tensor:
        return self.units.restore(self._lead.to_output(latent))


def form_committee(
    fits: list[Fit], runs: Runs, plateau: Bounds | None, units: Units, device: torch.device
) -> Committee:
    """The best few of `fits`, which come best first, weighted by their tempered evidence."""
    fits = [fit for fit in fits if fit.form.noise <= fits[0].form.noise]  # so as to interpolate
    # The selection did not see a plateau's runs, so with one, more forms get a hearing.
    fits = fits[: _MEMBERS * (2 if plateau else 1)]
    members = [build_member(fit, runs, plateau, device) for fit in fits]
    scores = np.array([score(member.fit) + member.bounds_evidence for member in members])
    weights = np.exp((scores - scores.max()) / _TEMPERATURE)
    best = [i for i in np.argsort(-scores, kind="stable")[:_MEMBERS] if weights[i] > _LEAST_WEIGHT]
    return Committee([members[i] for i in best], list(weights[best] / weights[best].sum()), units)

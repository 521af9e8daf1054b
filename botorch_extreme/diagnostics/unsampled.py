"""There may be an extreme that no run has touched.

A model that fits its runs well can still miss a whole extreme, and its variance gives no hint of
that. So this measure ignores the model's variance. It draws many extremes that the simulator might
have, and counts those that no run would have noticed. Each is one of two kinds:

- another regime beyond a plane, 2 to 4.3 standard deviations out in normal space;
- a peak within 4 standard deviations, whose flanks reach 0.8 to 1.8 of them.

Most depend on only one to three of the inputs, as physical effects tend to. One run can therefore
look for many at once, and the runs needed grow slowly with the number of inputs.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np
import torch
from scipy import special
from torch import Tensor

from botorch_extreme.core.arrays import as_array
from botorch_extreme.diagnostics.base import Diagnostic, Tails, place
from botorch_extreme.inputs import InputDistribution
from botorch_extreme.inputs.base import has_normal_space
from botorch_extreme.inputs.normal_space import are_many
from botorch_extreme.models.fitting.coordinates import Coordinates
from botorch_extreme.propagation.propagation import Propagation
from botorch_extreme.search.step import CYCLE, Proposer, Step

_COUNT = 1024  # of each kind
_LEAST_RELEVANCE = 0.2
_MARGIN = 0.3  # how far past a plane a run must be to notice what lies beyond
_MOST_MISSED = 0.25  # the share of the extremes that the runs may miss without a warning
_LEAST_GAIN = 0.01  # the share of them that a scouting run must newly notice
_RIVAL_GAIN = 0.1  # the same, as a share of the error that a run of the criterion would reduce
_MATTERS = 0.1  # of the probability that is asked about, which an extreme must have to count
_LEAST_REACH = 2.5  # in normal scores: extremes this near always count
_MOST_FAR = 28  # inputs that a scouting run may have at twice their usual variance
_POPULATION = 192
_FURTHEST = 4.75  # in normal scores: further out, a run says little and is likelier to crash


class HiddenExtremes:
    """Possible extremes, and the chance that the runs so far have missed each.

    Args:
        inputs: The input distribution.
        tried: `n x d` points that have been run.
        relevance: For each input, its relative chance of taking part in an extreme.
        probability: The least that is asked about. An extreme that is far rarer does not count.

    Attributes:
        points: The `N x d` places of the extremes, the planes first.
        missed: The `N` chances, which are 0 for those that do not count.
    """

    def __init__(
        self, inputs: InputDistribution, tried: Tensor, relevance: Tensor, probability: float = 0.0
    ) -> None:
        self._inputs, rng, dim = inputs, np.random.default_rng(0), inputs.dim
        sizes = np.r_[
            rng.choice([1, 2, 3, dim], _COUNT, p=[0.2, 0.45, 0.15, 0.2]),
            rng.choice([1, 2, 3], _COUNT, p=[0.1, 0.75, 0.15]),
        ].clip(max=dim)[:, None]
        race = rng.exponential(size=(2 * _COUNT, dim)) / relevance.numpy()
        is_held = np.isin(inputs.names, list(inputs.held))
        is_held &= as_array(inputs.quantiles([0.1, 0.9]).diff(dim=0)[0]) == 0  # not as built
        involved = (np.where(is_held, np.inf, race).argsort().argsort() < sizes) & ~is_held
        if has_normal_space(inputs):
            Z = rng.normal(size=race.shape) * involved * np.where(sizes > 3, relevance.numpy(), 1)
            share = rng.random(sizes.shape)
            radius = np.r_[2 + _MARGIN + 2.3 * share[:_COUNT], 4 * share[_COUNT:] ** (1 / 3)]
            Z *= radius / np.linalg.norm(Z, axis=1, keepdims=True).clip(1e-9)
            self.points = inputs.from_normal(torch.from_numpy(Z))
        else:
            rows = inputs.integration_points(2 * _COUNT)[0]
            self.points = rows[rng.integers(len(rows), size=2 * _COUNT)]
        normals = self._scores(self.points[:_COUNT]) * torch.from_numpy(involved[:_COUNT])
        radius = normals.norm(dim=1).clamp_min(1e-9)
        self._normals, self._offsets = normals.T / radius, radius - _MARGIN
        self._coordinates = Coordinates(inputs)
        self._centres = self._place(self.points[_COUNT:])
        reach = rng.uniform(0.8, 1.8, (_COUNT, 1)) * np.sqrt(sizes[_COUNT:] / 2)
        features = involved[_COUNT:, self._coordinates.sources]
        self._rates = torch.from_numpy(features / reach**2)
        reach = max(-special.ndtri(_MATTERS * probability), _LEAST_REACH)
        distances = torch.cat([self._offsets, self._scores(self.points[_COUNT:]).norm(dim=1)])
        # Inputs that are all given leave nothing to be missed.
        counts = ((distances <= reach) | (not has_normal_space(inputs))) & bool(involved.any())
        self._count = max(int(counts.sum()), 1)
        self.missed = counts * (1 - self._noticed(tried).amax(0))

    @property
    def missed_share(self) -> float:
        """The share of the extremes that count which the runs would have missed."""
        return float(self.missed.sum()) / self._count

    def _scores(self, X: Tensor) -> Tensor:
        inputs = self._inputs
        return inputs.to_normal(X) if has_normal_space(inputs) else inputs.normal_scores(X)

    def _place(self, X: Tensor) -> Tensor:
        """Return the surrogate's coordinates under its prior, in about standard deviations."""
        priors = self._coordinates.priors(input_warp=False)
        warps = {name: torch.from_numpy(mean) for name, (mean, _) in priors.items()}
        return 6 * self._coordinates(self._coordinates.standardise(X), warps)

    def _noticed(self, X: Tensor) -> Tensor:
        """Return the `n x N` chances that a run at each of `n x d` points notices each extreme."""
        beyond = self._scores(X) @ self._normals - self._offsets
        u, rates, centres = self._place(X), self._rates, self._centres
        r2 = u.square() @ rates.T - 2 * u @ (rates * centres).T + (rates * centres**2).sum(1)
        return torch.cat([torch.sigmoid(beyond / 0.1), 1 / (1 + r2**4)], 1)

    def best_place(self) -> Tensor:
        """Return the `d` inputs of the missed extreme at which a run would notice the most."""
        places = self.points[self.missed.argsort(descending=True, stable=True)[:512]]
        return places[self(places.unsqueeze(-2)).argmax()]

    def __call__(self, X: Tensor) -> Tensor:
        """Return the fall in the share that is missed, from each of `b x 1 x d` runs."""
        return (self._noticed(X.squeeze(-2)) + self.missed - 1).clamp_min(0).sum(-1) / self._count


def relevance_of(mean: Callable[[Tensor], Tensor], inputs: InputDistribution) -> Tensor:
    """Return, on a scale up to 1, how much a prediction `mean` changes as each input is redrawn."""
    base, other = inputs.sample(128, seed=0).chunk(2)
    swapped = torch.where(torch.eye(inputs.dim, dtype=torch.bool).unsqueeze(1), other, base)
    changes = mean(swapped.flatten(0, 1)).view(inputs.dim, -1) - mean(base)
    if not changes.any():
        return changes.new_ones(inputs.dim)
    size = (changes / changes.abs().max()).square().mean(-1).sqrt()
    if not are_many(inputs.dim):
        return (5 * size / size.max()).sqrt().clamp(_LEAST_RELEVANCE, 1)
    # By their number alone, the inputs with little effect would take part in nearly every extreme.
    return (size / size.max()).square().clamp_min(_LEAST_RELEVANCE / inputs.dim)


def _warnings(propagation: Propagation, tails: Tails) -> Iterator[str]:
    if (runs := propagation.background.runs) is None:
        return
    relevance = relevance_of(lambda X: torch.from_numpy(propagation.predict(X)), propagation.inputs)
    answer = propagation.answer
    asked = [answer.sf(y) if tail == "upper" else answer.cdf(y) for tail, y in tails.items()]
    tried = propagation.from_model(runs)
    hidden = HiddenExtremes(propagation.inputs, tried, relevance, min(asked, default=0.0))
    if (missed := hidden.missed_share) > _MOST_MISSED:
        yield (
            f"Much of the inputs' range is unsampled: about {missed:.0%} of the peaks and further "
            "load cases that a simulator might hide would have touched no run, and the bands do "
            f"not allow for them. Continue the study, or add runs far out, first near "
            f"{place(propagation, hidden.best_place())}."
        )


def _best_scout(step: Step) -> tuple[Tensor, float]:
    """Return the run that would notice the most extremes, and the share that it would notice."""
    inputs = step.criterion.deciding_inputs
    relevances = [relevance_of(response.predict, inputs) for response in step.responses]
    relevance, probability = torch.stack(relevances).amax(0), step.criterion.deciding_probability
    hidden = HiddenExtremes(inputs, step.seen, relevance, probability)
    x = step.search.best(hidden, *_places(hidden, step), polish=False)
    return x, float(hidden(x[None, None]) * step.search.chance(x[None]))


def _scout(step: Step) -> Tensor | None:
    """Propose that run, unless the criterion needs it more."""
    x, gain = _best_scout(step)
    # Among many inputs, a scouting run teaches the model about as much as any other.
    rival = 0.0 if are_many(step.inputs.dim) else _RIVAL_GAIN * step.error
    return x if step.is_converged or gain > max(_LEAST_GAIN, rival) else None


def _scout_if_converged(step: Step) -> Tensor | None:
    return _scout(step) if step.is_converged else None


def _scout_if_all_equal(step: Step) -> Tensor | None:
    """Propose it while all results are equal. The criterion would then only fill in the core."""
    runs = step.runs
    return None if any(map(runs.varies, runs.outputs)) else _best_scout(step)[0]


def _places(hidden: HiddenExtremes, step: Step) -> tuple[Tensor, Tensor]:
    """Return `N x d` places to scout, and their `N` relative chances of being proposed.

    The missed extremes' own places are evolved in normal space, by mutation and by crossing, so
    that one point looks for several.
    """
    inputs, rng = step.criterion.deciding_inputs, np.random.default_rng(step.seed)
    if not has_normal_space(inputs):
        return hidden.points, hidden.missed
    radius = np.sqrt(_FURTHEST**2 + max(inputs.dim - 2, 0) + np.clip(inputs.dim - 2, 0, _MOST_FAR))
    race = rng.exponential(size=len(hidden.missed)) / (hidden.missed.numpy() + 1e-9)
    first = hidden.points[race.argsort()[:_POPULATION]]
    Z = inputs.to_normal(first).numpy()
    for mutation in np.geomspace(1, 0.3, 5):
        a, b = Z[rng.integers(len(Z), size=(2, _POPULATION))]
        children = np.where(rng.random(a.shape) < 0.7, a, b) + mutation * rng.normal(size=a.shape)
        children *= np.minimum(1, radius / np.linalg.norm(children, axis=1, keepdims=True))
        Z = np.concatenate([Z, children.clip(-_FURTHEST, _FURTHEST)])
        X = inputs.from_normal(torch.from_numpy(Z))
        gains = hidden(X.unsqueeze(-2)) * step.region.weight(X)
        best = gains.argsort(descending=True, stable=True)[: _POPULATION // 8]
        Z = Z[best]
    return torch.cat([X[best], first]), torch.cat([gains[best], torch.zeros(len(first))])


def _continue_design(step: Step) -> Tensor | None:
    """Propose the design's next point if the results are noisy.

    One noisy run says little, so a trend that is wrong far from the focus needs many to show.
    """
    if not step.criterion.space.has_noise:
        return None
    size = step.region.design.size
    return step.region.design_point(size + max(len(step.runs) - size, 0) // CYCLE)


DIAGNOSTIC = Diagnostic(_warnings)
SCOUTING = Proposer("scouting", (0,), _scout)
MORE_SCOUTING = Proposer("scouting", (2,), _scout_if_converged)
ALL_EQUAL = Proposer("all equal", (0, 1, 2, 3), _scout_if_all_equal, explores=False)
DESIGN = Proposer("design", (0,), _continue_design)

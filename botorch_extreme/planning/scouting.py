"""Runs that no criterion would choose: for hidden extremes, jitter, or a crash region's border."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from botorch_extreme.inputs import InputDistribution
from botorch_extreme.inputs.base import has_normal_space
from botorch_extreme.models import ExtremeGP
from botorch_extreme.models.crashes import CrashRegion
from botorch_extreme.models.latent import ConditionedGP
from botorch_extreme.output.exploration import HiddenExtremes, relevance_of
from botorch_extreme.planning.search import Search

_TWIN_AFTER, _TWIN_DISTANCE = 23, 0.004  # runs; in normal space
_MOST_LOST = 0.2  # of the runs
_INSIDE = 0.3  # the least value of a feature's window at a run that follows it up
_POPULATION = 192


def seen_by(model: ExtremeGP, pending: Tensor | None) -> Tensor:
    """The completed runs, and then the pending ones. A failed run has seen nothing."""
    return model.train_X if pending is None else torch.cat([model.train_X, pending])


def hidden_extremes(
    models: Sequence[ExtremeGP], inputs: InputDistribution, pending: Tensor | None
) -> HiddenExtremes:
    """What the completed and pending runs would have missed."""
    seen = torch.cat([seen_by(model, pending) for model in models])
    relevances = [relevance_of(model.latent_gp.predict, inputs) for model in models]
    return HiddenExtremes(inputs, seen, torch.stack(relevances).amax(0))


def follow_up(
    model: ExtremeGP, search: Search, pending: Tensor | None, points: Tensor, seed: int
) -> Tensor | None:
    """A run inside a local feature that rests on few runs, if there is one and it can be reached.

    A run on a flank says little of a peak's height, so the criterion may see no reason to return.
    These runs go where the feature is most uncertain, among inputs that are not too rare. For a
    table of inputs, they are among the `N x d` integration `points`.
    """
    if (feature := model.average.unresolved_feature(seen_by(model, pending))) is None:
        return None
    inputs, rng = model.inputs, np.random.default_rng(seed)
    if has_normal_space(inputs):
        start = inputs.to_normal(model.train_X[feature.window(model.train_X).argmax()]).numpy()
        shape = 4 * _POPULATION, inputs.dim
        Z = start * np.where(rng.random(shape) < 0.7, 1, rng.random(shape))
        points = inputs.from_normal(torch.from_numpy(Z + 0.8 * rng.normal(size=shape)))
    gp = feature if pending is None else ConditionedGP(feature, pending)

    def value(runs: Tensor) -> Tensor:
        X = runs.squeeze(-2)
        rarity = (inputs.normal_scores(X).norm(dim=-1) - 4).clamp_min(0)
        return gp.moments(X).std[0] * feature.window(X) * (-rarity.square()).exp()

    ranked = points[value(points.unsqueeze(-2)).argsort(descending=True, stable=True)]
    x = search.best(value, ranked, 0.9 ** torch.arange(len(ranked)), polish=False)
    return x if feature.window(x[None]) * search.chance(x[None]) > _INSIDE else None


def twin(model: ExtremeGP, tried: Tensor, seed: int) -> Tensor | None:
    """A point just beside a completed run, unless noise is stated or two runs are that close.

    Runs far apart cannot tell a solver's jitter from a response that is merely rough. One such
    pair can, since a smooth model predicts either run from the other almost exactly.
    """
    inputs, y = model.inputs, model.train_Y[:, 0]
    if (
        len(y) < _TWIN_AFTER
        or not model.stated_variance.isnan().all()
        or not has_normal_space(inputs)
    ):
        return None
    if torch.pdist(inputs.to_normal(tried)).min() < 2 * _TWIN_DISTANCE:
        return None
    step = torch.from_numpy(np.random.default_rng(seed).normal(size=inputs.dim))
    step *= ~torch.tensor(inputs.discrete)
    if not step.any():
        return None
    # Fairly high, so as to be off any floor, and where jitter in proportion is large.
    Z = inputs.to_normal(model.train_X[y.argsort(stable=True)[3 * len(y) // 4]])
    return inputs.from_normal(Z + _TWIN_DISTANCE * step / step.norm())


def border_is_due(count: int, crashes: CrashRegion, points: Tensor, weights: Tensor) -> bool:
    """Whether the run after `count` others should narrow down the border of a crash region.

    One in four does, while the region's probability is uncertain, the region holds much of what
    the criterion wants to learn (`weights` at `points`), and few runs have been lost to it.
    """
    if count % 4 != 1 or not 0 < crashes.share < _MOST_LOST:
        return False
    _, low, high = crashes.mass()
    return high > 1.5 * low and bool(weights @ crashes.inside(points) > 0.2 * weights.sum())


def on_border(crashes: CrashRegion, search: Search, inputs: InputDistribution) -> Tensor:
    """The run that would tell most about the probability of a crash region."""
    places, gains = crashes.border()
    scores = inputs.normal_scores(places)

    def gain(X: Tensor) -> Tensor:
        return gains[torch.cdist(inputs.normal_scores(X[:, 0]), scores).argmin(-1)]

    return search.best(gain, places, (gains / gains.max()) ** 4, polish=False)


def proposals(
    hidden: HiddenExtremes,
    inputs: InputDistribution,
    success: Callable[[Tensor], Tensor] | None,
    seed: int,
) -> tuple[Tensor, Tensor]:
    """`N x d` places to scout, and their `N` relative chances of being proposed.

    The missed extremes' own places are evolved in normal space, by mutation and by crossing, so
    that one point looks for several.
    """
    if not has_normal_space(inputs):
        return hidden.points, hidden.missed
    rng = np.random.default_rng(seed)
    # Further out, a run says little about the inputs that occur, and is likelier to crash.
    radius = np.sqrt(4.75**2 + 2.0 * max(inputs.dim - 2, 0))
    race = rng.exponential(size=len(hidden.missed)) / (hidden.missed.numpy() + 1e-9)
    first = hidden.points[race.argsort()[:_POPULATION]]
    Z = inputs.to_normal(first).numpy()
    for step in np.geomspace(1, 0.3, 5):
        a, b = Z[rng.integers(len(Z), size=(2, _POPULATION))]
        children = np.where(rng.random(a.shape) < 0.7, a, b) + step * rng.normal(size=a.shape)
        children *= np.minimum(1, radius / np.linalg.norm(children, axis=1, keepdims=True))
        Z = np.concatenate([Z, children.clip(-4.75, 4.75)])
        X = inputs.from_normal(torch.from_numpy(Z))
        gains = hidden(X.unsqueeze(-2)) * (1 if success is None else success(X))
        best = gains.argsort(descending=True, stable=True)[: _POPULATION // 8]
        Z = Z[best]
    return torch.cat([X[best], first]), torch.cat([gains[best], torch.zeros(len(first))])

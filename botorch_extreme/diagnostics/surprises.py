"""A run may have touched the flank of an extreme that the model has not yet resolved."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from botorch_extreme.core.sample import WeightedSample
from botorch_extreme.diagnostics.base import ENOUGH_RUNS, Diagnostic, Tails, place
from botorch_extreme.inputs.base import has_normal_space
from botorch_extreme.models.components.smooth import LocalFeature
from botorch_extreme.models.latent import ConditionedGP
from botorch_extreme.propagation.propagation import Propagation
from botorch_extreme.search.step import Proposer, Step

_LEAST_SURPRISE = 0.2  # of the output's standard deviation
_INSIDE = 0.3  # the least value of a feature's window at a run that follows it up
_NEAR = 1.0  # in normal scores
_PROPOSALS = 768
_RARE = 4.0  # the radius in normal space past which a run is worth less and less


class Surprise(NamedTuple):
    """A run at `d` inputs `x` that its forecast missed by far, and that no other run explains."""

    x: Tensor
    observed: float
    expected: float


def surprises(propagation: Propagation) -> list[Surprise]:
    """Return the unresolved surprises, the greatest first."""
    response = propagation.response
    left_out, runs = response.left_out, response.runs
    if left_out is None or runs is None:
        return []
    suspects = set(response.calibration.misses)
    if feature := response.unresolved_feature(runs):  # it counts however early it was touched
        suspects.add(int(feature.window(runs).argmax()))
    observed, least = left_out.observed, _LEAST_SURPRISE * propagation.answer.std()
    expected = dict(enumerate(left_out.predicted)) | response.calibration.forecasts
    remaining = abs(observed - left_out.predicted)
    return [
        Surprise(runs[i], observed[i], expected[i])
        for i in sorted(suspects, key=lambda i: -remaining[i])
        if remaining[i] > max(least, abs(observed[i] - expected[i]) / 4)
        and _is_near_given(propagation, runs[i])
    ]


def _is_near_given(propagation: Propagation, x: Tensor) -> bool:
    """Return whether a run lies near any values that are given, and so bears on the answer."""
    inputs = propagation.response.space.inputs
    if not (columns := [inputs.names.index(name) for name in propagation.inputs.held]):
        return True
    usual = propagation.for_model(propagation.inputs.quantiles([0.5]))[0]
    return bool((inputs.normal_scores(x) - inputs.normal_scores(usual))[columns].norm() < _NEAR)


def _warnings(propagation: Propagation, _: Tails) -> Iterator[str]:
    if len(propagation.observed) < ENOUGH_RUNS or not (found := surprises(propagation)):
        return
    first, others = found[0], f" So did {len(found) - 1} more." if len(found) > 1 else ""
    yield (
        f"A run surprised the model: at {place(propagation, propagation.from_model(first.x))} it "
        f"gave {first.observed:.4g} where {first.expected:.4g} was expected, and the other runs do "
        f"not explain that.{others} A larger extreme may lie nearby, and the bands are widened "
        "for it. Continue the study, or add runs near there."
    )


def _alternatives(propagation: Propagation) -> Iterator[WeightedSample]:
    """Add a peak twice as high as each surprise, since a run seldom hits the summit."""
    response = propagation.response
    inputs, (X, _) = response.space.inputs, response.space.split(propagation.band_points)
    for surprise in surprises(propagation):
        ends = response.to_latent(X.new_tensor([surprise.expected, surprise.observed]))
        height = 2 * ends.diff().nan_to_num(0.0, 0.0, 0.0)
        gaps = inputs.normal_scores(X) - inputs.normal_scores(surprise.x)
        yield propagation.shifted(height * (-2 * gaps.square().mean(-1)).exp())


def _follow_up(step: Step) -> Tensor | None:
    """Propose a run inside a local feature that rests on few runs, if one can be reached.

    A run on a flank says little of a peak's height, so the criterion may see no reason to return.
    """
    for response in step.responses:
        feature = response.unresolved_feature(step.seen)
        if feature and (x := _most_uncertain(feature, step)) is not None:
            return x
    return None


def _most_uncertain(feature: LocalFeature, step: Step) -> Tensor | None:
    """Return the point at which a feature is most uncertain, among inputs that are not too rare."""
    inputs, runs, rng = step.criterion.deciding_inputs, step.runs, np.random.default_rng(step.seed)
    points = step.uncertainty[0]
    if has_normal_space(inputs):
        completed, shape = runs.X[runs.completed], (_PROPOSALS, inputs.dim)
        start = inputs.to_normal(completed[feature.window(completed).argmax()]).numpy()
        start[np.isin(inputs.names, list(inputs.held))] = 0.0  # it matters only at that design
        # The feature may depend on few inputs, so some of the others are moved towards the median.
        Z = start * np.where(rng.random(shape) < 0.7, 1, rng.random(shape))
        points = inputs.from_normal(torch.from_numpy(Z + 0.8 * rng.normal(size=shape)))
    gp = ConditionedGP(feature.gp, runs.X[runs.pending]) if runs.pending.any() else feature.gp
    rare = max(_RARE, inputs.dim**0.5 + 0.5)  # with many inputs, even a usual point lies that far

    def value(candidates: Tensor) -> Tensor:
        X = candidates.squeeze(-2)
        rarity = (inputs.normal_scores(X).norm(dim=-1) - rare).clamp_min(0)
        return gp.moments(X).std[0] * feature.window(X) * (-rarity.square()).exp()

    ranked = points[value(points.unsqueeze(-2)).argsort(descending=True, stable=True)]
    x = step.search.best(value, ranked, 0.9 ** torch.arange(len(ranked)), polish=False)
    return x if feature.window(x[None]) * step.search.chance(x[None]) > _INSIDE else None


DIAGNOSTIC = Diagnostic(_warnings, _alternatives)
FOLLOW_UP = Proposer("follow-up", (1, 2, 3), _follow_up)

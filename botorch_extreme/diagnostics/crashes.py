"""An extreme may lie in a region where the simulator crashes, and no run can see it."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator

import torch
from torch import Tensor

from botorch_extreme.core.sample import WeightedSample
from botorch_extreme.diagnostics.base import (
    MATERIAL_SHIFT,
    Diagnostic,
    Tails,
    design_quantile,
    place,
)
from botorch_extreme.propagation.propagation import Propagation
from botorch_extreme.search.search import NoCandidateError
from botorch_extreme.search.step import Proposer, Step

_ENOUGH_FAILURES = 4  # inside a region, for it to be left alone
_MOST_LOST = 0.2  # the share of the runs that may be lost to the region
_UNCERTAIN_MASS = 1.5  # the ratio of the ends of the band of the region's probability
_INSIDE = 0.5  # the least chance that a run which tests a region lies in it
_MUCH = 0.2  # of the criterion's uncertainty


def _alternatives(propagation: Propagation) -> list[WeightedSample]:
    """Lower, and then raise, the response by its own spread for each unit past the border."""
    if (crashes := propagation.background.crashes) is None:
        return []
    X, _ = propagation.space.split(propagation.band_points)
    shift = propagation.sample_of(propagation.latent_mean).std() * crashes.depth(X)
    return [propagation.shifted(-shift), propagation.shifted(shift)]


def _warnings(propagation: Propagation, tails: Tails) -> Iterator[str]:
    if (crashes := propagation.background.crashes) is None:
        return
    if propagation.inputs is propagation.response.space.inputs:
        mass = crashes.mass()
    else:
        X, _ = propagation.space.split(propagation.band_points)
        mass = crashes.mass_of(X, propagation.band_weights)
    if not mass[0]:
        return
    shifted = dict(zip(("lower", "upper"), _alternatives(propagation), strict=True))

    def is_affected(tail: str) -> bool:
        usual = design_quantile(propagation, propagation.reference, tail)
        shift = abs(design_quantile(propagation, shifted[tail], tail) - usual)
        return shift > MATERIAL_SHIFT * propagation.answer.std()

    if affected := list(filter(is_affected, tails)):
        where = place(propagation, propagation.from_model(crashes.example))
        yield (
            f"The simulator crashes in a region near {where}, with a probability of {mass[0]:.2g} "
            f"(95% band {mass[1]:.2g} to {mass[2]:.2g}). The {' and the '.join(affected)} tail may "
            "lie in it, where the model only extrapolates, and the bands are widened for that. "
            "Make the simulator work there, or bound the inputs."
        )


def _test(step: Step) -> Tensor | None:
    """Propose a run inside a likely crash region that rests on few failures.

    Two or three may have fallen together by chance, or had a passing cause. The search keeps out of
    the region, so nothing else would ever show that.
    """
    crashes, region = step.region.crashes, step.region
    if crashes is None or not 0 < crashes.failures < _ENOUGH_FAILURES:
        return None

    def weight(X: Tensor) -> Tensor:
        return region.allowed(X) * (crashes.inside(X) > _INSIDE)

    with contextlib.suppress(NoCandidateError):
        return step.best(search=region.search(step.seed, weight))
    return None


def _border(step: Step) -> Tensor | None:
    """Propose the run that would tell most about the probability of a crash region.

    It does so while that probability is uncertain, the region holds much of what the criterion
    wants to learn, and few runs have been lost to it.
    """
    crashes, inputs = step.region.crashes, step.inputs
    if crashes is None or not 0 < crashes.failures < _MOST_LOST * len(step.runs):
        return None
    (_, low, high), (points, weights) = crashes.mass(), step.uncertainty
    if high <= _UNCERTAIN_MASS * low or weights @ crashes.inside(points) <= _MUCH * weights.sum():
        return None
    places, gains = crashes.border()
    scores = inputs.normal_scores(places)

    def gain(X: Tensor) -> Tensor:
        return gains[torch.cdist(inputs.normal_scores(X[:, 0]), scores).argmin(-1)]

    search = step.region.search(step.seed, step.region.allowed)
    return search.best(gain, places, (gains / gains.max()) ** 4, polish=False)


DIAGNOSTIC = Diagnostic(_warnings, _alternatives)
TEST = Proposer("crash test", (1,), _test, explores=False)
BORDER = Proposer("crash border", (1,), _border, explores=False)

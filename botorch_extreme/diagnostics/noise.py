"""The results may hold noise that was not stated, or their derivatives may be wrong.

A run just beside another shows either.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from botorch_extreme.diagnostics.base import MATERIAL_SHIFT, Diagnostic, Tails, design_probability
from botorch_extreme.inputs import InputDistribution
from botorch_extreme.inputs.base import has_normal_space
from botorch_extreme.propagation.propagation import Propagation
from botorch_extreme.runs.gradients import DIFFERENCE_STEP
from botorch_extreme.search.step import Proposer, Step

_REPLICATE_AFTER = 23  # runs
_REPLICATE_DISTANCE = 0.004  # in normal space


def _warnings(propagation: Propagation, _: Tails) -> Iterator[str]:
    response = propagation.response
    if not (response.left_out and response.left_out.noise) or response.states_noise:
        return
    normal = np.random.default_rng(0).standard_normal(len(propagation.band_points))
    scattered = propagation.shifted(float(response.like.mean().sqrt()) * normal)
    p = (design_probability(propagation) * np.array([1, 3, 10])).clip(max=0.5)  # one would be noisy
    rise = np.mean(scattered.isf(p) - propagation.reference.isf(p))
    if rise > MATERIAL_SHIFT * propagation.answer.std():
        noise = f"{response.left_out.noise:.2g}"
        effect = (
            f"the upper tail is too low, by roughly {rise:.2g}, and the lower tail too high. Use "
            "stochastic=True to include it."
        )
        runs = propagation.background.runs
        if runs is None or _has_replicate(response.space.inputs, runs):
            yield (
                f"The results scatter by about {noise} at the same inputs, and the answer leaves "
                f"that out. If the scatter is physical, {effect}"
            )
        else:
            yield (
                f"The model misses the results by about {noise}, and the answer leaves that out. "
                "No two runs are close enough to tell scatter from fine detail of the response. If "
                f"the simulator is deterministic, say so with exact=True. If it is random, {effect}"
            )


def _has_replicate(
    inputs: InputDistribution, X: Tensor, distance: float = _REPLICATE_DISTANCE
) -> bool:
    """Return whether two of `n x d` points are so close that only noise can part their results."""
    scores = inputs.to_normal(X) if has_normal_space(inputs) else inputs.normal_scores(X)
    return bool((torch.pdist(scores) < 2 * distance).any())


def _replicate(step: Step) -> Tensor | None:
    """Propose a point just beside a completed run, unless noise is known or two are that close.

    Runs far apart cannot tell a solver's jitter from a response that is merely rough. One such
    pair can, since a smooth model predicts either run from the other almost exactly.
    """
    _, y, sem = step.runs.observations(step.runs.outputs[0])
    knows_noise = step.criterion.space.has_noise or not sem.isnan().all()
    if len(y) < _REPLICATE_AFTER or knows_noise or step.is_converged:
        return None
    return _beside(
        step, step.runs.outputs[0], _REPLICATE_DISTANCE, ~torch.tensor(step.inputs.discrete)
    )


def _finite_difference(step: Step) -> Tensor | None:
    """Propose a point beside a run that has derivatives, far enough for rounding not to matter."""
    for output, gradients in step.runs.gradients.items():
        if (moving := gradients.isfinite().any(0)).any():
            return _beside(step, output, DIFFERENCE_STEP * step.inputs.dim**0.5, moving)
    return None


def _beside(step: Step, output: str, distance: float, moving: Tensor) -> Tensor | None:
    """Return a point at a distance from a run in the `moving` inputs, unless two are that close."""
    inputs, region, (X, y, _) = step.inputs, step.region, step.runs.observations(output)
    is_free = has_normal_space(inputs) and region.candidates is None and not region.domain.fixed
    if not is_free or _has_replicate(inputs, step.runs.X, distance):
        return None
    direction = torch.from_numpy(np.random.default_rng(step.seed).normal(size=inputs.dim))
    direction *= moving
    if not direction.any():
        return None
    # A fairly high result is off any floor, and has much jitter if that is in proportion to it.
    start = inputs.to_normal(X[y.argsort(stable=True)[3 * len(y) // 4]])
    x = inputs.from_normal(start + distance * direction / direction.norm())
    return x if step.search.chance(x[None]) > 0.5 else None


DIAGNOSTIC = Diagnostic(_warnings, blocks_stopping=False)
REPLICATE = Proposer("replicate", (1, 2, 3), _replicate)
GRADIENT_CHECK = Proposer("gradient check", (1,), _finite_difference, explores=False)

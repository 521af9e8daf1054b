"""The answer under each of the input distributions that might be the true one."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from botorch_extreme.core.arrays import as_array
from botorch_extreme.core.focus import Focus, as_range
from botorch_extreme.core.ranges import ANY
from botorch_extreme.core.sample import WeightedSample
from botorch_extreme.inputs import InputDistribution
from botorch_extreme.inputs.base import has_normal_space
from botorch_extreme.inputs.space import Space
from botorch_extreme.integration.adaptive import Quadrature
from botorch_extreme.models.responses.base import Response

OUTER = 0.025
"""The share of the plausible answers that lie beyond each end of the 95% band."""

_LEAST_POINTS = 1024
_FEW_POINTS = 128  # are enough to rank the plausible distributions
_RAREST = 1e-5  # the least probability that those reach


def outermost(values: Sequence[float]) -> int:
    """Return which of the plausible values lies at the top of their band."""
    return int(np.argsort(values)[int((1 - OUTER) * len(values))])


def with_outermost(response: Response, focus: Focus | None) -> list[Response]:
    """Return a response, and the same under the plausible inputs that reach furthest in each tail.

    Only the tails in the `focus` count.
    """
    inputs, samples = response.space.inputs, []
    if not inputs.plausible:
        return [response]
    for each in (inputs, *inputs.plausible):
        X, weights = replace(response.space, inputs=each).domain.integration_points(_FEW_POINTS)
        samples.append(
            WeightedSample(as_array(response.predict(X.to(response.like))), weights.numpy())
        )
    own, found = samples.pop(0), [response]
    low, high = as_range(focus, own.at_scores) or ANY
    for sign, end in ((-1, low), (1, high)):
        if sign * (end - own.ppf(0.5)) > 0:
            p = max(own.sf(end) if sign > 0 else own.cdf(end), _RAREST)
            levels = [each.isf(p) if sign > 0 else -each.ppf(p) for each in samples]
            found.append(response.under(inputs.plausible[outermost(levels)]))
    return found


@dataclass(frozen=True)
class PlausibleAnswers:
    """One function under the inputs, and under each of their `plausible` distributions.

    All take the same normal values if they can, so that their differences are free of noise. All
    together cost about as much as the `quadrature` did.

    Attributes:
        function: Maps `n` integration points to `n` values.
        space: Their columns, with the inputs.
        quadrature: The points of the estimate.
        step: That of the densities' bins.
    """

    function: Callable[[Tensor], np.ndarray]
    space: Space
    quadrature: Quadrature
    step: float

    @cached_property
    def _count(self) -> int:
        return max(
            2 * len(self.quadrature.X) // (len(self.space.inputs.plausible) + 1), _LEAST_POINTS
        )

    @cached_property
    def _normal(self) -> tuple[Tensor, np.ndarray] | None:
        Z, (_, weights) = self.quadrature.Z, self.quadrature.replicates[0]
        if Z is None or not all(map(has_normal_space, self.space.inputs.plausible)):
            return None
        kept = np.random.default_rng(0).permutation(len(Z))[: self._count]
        return torch.from_numpy(Z[kept]), weights[kept]

    def points(self, inputs: InputDistribution) -> tuple[Tensor, np.ndarray]:
        """Return the integration points under one of the distributions, and their weights."""
        domain = replace(self.space, inputs=inputs).domain
        if self._normal is not None:
            return domain.from_normal(self._normal[0]), self._normal[1]
        X, weights = domain.integration_points(max(self._count, 4 * _LEAST_POINTS))
        return X, weights.numpy()

    def _answer(self, inputs: InputDistribution) -> WeightedSample:
        X, weights = self.points(inputs)
        return WeightedSample(self.function(X), weights, self.step)

    @cached_property
    def samples(self) -> list[WeightedSample]:
        """The answer under the inputs themselves, and after it that under each plausible one."""
        inputs = self.space.inputs
        return list(map(self._answer, [inputs, *inputs.plausible])) if inputs.plausible else []

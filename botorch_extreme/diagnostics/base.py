"""What a diagnostic consists of, and what all of them share."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass

from torch import Tensor

from botorch_extreme.core.sample import WeightedSample
from botorch_extreme.inputs.base import described
from botorch_extreme.propagation.propagation import Propagation

ENOUGH_RUNS = 15
"""With fewer runs than this, leave-one-out errors say little."""

MATERIAL_SHIFT = 0.05
"""The least shift of a design quantile that matters, in the output's standard deviations."""

Tails = Mapping[str, float]
"""For the "upper" tail, the "lower" or both, the furthest value that is asked about."""

_DESIGN_PROBABILITY = 1e-4
_MOST_NAMED = 5  # inputs, in the description of a place


@dataclass(frozen=True)
class Diagnostic:
    """One way in which an answer can be wrong. Its file may also have a `Proposer` of runs.

    Attributes:
        warnings: Yields its warnings, given the tails that matter.
        alternatives: Returns the answers that would hold if it were so. Each counts in the bands as
            one standard error, so a 95% band allows for about twice as much.
        blocks_stopping: Whether its warning keeps a study going. Not if more runs cannot cure it.
        blocks_verdict: Whether it keeps a limit from being met. Not if the bands allow for it.
    """

    warnings: Callable[[Propagation, Tails], Iterable[str]]
    alternatives: Callable[[Propagation], Iterable[WeightedSample]] = lambda _: ()
    blocks_stopping: bool = True
    blocks_verdict: bool = True


def design_probability(propagation: Propagation) -> float:
    """Return a typical design probability, or the least that is resolved if that is greater."""
    return max(_DESIGN_PROBABILITY, propagation.least_probability)


def design_quantile(propagation: Propagation, sample: WeightedSample, tail: str) -> float:
    """Return a tail's quantile at the `design_probability`."""
    p = design_probability(propagation)
    return sample.isf(p) if tail == "upper" else sample.ppf(p)


def place(propagation: Propagation, x: Tensor) -> str:
    """Describe a point. Of many inputs, only those furthest from their medians are named."""
    inputs = propagation.inputs
    distances = inputs.normal_scores(x).abs()
    named = distances.argsort(descending=True, stable=True)[:_MOST_NAMED]
    if inputs.dim > _MOST_NAMED:
        named = named[distances[named] >= 0.1 * distances.max()]
    values = list(inputs.named(x).items())
    return described(dict(values[j] for j in sorted(named.tolist())))

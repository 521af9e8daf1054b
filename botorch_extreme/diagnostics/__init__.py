"""Ways in which an answer can be wrong. Each file has one, with its warning and its remedies."""

from botorch_extreme.core.sample import WeightedSample
from botorch_extreme.diagnostics import (
    categories,
    crashes,
    fit,
    inputs,
    noise,
    ranges,
    shape,
    surprises,
    tails,
    unsampled,
)
from botorch_extreme.propagation.propagation import Propagation

# Warnings are given in this order, in which the costly ones come late.
DIAGNOSTICS = [
    each.DIAGNOSTIC
    for each in (
        fit,
        inputs,
        categories,
        noise,
        ranges,
        shape,
        unsampled,
        surprises,
        crashes,
        tails,
    )
]
FOR_STOPPING = tuple(each for each in DIAGNOSTICS if each.blocks_stopping)
FOR_VERDICTS = tuple(each for each in DIAGNOSTICS if each.blocks_verdict)


def alternatives(propagation: Propagation) -> list[WeightedSample]:
    """Return every diagnostic's alternative answers."""
    return [sample for each in DIAGNOSTICS for sample in each.alternatives(propagation)]

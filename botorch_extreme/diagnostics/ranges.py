"""The model may pass an end of the output's physical range."""

from __future__ import annotations

from collections.abc import Iterator

from botorch_extreme.diagnostics.base import Diagnostic, Tails, design_probability
from botorch_extreme.propagation.propagation import Propagation


def _warnings(propagation: Propagation, _: Tails) -> Iterator[str]:
    (low, high), unbounded = propagation.ends, propagation.unbounded
    for end, chance in ((low, unbounded.cdf(low)), (high, unbounded.sf(high))):
        if chance > design_probability(propagation) and end not in propagation.observed:
            yield (
                f"The model passes {end:g}, the end of the output's range, with probability "
                f"{chance:.1g}, though no run reached it. Rarer quantiles are held at that end, "
                "and their bands reach to the nearest result. If that tail matters, add runs there."
            )


DIAGNOSTIC = Diagnostic(_warnings, blocks_stopping=False, blocks_verdict=False)

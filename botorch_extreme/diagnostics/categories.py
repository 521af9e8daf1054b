"""A name that an input takes may have had no run, and its results may be unlike all the others."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator

from torch import Tensor

from botorch_extreme.diagnostics.base import Diagnostic, Tails
from botorch_extreme.inputs import InputDistribution
from botorch_extreme.propagation.propagation import Propagation
from botorch_extreme.search.search import NoCandidateError
from botorch_extreme.search.step import Proposer, Step

_ENOUGH = 2  # runs with each name: one shows its level, and a second whether its slope differs
_POINTS = 4096  # among which a name that matters occurs


def _counts(inputs: InputDistribution, X: Tensor) -> Iterator[tuple[int, int, int]]:
    """Yield the column, the position and the number of runs at `n x d` inputs, of each name."""
    possible = inputs.integration_points(_POINTS)[0] if inputs.labels else X
    for j in map(inputs.names.index, inputs.labels):
        for position in possible[:, j].unique().tolist():
            yield j, round(position), int((X[:, j] == position).sum())


def _warnings(propagation: Propagation, _: Tails) -> Iterator[str]:
    if (runs := propagation.background.runs) is None:
        return
    inputs = propagation.inputs
    untried = [
        f"{inputs.names[j]}={inputs.labels[inputs.names[j]][position]!r}"
        for j, position, count in _counts(inputs, propagation.from_model(runs))
        if not count
    ]
    if untried:
        yield (
            f"No run has a result with {' or with '.join(untried)}, so the model only guesses "
            "there from the other names. Add runs there."
        )


def _try_name(step: Step) -> Tensor | None:
    """Propose the best run with a name that has had the fewest tries, if those are too few."""
    if step.region.domain.fixed:
        return None
    for j, position, count in sorted(_counts(step.inputs, step.runs.X), key=lambda each: each[2]):
        if count < _ENOUGH:
            with contextlib.suppress(NoCandidateError):
                return step.best(search=step.region.search(step.seed, fixed={j: float(position)}))
    return None


DIAGNOSTIC = Diagnostic(_warnings)
NEW_NAME = Proposer("new name", (0, 1, 2, 3), _try_name, explores=False)

"""Which purpose the next run serves. This is the one place where purposes take turns.

The runs of each fidelity come in cycles of four. At each turn of a cycle the proposers that are due
are asked in order, and the criterion chooses the run if none of them offers one.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from botorch.models.model import Model
from torch import Tensor

from botorch_extreme.acquisition import qAsymptoticLogPdf, qDesignError, qExceedanceError, qLogPdfL1
from botorch_extreme.core.focus import Focus, Quantile
from botorch_extreme.diagnostics import categories, crashes, noise, surprises, unsampled
from botorch_extreme.search.step import CYCLE, Step

PROPOSERS = [
    categories.NEW_NAME,
    crashes.TEST,
    crashes.BORDER,
    unsampled.ALL_EQUAL,
    noise.GRADIENT_CHECK,
    noise.REPLICATE,  # ahead of the follow-ups, since jitter looks like one surprise after another
    surprises.FOLLOW_UP,
    unsampled.SCOUTING,
    unsampled.MORE_SCOUTING,
    unsampled.DESIGN,
]
_TAIL_CRITERIA = (qLogPdfL1, qAsymptoticLogPdf, qExceedanceError, qDesignError)


class Turn(NamedTuple):
    """The cycle that a run is in, and its position there."""

    cycle: int
    position: int

    @classmethod
    def after(cls, runs: int) -> Turn:
        """Return the turn of the run that follows so many of its fidelity."""
        return cls(*divmod(runs, CYCLE))

    def output(self, outputs: Sequence[str]) -> str:
        """Return the output that steers, if each has its own focus. Each gets a whole cycle."""
        return outputs[self.cycle % len(outputs)]

    @property
    def is_for_the_system(self) -> bool:
        """Whether the run is for the probability that any limit is passed, if there are several."""
        return self.position % 2 == 0

    def uses_log_axis(self, models: Sequence[Model], focus: Focus | None) -> bool:
        """Return whether the run is for the small values of outputs that span many decades.

        On the physical axis those all share one bin, so they get the last run of every second
        cycle. With a focus they get every run: a focus ends on a probability, which is the same on
        either axis.
        """
        if not all(getattr(model, "spans_decades", False) for model in models):
            return False
        if focus is None:
            return self.cycle % 2 == 1 and self.position == CYCLE - 1
        return isinstance(focus, Quantile) or focus[1] > 0

    def proposal(self, step: Step, *, scout: bool) -> tuple[Tensor, str] | None:
        """Return the `d` inputs and the purpose of the first run that a proposer offers."""
        may_explore = scout and isinstance(step.criterion, _TAIL_CRITERIA)
        for proposer in PROPOSERS:
            is_due = self.position in proposer.turns and (may_explore or not proposer.explores)
            if is_due and (x := proposer.propose(step)) is not None:
                return x, proposer.purpose
        return None

"""A study's progress: a bar on a terminal or in a notebook, and lines in a log."""

from __future__ import annotations

import logging
import sys
from collections.abc import Callable, Sequence
from datetime import datetime

from tqdm import tqdm

from botorch_extreme.study.results import Run

logger = logging.getLogger("botorch_extreme")


class Progress:
    """One study's progress, on standard error. It is silent unless `shown`.

    `cost` gives what some runs take from the budget.
    """

    def __init__(self, budget: float, shown: bool, cost: Callable[[Sequence[Run]], float]) -> None:
        watched = sys.stderr.isatty() or "ipykernel" in type(sys.stderr).__module__
        self._budget, self._lines = budget, shown and not watched
        self._cost = cost
        hidden = not (shown and watched)
        self._bar = tqdm(total=budget, unit="run", disable=hidden, miniters=1, mininterval=0)

    def close(self) -> None:
        """End the bar."""
        self._bar.close()

    def show(self, runs: Sequence[Run], *, earlier: bool) -> None:
        """Update the bar. Runs that were made `earlier` do not count toward the rate."""
        ended, failed = self._counts(runs)
        postfix = f"{failed} failed" if failed else ""
        if not self._bar.disable and postfix != (self._bar.postfix or ""):
            self._bar.set_postfix_str(postfix)
        if earlier and ended != self._bar.n:
            self._bar.initial = self._bar.last_print_n = self._bar.n = ended
            self._bar.refresh()
        elif ended != self._bar.n:
            self._bar.n = ended  # a sum of fractions would show its rounding
            self._bar.update(0)
            self._bar.refresh()

    def ended(self, run: Run, runs: Sequence[Run]) -> None:
        """Print a line for a run that has just ended, if there is no bar."""
        if self._lines:
            ended, failed = self._counts(runs)
            time = datetime.now().strftime("%Y-%m-%d %H:%M:%S")
            values = run.gave("{!s}={:.6g}")
            outcome = ascii(values)[1:-1] if not values.isprintable() else values
            outcome = f"gave {outcome}" if run.status == "completed" else run.status
            tally = f"{ended:g}/{self._budget:g}" + (f", {failed} failed" if failed else "")
            which = run.run if run.fidelity is None else f"{run.run} at {run.fidelity!r}"
            print(f"{time} [{tally}] run {which} {outcome}", file=sys.stderr, flush=True)

    def _counts(self, runs: Sequence[Run]) -> tuple[float, int]:
        """Return what the ended runs cost, and how many of them failed."""
        ended = [run for run in runs if run.status in ("completed", "failed")]
        return round(self._cost(ended), 9), sum(run.status == "failed" for run in ended)


def say(message: str) -> None:
    """Log a warning, without breaking the bar."""
    with tqdm.external_write_mode(file=sys.stderr):
        logger.warning("%s", message)

"""The interfaces through which a study's loop uses a simulator and launches its runs."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Protocol

from botorch_extreme.study.interrupts import Interrupts
from botorch_extreme.study.results import Run

Outcome = Callable[[], Any]
"""Returns a run's result, or raises: `RunLost`, `RunInterrupted`, or why the run failed."""


class Simulator(Protocol):
    """A function or an external program that makes runs.

    Attributes:
        seeded: Whether each run needs a seed.
    """

    seeded: bool

    def task(self, run: Run) -> Callable[[], Any]:
        """Return a call that makes the run, and that can be sent to another process."""

    def result(self, run: Run, returned: Any, /) -> Any:
        """Return a run's result, from what that call returned."""

    def stop(self) -> None:
        """End the runs in progress, if that can be done."""


class Launcher(ABC):
    """Starts runs, and learns how they end.

    Attributes:
        detached: Whether its runs go on without this process, for a later one to adopt.
        must_wait: Whether runs in progress would be wasted if this process did not wait for them.
        handles: What identifies each run in progress to a later process, by the run's number.
    """

    detached = False
    must_wait = False

    def __init__(self) -> None:
        self.handles: dict[int, str] = {}

    @abstractmethod
    def submit(self, run: Run, on_end: Callable[[Outcome], None]) -> None:
        """Start a run, or adopt it if it has been started.

        Args:
            run: The run, which is already in the journal.
            on_end: May be called from any thread as soon as the run ends. Otherwise `poll`
                reports the end.
        """

    def poll(self, interrupts: Interrupts) -> dict[int, Outcome]:
        """Do any work that is due, and return the runs that have ended.

        Slow work goes through `interrupts`, so that Ctrl-C can end it.
        """
        return {}

    @property
    def is_busy(self) -> bool:
        """Whether the launcher has work to do before another run is chosen."""
        return False

    def cancel(self) -> set[int]:
        """Give up the runs in progress. Return those for which `on_end` will still be called."""
        return set()


def raising(error: BaseException) -> Outcome:
    """Return an outcome that raises `error`, for a run that has no result."""

    def outcome() -> Any:
        raise error

    return outcome

"""Defers Ctrl-C to the points at which it does no harm."""

from __future__ import annotations

import os
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

T = TypeVar("T")


class Interrupts:
    """Holds Ctrl-C back while locks are taken and results are written.

    A `KeyboardInterrupt` between two such steps would leave a lock held for as long as a notebook
    keeps the traceback. A second Ctrl-C is never held back.
    """

    def __init__(self) -> None:
        self._pid = os.getpid()
        self._allowed = self._waiting = False

    @contextmanager
    def held(self) -> Iterator[None]:
        """Delay interrupts until `during` is called, or the block ends."""
        numbers = [
            number
            for number in (signal.SIGINT, signal.SIGTERM)
            if signal.getsignal(number) is signal.default_int_handler
            and threading.current_thread() is threading.main_thread()
        ]
        try:
            for number in numbers:
                signal.signal(number, self._handle)
            yield
        finally:
            for number in numbers:
                signal.signal(number, signal.default_int_handler)
        self.during(lambda: None)  # raises any interrupt that was held back

    def during(self, work: Callable[[], T]) -> T:
        """Call a slow function with interrupts allowed, and return its result."""
        try:
            self._allowed = True
            if self._waiting:
                raise KeyboardInterrupt
            return work()
        finally:
            self._allowed = False

    def _handle(self, *_: Any) -> None:
        if self._allowed or self._waiting or os.getpid() != self._pid:  # a forked worker
            self._allowed = False
            raise KeyboardInterrupt
        self._waiting = True

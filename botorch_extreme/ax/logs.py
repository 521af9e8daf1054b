"""Silences Ax's log."""

from __future__ import annotations

import importlib
import logging
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager


def quiet() -> AbstractContextManager[None]:
    """Hide Ax's log messages, other than errors, inside a `with` block.

    Example:
        >>> from ax.utils.common.logger import get_logger
        >>> from botorch_extreme.ax import quiet
        >>> with quiet():
        ...     get_logger("ax.example").warning("This is not shown.")
    """
    # Each of Ax's loggers sets its own level, but all of them write through these handlers.
    return _errors_only(list(logging.getLogger("ax").handlers))


@contextmanager
def _errors_only(filterers: Sequence[logging.Filterer]) -> Iterator[None]:
    def passes(record: logging.LogRecord) -> bool:
        return record.levelno >= logging.ERROR or record.name.partition(".")[0] != "ax"

    for filterer in filterers:
        filterer.addFilter(passes)
    try:
        yield
    finally:
        for filterer in filterers:
            filterer.removeFilter(passes)


# Ax logs a line about SQL as it is imported, before it has a handler to filter.
with _errors_only([logging.getLogger("ax.storage.sqa_store.with_db_settings_base")]):
    importlib.import_module("ax.api.client")

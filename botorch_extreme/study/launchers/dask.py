"""What a Dask cluster needs beyond being an executor. Nothing here imports Dask."""

from __future__ import annotations

import logging
import math
import os
import sys
import time
from concurrent.futures import Executor
from contextlib import suppress
from typing import Any

_POLL_SECONDS, _REMIND_SECONDS = 2.0, 600.0

logger = logging.getLogger("botorch_extreme")


def solver_environment() -> dict[str, str]:
    """Return this process's environment, without the thread limits that Dask sets for workers."""
    environment = dict(os.environ)
    with suppress(KeyError, ValueError):  # not a worker
        sys.modules["distributed"].get_worker()
        own = sys.modules["dask"].config.get("distributed.nanny.pre-spawn-environ")
        for name, value in own.items():
            if name.endswith("_NUM_THREADS") and environment.get(name) == str(value):
                del environment[name]
    return environment


def is_dead_worker(error: BaseException) -> bool:
    """Return whether an error is Dask's report that a task's workers died or were cut off."""
    distributed = sys.modules.get("distributed")
    return distributed is not None and isinstance(error, distributed.KilledWorker | ConnectionError)


class WorkerWatch:
    """Warns at intervals while the Dask cluster behind `executor` has no workers."""

    def __init__(self, executor: Executor) -> None:
        self._client: Any = getattr(executor, "_client", None)
        self._looked = -math.inf
        self._said: float | None = None

    def look(self) -> None:
        """Ask the scheduler for its workers, unless that was done a moment ago."""
        if not hasattr(self._client, "nthreads") or time.monotonic() < self._looked + _POLL_SECONDS:
            return
        self._looked = time.monotonic()
        try:
            workers = self._client.nthreads()
        except Exception:  # if the scheduler has gone, the runs themselves report it
            return
        if not workers and (self._said is None or self._looked > self._said + _REMIND_SECONDS):
            self._said = self._looked
            logger.warning(
                "The Dask cluster has no workers, so the study waits for one to join. Look at the "
                "queue for its jobs. Stopping the study now loses no finished run."
            )
        elif workers and self._said is not None:
            self._said = None
            logger.warning("The Dask cluster has workers again.")

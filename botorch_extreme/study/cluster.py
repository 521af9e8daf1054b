"""What a Dask cluster needs beyond being an executor. Nothing here imports Dask."""

from __future__ import annotations

import logging
import os
import sys
import threading
import time
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager, suppress
from typing import Any

_POLL_SECONDS, _REMIND_SECONDS = 2.0, 600.0

logger = logging.getLogger("botorch_extreme")


def solver_environment() -> dict[str, str]:
    """This process's environment, less the thread limits that Dask sets for its own workers."""
    environment = dict(os.environ)
    with suppress(KeyError, ValueError):  # not a worker
        sys.modules["distributed"].get_worker()
        own = sys.modules["dask"].config.get("distributed.nanny.pre-spawn-environ")
        for name, value in own.items():
            if name.endswith("_NUM_THREADS") and environment.get(name) == str(value):
                del environment[name]
    return environment


@contextmanager
def watching_workers(executor: Executor | None) -> Iterator[None]:
    """Say so, and again now and then, while a Dask executor's cluster has no workers."""
    client, done = getattr(executor, "_client", None), threading.Event()
    if hasattr(client, "nthreads"):
        threading.Thread(target=_watch, args=(client, done), daemon=True).start()
    try:
        yield
    finally:
        done.set()


def _watch(client: Any, done: threading.Event) -> None:
    said = None
    with suppress(Exception):  # if the scheduler goes, the runs themselves report it
        while not done.is_set():
            if not client.nthreads():
                if said is None or time.monotonic() > said + _REMIND_SECONDS:
                    said = time.monotonic()
                    logger.warning(
                        "The Dask cluster has no workers, so the study waits for one to join. Look "
                        "at the queue for its jobs. Stopping the study now loses no finished run."
                    )
            elif said is not None:
                said = None
                logger.warning("The Dask cluster has workers again.")
            done.wait(_POLL_SECONDS)

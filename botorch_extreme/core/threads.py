"""Limiting BLAS to one thread, on which small matrices are factored faster and reproducibly."""

from __future__ import annotations

from contextlib import AbstractContextManager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


def one_thread() -> AbstractContextManager[Any]:
    """Limit the BLAS of NumPy and SciPy to one thread, within a `with` block."""
    return _controller().limit(limits=1, user_api="blas")

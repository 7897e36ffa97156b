"""Compiling a loop with Numba. Import this only when a loop is about to run: Numba loads slowly."""

from collections.abc import Callable
from typing import Any

import numba


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    options: dict[str, Any] = {
        "nogil": True,
        "error_model": "numpy",
        "fastmath": {"reassoc", "contract"},  # vectorize sums, but let NaN stay NaN
    }
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # no folder can be written to, so compile in every process
        return numba.njit(**options)(function)

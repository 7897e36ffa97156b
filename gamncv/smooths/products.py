"""Matrix products shared among the cores, in panels that do not depend on how many there are."""

from collections.abc import Callable

import numpy as np

from gamncv.arrays import Array
from gamncv.threads import parallel_map

PANEL_ROWS = 500
"""Enough for a product to run at full speed."""


def for_panels(work: Callable[[slice], object], n: int, size: int = PANEL_ROWS) -> None:
    """Do some work on each run of n rows."""
    list(parallel_map(work, _panels(n, size)))


def times(A: Array, M: Array) -> Array:
    """A M, for tall A."""
    product = np.empty((len(A), M.shape[1]))
    for_panels(lambda rows: np.matmul(A[rows], M, out=product[rows]), len(A))
    return product


def symmetric_times(E: Array, V: Array) -> Array:
    """E V, for symmetric E and narrow V, where BLAS finds V' E the faster."""
    parts = parallel_map(lambda rows: V[rows].T @ E[rows], _panels(len(E), PANEL_ROWS))
    return np.transpose(sum(parts))


def _panels(n: int, size: int) -> list[slice]:
    return [slice(start, start + size) for start in range(0, n, size)]

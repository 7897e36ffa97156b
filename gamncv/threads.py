"""Share the cores between threads over chunks of rows, or within BLAS, but never both.

NumPy and SciPy each bring a BLAS whose idle threads spin, so left alone they fight each other
and our own threads. With few coefficients the work is many small products, best spread by
chunk. With many it is a few large ones, which BLAS spreads well by itself.
"""

import contextvars
import functools
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from typing import TypeVar

import scipy.linalg  # noqa: F401  (loaded first, so that the controller finds its BLAS)
from threadpoolctl import ThreadpoolController

T = TypeVar("T")
U = TypeVar("U")

MANY_COEFFICIENTS = 600

_pool: contextvars.ContextVar[ThreadPoolExecutor | None] = contextvars.ContextVar(
    "pool", default=None
)


@functools.cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


class _SerialBlas:
    """BLAS's thread count is global, so concurrent fits share one hold on it."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.holders = 0
        self.cores = 1
        self.restore = ExitStack()

    def __enter__(self) -> int:
        with self.lock:
            if not self.holders:
                self.cores = max((library["num_threads"] for library in _blas().info()), default=1)
                self.restore.enter_context(_blas().limit(limits=1))
            self.holders += 1
            return self.cores

    def __exit__(self, *error: object) -> None:
        with self.lock:
            self.holders -= 1
            if not self.holders:
                self.restore.close()


_serial_blas = _SerialBlas()


@contextmanager
def share_cores(p: int) -> Iterator[None]:
    """Take over as many threads as BLAS was allowed, for a model with p coefficients."""
    if p >= MANY_COEFFICIENTS or _pool.get() is not None:
        yield
        return
    with _serial_blas as cores:
        pool = ThreadPoolExecutor(cores) if cores > 1 else None
        token = _pool.set(pool)
        try:
            yield
        finally:
            _pool.reset(token)
            if pool is not None:
                pool.shutdown(cancel_futures=True)


def parallel_map(function: Callable[[T], U], items: Sequence[T]) -> Iterator[U]:
    """Results in order, so that sums do not depend on the number of threads."""
    pool = _pool.get()
    return map(function, items) if pool is None or len(items) < 2 else pool.map(function, items)

"""What a fit takes from its process: a line to show progress on, cores and memory."""

import contextvars
import functools
import os
import shutil
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TypeVar

import numpy as np
import scipy.linalg  # noqa: F401  (loaded first, so that the controller finds its BLAS)
from threadpoolctl import LibController, ThreadpoolController

from gamncv.errors import FitError

T = TypeVar("T")

PATIENCE = 2.0
"""Seconds before anything is shown, unless it was asked for."""
REFRESH = 0.2


class _ProgressLine:
    def __init__(self, delay: float) -> None:
        self.started = time.monotonic()
        self.due = self.started + delay
        self.stage = "learning the bases"
        self.width = 0

    def show(self, share: float | None = None) -> None:
        if (now := time.monotonic()) >= self.due:
            self.due = now + REFRESH
            rows = "" if share is None else f" ({share:.0%} of this pass)"
            self.write(f"gam: {now - self.started:.0f} s, {self.stage}{rows}")

    def write(self, text: str) -> None:
        text = text[: shutil.get_terminal_size().columns - 1]
        sys.stderr.write(f"\r{text:{self.width}}\r")
        sys.stderr.flush()
        self.width = len(text)


class _CountLine(_ProgressLine):
    """The line of many fits. Their stages only give it a chance to be written again."""

    def __init__(self, delay: float, describe: Callable[[], str]) -> None:
        super().__init__(delay)
        self.describe = describe

    def show(self, share: float | None = None) -> None:
        if (now := time.monotonic()) >= self.due:
            self.due = now + REFRESH
            self.write(f"gam_many: {now - self.started:.0f} s, {self.describe()}")


_line: contextvars.ContextVar[_ProgressLine | None] = contextvars.ContextVar(
    "progress", default=None
)


@contextmanager
def show_progress(wanted: bool | None, count: Callable[[], str] | None = None) -> Iterator[None]:
    """By default only in a terminal or a notebook, so that logs stay clean.

    With a `count` of finished fits, the fits that are made meanwhile have no line of their own.
    """
    if isinstance(_line.get(), _CountLine):
        yield
        return
    shown, delay = wanted or (wanted is None and _watched()), 0 if wanted else PATIENCE
    line = _ProgressLine(delay) if shown else None
    if count is not None:
        line = _CountLine(delay if shown else np.inf, count)
    token = _line.set(line)
    try:
        yield
    finally:
        _line.reset(token)
        if line is not None and line.width:
            line.write("")


def report_stage(text: str) -> None:
    if (line := _line.get()) is not None:
        line.stage = text
        line.show()


def track_progress(items: Iterable[T], total: int) -> Iterator[T]:
    line = _line.get()
    for done, item in enumerate(items, 1):
        if line is not None:
            line.show(done / total)
        yield item


def _watched() -> bool:
    in_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    return in_notebook or (hasattr(sys.stderr, "isatty") and sys.stderr.isatty())


# Share the cores between threads over chunks of rows, or within BLAS, but never both.
#
# NumPy and SciPy each bring a BLAS whose idle threads spin, so left alone they fight each other
# and our own threads. With few coefficients the work is many small products, best spread by
# chunk. With many it is a few large ones, which BLAS spreads well by itself.


U = TypeVar("U")

MANY_COEFFICIENTS = 600

_pool: contextvars.ContextVar[ThreadPoolExecutor | None] = contextvars.ContextVar(
    "pool", default=None
)


@functools.cache
def _libraries() -> list[LibController]:
    return ThreadpoolController().select(user_api="blas").lib_controllers


def _set_threads(library: LibController, count: int) -> None:
    # From threadpoolctl 3.8, only the thread that controls OpenBLAS may change it. But the fit
    # that must restore the count is the last to end, in whichever thread.
    release = getattr(library, "clear_controlling_thread", lambda force: None)
    release(force=True)
    library.set_num_threads(count)
    release(force=True)


@functools.cache
def _is_process_wide(library: LibController) -> bool:
    """Whether one thread's limit binds the others. Ask only while the count is above one.

    It depends on the library, its build and the version of threadpoolctl, so it is tried out.
    """
    before = library.num_threads
    other = threading.Thread(target=_set_threads, args=(library, 1))
    try:
        other.start()
        other.join()
        return library.num_threads != before
    finally:
        _set_threads(library, before)


class _SerialBlas:
    """Concurrent fits share one hold on a process-wide thread count, and each holds its own."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.holders = 0
        self.shared: dict[LibController, int] = {}

    @contextmanager
    def held(self) -> Iterator[dict[LibController, int]]:
        """Yields the count that each limited library had."""
        own: dict[LibController, int] = {}
        with self.lock:
            self.holders += 1
        try:
            with self.lock:
                for library in _libraries():
                    if library not in self.shared and (count := library.num_threads or 1) > 1:
                        (self.shared if _is_process_wide(library) else own)[library] = count
                        _set_threads(library, 1)
                counts = self.shared | own
            yield counts
        finally:
            with self.lock:
                self.holders -= 1
                if not self.holders:
                    own, self.shared = own | self.shared, {}
                for library, count in own.items():
                    _set_threads(library, count)


serial_blas = _SerialBlas()


def _prepare_thread(limited: Iterable[LibController]) -> None:
    """A new thread inherits neither NumPy's error state nor a limit that is kept by thread."""
    np.seterr(all="ignore")
    for library in limited:
        if not _is_process_wide(library):
            _set_threads(library, 1)


_most_threads: contextvars.ContextVar[int | None] = contextvars.ContextVar("threads", default=None)


@contextmanager
def limit_threads(count: int | None) -> Iterator[None]:
    """`share_cores` then uses so many threads over chunks, or as many as there are cores."""
    token = _most_threads.set(count and min(count, os.cpu_count() or 1))
    try:
        yield
    finally:
        _most_threads.reset(token)


@functools.cache
def _keep_freed_memory() -> None:
    """glibc returns a large array's pages to the system, and must fault them in again for the next,
    until it has seen a larger one freed. Left to that, a first fit is slower than a second."""
    np.empty(30_000_000, np.uint8)


@contextmanager
def share_cores(p: int) -> Iterator[None]:
    """Take over as many threads as BLAS was allowed, for a model with p coefficients.

    NumPy's floating point errors are ignored meanwhile, in this thread as in the pool's.
    """
    _keep_freed_memory()
    with np.errstate(all="ignore"):
        asked = _most_threads.get()
        by_blas = p >= MANY_COEFFICIENTS and all(
            (x.num_threads or 1) <= (asked or np.inf) for x in _libraries()
        )
        if by_blas or _pool.get() is not None:
            yield
            return
        with serial_blas.held() as counts:
            cores = asked or max(counts.values(), default=1)
            pool = (
                ThreadPoolExecutor(cores, "gamncv", _prepare_thread, (counts,))
                if cores > 1
                else None
            )
            token = _pool.set(pool)
            try:
                yield
            finally:
                _pool.reset(token)
                if pool is not None:
                    pool.shutdown(cancel_futures=True)


_reserved: contextvars.ContextVar[dict[LibController, int] | None] = contextvars.ContextVar(
    "reserved", default=None
)


@contextmanager
def reserve_cores() -> Iterator[None]:
    """For sparse work between a few large factorizations, which alone get `all_cores`."""
    with np.errstate(all="ignore"), serial_blas.held() as counts:
        token = _reserved.set((_reserved.get() or {}) | counts)
        try:
            yield
        finally:
            _reserved.reset(token)


@contextmanager
def all_cores() -> Iterator[None]:
    """BLAS has back any threads that were reserved."""
    counts = _reserved.get() or {}
    try:
        for library, count in counts.items():
            _set_threads(library, _most_threads.get() or count)
        yield
    finally:
        for library in counts:
            _set_threads(library, 1)


def parallel_map(function: Callable[[T], U], items: Sequence[T]) -> Iterator[U]:
    """Results in order, so that sums do not depend on the number of threads."""
    pool = _pool.get()
    if pool is not None and len(items) == 2:  # this thread is awake, and so starts sooner
        second = pool.submit(function, items[1])
        return iter([function(items[0]), second.result()])
    mapped = map if pool is None or len(items) < 2 else pool.map
    return track_progress(mapped(function, items), len(items))  # type: ignore[operator]


SQUARE_MATRICES = 24
"""How many p x p matrices a fit holds at its peak."""
SMALL = 100e6
"""Bytes that are not worth asking about."""


def require_memory(what: str, needed: float, remedy: str) -> None:
    """Refuse work that would take so many more bytes than the process can still have."""
    if needed > SMALL and needed > (limit := capacity()):
        needed = min(needed, 1e30)  # a count that the user gave may overflow a float
        raise FitError(f"{what} would need about {_shortfall(needed, limit)}. {remedy}")


def require_room(what: str, p: int, beside: int = 0) -> None:
    """Rows can stream through memory, but p x p matrices cannot. Nor can the matrices that have a
    row for each of the coefficients `beside` those, of which a fit holds half as many."""
    needed = SQUARE_MATRICES * 8 * float(p) * (p + beside / 2)
    if needed > SMALL and needed > (limit := capacity()):
        most = int((limit / (8 * SQUARE_MATRICES) + beside**2 / 16) ** 0.5 - beside / 4)
        raise FitError(
            f"{what} has {p:,} coefficients, which need about {_shortfall(needed, limit)}. Reduce "
            "k, the margins of a tensor product or the levels of a factor, to "
            f"{most:,} coefficients or fewer."
        )


def _shortfall(needed: float, limit: float) -> str:
    digits = 1 if min(limit, needed - limit) > 1e8 else 2
    wanted, left = (f"{size / 10**9:,.{digits}f} GB" for size in (needed, limit))
    return f"{wanted} of memory, and this process has {left} left"


def capacity() -> float:
    """The bytes that this process can still have, within the machine's memory, the limits of its
    control groups and its own. What other processes hold is not counted."""
    if sys.platform == "win32":  # which has none of these calls, so assume a large workstation
        return 128e9
    import resource

    page = os.sysconf("SC_PAGE_SIZE")
    mapped = resident = data = 0
    with suppress(OSError, ValueError):  # only Linux says what is in use
        mapped, resident, _, _, _, data, _ = (page * int(x) for x in _STATM.read_text().split())
    limits = [
        (min([page * os.sysconf("SC_PHYS_PAGES"), *_group_limits()]), resident),
        (resource.getrlimit(resource.RLIMIT_AS)[0], mapped),
        (resource.getrlimit(resource.RLIMIT_DATA)[0], data),
    ]
    return min(max(limit - used, 0) for limit, used in limits if limit > 0)


_STATM, _MEMBERSHIP = Path("/proc/self/statm"), Path("/proc/self/cgroup")
_GROUPS = Path("/sys/fs/cgroup")


def _group_limits() -> Iterator[int]:
    for file in _limit_files(_MEMBERSHIP, _GROUPS):
        with suppress(OSError, ValueError):
            yield int(file.read_text())


@functools.cache
def _limit_files(membership: Path, groups: Path) -> list[Path]:
    """A container's limit is at the root. That of a batch job or a service is further down."""
    folders = {Path()}
    with suppress(OSError, ValueError):
        for line in membership.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or "memory" in controllers.split(","):
                own = Path(path.lstrip("/"))
                folders |= {own, *own.parents}
    names = (
        (folder / "memory.max", "memory" / folder / "memory.limit_in_bytes") for folder in folders
    )
    return [groups / name for pair in names for name in pair if os.access(groups / name, os.R_OK)]

"""Wait for tasks, with an eye on progress, lost workers and Ctrl-C."""

import concurrent.futures
from collections.abc import Callable, Set
from contextlib import suppress
from typing import TypeVar

from distributed import Client, Future, KilledWorker

from gamncv import progress
from gamncv.errors import DataError, FitError

T = TypeVar("T")

POLL = 0.2
"""Seconds between looks."""

GONE = (
    "This needs another pass over the fit's rows, which stayed on a cluster that no longer has "
    "them. Ask for it before closing the client or pickling the fit, or fit again."
)
DYING = (
    "Workers keep dying, probably for lack of memory. Use smaller partitions, more workers, "
    "or a lower control={'memory': ...}."
)


class WorkerLost(Exception):
    """Some tasks were tied to a worker that has left."""


def watch(
    client: Client,
    tasks: list[Future],
    collect: Callable[[list[Future]], T],
    needed: Set[str] = frozenset(),
) -> T:
    """collect(tasks), unless a needed worker leaves first. Any failure cancels the tasks."""
    # Dask's own waits have no end, so another thread does the waiting.
    thread = concurrent.futures.ThreadPoolExecutor(1)
    shown, done = progress.counted(tasks, len(tasks)), 0
    try:
        outcome = thread.submit(collect, tasks)
        while not concurrent.futures.wait([outcome], POLL).done:
            for _ in range(sum(task.done() for task in tasks) - done):
                next(shown)
                done += 1
            if needed and not needed <= client.nthreads().keys():
                raise WorkerLost
        return outcome.result()
    except BaseException as error:
        with suppress(Exception):  # a client that has closed has nothing to cancel
            client.cancel(tasks)
        if isinstance(error, KilledWorker):
            raise FitError(DYING) from error
        if isinstance(error, concurrent.futures.CancelledError):
            raise DataError(GONE) from error
        raise
    finally:
        thread.shutdown(wait=False)


def finished(tasks: list[Future]) -> list[Future]:
    """The tasks, once they are done. It raises the first one's error, and fetches no result."""
    for task in tasks:
        if (error := task.exception()) is not None:
            raise error
    return tasks

"""Parts of the data on a cluster's workers, and waiting for the tasks that visit them.

Every part is the result of a task, and nothing is scattered, so Dask can compute again whatever
a lost worker held.
"""

import concurrent.futures
import pickle
import uuid
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Set
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Generic, Self, TypeVar

import cloudpickle
import dask
import numpy as np
import pandas as pd
from dask.dataframe.utils import make_meta
from dask.sizeof import sizeof
from dask.utils import parse_bytes
from distributed import Client, Future, KilledWorker

from gamncv.arrays import Array, Index
from gamncv.errors import DataError, FitError, without_numpy_warnings
from gamncv.runtime import serial_blas, track_progress

R = TypeVar("R")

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
    collect: Callable[[list[Future]], R],
    needed: Set[str] = frozenset(),
) -> R:
    """collect(tasks), unless a needed worker leaves first. Any failure cancels the tasks."""
    # Dask's own waits have no end, so another thread does the waiting.
    thread = concurrent.futures.ThreadPoolExecutor(1)
    shown, done = track_progress(tasks, len(tasks)), 0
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


@dataclass(frozen=True)
class SizedPart:
    part: Any
    nbytes: int

    @classmethod
    def of(cls, part: Any, source: Any = None) -> Self:
        """What the part shares with its source has been counted already."""
        seen: set[int] = set()
        _new_bytes(source, seen)
        return cls(part, _new_bytes(part, seen))

    def __sizeof__(self) -> int:
        return self.nbytes


def _new_bytes(value: Any, seen: set[int]) -> int:
    while isinstance(value, np.ndarray) and isinstance(value.base, np.ndarray):
        value = value.base
    if id(value) in seen:
        return 0
    seen.add(id(value))
    if isinstance(value, np.ndarray | pd.Categorical):
        return value.nbytes
    if isinstance(value, pd.DataFrame | pd.Index):
        return sizeof(value)
    if isinstance(value, dict):
        value = list(value.values())
    elif type(value).__module__.startswith("gamncv") and hasattr(value, "__dict__"):
        value = list(vars(value).values())
    return sum(_new_bytes(item, seen) for item in value) if isinstance(value, list | tuple) else 0


T = TypeVar("T", covariant=True)
U = TypeVar("U")

ATTEMPTS = 4
"""At one pass, before giving up on workers that keep dying."""


@dataclass(frozen=True)
class RemoteParts(Generic[T]):
    """`Parts` as futures. A pickled copy has none, and says so when it is asked for a pass."""

    futures: list[Future]
    hosts: int

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), ([], self.hosts)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """No part is ever changed, so a copy shares them."""
        return self

    @property
    def count(self) -> int:
        if not self.futures:
            raise DataError(GONE)
        return len(self.futures)

    @property
    def client(self) -> Client:
        client = self.futures[0].client if self.futures else None
        if client is None or client.status != "running" or self.futures[0].cancelled():
            raise DataError(GONE)
        return client

    def each(self, function: Callable[..., U], *args: Any) -> list[U]:
        """These tasks are tied to their parts' workers, or idle ones would steal rows in every
        pass. If a worker leaves, the pass begins again once Dask has restored its parts."""
        client, call = self.client, self._send(function, args)
        for _ in range(ATTEMPTS):
            tasks, homes = self._submit(_apply, call, task_name(function, args), tied=True)
            try:
                return watch(client, tasks, client.gather, homes)
            except WorkerLost:
                continue
        raise FitError(DYING)

    def derive(self, function: Callable[..., U], *args: Any) -> "RemoteParts[U]":
        call = self._send(function, args)
        tasks, _ = self._submit(_keep, call, task_name(function, args), tied=False)
        return replace(self, futures=watch(self.client, tasks, finished))  # type: ignore[return-value]

    def only(self, wanted: Iterable[Any]) -> "RemoteParts[T]":
        """The parts for which `wanted` is true."""
        return replace(self, futures=[f for f, w in zip(self.futures, wanted, strict=True) if w])

    def exchange(
        self, split: Callable[..., Mapping[int, Any]], join: Callable[..., U], *args: Any
    ) -> "RemoteParts[U]":
        """New parts, from pieces of these.

        split(part, *args) gives pieces by the number of their destination. Each destination that
        gets any becomes join(pieces), with the pieces in the order of their sources.
        """
        client, divided = self.client, self.derive(split, *args)
        destinations: list[list[int]] = divided.each(list)
        routes = [(j, to) for j, numbers in enumerate(destinations) for to in numbers]
        sources = [divided.futures[j] for j, _ in routes]
        pieces = client.map(_piece, sources, [to for _, to in routes], key=_keys("piece", routes))
        arriving = defaultdict(list)
        for (_, to), piece in zip(routes, pieces, strict=True):
            arriving[to].append(piece)
        # In turn to each worker, so that every later pass is shared evenly.
        workers = sorted(client.nthreads()) or [None]
        tasks = [
            client.submit(_join, join, arriving[to], key=key, **_at(workers[j % len(workers)]))
            for j, (to, key) in enumerate(
                zip(sorted(arriving), _keys("join", arriving), strict=True)
            )
        ]
        del divided, sources, pieces, piece, arriving  # so that Dask frees each once it is used
        return RemoteParts(watch(client, tasks, finished), self.hosts)

    def _send(self, function: Callable[..., Any], args: tuple[Any, ...]) -> Future:
        """One copy of a call for all the parts, as bytes so that Dask does not search it."""
        return sent_in_pieces(self.client, cloudpickle.dumps((function, args)))

    def _submit(
        self, task: Callable[..., Any], call: Future, name: str, tied: bool
    ) -> tuple[list[Future], set[str]]:
        """A task for each part, at the worker that holds it; and those workers."""
        client, keys = self.client, _keys(name, self.futures)
        holders, at = client.who_has(self.futures), defaultdict(list)
        for j, future in enumerate(self.futures):
            at[min(holders.get(future.key) or [None])].append(j)
        tasks: dict[int, Future] = {}
        for home, numbers in at.items():
            parts, names = [self.futures[j] for j in numbers], [keys[j] for j in numbers]
            placed = client.map(task, parts, [call] * len(parts), key=names, **_at(home, tied))
            tasks.update(zip(numbers, placed, strict=True))
        return [tasks[j] for j in range(self.count)], {home for home in at if home}


def sent_in_pieces(client: Client, call: bytes) -> Future:
    """The bytes on the cluster. Dask warns of a large task, so they may travel as several."""
    large = dask.config.get("distributed.admin.large-graph-warning-threshold", "10MB")
    size = max(parse_bytes(large) // 2, 2**16)
    pieces = [call[start : start + size] for start in range(0, len(call), size)]
    sent = [
        client.submit(bytes, piece, key=key)
        for piece, key in zip(pieces, _keys("call", pieces), strict=True)
    ]
    if len(sent) == 1:
        return sent[0]
    return client.submit(b"".join, sent, key=_keys("call", [call])[0])


def _at(worker: str | None, tied: bool = False) -> dict[str, Any]:
    return {"workers": [worker], "allow_other_workers": not tied} if worker else {}


def task_name(function: Callable[..., Any], args: tuple[Any, ...]) -> str:
    """For the dashboard. A function that is given another is named after that."""
    named = args[0] if args and hasattr(args[0], "__name__") else function
    return getattr(named, "__name__", "part").strip("_<>")


def _keys(name: str, items: Iterable[Any]) -> list[Any]:
    group = f"gamncv-{name}-{uuid.uuid4().hex}"
    return [(group, j) for j, _ in enumerate(items)]


@without_numpy_warnings
def _apply(held: SizedPart, call: bytes) -> Any:
    function, args = pickle.loads(call)
    # Dask gives a task one core, and more threads would fight over it.
    with serial_blas.held():
        return function(held.part, *args)


def _keep(held: SizedPart, call: bytes) -> SizedPart:
    return SizedPart.of(_apply(held, call), held.part)


def _piece(held: SizedPart, number: int) -> Any:
    return held.part[number]


def _join(join: Callable[[list[Any]], Any], pieces: list[Any]) -> SizedPart:
    return SizedPart.of(join(pieces))


def even_cuts(sample: Array, count: int) -> Array:
    """Values that cut a variable into at most `count` ranges with about as many rows in each."""
    return np.unique(np.sort(sample)[np.arange(1, count) * len(sample) // count])


def by_number(numbers: Index) -> Iterator[tuple[int, Index]]:
    """Each number that occurs, and its rows in their order."""
    order = np.argsort(numbers, kind="stable")
    found, starts = np.unique(numbers[order], return_index=True)
    return zip(found.tolist(), np.split(order, starts[1:]), strict=False)


def by_partition(predict: Callable[[pd.DataFrame], Any], data: Any) -> Any:
    """A lazy frame or series, or a pair of them if `predict` gives a pair."""
    empty = predict(make_meta(data))  # which also finds any fault in the arguments at once
    call = dask.delayed(cloudpickle.dumps(predict), traverse=False)

    def lazy(meta: Any, which: int | None = None) -> Any:
        return data.map_partitions(_predict, call, which, meta=meta)

    return tuple(map(lazy, empty, (0, 1))) if isinstance(empty, tuple) else lazy(empty)


def _predict(frame: pd.DataFrame, call: bytes, which: int | None) -> Any:
    result = pickle.loads(call)(frame)
    return result if which is None else result[which]

"""Parts on a cluster's workers.

Every part is the result of a task, and nothing is scattered, so Dask can compute again whatever
a lost worker held.
"""

import pickle
import uuid
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Generic, TypeVar

import cloudpickle
from distributed import Client, Future

from gamncv.cluster.held import Held
from gamncv.cluster.watch import DYING, GONE, WorkerLost, finished, watch
from gamncv.errors import DataError, FitError

T = TypeVar("T", covariant=True)
U = TypeVar("U")

ATTEMPTS = 4
"""At one pass, before giving up on workers that keep dying."""


@dataclass(frozen=True)
class Spread(Generic[T]):
    """`Parts` as futures. A pickled copy has none, and says so when it is asked for a pass."""

    futures: list[Future]
    hosts: int

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), ([], self.hosts)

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

    def derive(self, function: Callable[..., U], *args: Any) -> "Spread[U]":
        call = self._send(function, args)
        tasks, _ = self._submit(_keep, call, task_name(function, args), tied=False)
        return replace(self, futures=watch(self.client, tasks, finished))  # type: ignore[return-value]

    def only(self, wanted: Iterable[Any]) -> "Spread[T]":
        """The parts for which `wanted` is true."""
        return replace(self, futures=[f for f, w in zip(self.futures, wanted, strict=True) if w])

    def exchange(
        self, split: Callable[..., Mapping[int, Any]], join: Callable[..., U], *args: Any
    ) -> "Spread[U]":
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
        return Spread(watch(client, tasks, finished), self.hosts)

    def _send(self, function: Callable[..., Any], args: tuple[Any, ...]) -> Future:
        """One copy of a call for all the parts, as bytes so that Dask does not search it."""
        call = cloudpickle.dumps((function, args))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            return self.client.submit(bytes, call, key=_keys("call", [call])[0])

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


def _at(worker: str | None, tied: bool = False) -> dict[str, Any]:
    return {"workers": [worker], "allow_other_workers": not tied} if worker else {}


def task_name(function: Callable[..., Any], args: tuple[Any, ...]) -> str:
    """For the dashboard. A function that is given another is named after that."""
    named = args[0] if args and hasattr(args[0], "__name__") else function
    return getattr(named, "__name__", "part").strip("_<>")


def _keys(name: str, items: Iterable[Any]) -> list[Any]:
    group = f"gamncv-{name}-{uuid.uuid4().hex}"
    return [(group, j) for j, _ in enumerate(items)]


def _apply(held: Held, call: bytes) -> Any:
    function, args = pickle.loads(call)
    return function(held.part, *args)


def _keep(held: Held, call: bytes) -> Held:
    return Held.of(_apply(held, call), held.part)


def _piece(held: Held, number: int) -> Any:
    return held.part[number]


def _join(join: Callable[[list[Any]], Any], pieces: list[Any]) -> Held:
    return Held.of(join(pieces))

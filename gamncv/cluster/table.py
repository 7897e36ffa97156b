"""The table through which smooths learn, over shards on the workers."""

import itertools
from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from gamncv.arrays import Array, Index
from gamncv.cluster.ranges import by_number, even_cuts
from gamncv.cluster.spread import Spread
from gamncv.errors import DataError
from gamncv.fitting.shard import Shard
from gamncv.table import Block, Distinct, Table, distinct_rows

T = TypeVar("T")

FEW = 100_000
"""Distinct rows that are simply brought to the client."""
MOST_FETCHED = 1_000_000
RANGE_ROWS = 1_000_000


class SpreadTable(Table):
    """Its `columns` are only those of a glimpse, which has every level and every extreme."""

    def __init__(self, shards: Spread[Shard], glimpse: Table, n: int) -> None:
        super().__init__(glimpse.columns, n)
        self.shards, self.glimpse = shards, glimpse

    def map(self, function: Callable[[Block], T]) -> list[T]:
        return list(itertools.chain.from_iterable(self.shards.each(_map, function)))

    def range(self, name: str) -> tuple[float, float]:
        return self.glimpse.range(name)

    def distinct(self, names: Sequence[str]) -> Distinct:
        found = self.shards.derive(_distinct, names)
        if (most := sum(found.each(len))) <= FEW:
            return _merged(found.each(np.asarray))
        cuts = even_cuts(self.columns[names[0]], -(-most // RANGE_ROWS))
        return Ranked(found.exchange(_by_range, _merged, cuts), names)


class Ranked:
    """Distinct rows in consecutive ranges, each of which stays on a worker."""

    def __init__(self, ranges: Spread[Array], names: Sequence[str]) -> None:
        self.ranges, self.names = ranges, names
        self.starts = np.cumsum([0, *ranges.each(len)])

    def __len__(self) -> int:
        return int(self.starts[-1])

    def __getitem__(self, ranks: Index, /) -> Array:
        if len(ranks) > MOST_FETCHED:
            raise DataError(
                f"A smooth of {', '.join(self.names)} would choose its knots by fetching "
                f"{len(ranks):,} distinct rows from the cluster, and the limit is "
                f"{MOST_FETCHED:,}. Use te(), give knots=, or round the variables."
            )
        rows = np.empty((len(ranks), len(self.names)))
        for j, which in by_number(self.starts.searchsorted(ranks, "right") - 1):
            holder = self.ranges.only(np.arange(self.ranges.count) == j)
            (rows[which],) = holder.each(np.take, ranks[which] - self.starts[j], 0)
        return rows


def _map(shard: Shard, function: Callable[[Block], T]) -> list[T]:
    return shard.own_table().map(function)


def _distinct(shard: Shard, names: Sequence[str]) -> Array:
    return np.asarray(shard.own_table().distinct(names))


def _by_range(rows: Array, cuts: Array) -> dict[int, Array]:
    pieces = np.split(rows, rows[:, 0].searchsorted(cuts))
    return {to: piece for to, piece in enumerate(pieces) if len(piece)}


def _merged(pieces: list[Array]) -> Array:
    return distinct_rows(np.concatenate(pieces))

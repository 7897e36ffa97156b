"""The data as the fitter sees them: chunks of rows, over which everything is a sum."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np

from gamncv.arrays import Array, Index
from gamncv.fitting.matrix import ModelMatrix
from gamncv.fitting.observed import Observed
from gamncv.fitting.shard import Shard
from gamncv.fitting.sparse import SparseModelMatrix
from gamncv.parts import Parts, add_up
from gamncv.table import Table
from gamncv.threads import parallel_map

T = TypeVar("T")

CHUNK_ROWS = 2560
"""Few enough that a chunk's matrices stay in cache, and enough to hide Python's overhead."""


class Chunk:
    """Some rows of a piece. Their X is built only if it is used."""

    def __init__(self, piece: "Piece", rows: slice | Index) -> None:
        self._build = partial(piece.matrix, rows)
        self.offset = piece.offset[:, rows]
        self.observed = piece.observed[rows]

    @cached_property
    def X(self) -> ModelMatrix:
        return self._build()

    def eta(self, beta: Array) -> Array:
        return self.X.times(beta) + self.offset


@dataclass(frozen=True)
class Piece:
    """The rows of a shard that take part in a fit."""

    shard: Shard
    table: Table
    observed: Observed
    offset: Array
    build: Callable[[Any], ModelMatrix]
    """From a block of the table."""
    stored: ModelMatrix | None = None
    """All of X, if there is room to keep it. If not, it streams: each chunk builds its own."""

    def matrix(self, rows: slice | Index) -> ModelMatrix:
        return self.build(self.table.rows(rows)) if self.stored is None else self.stored.take(rows)

    @property
    def chunk_rows(self) -> int:
        """Sparse rows are small, and each chunk pays for a p x p sum."""
        return CHUNK_ROWS * (20 if isinstance(self.stored, SparseModelMatrix) else 1)

    def total(self, function: Callable[..., T], *args: Any) -> T:
        chunks = cut(self.shard.counted, self.chunk_rows)
        return add_up(parallel_map(lambda rows: function(Chunk(self, rows), *args), chunks))


@dataclass(frozen=True)
class Rows:
    """All the rows that take part in a fit."""

    pieces: Parts[Piece]
    n: int
    some: Observed
    """All of them or a sample, for starting values."""

    def total(self, function: Callable[..., T], *args: Any) -> T:
        """The sum of function(chunk, *args) over the chunks."""
        return add_up(self.pieces.each(Piece.total, function, *args))


def cut(rows: slice, most: int) -> list[slice]:
    """Into chunks of equal size."""
    count = -(-(rows.stop - rows.start) // most)
    edges = np.linspace(rows.start, rows.stop, count + 1).astype(int).tolist()
    return [slice(a, b) for a, b in itertools.pairwise(edges)]

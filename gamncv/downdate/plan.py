"""Cut a shard's folds into runs whose work fits in cache."""

import hashlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Self, TypeVar

import numpy as np
from scipy import sparse

from gamncv.arrays import Index, Mask
from gamncv.downdate.large import LargeFolds
from gamncv.downdate.plain import PlainFolds
from gamncv.downdate.run import DROPPED, PREDICTED, Run
from gamncv.downdate.single import SingleRows
from gamncv.fitting.matrix import as_slice
from gamncv.fitting.rows import Chunk, Piece
from gamncv.nei import Folds
from gamncv.nei.rowsets import RowSets
from gamncv.parts import add_up
from gamncv.threads import parallel_map

T = TypeVar("T")

RUN_ENTRIES = 600_000
"""Numbers in the blocks of one run."""
ALWAYS_SMALL = 48
"""Up to this many seats, compiled loops beat LAPACK however few the coefficients are."""
PLAIN_ENTRIES = 60_000
"""Up to this many numbers in all the blocks, a whole fit takes less time than loading Numba."""


class Runs:
    """Some of the folds, as runs that are laid out on first use and kept while there is room.

    Runs that differ only by a shift of their rows, as along a window, share one layout.
    """

    def __init__(self, folds: Folds, which: Mask, K: int, p: int, memory: float, rows: int) -> None:
        self.folds, self.K, self.room = folds, K, memory
        sizes = np.maximum(folds.drop.sizes, folds.predict.sizes) * K
        is_large = sizes > max(p, ALWAYS_SMALL)
        small, large = np.flatnonzero(which & ~is_large), np.flatnonzero(which & is_large)
        large = large[np.argsort(sizes[large], kind="stable")]  # so that little is padding
        costs = np.maximum(sizes[small] ** 2, RUN_ENTRIES // rows)
        self.tasks = [(as_slice(members), False) for members in _cut(small, costs)]
        self.tasks += [(members, True) for members in _cut(large, sizes[large] * p)]
        self.plain = len(small) * float(sizes[small].max(initial=0)) ** 2 <= PLAIN_ENTRIES
        self.kept: dict[int, Run] = {}
        self.layouts: dict[bytes, Run] = {}

    def __len__(self) -> int:
        return len(self.tasks)

    def __getitem__(self, j: int) -> Run:
        if j in self.kept:
            return self.kept[j]
        members, large = self.tasks[j]
        drop, predict = (_some(sets, members) for sets in (self.folds.drop, self.folds.predict))
        rows, local = _renumber(np.concatenate([drop.rows, predict.rows]))
        key = hashlib.blake2b(
            b"".join(x.tobytes() for x in (drop.ptr, predict.ptr, local))
        ).digest()
        if (layout := self.layouts.get(key)) is None:
            layout = self._lay_out(drop, predict, local, len(rows), large)
            if self.room > layout.nbytes:
                self.layouts[key], self.room = layout, self.room - layout.nbytes
        numbers = (
            layout.folds + members.start if isinstance(members, slice) else members[layout.folds]
        )
        run = replace(layout, folds=numbers, rows=as_slice(rows))
        if key in self.layouts:
            self.kept[j] = run
        return run

    def _lay_out(self, drop: RowSets, predict: RowSets, local: Index, n: int, large: bool) -> Run:
        def marks(ptr: Index, rows: Index, role: int) -> sparse.csr_array:
            return sparse.csr_array((np.full(len(rows), role, np.int8), rows, ptr), (len(drop), n))

        roles = marks(drop.ptr, local[: len(drop.rows)], DROPPED)
        roles += marks(predict.ptr, local[len(drop.rows) :], PREDICTED)
        if large:
            kind: type[Run] = LargeFolds
        elif roles.nnz == len(drop) == n:
            kind = SingleRows
        elif self.plain:
            kind = PlainFolds
        else:
            from gamncv.downdate.small import SmallFolds

            kind = SmallFolds
        return kind.plan(np.arange(len(drop)), slice(0, n), roles, self.K)


@dataclass(frozen=True)
class Plan:
    """A piece of the data with its own folds, and those that predict its halo."""

    piece: Piece
    own: Runs
    halo: Runs

    @classmethod
    def of(cls, piece: Piece, K: int, p: int, memory: float) -> Self:
        folds, own = piece.shard.folds, piece.shard.own_folds()
        rows = piece.chunk_rows
        return cls(piece, Runs(folds, own, K, p, memory, rows), Runs(folds, ~own, K, p, 0, rows))

    def visit(self, runs: Runs, function: Callable[..., T], *args: Any) -> Iterator[T]:
        """function(run, chunk, *args) for each run, where the chunk holds the run's rows."""

        def visit(j: int) -> T:
            run = runs[j]
            with np.errstate(all="ignore"):
                return function(run, Chunk(self.piece, run.rows), *args)

        return parallel_map(visit, range(len(runs)))

    def total(self, function: Callable[..., T], *args: Any) -> T:
        return add_up(self.visit(self.own, function, *args))


def _some(sets: RowSets, members: slice | Index) -> RowSets:
    if isinstance(members, slice):
        ptr = sets.ptr[members.start : members.stop + 1]
        return RowSets(ptr - ptr[0], sets.rows[ptr[0] : ptr[-1]])
    return sets.take(members)


def _cut(folds: Index, costs: Index) -> list[Index]:
    """Consecutive pieces of about equal cost."""
    total = np.cumsum(costs)
    if not len(total):
        return []
    edges = np.linspace(0, total[-1], int(np.ceil(total[-1] / RUN_ENTRIES)) + 1)[1:-1]
    pieces = np.split(folds, np.searchsorted(total, edges.astype(total.dtype)))
    return [piece for piece in pieces if len(piece)]


def _renumber(rows: Index) -> tuple[Index, Index]:
    """The distinct rows, and each row's place among them."""
    first, last = rows.min(), rows.max()
    if last - first > 8 * len(rows):
        return np.unique(rows, return_inverse=True)
    present = np.zeros(last - first + 1, bool)
    present[rows - first] = True
    return np.flatnonzero(present) + first, (np.cumsum(present, dtype=np.int32) - 1)[rows - first]

"""One set of rows for each fold, stored end to end as in a CSR matrix."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import sparse

from gamncv.arrays import Index, Mask
from gamncv.errors import NeighbourhoodError

MAX_ENTRIES = 100_000_000
"""The most rows that the folds may list between them: 400 MB to hold, and more to build."""


def check_room(entries: float, partial: bool = False) -> None:
    """Refuse neighbourhoods that are too large, while nothing has been allocated for them."""
    if entries > MAX_ENTRIES:
        count = f"{'at least ' * partial}{entries:,.0f}"
        raise NeighbourhoodError(
            f"The folds would list {count} rows between them, and the limit (MAX_ENTRIES) "
            f"is {MAX_ENTRIES:,}. Use smaller neighbourhoods, or leave out whole blocks of rows "
            "with groups() or kfold(), which list each row once."
        )


def pointers(sizes: Index) -> Index:
    """Where each of some consecutive runs starts, and then where the last one ends."""
    ptr = np.zeros(len(sizes) + 1, dtype=np.int64)
    np.cumsum(sizes, out=ptr[1:])
    return ptr


@dataclass(frozen=True, eq=False)
class RowSets:
    """A sequence of sets: set j is `rows[ptr[j]:ptr[j + 1]]`, ascending and without repeats.

    The constructor trusts that order, and makes its arrays read-only. `tidy` establishes it.
    """

    ptr: Index
    rows: Index

    def __post_init__(self) -> None:
        for name, dtype in ("ptr", np.int64), ("rows", np.int32):
            array = np.ascontiguousarray(getattr(self, name), dtype=dtype)
            array.flags.writeable = False
            object.__setattr__(self, name, array)

    @classmethod
    def tidy(cls, ptr: Index, rows: Index) -> Self:
        """From runs of rows that may be in any order and may repeat."""
        shape = len(ptr) - 1, int(rows.max(initial=0)) + 1
        present = np.ones(len(rows), dtype=bool)
        matrix = sparse.csr_array((present, rows.astype(np.int32), ptr.astype(np.int32)), shape)
        return cls.from_matrix(matrix)

    @classmethod
    def from_matrix(cls, matrix: sparse.csr_array) -> Self:
        """From the entries stored in each row of a matrix, which is consumed."""
        matrix.sum_duplicates()
        return cls(matrix.indptr, matrix.indices)

    @classmethod
    def from_slices(cls, order: Index, starts: Index, stops: Index) -> Self:
        """Set j is `order[starts[j]:stops[j]]`, where `order` is a permutation of the rows."""
        sizes = stops - starts
        ptr = pointers(sizes)
        check_room(ptr[-1])
        places = np.repeat((starts - ptr[:-1]).astype(np.int32), sizes)
        places += np.arange(ptr[-1], dtype=np.int32)
        in_row_order = (order[1:] > order[:-1]).all()
        return cls(ptr, places) if in_row_order else cls.tidy(ptr, order.astype(np.int32)[places])

    @classmethod
    def from_labels(cls, labels: Index) -> Self:
        """Set j holds the rows labelled j."""
        return cls(pointers(np.bincount(labels)), np.argsort(labels, kind="stable"))

    @classmethod
    def singletons(cls, rows: Index) -> Self:
        return cls(np.arange(len(rows) + 1), rows)

    @property
    def sizes(self) -> Index:
        return np.diff(self.ptr)

    @property
    def owners(self) -> Index:
        """The set to which each entry of `rows` belongs."""
        return np.repeat(np.arange(len(self)), self.sizes)

    def matrix(self, n: int) -> sparse.csr_array:
        """The indicator matrix, with a row for each set and a column for each of n data rows."""
        present = np.ones(len(self.rows), dtype=bool)
        return sparse.csr_array((present, self.rows, self.ptr.astype(np.int32)), (len(self), n))

    def set_of_each_row(self) -> Index:
        """For sets that hold each of the rows once between them."""
        found = np.empty(len(self.rows), dtype=np.int64)
        found[self.rows] = self.owners
        return found

    def take(self, which: Index) -> Self:
        """The sets at these positions, which may repeat."""
        check_room(self.sizes[which].sum())
        return self.from_matrix(self.matrix(int(self.rows.max(initial=0)) + 1)[which])

    def among(self, kept: Mask) -> Self:
        """The same sets once only the kept rows remain, and are numbered from zero."""
        survives = kept[self.rows]
        renumbered = np.cumsum(kept, dtype=np.int32) - 1
        return type(self)(pointers(survives)[self.ptr], renumbered[self.rows[survives]])

    def __len__(self) -> int:
        return len(self.ptr) - 1

    def __getitem__(self, which: int | slice) -> Any:
        """One set as an array, or a slice of them as a list."""
        j = range(len(self))[which]
        if isinstance(j, range):
            return [self[each] for each in j]
        return self.rows[self.ptr[j] : self.ptr[j + 1]]

    def __iter__(self) -> Iterator[Index]:
        return (self[j] for j in range(len(self)))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, RowSets):
            return NotImplemented
        return np.array_equal(self.ptr, other.ptr) and np.array_equal(self.rows, other.rows)

    def __hash__(self) -> int:
        return hash((len(self), len(self.rows)))

    def __reduce__(self) -> tuple[Any, ...]:
        # Going through the constructor makes the unpickled arrays read-only again.
        return type(self), (self.ptr, self.rows)

    def __repr__(self) -> str:
        shown = [np.array2string(rows, separator=", ", threshold=12) for rows in self[:4]]
        return f"[{', '.join(shown)}{', ...' if len(self) > 4 else ''}]"

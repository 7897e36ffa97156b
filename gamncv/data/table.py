"""Rows of variables, and parts of the data that may live in other processes.

Whatever a term learns from the data (knots, scales, constraints) it learns through a `Table`'s
reductions, so that its columns never have to exist for all rows at once.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Generic, Protocol, TypeAlias, TypeVar

import numpy as np
import pandas as pd

from gamncv.arrays import Array, Index
from gamncv.runtime import parallel_map

# Data in parts, which may live in this process or on a cluster's workers.
#
# Nothing else in the fitter knows which. It sends a function to the parts, and adds up what
# comes back.


T = TypeVar("T", covariant=True)
U = TypeVar("U")


class Parts(Protocol[T]):
    @property
    def hosts(self) -> int:
        """How many processes hold the parts."""

    @property
    def count(self) -> int:
        """How many parts there are."""

    def each(self, function: Callable[..., U], *args: Any) -> list[U]:
        """function(part, *args) for each part in order. The results should be small."""

    def derive(self, function: Callable[..., U], *args: Any) -> "Parts[U]":
        """The same, with each result kept where its part is."""


@dataclass(frozen=True)
class Whole(Generic[T]):
    """A single part, in this process."""

    part: T
    hosts = count = 1

    def each(self, function: Callable[..., U], *args: Any) -> list[U]:
        return [function(self.part, *args)]

    def derive(self, function: Callable[..., U], *args: Any) -> Parts[U]:
        return Whole(function(self.part, *args))


def add_up(summands: Iterable[Any]) -> Any:
    """The sum of arrays, or of tuples entry by entry. None stands for an empty sum."""
    total = None
    for summand in summands:
        if total is None or summand is None:
            total = summand if total is None else total
        elif isinstance(total, tuple):
            total = tuple(a + b for a, b in zip(total, summand, strict=True))
        else:
            total = total + summand
    return total


# The complete rows of a model's variables, seen one block at a time.
#
# Whatever a term learns from the data (knots, scales, constraints) it learns through the
# reductions here, so that its columns never have to exist for all rows at once.


Block: TypeAlias = Mapping[str, Any]
"""Some rows, by variable: a float64 array for a number, a `pd.Categorical` for a factor.

A factor has the same categories, in the same order, in every block.
"""

BLOCK_ROWS = 5120


class Distinct(Protocol):
    """The distinct rows of some numeric variables, in ascending lexicographic order."""

    def __len__(self) -> int: ...

    def __getitem__(self, ranks: Index, /) -> Array:
        """The rows at these places in the order, with one column for each variable."""


class Table:
    """Variables of equal length, held in memory.

    One that was read from a frame knows which of the frame's rows are `complete`, the frame's
    `index`, and how many values are `missing` from each column that lacks any.
    """

    def __init__(
        self,
        columns: Block,
        n: int,
        complete: Any = None,
        index: Any = None,
        missing: dict[str, int] | None = None,
    ) -> None:
        self.columns, self.n = columns, n
        self.complete, self.index, self.missing = complete, index, missing or {}

    def rows(self, which: slice | Index) -> Block:
        if isinstance(which, slice) and which.indices(self.n) == (0, self.n, 1):
            return dict(self.columns)  # slicing a factor is slow
        return {name: values[which] for name, values in self.columns.items()}

    def head(self) -> Block:
        """One row, which shows each variable's type and levels."""
        return self.rows(slice(1))

    def map(self, function: Callable[[Block], U]) -> list[U]:
        """A function's value on each block. It should be small: a sum, say, or a maximum.

        Blocks grow with the levels of the factors, so that sums by level take linear time.
        """
        factors = (x for x in self.columns.values() if isinstance(x, pd.Categorical))
        size = max([BLOCK_ROWS, *(len(factor.categories) // 2 for factor in factors)])
        blocks = [slice(start, start + size) for start in range(0, self.n, size)]
        return list(parallel_map(lambda rows: function(self.rows(rows)), blocks))

    def distinct(self, names: Sequence[str]) -> Distinct:
        return distinct_rows(stack(self.columns, names))

    def mean(self, function: Callable[[Block], Array]) -> Array:
        """Column means of a function that gives one row for each row of a block."""
        return np.sum(self.map(lambda block: function(block).sum(axis=0)), axis=0) / self.n

    def range(self, name: str) -> tuple[float, float]:
        ends = np.array(self.map(lambda block: (block[name].min(), block[name].max())))
        return float(ends.min()), float(ends.max())


def distinct_rows(rows: Array) -> Array:
    """In ascending lexicographic order."""
    if rows.shape[1] == 1:
        return np.unique(rows)[:, None]
    rows = rows[np.lexsort(rows.T[::-1])]
    return rows[np.r_[True, (rows[1:] != rows[:-1]).any(axis=1)]]


def stack(block: Block, names: Sequence[str]) -> Array:
    """Numeric variables side by side."""
    return np.column_stack([block[name] for name in names])

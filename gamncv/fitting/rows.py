"""The data as the fitter sees them: chunks of rows, over which everything is a sum."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, Self, TypeAlias, TypeVar

import numpy as np

from gamncv.arrays import Array, Index
from gamncv.families.base import Values
from gamncv.families.derivatives import Derivatives
from gamncv.families.jet import Value
from gamncv.fitting.matrix import ModelMatrix
from gamncv.threads import parallel_map

T = TypeVar("T")

RowLoss: TypeAlias = Callable[[Array, Array, Values, Values], Value]
"""loss(y, w, eta, theta), one value per row."""

CHUNK_ROWS = 2560


@dataclass(frozen=True)
class Observed:
    """Responses and their prior weights."""

    y: Array
    w: Array

    def __getitem__(self, rows: slice | Index) -> Self:
        return type(self)(self.y[rows], self.w[rows])

    def expand(self, loss: RowLoss, eta: Array, theta: Array, order: int) -> Derivatives:
        return Derivatives(partial(loss, self.y, self.w), eta, theta, order)


@dataclass(frozen=True)
class Chunk:
    X: ModelMatrix
    offset: Array
    observed: Observed

    def eta(self, beta: Array) -> Array:
        return self.X.times(beta) + self.offset

    def take(self, rows: slice | Index) -> Self:
        return type(self)(self.X.take(rows), self.offset[:, rows], self.observed[rows])


class Rows:
    """All the rows that take part in a fit."""

    def __init__(self, whole: Chunk) -> None:
        self.take = whole.take
        self.observed = whole.observed
        self.n, self.p, self.K = whole.X.n, whole.X.p, whole.X.K
        edges = np.linspace(0, self.n, -(-self.n // CHUNK_ROWS) + 1).astype(int)
        self.slices = [slice(a, b) for a, b in zip(edges[:-1], edges[1:], strict=True)]

    def map(self, function: Callable[..., T], *args: Any) -> Iterator[T]:
        """function(chunk, *args) for each chunk, in order."""
        return parallel_map(lambda rows: function(self.take(rows), *args), self.slices)

    def total(self, function: Callable[..., T], *args: Any) -> T:
        return add_up(self.map(function, *args))


def add_up(parts: Iterable[Any]) -> Any:
    """The sum of arrays, or of tuples of arrays entry by entry."""
    parts = iter(parts)
    total = next(parts)
    for part in parts:
        if isinstance(total, tuple):
            total = tuple(a + b for a, b in zip(total, part, strict=True))
        else:
            total = total + part
    return total

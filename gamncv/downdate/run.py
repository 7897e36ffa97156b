"""A run: some folds that are solved together, on the union of their rows."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from gamncv.arrays import Array, Index, Mask
from gamncv.fitting.linalg import Cholesky
from gamncv.fitting.matrix import ModelMatrix

DROPPED, PREDICTED = 1, 2
"""A seat's role is a sum of these. Padding has none."""


class Steps(NamedTuple):
    delta: Array
    """How far each seat's predictors move when its fold is dropped, (K, seats)."""
    pivots: Array
    """The magnitude of each fold's least pivot, which is zero where its Hessian is singular."""
    indefinite: Callable[[], Mask]
    """Which folds have an indefinite Hessian."""
    adjoint: Callable[[Array], tuple[Array, Array]]
    """From r = dV/d delta, gives v = X (H - H_a)^-1 X'r at the seats, and a matrix whose
    symmetric part is Omega in dV/dH = -H^-1 Omega H^-1.
    """


@dataclass(frozen=True)
class Run(ABC):
    """Each fold has a seat for every row that it drops or predicts."""

    folds: Index
    rows: slice | Index
    """The union of the folds' rows, in the data."""
    row: Index
    """Each seat's place within `rows`."""
    dropped: Mask
    predicted: Index
    """The seats whose rows are predicted."""

    @classmethod
    @abstractmethod
    def plan(cls, folds: Index, rows: slice | Index, roles: sparse.csr_array, K: int) -> Self:
        """`roles` has a row for each fold and a column for each of `rows`."""

    @abstractmethod
    def solve(self, X: ModelMatrix, H: Cholesky, g: Array, W: Array) -> Steps:
        """X holds `rows`; g and W are given by seat, and are zero where nothing is dropped."""

    @abstractmethod
    def seat_folds(self) -> Index:
        """Each seat's fold, as a place within `folds`."""

    @property
    def nbytes(self) -> int:
        return sum(getattr(value, "nbytes", 0) for value in vars(self).values())

    def positions(self) -> Index:
        """`rows` as an array."""
        rows = self.rows
        return np.arange(rows.start, rows.stop) if isinstance(rows, slice) else rows

    def by_seat(self, values: Array) -> Array:
        """Values of the dropped rows, and zero in the other seats."""
        return np.where(self.dropped, values.take(self.row, axis=-1), 0.0)

    def by_row(self, values: Array, n: int, seats: slice | Index = slice(None)) -> Array:
        """For each of the n rows, the sum of the values in its seats."""
        row = self.row[seats]
        sums = [np.bincount(row, v, n) for v in values.reshape(-1, len(row))]
        return np.reshape(sums, (*values.shape[:-1], n))


@dataclass(frozen=True)
class Padded(Run):
    """Seats are laid out fold by fold, each fold padded to the size of the largest."""

    @classmethod
    def plan(cls, folds: Index, rows: slice | Index, roles: sparse.csr_array, K: int) -> Self:
        sizes = np.diff(roles.indptr)
        occupied = (np.arange(sizes.max()) < sizes[:, None]).ravel()
        row, role = np.zeros(len(occupied), np.int32), np.zeros(len(occupied), np.int8)
        row[occupied], role[occupied] = roles.indices, roles.data
        return cls(folds, rows, row, role & DROPPED > 0, np.flatnonzero(role & PREDICTED))

    def seat_folds(self) -> Index:
        return np.repeat(np.arange(len(self.folds)), len(self.row) // len(self.folds))

"""The total penalty S = sum of sp_j S_j, in coordinates where it is mostly diagonal."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from gamncv.arrays import Array, Index, Mask
from gamncv.fitting.linalg import Cholesky


@dataclass(frozen=True)
class Penalty:
    """The non-zero entries of all m matrices S_j in one table.

    Each operation is then one pass over the table, whatever the number of penalties. S is
    positive definite on the `penalized` coordinates and exactly zero on the others.
    """

    rows: Index
    columns: Index
    values: Array
    owner: Index
    """The j that each entry belongs to."""
    m: int
    p: int

    @classmethod
    def none(cls, p: int) -> Self:
        nowhere = np.zeros(0, int)
        return cls(nowhere, nowhere, np.zeros(0), nowhere, 0, p)

    @cached_property
    def penalized(self) -> Mask:
        return np.bincount(self.rows, minlength=self.p) > 0

    @cached_property
    def null_dim(self) -> int:
        return self.p - int(self.penalized.sum())

    @cached_property
    def diagonals(self) -> Array:
        """Of each S_j, (m, p)."""
        on = self.rows == self.columns
        cells = self.owner[on] * self.p + self.rows[on]
        return _sum_by(cells, self.values[on], self.m * self.p).reshape(self.m, self.p)

    def matrix(self, sp: Array) -> Array:
        cells = self.rows * self.p + self.columns
        return _sum_by(cells, self.values * sp[self.owner], self.p**2).reshape(self.p, self.p)

    def times(self, beta: Array) -> Array:
        """Each S_j beta, (m, p)."""
        cells = self.owner * self.p + self.rows
        products = self.values * beta[self.columns]
        return _sum_by(cells, products, self.m * self.p).reshape(self.m, self.p)

    def traces(self, M: Array) -> Array:
        """Each tr(M S_j), (m,)."""
        return _sum_by(self.owner, self.values * M[self.rows, self.columns], self.m)

    def log_det(self, sp: Array) -> tuple[float, Array]:
        """The log of the product of S's positive eigenvalues, and its gradient in log sp."""
        entries = self.values * sp[self.owner]
        coupled = np.bincount(self.rows[self.rows != self.columns], minlength=self.p) > 0
        alone = ~coupled[self.rows]
        diagonal = _sum_by(self.rows[alone], entries[alone], self.p)
        value = float(np.log(diagonal[self.penalized & ~coupled]).sum())
        inverse = np.empty(len(entries))  # of S, at the places of the entries
        inverse[alone] = 1 / diagonal[self.rows[alone]]
        if coupled.any():
            factor = Cholesky.of_nearest(self.matrix(sp)[np.ix_(coupled, coupled)])
            place = np.cumsum(coupled) - 1
            value += factor.log_det
            inverse[~alone] = factor.inverse[place[self.rows[~alone]], place[self.columns[~alone]]]
        return value, _sum_by(self.owner, entries * inverse, self.m)

    def balance(self, information: Array) -> Array:
        """Each log sp_j at which S_j outweighs the data in about half of its directions."""
        rho, d = np.zeros(self.m), information.diagonal()
        for j, s in enumerate(self.diagonals):
            if (real := (s > 1e-12 * s.max()) & (d > 0)).any():
                rho[j] = np.median(np.log(d[real] / s[real]))
        return rho


def _sum_by(cells: Index, values: Array, size: int) -> Array:
    return np.bincount(cells, values, size).astype(float, copy=False)

"""Folds of one row each, which need only the diagonal of A and no compiled code."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse

from gamncv.arrays import Array, Index, Mask
from gamncv.downdate.run import Run, Steps
from gamncv.fitting.linalg import Cholesky
from gamncv.fitting.matrix import ModelMatrix


@dataclass(frozen=True)
class SingleRows(Run):
    """Seat i holds row i, and `folds` is in that order."""

    @classmethod
    def plan(cls, folds: Index, rows: slice | Index, roles: sparse.csr_array, K: int) -> Self:
        seats = np.arange(len(folds))
        return cls(folds[np.argsort(roles.indices)], rows, seats, seats >= 0, seats)

    def seat_folds(self) -> Index:
        return self.row

    def solve(self, X: ModelMatrix, H: Cholesky, g: Array, W: Array) -> Steps:
        one = LeaveOneOut(X, H, W)
        u = one.solve(g)

        def adjoint(r: Array) -> tuple[Array, Array]:
            q = one.solve(r)
            G = q[:, None] * u
            return one.move(q), X.gram((G + G.transpose(1, 0, 2)) / 2)

        return Steps(one.move(u), np.abs(one.pivots), one.indefinite, adjoint)


class LeaveOneOut:
    """Each row's K x K matrices A = X H^-1 X' and M = I - W A."""

    def __init__(self, X: ModelMatrix, H: Cholesky, W: Array) -> None:
        self.K, self.A = X.K, X.diagonal(H.inverse)
        self.M = np.eye(X.K) - np.einsum("abn,bcn->nac", W, self.A)
        self.pivots = self.M[:, 0, 0].copy() if X.K == 1 else np.linalg.det(self.M)
        # A row that is fitted exactly has neither a pivot nor a residual.
        self.M[np.abs(self.pivots) < 1e-14] += 1e-12 * np.eye(X.K)

    def solve(self, g: Array) -> Array:
        if self.K == 1:
            return g / self.M[:, 0, 0]
        return np.linalg.solve(self.M, g.T[:, :, None])[:, :, 0].T

    def move(self, u: Array) -> Array:
        return np.einsum("abn,bn->an", self.A, u)

    def indefinite(self) -> Mask:
        if self.K == 1:
            return self.pivots < 0
        return np.linalg.eigvals(np.nan_to_num(self.M)).real.min(axis=1) < 0

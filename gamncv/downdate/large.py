"""Large folds, solved in the space of the coefficients.

With Z = X R^-1 and H = R'R, a fold's Hessian is N = I - Z'W Z, and delta = Z N^-1 Z'g.
"""

from dataclasses import dataclass

import numpy as np

from gamncv.arrays import Array
from gamncv.downdate.run import Padded, Steps
from gamncv.fitting.linalg import Cholesky
from gamncv.fitting.matrix import ModelMatrix


@dataclass(frozen=True)
class LargeFolds(Padded):
    def solve(self, X: ModelMatrix, H: Cholesky, g: Array, W: Array) -> Steps:
        K, F, p = X.K, len(self.folds), X.p
        Z = np.array([part[self.row] for part in X.times_matrix(H.inverse_root)])
        WZ = np.einsum("kjs,jsp->ksp", W, Z).reshape(K, F, -1, p)
        Z = Z.reshape(K, F, -1, p)
        N = np.eye(p) - (Z.mT @ WZ).sum(axis=0)
        pivots = _least_pivots(N)
        N[np.abs(pivots) < 1e-14] = np.nan  # solve() passes NaN on, but raises if singular

        def step(e: Array) -> tuple[Array, Array]:
            move = np.linalg.solve(N, (Z.mT @ e.reshape(K, F, -1, 1)).sum(axis=0))
            return (Z @ move).reshape(K, -1), move[:, :, 0] @ H.R

        delta, moves = step(g)

        def adjoint(r: Array) -> tuple[Array, Array]:
            v, pulls = step(r)
            return v, pulls.T @ moves

        return Steps(delta, np.abs(pivots), lambda: pivots < 0, adjoint)


def _least_pivots(N: Array) -> Array:
    try:
        return np.linalg.cholesky(N).diagonal(axis1=1, axis2=2).min(axis=1) ** 2
    except np.linalg.LinAlgError:
        values = np.linalg.eigvalsh(N)
        return np.where(np.abs(values).min(axis=1) < 1e-14, 0, values[:, 0])

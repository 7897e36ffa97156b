"""The algebra of `small.py` in plain NumPy, for fits that would end before Numba had loaded."""

from dataclasses import dataclass

import numpy as np

from gamncv.arrays import Array, Mask
from gamncv.downdate.run import Padded, Steps
from gamncv.fitting.linalg import Cholesky
from gamncv.fitting.matrix import ModelMatrix


@dataclass(frozen=True)
class PlainFolds(Padded):
    """Within a fold, vectors run over the predictors and then the seats."""

    def solve(self, X: ModelMatrix, H: Cholesky, g: Array, W: Array) -> Steps:
        K, F = X.K, len(self.folds)
        m = len(self.row) // F
        Z = np.hstack([part[self.row].reshape(F, m, -1) for part in X.times_matrix(H.inverse_root)])
        A = Z @ Z.mT
        WA = np.einsum("kjfs,fjsc->fksc", W.reshape(K, K, F, m), A.reshape(F, K, m, -1))
        M = np.eye(K * m) - WA.reshape(A.shape)
        pivots = np.abs(np.linalg.det(M))  # their product, which is as good a sign of trouble
        M[pivots == 0] = np.nan  # inv() passes NaN on, but raises if singular
        inverse = np.linalg.inv(M)

        def step(e: Array) -> tuple[Array, Array]:
            u = inverse @ e.reshape(K, F, m).swapaxes(0, 1).reshape(F, -1, 1)
            by_seat = (A @ u).reshape(F, K, m).swapaxes(0, 1).reshape(K, -1)
            return by_seat, (u.mT @ Z)[:, 0] @ H.R

        delta, moves = step(g)

        def adjoint(r: Array) -> tuple[Array, Array]:
            v, pulls = step(r)
            return v, pulls.T @ moves

        def indefinite() -> Mask:
            return np.linalg.eigvals(np.nan_to_num(M)).real.min(axis=1) < 0

        return Steps(delta, pivots, indefinite, adjoint)

"""Compiled products of sparse matrices, whose results have a known place."""

from gamncv.arrays import Array
from gamncv.compiled import compiled
from gamncv.linalg.kernels import CSR


@compiled
def subtract_lower(Y: CSR, X: CSR, out: Array) -> None:
    """Takes Y X from `out`, on and below the diagonal."""
    for i in range(len(out)):
        for a in range(Y[0][i], Y[0][i + 1]):
            k, value = Y[1][a], Y[2][a]
            for b in range(X[0][k], X[0][k + 1]):
                if X[1][b] <= i:
                    out[i, X[1][b]] -= value * X[2][b]


@compiled
def add_weighted(Y: CSR, w: Array, X: CSR, zeros: Array, out: CSR) -> None:
    """Adds Y diag(w) X to `out`, which stores all its entries. `zeros` has one for each column."""
    for i in range(len(zeros)):
        for a in range(Y[0][i], Y[0][i + 1]):
            k = Y[1][a]
            value = Y[2][a] * w[k]
            for b in range(X[0][k], X[0][k + 1]):
                zeros[X[1][b]] += value * X[2][b]
        for a in range(out[0][i], out[0][i + 1]):
            out[2][a] += zeros[out[1][a]]
            zeros[out[1][a]] = 0.0

"""Compiled loops over some pairs of rows, which are listed as the CSR (ptr, partner)."""

from typing import TypeAlias

from gamncv.arrays import Array, Index
from gamncv.compiled import compiled

CSR: TypeAlias = tuple[Index, Index, Array]


@compiled
def pair_products(Y: Array, X: Array, ptr: Index, partner: Index, out: Array) -> None:
    """The entries of Y X' at the pairs."""
    for i in range(len(Y)):
        y = Y[i]
        for pair in range(ptr[i], ptr[i + 1]):
            x, total = X[partner[pair]], 0.0
            for c in range(len(y)):
                total += y[c] * x[c]
            out[pair] = total


@compiled
def pair_combinations(G: Array, X: Array, ptr: Index, partner: Index, out: Array) -> None:
    """G X, for a sparse G that is given at the pairs."""
    for i in range(len(out)):
        y = out[i]
        for c in range(len(y)):
            y[c] = 0.0
        for pair in range(ptr[i], ptr[i + 1]):
            x, weight = X[partner[pair]], G[pair]
            for c in range(len(y)):
                y[c] += weight * x[c]


@compiled
def sparse_products(Y: CSR, M: Array, X: CSR, ptr: Index, partner: Index, out: Array) -> None:
    """The entries of Y M X' at the pairs."""
    for i in range(len(ptr) - 1):
        for pair in range(ptr[i], ptr[i + 1]):
            first, last, total = X[0][partner[pair]], X[0][partner[pair] + 1], 0.0
            for a in range(Y[0][i], Y[0][i + 1]):
                row, y = M[Y[1][a]], Y[2][a]
                for b in range(first, last):
                    total += y * row[X[1][b]] * X[2][b]
            out[pair] = total

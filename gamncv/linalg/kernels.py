"""Compiled loops over some pairs of rows, which are listed as the CSR (ptr, partner)."""

from typing import TypeAlias

from gamncv.arrays import Array, Index
from gamncv.compiled import compiled

CSR: TypeAlias = tuple[Index, Index, Array]


@compiled
def pair_products(Y: Array, X: Array, ptr: Index, partner: Index, out: Array) -> None:
    """The entries of Y X' at the pairs."""
    for i in range(len(Y)):
        last = ptr[i + 1] - 1
        for pair in range(ptr[i], last + 1, 4):  # four at a time, since loading is the cost
            second, third = min(pair + 1, last), min(pair + 2, last)
            fourth = min(pair + 3, last)
            j, k, r, s = partner[pair], partner[second], partner[third], partner[fourth]
            a = b = c = d = 0.0
            for column in range(Y.shape[1]):
                a += Y[i, column] * X[j, column]
                b += Y[i, column] * X[k, column]
                c += Y[i, column] * X[r, column]
                d += Y[i, column] * X[s, column]
            out[pair], out[second], out[third], out[fourth] = a, b, c, d


@compiled
def pair_combinations(G: Array, X: Array, ptr: Index, partner: Index, out: Array) -> None:
    """G X, for a sparse G that is given at the pairs."""
    for i in range(len(out)):
        for column in range(X.shape[1]):
            out[i, column] = 0.0
        rest = ptr[i + 1] - (ptr[i + 1] - ptr[i]) % 4
        for pair in range(ptr[i], rest, 4):  # four at a time, since storing is the cost
            j, k, r, s = partner[pair], partner[pair + 1], partner[pair + 2], partner[pair + 3]
            a, b, c, d = G[pair], G[pair + 1], G[pair + 2], G[pair + 3]
            for column in range(X.shape[1]):
                out[i, column] += (
                    a * X[j, column] + b * X[k, column] + c * X[r, column] + d * X[s, column]
                )
        for pair in range(rest, ptr[i + 1]):
            j, a = partner[pair], G[pair]
            for column in range(X.shape[1]):
                out[i, column] += a * X[j, column]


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


@compiled
def sparse_pair_products(
    Y: CSR, X: CSR, ptr: Index, partner: Index, zeros: Array, out: Array
) -> None:
    """The entries of Y X' at the pairs. `zeros` has one for each column, and is left as it was."""
    for i in range(len(ptr) - 1):
        for a in range(Y[0][i], Y[0][i + 1]):
            zeros[Y[1][a]] = Y[2][a]
        for pair in range(ptr[i], ptr[i + 1]):
            total = 0.0
            for b in range(X[0][partner[pair]], X[0][partner[pair] + 1]):
                total += zeros[X[1][b]] * X[2][b]
            out[pair] = total
        for a in range(Y[0][i], Y[0][i + 1]):
            zeros[Y[1][a]] = 0.0


@compiled
def sparse_forms(Z: CSR, M: CSR, out: Array) -> None:
    """The diagonal of Z M Z', for a symmetric M whose indices are sorted."""
    for i in range(len(out)):
        total = 0.0
        for a in range(Z[0][i], Z[0][i + 1]):
            for b in range(Z[0][i], a + 1):
                low, stop, wanted = M[0][Z[1][a]], M[0][Z[1][a] + 1], Z[1][b]
                high = stop
                while low < high:
                    middle = (low + high) // 2
                    low, high = (middle + 1, high) if M[1][middle] < wanted else (low, middle)
                if low < stop and M[1][low] == wanted:
                    total += (1 if a == b else 2) * Z[2][a] * M[2][low] * Z[2][b]
        out[i] = total

"""Compiled loops for small folds.

Folds are solved in strips. Within a strip, arrays have the fold as their last axis, so that
each scalar step of Gaussian elimination becomes one vector instruction across folds. A row of
`strips` holds a strip's entries per fold m, its number of folds F, and where its entries, its
pairs and its m x m blocks begin.

Arrays are flat and are never sliced, since views take Numba several times as long to compile.
"""

from gamncv.arrays import Array, Index
from gamncv.compiled import compiled
from gamncv.compiled import unsigned as at


@compiled
def list_pairs(
    strips: Index,
    strip: Index,
    row: Index,
    order: Index,
    place: Index,
    ptr: Index,
    partner: Index,
    pair: Index,
) -> None:
    """List once each pair of rows i >= j that share a fold, as the CSR (ptr, partner).

    `order` sorts the occupied entries by row, and `strip` gives each entry's strip. Each pair of
    entries gets, in `pair`, the place of its pair of rows. `place` starts as -1 for each row.
    """
    count = 0
    for k in range(len(order)):
        entry = order[k]
        i, b = row[entry], strip[entry]
        F, first = strips[b, 1], strips[b, 2]
        s, f = (entry - first) // F, (entry - first) % F
        for t in range(s + 1):
            j = row[first + t * F + f]
            if place[j] < ptr[i]:
                place[j], partner[count] = count, j
                count += 1
            pair[strips[b, 3] + (s * (s + 1) // 2 + t) * F + f] = place[j]
        ptr[i + 1] = count


@compiled
def gather(strips: Index, pair: Index, at_pairs: Array, W: Array, A: Array, M: Array) -> None:
    """Each fold's A, and M = I - W A, which must start as zeros. Both are (mK, mK, F)."""
    K = len(W)
    for b in range(len(strips)):
        m, F, first = strips[b, 0], strips[b, 1], strips[b, 2]
        d, start = m * K, strips[b, 4] * K * K
        for i in range(d):
            s, k = i // K, i % K
            for c in range(d):
                t, j = c // K, c % K
                high, low, one, other = (s, t, k, j) if t <= s else (t, s, j, k)
                pairs, here = (
                    strips[b, 3] + (high * (high + 1) // 2 + low) * F,
                    start + (i * d + c) * F,
                )
                for f in range(F):
                    A[at(here + f)] = at_pairs[one, other, pair[at(pairs + f)]]
                for r in range(K):
                    there, weights = start + ((s * K + r) * d + c) * F, first + s * F
                    one_if_diagonal = 1.0 if r == k and i == c else 0.0
                    for f in range(F):
                        M[at(there + f)] += (
                            one_if_diagonal - W[r, k, at(weights + f)] * A[at(here + f)]
                        )


@compiled
def factorize(strips: Index, K: int, M: Array, pivots: Array) -> None:
    """Overwrite each M by its LU factors, with U's diagonal inverted.

    No row is exchanged. The pivots, (K, entries), are then the shares of the Hessian's determinant
    that remain as the rows are dropped one by one, and are positive unless it turns indefinite.
    """
    for b in range(len(strips)):
        F, d, start = strips[b, 1], strips[b, 0] * K, strips[b, 4] * K * K
        for i in range(d):
            row = start + i * d * F
            for c in range(d):
                here, diagonal = row + c * F, start + (c * d + c) * F
                _subtract_sum(M, here, M, row, M, start + c * F, d * F, i if i < c else c, F)
                for f in range(F if c < i else 0):
                    M[at(here + f)] *= M[at(diagonal + f)]
            for f in range(F):
                pivots[i % K, at(strips[b, 2] + i // K * F + f)] = M[at(row + i * F + f)]
                M[at(row + i * F + f)] = 1 / M[at(row + i * F + f)]


@compiled
def substitute(strips: Index, A: Array, M: Array, x: Array, u: Array, Au: Array) -> None:
    """Overwrite u (K, entries) by M^-1 u, and add A times that to Au. `x` is room for a strip's."""
    K = len(u)
    for b in range(len(strips)):
        F, first, d, start = strips[b, 1], strips[b, 2], strips[b, 0] * K, strips[b, 4] * K * K
        for i in range(d):
            for f in range(F):
                x[at(i * F + f)] = u[i % K, at(first + i // K * F + f)]
        for step in range(2 * d):  # forwards and then backwards: each call is compiled anew
            i = step if step < d else 2 * d - 1 - step
            c, count = (0, i) if step < d else (i + 1, d - 1 - i)
            _subtract_sum(x, i * F, M, start + (i * d + c) * F, x, c * F, F, count, F)
            for f in range(0 if step < d else F):
                x[at(i * F + f)] *= M[at(start + (i * d + i) * F + f)]
        for i in range(d):
            entries = first + i // K * F
            for f in range(F):
                u[i % K, at(entries + f)] = x[at(i * F + f)]
            for c in range(d):
                for f in range(F):
                    Au[i % K, at(entries + f)] += (
                        A[at(start + (i * d + c) * F + f)] * x[at(c * F + f)]
                    )


@compiled
def scatter(strips: Index, pair: Index, q: Array, u: Array, G: Array) -> None:
    """Add each fold's q u' to G at the pairs, with its upper triangle folded onto the lower."""
    K = len(u)
    for b in range(len(strips)):
        F, first, pairs = strips[b, 1], strips[b, 2], strips[b, 3]
        for s in range(strips[b, 0]):
            for t in range(s + 1):
                share = 0.5 if s == t else 1.0
                for both in range(K * K):
                    k, j = both // K, both % K
                    for f in range(F):
                        one, other = at(first + s * F + f), at(first + t * F + f)
                        product = q[k, one] * u[j, other] + u[k, one] * q[j, other]
                        G[k, j, pair[at(pairs + f)]] += share * product
                pairs += F


@compiled
def _subtract_sum(
    y: Array, here: int, a: Array, i: int, b: Array, j: int, stride: int, count: int, F: int
) -> None:
    """From F entries of y, take `count` products of a's and b's, which advance by F and `stride`.

    Four at a time, since loading and storing y is the cost.
    """
    for _ in range(count // 4):
        for f in range(F):
            y[at(here + f)] -= (
                a[at(i + f)] * b[at(j + f)]
                + a[at(i + F + f)] * b[at(j + stride + f)]
                + a[at(i + 2 * F + f)] * b[at(j + 2 * stride + f)]
                + a[at(i + 3 * F + f)] * b[at(j + 3 * stride + f)]
            )
        i, j = i + 4 * F, j + 4 * stride
    for _ in range(count % 4):
        for f in range(F):
            y[at(here + f)] -= a[at(i + f)] * b[at(j + f)]
        i, j = i + F, j + stride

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
                here, diagonal, count = row + c * F, start + (c * d + c) * F, i if i < c else c
                left, above, down = row, start + c * F, d * F
                for _ in range(count // 4):  # four at a time, since loading and storing is the cost
                    for f in range(F):
                        M[at(here + f)] -= (
                            M[at(left + f)] * M[at(above + f)]
                            + M[at(left + F + f)] * M[at(above + down + f)]
                            + M[at(left + 2 * F + f)] * M[at(above + 2 * down + f)]
                            + M[at(left + 3 * F + f)] * M[at(above + 3 * down + f)]
                        )
                    left, above = left + 4 * F, above + 4 * down
                for _ in range(count % 4):
                    for f in range(F):
                        M[at(here + f)] -= M[at(left + f)] * M[at(above + f)]
                    left, above = left + F, above + down
                for f in range(F if c < i else 0):
                    M[at(here + f)] *= M[at(diagonal + f)]
            for f in range(F):
                pivots[i % K, at(strips[b, 2] + i // K * F + f)] = M[at(row + i * F + f)]
                M[at(row + i * F + f)] = 1 / M[at(row + i * F + f)]


@compiled
def substitute(strips: Index, A: Array, M: Array, u: Array, Au: Array) -> None:
    """Overwrite u (K, entries) by M^-1 u, and add A times that to Au."""
    K = len(u)
    for b in range(len(strips)):
        F, first, d, start = strips[b, 1], strips[b, 2], strips[b, 0] * K, strips[b, 4] * K * K
        for step in range(2 * d):  # forwards through L, and then backwards through U
            i = step if step < d else 2 * d - 1 - step
            k, own = i % K, first + i // K * F
            for c in range(0 if step < d else i + 1, i if step < d else d):
                j, other, here = c % K, first + c // K * F, start + (i * d + c) * F
                for f in range(F):
                    u[k, at(own + f)] -= M[at(here + f)] * u[j, at(other + f)]
            for f in range(0 if step < d else F):
                u[k, at(own + f)] *= M[at(start + (i * d + i) * F + f)]
            for c in range(0 if step < d else d):
                j, other, here = c % K, first + c // K * F, start + (i * d + c) * F
                for f in range(F):
                    Au[j, at(other + f)] += A[at(here + f)] * u[k, at(own + f)]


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

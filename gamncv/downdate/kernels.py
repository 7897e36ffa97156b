"""Compiled loops for small folds.

Folds are solved in batches. Within a batch, arrays have the fold as their last axis, so that
each scalar step of Gaussian elimination becomes one vector instruction across folds. A row of
`batches` holds a batch's seats per fold m, its number of folds F, and where its seats, its
slots and its m x m blocks begin.
"""

import numpy as np

from gamncv.arrays import Array, Index
from gamncv.compiled import compiled


@compiled
def list_pairs(
    batches: Index, batch: Index, row: Index, order: Index, ptr: Index, partner: Index, slot: Index
) -> None:
    """List once each pair of rows i >= j that share a fold, as the CSR (ptr, partner).

    `order` sorts the occupied seats by row, and `batch` gives each seat's batch. Each pair of
    seats gets, in `slot`, the place of its pair of rows.
    """
    place = np.empty(len(ptr) - 1, np.int64)
    place[:] = -1
    count = 0
    for seat in order:
        i, b = row[seat], batch[seat]
        F, first = batches[b, 1], batches[b, 2]
        s, f = (seat - first) // F, (seat - first) % F
        for t in range(s + 1):
            j = row[first + t * F + f]
            if place[j] < ptr[i]:
                place[j], partner[count] = count, j
                count += 1
            slot[batches[b, 3] + (s * (s + 1) // 2 + t) * F + f] = place[j]
        ptr[i + 1] = count


@compiled
def factorize(
    batches: Index, slot: Index, pairs: Array, W: Array, blocks: Array, pivots: Array
) -> None:
    """Gather each fold's A into blocks[0], and put the LU factors of I - W A in blocks[1].

    No row is exchanged. The pivots are then the shares of the Hessian's determinant that
    remain as the rows are dropped one by one, and are positive unless it turns indefinite.
    `pivots` gets each fold's least in magnitude, and its least. U's diagonal is kept inverted.
    """
    K, fold = len(W), 0
    for b in range(len(batches)):
        m, F, first = batches[b, 0], batches[b, 1], batches[b, 2]
        d, start = m * K, batches[b, 4] * K * K
        A = blocks[0, start : start + d * d * F].reshape(d, d, F)
        M = blocks[1, start : start + d * d * F].reshape(d, d, F)
        for s in range(m):
            for t in range(s + 1):
                places = slot[batches[b, 3] + (s * (s + 1) // 2 + t) * F :]
                for k in range(K):
                    for j in range(K):
                        source, below, above = pairs[k, j], A[s * K + k, t * K + j], A[t * K + j]
                        for f in range(F):
                            below[f] = above[s * K + k, f] = source[places[f]]
        for i in range(d):  # form a row, and reduce it by those above
            s, k = i // K, i % K
            for c in range(d):
                for f in range(F):
                    M[i, c, f] = i == c
                for j in range(K):
                    _subtract(M[i, c], W[k, j, first + s * F :], A[s * K + j, c])
            for c in range(d):
                _subtract_sum(M[i, c], M[i], M, c, range(min(i, c)))
                if c < i:
                    for f in range(F):
                        M[i, c, f] *= M[c, c, f]
            for f in range(F):
                pivots[0, fold + f] = min(pivots[0, fold + f], abs(M[i, i, f]))
                pivots[1, fold + f] = min(pivots[1, fold + f], M[i, i, f])
                M[i, i, f] = 1 / M[i, i, f]
        fold += F


@compiled
def substitute(batches: Index, blocks: Array, u: Array, Au: Array) -> None:
    """Overwrite u (K, seats) by (I - W A)^-1 u, and add A times that to Au."""
    K = len(u)
    for b in range(len(batches)):
        m, F, first = batches[b, 0], batches[b, 1], batches[b, 2]
        d, start = m * K, batches[b, 4] * K * K
        A = blocks[0, start : start + d * d * F].reshape(d, d, F)
        M = blocks[1, start : start + d * d * F].reshape(d, d, F)
        x, product = np.empty((d, F)), np.empty(F)
        column, c = x.reshape(d, 1, F), np.int64(0)  # a literal 0 would cost another compilation
        for i in range(d):
            for f in range(F):
                x[i, f] = u[i % K, first + i // K * F + f]
            _subtract_sum(x[i], M[i], column, c, range(i))
        for i in range(d - 1, -1, -1):
            _subtract_sum(x[i], M[i], column, c, range(i + 1, d))
            for f in range(F):
                x[i, f] *= M[i, i, f]
        for i in range(d):
            for f in range(F):
                product[f] = 0.0
            _subtract_sum(product, A[i], column, c, range(d))
            for f in range(F):
                u[i % K, first + i // K * F + f] = x[i, f]
                Au[i % K, first + i // K * F + f] -= product[f]


@compiled
def scatter(batches: Index, slot: Index, q: Array, u: Array, G: Array) -> None:
    """Add each fold's q u' to G at the pairs, with its upper triangle folded onto the lower."""
    K = len(u)
    for b in range(len(batches)):
        m, F, first = batches[b, 0], batches[b, 1], batches[b, 2]
        for s in range(m):
            for t in range(s + 1):
                places = slot[batches[b, 3] + (s * (s + 1) // 2 + t) * F :]
                share = 0.5 if s == t else 1.0
                for k in range(K):
                    q_s, u_s = q[k, first + s * F :], u[k, first + s * F :]
                    for j in range(K):
                        q_t, u_t, target = q[j, first + t * F :], u[j, first + t * F :], G[k, j]
                        for f in range(F):
                            target[places[f]] += share * (q_s[f] * u_t[f] + u_s[f] * q_t[f])


@compiled
def _subtract(y: Array, a: Array, x: Array) -> None:
    for f in range(len(y)):
        y[f] -= a[f] * x[f]


@compiled
def _subtract_sum(y: Array, a: Array, B: Array, c: int, ks: range) -> None:
    """Take each a[k] B[k, c] from y. Four at a time, since loading and storing y is the cost."""
    rest = ks.stop - (ks.stop - ks.start) % 4
    for k in range(ks.start, rest, 4):
        a0, a1, a2, a3 = a[k], a[k + 1], a[k + 2], a[k + 3]
        b0, b1, b2, b3 = B[k, c], B[k + 1, c], B[k + 2, c], B[k + 3, c]
        for f in range(len(y)):
            y[f] -= a0[f] * b0[f] + a1[f] * b1[f] + a2[f] * b2[f] + a3[f] * b3[f]
    for k in range(rest, ks.stop):
        _subtract(y, a[k], B[k, c])

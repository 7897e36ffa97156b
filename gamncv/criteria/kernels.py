"""Compiled loops for small folds.

Folds are solved in strips. Within a strip, arrays have the fold as their last axis, so that
each scalar step of Gaussian elimination becomes one vector instruction across folds. A row of
`strips` holds a strip's entries per fold m, its number of folds F, and where its entries, its
pairs and its triangles begin. Entry (i, c) of a symmetric matrix is at h (h - 1) / 2 + i + c in
its triangle, where h is the greater of the two.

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
def factorize(
    strips: Index, pair: Index, A: Array, W: Array, C: Array, D: Array, pivots: Array, B: Array
) -> None:
    """Drop each fold's entries one by one. A is given at the pairs, and D starts as a copy of W.

    With C for A as the earlier entries have left it, dropping entry s adds C_.s D_s C_s. to it,
    where D_s = (I - W_s C_ss)^-1 W_s. That keeps it symmetric, so its lower triangle holds both of
    the LU factors of M = I - W A. B has room for one row of C D, and then for I - W_s C_ss.

    The pivots, (K, entries), are the shares of the Hessian's determinant that remain at each
    step, and are positive unless it turns indefinite.
    """
    K = len(W)
    for b in range(len(strips)):
        F, first, start = strips[b, 1], strips[b, 2], strips[b, 4]
        for i in range(strips[b, 0] * K):
            s, k, row = i // K, i % K, start + i * (i + 1) // 2 * F
            for c in range(i + 1):
                t, j, here = c // K, c % K, row + c * F
                pairs = strips[b, 3] + (s * (s + 1) // 2 + t) * F
                for f in range(F):
                    C[at(here + f)] = A[k, j, pair[at(pairs + f)]]
                left, above = 0, start + c * (c + 1) // 2 * F
                for _ in range(t * K // 4):  # four at a time, since loading and storing is the cost
                    for f in range(F):
                        C[at(here + f)] += (
                            B[at(left + f)] * C[at(above + f)]
                            + B[at(left + F + f)] * C[at(above + F + f)]
                            + B[at(left + 2 * F + f)] * C[at(above + 2 * F + f)]
                            + B[at(left + 3 * F + f)] * C[at(above + 3 * F + f)]
                        )
                    left, above = left + 4 * F, above + 4 * F
                for _ in range(t * K % 4):
                    for f in range(F):
                        C[at(here + f)] += B[at(left + f)] * C[at(above + f)]
                    left, above = left + F, above + F
                for r in range(K if t < s else 0):
                    for f in range(F):
                        earlier = B[at(left + r * F + f)] if j else 0.0
                        product = C[at(here + f)] * D[j, r, at(first + t * F + f)]
                        B[at(left + r * F + f)] = earlier + product
            if k < K - 1:
                continue

            # D_s, by Gauss-Jordan elimination. No row is exchanged.
            own = first + s * F
            for cell in range(K * K):
                r, j = cell // K, cell % K
                for f in range(F):
                    B[at(cell * F + f)] = 1.0 if r == j else 0.0
                for q in range(K):
                    high = s * K + (q if q > j else j)
                    here = start + (high * (high - 1) // 2 + 2 * s * K + q + j) * F
                    for f in range(F):
                        B[at(cell * F + f)] -= W[r, q, at(own + f)] * C[at(here + f)]
            for q in range(K):
                for f in range(F):
                    pivots[q, at(own + f)] = B[at((q * K + q) * F + f)]
                for cell in range(K * K):  # row q comes first, and in each row column q comes last
                    r, j = (q + cell // K) % K, (q + 1 + cell) % K
                    for f in range(F):
                        here, factor = at((r * K + j) * F + f), B[at((r * K + q) * F + f)]
                        if r == q:
                            B[here] /= factor
                            D[r, j, at(own + f)] /= factor
                        else:
                            B[here] -= factor * B[at((q * K + j) * F + f)]
                            D[r, j, at(own + f)] -= factor * D[q, j, at(own + f)]


@compiled
def substitute(strips: Index, C: Array, D: Array, e: Array, u: Array, Au: Array) -> None:
    """u = M^-1 e and A u, all (K, entries). u starts as a copy of e, and Au as zeros."""
    K = len(u)
    for b in range(len(strips)):
        m, F, first, start = strips[b, 0], strips[b, 1], strips[b, 2], strips[b, 4]
        for step in range(2 * m):  # forwards through the entries, and then backwards
            s, back = step if step < m else 2 * m - 1 - step, step >= m
            own = first + s * F
            for k in range(K):
                i = s * K + k
                for c in range((s + 1) * K if back else 0, (m if back else s + 1) * K):
                    high, j, other = i if i > c else c, c % K, first + c // K * F
                    here = start + (high * (high - 1) // 2 + i + c) * F
                    for f in range(F):
                        Au[k, at(own + f)] += C[at(here + f)] * u[j, at(other + f)]
            for cell in range(K * K):  # u_s = e_s + D_s Au_s
                k, j = cell // K, cell % K
                for f in range(F):
                    earlier = u[k, at(own + f)] if j else e[k, at(own + f)]
                    u[k, at(own + f)] = earlier + D[k, j, at(own + f)] * Au[j, at(own + f)]
            for cell in range(K * K if back else 0):  # Au_s has had C_ss e_s, and needs C_ss u_s
                k, j = cell // K, cell % K
                high = s * K + (k if k > j else j)
                here = start + (high * (high - 1) // 2 + 2 * s * K + k + j) * F
                for f in range(F):
                    Au[k, at(own + f)] += C[at(here + f)] * (u[j, at(own + f)] - e[j, at(own + f)])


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

"""Compiled loops over the rows of B-spline matrices, each given as in `local.Local`.

The first is (x, s) and any second is (y, t). Pairs of rows are the CSR (ptr, partner).
"""

from gamncv.arrays import Array, Index
from gamncv.compiled import compiled, unsigned


@compiled
def times(x: Array, s: Index, beta: Array, out: Array) -> None:
    for i in range(len(x)):
        total = 0.0
        for a in range(s.shape[1]):
            for u in range(4):
                total += x[i, a, u] * beta[unsigned(s[i, a] + u)]
        out[i] = total


@compiled
def adjoint(x: Array, s: Index, e: Array, out: Array) -> None:
    for i in range(len(x)):
        for a in range(s.shape[1]):
            for u in range(4):
                out[unsigned(s[i, a] + u)] += e[i] * x[i, a, u]


@compiled
def gram(x: Array, s: Index, y: Array, t: Index, w: Array, same: bool, out: Array) -> None:
    """Add X'W Y. If they are the `same`, add only a part that with its transpose makes that."""
    for i in range(len(x)):
        for a in range(s.shape[1]):
            for b in range(a if same else 0, t.shape[1]):
                c, weight = t[i, b], w[i] / 2 if same and a == b else w[i]
                y0, y1, y2, y3 = y[i, b, 0], y[i, b, 1], y[i, b, 2], y[i, b, 3]
                for u in range(4):
                    r, factor = unsigned(s[i, a] + u), weight * x[i, a, u]
                    out[r, unsigned(c)] += factor * y0
                    out[r, unsigned(c + 1)] += factor * y1
                    out[r, unsigned(c + 2)] += factor * y2
                    out[r, unsigned(c + 3)] += factor * y3


@compiled
def forms(x: Array, s: Index, y: Array, t: Index, M: Array, same: bool, out: Array) -> None:
    """The diagonal of X M Y'. If they are the `same`, M is symmetric."""
    for i in range(len(x)):
        total = 0.0
        for a in range(s.shape[1]):
            for b in range(a if same else 0, t.shape[1]):
                part = 0.0
                for u in range(4):
                    r, inner = unsigned(s[i, a] + u), 0.0
                    for v in range(4):
                        inner += M[r, unsigned(t[i, b] + v)] * y[i, b, v]
                    part += x[i, a, u] * inner
                total += 2 * part if same and a != b else part
        out[i] = total


@compiled
def at_pairs(
    x: Array,
    s: Index,
    y: Array,
    t: Index,
    M: Array,
    ptr: Index,
    partner: Index,
    row: Array,
    out: Array,
) -> None:
    """The entries of X M Y' at the pairs. `row` is room for one row of X M."""
    for i in range(len(x)):
        for c in range(len(row)):
            row[c] = 0.0
        for a in range(s.shape[1]):
            r, x0, x1, x2, x3 = s[i, a], x[i, a, 0], x[i, a, 1], x[i, a, 2], x[i, a, 3]
            r0, r1, r2, r3 = unsigned(r), unsigned(r + 1), unsigned(r + 2), unsigned(r + 3)
            for c in range(len(row)):
                row[c] += x0 * M[r0, c] + x1 * M[r1, c] + x2 * M[r2, c] + x3 * M[r3, c]
        for pair in range(ptr[i], ptr[i + 1]):
            j, total = partner[unsigned(pair)], 0.0
            for b in range(t.shape[1]):
                for v in range(4):
                    total += row[unsigned(t[j, b] + v)] * y[j, b, v]
            out[unsigned(pair)] = total


@compiled
def combine(y: Array, t: Index, G: Array, ptr: Index, partner: Index, out: Array) -> None:
    """The first rows of G Y, for a sparse G that is given at the pairs."""
    for i in range(len(out)):
        for c in range(out.shape[1]):
            out[i, c] = 0.0
        for pair in range(ptr[i], ptr[i + 1]):
            j, weight = partner[unsigned(pair)], G[unsigned(pair)]
            for b in range(t.shape[1]):
                first = t[j, b]
                for v in range(4):
                    out[i, unsigned(first + v)] += weight * y[j, b, v]


@compiled
def add_products(x: Array, s: Index, Z: Array, waiting: Index, out: Array) -> None:
    """Add X'Z, for a dense Z. Writing to `out` is the cost, so each row of X waits for another
    whose run starts at the same column. `waiting` is -1 for each column, before and after."""
    for a in range(s.shape[1]):
        for i in range(len(Z)):
            r, j = s[i, a], waiting[s[i, a]]
            waiting[r] = i if j < 0 else -1
            if j < 0:
                continue
            r0, r1, r2, r3 = unsigned(r), unsigned(r + 1), unsigned(r + 2), unsigned(r + 3)
            x0, x1, x2, x3 = x[i, a, 0], x[i, a, 1], x[i, a, 2], x[i, a, 3]
            y0, y1, y2, y3 = x[j, a, 0], x[j, a, 1], x[j, a, 2], x[j, a, 3]
            for c in range(Z.shape[1]):
                one, other = Z[i, c], Z[j, c]
                out[r0, c] += x0 * one + y0 * other
                out[r1, c] += x1 * one + y1 * other
                out[r2, c] += x2 * one + y2 * other
                out[r3, c] += x3 * one + y3 * other
        for r in range(len(waiting)):
            j, waiting[r] = waiting[r], -1
            for u in range(4 if j >= 0 else 0):
                for c in range(Z.shape[1]):
                    out[unsigned(r + u), c] += x[j, a, u] * Z[j, c]

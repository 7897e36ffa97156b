"""The compiled loops of `cholesky`, which describes how the factor is stored.

The numerical ones have two branches. A supernode of one column is worked on in place by scalar
loops, which cost less than a call would. A wider one goes to the BLAS. Arrays are added and copied
by loops, because Numba takes seconds to compile an assignment to a slice.
"""

from typing import NamedTuple

import numpy as np

from gamncv.arrays import Array, Index
from gamncv.compiled import compiled, unsigned


class Supernodes(NamedTuple):
    """The first four have an entry for each supernode, and one more to end the last."""

    first: Index
    """Its first column."""
    panel_start: Index
    """Where its panel starts among the entries of the factor."""
    row_start: Index
    update_start: Index
    rows: Index
    """Those of each panel, in rising order. So they begin with the supernode's own columns."""
    updates: Index
    """For each supernode, some (s, a, b): rows[a:b] of the earlier supernode s are its columns."""
    owner: Index
    """The supernode of each column."""


@compiled
def elimination_tree(ptr: Index, columns: Index, parent: Index, counts: Index, seen: Index) -> None:
    """With the count of each column's entries. `parent` starts at -1, and `counts` at 1.

    Row i of the factor has the paths up the tree from the entries in row i of the matrix.
    """
    for i in range(len(parent)):
        seen[i] = i
        for entry in range(ptr[i], ptr[i + 1]):
            j = columns[entry]
            while j < i and seen[j] != i:
                if parent[j] < 0:
                    parent[j] = i
                counts[j] += 1
                seen[j], j = i, parent[j]


@compiled
def postorder(parent: Index, sizes: Index, rank: Index) -> None:
    """Ranks in which each subtree is consecutive.

    `sizes` starts at 1 and has one more entry, its last, for the parent of the roots.
    """
    for j in range(len(parent)):
        sizes[parent[j]] += sizes[j]
    free = sizes  # once a node is ranked: the end of the ranks that are left for its descendants
    free[-1] = len(parent)
    for j in range(len(parent) - 1, -1, -1):
        rank[j] = free[parent[j]] - 1
        free[parent[j]] -= sizes[j]
        free[j] = rank[j]


@compiled
def amalgamate(
    parent: Index, counts: Index, limits: tuple[int, int, float, int], begins: Index
) -> None:
    """Mark the first column of each supernode. `begins` starts at 1.

    From the root down, a column joins the supernode of its parent unless it would store too many
    zeros there. A supernode with too little work for the BLAS is left as single columns.
    """
    widest, zeros, share, least_work = limits
    last = len(parent) - 1
    while last >= 0:
        j, work = last - 1, counts[last] * counts[last]
        while j >= 0 and 0 <= parent[j] <= last and last - j < widest:
            if last - j + counts[last] - counts[j] > zeros + share * counts[j]:
                break
            j, work = j - 1, work + counts[j] * counts[j]
        if work >= least_work:
            for k in range(j + 2, last + 1):
                begins[k] = 0
        last = j


@compiled
def panel_rows(
    ptr: Index, columns: Index, owner: Index, parent: Index, free: Index, seen: Index, rows: Index
) -> None:
    """As `elimination_tree`, in the tree of the supernodes. `free` starts as `row_start`."""
    for i in range(len(owner)):
        s = owner[i]
        rows[free[s]], seen[s] = i, i
        free[s] += 1
        for entry in range(ptr[i], ptr[i + 1]):
            s = owner[columns[entry]]
            while s < owner[i] and seen[s] != i:
                rows[free[s]], seen[s] = i, i
                free[s] += 1
                s = parent[s]


@compiled
def scatter(data: Array, entries: Index, places: Index, L: Array) -> None:
    for k in range(len(entries)):
        L[unsigned(places[k])] += data[unsigned(entries[k])]


@compiled
def _panel(entries: Array, nodes: Supernodes, s: int) -> Array:
    shape = nodes.row_start[s + 1] - nodes.row_start[s], nodes.first[s + 1] - nodes.first[s]
    return entries[nodes.panel_start[s] : nodes.panel_start[s + 1]].reshape(shape)


@compiled
def factorize(nodes: Supernodes, L: Array, d: Array, position: Index) -> bool:
    """Turn the matrix's panels into the factor's, looking left. False if a pivot is not positive.

    `position` is room to note where each row of the current panel starts.
    """
    first, panel_start, row_start, update_start, rows, updates, _ = nodes
    for t in range(len(first) - 1):
        start, width = panel_start[t], first[t + 1] - first[t]
        height = row_start[t + 1] - row_start[t]
        for i in range(height):
            position[unsigned(rows[unsigned(row_start[t] + i)])] = start + i * width
        for u in range(update_start[t], update_start[t + 1]):
            s, a, b = updates[u, 0], updates[u, 1], updates[u, 2]
            if first[s + 1] - first[s] > 1:
                _update_panel(nodes, L, d, position, s, t, a, b)
                continue
            shift, pivot = panel_start[s] - row_start[s], d[first[s]]
            for j in range(a, b):
                column, weight = rows[j] - first[t], L[shift + j] * pivot
                for i in range(j, row_start[s + 1]):
                    place = position[unsigned(rows[unsigned(i)])] + column
                    L[unsigned(place)] -= weight * L[unsigned(shift + i)]
        if width > 1:
            if not _factorize_panel(_panel(L, nodes, t), d[first[t] : first[t + 1]]):
                return False
            continue
        d[first[t]] = pivot = L[start]
        if not pivot.real > 0:
            return False
        reciprocal = 1 / pivot
        for i in range(start + 1, start + height):
            L[i] *= reciprocal
    return True


@compiled
def _update_panel(
    nodes: Supernodes, L: Array, d: Array, position: Index, s: int, t: int, a: int, b: int
) -> None:
    """Take from panel t its part of L_s diag(d_s) L_s'."""
    below, pivots = _panel(L, nodes, s)[a - nodes.row_start[s] :], d[nodes.first[s] :]
    scaled, rows = np.empty((below.shape[1], b - a), L.dtype), nodes.rows[a:]
    for i in range(b - a):
        for j in range(below.shape[1]):
            scaled[j, i] = below[i, j] * pivots[j]
    update, first = np.dot(below, scaled), nodes.first[t]
    consecutive = rows[b - a - 1] - rows[0] == b - a - 1
    for i in range(len(update)):
        start = position[rows[i]] - first
        if consecutive:  # and so can be vectorized
            start += rows[0]
            for j in range(b - a):
                L[unsigned(start + j)] -= update[i, j]
        else:
            for j in range(b - a):
                L[unsigned(start + rows[j])] -= update[i, j]


@compiled
def _factorize_panel(F: Array, d: Array) -> bool:
    """From [F1; F2] to [T; F2 T' / d], where T F1 T' = diag(d).

    Gaussian elimination of [F1, I] ends in T. Its columns take the place of those eliminated.
    """
    width = len(d)
    row, scaled = np.empty(width, F.dtype), np.empty((width, width), F.dtype)
    for k in range(width):
        d[k] = F[k, k]
        if not d[k].real > 0:
            return False
        F[k, k], reciprocal = 1, 1 / d[k]
        for j in range(k + 1):
            row[j], scaled[j, k] = F[k, j], F[k, j] * reciprocal
        for i in range(k + 1, width):
            row[i] = F[i, k]
            F[i, k] = F[k, i] = scaled[i, k] = 0
            multiplier = row[i] * reciprocal
            for j in range(i + 1):
                F[i, j] -= multiplier * row[j]
    F2 = F[width:]
    product = np.dot(F2, scaled)
    for i in range(len(F2)):
        for j in range(width):
            F2[i, j] = product[i, j]
    return True


@compiled
def invert(nodes: Supernodes, L: Array, d: Array, position: Index, Z: Array) -> None:
    """The inverse at the entries of the factor, by Takahashi's recursion. Z starts at zero.

    With 1 for a supernode's columns and 2 for its other rows, and with Y = Z22 L21,

        Z21 = -Y T,      Z11 = T' (diag(1 / d) + L21' Y) T.

    A wide supernode gathers its Z22. A single column cannot afford the search, so its Y is summed
    in the place of Z21: each finished panel adds its part to the columns that updated it.
    """
    first, panel_start, row_start, update_start, rows, updates, _ = nodes
    for t in range(len(first) - 2, -1, -1):
        start, width = panel_start[t], first[t + 1] - first[t]
        height = row_start[t + 1] - row_start[t]
        if width > 1:
            _invert_panel(nodes, L, d, Z, t)
        else:
            total = 1 / d[first[t]]
            for i in range(start + 1, start + height):
                total += Z[i] * L[i]
                Z[i] = -Z[i]
            Z[start] = total
        for i in range(height):
            position[unsigned(rows[unsigned(row_start[t] + i)])] = start + i * width
        for u in range(update_start[t], update_start[t + 1]):
            s, a, b = updates[u, 0], updates[u, 1], updates[u, 2]
            if first[s + 1] - first[s] > 1:
                continue
            shift = panel_start[s] - row_start[s]
            for j in range(a, b):
                column, weight = rows[j] - first[t], L[shift + j]
                total = Z[position[rows[j]] + column] * weight
                for i in range(j + 1, row_start[s + 1]):
                    z = Z[unsigned(position[unsigned(rows[unsigned(i)])] + column)]
                    Z[unsigned(shift + i)] += z * weight
                    total += z * L[unsigned(shift + i)]
                Z[shift + j] += total


@compiled
def _invert_panel(nodes: Supernodes, L: Array, d: Array, Z: Array, s: int) -> None:
    width = nodes.first[s + 1] - nodes.first[s]
    rows = nodes.rows[nodes.row_start[s] + width : nodes.row_start[s + 1]]
    Z22, a = np.empty((len(rows), len(rows)), Z.dtype), 0
    while a < len(rows):  # rows[a:b] are columns of t, whose panel has all of rows[a:]
        t, b, down = nodes.owner[rows[a]], a, 0
        first, stop, others = nodes.first[t], nodes.first[t + 1], nodes.rows[nodes.row_start[t] :]
        for i in range(a, len(rows)):
            while others[unsigned(down)] < rows[i]:
                down += 1
            b += rows[i] < stop
            start = nodes.panel_start[t] + down * (stop - first) - first
            for j in range(unsigned(a), unsigned(b)):
                Z22[i, j] = Z22[j, i] = Z[unsigned(start + rows[j])]
        a = b

    panel, found = _panel(L, nodes, s), _panel(Z, nodes, s)
    T, L21 = panel[:width], panel[width:]
    YT = np.dot(np.dot(Z22, L21), T)
    middle = np.dot(L21.T, YT)
    for i in range(width):
        for j in range(width):
            middle[i, j] += T[i, j] / d[nodes.first[s] + i]
    Z11 = np.dot(T.T, middle)
    for i in range(len(found)):
        for j in range(width):
            found[i, j] = Z11[i, j] if i < width else -YT[i - width, j]


@compiled
def _gather(X: Array, rows: Index) -> Array:
    found = np.empty((len(rows), X.shape[1]), X.dtype)
    for i in range(len(rows)):
        for c in range(X.shape[1]):
            found[i, c] = X[unsigned(rows[i]), c]
    return found


@compiled
def forward(nodes: Supernodes, rows: Index, L: Array, X: Array) -> None:
    """Turn X into L^-1 X. `rows` are those of the panels, as X numbers them."""
    first, panel_start, row_start = nodes.first, nodes.panel_start, nodes.row_start
    for s in range(len(first) - 1):
        a, b, width = row_start[s], row_start[s + 1], first[s + 1] - first[s]
        if width > 1:
            _forward_panel(_panel(L, nodes, s), rows[a:b], X)
            continue
        j, shift = unsigned(rows[a]), panel_start[s] - a
        for entry in range(a + 1, b):
            i, weight = unsigned(rows[entry]), L[shift + entry]
            for c in range(X.shape[1]):
                X[i, c] -= weight * X[j, c]


@compiled
def _forward_panel(L: Array, rows: Index, X: Array) -> None:
    width = L.shape[1]
    X1 = np.dot(L[:width], _gather(X, rows[:width]))
    update = np.dot(L[width:], X1)
    for i in range(width):
        for c in range(X.shape[1]):
            X[unsigned(rows[i]), c] = X1[i, c]
    for i in range(len(update)):
        for c in range(X.shape[1]):
            X[unsigned(rows[width + i]), c] -= update[i, c]


@compiled
def backward(nodes: Supernodes, rows: Index, L: Array, d: Array, X: Array) -> None:
    """Turn X into L'^-1 diag(1 / d) X, likewise."""
    first, panel_start, row_start = nodes.first, nodes.panel_start, nodes.row_start
    for s in range(len(first) - 2, -1, -1):
        a, b, width = row_start[s], row_start[s + 1], first[s + 1] - first[s]
        if width > 1:
            _backward_panel(_panel(L, nodes, s), d[first[s] :], rows[a:b], X)
            continue
        j, shift, reciprocal = unsigned(rows[a]), panel_start[s] - a, 1 / d[first[s]]
        for c in range(X.shape[1]):
            X[j, c] *= reciprocal
        for entry in range(a + 1, b):
            i, weight = unsigned(rows[entry]), L[shift + entry]
            for c in range(X.shape[1]):
                X[j, c] -= weight * X[i, c]


@compiled
def _backward_panel(L: Array, d: Array, rows: Index, X: Array) -> None:
    width = L.shape[1]
    X1 = np.dot(L[width:].T, _gather(X, rows[width:]))
    for i in range(width):
        for c in range(X.shape[1]):
            X1[i, c] = X[unsigned(rows[i]), c] / d[i] - X1[i, c]
    X1 = np.dot(L[:width].T, X1)
    for i in range(width):
        for c in range(X.shape[1]):
            X[unsigned(rows[i]), c] = X1[i, c]

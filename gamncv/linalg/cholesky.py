"""The supernodal Cholesky factorization of a sparse D = L diag(d) L', with L unit triangular.

All that depends on the pattern alone is found once. The rows are put in an order that keeps L
sparse. Consecutive columns of L that have about the same rows make a *supernode*, whose entries
are stored row by row as a dense *panel*,

    [T  ]      T = L11^-1 for the supernode's own rows,
    [L21]      L21 for its other rows.

Holding T makes every step a matrix product. And no step takes a root or a conjugate, so the same
code differentiates by a complex step. Import this only when it is needed: Numba loads slowly.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import sparse

from gamncv.arrays import Array, Index
from gamncv.linalg import cholesky_kernels as kernels

WIDEST = 80
"""Columns in a supernode. The BLAS gains little from more, and T is found without it."""
ZEROS, SHARE_OF_ZEROS = 4, 0.25
"""To join a supernode, a column may store so many zeros, and this share of its entries more."""
LEAST_WORK = 4000
"""The sum of the squared counts of a supernode's columns, below which scalar loops are quicker."""


def minimum_degree(links: Any) -> Index:
    """SuperLU gives its ordering only with a factor, but that may be one that drops everything.

    Nested dissection would save an eighth of the work for 5,000 points in a plane and a third for
    50,000, which does not pay for compiling a graph partitioner.
    """
    from scipy.sparse.linalg import spilu

    M = (sparse.diags_array(links.sum(axis=1) + 1.0) - links).tocsc()
    unpivoted: dict[str, Any] = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}
    return np.argsort(spilu(M, 1.0, 1.0, permc_spec="MMD_AT_PLUS_A", **unpivoted).perm_c)


def _inverse_permutation(order: Index) -> Index:
    rank = np.empty(len(order), np.int64)
    rank[order] = np.arange(len(order))
    return rank


def _permuted(links: Any, order: Index) -> tuple[Index, Index]:
    """The CSR indices of links[order][:, order]."""
    rows = links[order]
    return rows.indptr.astype(np.int64), _inverse_permutation(order)[rows.indices]


def _starts(sizes: Index) -> Index:
    return np.r_[0, sizes.cumsum()].astype(np.int64)


@dataclass(frozen=True, eq=False)
class EliminationTree:
    """Column j of L is row `order[j]` of D, and each subtree has consecutive columns."""

    order: Index
    parent: Index
    """The first row below the diagonal in which each column has an entry, or -1."""
    counts: Index
    """Of each column's entries."""

    @classmethod
    def of(cls, links: Any, order: Index) -> Self:
        """For a symmetric pattern. The order becomes a postorder, which has the same fill."""
        q = len(order)
        parent, counts, rank = np.full(q, -1), np.ones(q, np.int64), np.empty(q, np.int64)
        kernels.elimination_tree(*_permuted(links, order), parent, counts, np.empty_like(parent))
        kernels.postorder(parent, np.ones(q + 1, np.int64), rank)
        post = _inverse_permutation(rank)
        return cls(order[post], np.r_[rank, -1][parent[post]], counts[post])

    @property
    def work(self) -> float:
        """The arithmetical operations in a factorization."""
        return float(np.square(self.counts, dtype=float).sum())


@dataclass(frozen=True, eq=False)
class SymbolicFactor:
    """Where the entries of L lie."""

    order: Index
    nodes: kernels.Supernodes

    @classmethod
    def of(cls, links: Any, tree: EliminationTree) -> Self:
        begins = np.ones(q := len(tree.order), np.int64)
        limits = WIDEST, ZEROS, SHARE_OF_ZEROS, LEAST_WORK
        kernels.amalgamate(tree.parent, tree.counts, limits, begins)
        first, owner = np.r_[np.flatnonzero(begins), q], begins.cumsum() - 1
        widths, last = np.diff(first), first[1:] - 1
        heights = widths + tree.counts[last] - 1

        row_start, parent = _starts(heights), owner[tree.parent[last]]
        rows, seen = np.empty(row_start[-1], np.int64), np.full(len(last), -1)
        kernels.panel_rows(
            *_permuted(links, tree.order), owner, parent, row_start.copy(), seen, rows
        )

        # A run of one panel's rows that are columns of another supernode makes an update.
        source, target = np.arange(len(last)).repeat(heights), owner[rows]
        edges = np.flatnonzero(np.diff(source * q + target, prepend=-1, append=-1))
        runs = np.flatnonzero(source[edges[:-1]] != target[edges[:-1]])
        runs = runs[np.argsort(target[edges[runs]], kind="stable")]
        a, b = edges[runs], edges[runs + 1]
        update_start = _starts(np.bincount(target[a], minlength=len(last)))
        updates, panel_start = np.column_stack([source[a], a, b]), _starts(widths * heights)
        nodes = first, panel_start, row_start, update_start, rows, updates, owner
        return cls(tree.order, kernels.Supernodes(*nodes))

    @property
    def size(self) -> int:
        """Of all the panels."""
        return int(self.nodes.panel_start[-1])

    @cached_property
    def rows(self) -> Index:
        """Those of the panels as D numbers them, so that no right-hand side need be permuted."""
        return self.order[self.nodes.rows]

    def places(self, i: Index, j: Index) -> Index:
        """Where some entries of D lie in the panels. An entry and its mirror have one place."""
        nodes, rank = self.nodes, _inverse_permutation(self.order)
        i, j, q = rank[i], rank[j], len(rank)
        row, column, widths = np.maximum(i, j), np.minimum(i, j), np.diff(nodes.first)
        s, keys = nodes.owner[column], np.arange(len(widths)).repeat(np.diff(nodes.row_start)) * q
        down = (keys + nodes.rows).searchsorted(s * q + row) - nodes.row_start[s]
        return nodes.panel_start[s] + down * widths[s] + column - nodes.first[s]

    def panels(self, data: Array, entries: Index, places: Index) -> Array:
        """Zero but for data[entries], which are added at their places."""
        found = np.zeros(self.size)
        kernels.scatter(np.ascontiguousarray(data, float), entries, places, found)
        return found

    def factor(self, panels: Array) -> "NumericFactor | None":
        """From those of D, which are overwritten. None unless every pivot is positive."""
        d, position = np.empty(len(self.order), panels.dtype), np.empty(len(self.order), np.int64)
        definite = kernels.factorize(self.nodes, panels, d, position)
        return NumericFactor(self, panels, d) if definite else None


@dataclass(frozen=True, eq=False)
class NumericFactor:
    symbolic: SymbolicFactor
    panels: Array
    d: Array

    @property
    def log_det(self) -> float:
        return float(np.log(self.d).sum())

    def solve(self, b: Array) -> Array:
        X = np.array(b, float, order="C").reshape(len(b), -1)
        kernels.forward(self.symbolic.nodes, self.symbolic.rows, self.panels, X)
        return self._backward(self.d, X).reshape(b.shape)

    def root_solve(self, B: Array) -> Array:
        """R^-1 B, where R'R = D."""
        return self._backward(np.sqrt(self.d), np.array(B, float, order="C"))

    def _backward(self, d: Array, X: Array) -> Array:
        kernels.backward(self.symbolic.nodes, self.symbolic.rows, self.panels, d, X)
        return X

    def selected_inverse(self) -> Array:
        """The panels of D^-1, which hold its entries wherever L has them."""
        Z, position = np.zeros(len(self.panels), self.d.dtype), np.empty(len(self.d), np.int64)
        kernels.invert(self.symbolic.nodes, self.panels, self.d, position, Z)
        return Z

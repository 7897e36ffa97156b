"""Factorizations of a large sparse matrix D: by blocks, or by a sparse Cholesky factor.

Independent groups make D block diagonal, and then its inverse is as sparse as it is. Regions that
are linked to their neighbours do not, and then only some entries of the inverse are found.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from gamncv.arrays import Array, Index
from gamncv.linalg.factorizations import positive_root
from gamncv.linalg.interface import Pairs

Sparse: TypeAlias = Any
"""A CSR array."""
Matrix: TypeAlias = Any
"""A NumPy array or a CSR array."""


def as_dense(M: Matrix) -> Array:
    return M.toarray() if sparse.issparse(M) else M


def row_products(A: Matrix, B: Matrix) -> Array:
    """The diagonal of A B'."""
    if sparse.issparse(A) and sparse.issparse(B):
        return A.multiply(B) @ np.ones(A.shape[1])
    if not (sparse.issparse(A) or sparse.issparse(B)):
        return np.vecdot(A, B)
    A, B = (A.tocsr(), B) if sparse.issparse(A) else (B.tocsr(), A)
    i = rows_of(A)
    return np.bincount(i, A.data * B[i, A.indices], len(B)).astype(float, copy=False)


def products_at(Y: Matrix, X: Matrix, pairs: Pairs) -> Array:
    """The entries of Y X' at some pairs."""
    if not pairs.few:
        from gamncv.linalg import kernels

        found = np.empty(len(pairs.partner))
        if sparse.issparse(Y):
            zeros = np.zeros(Y.shape[1])
            kernels.sparse_pair_products(csr_parts(Y), csr_parts(X), *pairs, zeros, found)
        else:
            kernels.pair_products(Y, X, *pairs, found)
        return found
    n, j = Y.shape[0], pairs.partner.astype(int)
    lags = (i := np.arange(n).repeat(np.diff(pairs.ptr))) - j
    if lags.min() < 0 or lags.max() * n > 2 * len(j):
        return row_products(Y[i], X[j])
    bands = np.zeros((lags.max() + 1, n))  # along a window, no row need be copied
    for lag, band in enumerate(bands):
        band[lag:] = row_products(Y[lag:], X[: n - lag])
    return bands[lags, i]


def csr_parts(X: Sparse) -> tuple[Index, Index, Array]:
    """As compiled loops take them."""
    return X.indptr.astype(np.int64), X.indices.astype(np.int64), X.data


def rows_of(M: Sparse) -> Index:
    """The row of each stored entry."""
    return np.repeat(np.arange(M.shape[0]), np.diff(M.indptr))


def scaled_rows(M: Matrix, factors: Array) -> Matrix:
    if not sparse.issparse(M):
        return M * factors[:, None]
    return sparse.csr_array(
        (M.data * factors.repeat(np.diff(M.indptr)), M.indices, M.indptr), M.shape
    )


class SparseFactor(ABC):
    """Of a positive definite D."""

    log_det: float

    @abstractmethod
    def solve(self, b: Matrix) -> Matrix: ...

    @property
    @abstractmethod
    def inverse(self) -> Sparse:
        """D^-1, on the pattern at least."""

    @abstractmethod
    def sandwich(self, M: Sparse) -> Sparse:
        """D^-1 M D^-1, likewise."""

    @abstractmethod
    def draw(self, normal: Array, covariance: Sparse) -> Array:
        """Columns of independent normals, given a covariance that is about a multiple of D^-1."""

    def covering(self, entries: Callable[[], Sparse]) -> "SparseFactor":
        """A factor of D whose results are right at these entries too."""
        return self


class Pattern(ABC):
    """The entries that D may have."""

    @abstractmethod
    def factor(self, D: Sparse) -> SparseFactor | None:
        """None unless D is positive definite."""

    @abstractmethod
    def nearest(self, D: Sparse) -> Sparse:
        """A positive definite matrix near one that is not."""

    @abstractmethod
    def outer(self, U: Matrix, V: Matrix) -> Sparse:
        """U V' on the pattern."""

    @abstractmethod
    def covers(self, j: Index) -> bool:
        """Whether the pattern has all of this diagonal block."""


@dataclass(frozen=True, eq=False)
class Blocks(Pattern):
    """Full blocks along the diagonal. Consecutive blocks of one size are treated as a stack."""

    sizes: Index

    @cached_property
    def _rows(self) -> tuple[Index, Index, Index]:
        """For each row, its block's first column and size, and where its entries start."""
        first, size = (
            (x).repeat(self.sizes) for x in (self.sizes.cumsum() - self.sizes, self.sizes)
        )
        return first, size, np.r_[0, size.cumsum()]

    @cached_property
    def _columns(self) -> Index:
        first, size, starts = self._rows
        return (np.arange(starts[-1]) + (first - starts[:-1]).repeat(size)).astype(np.int32)

    @cached_property
    def _runs(self) -> list[tuple[slice, int]]:
        """The rows of each stack, and the size of its blocks."""
        size = self._rows[1]
        edges = np.flatnonzero(np.diff(size, prepend=0, append=0)).tolist()
        return [(slice(a, b), int(size[a])) for a, b in zip(edges, edges[1:], strict=False)]

    def stacks(self, M: Sparse) -> Iterator[Array]:
        """The diagonal blocks of M, each stack (count, size, size)."""
        (first, size, starts), i = self._rows, rows_of(M)
        j = M.indices - first[i]
        inside = (j >= 0) & (j < size[i])
        entries = np.bincount((starts[i] + j)[inside], M.data[inside], starts[-1]).astype(float)
        for rows, q in self._runs:
            yield entries[starts[rows.start] : starts[rows.stop]].reshape(-1, q, q)

    def matrix(self, stacks: Iterable[Array]) -> Sparse:
        entries, starts = np.concatenate([stack.ravel() for stack in stacks]), self._rows[2]
        shape = (len(starts) - 1,) * 2
        return sparse.csr_array((entries, self._columns, starts.astype(np.int32)), shape)

    def factor(self, D: Sparse) -> "BlockFactor | None":
        inverses, log_det = [], 0.0
        for stack in self.stacks(D):
            diagonal = stack.diagonal(axis1=1, axis2=2)
            if not ((diagonal > 0).all() and np.isfinite(stack).all()):
                return None
            log_det += np.log(diagonal).sum()
            if stack.shape[1] == 1:
                inverses.append(1 / stack)
                continue
            unit = _units(stack)
            try:
                roots = np.linalg.cholesky(stack / unit)
                inverse = np.linalg.inv(stack / unit) / unit
            except np.linalg.LinAlgError:
                return None
            log_det += 2 * np.log(roots.diagonal(axis1=1, axis2=2)).sum()
            inverses.append((inverse + inverse.mT) / 2)
        return BlockFactor(self, self.matrix(inverses), float(log_det))

    def nearest(self, D: Sparse) -> Sparse:
        def reflected(stack: Array) -> Array:
            values, vectors = np.linalg.eigh(stack / (unit := _units(stack)))
            return unit * ((vectors * np.maximum(np.abs(values), 1e-10)[:, None]) @ vectors.mT)

        return self.matrix(map(reflected, self.stacks(D)))

    def outer(self, U: Matrix, V: Matrix) -> Sparse:
        if self.sizes.max() == 1:
            return self.matrix([row_products(U, V)])
        U, V, width = as_dense(U), as_dense(V), U.shape[1]
        return self.matrix(
            U[rows].reshape(-1, q, width) @ V[rows].reshape(-1, q, width).mT
            for rows, q in self._runs
        )

    def covers(self, j: Index) -> bool:
        return len(np.unique(self._rows[0][j])) <= 1


def _units(stack: Array) -> Array:
    """What each block is divided by to have ones on its diagonal."""
    size = np.sqrt(np.abs(stack.diagonal(axis1=1, axis2=2)))
    size = np.where(size > 0, size, 1)
    return size[:, :, None] * size[:, None]


class BlockFactor(SparseFactor):
    """Holds the whole of D^-1, so its results are right at every entry."""

    def __init__(self, pattern: Blocks, inverse: Sparse, log_det: float) -> None:
        self.pattern, self._inverse, self.log_det = pattern, inverse, log_det

    @property
    def inverse(self) -> Sparse:
        return self._inverse

    def solve(self, b: Matrix) -> Matrix:
        return self.inverse @ b

    def sandwich(self, M: Sparse) -> Sparse:
        return self.inverse @ M @ self.inverse

    def draw(self, normal: Array, covariance: Sparse) -> Array:
        roots = map(positive_root, self.pattern.stacks(covariance))
        return self.pattern.matrix(roots) @ normal


@dataclass(frozen=True, eq=False)
class Graph(Pattern):
    """Any pattern. It has the entries of every matrix that it has been asked about."""

    def analysis(self, M: Sparse) -> "Analysis":
        """One that covers the entries of M."""
        known = vars(self).get("_analysis")
        if known is None or not known.covers(M):
            links = abs(M) + abs(M.T) + (0 if known is None else known.links)
            known = vars(self)["_analysis"] = Analysis.of(links)
        return known

    def factor(self, D: Sparse) -> "GraphFactor | None":
        found = GraphFactor(self, D, self.analysis(D))
        return found if np.isfinite(found.log_det) else None

    def nearest(self, D: Sparse) -> Sparse:
        shift = sparse.diags_array(1e-8 * abs(D).sum(axis=1) + 1e-300, format="csr")
        while self.factor(D + shift) is None and np.isfinite(shift.data).all():
            shift = shift * 10
        return D + shift

    def outer(self, U: Matrix, V: Matrix) -> Sparse:
        from gamncv.linalg.kernels import pair_products

        links = vars(self)["_analysis"].links
        entries = np.empty(links.nnz)
        U, V = (np.ascontiguousarray(as_dense(M)) for M in (U, V))
        pair_products(U, V, links.indptr.astype(np.int64), links.indices.astype(np.uint32), entries)
        return sparse.csr_array((entries, links.indices, links.indptr), links.shape)

    def covers(self, j: Index) -> bool:
        return len(j) <= 1


def _lu(M: Any, ordering: str = "NATURAL") -> Any:
    """SuperLU without pivoting, which for a symmetric matrix is Cholesky's L and diag(d) L'."""
    from scipy.sparse.linalg import splu

    return splu(M.tocsc(), ordering, diag_pivot_thresh=0.0, options={"SymmetricMode": True})


@dataclass(frozen=True)
class Analysis:
    """An ordering that keeps the Cholesky factor L sparse, and the entries that L then has."""

    links: Sparse
    order: Index
    starts: Index
    rows: Index
    """Of L's entries, column by column. Each column's first is on the diagonal."""
    places: Index
    """Where each of the links lies among those entries."""

    @classmethod
    def of(cls, links: Sparse) -> "Analysis":
        links = (links + sparse.eye_array(links.shape[0])).tocsr()
        links.sum_duplicates()
        links.data[:] = 1
        # No entry of this matrix's factor cancels, so that factor has all that any other could.
        M = sparse.diags_array(links.sum(axis=1) + 1e-6) - links
        order = np.argsort(_lu(M, "MMD_AT_PLUS_A").perm_c)
        L = _lower(_lu(M.tocsr()[order][:, order]))
        rank = np.argsort(order)
        i, j = rank[rows_of(links)], rank[links.indices]
        places = _keys(L).searchsorted(np.minimum(i, j) * len(order) + np.maximum(i, j))
        return cls(links, order, L.indptr.astype(np.int64), L.indices.astype(np.int64), places)

    def covers(self, M: Sparse) -> bool:
        return bool((abs(M) + self.links).nnz == self.links.nnz)

    def factorized(self, D: Sparse) -> Any:
        return _lu(D[self.order][:, self.order])

    def inverse(self, lu: Any) -> Sparse:
        """At the links, by Takahashi's recursion."""
        from gamncv.linalg.kernels import takahashi

        L, n = _lower(lu), len(self.order)
        entries = L.data
        if L.nnz != len(self.rows):
            keys = np.arange(n).repeat(np.diff(self.starts)) * n + self.rows
            entries = np.zeros(len(keys), L.dtype)
            entries[keys.searchsorted(_keys(L))] = L.data
        inverse, work = np.empty_like(entries), np.zeros((2, n), entries.dtype)
        takahashi(self.starts, self.rows, entries, lu.U.diagonal(), np.full(n, -1), work, inverse)
        return sparse.csr_array(
            (inverse[self.places], self.links.indices, self.links.indptr), (n, n)
        )


def _lower(lu: Any) -> Any:
    L = lu.L
    L.eliminate_zeros()
    L.sort_indices()
    return L


def _keys(L: Any) -> Index:
    """A number for each entry of a CSC array, which rises in the order of storage."""
    return rows_of(L) * L.shape[0] + L.indices


class GraphFactor(SparseFactor):
    def __init__(self, graph: Graph, D: Sparse, analysis: Analysis) -> None:
        self.graph, self.D, self.analysis = graph, D, analysis
        self._wider: GraphFactor | None = None
        try:
            unpivoted = (self._lu.perm_r == self._lu.perm_c).all()
            pivots = self._lu.U.diagonal()
        except RuntimeError:  # a pivot is exactly zero
            unpivoted = False
        self.log_det = float(np.log(pivots).sum()) if unpivoted and pivots.min() > 0 else np.nan

    @cached_property
    def _lu(self) -> Any:
        return self.analysis.factorized(self.D)

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_lu"}

    def solve(self, b: Matrix) -> Array:
        order, found = self.analysis.order, np.empty(b.shape)
        found[order] = self._lu.solve(as_dense(b)[order])
        return found

    @cached_property
    def inverse(self) -> Sparse:  # type: ignore[override]
        return self.analysis.inverse(self._lu)

    def sandwich(self, M: Sparse) -> Sparse:
        """It is minus the derivative of the inverse along M, which a complex step gives exactly."""
        if not M.count_nonzero():
            return M
        analysis = self.covering(lambda: M).analysis
        size = np.sqrt(self.D.diagonal())
        step = 1e-20 / np.abs(M.data / size[rows_of(M)] / size[M.indices]).max()
        return analysis.inverse(analysis.factorized(self.D + 1j * step * M)).imag / -step

    def draw(self, normal: Array, covariance: Sparse) -> Array:
        root = np.empty(normal.shape)
        root[self.analysis.order] = self._lu.L @ (np.sqrt(self._lu.U.diagonal())[:, None] * normal)
        multiple = max(row_products(covariance, self.D).mean(), 0)
        return np.sqrt(multiple) * self.solve(root)

    def covering(self, entries: Callable[[], Sparse]) -> "GraphFactor":
        wider, wanted = self._wider or self, entries()
        if not wider.analysis.covers(wanted):
            wider = self._wider = GraphFactor(self.graph, self.D, self.graph.analysis(wanted))
        return wider


LARGEST_BLOCK = 500


def pattern_of(M: Sparse) -> tuple[Index, Pattern]:
    """An order of a symmetric matrix's rows, and its pattern in that order."""
    from scipy.sparse.csgraph import connected_components

    order, sizes = by_block(connected_components(M, directed=False)[1])
    if sizes.max() <= LARGEST_BLOCK:
        return order, Blocks(sizes)
    return np.arange(M.shape[0]), Graph()


def by_block(labels: Index) -> tuple[Index, Index]:
    """The order that gathers equal labels, from the rarest on, and how many there are of each."""
    _, labels, counts = np.unique(labels, return_inverse=True, return_counts=True)
    return np.lexsort((labels, counts[labels])), np.sort(counts)

"""Factorizations of a large sparse matrix D: by blocks, or by a sparse Cholesky factor.

Independent groups make D block diagonal, and then its inverse is as sparse as it is. Regions that
are linked to their neighbours do not, and then only some entries of the inverse are found. Nor do
levels that one series visits in turn. If it does so at random, no ordering keeps the factor sparse.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from gamncv.arrays import Array, Index
from gamncv.linalg.factorizations import Cholesky, positive_root
from gamncv.linalg.interface import Pairs
from gamncv.runtime import require_memory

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
        found = self.analysis(D).factor(self, D)
        return found if np.isfinite(found.log_det) else None

    def nearest(self, D: Sparse) -> Sparse:
        shift = sparse.diags_array(1e-8 * abs(D).sum(axis=1) + 1e-300, format="csr")
        while self.factor(D + shift) is None and np.isfinite(shift.data).all():
            shift = shift * 10
        return D + shift

    def outer(self, U: Matrix, V: Matrix) -> Sparse:
        from gamncv.linalg.kernels import pair_products

        analysis = vars(self)["_analysis"]
        links, entries = analysis.links, np.empty(analysis.links.nnz)
        U, V = (np.ascontiguousarray(as_dense(M)) for M in (U, V))
        pair_products(U, V, links.indptr.astype(np.int64), links.indices.astype(np.uint32), entries)
        return analysis.at_links(entries)

    def covers(self, j: Index) -> bool:
        return len(j) <= 1


_UNPIVOTED: dict[str, Any] = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}


def _lu(M: Any) -> Any:
    """SuperLU without pivoting, which for a symmetric matrix is Cholesky's L and diag(d) L'."""
    from scipy.sparse.linalg import splu

    return splu(M.tocsc(), "NATURAL", **_UNPIVOTED)


def _minimum_degree(M: Any) -> Index:
    """SuperLU gives its ordering only with a factor, but that may be one that drops everything."""
    from scipy.sparse.linalg import spilu

    return np.argsort(spilu(M.tocsc(), 1.0, 1.0, permc_spec="MMD_AT_PLUS_A", **_UNPIVOTED).perm_c)


def fills_in(links: Sparse) -> bool:
    """Whether a Cholesky factor would be about full, in any order.

    Minimum degree is slow to find that out. So this asks if the envelope takes a quarter of the
    triangle, in Cuthill and McKee's order and with the few rows that have many links last.
    """
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    q, degrees = links.shape[0], np.diff(links.indptr)
    usual = np.flatnonzero(degrees <= 10 * max(np.median(degrees), 1))
    rest = (links[usual][:, usual] + sparse.eye_array(len(usual))).tocsr()
    rank = np.argsort(reverse_cuthill_mckee(rest, symmetric_mode=True))
    widths = rank - np.minimum.reduceat(rank[rest.indices], rest.indptr[:-1])
    return bool(widths.sum() + (q - len(usual)) * q > q**2 / 8)


FULL_BYTES, SPARSE_BYTES, LINK_BYTES = 64, 160, 200
"""A fit's peak: for each entry of a full factor's square, of a sparse factor, and of D."""
FEWER_LINKS = (
    "Merge some levels. If correlated errors link them, make the series restart with each level "
    "(AR_start=, or a form such as ~t|g), or leave out the correlation and use gam() with "
    "method='NCV' and neighbourhoods such as nei=nei.window(5)."
)


def require_factor(q: int, links: float, entries: float | None = None) -> None:
    """Room to factorize a q x q matrix, into so many entries or else into a full triangle."""
    needed = FULL_BYTES * float(q) ** 2 if entries is None else SPARSE_BYTES * entries
    require_memory(
        f"The {q:,} coefficients of the grouped terms are so widely linked that they",
        needed + LINK_BYTES * links,
        FEWER_LINKS,
    )


@dataclass(frozen=True)
class Analysis:
    """The entries that D has, when nothing is gained by ordering them."""

    links: Sparse

    @staticmethod
    def of(links: Sparse) -> "Analysis":
        links = (links + sparse.eye_array(q := links.shape[0])).tocsr()
        links.sum_duplicates()
        links.data[:] = 1
        if not fills_in(links):
            return Ordering.of(links)
        require_factor(q, links.nnz)
        return Analysis(links)

    def covers(self, M: Sparse) -> bool:
        return bool((abs(M) + self.links).nnz == self.links.nnz)

    def factor(self, graph: Graph, D: Sparse) -> "GraphFactor":
        return FullFactor(graph, D, self)

    def at_links(self, entries: Array) -> Sparse:
        return sparse.csr_array((entries, self.links.indices, self.links.indptr), self.links.shape)


@dataclass(frozen=True)
class Ordering(Analysis):
    """One that keeps the Cholesky factor L sparse, and the entries that L then has."""

    order: Index
    starts: Index
    rows: Index
    """Of L's entries, column by column. Each column's first is on the diagonal."""
    places: Index
    """Where each of the links lies among those entries."""

    @staticmethod
    def of(links: Sparse) -> "Ordering":
        from gamncv.linalg.kernels import factor_entries

        # No entry of this matrix's factor cancels, so that factor has all that any other could.
        M = sparse.diags_array(links.sum(axis=1) + 1e-6) - links
        q = len(order := _minimum_degree(M))
        M = M.tocsr()[order][:, order]
        require_factor(q, links.nnz, factor_entries(*csr_parts(M)[:2], *np.full((2, q), -1)))
        L, rank = _lower(_lu(M)), np.argsort(order)
        i, j = rank[rows_of(links)], rank[links.indices]
        places = _keys(L).searchsorted(np.minimum(i, j) * q + np.maximum(i, j))
        return Ordering(links, order, L.indptr.astype(np.int64), L.indices.astype(np.int64), places)

    def factor(self, graph: Graph, D: Sparse) -> "GraphFactor":
        return OrderedFactor(graph, D, self)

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
        return self.at_links(inverse[self.places])


def _lower(lu: Any) -> Any:
    L = lu.L
    L.eliminate_zeros()
    L.sort_indices()
    return L


def _keys(L: Any) -> Index:
    """A number for each entry of a CSC array, which rises in the order of storage."""
    return rows_of(L) * L.shape[0] + L.indices


class GraphFactor(SparseFactor):
    """Its `log_det` is NaN unless D is positive definite."""

    def __init__(self, graph: Graph, D: Sparse, analysis: Any) -> None:
        self.graph, self.D, self.analysis = graph, D, analysis
        self._wider: GraphFactor | None = None
        self.log_det = self._log_det()

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_factors"}

    @abstractmethod
    def _log_det(self) -> float: ...

    @abstractmethod
    def _root_times(self, B: Array) -> Array:
        """L B, where L L' = D."""

    @abstractmethod
    def _sandwich(self, M: Sparse) -> Sparse:
        """For an M that the links cover."""

    def sandwich(self, M: Sparse) -> Sparse:
        return self.covering(lambda: M)._sandwich(M) if M.count_nonzero() else M

    def draw(self, normal: Array, covariance: Sparse) -> Array:
        multiple = max(row_products(covariance, self.D).mean(), 0)
        return np.sqrt(multiple) * self.solve(self._root_times(normal))

    def covering(self, entries: Callable[[], Sparse]) -> "GraphFactor":
        wider, wanted = self._wider or self, entries()
        if not wider.analysis.covers(wanted):
            wider = self._wider = self.graph.analysis(wanted).factor(self.graph, self.D)
        return wider


class OrderedFactor(GraphFactor):
    @cached_property
    def _factors(self) -> Any:
        return self.analysis.factorized(self.D)

    def _log_det(self) -> float:
        try:
            lu = self._factors
        except RuntimeError:  # a pivot is exactly zero
            return np.nan
        unpivoted, pivots = (lu.perm_r == lu.perm_c).all(), lu.U.diagonal()
        return float(np.log(pivots).sum()) if unpivoted and pivots.min() > 0 else np.nan

    def solve(self, b: Matrix) -> Array:
        order, found = self.analysis.order, np.empty(b.shape)
        found[order] = self._factors.solve(as_dense(b)[order])
        return found

    @cached_property
    def inverse(self) -> Sparse:  # type: ignore[override]
        return self.analysis.inverse(self._factors)

    def _sandwich(self, M: Sparse) -> Sparse:
        """It is minus the derivative of the inverse along M, which a complex step gives exactly."""
        size, analysis = np.sqrt(self.D.diagonal()), self.analysis
        step = 1e-20 / np.abs(M.data / size[rows_of(M)] / size[M.indices]).max()
        return analysis.inverse(analysis.factorized(self.D + 1j * step * M)).imag / -step

    def _root_times(self, B: Array) -> Array:
        lu, found = self._factors, np.empty(B.shape)
        found[self.analysis.order] = lu.L @ (np.sqrt(lu.U.diagonal())[:, None] * B)
        return found


class FullFactor(GraphFactor):
    """The factor is an array. Of its inverse, only the entries at the links are kept."""

    @cached_property
    def _factors(self) -> Any:
        R, failed = lapack.dpotrf(self.D.toarray().T, overwrite_a=True)
        return None if failed else Cholesky(R)

    def _log_det(self) -> float:
        return np.nan if self._factors is None else self._factors.log_det

    def solve(self, b: Matrix) -> Array:
        return self._factors.solve(as_dense(b))

    def _from_upper(self, M: Array) -> Sparse:
        i, j = rows_of(self.analysis.links), self.analysis.links.indices
        return self.analysis.at_links(M[np.minimum(i, j), np.maximum(i, j)])

    @cached_property
    def inverse(self) -> Sparse:  # type: ignore[override]
        return self._from_upper(lapack.dpotri(self._factors.R)[0])

    def _sandwich(self, M: Sparse) -> Sparse:
        return self._from_upper(self.solve(self.solve(M).T))

    def _root_times(self, B: Array) -> Array:
        return self._factors.R.T @ B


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

"""Factorizations of a large sparse matrix D: by blocks, or by a sparse Cholesky factor.

Independent groups make D block diagonal, and then its inverse is as sparse as it is. Regions that
are linked to their neighbours do not, and then only some entries of the inverse are found. Nor do
levels that one series visits in turn. If it does so at random, no ordering keeps the factor sparse.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, TypeAlias

import numpy as np
from scipy import sparse
from scipy.linalg import lapack, solve_triangular

from gamncv.arrays import Array, Index
from gamncv.linalg.factorizations import Cholesky, positive_root
from gamncv.linalg.interface import Pairs
from gamncv.runtime import require_memory

if TYPE_CHECKING:
    from gamncv.linalg.cholesky import SymbolicFactor

Sparse: TypeAlias = Any
"""A CSR array."""
Matrix: TypeAlias = Any
"""A NumPy array or a CSR array."""


def as_dense(M: Matrix) -> Array:
    return M.toarray() if sparse.issparse(M) else M


def stack_rows(parts: Sequence[Matrix]) -> Matrix:
    """They are all dense or all sparse."""
    return sparse.vstack(parts, "csr") if sparse.issparse(parts[0]) else np.vstack(parts)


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
    if _one_in_each_row(Y, X) or lags.min() < 0 or lags.max() * n > 2 * len(j):
        return products_of_rows(Y, X, i, j)
    bands = np.zeros((lags.max() + 1, n))  # along a window, no row need be copied
    for lag, band in enumerate(bands):
        band[lag:] = row_products(Y[lag:], X[: n - lag])
    return bands.take(lags * n + i)


def products_of_rows(Y: Matrix, X: Matrix, i: Index, j: Index) -> Array:
    """The entries (i, j) of Y X'."""
    if _one_in_each_row(Y, X):  # as for random intercepts
        return Y.data.take(i) * X.data.take(j) * (Y.indices.take(i) == X.indices.take(j))
    return row_products(Y[i], X[j])


def _one_in_each_row(*matrices: Matrix) -> bool:
    return all(
        sparse.issparse(M) and M.format == "csr" and (np.diff(M.indptr) == 1).all()
        for M in matrices
    )


def csr_parts(X: Sparse) -> tuple[Index, Index, Array]:
    """As compiled loops take them."""
    return X.indptr.astype(np.int64), X.indices.astype(np.int64), X.data


def rows_of(M: Sparse) -> Index:
    """The row of each stored entry."""
    return np.repeat(np.arange(M.shape[0]), np.diff(M.indptr))


def ones_at(M: Sparse) -> Sparse:
    """Its stored entries."""
    M = M.tocsr()
    return sparse.csr_array((np.ones(M.nnz), M.indices.copy(), M.indptr.copy()), M.shape)


def same_entries(M: Sparse, other: Sparse) -> bool:
    """Whether they store the same ones in the same order."""
    return np.array_equal(M.indptr, other.indptr) and np.array_equal(M.indices, other.indices)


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

    def solve_from(self, b: Matrix, guess: Matrix | None) -> Matrix:
        """As `solve`. An iterative method starts from the guess."""
        return self.solve(b)

    def covering(self, entries: Callable[[], Sparse]) -> "SparseFactor":
        """A factor of D whose results are right at these entries too."""
        return self

    def covers(self, Z: Sparse) -> bool:
        """Whether its own results are right for the forms of these rows."""
        return True

    def approximate(self, anchor: Any = None) -> "SparseFactor":
        """As `Factor.approximate`."""
        return self

    @property
    def approximation_error(self) -> float:
        return 0.0

    @property
    def exact(self) -> "SparseFactor":
        return self


class Pattern(ABC):
    """The entries that D may have."""

    is_dear: ClassVar[bool] = False
    """Whether a determinant or an inverse costs far more than a solve."""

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

    def forms(self, Z: Sparse, M: Sparse, other: Sparse) -> Array:
        """The diagonal of Z M other', for a symmetric M on the pattern."""
        return row_products(Z @ M, other)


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
        if sparse.issparse(U) and sparse.issparse(V) and U.nnz < U.shape[0] * U.shape[1] / 20:
            pairs = Pairs(self._rows[2], self._columns.astype(np.uint32))
            return self.matrix([products_at(U.tocsr(), V.tocsr(), pairs)])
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


class Linked(Pattern):
    """A pattern that is known only by its entries."""

    @property
    @abstractmethod
    def links(self) -> Sparse:
        """Ones at those, in canonical format."""

    def nearest(self, D: Sparse) -> Sparse:
        shift = sparse.diags_array(1e-8 * abs(D).sum(axis=1) + 1e-300, format="csr")
        while self.factor(D + shift) is None and np.isfinite(shift.data).all():
            shift = shift * 10
        return D + shift

    def outer(self, U: Matrix, V: Matrix) -> Sparse:
        from gamncv.linalg.kernels import pair_products

        links = self.links
        U, V = (np.ascontiguousarray(as_dense(M)) for M in (U, V))
        pair_products(U, V, *pairs_of(links), entries := np.empty(links.nnz))
        return at_links(links, entries)

    def covers(self, j: Index) -> bool:
        return len(j) <= 1

    def forms(self, Z: Sparse, M: Sparse, other: Sparse) -> Array:
        """Short rows read only their own entries, of the many that their links have."""
        from gamncv.linalg.kernels import sparse_forms

        if other is not Z or Z.nnz > 30 * Z.shape[0]:
            return super().forms(Z, M, other)
        M = M.tocsr() if M.has_sorted_indices else M.tocsr().sorted_indices()
        sparse_forms(csr_parts(Z), csr_parts(M), found := np.empty(Z.shape[0]))
        return found


@dataclass(frozen=True, eq=False)
class Graph(Linked):
    """Any pattern. It has the stored entries of every matrix that it has been asked about."""

    @property
    def links(self) -> Sparse:
        return vars(self)["_analysis"].links

    def analysis(self, M: Sparse) -> "Analysis":
        """One that covers the entries of M."""
        known = vars(self).get("_analysis")
        if known is None or not known.covers(M):
            stored = ones_at(M)
            links = stored + stored.T + (0 if known is None else known.links)
            known = vars(self)["_analysis"] = Analysis.of(links)
        return known

    def factor(self, D: Sparse) -> "GraphFactor | None":
        found = self.analysis(D).factor(self, D)
        return found if np.isfinite(found.log_det) else None


def pairs_of(links: Sparse) -> Pairs:
    """Its stored entries, as compiled loops take them."""
    return Pairs(links.indptr.astype(np.int64), links.indices.astype(np.uint32))


def at_links(links: Sparse, entries: Array) -> Sparse:
    """For links in canonical format."""
    M = sparse.csr_array((entries, links.indices, links.indptr), links.shape)
    M.has_canonical_format = True
    return M


def fills_in(links: Sparse) -> bool:
    """A quick guess at whether a Cholesky factor would be about full, in any order.

    Minimum degree is slow to find that out. So this asks if the envelope takes a quarter of the
    triangle, in Cuthill and McKee's order and with the few rows that have many links last. A few
    long links, as in Vecchia's approximation, can widen the envelope of a factor that is sparse.
    """
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    q, degrees = links.shape[0], np.diff(links.indptr)
    usual = np.flatnonzero(degrees <= 10 * max(np.median(degrees), 1))
    rest = (links[usual][:, usual] + sparse.eye_array(len(usual))).tocsr()
    rank = np.argsort(reverse_cuthill_mckee(rest, symmetric_mode=True))
    widths = rank - np.minimum.reduceat(rank[rest.indices], rest.indptr[:-1])
    return bool(widths.sum() + (q - len(usual)) * q > q**2 / 8)


FULL_BYTES, SPARSE_BYTES, LINK_BYTES = 64, 120, 250
"""A fit's peak: for each entry of a full factor's square, of a sparse factor, and of D."""
FEWER_LINKS = (
    "Merge some levels, or round a field's coordinates so that nearby rows share a site. If "
    "correlated errors link the levels, make the series restart with each level (a form such as "
    "~t|g, or in bam() AR_start=), or leave out the correlation and use gam() with method='NCV' "
    "and neighbourhoods such as nei=nei.window(5)."
)


def require_factor(q: int, links: float, entries: float | None = None) -> None:
    """Room to factorize a q x q matrix, into so many entries or else into a full triangle."""
    needed = FULL_BYTES * float(q) ** 2 if entries is None else SPARSE_BYTES * entries
    require_memory(
        f"The {q:,} coefficients of grouped terms or a process are so widely linked that they",
        needed + LINK_BYTES * links,
        FEWER_LINKS,
    )


class Placement(NamedTuple):
    """Of the matrices that have these CSR indices."""

    indptr: Index
    indices: Index
    entries: Index
    """Which of their stored entries are in the lower triangle."""
    places: Index
    """Where the factor keeps those."""


REMEMBERED = 3
"""Placements. A fit turns between D, the middle of a sandwich and the entries that it needs."""


@dataclass(frozen=True, eq=False)
class Analysis:
    """The entries that D has, when nothing is gained by ordering them."""

    links: Sparse

    @staticmethod
    def of(links: Sparse) -> "Analysis":
        from gamncv.linalg.cholesky import EliminationTree, SymbolicFactor, minimum_degree

        links = (links + sparse.eye_array(q := links.shape[0])).tocsr()
        links.sum_duplicates()
        links.data[:] = 1
        tree = EliminationTree.of(links, minimum_degree(links))
        if tree.work > q**3 / 8:  # LAPACK does q^3 / 3 operations, but at over twice the rate
            require_factor(q, links.nnz)
            return Analysis(links)
        require_factor(q, links.nnz, tree.counts.sum())
        symbolic = SymbolicFactor.of(links, tree)
        return Ordering(links, symbolic, symbolic.places(rows_of(links), links.indices))

    def placement(self, M: Sparse) -> Placement | None:
        """None unless the links have all the stored entries of M.

        The indices are compared with copies, since SciPy sorts a matrix's own in place.
        """
        M, recent = M.tocsr(), vars(self).get("_recent", ())
        for known in recent:
            if same_entries(known, M):
                break
        else:
            if (known := self._locate(M)) is None:
                return None
        others = (other for other in recent if other is not known)
        vars(self)["_recent"] = (known, *others)[:REMEMBERED]
        return known

    def _locate(self, M: Sparse) -> Placement | None:
        i, q = rows_of(M), M.shape[0]
        keys, wanted = rows_of(self.links) * q + self.links.indices, i * q + M.indices
        links = keys.searchsorted(wanted)  # which are in range, since the last link is (q, q)
        if not np.array_equal(keys[links], wanted):
            return None
        lower = np.flatnonzero(i >= M.indices)
        return Placement(M.indptr.copy(), M.indices.copy(), lower, self._places(links[lower]))

    def _places(self, links: Index) -> Index:
        return links

    def covers(self, M: Sparse) -> bool:
        return self.placement(M) is not None

    def factor(self, graph: Graph, D: Sparse) -> "GraphFactor":
        return FullFactor(graph, D, self)

    def at_links(self, entries: Array) -> Sparse:
        return at_links(self.links, entries)


@dataclass(frozen=True, eq=False)
class Ordering(Analysis):
    """One that keeps the Cholesky factor sparse, and the entries that the factor then has."""

    symbolic: "SymbolicFactor"
    places: Index
    """Where each of the links lies among those entries."""

    def _places(self, links: Index) -> Index:
        return self.places[links]

    def factor(self, graph: Graph, D: Sparse) -> "GraphFactor":
        return OrderedFactor(graph, D, self)

    def panels(self, M: Sparse) -> Array:
        """A symmetric M that the links cover, stored as the factor is."""
        known: Any = self.placement(M := M.tocsr())
        return self.symbolic.panels(M.data, known.entries, known.places)

    def from_panels(self, panels: Array) -> Sparse:
        return self.at_links(panels[self.places])


class GraphFactor(SparseFactor):
    """Its `log_det` is NaN unless D is positive definite."""

    def __init__(self, graph: Graph, D: Sparse, analysis: Any) -> None:
        self.graph, self.D, self.analysis = graph, D, analysis
        self._wider: GraphFactor | None = None
        self.log_det = np.nan if self._factors is None else self._factors.log_det

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_factors"}

    @cached_property
    @abstractmethod
    def _factors(self) -> Any:
        """None unless D is positive definite. They are found again after pickling."""

    @abstractmethod
    def _root_solve(self, B: Array) -> Array:
        """R^-1 B, where R'R = D."""

    @abstractmethod
    def _sandwich(self, M: Sparse) -> Sparse:
        """For an M that the links cover."""

    def solve(self, b: Matrix) -> Array:
        return self._factors.solve(as_dense(b))

    def sandwich(self, M: Sparse) -> Sparse:
        return self.covering(lambda: M)._sandwich(M) if M.count_nonzero() else M

    def draw(self, normal: Array, covariance: Sparse) -> Array:
        multiple = max(row_products(covariance, self.D).mean(), 0)
        return np.sqrt(multiple) * self._root_solve(normal)

    def covers(self, Z: Sparse) -> bool:
        few = np.sum(np.diff(Z.indptr) ** 2.0) <= 10 * (self.D.nnz + Z.shape[0])
        return bool(few) and self.analysis.covers(abs(Z).T @ abs(Z))

    def covering(self, entries: Callable[[], Sparse]) -> "GraphFactor":
        wider, wanted = self._wider or self, entries()
        if not wider.analysis.covers(wanted):
            wider = self._wider = self.graph.analysis(wanted).factor(self.graph, self.D)
        return wider


class OrderedFactor(GraphFactor):
    @cached_property
    def _factors(self) -> Any:
        return self.analysis.symbolic.factor(self.analysis.panels(self.D))

    def _root_solve(self, B: Array) -> Array:
        return self._factors.root_solve(B)

    @cached_property
    def inverse(self) -> Sparse:  # type: ignore[override]
        return self.analysis.from_panels(self._factors.selected_inverse())

    def _sandwich(self, M: Sparse) -> Sparse:
        """It is minus the derivative of the inverse along M, which a complex step gives exactly."""
        M, size, analysis = M.tocsr(), np.sqrt(self.D.diagonal()), self.analysis
        step = 1e-20 / np.abs(M.data / size[rows_of(M)] / size[M.indices]).max()
        panels = analysis.panels(M) * (1j * step)
        panels += analysis.panels(self.D)
        if (stepped := analysis.symbolic.factor(panels)) is None:  # M is not finite
            return analysis.at_links(np.full(analysis.links.nnz, np.nan))
        return analysis.from_panels(stepped.selected_inverse().imag) / -step


class FullFactor(GraphFactor):
    """The factor is an array. Of its inverse, only the entries at the links are kept."""

    @cached_property
    def _factors(self) -> Any:
        return Cholesky.of(self.D.toarray().T, overwrite=True)

    def _from_upper(self, M: Array) -> Sparse:
        i, j = rows_of(self.analysis.links), self.analysis.links.indices
        return self.analysis.at_links(M[np.minimum(i, j), np.maximum(i, j)])

    @cached_property
    def inverse(self) -> Sparse:  # type: ignore[override]
        return self._from_upper(lapack.dpotri(self._factors.R)[0])

    def _sandwich(self, M: Sparse) -> Sparse:
        return self._from_upper(self.solve(self.solve(M).T))

    def _root_solve(self, B: Array) -> Array:
        return solve_triangular(self._factors.R, B, check_finite=False)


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

"""The small linear systems that drop folds from a fit.

Dropping the rows a moves the coefficients by (H - X_a'W_a X_a)^-1 X_a'g_a. With A = X H^-1 X' on
a fold's rows, Woodbury's identity turns that into a system with the matrix M = I - W A, which is
as small as the fold. A fold with more rows than the model has coefficients is solved in the space
of the coefficients instead.

Folds are solved in batches. A fold has an *entry* for each row that it drops or predicts, and a
batch's arrays run over the entries of all its folds.
"""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Self, TypeVar
from weakref import WeakValueDictionary

import numpy as np
from scipy import sparse

from gamncv.arrays import Array, Index, Mask, as_slice
from gamncv.data.table import add_up
from gamncv.fit.rows import Partition
from gamncv.linalg.interface import HatMatrix, Pairs, Symmetric
from gamncv.nei.rowsets import RowSets
from gamncv.reuse import reused
from gamncv.runtime import parallel_map

DROPPED, PREDICTED = 1, 2
"""An entry's role is a sum of these. Padding has none."""


class FoldSystems(NamedTuple):
    """The factorized matrices M = I - W A of a batch of folds."""

    solve: Callable[[Array], tuple[Any, Array]]
    """From e, (K, entries): u = M^-1 e, in a form that only `gram` reads, and A u."""
    gram: Callable[[Any, Any], Symmetric]
    """From two solutions q and u: X'G X, where G is the sum of q u' over the folds."""
    pivots: Array
    """The magnitude of each fold's least pivot, which is zero where its Hessian is singular."""
    indefinite: Callable[[], Mask]
    """Which folds have an indefinite Hessian."""


@dataclass(frozen=True)
class Batch(ABC):
    """Some folds that are solved together, on the union of their rows."""

    folds: Index
    rows: slice | Index
    """The union of the folds' rows, in the data."""
    row: Index
    """Each entry's place within `rows`."""
    dropped: Mask
    predicted: Index
    """The entries whose rows are predicted."""

    @classmethod
    @abstractmethod
    def lay_out(cls, folds: Index, rows: slice | Index, roles: sparse.csr_array, K: int) -> Self:
        """`roles` has a row for each fold and a column for each of `rows`."""

    @abstractmethod
    def factorize(self, A: HatMatrix, W: Array) -> FoldSystems:
        """A is for `rows`. W is given by entry, and is zero where nothing is dropped."""

    @abstractmethod
    def entry_folds(self) -> Index:
        """Each entry's fold, as a place within `folds`."""

    @property
    def nbytes(self) -> int:
        return sum(getattr(value, "nbytes", 0) for value in vars(self).values())

    def positions(self) -> Index:
        """`rows` as an array."""
        rows = self.rows
        return np.arange(rows.start, rows.stop) if isinstance(rows, slice) else rows

    def incidence(self, n: int) -> tuple[sparse.csr_array, sparse.csr_array]:
        """Folds by the n rows: which rows each predicts, and which it drops."""
        fold, shape = self.entry_folds(), (len(self.folds), n)
        predicted, dropped = (
            sparse.csr_array((np.ones(len(fold[which])), (fold[which], self.row[which])), shape)
            for which in (self.predicted, self.dropped)
        )
        return predicted, dropped

    def by_entry(self, values: Array) -> Array:
        """Values of the dropped rows, and zero in the other entries."""
        found = values.take(self.row, axis=-1)
        return found if self.dropped.all() else np.where(self.dropped, found, 0.0)

    def by_row(self, values: Array, n: int, entries: slice | Index = slice(None)) -> Array:
        """For each of the n rows, the sum of the values in its entries."""
        row = self.row[entries]
        sums = [np.bincount(row, v, n) for v in values.reshape(-1, len(row))]
        return np.reshape(sums, (*values.shape[:-1], n))


@dataclass(frozen=True)
class Padded(Batch):
    """Entries are laid out fold by fold, each fold padded to the size of the largest."""

    @classmethod
    def lay_out(cls, folds: Index, rows: slice | Index, roles: sparse.csr_array, K: int) -> Self:
        sizes = np.diff(roles.indptr)
        occupied = (np.arange(sizes.max()) < sizes[:, None]).ravel()
        row, role = np.zeros(len(occupied), np.int32), np.zeros(len(occupied), np.int8)
        row[occupied], role[occupied] = roles.indices, roles.data
        return cls(folds, rows, row, role & DROPPED > 0, np.flatnonzero(role & PREDICTED))

    def entry_folds(self) -> Index:
        return np.repeat(np.arange(len(self.folds)), len(self.row) // len(self.folds))


@dataclass(frozen=True)
class SingleRows(Batch):
    """Folds of one row each, which need only the diagonal of A. Entry i holds row i."""

    @classmethod
    def lay_out(cls, folds: Index, rows: slice | Index, roles: sparse.csr_array, K: int) -> Self:
        entries = np.arange(len(folds))
        return cls(folds[np.argsort(roles.indices)], rows, entries, entries >= 0, entries)

    def entry_folds(self) -> Index:
        return self.row

    def factorize(self, A: HatMatrix, W: Array) -> FoldSystems:
        return leave_one_out(A, W)


def leave_one_out(A: HatMatrix, W: Array) -> FoldSystems:
    """Each row's own K x K system. Its solutions u are plain arrays, (K, n)."""
    K, own = len(W), A.diagonal()
    M = np.eye(K) - np.einsum("abn,bcn->nac", W, own)
    pivots = M[:, 0, 0].copy() if K == 1 else np.linalg.det(M)
    # A row that is fitted exactly has neither a pivot nor a residual.
    M[np.abs(pivots) < 1e-14] += 1e-12 * np.eye(K)

    def solve(e: Array) -> tuple[Array, Array]:
        u = e / M[:, 0, 0] if K == 1 else np.linalg.solve(M, e.T[:, :, None])[:, :, 0].T
        return u, np.einsum("abn,bn->an", own, u)

    def gram(q: Array, u: Array) -> Symmetric:
        G = q[:, None] * u
        return A.gram((G + G.transpose(1, 0, 2)) / 2)

    return FoldSystems(
        solve, gram, np.abs(pivots), lambda: pivots < 0 if K == 1 else _has_negative_eigenvalue(M)
    )


def _has_negative_eigenvalue(M: Array) -> Mask:
    return np.linalg.eigvals(np.nan_to_num(M)).real.min(axis=1) < 0


class PlainFolds(Padded):
    """`SmallFolds` in plain NumPy, for fits that would end before Numba had loaded."""

    def factorize(self, A: HatMatrix, W: Array) -> FoldSystems:
        K, F = len(W), len(self.folds)
        m = len(self.row) // F
        Z = np.concatenate(A.root()[:, self.row].reshape(K, F, m, -1), axis=1)
        within = Z @ Z.mT  # within a fold, vectors run over the predictors and then the entries
        WA = np.einsum("kjfs,fjsc->fksc", W.reshape(K, K, F, m), within.reshape(F, K, m, -1))
        M = np.eye(K * m) - WA.reshape(within.shape)
        pivots = np.abs(np.linalg.det(M))  # their product, which is as good a sign of trouble
        M[pivots == 0] = np.nan  # inv() passes NaN on, but raises if singular
        inverse = np.linalg.inv(M)

        def solve(e: Array) -> tuple[Array, Array]:
            u = inverse @ e.reshape(K, F, m).swapaxes(0, 1).reshape(F, -1, 1)
            return (u.mT @ Z)[:, 0], (within @ u).reshape(F, K, m).swapaxes(0, 1).reshape(K, -1)

        return FoldSystems(solve, A.gram_of_roots, pivots, lambda: _has_negative_eigenvalue(M))


TINY = 4


@dataclass(frozen=True)
class TinyFolds(Batch):
    """Folds of at most `TINY` rows, for one predictor. NumPy does each scalar step of Gaussian
    elimination for all the folds at once, so nothing is compiled. Entries are (rows, folds)."""

    ptr: Index
    partner: Index
    pair: Index
    """For each two of a fold's entries, the place of their pair of rows: (rows, rows, folds)."""

    @classmethod
    def lay_out(cls, folds: Index, rows: slice | Index, roles: sparse.csr_array, K: int) -> Self:
        n, sizes = roles.shape[1], np.diff(roles.indptr)
        slot = np.arange(sizes.max())[:, None]
        entry = roles.indptr[:-1] + np.minimum(slot, sizes - 1)  # padding repeats the last row
        row, role = roles.indices[entry], np.where(slot < sizes, roles.data[entry], 0).ravel()
        later = np.maximum(row[:, None], row)
        lags = later - np.minimum(row[:, None], row)
        span = int(lags.max()) + 1
        keys, pair = _renumber((later.astype(np.int64) * span + lags).ravel())
        ptr, partner = keys.searchsorted(np.arange(n + 1) * span), keys // span - keys % span
        return cls(
            *(folds, rows, row.ravel(), role & DROPPED > 0, np.flatnonzero(role & PREDICTED)),
            *(ptr, partner.astype(np.uint32), pair.reshape(later.shape)),
        )

    def entry_folds(self) -> Index:
        return np.tile(np.arange(len(self.folds)), len(self.pair))

    def factorize(self, A: HatMatrix, W: Array) -> FoldSystems:
        m, pairs = len(self.pair), Pairs(self.ptr, self.partner)
        within, W = A.at_pairs(pairs)[0, 0].take(self.pair), W.reshape(m, 1, -1)
        inverse, pivots = np.eye(m)[:, :, None] - W * within, np.empty((m, len(self.folds)))
        for s, row in enumerate(inverse):  # Gauss-Jordan, in place
            pivots[s], row[s] = row[s], 1
            row /= pivots[s]
            for other in (*inverse[:s], *inverse[s + 1 :]):
                factor, other[s] = other[s].copy(), 0
                other -= factor * row

        def solve(e: Array) -> tuple[Array, Array]:
            u = np.einsum("stf,tf->sf", inverse, e.reshape(m, -1))
            return u, np.einsum("stf,tf->sf", within, u).reshape(1, -1)

        def gram(q: Array, u: Array) -> Symmetric:
            G = np.bincount(self.pair.ravel(), (q[:, None] * u).ravel(), len(self.partner))
            return A.gram_at_pairs(G[None, None], pairs)

        def indefinite() -> Mask:
            found = pivots.min(axis=0) < 0
            found[found] = _has_negative_eigenvalue(np.eye(m) - (W * within).T[found])
            return found

        return FoldSystems(solve, gram, np.abs(pivots).min(axis=0), indefinite)


class LargeFolds(Padded):
    """With A = Z Z', a fold's Hessian is N = I - Z'W Z, and A M^-1 e = Z N^-1 Z'e."""

    def factorize(self, A: HatMatrix, W: Array) -> FoldSystems:
        Z = A.root()[:, self.row]
        K, F, p = len(W), len(self.folds), Z.shape[-1]
        WZ = np.einsum("kjs,jsp->ksp", W, Z).reshape(K, F, -1, p)
        Z = Z.reshape(K, F, -1, p)
        N = np.eye(p) - (Z.mT @ WZ).sum(axis=0)
        pivots = _least_pivots(N)
        N[np.abs(pivots) < 1e-14] = np.nan  # solve() passes NaN on, but raises if singular

        def solve(e: Array) -> tuple[Array, Array]:
            move = np.linalg.solve(N, (Z.mT @ e.reshape(K, F, -1, 1)).sum(axis=0))
            return move[:, :, 0], (Z @ move).reshape(K, -1)

        return FoldSystems(solve, A.gram_of_roots, np.abs(pivots), lambda: pivots < 0)


class RefactoredFold(Padded):
    """One large fold of a model with many groups, whose Hessian is factorized without it."""

    def factorize(self, A: HatMatrix, W: Array) -> FoldSystems:
        n = len(self.row)
        response, pivot = A.without(self.by_row(W, n)) or (lambda e: e * np.nan, 0.0)

        def solve(e: Array) -> tuple[list[sparse.csr_array], Array]:
            delta = response(self.by_row(e, n))[:, self.row]
            u = self.by_row(e + np.einsum("abs,bs->as", W, delta), n)
            return [sparse.csr_array(part[None]) for part in u], delta

        return FoldSystems(solve, A.gram_of_sums, np.array([pivot]), lambda: np.array([not pivot]))


def _least_pivots(N: Array) -> Array:
    try:
        return np.linalg.cholesky(N).diagonal(axis1=1, axis2=2).min(axis=1) ** 2
    except np.linalg.LinAlgError:
        values = np.linalg.eigvalsh(N)
        return np.where(np.abs(values).min(axis=1) < 1e-14, 0, values[:, 0])


LANES = 64
"""Folds in a strip: enough to fill the vector units, few enough to stay in cache."""
STRIP_SIZE = 65_536


@dataclass(frozen=True)
class SmallFolds(Batch):
    """Solved by compiled loops. A and G exist only at pairs of rows that share a fold."""

    strips: Index
    ptr: Index
    partner: Index
    pair: Index
    by_fold: Index
    """Each fold's entries, with its last repeated to fill a column."""

    @classmethod
    def lay_out(cls, folds: Index, rows: slice | Index, roles: sparse.csr_array, K: int) -> Self:
        sizes = np.diff(roles.indptr)
        by_size = np.argsort(-sizes, kind="stable")
        strips = _strips(sizes[by_size], K)
        m, F, first = strips[:, :3].T

        strip_of_fold = np.repeat(np.arange(len(F)), F)
        lane = np.arange(len(folds)) - (np.cumsum(F) - F)[strip_of_fold]
        origin, stride = np.empty((2, len(folds)), np.int64)
        origin[by_size], stride[by_size] = first[strip_of_fold] + lane, F[strip_of_fold]
        entries = np.repeat(origin - roles.indptr[:-1] * stride, sizes)
        entries += np.arange(roles.nnz) * np.repeat(stride, sizes)
        row, role = np.zeros(m @ F, np.int32), np.zeros(m @ F, np.int8)
        row[entries], role[entries] = roles.indices, roles.data

        by_row = sparse.csr_array((entries, roles.indices, roles.indptr), roles.shape).tocsc().data
        partner, pair = np.zeros((2, _triangle(m) @ F), np.uint32)
        ptr = np.zeros(roles.shape[1] + 1, np.int64)
        strip = np.repeat(np.arange(len(F)), m * F)
        slot = np.minimum(np.arange(m[0])[:, None], sizes[by_size] - 1)
        by_fold = origin[by_size] + stride[by_size] * slot
        from gamncv.criteria import kernels

        kernels.list_pairs(strips, strip, row, by_row, np.full(len(ptr), -1), ptr, partner, pair)
        return cls(
            *(folds[by_size], rows, row, role & DROPPED > 0, np.flatnonzero(role & PREDICTED)),
            *(strips, ptr, partner[: ptr[-1]].copy(), pair.copy(), by_fold.astype(np.int32)),
        )

    def entry_folds(self) -> Index:
        m, F = self.strips[:, :2].T
        widths, first_folds = np.repeat(F, m), np.repeat(F.cumsum() - F, m)
        return np.arange(len(self.row)) + np.repeat(first_folds - widths.cumsum() + widths, widths)

    def factorize(self, A: HatMatrix, W: Array) -> FoldSystems:
        from gamncv.criteria import kernels

        K, (m, F), pairs = len(W), self.strips[:, :2].T, Pairs(self.ptr, self.partner)
        within, C, D = A.at_pairs(pairs), np.empty(_triangle(m * K) @ F), W.copy()
        pivots, room = np.empty((K, len(self.row))), np.empty(max(m[0], K) * K * LANES)
        kernels.factorize(self.strips, self.pair, within, W, C, D, pivots, room)

        def least(values: Array) -> Array:
            return values.min(axis=0).take(self.by_fold).min(axis=0)

        def solve(e: Array) -> tuple[Array, Array]:
            u, Au = e.copy(), np.zeros(e.shape)
            kernels.substitute(self.strips, C, D, np.ascontiguousarray(e), u, Au)
            return u, Au

        def gram(q: Array, u: Array) -> Symmetric:
            G = np.zeros((K, K, len(self.partner)))
            kernels.scatter(self.strips, self.pair, q, u, G)
            return A.gram_at_pairs(G, pairs)

        return FoldSystems(
            solve, gram, least(abs(pivots)), lambda: self._indefinite(least(pivots) < 0, within, W)
        )

    def _indefinite(self, suspect: Mask, within: Array, W: Array) -> Mask:
        """With weights of both signs, dropping a further row can make a Hessian definite again."""
        K, fold = len(W), 0
        for m, F, first, start, _ in self.strips if suspect.any() else ():
            if (lanes := np.flatnonzero(suspect[fold : fold + F])).size:
                s, t = np.indices((m, m, 1))[:2]
                place = start + (_triangle(np.maximum(s, t)) + np.minimum(s, t)) * F + lanes
                A = within[:, :, self.pair[place]]
                A = np.where(t <= s, A, A.swapaxes(0, 1))
                weights = W[:, :, first : first + m * F].reshape(K, K, m, F)[..., lanes]
                WA = np.einsum("kjsf,jlstf->fsktl", weights, A).reshape(-1, m * K, m * K)
                finite = np.nan_to_num(WA)
                suspect[fold + lanes] = np.linalg.eigvals(finite).real.max(axis=1) > 1
            fold += F
        return suspect


def _triangle(m: Any) -> Any:
    """The entries on and below the diagonal of an m x m matrix."""
    return m * (m + 1) // 2


def _strips(sizes: Index, K: int) -> Index:
    """Cut folds of descending size into strips, each padded to the size of its first."""
    strips, fold, entry, pair, number = [], 0, 0, 0, 0
    while fold < len(sizes):
        m = int(sizes[fold])
        F = min(LANES, len(sizes) - fold, max(1, STRIP_SIZE // (m * K) ** 2))
        strips.append((m, F, entry, pair, number))
        fold, entry = fold + F, entry + m * F
        pair, number = pair + _triangle(m) * F, number + _triangle(m * K) * F
    return np.array(strips, np.int64)


T = TypeVar("T")

BATCH_SIZE = 600_000
"""Numbers in the blocks of one batch."""
ALWAYS_SMALL = 48
"""Up to this many entries, compiled loops beat LAPACK however few the coefficients are."""
PLAIN_SIZE = 60_000
"""Up to this many numbers in all the blocks, a whole fit takes less time than loading Numba."""


SMALL_IN_GROUPS = 200
"""Up to this many entries, a fold is solved in less time than it takes to factorize by groups."""


class Shape(NamedTuple):
    K: int
    p: int
    """The coefficients that are dense."""
    leading: int = 0
    """Those that are eliminated."""

    @property
    def largest_small(self) -> float:
        """The entries beyond which a fold is solved in the space of the coefficients."""
        if not self.leading:
            return max(self.p, ALWAYS_SMALL)
        return SMALL_IN_GROUPS * max(np.cbrt(self.p**2 * (self.leading + self.p) / 3e7), 1)


class Batches:
    """Some of the folds, as batches that are laid out on first use and kept while there is room.

    Batches that differ only by a shift of their rows, as along a window, share one layout. So
    do those of all the partitions that a process holds.
    """

    _in_use = WeakValueDictionary[tuple[Any, ...], Batch]()

    def __init__(self, partition: Partition, which: Mask, shape: Shape, memory: float) -> None:
        self.folds, self.room = partition.folds, memory
        folds, (self.K, p, self.leading) = self.folds, shape
        sizes = np.maximum(folds.drop.sizes, folds.predict.sizes) * self.K
        is_large = sizes > shape.largest_small
        small, large = np.flatnonzero(which & ~is_large), np.flatnonzero(which & is_large)
        small = _in_row_order(small, folds.drop)
        large = large[np.argsort(sizes[large], kind="stable")]  # so that little is padding
        size = max(BATCH_SIZE, self.leading * min(p, 50))  # each batch pays for a whole Hessian
        rows = partition.chunk_rows * (2 if self.leading else 1)
        costs = np.maximum(_triangle(sizes[small]), size // rows)
        self.tasks = [(as_slice(members), False) for members in _cut(small, costs, size)]
        large_tasks = large[:, None] if self.leading else _cut(large, sizes[large] * p, size)
        self.tasks += [(members, True) for members in large_tasks]
        few = len(small) * float(sizes[small].max(initial=0)) ** 2 <= PLAIN_SIZE
        self.plain = few and not self.leading
        self.kept: dict[int, Batch] = {}
        self.layouts: dict[tuple[Any, ...], Batch] = {}

    def __len__(self) -> int:
        return len(self.tasks)

    def __getitem__(self, j: int) -> Batch:
        if j in self.kept:
            return self.kept[j]
        members, large = self.tasks[j]
        drop, predict = (_some(sets, members) for sets in (self.folds.drop, self.folds.predict))
        rows, local = _renumber(np.concatenate([drop.rows, predict.rows]))
        digest = hashlib.blake2b(b"".join(x.tobytes() for x in (drop.ptr, predict.ptr, local)))
        key = digest.hexdigest(), len(drop), self.K, large, self.plain, self.leading
        if (layout := self._in_use.get(key)) is None:
            lay_out = partial(self._lay_out, drop, predict, local, len(rows), large)
            layout = self._in_use[key] = reused("layout", key, lay_out, kept=4)
        if key not in self.layouts and self.room > layout.nbytes:
            self.layouts[key], self.room = layout, self.room - layout.nbytes
        numbers = (
            layout.folds + members.start if isinstance(members, slice) else members[layout.folds]
        )
        batch = replace(layout, folds=numbers, rows=as_slice(rows))
        if key in self.layouts:
            self.kept[j] = batch
        return batch

    def _lay_out(self, drop: RowSets, predict: RowSets, local: Index, n: int, large: bool) -> Batch:
        def marks(ptr: Index, rows: Index, role: int) -> sparse.csr_array:
            return sparse.csr_array((np.full(len(rows), role, np.int8), rows, ptr), (len(drop), n))

        roles = marks(drop.ptr, local[: len(drop.rows)], DROPPED)
        roles += marks(predict.ptr, local[len(drop.rows) :], PREDICTED)
        if large:
            kind: type[Batch] = RefactoredFold if self.leading else LargeFolds
        elif roles.nnz == len(drop) == n:
            kind = SingleRows
        elif self.K == 1 and np.diff(roles.indptr).max() <= TINY:
            kind = TinyFolds
        elif self.plain:
            kind = PlainFolds
        else:
            kind = SmallFolds
        return kind.lay_out(np.arange(len(drop)), slice(0, n), roles, self.K)


@dataclass(frozen=True)
class Schedule:
    """A partition with its own folds, and those that predict its halo."""

    partition: Partition
    own: Batches
    halo: Batches

    @classmethod
    def of(cls, partition: Partition, shape: Shape, memory: float) -> Self:
        own = partition.own_folds()
        return cls(
            partition, Batches(partition, own, shape, memory), Batches(partition, ~own, shape, 0)
        )

    def visit(
        self, batches: Batches, function: Callable[..., T], *args: Any, some: range | None = None
    ) -> Iterator[T]:
        """function(batch, chunk, *args) for each batch, where the chunk holds the batch's rows."""

        def visit(j: int) -> T:
            batch = batches[j]
            with np.errstate(all="ignore"):
                return function(batch, self.partition.chunk(batch.rows), *args)

        return parallel_map(visit, some or range(len(batches)))

    def collect(self, function: Callable[..., T], *args: Any) -> list[T]:
        return list(self.visit(self.own, function, *args))

    def total(self, function: Callable[..., T], *args: Any) -> T:
        return add_up(self.visit(self.own, function, *args))


def _some(sets: RowSets, members: slice | Index) -> RowSets:
    if isinstance(members, slice):
        ptr = sets.ptr[members.start : members.stop + 1]
        return RowSets(ptr - ptr[0], sets.rows[ptr[0] : ptr[-1]])
    return sets.take(members)


def _in_row_order(folds: Index, drop: RowSets) -> Index:
    """If the folds are runs of rows, a batch then reads a slice of the data and copies nothing."""
    starts, stops = drop.ptr[folds], drop.ptr[folds + 1]
    if not (stops > starts).all():
        return folds
    first, last = drop.rows[starts], drop.rows[stops - 1]
    runs = np.array_equal(last - first + 1, stops - starts)
    return folds[np.argsort(first, kind="stable")] if runs else folds


def _cut(folds: Index, costs: Index, size: int) -> list[Index]:
    """Consecutive pieces of about equal cost."""
    total = np.cumsum(costs)
    if not len(total):
        return []
    edges = np.linspace(0, total[-1], int(np.ceil(total[-1] / size)) + 1)[1:-1]
    pieces = np.split(folds, np.searchsorted(total, edges.astype(total.dtype)))
    return [piece for piece in pieces if len(piece)]


def _renumber(rows: Index) -> tuple[Index, Index]:
    """The distinct rows, and each row's place among them."""
    first, last = rows.min(), rows.max()
    if last - first > 8 * len(rows):
        return np.unique(rows, return_inverse=True)
    present = np.zeros(last - first + 1, bool)
    present[rows - first] = True
    return np.flatnonzero(present) + first, (np.cumsum(present, dtype=np.int32) - 1)[rows - first]

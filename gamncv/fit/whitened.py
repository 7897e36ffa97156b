"""Whitening the model matrix, in no more memory than the correlation structure needs.

Under an autoregression or Vecchia's approximation a whitened row combines a few rows. Sparse
columns then stay sparse, and rows can stream. Otherwise it combines all the earlier ones of its
group, and so has the columns of them all.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from gamncv.arrays import Array, Index
from gamncv.correlation.whitening import Whitener
from gamncv.data.table import Whole, add_up
from gamncv.fit.coordinates import SPARSE_SHARE
from gamncv.fit.newton import Problem, TaylorExpansion
from gamncv.fit.rows import Partition, cut
from gamncv.linalg.interface import ModelMatrix
from gamncv.linalg.sparse import Matrix, Sparse, as_dense, rows_of, scaled_rows
from gamncv.runtime import parallel_map, require_memory

AT_ONCE = 8_000_000
"""Entries that are whitened together."""


def whitened(problem: Problem, whitener: Whitener, group: Index) -> Problem:
    """The least squares problem whose errors are independent, and of equal variance."""
    white = _whitened_rows(problem, whitener, group)
    data = replace(problem.data, partitions=Whole(white), sample=white)
    vars(data)["counts"] = problem.data.counts
    log_det = whitener.log_det - np.log(problem.data.whole.w).sum()
    return replace(problem, data=data, log_det_errors=log_det)


def _whitened_rows(problem: Problem, whitener: Whitener, group: Index) -> Partition:
    rows = problem.data.whole
    whitening = Whitening(whitener, group, np.sqrt(rows.w) if problem.data.has_weights else None)
    return replace(
        rows,
        y=whitening((rows.y - rows.offset[0])[:, None])[:, 0],
        w=np.ones(len(rows.w)),
        offset=np.zeros_like(rows.offset),
        stored=whitening.model_matrix(rows),
    )


class LossSlopes(NamedTuple):
    """The derivatives of a whitened loss in the parameters of the whitener."""

    losses: list[TaylorExpansion]
    """Each is a quadratic in beta too."""
    information: Array
    """About those parameters, by Gauss and Newton's approximation, with the scale unknown."""


def loss_slopes(
    raw: Problem, white: Problem, slopes: Sequence[Whitener], group: Index, beta: Array
) -> LossSlopes:
    rows, losses, moves = white.data.whole, [], []

    def sums(slope: Partition, some: slice) -> tuple[Any, ...]:
        X, dX = rows.matrix(some), slope.matrix(some)
        e, de = rows.y[some] - X.times(beta)[0], slope.y[some] - dX.times(beta)[0]
        gradient = -X.adjoint(de[None]) - dX.adjoint(e[None])
        return float(e @ de), gradient, X.gram_with(dX), [(e, de)]

    for whitener in slopes:
        part = partial(sums, _whitened_rows(raw, whitener, group))
        value, gradient, hessian, residuals = add_up(
            parallel_map(part, cut(rows.own, 4 * rows.chunk_rows))
        )
        losses.append(TaylorExpansion(beta, np.zeros(0), value, gradient, hessian, np.zeros(2)))
        e, de = np.hstack(residuals)
        moves.append((de - e * (e @ de) / (e @ e or 1.0)) / (np.sqrt(np.mean(e**2)) or 1.0))
    return LossSlopes(losses, np.inner(moves, moves))


@dataclass(frozen=True)
class Whitening:
    """The map L^-1 W^(1/2), for errors of correlation L L' and prior weights W."""

    whitener: Whitener
    group: Index
    root: Array | None

    @cached_property
    def matrix(self) -> Sparse | None:
        T = self.whitener.matrix
        return T if T is None or self.root is None else T @ sparse.diags_array(self.root).tocsr()

    def model_matrix(self, rows: Partition) -> Any:
        """Whole if it is small or must be; else whitened a chunk at a time, in every pass."""
        X, n = rows.stored, len(rows.w)
        if (X is None or n * X.dense_width > AT_ONCE) and self.matrix is not None:
            return WhitenedRows(rows, self.matrix)
        if X is None:
            assert rows.build is not None
            _require_rows(n, rows.matrix(slice(1)).dense_width, bytes_each=16)
            X = rows.with_matrix(rows.build, store=True).stored
        return X and X.mapped(self)

    def __call__(self, X: Matrix) -> Matrix:
        if not sparse.issparse(X):
            return self._by_columns(X)
        return self._by_groups(X) if self.matrix is None else self.matrix @ X

    def _by_columns(self, X: Matrix) -> Array:
        n, width = X.shape
        if width <= (step := max(AT_ONCE // n, 1)):
            X = as_dense(X)
            return self.whitener.apply(X if self.root is None else scaled_rows(X, self.root))
        _require_rows(n, width, bytes_each=8)
        found = np.empty(X.shape)
        for start in range(0, width, step):
            found[:, start : start + step] = self._by_columns(X[:, start : start + step])
        return found

    def _by_groups(self, X: Sparse) -> Matrix:
        """Groups do not mix, so the few columns of each are packed side by side."""
        (n, p), group = X.shape, self.group.astype(np.int64)
        owner = group[rows_of(X)]
        used, which = np.unique(owner * p + X.indices, return_inverse=True)
        starts = used.searchsorted(np.arange(group.max() + 2) * p)
        counts = np.diff(starts)[group]
        if counts.sum() > SPARSE_SHARE * n * p:
            return self._by_columns(X)
        _require_rows(n, counts.mean(), bytes_each=24)
        packed = sparse.csr_array((X.data, which - starts[owner], X.indptr), (n, counts.max()))
        ptr, step = np.r_[0, counts.cumsum()], max(AT_ONCE // n, 1)
        values, columns = np.empty(ptr[-1]), np.empty(ptr[-1], np.int32)
        for first in range(0, packed.shape[1], step):
            white = self._by_columns(packed[:, first : first + step])
            i, j = np.nonzero(first + np.arange(white.shape[1]) < counts[:, None])
            at = ptr[i] + first + j
            values[at], columns[at] = white[i, j], used[starts[group[i]] + first + j] % p
        return sparse.csr_array((values, columns, ptr), X.shape)


def _require_rows(n: int, width: float, bytes_each: int) -> None:
    require_memory(
        "Under this correlation structure each row depends on all the earlier ones of its group. "
        f"So {n:,} rows of {width:,.0f} columns are kept at once, and they",
        # The rest is for the copies that a pass makes of its chunk, and for the p x p matrices.
        1.25 * bytes_each * n * width,
        "Use corAR1, corCAR1 or corARMA(p=2) without a nugget, split the rows into shorter "
        "independent groups, or leave out the correlation and use gam() with method='NCV' and "
        "neighbourhoods such as nei=nei.window(5).",
    )


@dataclass(frozen=True)
class WhitenedRows:
    """Stands in for the stored matrix T X, for a sparse T."""

    raw: Partition
    T: Sparse

    def take(self, rows: slice | Index) -> ModelMatrix:
        T = self.T[rows]
        used, places = np.unique(T.indices, return_inverse=True)
        T = sparse.csr_array((T.data, places, T.indptr), (T.shape[0], len(used)))
        return self.raw.matrix(used).mapped(lambda X: T @ X)

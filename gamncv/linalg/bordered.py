"""The storage scheme for models with many groups: a sparse matrix with a dense border.

The *leading* coefficients are those of terms with many levels, of which a row touches few. The
rest are the *border*. With Z and X for their columns of the model matrix,

    H = [D  B]      F = D^-1 B,      S = C - B'F,      log|H| = log|D| + log|S|.
        [B' C]

Putting X - Z F in place of X *decouples* the two: H is then diag(D, S). Everything is worked out
there, so that nothing needs a row and a column for every level.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import sparse

from gamncv.arrays import Array, Index, Mask
from gamncv.linalg.crossed import Crossed
from gamncv.linalg.dense import CompressedMatrix, DenseMatrix, DenseSymmetric
from gamncv.linalg.factorizations import (
    Cholesky,
    independent_columns,
    positive_root,
    symmetric,
    triangular_factor,
    unit_columns,
)
from gamncv.linalg.interface import Covariance, Factor, HatMatrix, ModelMatrix, Pairs, Symmetric
from gamncv.linalg.mapped import AT_ONCE, ByProducts, ByRoot, LinearMap, MappedCovariance
from gamncv.linalg.row_links import RowLinks
from gamncv.linalg.sparse import (
    Matrix,
    Pattern,
    Sparse,
    SparseFactor,
    as_dense,
    by_block,
    products_at,
    row_products,
    same_entries,
    scaled_rows,
)
from gamncv.runtime import parallel_map


@dataclass(frozen=True, eq=False)
class Layout:
    leading: Index
    """The coefficients of D, in its order."""
    border: Index
    pattern: Pattern

    @property
    def shape(self) -> tuple[int, int]:
        """That of B."""
        return len(self.leading), len(self.border)

    @cached_property
    def _places(self) -> Index:
        return np.argsort(np.r_[self.leading, self.border])

    @cached_property
    def zero(self) -> "BorderedSymmetric":
        a, b = self.shape
        return BorderedSymmetric(
            self, sparse.csr_array((a, a)), sparse.csr_array((a, b)), np.zeros((b, b))
        )

    def locate(self, j: Index) -> tuple[Mask, Index]:
        """Which of these coefficients lead, and the place of each in its own part."""
        leads = self._places[j] < len(self.leading)
        return leads, self._places[j] - len(self.leading) * ~leads

    def split(self, b: Array) -> tuple[Array, Array]:
        return b.take(self.leading, axis=0), b.take(self.border, axis=0)

    def join(self, leading: Array, border: Array) -> Array:
        return np.concatenate([leading, border]).take(self._places, axis=0)

    def rows(self, parts: Sequence[Sparse]) -> "BorderedMatrix":
        """From a sparse matrix over all the coefficients for each predictor."""
        Z, X = ([part[:, j] for part in parts] for j in (self.leading, self.border))
        small = X[0].shape[0] * len(self.border) ** 2 < 1e8  # then it is not worth compiling for
        return BorderedMatrix.of(self, Z, list(map(as_dense, X)) if small else X)


def _has_entries(M: Matrix) -> bool:
    return not sparse.issparse(M) or M.nnz > 0


def _plus(A: Matrix, B: Matrix) -> Matrix:
    """Sparse only if both are."""
    for this, other in (A, B), (B, A):
        if not _has_entries(other):
            return this
    return A + B


def _times(A: Matrix, B: Matrix) -> Matrix:
    product = A @ B
    return product.tocsr() if sparse.issparse(product) else product


def _scaled_columns(M: Matrix, factors: Array) -> Matrix:
    if not factors.any():
        return sparse.csr_array(M.shape)
    return _times(M, sparse.diags_array(factors)) if sparse.issparse(M) else M * factors


def _sparse_times(A: Matrix, B: Array) -> Array:
    """SciPy uses one thread for such a product, so its rows are shared out."""
    if not sparse.issparse(A) or A.nnz * B.shape[1] < 1e7:
        return A @ B
    found, B = np.empty((A.shape[0], B.shape[1])), np.ascontiguousarray(B)

    def fill(start: int) -> None:
        found[start : start + 256] = A[start : start + 256] @ B

    list(parallel_map(fill, range(0, len(found), 256)))
    return found


@dataclass(frozen=True, eq=False)
class BorderedSymmetric(Symmetric):
    """A sum over pairs of rows may reach beyond the pattern: with entries of D between its blocks,
    or with a further (L R' + R L') / 2. Such a matrix is only added, applied or sandwiched."""

    layout: Layout
    D: Sparse
    B: Matrix
    C: Array
    low_rank: tuple[Array, Array] | None = None
    """L and R."""

    def __add__(self, other: Self) -> Self:
        low_rank: Any = self.low_rank or other.low_rank
        if self.low_rank and other.low_rank:
            low_rank = tuple(map(np.hstack, zip(self.low_rank, other.low_rank, strict=True)))
        D, B = _plus(self.D, other.D), _plus(self.B, other.B)
        return type(self)(self.layout, D, B, self.C + other.C, low_rank)

    def __mul__(self, factor: float) -> Self:
        low_rank = self.low_rank and (self.low_rank[0] * factor, self.low_rank[1])
        return type(self)(self.layout, self.D * factor, self.B * factor, self.C * factor, low_rank)

    def __matmul__(self, b: Array) -> Array:
        z, x = self.layout.split(b)
        upper, lower = self.D @ z, self.C @ x
        if _has_entries(self.B):
            upper, lower = upper + self.B @ x, lower + self.B.T @ z
        product = self.layout.join(upper, lower)
        for L, R in itertools.permutations(self.low_rank or (), 2):
            product += L @ (R.T @ b) / 2
        return product

    def diagonal(self) -> Array:
        found = self.layout.join(self.D.diagonal(), self.C.diagonal())
        return found + np.vecdot(*self.low_rank) if self.low_rank else found

    def _parts(self, rows: Index, columns: Index) -> Iterator[tuple[Matrix, Mask, Index, Index]]:
        """D, B twice and C: each with the entries that lie in it, and their places there."""
        (down, i), (across, j) = self.layout.locate(rows), self.layout.locate(columns)
        for M, at, first, second in [
            (self.D, down & across, i, j),
            (self.B, down & ~across, i, j),
            (self.B, ~down & across, j, i),
            (self.C, ~down & ~across, i, j),
        ]:
            yield M, at, first[at], second[at]

    def entries(self, rows: Index, columns: Index) -> Array:
        found = np.zeros(len(rows))
        for M, at, i, j in self._parts(rows, columns):
            found[at] = M[i, j] if len(i) else 0
        return found

    def with_entries(self, rows: Index, columns: Index, values: Array) -> Self:
        D, B, _, C = (
            sparse.csr_array((values[at], (i, j)), M.shape)
            for M, at, i, j in self._parts(rows, columns)
        )
        return type(self)(self.layout, D, B, C.toarray())

    def corner(self, size: int) -> Sparse:
        """The block of the first so many leading coefficients."""
        return self.D if size == self.D.shape[0] else self.D[:size, :size]

    def with_corner(self, M: Sparse) -> "BorderedSymmetric":
        """A matrix of the same layout that has only this block."""
        starts = np.pad(M.indptr, (0, self.D.shape[0] - M.shape[0]), "edge")
        D = sparse.csr_array((M.data, M.indices, starts), self.D.shape)
        return replace(self.layout.zero, D=D)

    def block(self, rows: Index, columns: Index | None = None) -> Array:
        down, i = self.layout.locate(rows)
        across, j = self.layout.locate(rows if columns is None else columns)
        found = np.empty((len(i), len(j)))
        for M, a, b in (self.D, down, across), (self.B, down, ~across), (self.C, ~down, ~across):
            if a.any() and b.any():
                found[np.ix_(a, b)] = as_dense(M[i[a]][:, j[b]])
        if across.any() and not down.all():
            found[np.ix_(~down, across)] = as_dense(self.B[j[across]][:, i[~down]]).T
        return found

    def product_diagonal(self, other: Self) -> Array:
        products = other.B * self.B if sparse.issparse(other.B) else self.B * other.B
        leading = row_products(self.D, other.D) + products.sum(axis=1)
        return self.layout.join(leading, products.sum(axis=0) + np.vecdot(self.C, other.C))

    def factor(self) -> "BorderedFactor | None":
        return self.factor_beside(None)

    def factor_beside(self, known: Any) -> "BorderedFactor | None":
        same = known and same_entries(known.H.D, self.D)
        if same and np.array_equal(known.H.D.data, self.D.data):
            leading = known.leading.exact
        elif (leading := self.layout.pattern.factor(self.D)) is None:
            return None
        F = leading.solve_from(self.B, known and known.F)
        border = Cholesky.of(self.C - as_dense(self.B.T @ F))
        return None if border is None else BorderedFactor(self, leading, F, border)

    def nearest_factor(self) -> "BorderedFactor":
        if (found := self.factor()) is not None:
            return found
        pattern = self.layout.pattern
        D = self.D if pattern.factor(self.D) else pattern.nearest(self.D)
        if (leading := pattern.factor(D)) is None:
            raise np.linalg.LinAlgError("The Hessian is not finite.")
        explained = as_dense(self.B.T @ (F := leading.solve(self.B)))
        border = Cholesky.of_nearest(self.C - explained)
        H = replace(self, D=D, C=border.R.T @ border.R + explained)
        return BorderedFactor(H, leading, F, border)

    def restricted(self, kept: Mask, diagonal: float = 1.0) -> Self:
        z, x = self.layout.split(kept * 1.0)
        D, B = self.D, _scaled_columns(self.B, x)
        if not z.all():
            D = _scaled_columns(scaled_rows(D, z), z) + sparse.diags_array(diagonal * (1 - z))
            D, B = D.tocsr(), scaled_rows(B, z)
        return type(self)(self.layout, D, B, self.C * np.outer(x, x) + np.diag(diagonal * (1 - x)))

    def positive_part(self, penalty: Symmetric) -> Self:
        """Left as it is, since the eigenvectors are dense. With the penalty it is definite."""
        return self

    def least_ratio(self, other: Self) -> tuple[float, Array]:
        """By inverse iteration, which is accurate if the ratio is far below the others."""
        factor = self.nearest_factor()
        b = np.random.default_rng(0).standard_normal(sum(self.layout.shape))
        for _ in range(6):
            b = factor.solve(other @ b)
            b /= np.sqrt(b @ other @ b)
        return float(b @ self @ b), b

    def independent(self, among: Mask) -> Mask:
        """For X'X: which of some columns repeat no earlier ones. Leading columns come first."""
        from scipy.sparse.csgraph import connected_components

        z, x = map(np.flatnonzero, self.layout.split(among))
        D, B, C = self.D[z][:, z], as_dense(self.B[z][:, x]), self.C[np.ix_(x, x)]
        kept, left = np.zeros(len(among), bool), C.copy()
        order, sizes = by_block(connected_components(D, directed=False)[1])
        D, B, z = D[order][:, order], B[order], z[order]
        for stop, size in zip(sizes.cumsum().tolist(), sizes.tolist(), strict=True):
            G = D[stop - size : stop, stop - size : stop].toarray()
            own = np.flatnonzero(independent_columns(G, G.diagonal()))
            kept[self.layout.leading[z[stop - size + own]]] = True
            cross = B[stop - size + own]
            left -= cross.T @ np.linalg.solve(G[np.ix_(own, own)], cross)
        kept[self.layout.border[x]] = independent_columns(left, C.diagonal())
        return kept


@dataclass(frozen=True, eq=False)
class BorderedFactor(Factor):
    H: BorderedSymmetric
    leading: SparseFactor
    F: Matrix
    border: Cholesky
    """Of S."""

    @cached_property
    def _minus_F(self) -> Matrix:
        return -self.F

    def _decoupled_solve(self, b: Array) -> tuple[Array, Array]:
        z, x = self.H.layout.split(b)
        if not z.any():
            return z, self.border.solve(x)
        moved = self.F.T @ z if _has_entries(self.F) else 0
        return self.leading.solve(z), self.border.solve(x - moved)

    def _coupled(self, z: Array, x: Array) -> Array:
        """Decoupled coefficients as the model's own."""
        return self.H.layout.join(z - self.F @ x, x)

    def solve(self, b: Array) -> Array:
        return self._coupled(*self._decoupled_solve(b))

    @property
    def log_det(self) -> float:
        return self.leading.log_det + self.border.log_det

    def _decoupled_sandwich(self, M: Any, leading: SparseFactor) -> BorderedSymmetric:
        """H^-1 M H^-1, or H^-1 if M is None, for the decoupled coefficients."""
        layout, P = self.H.layout, self.border.inverse
        if M is None:
            return BorderedSymmetric(layout, leading.inverse, sparse.csr_array(layout.shape), P)
        B, C = self.decoupled(M)
        low_rank: Any = M.low_rank and tuple(
            layout.join(*self._decoupled_solve(L)) for L in M.low_rank
        )
        return BorderedSymmetric(
            layout, leading.sandwich(M.D), _sparse_times(leading.solve(B), P), P @ C @ P, low_rank
        )

    def decoupled(self, M: BorderedSymmetric) -> tuple[Matrix, Array]:
        """The B and C that a sum like X'WX has with the decoupled columns. D stays as it is."""
        B = _plus(M.B, M.D @ self._minus_F)
        return B, symmetric(M.C - as_dense(self.F.T @ _plus(M.B, B)))

    def _on_pattern(self, V: BorderedSymmetric) -> BorderedSymmetric:
        """A covariance of the decoupled coefficients, as one of the model's own."""
        layout, outer = self.H.layout, self.H.layout.pattern.outer
        if not (_has_entries(self.F) or V.low_rank):
            return V
        B, C = _plus(V.B, _sparse_times(self._minus_F, V.C)), V.C
        D = outer(_plus(B, V.B), self._minus_F)
        if V.low_rank:
            (Lz, Lx), (Rz, Rx) = (layout.split(self._coupled(*layout.split(L))) for L in V.low_rank)
            D, B, C = D + outer(Lz, Rz), B + (Lz @ Rx.T + Rz @ Lx.T) / 2, C + symmetric(Lx @ Rx.T)
        return BorderedSymmetric(layout, (V.D + (D + D.T) / 2).tocsr(), B, C)

    @cached_property
    def selected_inverse(self) -> BorderedSymmetric:  # type: ignore[override]
        return self._on_pattern(self._decoupled_sandwich(None, self.leading))

    def inverse_block(self, j: Index) -> Array:
        return self.covariance().parts[0].block(j)

    def sandwich(self, M: Any) -> BorderedSymmetric:
        return self._on_pattern(self._decoupled_sandwich(M, self.leading))

    def block_log_det(self, kept: Mask) -> tuple[float, BorderedSymmetric]:
        factor = self.of_block(kept)
        return factor.log_det, factor.selected_inverse.restricted(kept, diagonal=0.0)

    def of_block(self, kept: Mask, *summands: Any) -> "BorderedFactor":
        """One that keeps all the leading coefficients has their factor too."""
        block, (z, x) = self.H.restricted(kept), self.H.layout.split(kept)
        if not z.all():
            return block.nearest_factor()
        S = self.border.R.T @ self.border.R * np.outer(x, x) + np.diag(1.0 * ~x)
        return BorderedFactor(
            block, self.leading, _scaled_columns(self.F, 1.0 * x), Cholesky.of_nearest(S)
        )

    def approximate(self, anchor: Any = None) -> Self:
        return replace(self, leading=self.leading.approximate(anchor and anchor.leading))

    @property
    def approximation_error(self) -> float:
        return self.leading.approximation_error

    @property
    def exact(self) -> Self:
        leading = self.leading.exact
        return self if leading is self.leading else replace(self, leading=leading)

    def hat(self, X: "BorderedMatrix") -> "BorderedHat":
        return BorderedHat(X, self)

    def hat_sandwich(self, Omega: Symmetric) -> BorderedSymmetric:
        return self.sandwich(Omega)

    def covariance(self, M: Any = None) -> "BorderedCovariance":
        none = np.zeros((sum(self.H.layout.shape), 0))
        return BorderedCovariance((Sandwich(self, M),), (1.0,), none)

    def hat_covariance(self, Omega: Any, metric: Any) -> "BorderedCovariance":
        """Only the border loses its negative eigenvalues here, and the rest where it is read."""
        R, C = self.border.R, self.decoupled(Omega)[1]
        if Omega.low_rank:
            left, right = (R.T @ R @ self._decoupled_solve(L)[1] for L in Omega.low_rank)
            C = C + symmetric(left @ right.T)
        missing = R.T @ positive_root(-self.border.inverse_root.T @ C @ self.border.inverse_root)
        return self.covariance(replace(Omega, C=Omega.C + missing @ missing.T))

    def decoupled_rows(self, X: "BorderedMatrix") -> "BorderedMatrix":
        border = [_plus(part, Z @ self._minus_F) for Z, part in zip(X.Z, X.X.parts, strict=True)]
        return BorderedMatrix.of(X.layout, X.Z, border)


@dataclass(frozen=True, eq=False)
class Sandwich:
    """H^-1 M H^-1, or H^-1 if there is no M."""

    H: BorderedFactor
    M: BorderedSymmetric | None

    def _decoupled(self, leading: SparseFactor) -> BorderedSymmetric:
        """The last is kept, since predictions ask for it with every block of rows."""
        known, found = vars(self).get("_last", (None, None))
        if known is not leading:
            found = self.H._decoupled_sandwich(self.M, leading)
            vars(self)["_last"] = leading, found
        return found

    @cached_property
    def selected(self) -> BorderedSymmetric:
        if self.M is None:
            return self.H.selected_inverse
        return self.H._on_pattern(self._decoupled(self.H.leading))

    def times(self, b: Array) -> Array:
        return self.H.solve(b if self.M is None else self.M @ self.H.solve(b))

    def block(self, j: Index) -> Array:
        leads, places = (layout := self.H.H.layout).locate(j)
        if layout.pattern.covers(places[leads]):
            return self.selected.block(j)
        return symmetric(self.times(unit_columns(sum(layout.shape), j))[j])

    def root(self, j: Index) -> Array:
        """Without the eigenvalues that are negative where the block of H^-1 is the identity."""
        R = Cholesky.of_nearest(self.H.inverse_block(j))
        if self.M is None:
            return R.R.T
        return R.R.T @ positive_root(R.inverse_root.T @ self.block(j) @ R.inverse_root)

    def forms(self, X: "BorderedMatrix") -> Array:
        leading = self.H.leading.covering(lambda: X.reach().T @ X.reach())
        V = self.H.decoupled_rows(X).diagonal(self._decoupled(leading))
        root = positive_root(V.transpose(2, 0, 1)) if X.K > 1 else None
        return np.maximum(V, 0) if root is None else (root @ root.mT).transpose(1, 2, 0)


@dataclass(frozen=True, eq=False)
class BorderedCovariance(Covariance):
    """A weighted sum of sandwiches, plus L L'. It is never formed.

    A sandwich whose middle sums over neighbours may be indefinite. So what is read of it, a term's
    block or a row's variance, has its negative eigenvalues set to zero.
    """

    parts: tuple[Sandwich, ...]
    weights: tuple[float, ...]
    L: Array

    def __add__(self, other: Self) -> Self:
        L = np.hstack([self.L, other.L])
        return type(self)(self.parts + other.parts, self.weights + other.weights, L)

    def __mul__(self, factor: float) -> Self:
        weights = tuple(float(factor * weight) for weight in self.weights)
        return type(self)(self.parts, weights, np.sqrt(factor) * self.L)

    def _sum(self, value: Callable[[Sandwich], Any]) -> Any:
        first, *rest = (value(part) * w for part, w in zip(self.parts, self.weights, strict=True))
        return sum(rest, first)

    @property
    def _layout(self) -> Layout:
        return self.parts[0].H.H.layout

    def plus_outer(self, L: Array) -> Self:
        return replace(self, L=np.hstack([self.L, L]))

    def __matmul__(self, b: Array) -> Array:
        return self._sum(lambda part: part.times(b)) + self.L @ (self.L.T @ b)

    def root(self, j: slice | Index = slice(None)) -> Array:
        j = np.arange(len(self.L))[j]
        if not len(j):
            return np.zeros((0, 0))
        roots = [np.sqrt(w) * p.root(j) for p, w in zip(self.parts, self.weights, strict=True)]
        return triangular_factor(np.hstack([*roots, self.L[j]]).T).T

    @cached_property
    def selected(self) -> BorderedSymmetric:  # type: ignore[override]
        V, layout = self._sum(lambda part: part.selected), self._layout
        if not self.L.size:
            return V
        z, x = layout.split(self.L)
        return V + BorderedSymmetric(layout, layout.pattern.outer(z, z), z @ x.T, x @ x.T)

    def forms(self, parts: Sequence[Sparse]) -> Array:
        X = self._layout.rows(parts)
        more = X.times(self.L)
        return self._sum(lambda part: part.forms(X)) + np.einsum("anr,bnr->abn", more, more)

    def variances(self, X: Sparse) -> Array:
        """Rows that link many groups would fill in the factor, so they are solved for."""
        Z = X[:, self._layout.leading]
        many_and_short = Z.shape[0] > 2000 and np.diff(Z.indptr).max() <= 8
        if many_and_short or self.parts[0].H.leading.covers(Z):
            return self.forms([X])[0, 0]
        found, size = [], max(AT_ONCE // 8 // X.shape[1], 1)
        for start in range(0, X.shape[0], size):
            B = X[start : start + size].T.toarray()
            own = self._sum(lambda part, B=B: np.maximum(np.sum(B * part.times(B), axis=0), 0))  # type: ignore[misc]
            found.append(own + np.sum((self.L.T @ B) ** 2, axis=0))
        return np.concatenate(found)

    def mapped(self, T: LinearMap, used: slice) -> MappedCovariance:
        if self._layout.locate(np.arange(len(self.L))[used])[0].any():
            return ByProducts(self, T.matrix())
        return ByRoot(T.times(self.root(used)))

    def draws(self, normal: Callable[[int], Array]) -> Array:
        """The border is drawn first. Given that, groups are taken to be independent, as they are
        under the Bayesian covariance."""
        layout, V = self._layout, self._sum(lambda part: part.selected)
        root = Cholesky.of_nearest(V.C)
        shared, x = V.B @ root.inverse_root, normal(len(V.C))
        given = V.D - layout.pattern.outer(shared, shared)
        z = shared @ x + self.parts[0].H.leading.draw(normal(len(shared)), given)
        return layout.join(z, root.R.T @ x) + self.L @ normal(self.L.shape[1])


LOW_RANK_FROM = 30
"""Entries of Z'G Z for each of its rows, beyond which G is better kept as a product."""


@dataclass(frozen=True, eq=False)
class BorderedHat(HatMatrix):
    X: "BorderedMatrix"
    H: BorderedFactor

    @cached_property
    def _border(self) -> tuple[DenseMatrix, Any]:
        X = self.H.decoupled_rows(self.X).X
        return X, X.products(self.H.border.inverse)

    def diagonal(self) -> Array:
        (X, products), Z = self._border, self.X.Z
        inverse = self.H.leading.covering(lambda: self.X.reach().T @ self.X.reach()).inverse
        leading = [[row_products(Y, other) for other in Z] for Y in (own @ inverse for own in Z)]
        return X.forms(products) + leading

    def at_pairs(self, pairs: Pairs) -> Array:
        def entries() -> Sparse:
            reach = self.X.reach()
            return reach.T @ (pairs.matrix(np.ones(len(pairs.partner))) @ reach)

        (X, products), inverse = self._border, self.H.leading.covering(entries).inverse
        A = X.forms_at_pairs(products, pairs)
        for (k, own), (j, other) in itertools.product(self.X.used(), repeat=2):
            A[k, j] += products_at(own @ inverse, other, pairs)
        return A

    def without(self, W: Array) -> tuple[Callable[[Array], Array], float] | None:
        if (factor := (self.H.H - self.X.gram(W)).factor()) is None:
            return None
        pivots = (factor.border.R.diagonal() / self.H.border.R.diagonal()) ** 2
        return lambda e: self.X.times(factor.solve(self.X.adjoint(e))), float(pivots.min())

    def gram(self, G: Array) -> BorderedSymmetric:
        return self.X.gram(G)

    def gram_at_pairs(self, G: Array, pairs: Pairs) -> BorderedSymmetric:
        X, total = self.X, self.X.layout.zero
        D, B = total.D, total.B
        for (k, Z), j in itertools.product(X.used(), range(X.K)):
            ZG = (pairs.matrix(G[k, j]).T @ Z + pairs.matrix(G[j, k]) @ Z).T / 2
            D, B = _plus(D, _times(ZG, X.Z[j])), _plus(B, _times(ZG, X.X.parts[j]))
        return replace(total, D=D, B=B, C=symmetric(X.X.gram_at_pairs(G, pairs)))

    def gram_of_sums(self, left: Sequence[Sparse], right: Sequence[Sparse]) -> BorderedSymmetric:
        (Lz, Lx), (Rz, Rx), layout = self.X.sums(left), self.X.sums(right), self.X.layout
        count, entries = Lz.shape[0], np.diff(Lz.indptr).astype(float) @ np.diff(Rz.indptr)
        if entries > max(LOW_RANK_FROM, count) * len(layout.leading):
            L, R = (layout.join(z.T.toarray(), as_dense(x).T) for z, x in ((Lz, Lx), (Rz, Rx)))
            return replace(layout.zero, low_rank=(L, R))
        D, B = _times(Lz.T, Rz), _times(Lz.T, Rx) + _times(Rz.T, Lx)
        return BorderedSymmetric(layout, (D + D.T) / 2, B / 2, symmetric(as_dense(Lx.T @ Rx)))


@dataclass(frozen=True, eq=False)
class BorderedMatrix(ModelMatrix):
    """Every predictor has all the columns of Z and of X, with zeros in those that it lacks."""

    layout: Layout
    Z: tuple[Sparse, ...]
    X: DenseMatrix
    columns: tuple[slice | Index, ...]
    p: int

    @classmethod
    def of(cls, layout: Layout, Z: Sequence[Sparse], X: Sequence[Matrix]) -> Self:
        every = (slice(None),) * len(Z)
        if all(map(sparse.issparse, X)):
            border: DenseMatrix = CompressedMatrix(
                tuple(M.tocsr() for M in X), every, layout.shape[1]
            )
        else:
            parts = tuple(np.ascontiguousarray(as_dense(M)) for M in X)
            border = DenseMatrix(parts, every, layout.shape[1])
        return cls(layout, tuple(Z), border, every, sum(layout.shape))

    @property
    def n(self) -> int:
        return self.X.n

    def used(self) -> list[tuple[int, Sparse]]:
        """The predictors that have leading columns."""
        return [(k, Z) for k, Z in enumerate(self.Z) if Z.nnz]

    @cached_property
    def _transposed(self) -> list[tuple[int, Sparse]]:
        return [(k, Z.T.tocsr()) for k, Z in self.used()]

    def reach(self) -> Sparse:
        """Positive where any predictor's Z is not zero."""
        return sum(map(abs, self.Z[1:]), abs(self.Z[0]))

    def take(self, rows: slice | Index) -> Self:
        if isinstance(rows, slice) and rows.indices(self.n) == (0, self.n, 1):
            return self
        return replace(self, Z=tuple(Z[rows] for Z in self.Z), X=self.X.take(rows))

    def joined(self, blocks: Sequence[slice], build: Callable[[slice], Any]) -> Self:
        leading = {}

        def border(rows: slice) -> DenseMatrix:
            leading[rows.start] = (built := build(rows)).Z
            return built.X

        X = self.X.joined(blocks, border)
        parts = zip(*(leading[rows.start] for rows in blocks), strict=True)
        return replace(self, Z=tuple(sparse.vstack(Z, "csr") for Z in parts), X=X)

    @property
    def dense_width(self) -> int:
        return self.X.dense_width

    def mapped(self, apply: Callable[[Matrix], Matrix]) -> Self:
        Z = tuple(sparse.csr_array(apply(Z)) for Z in self.Z)
        return replace(self, Z=Z, X=self.X.mapped(apply))

    def dense(self, k: int, chosen: Mask) -> Array:
        leads, places = self.layout.locate(np.flatnonzero(chosen))
        found = np.empty((self.n, len(places)))
        found[:, leads] = self.Z[k][:, places[leads]].toarray()
        found[:, ~leads] = self.X.dense(k, chosen[self.layout.border])
        return found

    def times(self, beta: Array) -> Array:
        z, x = self.layout.split(beta)
        return self.X.times(x) + [Z @ z for Z in self.Z]

    def adjoint(self, e: Array) -> Array:
        leading = sum(Z.T @ e_k for Z, e_k in zip(self.Z, e, strict=True))
        return self.layout.join(np.asarray(leading), self.X.adjoint(e))

    def sums(self, weights: Sequence[Sparse]) -> tuple[Sparse, Matrix]:
        """Weighted sums of the rows of Z and of X, over all the predictors."""
        first, *rest = (L @ Z for L, Z in zip(weights, self.Z, strict=True))
        return sum(rest, first), self.X.sums(weights)

    def sums_of_rows(self, weights: Sequence[Sparse]) -> Sparse:
        both = sparse.hstack([sparse.csr_array(M) for M in self.sums(weights)], "csr")
        return both[:, self.layout._places]

    def gram(self, W: Array) -> BorderedSymmetric:
        total = self.layout.zero
        D, B = total.D, total.B
        if crossed := self._crossed:
            D = crossed.gram(W)
        for (k, Z), j in itertools.product(self._transposed, range(self.K)):
            ZW = sparse.csr_array((Z.data * W[k, j][Z.indices], Z.indices, Z.indptr), Z.shape)
            D = D if crossed else _plus(D, _times(ZW, self.Z[j]))
            B = _plus(B, _times(ZW, self.X.parts[j]))
        return replace(total, D=D, B=B, C=self.X.gram(W).array)

    @cached_property
    def _crossed(self) -> RowLinks | None:
        crossed = isinstance(self.layout.pattern, Crossed)
        return RowLinks(self.Z, self._transposed) if crossed else None

    def gram_with(self, other: Self) -> BorderedSymmetric:
        (Z,), (X,), (other_Z,), (other_X,) = self.Z, self.X.parts, other.Z, other.X.parts
        D, B = _times(Z.T, other_Z), _times(Z.T, other_X) + _times(other_Z.T, X)
        return BorderedSymmetric(self.layout, D + D.T, B, self.X.gram_with(other.X).array)

    def diagonal(self, M: Any) -> Array:
        A = self.X.diagonal(DenseSymmetric(M.C))
        known = self._crossed.forms(M.D) if self._crossed else None
        for k, Z in self.used():
            for j, cross in enumerate(self.X.forms_with(Z, M.B)):
                own = self.layout.pattern.forms(Z, M.D, self.Z[j]) if known is None else known
                A[k, j] += own + cross
                A[j, k] += cross
        if M.low_rank:
            products = np.einsum("anr,bnr->abn", *map(self.times, M.low_rank))
            A += (products + products.transpose(1, 0, 2)) / 2
        return A

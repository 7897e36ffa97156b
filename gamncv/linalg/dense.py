"""The dense storage scheme: every p x p matrix is an array, and X is dense or compressed."""

import itertools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import sparse
from scipy.linalg import eigh, rq

from gamncv.arrays import Array, Index, Mask, as_slice
from gamncv.linalg.factorizations import (
    Cholesky,
    positive_root,
    semidefinite_root,
    symmetric,
    triangular_factor,
)
from gamncv.linalg.interface import Covariance, Factor, HatMatrix, ModelMatrix, Pairs, Symmetric
from gamncv.linalg.mapped import ByRoot, LinearMap
from gamncv.linalg.sparse import (
    Matrix,
    Sparse,
    as_dense,
    csr_parts,
    products_at,
    row_products,
)
from gamncv.runtime import parallel_map


@dataclass(frozen=True, eq=False)
class DenseSymmetric(Symmetric):
    array: Array

    def __add__(self, other: Self) -> Self:
        return type(self)(self.array + other.array)

    def __mul__(self, factor: float) -> Self:
        return type(self)(self.array * factor)

    def __matmul__(self, b: Array) -> Array:
        return self.array @ b

    def diagonal(self) -> Array:
        return self.array.diagonal()

    def entries(self, rows: Index, columns: Index) -> Array:
        return self.array[rows, columns]

    def with_entries(self, rows: Index, columns: Index, values: Array) -> Self:
        p = len(self.array)
        sums = np.bincount(rows * p + columns, values, p * p)
        return type(self)(sums.astype(float, copy=False).reshape(p, p))

    def block(self, rows: Index, columns: Index | None = None) -> Array:
        return self.array[np.ix_(rows, rows if columns is None else columns)]

    def affords(self, size: int, most: int) -> bool:
        return True

    def product_diagonal(self, other: Self) -> Array:
        return np.vecdot(self.array, other.array)

    def restricted(self, kept: Mask, diagonal: float = 1.0) -> Self:
        return type(self)(self.array * np.outer(kept, kept) + np.diag(diagonal * ~kept))

    def factor(self) -> "DenseFactor | None":
        found = Cholesky.of(self.array)
        return None if found is None else DenseFactor(found.R)

    def nearest_factor(self) -> "DenseFactor":
        return DenseFactor(Cholesky.of_nearest(self.array).R)

    def positive_part(self, penalty: Symmetric) -> Self:
        if Cholesky.of(self.array) is not None:
            return self
        size = np.sqrt(np.abs(self.diagonal()) + penalty.diagonal())
        root = size[:, None] * positive_root(self.array / np.outer(size, size))
        return type(self)(root @ root.T)

    def least_ratio(self, other: Self) -> tuple[float, Array]:
        size = np.sqrt(other.diagonal())
        above, below = (M.array / np.outer(size, size) for M in (self, other))
        ratios, directions = eigh(above, below + 1e-14 * np.eye(len(size)), subset_by_index=[0, 0])
        return float(ratios[0]), directions[:, 0] / size


class DenseFactor(Factor):
    """H = R'R, with R upper triangular."""

    def __init__(self, R: Array) -> None:
        self.R, self._cholesky = R, Cholesky(R)

    @property
    def inverse_root(self) -> Array:
        return self._cholesky.inverse_root

    def solve(self, b: Array) -> Array:
        return self._cholesky.solve(b)

    @property
    def log_det(self) -> float:
        return self._cholesky.log_det

    @property
    def selected_inverse(self) -> DenseSymmetric:
        return DenseSymmetric(self._cholesky.inverse)

    def inverse_block(self, j: Index) -> Array:
        return self.selected_inverse.block(j)

    def sandwich(self, M: Any) -> DenseSymmetric:
        P = self.selected_inverse.array
        return DenseSymmetric(P @ M.array @ P)

    def block_log_det(self, kept: Mask) -> tuple[float, DenseSymmetric]:
        """By Schur's complement, it is |H| times the determinant of H^-1's other block."""
        P, left_out = self.selected_inverse.array, np.flatnonzero(~kept)
        if not len(left_out):
            return self.log_det, self.selected_inverse
        other = Cholesky.of_nearest(self.inverse_block(left_out))
        change = P[:, left_out] @ other.solve(P[left_out])
        return self.log_det + other.log_det, DenseSymmetric(P - change)

    def hat(self, X: "DenseMatrix") -> "DenseHat":
        return DenseHat(X, self)

    def hat_sandwich(self, Omega: Symmetric) -> DenseSymmetric:
        return self.sandwich(Omega)

    def covariance(self, M: Any = None) -> "DenseCovariance":
        if M is None:
            return DenseCovariance(self.inverse_root)
        return DenseCovariance(self.solve(semidefinite_root(M.array)))

    def hat_covariance(self, Omega: Any, metric: Self) -> "DenseCovariance":
        bread = metric.R @ self.selected_inverse.array
        return DenseCovariance(metric.inverse_root @ positive_root(bread @ Omega.array @ bread.T))

    def root_slopes(self, changes: Iterable[Any], restore: Callable[[Array], Array]) -> Array:
        root = self.inverse_root @ rq(restore(self.inverse_root))[1].T
        whitened = (root.T @ change.array @ root for change in changes)
        return np.array([-root @ (np.triu(M) - np.diag(M.diagonal()) / 2) for M in whitened])


@dataclass(frozen=True, eq=False)
class DenseCovariance(Covariance):
    """V = L L'. Being held as a square root, it cannot give a negative variance."""

    L: Array

    def __add__(self, other: Self) -> Self:
        return self.plus_outer(other.L)

    def __mul__(self, factor: float) -> Self:
        return type(self)(np.sqrt(factor) * self.L)

    def plus_outer(self, L: Array) -> Self:
        return type(self)(triangular_factor(np.hstack([self.L, L]).T).T)

    def root(self, j: slice | Index = slice(None)) -> Array:
        return self.L[j]

    @property
    def selected(self) -> DenseSymmetric:
        return DenseSymmetric(self.L @ self.L.T)

    def __matmul__(self, b: Array) -> Array:
        return self.L @ (self.L.T @ b)

    def forms(self, parts: Sequence[Any]) -> Array:
        roots = [X @ self.L for X in parts]
        return np.array([[np.vecdot(a, b) for b in roots] for a in roots])

    def mapped(self, T: LinearMap, used: slice) -> ByRoot:
        return ByRoot(T.times(self.L[used]))

    def draws(self, normal: Callable[[int], Array]) -> Array:
        return self.L @ normal(self.L.shape[1])


@dataclass(frozen=True, eq=False)
class DenseHat(HatMatrix):
    X: "DenseMatrix"
    H: DenseFactor

    @cached_property
    def _products(self) -> Any:
        return self.X.products(self.H.selected_inverse.array)

    def diagonal(self) -> Array:
        return self.X.forms(self._products)

    def at_pairs(self, pairs: Pairs) -> Array:
        return self.X.forms_at_pairs(self._products, pairs)

    def root(self) -> Array:
        return self.X.times(self.H.inverse_root)

    def gram(self, G: Array) -> DenseSymmetric:
        return self.X.gram(G)

    def gram_at_pairs(self, G: Array, pairs: Pairs) -> DenseSymmetric:
        return DenseSymmetric(symmetric(self.X.gram_at_pairs(G, pairs)))

    def gram_of_sums(
        self, left: Sequence[sparse.csr_array], right: Sequence[sparse.csr_array]
    ) -> DenseSymmetric:
        return DenseSymmetric(symmetric(self.X.gram_of_sums(left, right)))

    def gram_of_roots(self, left: Array, right: Array) -> DenseSymmetric:
        return DenseSymmetric(symmetric((left @ self.H.R).T @ (right @ self.H.R)))


@dataclass(frozen=True, eq=False)
class DenseMatrix(ModelMatrix):
    """Predictor k is `parts[k] @ beta[columns[k]]`."""

    parts: tuple[Any, ...]
    columns: tuple[slice | Index, ...]
    p: int

    @classmethod
    def split(cls, X: Array, predictors: Sequence[Index]) -> Self:
        columns = tuple(as_slice(index) for index in predictors)
        return cls(tuple(np.ascontiguousarray(X[:, c]) for c in columns), columns, X.shape[1])

    @property
    def n(self) -> int:
        return self.parts[0].shape[0]

    def take(self, rows: slice | Index) -> Self:
        return type(self)(tuple(part[rows] for part in self.parts), self.columns, self.p)

    def joined(self, blocks: Sequence[slice], build: Callable[[slice], Any]) -> Self:
        if len(blocks) == 1:
            return build(blocks[0])
        parts = tuple(np.empty((blocks[-1].stop, part.shape[1])) for part in self.parts)

        def fill(rows: slice) -> None:
            for whole, part in zip(parts, build(rows).parts, strict=True):
                whole[rows] = part

        list(parallel_map(fill, blocks))
        return type(self)(parts, self.columns, self.p)

    @property
    def dense_width(self) -> int:
        return sum(X.shape[1] for X in self.parts if not sparse.issparse(X))

    def mapped(self, apply: Callable[[Matrix], Matrix]) -> "DenseMatrix":
        parts = tuple(map(apply, self.parts))
        if all(map(sparse.issparse, parts)):
            return CompressedMatrix(parts, self.columns, self.p)
        parts = tuple(np.ascontiguousarray(as_dense(X)) for X in parts)
        return DenseMatrix(parts, self.columns, self.p)

    def dense(self, k: int, chosen: Mask) -> Array:
        return self.parts[k][:, chosen[self.columns[k]]]

    def times(self, beta: Array) -> Array:
        products = [X @ beta[c] for X, c in zip(self.parts, self.columns, strict=True)]
        return products[0][None] if self.K == 1 else np.array(products)

    def adjoint(self, e: Array) -> Array:
        total = np.zeros((self.p, *e.shape[2:]))
        for X, c, e_k in zip(self.parts, self.columns, e, strict=True):
            total[c] += X.T @ e_k
        return total

    def sums_of_rows(self, weights: Sequence[sparse.csr_array]) -> Any:
        return self.sums(weights)

    def gram(self, W: Array) -> DenseSymmetric:
        total = np.zeros((self.p, self.p))
        for k, j in itertools.combinations_with_replacement(range(self.K), 2):
            if k == j and W[k, k].min() >= 0:
                root = self.parts[k]
                if (W[k, k] != 1).any():
                    root = np.sqrt(W[k, k])[:, None] * root
                product = root.T @ root  # BLAS sees the symmetry and halves the work
            else:
                product = self.parts[k].T @ (W[k, j][:, None] * self.parts[j])
            total[self.block(k, j)] += product
            if k != j:
                total[self.block(j, k)] += product.T
        return DenseSymmetric(total)

    def gram_with(self, other: Any) -> DenseSymmetric:
        return DenseSymmetric(2 * symmetric(as_dense(self.parts[0].T @ other.parts[0])))

    def diagonal(self, M: Any) -> Array:
        return self.forms(self.products(M.array))

    def products(self, M: Array) -> Callable[[int, int], Any]:
        """What the forms X M X' need between predictors k and j, found once on demand."""
        found: dict[tuple[int, int], Array] = {}

        def product(k: int, j: int) -> Array:
            if (k, j) not in found:
                found[k, j] = self.parts[k] @ M[self.block(k, j)]
            return found[k, j]

        return product

    def forms(self, products: Callable[[int, int], Any]) -> Array:
        A = np.empty((self.K, self.K, self.n))
        for k, j in itertools.combinations_with_replacement(range(self.K), 2):
            A[k, j] = A[j, k] = np.vecdot(products(k, j), self.parts[j])
        return A

    def forms_with(self, Z: Sparse, M: Matrix) -> list[Array]:
        """The diagonal of Z M X' for each predictor, which must have all the columns."""
        product = Z @ M
        return [row_products(product, X) for X in self.parts]

    def forms_at_pairs(self, products: Callable[[int, int], Any], pairs: Pairs) -> Array:
        A = np.empty((self.K, self.K, len(pairs.partner)))
        for k, j in itertools.product(range(self.K), repeat=2):
            A[k, j] = products_at(products(k, j), self.parts[j], pairs)
        return A

    def gram_at_pairs(self, G: Array, pairs: Pairs) -> Array:
        total = np.zeros((self.p, self.p))
        for k, j in itertools.product(range(self.K), repeat=2):
            if pairs.few:
                GX = pairs.matrix(G[k, j]) @ self.parts[j]
            else:
                from gamncv.linalg.kernels import pair_combinations

                pair_combinations(
                    G[k, j], self.parts[j], *pairs, GX := np.empty_like(self.parts[j])
                )
            total[self.block(k, j)] += self.parts[k].T @ GX
        return total

    def sums(self, weights: Sequence[sparse.csr_array]) -> Any:
        """Weighted sums of the rows, over all the predictors."""
        total = np.zeros((weights[0].shape[0], self.p))
        for X, c, L in zip(self.parts, self.columns, weights, strict=True):
            total[:, c] += L @ X
        return total

    def gram_of_sums(self, left: Sequence[Sparse], right: Sequence[Sparse]) -> Array:
        return as_dense(self.sums(left).T @ self.sums(right))

    def block(self, k: int, j: int) -> Any:
        """Selects, from a p x p matrix, predictor k's rows and predictor j's columns."""
        rows, columns = self.columns[k], self.columns[j]
        if isinstance(rows, slice) or isinstance(columns, slice):
            return rows, columns
        return np.ix_(rows, columns)


class CompressedMatrix(DenseMatrix):
    """Its parts are CSR arrays. Products cost the square of a row's non-zeros, not of p."""

    @classmethod
    def split(cls, X: Array, predictors: Sequence[Index]) -> Self:
        columns = tuple(as_slice(index) for index in predictors)
        return cls(tuple(_compressed(X[:, c]) for c in columns), columns, X.shape[1])

    def joined(self, blocks: Sequence[slice], build: Any) -> Self:
        parts = zip(*(build(rows).parts for rows in blocks), strict=True)
        return type(self)(tuple(sparse.vstack(part, "csr") for part in parts), self.columns, self.p)

    def dense(self, k: int, chosen: Mask) -> Array:
        return self.parts[k][:, chosen[self.columns[k]]].toarray()

    def forms_with(self, Z: Sparse, M: Matrix) -> list[Array]:
        from gamncv.linalg.kernels import sparse_products

        if sparse.issparse(M):
            return super().forms_with(Z, M)
        found, M = np.empty((self.K, self.n)), np.ascontiguousarray(M)
        for X, out in zip(self.parts, found, strict=True):
            sparse_products(csr_parts(Z), M, csr_parts(X), *self._own_pairs(), out)
        return list(found)

    def gram(self, W: Array) -> DenseSymmetric:
        return DenseSymmetric(self.gram_at_pairs(W, self._own_pairs()))

    def products(self, M: Array) -> Callable[[int, int], Any]:
        return lambda k, j: np.ascontiguousarray(M[self.block(k, j)])

    def forms(self, products: Callable[[int, int], Any]) -> Array:
        return self.forms_at_pairs(products, self._own_pairs())

    def forms_at_pairs(self, products: Callable[[int, int], Any], pairs: Pairs) -> Array:
        from gamncv.linalg.kernels import sparse_products

        A = np.empty((self.K, self.K, len(pairs.partner)))
        for k, j in itertools.product(range(self.K), repeat=2):
            left, right = csr_parts(self.parts[k]), csr_parts(self.parts[j])
            sparse_products(left, products(k, j), right, *pairs, A[k, j])
        return A

    def gram_at_pairs(self, G: Array, pairs: Pairs) -> Array:
        total = np.zeros((self.p, self.p))
        for k, j in itertools.product(range(self.K), repeat=2):
            GX = pairs.matrix(G[k, j]) @ self.parts[j]
            total[self.block(k, j)] += (self.parts[k].T @ GX).toarray()
        return total

    def sums(self, weights: Sequence[sparse.csr_array]) -> Any:
        place = sparse.eye_array(self.p, format="csr")
        parts = zip(self.parts, self.columns, weights, strict=True)
        return sum(L @ X @ place[c] for X, c, L in parts)

    def _own_pairs(self) -> Pairs:
        return Pairs(np.arange(self.n + 1), np.arange(self.n, dtype=np.uint32))


def _compressed(X: Array) -> sparse.csr_array:
    """As csr_array(X), several times faster."""
    rows, columns = np.divmod(np.flatnonzero(X != 0), X.shape[1])
    ptr = np.searchsorted(rows, np.arange(len(X) + 1))
    return sparse.csr_array((X[rows, columns], columns, ptr), X.shape)

"""A model matrix of cubic splines, held as X = B T for a B of B-splines and a small T.

A row of B has four non-zeros for each spline and sixteen for a product of two. So sums over rows
are taken with B, and T is applied to the result. Nothing is rounded to a grid.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import sparse

from gamncv.arrays import Array, Index, Mask
from gamncv.linalg import local_kernels as kernels
from gamncv.linalg.dense import DenseMatrix, DenseSymmetric
from gamncv.linalg.interface import Pairs
from gamncv.linalg.sparse import Sparse, pairs_of
from gamncv.runtime import parallel_map


@dataclass(frozen=True)
class Local:
    """B T, where row i of B has the four `values[i, a]` from each column `starts[i, a]` on."""

    values: Array
    starts: Index
    T: Array

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.values), self.T.shape[1]

    @property
    def B(self) -> tuple[Array, Index]:
        return self.values, self.starts

    def __getitem__(self, rows: slice | Index) -> "Local":
        return Local(self.values[rows], self.starts[rows], self.T)

    def compressed(self) -> Sparse:
        """B."""
        n, width = len(self.values), 4 * self.starts.shape[1]
        columns = (self.starts[:, :, None] + np.arange(4, dtype=np.int32)).ravel()
        return sparse.csr_array(
            (self.values.ravel(), columns, width * np.arange(n + 1)), (n, len(self.T))
        )

    def __matmul__(self, b: Array) -> Array:
        if b.ndim > 1:
            return self.compressed() @ (self.T @ b)
        kernels.times(*self.B, self.T @ b, found := np.empty(len(self.values)))
        return found

    def adjoint(self, e: Array) -> Array:
        if e.ndim > 1:
            return self.T.T @ (self.compressed().T @ e)
        kernels.adjoint(*self.B, np.ascontiguousarray(e), total := np.zeros(len(self.T)))
        return total @ self.T


FEW_PAIRS = 60
"""For each row. With more, a sum over folds is quicker than one over pairs."""
BLOCK_ROWS = 256
"""So many rows of a dense product stay in cache."""


class LocalMatrix(DenseMatrix):
    """Its parts are `Local`. The Hessian stays dense."""

    def joined(self, blocks: Sequence[slice], build: Callable[[slice], Any]) -> Self:
        def empty(like: Array) -> Array:
            return np.empty((blocks[-1].stop, *like.shape[1:]), like.dtype)

        parts = tuple(Local(*map(empty, part.B), part.T) for part in self.parts)  # type: ignore

        def fill(rows: slice) -> None:
            for whole, part in zip(parts, build(rows).parts, strict=True):
                whole.values[rows], whole.starts[rows] = part.B

        list(parallel_map(fill, blocks))
        return replace(self, parts=parts)

    def _as_dense(self) -> DenseMatrix:
        return DenseMatrix(tuple(X.compressed() @ X.T for X in self.parts), self.columns, self.p)

    def mapped(self, apply: Callable[[Any], Any]) -> DenseMatrix:
        return self._as_dense().mapped(apply)

    def dense(self, k: int, chosen: Mask) -> Array:
        X = self.parts[k]
        return X.compressed() @ X.T[:, chosen[self.columns[k]]]

    def adjoint(self, e: Array) -> Array:
        total = np.zeros((self.p, *e.shape[2:]))
        for X, c, e_k in zip(self.parts, self.columns, e, strict=True):
            total[c] += X.adjoint(e_k)
        return total

    def gram(self, W: Array) -> DenseSymmetric:
        total = np.zeros((self.p, self.p))
        for k, j in itertools.combinations_with_replacement(range(self.K), 2):
            X, Y = self.parts[k], self.parts[j]
            half = np.zeros((len(X.T), len(Y.T)))
            kernels.gram(*X.B, *Y.B, np.ascontiguousarray(W[k, j]), k == j, half)
            total[self.block(k, j)] += X.T.T @ half @ Y.T
        return DenseSymmetric(total + total.T)

    def products(self, M: Array) -> Callable[[int, int], Any]:
        return lambda k, j: self.parts[k].T @ M[self.block(k, j)] @ self.parts[j].T.T

    def forms(self, products: Callable[[int, int], Any]) -> Array:
        A = np.empty((self.K, self.K, self.n))
        for k, j in itertools.combinations_with_replacement(range(self.K), 2):
            kernels.forms(*self.parts[k].B, *self.parts[j].B, products(k, j), k == j, A[k, j])
            A[j, k] = A[k, j]
        return A

    def forms_at_pairs(self, products: Callable[[int, int], Any], pairs: Pairs) -> Array:
        A = np.empty((self.K, self.K, len(pairs.partner)))
        for k, j in itertools.product(range(self.K), repeat=2):
            X, Y = self.parts[k], self.parts[j]
            kernels.at_pairs(*X.B, *Y.B, products(k, j), *pairs, np.empty(len(Y.T)), A[k, j])
        return A

    def gram_at_pairs(self, G: Array, pairs: Pairs) -> Array:
        total = np.zeros((self.p, self.p))
        for k, j in itertools.product(range(self.K), repeat=2):
            total[self.block(k, j)] += self._over_pairs(k, j, G[k, j], pairs)
        return total

    def _over_pairs(self, k: int, j: int, G: Array, pairs: Pairs) -> Array:
        X, Y = self.parts[k], self.parts[j]
        sums = np.zeros((len(X.T), len(Y.T)))
        room, waiting = np.empty((BLOCK_ROWS, len(Y.T))), np.full(len(X.T), -1)
        for first in range(0, self.n, BLOCK_ROWS):
            block = X[first : first + BLOCK_ROWS]
            kernels.combine(*Y.B, G, pairs.ptr[first:], pairs.partner, GY := room[: block.shape[0]])
            kernels.add_products(*block.B, GY, waiting, sums)
        return X.T.T @ sums @ Y.T

    def sums(self, weights: Sequence[Sparse]) -> Array:
        return self._as_dense().sums(weights)

    def gram_of_sums(self, left: Sequence[Sparse], right: Sequence[Sparse]) -> Array:
        if np.diff(left[0].indptr).astype(float) @ np.diff(right[0].indptr) > FEW_PAIRS * self.n:
            return self._as_dense().gram_of_sums(left, right)
        total = np.zeros((self.p, self.p))
        for k, j in itertools.product(range(self.K), repeat=2):
            G = left[k].T.tocsr() @ right[j]
            total[self.block(k, j)] += self._over_pairs(k, j, G.data, pairs_of(G))
        return total

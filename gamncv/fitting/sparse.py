"""The model matrix when it is mostly zeros, as with random effects of many levels."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import sparse

from gamncv.arrays import Array, Index
from gamncv.fitting.matrix import ModelMatrix, Pairs, as_slice


@dataclass(frozen=True)
class SparseModelMatrix(ModelMatrix):
    """Its parts are CSR arrays. Products cost the square of a row's non-zeros, not of p."""

    parts: tuple[Any, ...]

    @classmethod
    def split(cls, X: Array, predictors: Sequence[Index]) -> Self:
        columns = tuple(as_slice(index) for index in predictors)
        return cls(tuple(_compressed(X[:, c]) for c in columns), columns, X.shape[1])

    def joined(self, blocks: Sequence[slice], build: Any) -> Self:
        parts = zip(*(build(rows).parts for rows in blocks), strict=True)
        return type(self)(tuple(sparse.vstack(part, "csr") for part in parts), self.columns, self.p)

    def dense(self, k: int, chosen: Array) -> Array:
        return self.parts[k][:, chosen].toarray()

    def adjoint_rows(self, e: Array) -> Any:
        place = sparse.eye_array(self.p, format="csr")
        parts = zip(self.parts, self.columns, e, strict=True)
        return sum(sparse.diags_array(e_k) @ X @ place[c] for X, c, e_k in parts)

    def gram(self, W: Array) -> Array:
        total, own = np.zeros((self.p, self.p)), self._own_pairs()
        for k, j in itertools.product(range(self.K), repeat=2):
            total[self.block(k, j)] += self.gram_at_pairs(W[k, j], k, j, own)
        return total

    def diagonal(self, M: Array) -> Array:
        K, own = range(self.K), self._own_pairs()
        return np.array([[self.at_pairs(M, k, j, own) for j in K] for k in K])

    def at_pairs(self, M: Array, k: int, j: int, pairs: Pairs) -> Array:
        from gamncv.fitting.pairs import sparse_products

        out, block = np.empty(len(pairs.partner)), np.ascontiguousarray(M[self.block(k, j)])
        sparse_products(self._arrays(k), block, self._arrays(j), *pairs, out)
        return out

    def gram_at_pairs(self, G: Array, k: int, j: int, pairs: Pairs) -> Array:
        middle = sparse.csr_array((G, pairs.partner, pairs.ptr), (self.n, self.n))
        return (self.parts[k].T @ (middle @ self.parts[j])).toarray()

    def _own_pairs(self) -> Pairs:
        return Pairs(np.arange(self.n + 1), np.arange(self.n, dtype=np.uint32))

    def _arrays(self, k: int) -> tuple[Index, Index, Array]:
        X = self.parts[k]
        return X.indptr.astype(np.int64), X.indices.astype(np.int64), X.data


def _compressed(X: Array) -> sparse.csr_array:
    """As csr_array(X), several times faster."""
    rows, columns = np.divmod(np.flatnonzero(X != 0), X.shape[1])
    ptr = np.searchsorted(rows, np.arange(len(X) + 1))
    return sparse.csr_array((X[rows, columns], columns, ptr), X.shape)

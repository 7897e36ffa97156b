"""The model matrix of K linear predictors, and the products that fitting needs of it."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from gamncv.arrays import Array, Index, Mask
from gamncv.threads import parallel_map


class Pairs(NamedTuple):
    """Row i is paired with partner[ptr[i]:ptr[i + 1]]."""

    ptr: Index
    partner: Index


@dataclass(frozen=True)
class ModelMatrix:
    """Some rows of X, such that predictor k is `parts[k] @ beta[columns[k]]`.

    Think of row i as a K x p matrix X_i. Arrays over rows have the rows last.
    """

    parts: tuple[Array, ...]
    columns: tuple[slice | Index, ...]
    p: int

    @classmethod
    def split(cls, X: Array, predictors: Sequence[Index]) -> Self:
        columns = tuple(as_slice(index) for index in predictors)
        return cls(tuple(np.ascontiguousarray(X[:, c]) for c in columns), columns, X.shape[1])

    @property
    def K(self) -> int:
        return len(self.parts)

    @property
    def n(self) -> int:
        return self.parts[0].shape[0]

    def take(self, rows: slice | Index) -> Self:
        return type(self)(tuple(part[rows] for part in self.parts), self.columns, self.p)

    def joined(self, blocks: Sequence[slice], build: Callable[[slice], "ModelMatrix"]) -> Self:
        """A matrix of this width from consecutive blocks of rows, never held twice over."""
        parts = tuple(np.empty((blocks[-1].stop, part.shape[1])) for part in self.parts)

        def fill(rows: slice) -> None:
            for whole, part in zip(parts, build(rows).parts, strict=True):
                whole[rows] = part

        list(parallel_map(fill, blocks))
        return type(self)(parts, self.columns, self.p)

    def dense(self, k: int, chosen: Mask) -> Array:
        """Some of predictor k's columns."""
        return self.parts[k][:, chosen]

    def times(self, beta: Array) -> Array:
        """X_i beta, (K, n)."""
        return np.array([X @ beta[c] for X, c in zip(self.parts, self.columns, strict=True)])

    def times_matrix(self, M: Array) -> list[Array]:
        """X_i M, as one matrix for each predictor."""
        return [X @ M[c] for X, c in zip(self.parts, self.columns, strict=True)]

    def adjoint(self, e: Array) -> Array:
        """The sum of X_i' e_i, (p,)."""
        total = np.zeros(self.p)
        for X, c, e_k in zip(self.parts, self.columns, e, strict=True):
            total[c] += e_k @ X
        return total

    def adjoint_rows(self, e: Array) -> Array:
        """Each X_i' e_i, (n, p)."""
        rows = np.zeros((self.n, self.p))
        for X, c, e_k in zip(self.parts, self.columns, e, strict=True):
            rows[:, c] += e_k[:, None] * X
        return rows

    def gram(self, W: Array) -> Array:
        """The sum of X_i' W_i X_i, (p, p), for symmetric W_i."""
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
        return total

    def diagonal(self, M: Array) -> Array:
        """Each X_i M X_i', (K, K, n), for symmetric M."""
        A = np.empty((self.K, self.K, self.n))
        for k, j in itertools.combinations_with_replacement(range(self.K), 2):
            A[k, j] = A[j, k] = np.vecdot(self.parts[k] @ M[self.block(k, j)], self.parts[j])
        return A

    def at_pairs(self, M: Array, k: int, j: int, pairs: Pairs) -> Array:
        """X M X' at the pairs, between predictor k of a row and predictor j of its partner."""
        from gamncv.fitting.pairs import pair_products

        out = np.empty(len(pairs.partner))
        pair_products(self.parts[k] @ M[self.block(k, j)], self.parts[j], *pairs, out)
        return out

    def gram_at_pairs(self, G: Array, k: int, j: int, pairs: Pairs) -> Array:
        """That block of X'G X, for a G that is zero except at the pairs."""
        from gamncv.fitting.pairs import pair_combinations

        GX = np.empty_like(self.parts[j])
        pair_combinations(G, self.parts[j], *pairs, GX)
        return self.parts[k].T @ GX

    def block(self, k: int, j: int) -> Any:
        """Selects, from a p x p matrix, predictor k's rows and predictor j's columns."""
        rows, columns = self.columns[k], self.columns[j]
        if isinstance(rows, slice) or isinstance(columns, slice):
            return rows, columns
        return np.ix_(rows, columns)


def as_slice(index: Index) -> slice | Index:
    """Consecutive positions as a slice, which NumPy takes without a copy."""
    if len(index) and (np.diff(index) == 1).all():
        return slice(int(index[0]), int(index[-1]) + 1)
    return index

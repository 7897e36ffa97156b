"""The model matrix of K linear predictors, and the products that fitting needs of it."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from gamncv.arrays import Array, Index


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
        return len(self.parts[0])

    def take(self, rows: slice | Index) -> Self:
        return type(self)(tuple(part[rows] for part in self.parts), self.columns, self.p)

    def blank(self, n: int) -> Self:
        """Room for n rows."""
        parts = tuple(np.empty((n, part.shape[1])) for part in self.parts)
        return type(self)(parts, self.columns, self.p)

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

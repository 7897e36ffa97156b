"""The covariance of T b, for working coefficients b: that of the coefficients that users see.

Results read it through `MappedCovariance` alone. A matrix X of weights on some coefficients j may
be dense or sparse.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from gamncv.arrays import Array, Index
from gamncv.linalg.factorizations import canonical_root, positive_root, symmetric, triangular_factor
from gamncv.linalg.interface import Covariance
from gamncv.linalg.sparse import Matrix, Sparse, as_dense
from gamncv.runtime import require_room

Columns: TypeAlias = slice | Index
ALL = slice(None)
AT_ONCE = 8_000_000
"""The most numbers in a product that can be made in parts."""


class LinearMap(NamedTuple):
    """A matrix in two forms, of which a covariance uses the one that suits it."""

    times: Callable[[Array], Array]
    matrix: Callable[[], Sparse]
    rows: int = 0
    """Of the largest array that `times` makes, if it should be given few columns at a time."""


class MappedCovariance(ABC):
    @property
    @abstractmethod
    def size(self) -> int: ...

    @abstractmethod
    def root(self, j: Columns = ALL) -> Array:
        """L such that L L' is the covariance of these coefficients."""

    @abstractmethod
    def times(self, B: Array) -> Array: ...

    @abstractmethod
    def variances(self, j: Columns = ALL) -> Callable[[Matrix], Array]:
        """The map from X to the variance of each row of X beta[j]."""

    @abstractmethod
    def draws(self, count: int, random: np.random.Generator, j: Columns = ALL) -> Array:
        """Normal columns with the covariance of these coefficients."""

    def joint(self, X: Matrix, j: Columns = ALL) -> Array:
        """The covariance of a few rows of X beta[j]."""
        found, step = [], max(AT_ONCE // 8 // self.size, 1)
        for start in range(0, X.shape[0], step):
            some = as_dense(X[start : start + step])
            B = np.zeros((self.size, len(some)))
            B[j] = some.T
            found.append(X @ self.times(B)[j])
        return symmetric(np.hstack(found))

    def forms(self, parts: Sequence[Matrix]) -> Array:
        """Each X_i V X_i', (K, K, n), for rows of the model matrix: a matrix for each predictor."""
        raise NotImplementedError

    def variances_of(self, A: LinearMap) -> Array:
        """Of each entry of A beta."""
        return self.forms([A.matrix()])[0, 0]


@dataclass(frozen=True, eq=False)
class ByRoot(MappedCovariance):
    """L L'."""

    L: Array

    @property
    def size(self) -> int:
        return len(self.L)

    def root(self, j: Columns = ALL) -> Array:
        return self.L[j]

    def times(self, B: Array) -> Array:
        return self.L @ (self.L.T @ B)

    def variances(self, j: Columns = ALL) -> Callable[[Matrix], Array]:
        L = self.L[j]
        L = triangular_factor(L.T).T if 0 < 2 * len(L) <= L.shape[1] else L
        return lambda X: np.vecdot(Z := X @ L, Z)

    @cached_property
    def _canonical(self) -> Array:
        return canonical_root(self.L)

    def draws(self, count: int, random: np.random.Generator, j: Columns = ALL) -> Array:
        return self._canonical[j] @ random.standard_normal((count, self.size)).T

    def joint(self, X: Matrix, j: Columns = ALL) -> Array:
        return (Z := X @ self.L[j]) @ Z.T

    def forms(self, parts: Sequence[Matrix]) -> Array:
        roots = [X @ self.L for X in parts]
        return np.array([[np.vecdot(a, b) for b in roots] for a in roots])

    def variances_of(self, A: LinearMap) -> Array:
        some = np.array_split(self.L, 1 + self.L.shape[1] * A.rows // AT_ONCE, axis=1)
        return np.sum([np.vecdot(Z := A.times(L), Z) for L in some], axis=0)


@dataclass(frozen=True, eq=False)
class ByProducts(MappedCovariance):
    """T V T', for a V that is too large to have a root."""

    V: Covariance
    T: Sparse

    @property
    def size(self) -> int:
        return int(self.T.shape[0])

    def root(self, j: Columns = ALL) -> Array:
        T = self.T[j]
        used = np.unique(T.indices)
        require_room("The covariance that is needed is dense, and", len(used))
        return T[:, used] @ self.V.root(used)

    def times(self, B: Array) -> Array:
        return self.T @ (self.V @ (self.T.T @ B))

    def variances(self, j: Columns = ALL) -> Callable[[Matrix], Array]:
        T = self.T[j]
        of_dense = cache(lambda: ByRoot(self.root(j)).variances())
        return lambda X: self.V.variances(X @ T) if sparse.issparse(X) else of_dense()(X)

    def draws(self, count: int, random: np.random.Generator, j: Columns = ALL) -> Array:
        return self.T[j] @ self.V.draws(lambda rows: random.standard_normal((rows, count)))

    def forms(self, parts: Sequence[Matrix]) -> Array:
        return self.V.forms([sparse.csr_array(X) @ self.T for X in parts])


@dataclass(frozen=True, eq=False)
class Extended(MappedCovariance):
    """That of the coefficients and then a few more variables: [V cross; cross' own].

    Any choice j of them is an index that ends with all of those variables.
    """

    V: MappedCovariance
    cross: Array
    own: Array

    @property
    def size(self) -> int:
        return self.V.size + len(self.own)

    def _coefficients(self, j: Columns) -> Index:
        return (chosen := np.arange(self.size)[j])[chosen < self.V.size]

    def root(self, j: Columns = ALL) -> Array:
        L = self.V.root(j := self._coefficients(j))
        size = np.linalg.norm(L, axis=1, keepdims=True)
        size[size == 0] = 1
        shared = np.linalg.lstsq(L / size, self.cross[j] / size)[0].T
        rest = positive_root(self.own - shared @ shared.T)
        return np.block([[L, np.zeros((len(L), len(rest)))], [shared, rest]])

    def times(self, B: Array) -> Array:
        a, b = np.split(B, [self.V.size])
        return np.r_[self.V.times(a) + self.cross @ b, self.cross.T @ a + self.own @ b]

    def variances(self, j: Columns = ALL) -> Callable[[Matrix], Array]:
        first = self.V.variances(j := self._coefficients(j))

        def of(X: Matrix) -> Array:
            A, B = X[:, : len(j)], as_dense(X[:, len(j) :])
            return np.maximum(first(A) + np.vecdot(2 * A @ self.cross[j] + B @ self.own, B), 0)

        return of

    def draws(self, count: int, random: np.random.Generator, j: Columns = ALL) -> Array:
        return ByRoot(self.root(j)).draws(count, random)

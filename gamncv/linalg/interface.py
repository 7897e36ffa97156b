"""What the rest of the package may ask of the model matrix, the Hessian and a covariance.

How they are stored is known only within `linalg`. A storage scheme has a *pattern*: the entries
that X'WX and the penalty may have. Any p x p result is promised only on that pattern, which is all
that a trace with a penalty, or a form x_i' M x_i, can read. The dense scheme's pattern is full.

Think of row i of the model matrix as a K x p matrix X_i, for K linear predictors. Arrays over rows
have the rows last.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, Self

from scipy import sparse

from gamncv.arrays import Array, Index, Mask


class Pairs(NamedTuple):
    """Row i is paired with partner[ptr[i]:ptr[i + 1]]."""

    ptr: Index
    partner: Index

    @property
    def few(self) -> bool:
        """Whether NumPy and SciPy go over them about as fast as a compiled loop would."""
        return len(self.partner) <= 4 * (len(self.ptr) - 1)

    def matrix(self, values: Array) -> sparse.csr_array:
        n = len(self.ptr) - 1
        return sparse.csr_array((values, self.partner, self.ptr), (n, n))


class Symmetric(ABC):
    """A symmetric p x p matrix, such as X'WX or the penalty."""

    # NumPy then leaves `scalar * matrix` and `vector @ matrix` to the methods below.
    __array_ufunc__ = None

    @abstractmethod
    def __add__(self, other: Any) -> Self: ...

    @abstractmethod
    def __mul__(self, factor: float) -> Self: ...

    @abstractmethod
    def __matmul__(self, b: Array) -> Array: ...

    def __rmul__(self, factor: float) -> Self:
        return self * factor

    def __sub__(self, other: Any) -> Self:
        return self + other * -1.0

    def __rmatmul__(self, b: Array) -> Array:
        return (self @ b.T).T

    @abstractmethod
    def diagonal(self) -> Array: ...

    @abstractmethod
    def entries(self, rows: Index, columns: Index) -> Array:
        """At places on the pattern."""

    @abstractmethod
    def with_entries(self, rows: Index, columns: Index, values: Array) -> Self:
        """A matrix of the same pattern that is the sum of these entries alone."""

    @abstractmethod
    def block(self, rows: Index, columns: Index | None = None) -> Array:
        """A submatrix as an array; by default a diagonal block."""

    def affords(self, size: int, most: int) -> bool:
        """Whether a block of this size is cheap to form, if a sparse scheme may form the `most`."""
        return size <= most

    @abstractmethod
    def product_diagonal(self, other: Any) -> Array:
        """The diagonal of the product with another matrix that is zero off the pattern."""

    def trace_with(self, other: Any) -> float:
        """The trace of that product."""
        return float(self.product_diagonal(other).sum())

    @abstractmethod
    def restricted(self, kept: Mask, diagonal: float = 1.0) -> Self:
        """With the other rows and columns those of a multiple of the identity."""

    @abstractmethod
    def factor(self) -> "Factor | None":
        """None unless the matrix is positive definite."""

    def factor_beside(self, known: "Factor | None") -> "Factor | None":
        """The same, reusing what it can of the factor of a nearby matrix."""
        return self.factor()

    @abstractmethod
    def nearest_factor(self) -> "Factor":
        """Of the matrix if it is positive definite; else with its eigenvalues made positive."""

    @abstractmethod
    def positive_part(self, penalty: Any) -> Self:
        """Without negative eigenvalues, in units that its diagonal and the penalty's set."""

    @abstractmethod
    def least_ratio(self, other: Any) -> tuple[float, Array]:
        """The least b'M b / b'(other) b, and the direction b that has it."""


class Factor(ABC):
    """The factorization of a positive definite H, which stands for its inverse."""

    @abstractmethod
    def solve(self, b: Array) -> Array:
        """H^-1 b, for a vector or for the columns of a matrix."""

    @property
    @abstractmethod
    def log_det(self) -> float: ...

    @property
    @abstractmethod
    def selected_inverse(self) -> Symmetric:
        """H^-1 on the pattern."""

    @abstractmethod
    def inverse_block(self, j: Index) -> Array:
        """A diagonal block of H^-1."""

    @abstractmethod
    def sandwich(self, M: Symmetric) -> Symmetric:
        """H^-1 M H^-1 on the pattern."""

    @abstractmethod
    def block_log_det(self, kept: Mask) -> tuple[float, Symmetric]:
        """The log determinant of a diagonal block of H that leaves out few coefficients, and its
        derivative in H."""

    def of_block(self, kept: Mask, *summands: Symmetric) -> "Factor":
        """The factor of `H.restricted(kept)`, where H is the sum of the `summands`."""
        return sum(summands[1:], summands[0]).restricted(kept).nearest_factor()

    def approximate(self, anchor: "Factor | None" = None) -> "Factor":
        """The same solves, with a log determinant that is cheap if the exact one is dear, and its
        derivative as the `selected_inverse`. Both are exact at the matrix of any `anchor`."""
        return self

    @property
    def approximation_error(self) -> float:
        """The size of that in the log determinant, without an anchor."""
        return 0.0

    @property
    def exact(self) -> "Factor":
        """The factor that this one approximates."""
        return self

    def root_slopes(self, changes: Iterable[Any], restore: Callable[[Array], Array]) -> Array:
        """The derivative of R^-1 along each change in H, for the R that is triangular in the
        coordinates to which `restore` maps coefficients. Only the dense scheme has it."""
        raise NotImplementedError

    @abstractmethod
    def hat(self, X: Any) -> "HatMatrix":
        """For some rows of the model matrix."""

    @abstractmethod
    def hat_sandwich(self, Omega: Symmetric) -> Symmetric:
        """H^-1 X'G X H^-1 on the pattern, from a sum of the X'G X that `HatMatrix` gives."""

    @abstractmethod
    def covariance(self, M: Symmetric | None = None) -> "Covariance":
        """H^-1, or H^-1 M H^-1 for a positive semi-definite M."""

    @abstractmethod
    def hat_covariance(self, Omega: Symmetric, metric: Any) -> "Covariance":
        """As `hat_sandwich`, without the eigenvalues that are negative where the matrix of another
        factor, the `metric`, is the identity. That makes the result independent of the basis."""


class HatMatrix(ABC):
    """A = X H^-1 X' for some rows, and the products X'G X that carry a derivative back from A.

    A function of A with derivative G has the derivative -H^-1 X'G X H^-1 in H. The products are
    symmetrized, and are in coordinates of the factor's choosing, so they are only to be added up
    and given back to it.
    """

    @abstractmethod
    def diagonal(self) -> Array:
        """Each row's own block of A, (K, K, n)."""

    @abstractmethod
    def at_pairs(self, pairs: Pairs) -> Array:
        """A between each row's predictors and its partner's, (K, K, pairs)."""

    def root(self) -> Array:
        """Z, (K, n, p), such that A = Z Z'. Only the dense scheme has it."""
        raise NotImplementedError

    def without(self, W: Array) -> tuple[Callable[[Array], Array], float] | None:
        """For a scheme that has no `root`: the map from e to X (H - X'WX)^-1 X'e, and the least
        ratio of that matrix's pivots to H's. It is None unless the matrix is positive definite."""
        raise NotImplementedError

    @abstractmethod
    def gram(self, G: Array) -> Symmetric:
        """For a G that has only each row's own symmetric block, (K, K, n)."""

    @abstractmethod
    def gram_at_pairs(self, G: Array, pairs: Pairs) -> Symmetric:
        """For a G that is zero except at the pairs."""

    @abstractmethod
    def gram_of_sums(
        self, left: Sequence[sparse.csr_array], right: Sequence[sparse.csr_array]
    ) -> Symmetric:
        """For G = L'R, where L and R have a sparse matrix over the rows for each predictor."""

    def gram_of_roots(self, left: Array, right: Array) -> Symmetric:
        """The same, given L Z and R Z for the `root` Z."""
        raise NotImplementedError


class Covariance(ABC):
    """A covariance matrix V of the coefficients."""

    __array_ufunc__ = None

    @abstractmethod
    def __add__(self, other: Any) -> Self: ...

    @abstractmethod
    def __mul__(self, factor: float) -> Self: ...

    def __rmul__(self, factor: float) -> Self:
        return self * factor

    @abstractmethod
    def plus_outer(self, L: Array) -> Self:
        """V + L L'."""

    @abstractmethod
    def root(self, j: slice | Index = slice(None)) -> Array:
        """L such that L L' is the covariance of these coefficients."""

    @property
    @abstractmethod
    def selected(self) -> Symmetric:
        """V on the pattern."""

    @abstractmethod
    def __matmul__(self, b: Array) -> Array: ...

    @abstractmethod
    def forms(self, parts: Sequence[Any]) -> Array:
        """Each X_i V X_i', (K, K, n), for any rows: a sparse (n, p) matrix for each predictor."""

    def variances(self, X: Any) -> Array:
        """The same for one sparse matrix, whose rows may each span any number of groups."""
        return self.forms([X])[0, 0]

    @abstractmethod
    def mapped(self, T: Any, used: slice) -> Any:
        """The `MappedCovariance` of T b, for a `LinearMap` that reads only the `used` part of b."""

    @abstractmethod
    def draws(self, normal: Callable[[int], Array]) -> Array:
        """Normal columns of covariance V. `normal` gives so many rows of standard ones."""


class ModelMatrix(ABC):
    """Some rows of X."""

    columns: tuple[slice | Index, ...]
    """The coefficients that each predictor has."""
    p: int

    @property
    def K(self) -> int:
        return len(self.columns)

    @property
    @abstractmethod
    def n(self) -> int: ...

    @abstractmethod
    def take(self, rows: slice | Index) -> Self: ...

    @abstractmethod
    def joined(self, blocks: Sequence[slice], build: Callable[[slice], Any]) -> Self:
        """A matrix of this width from consecutive blocks of rows."""

    @property
    @abstractmethod
    def dense_width(self) -> int:
        """How many columns `mapped` passes on as arrays."""

    @abstractmethod
    def mapped(self, apply: Callable[[Any], Any]) -> "ModelMatrix":
        """T X, given a linear map T of the rows of arrays and of sparse matrices."""

    @abstractmethod
    def dense(self, k: int, chosen: Mask) -> Array:
        """Some of predictor k's columns, chosen among all p."""

    @abstractmethod
    def times(self, beta: Array) -> Array:
        """X_i beta, (K, n); or for a matrix with r columns, (K, n, r)."""

    @abstractmethod
    def adjoint(self, e: Array) -> Array:
        """The sum of X_i' e_i, (p,); or for e of shape (K, n, r), (p, r)."""

    @abstractmethod
    def sums_of_rows(self, weights: Sequence[sparse.csr_array]) -> Any:
        """The same for each row of some sparse weights, given by predictor. It may be sparse."""

    @abstractmethod
    def gram(self, W: Array) -> Symmetric:
        """The sum of X_i' W_i X_i, for symmetric W_i."""

    @abstractmethod
    def gram_with(self, other: Any) -> Symmetric:
        """X'Y + Y'X, for the same rows of another matrix Y. There must be one predictor."""

    @abstractmethod
    def diagonal(self, M: Symmetric) -> Array:
        """Each X_i M X_i', (K, K, n)."""

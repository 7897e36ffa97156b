"""What every basis is: a recipe that turns data into functions and penalties on them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Protocol, TypeAlias

from gamncv.arrays import Array
from gamncv.table import Block, Table

Knots: TypeAlias = Mapping[str, Sequence[float]]
"""The knots that the user gave, by variable."""


@dataclass(frozen=True)
class Penalty:
    """The wiggliness beta' S beta, which one smoothing parameter multiplies."""

    label: str
    """In a `Smooth`, the name of the smoothing parameter; in an `Expansion`, its suffix."""
    S: Array
    rank: int
    """Known from theory: a threshold on the eigenvalues would be unreliable for large k."""

    def reparameterized(self, M: Array) -> "Penalty":
        """The penalty on gamma, where beta = M gamma."""
        S = M.T @ self.S @ M
        return replace(self, S=(S + S.T) / 2, rank=min(self.rank, len(S)))


class Functions(Protocol):
    """Some functions of the variables, which can be evaluated on any rows."""

    def __call__(self, block: Block) -> Array:
        """A new array with a column for each function."""

    def __matmul__(self, M: Array) -> "Functions":
        """The combinations whose columns are X M, found without touching any rows."""


@dataclass(frozen=True)
class Expansion:
    """A basis as learned from data: f = sum_j beta_j b_j, and the penalties on beta."""

    functions: Functions
    penalties: tuple[Penalty, ...]
    size: int
    null_dim: int
    """The dimension of the space that no penalty touches."""

    def reparameterized(self, M: Array) -> "Expansion":
        """The expansion in gamma, where beta = M gamma.

        If M has fewer columns than rows, the directions lost are taken to be unpenalized ones
        for as long as there are any, as they are under a centring constraint.
        """
        size = M.shape[1]
        penalties = tuple(penalty.reparameterized(M) for penalty in self.penalties)
        null_dim = max(self.null_dim - (self.size - size), 0)
        return Expansion(self.functions @ M, penalties, size, null_dim)


class Basis(Protocol):
    """The settings of a term, checked but not yet applied to data."""

    def learn(self, table: Table, knots: Knots) -> Expansion:
        """The raw functions and penalties, before any scaling, constraint or `by`."""


class NamedBasis(Basis, Protocol):
    """A basis that `bs=` can ask for, alone in `s()` or as a margin of `te()`."""

    cardinal: ClassVar[bool]
    """Whether the coefficients are the function's values at the knots."""

    def __init__(self, term: str, variables: tuple[str, ...], k: int | None, m: int | None):
        """Raise a FormulaError, naming `term`, if the settings do not suit the basis."""

    @property
    def variables(self) -> tuple[str, ...]: ...

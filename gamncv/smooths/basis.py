"""What every basis is: a recipe that turns data into functions and penalties on them."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import zip_longest
from typing import Any, ClassVar, Protocol, TypeAlias

from gamncv.arrays import Array
from gamncv.errors import FormulaError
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
    scaling: float = 1.0
    """The factor by which S exceeds the basis's own, which variance components undo."""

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
    centred: bool = True
    """Whether the term is made to sum to zero over the data, so as not to repeat the intercept."""
    constraint: Array | None = None
    """Z of a constraint beta = Z gamma of the basis's own, applied once penalties are scaled."""

    def reparameterized(self, M: Array) -> "Expansion":
        """The expansion in gamma, where beta = M gamma.

        If M has fewer columns than rows, the directions lost are taken to be unpenalized ones
        for as long as there are any, as they are under a centring constraint.
        """
        size = M.shape[1]
        penalties = tuple(penalty.reparameterized(M) for penalty in self.penalties)
        null_dim = max(self.null_dim - (self.size - size), 0)
        functions = self.functions @ M
        return replace(self, functions=functions, penalties=penalties, size=size, null_dim=null_dim)


class Recipe(Protocol):
    """The settings of a term, checked but not yet applied to data."""

    def learn(self, table: Table, knots: Knots) -> Expansion:
        """The raw functions and penalties, before any scaling, constraint or `by`."""


@dataclass(frozen=True)
class Basis(ABC):
    """A recipe that `bs=` can ask for, alone in `s()` or as a margin of a tensor product.

    In `__post_init__`, a basis raises a FormulaError if the settings do not suit it.
    `SimpleBasis` is the short way to write one.

    >>> from gamncv.smooths import Basis, Spec
    >>> basis = Spec("s", ("x",), options={"bs": "ps", "m": (2, 1)}).basis()
    >>> isinstance(basis, Basis), basis.term, basis.m
    (True, 's(x)', (2, 1))
    """

    term: str
    """The term's label, for messages."""
    variables: tuple[str, ...]
    k: int | None = None
    m: tuple[float | None, ...] = ()
    """As it was written: empty by default, and with None for NA."""
    xt: Mapping[str, Any] = field(default_factory=dict)
    linked: bool = False
    """Whether the term has an `id`."""

    extras: ClassVar[tuple[str, ...]] = ()
    """The keys that `xt` may have."""
    cardinal: ClassVar[bool] = False
    """Whether the coefficients are already the function's values, at knots or at levels."""
    periodic: ClassVar[bool] = False
    """Whether the functions may take the same values at the two ends of the data."""

    @abstractmethod
    def learn(self, table: Table, knots: Knots) -> Expansion:
        """The raw functions and penalties, before any scaling, constraint or `by`."""

    def settings(self, *defaults: float) -> tuple[float, ...]:
        """The entries of `m`, with these defaults for any that are left out or NA."""
        if len(self.m) > len(defaults):
            most = "a single value" if len(defaults) == 1 else f"at most {len(defaults)} values"
            raise FormulaError(f"In {self.term}, m must be {most}, not {self.m!r}.")
        return tuple(default if m is None else m for m, default in zip_longest(self.m, defaults))

    @property
    def order(self) -> int | None:
        """`m` for a basis that takes one whole number. As in mgcv, 0 asks for the default."""
        (m,) = self.settings(0)
        if not (m >= 0 and float(m).is_integer()):
            raise FormulaError(f"In {self.term}, m must be a positive whole number, not {m!r}.")
        return int(m) if m else None

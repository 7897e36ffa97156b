"""What every basis is: a recipe that turns data into functions and penalties on them."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from inspect import isabstract
from itertools import zip_longest
from typing import Any, ClassVar, NamedTuple, Protocol, TypeAlias, TypeVar

import numpy as np
from scipy import sparse

from gamncv.arrays import Array
from gamncv.data.table import Block, Table
from gamncv.errors import FormulaError
from gamncv.linalg.sparse import Matrix, as_dense
from gamncv.runtime import require_room

Knots: TypeAlias = Mapping[str, Sequence[float]]
"""The knots that the user gave, by variable."""

MAX_ORDER = 100


@dataclass(frozen=True)
class Penalty:
    """The wiggliness beta' S beta, which one smoothing parameter multiplies."""

    label: str
    """In a `Smooth`, the name of the smoothing parameter; in an `Expansion`, its suffix."""
    S: Matrix
    """Only that of a large map is sparse."""
    rank: int
    """Known from theory: a threshold on the eigenvalues would be unreliable for large k."""
    scaling: float = 1.0
    """The factor by which S exceeds the basis's own, which variance components undo."""
    repeats: int = 1
    """The whole matrix has so many copies of S along its diagonal, one for each level."""

    def whole(self) -> Array:
        if self.repeats == 1 and not sparse.issparse(self.S):
            return self.S
        require_room("A term", self.repeats * self.S.shape[0])
        return np.kron(np.eye(self.repeats), as_dense(self.S))

    def reparameterized(self, M: Array) -> "Penalty":
        """The penalty on gamma, where beta = M gamma."""
        S = M.T @ self.whole() @ M
        return replace(self, S=(S + S.T) / 2, rank=min(self.rank, len(S)), repeats=1)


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

    def check_order(self, m: float) -> None:
        """For a degree or an order of derivative, on which the size of the basis depends."""
        if m > MAX_ORDER:
            raise FormulaError(
                f"In {self.term}, m asks for an order of {m:g}, and the limit is {MAX_ORDER}. "
                "Orders from 1 to 4 are usual; for a more flexible curve, raise k."
            )

    @property
    def order(self) -> int | None:
        """`m` for a basis that takes one whole number. As in mgcv, 0 asks for the default."""
        (m,) = self.settings(0)
        if not (m >= 0 and float(m).is_integer()):
            raise FormulaError(f"In {self.term}, m must be a positive whole number, not {m!r}.")
        self.check_order(m)
        return int(m) if m else None


B = TypeVar("B", bound=Basis)

BASES: dict[str, type[Basis]] = {}
"""By `bs` name. The package's `__init__` lists the built-in ones."""

BUILT_IN: set[str] = set()


def register(bs: str) -> Callable[[type[B]], type[B]]:
    """Make a class decorator that lets formulas ask for a basis by name.

    Parameters
    ----------
    bs : str
        The name. Registering it again replaces the earlier class, but a built-in name is refused.

    Returns
    -------
    callable
        The decorator.

    See Also
    --------
    SimpleBasis : The class to derive from.

    Examples
    --------
    >>> import numpy as np
    >>> from gamncv.smooths import SimpleBasis, register
    >>> @register("bumps")
    ... class Bumps(SimpleBasis):
    ...     def columns(self, x, knots):
    ...         return np.exp(-(((x[:, None] - knots) / np.diff(knots).mean()) ** 2))
    ...
    ...     def penalty(self, knots):
    ...         return np.eye(len(knots))
    """
    if not isinstance(bs, str) or not bs:
        raise FormulaError("register needs the name that bs= is to use, as in @register('mine').")
    if bs in BUILT_IN:
        raise FormulaError(f"bs='{bs}' is built in. Register your basis under another name.")

    def add(basis: type[B]) -> type[B]:
        if not (isinstance(basis, type) and issubclass(basis, Basis)):
            raise FormulaError(f"bs='{bs}' must be a subclass of SimpleBasis, not {basis!r}.")
        if isabstract(basis):
            missing = " and ".join(sorted(basis.__abstractmethods__))
            raise FormulaError(f"{basis.__name__} must define {missing} to serve as bs='{bs}'.")
        BASES[bs] = basis
        return basis

    return add


def find_basis(term: str, bs: str) -> type[Basis]:
    if bs in BASES:
        return BASES[bs]
    raise FormulaError(f"In {term}, there is no basis bs='{bs}'. Use one of {', '.join(BASES)}.")


class Spectrum(NamedTuple):
    values: Array
    """The positive eigenvalues, in descending order."""
    vectors: Array
    null: Array
    """An orthonormal basis of the rest."""


def spectrum(penalty: Penalty) -> Spectrum:
    """Rounding would choose the null basis, so we do: the unpenalized coefficients if there are
    such, and otherwise vectors that start with as many zeros as they can, the most first."""
    S, rank = penalty.whole(), penalty.rank
    values, vectors = np.linalg.eigh(S)
    values, vectors = values[::-1], vectors[:, ::-1]
    null, free = vectors[:, rank:], S.diagonal() == 0
    if free.sum() == len(S) - rank:
        null = np.eye(len(S))[:, free]
    else:
        null = null @ np.linalg.qr(null[: null.shape[1]].T)[0][:, ::-1]
    positive = np.maximum(values[:rank], values[0] * np.finfo(float).eps)
    return Spectrum(positive, vectors[:, :rank], null)


def null_space(penalties: Sequence[Penalty], size: int, null_dim: int) -> Array:
    """An orthonormal basis of what none of the penalties touches."""
    total = sum((penalty.whole() for penalty in penalties), np.zeros((size, size)))
    return np.linalg.eigh(total)[1][:, :null_dim]

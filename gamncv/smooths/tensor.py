"""Tensor product smooths: te(), ti() and t2()."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import reduce
from itertools import product
from math import prod

import numpy as np

from gamncv.arrays import Array
from gamncv.data.table import Block, Table
from gamncv.errors import FormulaError, warn
from gamncv.runtime import require_room
from gamncv.smooths.basis import Basis, Expansion, Functions, Knots, Penalty, spectrum
from gamncv.smooths.checks import learn_checked
from gamncv.smooths.constraints import orthogonal_complement, standardized
from gamncv.smooths.kernel_sums import PANEL_ROWS, for_panels
from gamncv.smooths.radial import LowRank

MAX_CONDITION = np.finfo(float).eps ** -0.66
"""Inverting a matrix worse than this would leave under a third of the digits."""
CACHE_ENTRIES = 131_072
"""Products formed at once: few enough to stay in the cache until they are combined."""


@dataclass(frozen=True)
class Products:
    """Every product of one function from each margin, the last margin varying fastest."""

    margins: tuple[Functions, ...]
    combinations: Array | None = None

    def __call__(self, block: Block) -> Array:
        M, (first, *others) = self.combinations, self.margins
        if M is not None and M.shape[1] == 1 and len(others) == 1:
            last = others[0](block)
            return np.vecdot(first(block) @ M.reshape(-1, last.shape[1]), last)[:, None]
        # Transposed, so that NumPy's inner loops run over the many rows and not the few functions.
        margins = [np.ascontiguousarray(margin(block).T) for margin in self.margins]
        if M is None:
            return reduce(_column_kronecker, margins).T
        n = margins[0].shape[1]
        X = np.empty((n, M.shape[1]))

        def fill(rows: slice) -> None:
            raw = reduce(_column_kronecker, (margin[:, rows] for margin in margins))
            np.matmul(raw.T, M, out=X[rows])

        for_panels(fill, n, max(CACHE_ENTRIES // len(M), PANEL_ROWS))
        return X

    def sums(self, block: Block) -> tuple[Array, float]:
        """Of the columns before they are combined, and the largest absolute sum of a row."""
        *firsts, last = margins = [margin(block) for margin in self.margins]
        head = (
            reduce(_column_kronecker, (X.T for X in firsts)) if firsts else np.ones((1, len(last)))
        )
        return (head @ last).ravel(), np.max(prod(np.abs(X) @ np.ones(X.shape[1]) for X in margins))

    def __matmul__(self, M: Array) -> "Products":
        return replace(self, combinations=M if self.combinations is None else self.combinations @ M)


@dataclass(frozen=True)
class Tensor:
    """A smooth with one penalty for each margin, and so indifferent to the margins' units.

    Penalty j is I x ... x S_j x ... x I: margin j's wiggliness, summed over the coefficients of
    the others. That is easiest to interpret when those are function values, so with `by_values`
    (mgcv's `np`) every margin of one variable is expressed that way.
    """

    term: str
    margins: tuple[Basis, ...]
    by_values: bool
    fixed: tuple[bool, ...]
    """Which margins go unpenalized."""
    centred: tuple[bool, ...] | None
    """For ti(), which margins lose their constant, and with it the others' main effect."""
    point: Mapping[str, float] | None
    """Where those margins are zero, if not on average."""

    def learn(self, table: Table, knots: Knots) -> Expansion:
        margins = [self._margin(j, table, knots) for j in range(len(self.margins))]
        sizes = [margin.size for margin in margins]
        require_room(self.term, prod(sizes))
        penalties, null_dims = [], sizes.copy()
        for j, margin in enumerate(margins):
            if not self.fixed[j]:
                (penalty,), null_dims[j] = margin.penalties, margin.null_dim
                S = penalty.whole() / np.linalg.eigvalsh(penalty.S)[-1]
                before, after = prod(sizes[:j]), prod(sizes[j + 1 :])
                S = np.kron(np.eye(before), np.kron(S, np.eye(after)))
                penalties.append(Penalty("", S, before * penalty.rank * after))
        functions = Products(tuple(margin.functions for margin in margins))
        centred = self.centred is None and all(margin.centred for margin in margins)
        return Expansion(functions, tuple(penalties), prod(sizes), prod(null_dims), centred)

    def _margin(self, j: int, table: Table, knots: Knots) -> Expansion:
        basis = self.margins[j]
        margin = learn_margin(basis, table, knots)
        if self.centred and self.centred[j]:
            point = self.point and {name: self.point[name] for name in basis.variables}
            margin = standardized(margin, table, point=point)
        if not self.by_values or basis.cardinal or len(basis.variables) > 1:
            return margin
        (name,) = basis.variables
        B = margin.functions({name: np.linspace(*table.range(name), margin.size)})
        sizes = np.ones(margin.size)
        if isinstance(basis, LowRank):  # whose columns may have the variable's units
            sizes = np.linalg.norm(B, axis=0) + np.finfo(float).tiny
        if np.linalg.cond(B / sizes) > MAX_CONDITION:
            if basis.periodic:  # the first and last of those values are one
                return margin
            warn(
                f"'{name}' is too unevenly spread for its margin of {self.term} to be expressed by "
                "its values, so it is left as with np=FALSE. Transform it, or use bs='cr'."
            )
            return margin
        return margin.reparameterized(np.linalg.inv(B / sizes) / sizes[:, None])


def learn_margin(basis: Basis, table: Table, knots: Knots) -> Expansion:
    margin = learn_checked(basis, table, knots)
    if len(margin.penalties) != 1 or margin.constraint is not None:
        raise FormulaError(
            f"In {basis.term}, the margin of {', '.join(basis.variables)} has several penalties "
            "or a constraint of its own, so it cannot enter a product. Use bs='cr' or 'tp' for it."
        )
    return margin


def _column_kronecker(A: Array, B: Array) -> Array:
    return (A[:, None] * B).reshape(len(A) * len(B), A.shape[1])


@dataclass(frozen=True)
class SeparableTensor:
    """Each margin is split into a penalized part "r", whose penalty is the identity, and the rest,
    "n". Every product of parts that includes an "r" is a block with a ridge penalty of its own.
    """

    term: str
    margins: tuple[Basis, ...]
    full: bool
    """Whether each unpenalized function is a part by itself."""
    orders: tuple[int, ...]
    """If any are given, only blocks with so many penalized parts are kept."""

    def learn(self, table: Table, knots: Knots) -> Expansion:
        margins = [learn_margin(basis, table, knots) for basis in self.margins]
        require_room(self.term, prod(margin.size for margin in margins))
        parts = [self._parts(margin, table) for margin in margins]
        blocks = {
            "".join(names): reduce(np.kron, map(dict.__getitem__, parts, names))
            for names in (backwards[::-1] for backwards in product(*parts[::-1]))
            if not self.orders or names.count("r") in self.orders
        }
        if not blocks:
            raise FormulaError(f"In {self.term}, ord leaves no columns. Remove it.")
        order = sorted(blocks, key=lambda name: "r" not in name)
        owner = np.repeat(order, [blocks[name].shape[1] for name in order])
        penalties = tuple(
            Penalty(name, np.diag(1.0 * (owner == name)), blocks[name].shape[1])
            for name in order
            if "r" in name
        )
        functions = Products(tuple(margin.functions for margin in margins))
        functions = functions @ np.hstack([blocks[name] for name in order])
        null_dim = len(owner) - sum(penalty.rank for penalty in penalties)
        Z = _centring(table.mean(functions), null_dim) if null_dim else None
        return Expansion(functions, penalties, len(owner), null_dim, False, Z)

    def _parts(self, margin: Expansion, table: Table) -> dict[str, Array]:
        """The coefficients of each part's functions, whose mean square is one."""

        def moments(block: Block) -> Array:
            X = margin.functions(block)
            return np.vstack([X.T @ X, X.sum(axis=0)])

        sums = sum(table.map(moments)) / table.n
        squares, means = sums[:-1], sums[-1]  # type: ignore[index]

        def scaled(M: Array) -> Array:
            return M / np.sqrt(np.trace(M.T @ squares @ M) / M.shape[1])

        values, vectors, N = spectrum(margin.penalties[0])
        parts = {"r": scaled(vectors / np.sqrt(values))}
        if N.size:
            N = N / np.sqrt(np.diag(N.T @ squares @ N))
            N = scaled(N @ np.linalg.eigh(N.T @ (squares - np.outer(means, means)) @ N)[1])
            alone = {str(j + 1): N[:, [j]] for j in range(N.shape[1])}
            parts |= alone if self.full else {"n": N}
        return parts


def _centring(means: Array, null_dim: int) -> Array:
    """Z such that X Z sums to zero. Only the last, unpenalized coefficients pay for it, which
    keeps the penalties diagonal."""
    rank, c = len(means) - null_dim, means[-null_dim:]
    Z = np.eye(len(means), len(means) - 1)
    Z[rank:, rank:] = orthogonal_complement(c)
    Z[rank:, :rank] = -np.outer(c, means[:rank]) / (c @ c)
    return Z

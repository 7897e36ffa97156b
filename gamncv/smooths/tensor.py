"""te() and ti(): tensor products of marginal bases (Wood 2006, Biometrics 62, 1025-1036)."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import reduce
from math import prod

import numpy as np

from gamncv.arrays import Array
from gamncv.errors import FormulaError, warn
from gamncv.memory import require_room
from gamncv.smooths import contract
from gamncv.smooths.basis import Basis, Expansion, Functions, Knots, Penalty
from gamncv.smooths.constraints import standardized
from gamncv.smooths.low_rank import LowRank
from gamncv.smooths.products import PANEL_ROWS, for_panels
from gamncv.table import Block, Table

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
        # Transposed, so that NumPy's inner loops run over the many rows and not the few functions.
        margins = [np.ascontiguousarray(margin(block).T) for margin in self.margins]
        M = self.combinations
        if M is None:
            return reduce(_column_kronecker, margins).T
        n = margins[0].shape[1]
        X = np.empty((n, M.shape[1]))

        def fill(rows: slice) -> None:
            raw = reduce(_column_kronecker, (margin[:, rows] for margin in margins))
            np.matmul(raw.T, M, out=X[rows])

        for_panels(fill, n, max(CACHE_ENTRIES // len(M), PANEL_ROWS))
        return X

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
                S = penalty.S / np.linalg.eigvalsh(penalty.S)[-1]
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
    margin = contract.learn(basis, table, knots)
    if len(margin.penalties) != 1 or margin.constraint is not None:
        raise FormulaError(
            f"In {basis.term}, the margin of {', '.join(basis.variables)} has several penalties "
            "or a constraint of its own, so it cannot enter a product. Use bs='cr' or 'tp' for it."
        )
    return margin


def _column_kronecker(A: Array, B: Array) -> Array:
    return (A[:, None] * B).reshape(len(A) * len(B), A.shape[1])

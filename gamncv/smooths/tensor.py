"""te(): tensor products of marginal bases (Wood 2006, Biometrics 62, 1025-1036)."""

from dataclasses import dataclass, replace
from functools import reduce
from math import prod

import numpy as np

from gamncv.arrays import Array
from gamncv.errors import warn
from gamncv.memory import require_room
from gamncv.smooths.basis import Expansion, Functions, Knots, NamedBasis, Penalty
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
    margins: tuple[NamedBasis, ...]
    by_values: bool

    def learn(self, table: Table, knots: Knots) -> Expansion:
        margins = [self._learn_margin(margin, table, knots) for margin in self.margins]
        sizes = [margin.size for margin in margins]
        require_room(self.term, prod(sizes))
        penalties = []
        for j, margin in enumerate(margins):
            (penalty,) = margin.penalties
            S = penalty.S / np.linalg.eigvalsh(penalty.S)[-1]
            before, after = prod(sizes[:j]), prod(sizes[j + 1 :])
            S = np.kron(np.eye(before), np.kron(S, np.eye(after)))
            suffix = str(j + 1) if len(margins) > 1 else ""
            penalties.append(Penalty(suffix, S, before * penalty.rank * after))
        functions = Products(tuple(margin.functions for margin in margins))
        null_dim = prod(margin.null_dim for margin in margins)
        return Expansion(functions, tuple(penalties), prod(sizes), null_dim)

    def _learn_margin(self, basis: NamedBasis, table: Table, knots: Knots) -> Expansion:
        margin = basis.learn(table, knots)
        if not self.by_values or basis.cardinal or len(basis.variables) > 1:
            return margin
        (name,) = basis.variables
        B = margin.functions({name: np.linspace(*table.range(name), margin.size)})
        if np.linalg.cond(B) > MAX_CONDITION:
            warn(
                f"'{name}' is too unevenly spread for its margin of {self.term} to be expressed by "
                "its values, so it is left as with np=FALSE. Transform it, or use bs='cr'."
            )
            return margin
        return margin.reparameterized(np.linalg.inv(B))


def _column_kronecker(A: Array, B: Array) -> Array:
    return (A[:, None] * B).reshape(len(A) * len(B), A.shape[1])

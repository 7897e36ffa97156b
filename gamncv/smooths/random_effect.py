"""bs="re": random intercepts and slopes."""

from dataclasses import dataclass

import numpy as np

from gamncv.errors import DataError, FormulaError, warn
from gamncv.memory import require_room
from gamncv.smooths.basis import Expansion, Knots, Penalty
from gamncv.smooths.grouped import ByLevel, Grouped, Slope, cells
from gamncv.table import Table


@dataclass(frozen=True)
class RandomEffect(Grouped):
    """A coefficient for each combination of the factors' levels, times the numeric variables.

    The penalty is the identity, which makes the coefficients independent normal draws, unless
    `xt` gives the matrices S of their precision.
    """

    extras = ("S", "rank")
    cardinal = True
    new_levels = "zero"

    def __post_init__(self) -> None:
        if "S" in self.xt:
            given = self.xt["S"]
            several = isinstance(given, tuple | list) and given and np.ndim(given[0]) == 2
            matrices = tuple(self.matrix("S", S) for S in (given if several else [given]))
            object.__setattr__(self, "xt", {**self.xt, "S": matrices})
        elif self.xt:
            raise FormulaError(f"In {self.term}, xt has a rank but no S. Remove it.")

    def learn(self, table: Table, knots: Knots) -> Expansion:
        factors = self.factors(table, knots)[::-1]  # as in R, the first varies fastest
        size = cells(factors)
        require_room(self.term, size)
        self._check(table, {factor.name for factor in factors}, size)
        penalties, null_dim = self._given(size) if self.xt else (_ridge(size), 0)
        functions = ByLevel(factors, Slope(self.variables))
        return Expansion(functions, penalties, size, null_dim, centred=False)

    def _check(self, table: Table, factors: set[str], size: int) -> None:
        for name in self.variables:
            if name not in factors and table.range(name) == (0, 0):
                raise DataError(f"{self.term} is zero, because '{name}' is. Remove the term.")
        # A tensor product hands k and m to all its margins, whether or not they were meant.
        if self.term.startswith("s") and (self.m or self.k not in (None, size)):
            warn(f"k and m have no effect on the random effect {self.term}. Remove them.")

    def _given(self, size: int) -> tuple[tuple[Penalty, ...], int]:
        penalties = tuple(self.given_penalty("S", S, size) for S in self.xt["S"])
        ranks = [penalty.rank for penalty in penalties]
        if np.ravel(self.xt.get("rank", ranks)).tolist() != ranks:
            raise FormulaError(f"In {self.term}, the ranks of xt's S are {ranks}. Remove its rank.")
        total = sum(penalty.S / np.abs(penalty.S).max() for penalty in penalties)
        return penalties, size - self.given_penalty("S", total, size).rank


def _ridge(size: int) -> tuple[Penalty]:
    return (Penalty("", np.eye(size), size),)

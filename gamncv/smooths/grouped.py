"""What the bases of factors share: a set of functions that is repeated for each level."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from math import prod
from typing import Any, ClassVar, Literal, TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse

from gamncv.arrays import Array, Index
from gamncv.errors import DataError, FormulaError
from gamncv.smooths.basis import Basis, Knots, Penalty
from gamncv.smooths.smooth import Smooth
from gamncv.table import Block, Table

NewLevels: TypeAlias = Literal["refused", "zero", "looked up"]
"""What a term makes of a level that the data did not have."""


@dataclass(frozen=True)
class Factor:
    name: str
    levels: tuple[str, ...]

    def codes(self, block: Block) -> Index:
        """Each row's place among the levels, or -1. A block of new data may have more of them."""
        values = block[self.name]
        return pd.Index(self.levels, dtype=object).get_indexer(values.categories)[values.codes]


@dataclass(frozen=True)
class Slope:
    """One function: the product of those variables that are numbers, or 1 if none is."""

    variables: tuple[str, ...]

    def __call__(self, block: Block) -> Array:
        columns = [block[name] for name in self.variables]
        numbers = [column for column in columns if not isinstance(column, pd.Categorical)]
        return prod(numbers, start=np.ones(len(columns[0])))[:, None]


@dataclass(frozen=True)
class ByLevel:
    """The functions `within`, once for each combination of levels and zero in all the others.

    They vary fastest, and the first factor slowest. A row with an unknown level is all zeros.
    """

    factors: tuple[Factor, ...]
    within: Callable[[Block], Array]
    combinations: Array | None = None

    def __call__(self, block: Block) -> Array:
        X = self.repeated(block)
        return X.toarray() if self.combinations is None else X @ self.combinations

    def __matmul__(self, M: Array) -> "ByLevel":
        return replace(self, combinations=M if self.combinations is None else self.combinations @ M)

    def repeated(self, block: Block) -> sparse.csr_array:
        """The columns before they are combined."""
        values = self.within(block)
        n, k = values.shape
        cell, known = np.zeros(n, dtype=int), np.ones(n, dtype=bool)
        for factor in self.factors:
            codes = factor.codes(block)
            cell, known = cell * len(factor.levels) + codes, known & (codes >= 0)
        columns = k * cell[known, None] + np.arange(k)
        entries = values[known].ravel(), columns.ravel(), k * np.r_[0, np.cumsum(known)]
        return sparse.csr_array(entries, (n, k * cells(self.factors)))


@dataclass(frozen=True)
class Grouped(Basis):
    """A basis that has factors among its variables."""

    new_levels: ClassVar[NewLevels] = "refused"

    def factors(self, table: Table, knots: Knots) -> tuple[Factor, ...]:
        head = table.head()
        names = [name for name in self.variables if isinstance(head[name], pd.Categorical)]
        for name in filter(knots.__contains__, names):
            raise FormulaError(f"There are knots for '{name}', which is a factor. Remove them.")
        return tuple(Factor(name, tuple(head[name].categories)) for name in names)

    def needs_factor(self) -> DataError:
        *others, last = self.variables
        found = "all its variables are numbers" if others else f"'{last}' holds numbers"
        return DataError(
            f"{self.term} needs a factor, but {found}. Write factor() around the one that labels "
            f"the groups, as in factor({last}), or convert it with .astype('category')."
        )

    def given_penalty(self, key: str, S: Any, size: int) -> Penalty:
        """A matrix from `xt`, checked."""
        S, what = self.matrix(key, S), f"In {self.term}, xt's {key}"
        if S.shape != (size, size):
            raise FormulaError(
                f"{what} is {len(S)} x {S.shape[1]}, but the term has {size} coefficients. "
                "Give a row and a column for each."
            )
        values = np.linalg.eigvalsh(S)
        # A matrix that was computed, or read from a file, is exact only to some digits.
        rounding = np.finfo(float).eps ** 0.8 * np.abs(values).max()
        if np.abs(S - S.T).max() > rounding or values[0] < -rounding or not values[-1] > 0:
            raise FormulaError(
                f"{what} is zero, asymmetric or has a negative eigenvalue. Give a precision matrix."
            )
        return Penalty("", (S + S.T) / 2, int((values > rounding).sum()))

    def matrix(self, key: str, given: Any) -> Array:
        problem = f"In {self.term}, xt's {key} must be a matrix of finite numbers."
        try:
            S = np.array(given.toarray() if sparse.issparse(given) else given, dtype=float)
        except (TypeError, ValueError):
            raise FormulaError(problem) from None
        if S.ndim != 2 or not np.isfinite(S).all():
            raise FormulaError(problem)
        return S


def cells(factors: tuple[Factor, ...]) -> int:
    """How many combinations of levels there are."""
    return prod(len(factor.levels) for factor in factors)


def new_levels(smooth: Smooth, key: str) -> NewLevels:
    """For one of a smooth's inputs. In a tensor product, that variable's margin decides."""
    margins: Any = getattr(smooth.basis, "margins", (smooth.basis,))
    owners = dict(zip(smooth.variables, (m for m in margins for _ in m.variables), strict=True))
    owner = None if key == smooth.by else owners[key]
    return owner.new_levels if isinstance(owner, Grouped) else "refused"

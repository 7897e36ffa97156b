"""Functions that are repeated for each level of some factors."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from math import prod

import numpy as np
import pandas as pd
from scipy import sparse

from gamncv.arrays import OBJECT, Array, Index
from gamncv.data.table import Block
from gamncv.linalg.sparse import Matrix, as_dense


@dataclass(frozen=True)
class Levels:
    name: str
    levels: tuple[str, ...]

    def codes(self, block: Block) -> Index:
        """Each row's place among the levels, or -1. A block of new data may have more of them."""
        values = block[self.name]
        # Every block of a table has the same categories, and matching thousands of them is slow.
        categories, places = vars(self).get("_matched", (None, None))
        if categories is not values.categories:
            places = pd.Index(self.levels, dtype=OBJECT).get_indexer(values.categories)
            vars(self)["_matched"] = values.categories, places
        return places[values.codes]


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

    factors: tuple[Levels, ...]
    within: Callable[[Block], Array]
    combinations: Matrix | None = None

    def __call__(self, block: Block) -> Array:
        return as_dense(self.compressed(block))

    @property
    def is_sparse(self) -> bool:
        return self.combinations is None or sparse.issparse(self.combinations)

    def compressed(self, block: Block) -> Matrix:
        """The columns, without their zeros if it `is_sparse`."""
        X = self.repeated(block)
        return X if self.combinations is None else X @ self.combinations

    def __matmul__(self, M: Array) -> "ByLevel":
        return replace(self, combinations=M if self.combinations is None else self.combinations @ M)

    def sums(self, block: Block) -> tuple[Array, float]:
        """Of the columns before they are combined, and the largest absolute sum of a row."""
        values, size, level = self.within(block), cells(self.factors), self.level(block)
        totals = [np.bincount(level + 1, x, size + 1)[1:] for x in values.T]
        return np.transpose(totals).ravel(), np.abs(values).sum(axis=1).max()

    def level(self, block: Block) -> Index:
        """The number of each row's combination of levels, or -1 if one of them is unknown."""
        n = len(next(iter(block.values())))
        cell, known = np.zeros(n, dtype=int), np.ones(n, dtype=bool)
        for factor in self.factors:
            codes = factor.codes(block)
            cell, known = cell * len(factor.levels) + codes, known & (codes >= 0)
        return np.where(known, cell, -1)

    def repeated(self, block: Block) -> sparse.csr_array:
        """The columns before they are combined."""
        return packed(self.within(block), self.level(block), cells(self.factors))


def packed(values: Array, level: Index, count: int) -> sparse.csr_array:
    """Each row's values in the columns of its level, of which there are `count`. -1 has none."""
    (n, k), known = values.shape, level >= 0
    columns = k * level[known, None] + np.arange(k)
    entries = values[known].ravel(), columns.ravel(), k * np.r_[0, np.cumsum(known)]
    return sparse.csr_array(entries, (n, k * count))


def cells(factors: tuple[Levels, ...]) -> int:
    """How many combinations of levels there are."""
    return prod(len(factor.levels) for factor in factors)

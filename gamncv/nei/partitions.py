"""Folds that split the rows into parts, and predict each part from the others."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from gamncv.arrays import Mask
from gamncv.errors import NeighbourhoodError
from gamncv.nei.arguments import Names, call, column_names, whole_number
from gamncv.nei.base import Neighbourhood
from gamncv.nei.columns import group_labels
from gamncv.nei.folds import Folds, Purpose, assemble
from gamncv.nei.rowsets import RowSets


def groups(column: Names) -> Neighbourhood:
    """To predict a row, leave out every row with the same value of `column`.

    With a list of columns, a group is a combination of their values. Rows in one group are taken
    to be correlated, and rows in different groups to be independent.

    >>> [test.tolist() for _, test in groups("site").split({"site": ["a", "b", "a"]})]
    [[0, 2], [1]]
    """
    return Groups(column_names(column, "`column`"))


def kfold(k: int, seed: int = 0) -> Neighbourhood:
    """Deal the complete rows at random into `k` folds, and predict each from the others.

    The folds differ in size by at most one row. They say nothing about correlation.

    >>> kfold(3).get_n_splits(range(10))
    3
    """
    return KFold(whole_number(k, "The number of folds", 2), whole_number(seed, "`seed`", 0))


@dataclass(frozen=True, repr=False)
class Groups(Neighbourhood):
    names: tuple[str, ...]

    @property
    def columns(self) -> tuple[str, ...]:
        return self.names

    @property
    def within(self) -> tuple[str, ...]:
        return self.names

    def _folds(self, frame: pd.DataFrame, complete: Mask) -> Folds:
        labels = group_labels(frame, complete, self.names)
        parts = RowSets.from_labels(labels)
        return assemble(parts, parts, len(labels), Purpose.NEIGHBOURS)

    def __repr__(self) -> str:
        return call("groups", self.names)


@dataclass(frozen=True, repr=False)
class KFold(Neighbourhood):
    k: int
    seed: int

    def _folds(self, frame: pd.DataFrame, complete: Mask) -> Folds:
        n = int(complete.sum())
        if self.k > n:
            raise NeighbourhoodError(
                f"{self!r} needs {self.k} complete rows, but the data have {n}. Use k={n} or less."
            )
        parts = RowSets.from_labels(np.random.default_rng(self.seed).permutation(n) % self.k)
        return assemble(parts, parts, n, Purpose.VALIDATION)

    def __repr__(self) -> str:
        return call("kfold", self.k, seed=self.seed)


@dataclass(frozen=True, repr=False)
class LeaveOneOut(Neighbourhood):
    def _folds(self, frame: pd.DataFrame, complete: Mask) -> Folds:
        n = int(complete.sum())
        rows = RowSets.singletons(np.arange(n))
        return assemble(rows, rows, n, Purpose.NEIGHBOURS)

    def __repr__(self) -> str:
        return "leave one out"

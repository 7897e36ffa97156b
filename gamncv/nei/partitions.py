"""Folds that split the rows into parts, and predict each part from the others."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gamncv.arrays import Index, Mask
from gamncv.errors import NeighbourhoodError
from gamncv.nei.arguments import Names, call, column_names, group_labels, whole_number
from gamncv.nei.conditions import Condition
from gamncv.nei.folds import Folds, Neighbourhood, Purpose, assemble
from gamncv.nei.rowsets import RowSets


def groups(column: Names) -> Neighbourhood:
    """To predict a row, leave out every row of its group.

    Rows in one group are taken to be correlated, and rows in different groups to be independent.

    Parameters
    ----------
    column : str or list of str
        The column that names the groups. With several, a group is a combination of their values.

    Returns
    -------
    Neighbourhood
        A rule for the `nei` argument of `gam`.

    See Also
    --------
    window : With `by`, leaves out only the nearby rows of a group.

    Examples
    --------
    >>> from gamncv import nei
    >>> [test.tolist() for _, test in nei.groups("site").split({"site": ["a", "b", "a"]})]
    [[0, 2], [1]]
    """
    return Groups(column_names(column, "`column`"))


def kfold(k: int, seed: int = 0) -> Neighbourhood:
    """Deal the complete rows at random into folds, and predict each fold from the others.

    Such folds make no allowance for correlation.

    Parameters
    ----------
    k : int
        The number of folds. They differ in size by at most one row.
    seed : int, default 0
        The seed of the random division.

    Returns
    -------
    Neighbourhood
        A rule for the `nei` argument of `gam`.

    See Also
    --------
    groups : Folds that keep each group together.

    Examples
    --------
    >>> from gamncv import nei
    >>> nei.kfold(3).get_n_splits(range(10))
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

    @property
    def pairwise(self) -> bool:
        return True

    def _conditions(self, frame: pd.DataFrame, complete: Mask) -> list[list[Condition]]:
        return _same_part(group_labels(frame, complete, self.names), neighbours=True)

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

    def get_n_splits(self, X: Any = None, y: Any = None, groups: Any = None) -> int:
        return self.k if X is None else super().get_n_splits(X, y, groups)

    def _labels(self, n: int) -> Index:
        if self.k > n:
            raise NeighbourhoodError(
                f"{self!r} needs {self.k} complete rows, but the data have {n}. Use k={n} or less."
            )
        return np.random.default_rng(self.seed).permutation(n) % self.k

    def _conditions(self, frame: pd.DataFrame, complete: Mask) -> list[list[Condition]]:
        return _same_part(self._labels(int(complete.sum())), neighbours=False)

    def _folds(self, frame: pd.DataFrame, complete: Mask) -> Folds:
        n = int(complete.sum())
        parts = RowSets.from_labels(self._labels(n))
        return assemble(parts, parts, n, Purpose.VALIDATION)

    def __repr__(self) -> str:
        return call("kfold", self.k, seed=self.seed)


def _same_part(labels: Index, neighbours: bool) -> list[list[Condition]]:
    itself = RowSets.singletons(np.arange(labels.max() + 1))
    return [[Condition.of_cells(labels, itself, neighbours)]]

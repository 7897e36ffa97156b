"""Tables that stack several columns as one, for terms that learn from all of them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from pandas.api.types import union_categoricals

from gamncv.arrays import Array
from gamncv.data.table import Block, Distinct, Table, distinct_rows, stack
from gamncv.errors import DataError
from gamncv.smooths.basis import Functions

T = TypeVar("T")

REPETITIVE = 0.9
"""As in mgcv, a stack with a smaller share of distinct rows is reduced to those."""


def covariates(table: Table, names: Sequence[tuple[str, ...]]) -> Table:
    """The rows that a basis learns from: those of each list of variables, under the first's names,
    and of each column of a matrix."""
    head = table.head()
    if len(set(names)) == 1 and all(head[name].ndim == 1 for name in names[0]):
        return table
    stacked = Stacked(table, Stacker(tuple(names)))
    if any(isinstance(values, pd.Categorical) for values in stacked.columns.values()):
        return stacked
    rows = stacked.distinct(names[0])
    if len(rows) >= REPETITIVE * stacked.n:
        return stacked
    return Table(dict(zip(names[0], rows[np.arange(len(rows))].T, strict=True)), len(rows))


@dataclass(frozen=True)
class Stacker:
    names: tuple[tuple[str, ...], ...]

    def __call__(self, block: Block) -> Block:
        return {
            same[0]: _joined(same, [block[name] for name in same])
            for same in zip(*self.names, strict=True)
        }


class Stacked(Table):
    """It visits the other table's blocks, wherever those are."""

    def __init__(self, table: Table, stacker: Stacker) -> None:
        copies = len(stacker(table.head())[stacker.names[0][0]])
        super().__init__(stacker(table.columns), table.n * copies)
        self.table, self.stacker = table, stacker

    def map(self, function: Callable[[Block], T]) -> list[T]:
        stacker = self.stacker
        return self.table.map(lambda block: function(stacker(block)))

    def distinct(self, names: Sequence[str]) -> Distinct:
        return distinct_rows(np.vstack(self.map(lambda block: distinct_rows(stack(block, names)))))


@dataclass(frozen=True)
class Renamed:
    """Functions that were learned under other names for their variables."""

    functions: Functions
    names: Mapping[str, str]
    """The name in a block of each of theirs."""

    def __call__(self, block: Block) -> Array:
        return self.functions({theirs: block[ours] for theirs, ours in self.names.items()})

    def __matmul__(self, M: Array) -> "Renamed":
        return replace(self, functions=self.functions @ M)


def _joined(names: Sequence[str], columns: list[Any]) -> Any:
    levels = {tuple(getattr(column, "categories", ())) for column in columns}
    if len(levels) > 1:
        raise DataError(
            f"Terms with one id share a basis, so {' and '.join(map(repr, names))} must all be "
            "numbers, or factors with the same levels. Give those terms different ids."
        )
    if levels == {()}:
        return np.concatenate([column.ravel() for column in columns])
    return union_categoricals([column.ravel() for column in columns], ignore_order=True)

"""From a frame's rows to the blocks that terms read."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from gamncv.arrays import Array, Mask
from gamncv.errors import DataError
from gamncv.formula.columns import Column, ColumnType, read_column_as
from gamncv.formula.expressions import Evaluator, names_in
from gamncv.formula.factors import how_to_convert
from gamncv.formula.frames import find_column
from gamncv.formula.tree import Node, label
from gamncv.formula.variables import Variable
from gamncv.table import Block, Table

RESPONSE = "(response)"
WEIGHTS = "(weights)"
OFFSET = "(offset)"


@dataclass(frozen=True)
class Encoder:
    """Replays what the training data taught. It learns nothing, so rows can come in any batches.

    `offsets` has, for each linear predictor, the expressions that are added to it.
    """

    types: dict[str, ColumnType]
    evaluator: Evaluator
    variables: dict[str, Variable]
    offsets: tuple[tuple[Node, ...], ...]

    def encode(
        self, frame: pd.DataFrame, wanted: Collection[str], extended: Collection[str] = ()
    ) -> tuple[Table, Mask]:
        """The rows that have all the wanted variables and the offsets, and which rows they are.

        The `extended` factors may have new levels, which are put after the known ones.
        """
        names = [name for key in wanted for name in self.variables[key].columns]
        names += [name for nodes in self.offsets for node in nodes for name in names_in(node)]
        columns = {
            name: read_column_as(find_column(frame, name), name, self.types[name])
            for name in dict.fromkeys(names)
            if name in self.types
        }
        complete = all_present((column.present for column in columns.values()), len(frame))
        data, n = select(columns, complete), int(complete.sum())

        block = {
            key: variable.encode(
                self.evaluator.evaluate(variable.expression, data, n), key in extended
            )
            if key in wanted and n
            else variable.placeholder(n)
            for key, variable in self.variables.items()
        }
        return Table(block | {OFFSET: self.offset(data, n)}, n), complete

    def offset(self, data: Block, n: int) -> Array:
        total = np.zeros((n, len(self.offsets)))
        for k, nodes in enumerate(self.offsets if n else ()):
            for node in nodes:
                values = self.evaluator.evaluate(node, data, n)
                total[:, k] += one_number_a_row(values, f"The offset {label(node)}")
        return total


def all_present(masks: Iterable[Mask], n: int) -> Mask:
    complete = np.ones(n, dtype=bool)
    for present in masks:
        complete &= present
    return complete


def select(columns: Mapping[str, Column], which: Mask) -> Block:
    """Indexing by a mask copies, so later changes to the user's frame reach nothing here."""
    return {name: column.values[which] for name, column in columns.items()}


def one_number_a_row(values: Array | pd.Categorical, what: str) -> Array:
    if isinstance(values, pd.Categorical):
        raise DataError(f"{what} must be numbers, not text. {how_to_convert(values)}")
    if values.ndim != 1:
        raise DataError(f"{what} must be a single column.")
    return np.asarray(values, dtype=float)

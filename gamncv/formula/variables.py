"""What is learned of each variable, so that any rows can be encoded as the training rows were."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from gamncv.arrays import Array
from gamncv.errors import DataError
from gamncv.formula.columns import ColumnType
from gamncv.formula.expressions import names_in
from gamncv.formula.factors import as_factor, check_is_words, used_levels, with_levels
from gamncv.formula.times import to_dates, to_durations
from gamncv.formula.tree import Name, Node, label
from gamncv.formula.wording import some


@dataclass(frozen=True)
class Variable:
    """A column of the data, or an expression in some columns.

    A block holds a factor as a Categorical with these `levels`, and a date or duration in days.
    A matrix, such as poly(x, 3), has a `width`.
    """

    expression: Node
    columns: tuple[str, ...]
    kind: Literal["number", "factor", "ordered", "date", "duration"]
    levels: tuple[str, ...] = ()
    timezone: str | None = None
    width: int | None = None

    @classmethod
    def learn(cls, expression: Node, values: Any, types: Mapping[str, ColumnType]) -> "Variable":
        columns = tuple(name for name in names_in(expression) if name in types)
        source = types[expression.name] if isinstance(expression, Name) else ColumnType("number")
        if isinstance(values, pd.Categorical):
            if source.kind == "text":
                check_is_words(str(expression), values)
            levels = used_levels(values)
            return cls(expression, columns, "ordered" if values.ordered else "factor", levels)
        if values.ndim == 2:
            return cls(expression, columns, "number", width=values.shape[1])
        if values.dtype == bool:
            return cls(expression, columns, "factor", ("FALSE", "TRUE"))
        if source.kind == "date" or source.kind == "duration":
            return cls(expression, columns, source.kind, timezone=source.timezone)
        return cls(expression, columns, "number")

    @property
    def label(self) -> str:
        return label(self.expression)

    def encode(self, values: Any, extend: bool = False) -> Any:
        """The expression's values as a block holds them. To `extend` is to let in new levels."""
        if not self.levels:
            return np.asarray(values, dtype=float)
        factor = as_factor(values)
        encoded = with_levels(factor, self.levels, self.kind == "ordered")
        if (unseen := encoded.codes < 0).any():
            if extend:
                levels = self.levels + used_levels(factor[unseen])
                return with_levels(factor, levels, self.kind == "ordered")
            raise DataError(
                f"{self.label!r} has levels that the fit never saw: "
                f"{some(used_levels(factor[unseen]))}. It knows {some(self.levels)}. "
                "Recode or drop those rows, or leave out the terms that use it with exclude=."
            )
        return encoded

    def placeholder(self, n: int) -> Any:
        """Valid values, for when no term that is wanted depends on them."""
        if self.levels:
            return self.encode(pd.Categorical.from_codes(np.zeros(n, int), self.levels[:1]))
        return np.zeros(n if self.width is None else (n, self.width))

    def restore(self, values: Array) -> Any:
        """A block's numbers as the dates or durations that they stand for; others as they are."""
        if self.kind == "date":
            return to_dates(values, self.timezone)
        return to_durations(values) if self.kind == "duration" else values

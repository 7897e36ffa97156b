"""The user's own function of the predictions, with an interval from draws of them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from gamncv.arrays import Array
from gamncv.data.columns import Column, read_column
from gamncv.data.frames import as_series, to_dates, to_durations
from gamncv.errors import GamError, brief
from gamncv.inference.quantity import Quantity
from gamncv.results.calls import DRAWS
from gamncv.results.estimands import Arm, Estimands
from gamncv.results.scenarios import Groups
from gamncv.results.term_estimates import tidy

RESULT = "the function's result"


def derived(
    estimands: Estimands, function: Any, newdata: Any, by: Any, weights: Any, total: bool
) -> pd.DataFrame:
    estimands.require_mean()
    if not callable(function):
        raise GamError(
            "derived() takes a function of the predictions, such as lambda mu: mu.max(), not "
            f"{brief(function)}."
        )
    sums, index = _predictions(estimands, newdata, by, weights, total)
    own = OwnFunction(function, index, estimands.response.names, sums.value)
    series, column = own.at_estimate
    found = replace(sums.transformed(own, None), known_df=np.full(len(series), np.median(sums.df)))
    numbers = found.numbers(replace(estimands.how, draws=estimands.how.draws or DRAWS))._asdict()
    for key, values in numbers.items():
        if column.type.kind == "duration":
            numbers[key] = to_durations(values)
        elif column.type.kind == "date" and key != "se":
            numbers[key] = to_dates(values, column.type.timezone)

    labels = [series.index.get_level_values(k) for k in range(series.index.nlevels)]
    alone = len(series) == 1 and isinstance(series.index, pd.RangeIndex)
    keys = {} if alone else {str(x.name or "name" + "_" * k): x for k, x in enumerate(labels)}
    name = getattr(function, "__name__", "<lambda>").replace("<lambda>", "function")
    term = estimands.estimate.model.design.response
    return tidy({"term": term, "quantity": name} | numbers, keys)


def _predictions(
    estimands: Estimands, newdata: Any, by: Any, weights: Any, total: bool
) -> tuple[Quantity, pd.Index]:
    """What the function is given. Gradients serve only to find degrees of freedom."""
    rows, own_df = estimands.rows(newdata), estimands.estimate.has_own_df
    if by is not None or estimands.at:
        sums, labels = estimands.sums([estimands.arm(rows, by, weights, total)], own_df)
        names = [name for name in labels if len(estimands.at.get(name, ())) != 1]
        return sums, labels.set_index(names or list(labels)).index
    if weights is not None or total:
        raise GamError(
            "Without by= or at=, the function is given each row's own prediction, so there is "
            "nothing to weight or add up. Do that within the function."
        )
    n = rows.table.n
    each = Groups(np.arange(n), pd.DataFrame(index=range(n)), np.ones(n))
    return estimands.sums([Arm(rows, each)], own_df and n <= DRAWS).quantity, rows.index[rows.kept]


@dataclass(frozen=True)
class OwnFunction:
    """It is applied to each column of a matrix of predictions."""

    function: Callable[[Any], Any]
    index: pd.Index
    names: list[str]
    """Of the things that are predicted."""
    estimate: Array

    @cached_property
    def at_estimate(self) -> tuple[pd.Series, Column]:
        return self._at(self.estimate)

    def __call__(self, values: Array) -> Array:
        found = [self._at(column) for column in values.T]
        if not all(series.index.equals(self.at_estimate[0].index) for series, _ in found):
            raise GamError(
                "The function's results differ in number or in their labels from draw to draw. "
                "Make it give the same ones, in the same order."
            )
        return np.column_stack([column.values for _, column in found]).astype(float)

    def _at(self, values: Array) -> tuple[pd.Series, Column]:
        if len(self.names) > 1:
            columns = values.reshape(len(self.names), -1).T
            found = self.function(pd.DataFrame(columns, self.index, self.names, copy=True))
        else:
            found = self.function(pd.Series(values, self.index, name=self.names[0], copy=True))
        if isinstance(found, Mapping):
            found = pd.Series(found)
        elif not pd.api.types.is_list_like(found):
            found = [found[()] if isinstance(found, np.ndarray) else found]
        column = read_column(series := as_series(found, RESULT), RESULT)
        if column.type.kind in ("text", "factor") or column.type.width or not len(series):
            raise GamError(
                "The function must give numbers or dates, alone or in a list, dict or Series, not "
                f"{brief(found)}."
            )
        if not (column.present.all() and np.isfinite(column.values).all()):
            raise GamError(
                "The function gave a missing or infinite value for some draw of the predictions, "
                "so it has no interval. Make it give a number for any curve."
            )
        return series, column

"""The user's knots, in the units that blocks hold their variables in."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from gamncv.errors import DataError, FormulaError
from gamncv.formula.columns import read_column
from gamncv.formula.frames import as_series
from gamncv.formula.terms import Formula
from gamncv.formula.variables import Variable
from gamncv.formula.wording import suggestion


def read_knots(
    knots: Mapping[str, Any] | None, formulas: Sequence[Formula], variables: Mapping[str, Variable]
) -> dict[str, tuple[float, ...]]:
    if knots is None:
        return {}
    if not isinstance(knots, Mapping):
        raise FormulaError("knots must be a dict by variable, such as {'hour': [0, 24]}.")
    smoothed = [key for f in formulas for call in f.smooths for key in call.spec.variables]
    for key in knots:
        if key not in smoothed:
            remedy = suggestion(str(key), smoothed) if smoothed else "Remove them."
            raise FormulaError(f"There are knots for {key!r}, which no smooth uses. {remedy}")
    return {key: _positions(values, variables[key]) for key, values in knots.items()}


def _positions(values: Any, variable: Variable) -> tuple[float, ...]:
    name = f"knots[{variable.label!r}]"
    kind = variable.kind if variable.kind in ("date", "duration") else "number"
    series = as_series(values, name)
    column = read_column(series, name)
    try:
        if column.type.kind == "text" and kind != "number":
            series = series.map(pd.Timestamp if kind == "date" else pd.Timedelta)
            column = read_column(series, name)
        if column.type.kind == "date" and variable.timezone and not column.type.timezone:
            # Knots without a zone are read off the same clock as the data.
            local = pd.DatetimeIndex(series).tz_localize(variable.timezone)
            column = read_column(pd.Series(local), name)
    except ValueError as error:
        raise DataError(f"Cannot read {name} as {kind}s: {error}") from None

    if column.type.kind != kind:
        raise DataError(f"{name} holds {column.type}. Give {kind}s, as the variable has.")
    if column.type.timezone and not variable.timezone:
        raise DataError(f"{name} has a time zone, but the variable has none. Remove the zone.")
    if not (len(series) and column.present.all()):
        raise DataError(f"{name} is empty or has missing values. Give the place of every knot.")
    return tuple(column.values.tolist())

"""A column of any dtype, as one of the few kinds that a model tells apart."""

from collections.abc import Iterable
from dataclasses import dataclass
from decimal import Decimal
from numbers import Real
from typing import Any, Literal

import numpy as np
import pandas as pd

from gamncv.arrays import Array, Mask
from gamncv.errors import DataError
from gamncv.formula.factors import as_factor, how_to_convert
from gamncv.formula.matrices import UnevenRows, as_matrix
from gamncv.formula.times import to_days, zone_name

NUMBER_OBJECTS = ("integer", "floating", "mixed-integer-float", "decimal", "empty")
DATE_OBJECTS = ("date", "datetime", "datetime64")


@dataclass(frozen=True)
class ColumnType:
    kind: Literal["number", "boolean", "text", "factor", "date", "duration"]
    timezone: str | None = None
    width: int | None = None
    """For a matrix, which has so many numbers in each cell."""

    def __str__(self) -> str:
        if self.width:
            return f"{self.width} numbers a row"
        if self.kind == "date":
            return f"dates {'with' if self.timezone else 'without'} a time zone"
        return {"text": "text", "factor": "categories"}.get(self.kind, f"{self.kind}s")


@dataclass(frozen=True)
class Column:
    """`values` are a Categorical for text and factors, booleans, or else floats (times in days)."""

    type: ColumnType
    values: Any
    present: Mask


def read_column(series: pd.Series, name: str) -> Column:
    """The values may share memory with the series, so they are only to be read."""
    try:
        return _convert(series)
    except UnevenRows as error:
        raise DataError(
            f"{name!r} is a matrix, but {error}. Give every row equally many numbers."
        ) from None
    except (TypeError, ValueError, OverflowError, NotImplementedError) as error:
        raise DataError(
            f"Cannot use {name!r}, of type {series.dtype} ({error}). Convert it to numbers, "
            "booleans, text, categories, dates or durations."
        ) from None


def read_column_as(series: pd.Series, name: str, expected: ColumnType) -> Column:
    """A column of new data, which has to mean what it meant in the fit."""
    column = read_column(series, name)
    found, values = column.type, column.values[column.present]
    if str(found) == str(expected) or not len(values):
        return column
    match expected.kind, found.kind:
        case "number", _ if expected.width:
            remedy = "Give it as many columns, or see smooth_estimates() for the function itself."
        case _ if found.width:
            remedy = "Give it one value for each row."
        case "text" | "factor", _:
            return Column(expected, as_factor(series.array), column.present)
        case "number", "boolean":
            return Column(expected, column.values.astype(float), column.present)
        case "boolean", "number" if np.isin(values, (0, 1)).all():
            return Column(expected, column.values == 1, column.present)
        case "number", "text" | "factor":
            remedy = how_to_convert(values)
        case "date", "date":
            remedy = f"Use .dt.tz_localize({expected.timezone!r})."
        case "date", _:
            remedy = "Convert it with pd.to_datetime()."
        case "duration", _:
            remedy = "Convert it with pd.to_timedelta()."
        case _:
            remedy = f"Convert it to {expected}."
    raise DataError(f"{name!r} held {expected} in the fit, but now holds {found}. {remedy}")


def _convert(series: pd.Series) -> Column:
    if isinstance(series.dtype, pd.CategoricalDtype):
        return _factor(ColumnType("factor"), series.array)
    if isinstance(series.dtype, pd.PeriodDtype):
        return _dates(series.dt.to_timestamp())
    if series.dtype.kind in "fiu":
        return _numbers(series)
    if series.dtype.kind == "b":
        return _booleans(series)
    if series.dtype.kind == "M":
        return _dates(series)
    if series.dtype.kind == "m":
        return _durations(series)
    if series.dtype.kind == "c":
        raise TypeError("its values are complex")

    objects = series.to_numpy(dtype=object, na_value=None)
    if (matrix := as_matrix(objects)) is not None:
        return _matrix(matrix)
    inferred = pd.api.types.infer_dtype(objects, skipna=True)
    if inferred in NUMBER_OBJECTS or (inferred.startswith("mixed") and _all_numbers(objects)):
        return _numbers(pd.Series(objects.astype(float)))
    if inferred == "boolean":
        return _booleans(series)
    if inferred in DATE_OBJECTS:
        return _dates(series)
    if inferred in ("timedelta", "timedelta64"):
        return _durations(series)
    is_dictionary = hasattr(getattr(series.dtype, "pyarrow_dtype", None), "index_type")
    return _factor(ColumnType("factor" if is_dictionary else "text"), objects)


def _all_numbers(objects: Iterable[object]) -> bool:
    return all(isinstance(value, Real | Decimal | None) for value in objects)


def _numbers(series: pd.Series) -> Column:
    values = series.to_numpy(dtype=float, na_value=np.nan)
    return Column(ColumnType("number"), values, ~np.isnan(values))


def _matrix(values: Array) -> Column:
    if values.shape[1] == 1:
        return _numbers(pd.Series(values[:, 0]))
    return Column(
        ColumnType("number", width=values.shape[1]), values, np.isnan(values).sum(axis=1) == 0
    )


def _booleans(series: pd.Series) -> Column:
    present = series.notna().to_numpy()
    values = np.zeros(len(series), dtype=bool)
    values[present] = series[present].to_numpy(dtype=bool)
    return Column(ColumnType("boolean"), values, present)


def _factor(type: ColumnType, values: Any) -> Column:
    factor = as_factor(values)
    return Column(type, factor, factor.codes >= 0)


def _dates(series: pd.Series) -> Column:
    if series.dtype == object:
        # Each object has a zone of its own, and they need not agree.
        aware = any(getattr(value, "tzinfo", None) for value in series)
        series = pd.to_datetime(series, utc=aware)
    dates = pd.DatetimeIndex(series)
    return Column(ColumnType("date", zone_name(dates)), to_days(dates), ~dates.isna())


def _durations(series: pd.Series) -> Column:
    durations = pd.TimedeltaIndex(series)
    return Column(ColumnType("duration"), to_days(durations), ~durations.isna())

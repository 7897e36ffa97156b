"""A column of any dtype, as one of the few kinds that a model tells apart."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date
from typing import Any, Literal

import numpy as np
import pandas as pd

from gamncv.arrays import Array, Index, Mask
from gamncv.data.factors import as_factor, how_to_convert
from gamncv.data.frames import (
    EXACT_INTEGERS,
    converting,
    holds_integers,
    plain,
    to_dates,
    to_days,
    to_durations,
    zone_name,
)
from gamncv.errors import DataError, some

ROWS = (np.ndarray, list, tuple, pd.Series)
"""What the cells of a matrix may be."""


@dataclass(frozen=True)
class ColumnType:
    kind: Literal["number", "boolean", "text", "factor", "date", "duration"]
    timezone: str | None = None
    width: int | None = None
    """For a matrix, which has so many numbers or labels in each cell."""
    float_levels: bool = False
    """Some saved models name levels after doubles: a date's is its count of days, for example."""

    def __str__(self) -> str:
        if self.width:
            return f"{self.width} {'labels' if self.kind == 'text' else 'numbers'} a row"
        if self.kind == "date":
            return f"dates {'with' if self.timezone else 'without'} a time zone"
        return {"text": "text", "factor": "categories"}.get(self.kind, f"{self.kind}s")


@dataclass(frozen=True)
class Column:
    """`values` are a Categorical for text and factors, booleans, or else floats (times in days)."""

    type: ColumnType
    values: Any
    present: Mask
    exact: Any = None
    """Where floats would misname them: the long integers, singles, dates or durations."""

    def __getitem__(self, rows: Mask | Index) -> "Column":
        exact = None if self.exact is None else self.exact[rows]
        return Column(self.type, self.values[rows], self.present[rows], exact)


class ColumnValues(dict[str, Any]):
    """Some rows' values by column, as expressions read them, and the exact values behind them."""

    def __init__(self, columns: Mapping[str, Column]) -> None:
        super().__init__({name: column.values for name, column in columns.items()})
        self.exact = {name: c.exact for name, c in columns.items() if c.exact is not None}

    @classmethod
    def of_values(
        cls, values: Mapping[str, Any], types: Mapping[str, ColumnType]
    ) -> "ColumnValues":
        """For rows that were made up rather than read, whose times are known only in days."""
        rows = cls({})
        rows.update(values)
        for name, days in values.items():
            if (type := types[name]).kind == "date" and not type.float_levels:
                rows.exact[name] = to_dates(days, type.timezone)
            elif type.kind == "duration" and not type.float_levels:
                rows.exact[name] = to_durations(days)
        return rows


def level_values(levels: Sequence[str], type: ColumnType) -> Any:
    """The numbers or days that gave these levels. Integers too long for floats stay labels."""
    if type.kind == "date" and not type.float_levels:
        dates = [pd.Timestamp(level) for level in levels]
        if zone := type.timezone:
            dates = [d.tz_convert(zone) if d.tz else d.tz_localize(zone, True) for d in dates]
        return to_days(pd.DatetimeIndex(dates))
    if type.kind == "duration" and not type.float_levels:
        return to_days(pd.to_timedelta(list(levels)))
    numbers = np.array(levels, object).astype(float)
    if np.abs(numbers).max() < EXACT_INTEGERS or type.float_levels:
        return numbers
    return pd.Categorical(levels, levels)


def read_column(series: pd.Series, name: str) -> Column:
    """The values may share memory with the series, so they are only to be read."""
    with converting(name, series.dtype):
        return _convert(plain(series), name)


def read_column_as(series: pd.Series, name: str, expected: ColumnType) -> Column:
    """A column of new data, which has to mean what it meant in the fit."""
    column = read_column(series, name)
    if expected.kind == "date" and column.type.kind in ("text", "factor") and not column.type.width:
        column = read_column(read_dates(series, name, expected.timezone), name)
    found, values = column.type, column.values[column.present]
    if expected.float_levels:
        column = replace(column, exact=None)
        if expected.kind in ("text", "factor") and not found.width:
            return Column(expected, as_factor(series.array, float_levels=True), column.present)
    elif expected.timezone and found.timezone:
        column = replace(column, exact=column.exact.tz_convert(expected.timezone))
    if str(found) == str(expected) or not len(values):
        return column
    match expected.kind, found.kind:
        case _ if expected.width:
            remedy = "Give it as many columns, or see smooth_estimates() for the function itself."
        case _ if found.width:
            remedy = "Give it one value for each row."
        case "text" | "factor", _:
            return Column(expected, as_factor(plain(series).array), column.present)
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


ISO_8601 = re.compile(
    r"\d{4}-\d\d|(\d{4}-\d\d-\d\d|\d{8})"
    r"([T ]\d\d(:?\d\d(:?\d\d(\.\d+)?)?)?(?P<offset> ?(Z|[-+]\d\d(:?\d\d)?))?)?"
)


def read_dates(series: pd.Series, name: str, zone: str | None) -> pd.Series:
    """From ISO 8601 text, for a fit in this time zone. Text without an offset is on its clock."""
    codes, distinct = pd.factorize(plain(series).astype(object))
    texts = pd.Series(
        [x.isoformat() if isinstance(x, date) else str(x).strip() for x in distinct], dtype=object
    )
    matches = [ISO_8601.fullmatch(text) for text in texts]
    has_offset = np.array([bool(m and m["offset"]) for m in matches], bool)
    # In pandas 2, text without an offset would take that of the text before it.
    parts = (texts[has_offset], texts[~has_offset])
    read = [pd.to_datetime(x, format="ISO8601", utc=True, errors="coerce") for x in parts]
    instants = pd.concat([x.dt.as_unit("us") for x in read]).sort_index()
    if (bad := instants.isna().to_numpy() | np.array([not m for m in matches], bool)).any():
        raise DataError(
            f"{name!r} held dates in the fit, but now holds text that is no date in ISO 8601: "
            f"{some(texts[bad], 3)}. Write 2020-01-31 or 2020-01-31T14:30, or convert it with "
            "pd.to_datetime() and a format=."
        )
    dates = instants.dt.tz_localize(None)
    if zone is None and has_offset.any():
        raise DataError(
            f"{name!r} had no time zone in the fit, so {some(texts[has_offset], 1)} cannot be "
            "placed on its clock. Leave out the offset and give that clock's time, or fit with "
            "a time zone."
        )
    if zone is not None:
        local = dates.dt.tz_localize(zone, ambiguous="NaT", nonexistent="NaT")
        dates = instants.dt.tz_convert(zone).where(has_offset, local)
        if dates.isna().any():
            raise DataError(
                f"In {name!r}, the clocks of {zone} skip or repeat {some(texts[dates.isna()], 3)}. "
                "Add the offset from UTC, as in 2020-10-25T02:30+01:00."
            )
    return pd.Series(dates.array.take(codes, allow_fill=True), series.index, name=series.name)


def _convert(series: pd.Series, name: str) -> Column:
    kind = series.dtype.kind
    if isinstance(series.dtype, pd.CategoricalDtype):
        return _factor(ColumnType("factor"), series.array)
    if kind == "f" or holds_integers(series):
        return _numbers(series)
    if kind == "b":
        values = series.to_numpy(dtype=bool, na_value=False)
        return Column(ColumnType("boolean"), values, series.notna().to_numpy())
    if kind == "M":
        dates = pd.DatetimeIndex(series)
        if zone := zone_name(dates):
            dates = dates.tz_convert(zone)
        return Column(ColumnType("date", zone), to_days(dates), ~dates.isna(), dates)
    if kind == "m":
        durations = pd.TimedeltaIndex(series)
        return Column(ColumnType("duration"), to_days(durations), ~durations.isna(), durations)
    if kind == "c":
        raise TypeError("its values are complex")
    if isinstance(series.dtype, pd.StringDtype):
        return _factor(ColumnType("text"), series.array)

    objects = series.to_numpy(dtype=object, na_value=None)
    first = next((cell for cell in objects if cell is not None), None)
    # Tuples of labels, such as ("north", 3), are the levels of a factor.
    is_label = isinstance(first, tuple) and any(isinstance(part, str) for part in first)
    if isinstance(first, ROWS) and not is_label:
        return _matrix(objects, len(first), name)
    return _factor(ColumnType("text"), objects)


def _numbers(series: pd.Series) -> Column:
    masked = not isinstance(series.dtype, np.dtype) or series.dtype == object
    values = series.to_numpy(float, na_value=np.nan) if masked else np.asarray(series.array, float)
    exact = None
    if series.dtype.kind == "f":
        exact = series.to_numpy() if series.dtype.itemsize < 8 else None
    elif (np.abs(values) >= EXACT_INTEGERS).any():
        exact = series.to_numpy(getattr(series.dtype, "numpy_dtype", series.dtype), na_value=0)
    return Column(ColumnType("number"), values, ~np.isnan(values), exact)


def _matrix(cells: Any, width: int, name: str) -> Column:
    """With a row for each cell, and NaN for a missing entry or a missing cell."""
    blank = np.full(width, np.nan)
    rows = [blank if cell is None else cell for cell in cells]
    for row in rows:
        if (count := len(row) if isinstance(row, ROWS) else 1) != width or not count:
            raise DataError(
                f"{name!r} is a matrix, but it has rows of length {width} and of length {count}. "
                "Give every row equally many numbers."
            )
    if isinstance(next((x for row in rows for x in row if not pd.isna([x]).all()), 0), str):
        factor = as_factor(np.array(rows, object).ravel())
        if width == 1:
            return _factor(ColumnType("text"), factor)
        factor = factor.reshape(len(rows), width)
        return Column(ColumnType("text", width=width), factor, (factor.codes >= 0).all(axis=1))
    matrix = np.array(rows)
    if matrix.ndim != 2 or matrix.dtype.kind not in "biufO":
        raise TypeError("each row of a matrix must be a flat list of real numbers")
    if matrix.dtype == object:
        matrix = np.where(pd.isna(matrix), np.nan, matrix)
    values: Array = matrix.astype(float, copy=False)
    if width == 1:
        return _numbers(pd.Series(values[:, 0]))
    return Column(ColumnType("number", width=width), values, np.isnan(values).sum(axis=1) == 0)


def _factor(type: ColumnType, values: Any) -> Column:
    factor = as_factor(values)
    return Column(type, factor, factor.codes >= 0)

"""Reading what neighbourhoods are given: their arguments, lengths of time and columns."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import timedelta
from numbers import Real
from typing import Any, TypeAlias, TypeGuard

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype
from scipy import sparse

from gamncv.arrays import Array, Index, Mask
from gamncv.data.factors import as_factor
from gamncv.data.frames import find_column, holds_integers, plain
from gamncv.errors import NeighbourhoodError

Names: TypeAlias = str | Sequence[str]
"""The name of a column, or of several."""

LARGEST = 1e100
"""Numbers below this can be squared and summed without overflow."""


def is_number(value: Any) -> bool:
    """Whether this is a finite real number. NumPy counts its durations as integers; we do not."""
    real = isinstance(value, Real) and not isinstance(value, bool | np.timedelta64)
    return real and abs(as_python(value)) < LARGEST


def as_python(value: Any) -> Any:
    """A NumPy number as Python's, which prints as it was typed."""
    return value.item() if isinstance(value, np.number) and value.dtype.kind != "m" else value


def whole_number(value: Any, what: str, least: int) -> int:
    if not (is_number(value) and value == int(value) and value >= least):
        raise NeighbourhoodError(f"{what} must be a whole number, {least} or more, not {value!r}.")
    return int(value)


def column_name(value: Any, what: str) -> str:
    if not isinstance(value, str):
        raise NeighbourhoodError(
            f"{what} must be the name of a column, but is of type {type(value).__name__}. "
            "Put the values in the data and give their name."
        )
    return str(value)


def column_names(value: Any, what: str) -> tuple[str, ...]:
    """One or more distinct names."""
    if isinstance(value, str) or sparse.issparse(value) or not np.iterable(value):
        return (column_name(value, what),)
    names = tuple(column_name(name, f"Each entry of {what}") for name in value)
    if not names or len(set(names)) < len(names):
        raise NeighbourhoodError(f"{what} must name one or more columns, each of them once.")
    return names


def by_names(by: Names | None) -> tuple[str, ...]:
    return () if by is None else column_names(by, "`by`")


def positions(values: Any, what: str, first: int) -> Index:
    """A flat array of whole numbers, none below `first`. Those from R may come as floats."""
    malformed = f"{what} must be a flat list of whole numbers"
    try:
        array = np.atleast_1d(list(values) if isinstance(values, set | frozenset) else values)
    except ValueError:
        raise NeighbourhoodError(f"{malformed}, not a list of lists.") from None
    if array.dtype == bool:
        raise NeighbourhoodError(f"{malformed}. Turn a mask into positions with np.flatnonzero.")
    if array.dtype == object and all(map(is_number, array)):
        array = array.astype(float)
    if array.ndim != 1 or array.dtype.kind not in "iuf":
        raise NeighbourhoodError(f"{malformed}, not {array.dtype} of shape {array.shape}.")
    if array.dtype.kind == "f" and (fractional := array != np.floor(array)).any():
        raise NeighbourhoodError(f"{malformed}, but holds {array[fractional][0]}.")
    if (outside := (array < first) | (array >= np.int64(np.iinfo(np.int32).max))).any():
        raise NeighbourhoodError(
            f"{what} holds {array[outside][0]}, which is out of range. Count from {first}."
        )
    return array.astype(np.int32)


def call(builder: str, *arguments: Any, **options: Any) -> str:
    """A call as a user would write it, without the options that are None or empty."""

    def show(value: Any) -> str:
        if isinstance(value, tuple):
            return repr(value[0] if len(value) == 1 else list(value))
        return repr(value)

    given = [f"{key}={show(value)}" for key, value in options.items() if value]
    return f"{builder}({', '.join([*map(show, arguments), *given])})"


DurationLike: TypeAlias = str | timedelta | np.timedelta64

DAY = 86_400_000_000
"""In microseconds, the unit of every time here. Nanoseconds would span only six centuries."""

LONGEST = 10_000 * 365 * DAY
"""A few of these can be added to a date without overflow."""

_DAYS_OR_WEEKS = re.compile(r"[\d. ]+(d|days?|w) *", re.IGNORECASE)


@dataclass(frozen=True)
class Duration:
    """A length of time.

    Whole days are `calendar` days, measured on the local clock so that a change to summer time
    does not push a day out of a window. Written in smaller units ("72h") they are elapsed time.
    """

    microseconds: int
    calendar: bool
    text: str = field(compare=False)

    def __repr__(self) -> str:
        return repr(self.text)


def is_duration(value: Any) -> TypeGuard[DurationLike]:
    """Whether this is meant as a duration, though it may not be a valid one."""
    return isinstance(value, str | timedelta | np.timedelta64)


def microseconds(value: Any) -> int | None:
    """The signed length of a duration, or None if it is not one."""
    # pandas would read a bare "3" as nanoseconds.
    if not is_duration(value) or (isinstance(value, str) and not re.search("[a-zA-Z:]", value)):
        return None
    # "MS" is its frequency for months, but it would read that as milliseconds.
    if isinstance(value, str) and "MS" in value:
        return None
    try:
        length = pd.Timedelta(str(value) if isinstance(value, str) else value)
        ticks = int(length.as_unit("us").asm8.astype(np.int64))
    except (ValueError, OverflowError, AttributeError):  # the last from NaT
        return None
    return ticks if abs(ticks) <= LONGEST else None


def duration(value: DurationLike, what: str) -> Duration:
    length = microseconds(value)
    if length is None or length < 0:
        raise NeighbourhoodError(
            f"{what} must be a number or a duration such as '3D' or '90min', and not negative, "
            f"but is {value!r}. Months and years vary in length: write them in days, "
            "or number them in a column."
        )
    in_days = not isinstance(value, str) or _DAYS_OR_WEEKS.fullmatch(value) is not None
    return Duration(length, in_days and length >= DAY and length % DAY == 0, str(value))


LONG = 2**32
"""Integers from here up, such as epoch times, are measured from the least of them."""
RELATIVE_SLACK = 1e-9
"""Lengths that agree this closely are equal: far above rounding error, far below measurement."""


def read(frame: pd.DataFrame, complete: Mask, name: str) -> pd.Series:
    """The complete rows of a column."""
    if name not in frame.columns:
        raise NeighbourhoodError(
            f"The neighbourhoods need a column {name!r}, which the data lack. "
            f"Use one of: {', '.join(map(str, frame.columns))}."
        )
    if frame[name].ndim > 1:
        raise NeighbourhoodError(f"The data have several columns named {name!r}. Rename them.")
    column = find_column(frame, name)
    if not complete.all():
        column = column[complete]
    if column.isna().any():
        raise NeighbourhoodError(
            f"Column {name!r} has missing values, so some rows have no neighbourhood. "
            "Fill them in, or mark those rows as incomplete."
        )
    return column


def group_labels(frame: pd.DataFrame, complete: Mask, names: Sequence[str]) -> Index:
    """A label from 0 up for each combination of these columns. With no columns all are 0.

    Labels follow the order of the values, so that shuffling the rows does not change them.
    """
    labels = np.zeros(np.count_nonzero(complete), dtype=np.int64)
    for name in names:
        codes, levels = factorized(read(frame, complete, name))
        labels = pd.factorize(labels * len(levels) + codes, sort=True)[0]
    return labels


def factorized(column: pd.Series) -> tuple[Index, pd.Index]:
    try:
        # Objects are told apart by their labels, as they are in a formula.
        labels = as_factor(column.array) if column.dtype == object else column
        return pd.factorize(pd.Series(labels), sort=True)
    except TypeError:
        raise NeighbourhoodError(
            f"The values of {column.name!r} cannot label groups. Use strings or numbers."
        ) from None


def ranks(column: pd.Series) -> Index:
    """Each row's place among the distinct values of a column, from 0 up."""
    ordered_factor = isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered
    return pd.factorize(column if ordered_factor else quantity(column), sort=True)[0]


def quantity(column: pd.Series) -> pd.Series:
    """A column as numbers, dates or durations, however they were stored."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        codes = column.cat.codes.to_numpy()
        column = pd.Series(column.cat.categories.take(codes), column.index, name=column.name)
    column = plain(column)
    if column.dtype.kind == "O" and infer_dtype(column) == "string":
        column = _from_text(column)
    if column.dtype.kind not in "biufmM" and not holds_integers(column):
        raise NeighbourhoodError(
            f"Column {column.name!r} must hold numbers, dates or durations to place rows near one "
            "another. Convert it with pd.to_numeric or pd.to_datetime."
        )
    if column.dtype.kind == "f" and not (np.abs(column.to_numpy(dtype=float)) < LARGEST).all():
        raise NeighbourhoodError(
            f"Column {column.name!r} has values that are infinite or beyond {LARGEST:g}. "
            "Remove those rows, or rescale it."
        )
    return column


def is_time(column: pd.Series) -> bool:
    return column.dtype.kind in "mM"


def clock(column: pd.Series, local: bool) -> Index:
    """Dates or durations in microseconds: on the local clock, or else in universal time."""
    if isinstance(column.dtype, pd.DatetimeTZDtype):
        column = column.dt.tz_localize(None) if local else column.dt.tz_convert(None)
    return column.dt.as_unit("us").to_numpy().view(np.int64)


def numbers(column: pd.Series, origin: float | None = None) -> tuple[Array, float]:
    """A numeric column's values less an origin, and how far rounding may move a difference of two.

    By default the origin is zero, or the least value if they are long integers.
    """
    if holds_integers(column) and max(-int(column.min()), int(column.max())) >= LONG:
        # Taken off before the integers are rounded to floats.
        least = int(column.min())
        narrow = int(column.max()) - least < 2**63
        values = ((column if narrow else column.astype(object)) - least).to_numpy(np.float64)
        rounding = 4 * np.finfo(np.float64).eps * values.max()
        if origin is not None:
            values = values + float(least - int(origin)) - float(origin - int(origin))
        return values, float(rounding)
    values = column.to_numpy(dtype=np.float64)
    single = column.dtype.kind == "f" and column.dtype.itemsize == 4
    # Doubles may be the result of a few operations; singles were probably rounded just once.
    eps = np.finfo(np.float32).eps if single else 4 * np.finfo(np.float64).eps
    return values - float(origin or 0), float(eps) * float(np.abs(values).max())


def _from_text(column: pd.Series) -> pd.Series:
    """ISO 8601 text as dates, and other text unchanged."""
    try:
        # Offsets vary with the season, and a column has only one zone: universal time.
        dates = pd.to_datetime(column, format="ISO8601", utc=True, cache=False)
    except (ValueError, OverflowError):
        return column
    return dates if dates.notna().all() else column

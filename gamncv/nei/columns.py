"""Columns of the data, read as groups, as an order, as times or as numbers."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from gamncv.arrays import Array, Index, Mask
from gamncv.errors import NeighbourhoodError
from gamncv.nei.arguments import LARGEST

RELATIVE_SLACK = 1e-9
"""Lengths that agree this closely are equal: far above rounding error, far below measurement."""


def read(frame: pd.DataFrame, complete: Mask, name: str) -> pd.Series:
    """The complete rows of a column."""
    if name not in frame.columns:
        raise NeighbourhoodError(
            f"The neighbourhoods need a column {name!r}, which the data lack. "
            f"Use one of: {', '.join(map(str, frame.columns))}."
        )
    column = frame[name]
    if column.ndim > 1:
        raise NeighbourhoodError(f"The data have several columns named {name!r}. Rename them.")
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
        return pd.factorize(column, sort=True)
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
        column = column.astype(object)
    if isinstance(column.dtype, pd.PeriodDtype):
        return column.dt.to_timestamp()
    if isinstance(column.dtype, pd.ArrowDtype) and column.dtype.kind in "mM":
        column = column.astype(object)
    if column.dtype.kind == "O":
        column = _from_objects(column)
    if column.dtype.kind not in "biufmM":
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


def numbers(column: pd.Series) -> tuple[Array, float]:
    """A numeric column's values, and how far rounding may have moved a difference of two."""
    values = column.to_numpy(dtype=np.float64)
    single = column.dtype.kind == "f" and column.dtype.itemsize == 4
    # Doubles may be the result of a few operations; singles were probably rounded just once.
    eps = np.finfo(np.float32).eps if single else 4 * np.finfo(np.float64).eps
    return values, float(eps) * float(np.abs(values).max())


def _from_objects(column: pd.Series) -> pd.Series:
    """Python objects or ISO 8601 text in a dtype of their own, or unchanged if there is none."""
    column = column.infer_objects()
    if column.dtype.kind != "O":
        return column
    kind = infer_dtype(column)
    try:
        if kind in ("mixed-integer-float", "decimal"):
            return column.astype(float)
        if kind in ("date", "datetime", "datetime64", "string"):
            # Offsets vary with the season, and a column has only one zone: universal time.
            dates = pd.to_datetime(column, format="ISO8601", utc=True)
            if dates.notna().all():
                return dates
    except (ValueError, OverflowError):
        pass
    return column

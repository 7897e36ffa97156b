"""Data in any accepted form, as a pandas frame."""

import sys
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from gamncv.errors import DataError
from gamncv.formula.wording import suggestion


def as_frame(data: Any) -> pd.DataFrame:
    """A pandas frame as it is; a polars frame or a dict of columns converted."""
    if isinstance(data, pd.DataFrame):
        return data
    if _is_polars(data, "DataFrame"):
        return _from_mapping(data.to_dict())
    if isinstance(data, Mapping):
        return _from_mapping(data)
    if is_dask(data):
        raise DataError(
            "This needs the rows in memory, but the data are a Dask frame. Call .compute() first."
        )
    remedy = " Call .collect() first." if _is_polars(data, "LazyFrame") else ""
    raise DataError(
        "The data must be a pandas or polars DataFrame, or a dict of columns, "
        f"not {type(data).__name__}.{remedy}"
    )


def is_dask(data: Any) -> bool:
    """Whoever has a Dask frame has imported Dask, so we never need to."""
    module = sys.modules.get("dask.dataframe")
    return module is not None and isinstance(data, module.DataFrame)


def find_column(frame: pd.DataFrame, name: str) -> pd.Series:
    if name not in frame.columns:
        if name in frame.index.names:
            raise DataError(f"{name!r} is an index, not a column. Use data.reset_index().")
        if name in map(str, frame.columns):
            raise DataError(f"The name of column {name} is not text. Use data.rename(columns=str).")
        raise DataError(f"The data have no column {name!r}. {suggestion(name, frame.columns)}")
    column = frame[name]
    if isinstance(column, pd.DataFrame):
        raise DataError(
            f"The data have {column.shape[1]} columns under the name {name!r}. "
            "Give each a name of its own."
        )
    return column


def as_series(values: Any, name: str) -> pd.Series:
    """One column, from an array, a list, a Series or a frame. A matrix's cells are rows."""
    if isinstance(values, pd.Series):
        return values
    if _is_polars(values, "Series"):
        return _from_polars(values)
    if isinstance(values, pd.DataFrame):
        return as_series(values.to_numpy(na_value=np.nan), name).set_axis(values.index)
    if _is_polars(values, "DataFrame"):
        values = values.to_numpy()
    if isinstance(values, np.ndarray) and values.ndim == 2:
        return _from_matrix(values)
    try:
        return pd.Series(values)
    except (TypeError, ValueError) as error:
        raise DataError(f"{name!r} must hold one value for each row ({error}).") from None


def _from_matrix(matrix: Any) -> pd.Series:
    if np.ma.is_masked(matrix):
        matrix = np.where(matrix.mask, None, matrix.data)
    matrix = np.asarray(matrix)
    if matrix.shape[1] == 1:
        return pd.Series(matrix[:, 0])
    return pd.Series(np.fromiter(matrix, object, len(matrix)))


def _from_mapping(data: Mapping[str, Any]) -> pd.DataFrame:
    """Columns are matched by position, and a single value stands for every row."""
    columns = {
        name: as_series(values, name)
        for name, values in data.items()
        if pd.api.types.is_list_like(values)
    }
    first = next(iter(columns), "")
    n = len(columns[first]) if columns else 1
    for name, column in columns.items():
        if len(column) != n:
            raise DataError(
                f"{first!r} has {n:,} values but {name!r} has {len(column):,}. "
                "Give every column the same length."
            )
    indexes = [v.index for v in data.values() if isinstance(v, pd.Series | pd.DataFrame)]
    if not all(index.equals(indexes[0]) for index in indexes):
        raise DataError(
            "The Series in the data have different indexes. Match them by label with "
            "pd.DataFrame(data), or by position with .to_numpy() on each."
        )
    index = indexes[0] if indexes else pd.RangeIndex(n)
    aligned = {name: column.set_axis(index) for name, column in columns.items()}
    return pd.DataFrame({**data, **aligned}, index=index)


def _is_polars(value: object, kind: str) -> bool:
    """Whoever has polars data has imported polars, so we never need to."""
    polars = sys.modules.get("polars")
    return polars is not None and isinstance(value, getattr(polars, kind))


def _from_polars(column: Any) -> pd.Series:
    """Convert without pyarrow, which polars' own to_pandas() would need."""
    polars, dtype = sys.modules["polars"], column.dtype
    if dtype in (polars.Enum, polars.Categorical):
        levels = dtype.categories.to_list() if dtype == polars.Enum else None
        return pd.Series(pd.Categorical(column.to_list(), categories=levels))
    if dtype == polars.Array and dtype.inner.is_numeric() and not column.has_nulls():
        return as_series(column.to_numpy(), column.name)
    if dtype.is_nested() or dtype == polars.Object:
        return pd.Series(column.to_list(), dtype=object)
    series = pd.Series(column.to_numpy())
    if zone := getattr(dtype, "time_zone", None):
        return series.dt.tz_localize("UTC").dt.tz_convert(zone)
    return series

"""Any container of columns as a pandas frame, with values, types and times kept exact."""

import sys
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from datetime import timezone
from decimal import Decimal
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from gamncv.arrays import Array, Mask
from gamncv.data.factors import note_on_form
from gamncv.errors import DataError, GamError, brief, some, suggestion

# A column in any library's dtype, as the same values in one of a few plain pandas dtypes.
#
# Those are NumPy's floats, integers, booleans, dates and durations; pandas' nullable integers and
# booleans, where there are gaps; categories; and text or other objects. Integers of more than 64
# bits are Python objects. No integer passes through a float.


EXACT_INTEGERS = 2**53
"""Below this, a float holds every integer."""

NUMBER_OBJECTS = ("integer", "integer-na", "floating", "mixed-integer-float", "decimal", "empty")


def plain(series: pd.Series) -> pd.Series:
    """With the same index and name. It may share memory with the series."""
    dtype = series.dtype
    if isinstance(dtype, pd.ArrowDtype):
        values = from_arrow(series.array.__arrow_array__())
    elif isinstance(dtype, pd.SparseDtype):
        values = _from_sparse(series.array)
    elif isinstance(dtype, pd.PeriodDtype):
        values = series.dt.to_timestamp()
    elif isinstance(dtype, pd.Float32Dtype | pd.Float64Dtype):
        values = pd.Series(series.to_numpy(dtype.numpy_dtype, na_value=np.nan))
    elif isinstance(dtype, np.dtype) and not dtype.isnative:
        values = series.astype(dtype.newbyteorder("="))
    elif pd.api.types.is_object_dtype(dtype):
        values = _from_objects(series.to_numpy())
    else:
        return series
    return values.set_axis(series.index).rename(series.name)


def holds_integers(series: pd.Series) -> bool:
    """Of a plain series."""
    return series.dtype.kind in "iu" or (
        series.dtype == object and infer_dtype(series) == "integer"
    )


def with_gaps(values: Any, missing: Mask) -> pd.Series:
    """From a NumPy array, whose values at the missing places mean nothing."""
    values = values.astype(values.dtype.newbyteorder("="), copy=False)
    if missing.any() and values.dtype.kind in "iu":
        return pd.Series(pd.arrays.IntegerArray(values, missing))
    if missing.any() and values.dtype.kind == "b":
        return pd.Series(pd.arrays.BooleanArray(values, missing))
    series = pd.Series(values, dtype=object if values.dtype.kind in "OS" else None)
    return plain(series.mask(missing) if missing.any() else series)


def from_arrow(column: Any) -> pd.Series:
    """From a pyarrow array, chunked or not."""
    import pyarrow as pa

    kind = column.type
    if pa.types.is_dictionary(kind):
        return _from_dictionary(getattr(column, "chunks", [column]), kind.ordered)
    if pa.types.is_integer(kind) or pa.types.is_boolean(kind):
        filled = column.fill_null(False if pa.types.is_boolean(kind) else pa.scalar(0, kind))
        return with_gaps(np.asarray(filled), np.asarray(column.is_null()))
    if pa.types.is_floating(kind) or pa.types.is_temporal(kind):
        return column.to_pandas(date_as_object=False)
    return _from_list(column.to_pylist())


def from_polars(column: Any) -> pd.Series:
    """Without pyarrow, which polars' own to_pandas() would need."""
    polars, dtype = sys.modules["polars"], column.dtype
    if dtype in (polars.Enum, polars.Categorical):
        levels = dtype.categories.to_list() if dtype == polars.Enum else None
        return pd.Series(pd.Categorical(column.to_list(), categories=levels))
    if dtype == polars.Array and dtype.inner.is_float() and not column.has_nulls():
        return from_matrix(column.to_numpy())
    # NumPy has no integers of 128 bits.
    if dtype == polars.Boolean or (dtype.is_integer() and "128" not in str(dtype)):
        filled = column.fill_null(strategy="zero")
        return with_gaps(filled.to_numpy(), column.is_null().to_numpy())
    if not (dtype.is_float() or dtype.is_temporal() or dtype == polars.String):
        return _from_list(column.to_list())
    series = pd.Series(column.to_numpy())
    if zone := getattr(dtype, "time_zone", None):
        return series.dt.tz_localize("UTC").dt.tz_convert(zone)
    return series


def from_matrix(matrix: Any) -> pd.Series:
    """From a two-dimensional array, masked or not. Each cell is a row."""
    missing, matrix = np.ma.getmaskarray(matrix), np.asarray(matrix)
    if matrix.shape[1] == 1:
        return with_gaps(matrix[:, 0], missing[:, 0])
    if missing.any():
        matrix = np.where(missing, np.array(None), matrix)
    return pd.Series(np.fromiter(matrix, object, len(matrix)))


def from_sequence(values: Any) -> pd.Series:
    """From anything that pandas makes a series of."""
    if isinstance(values, np.ma.MaskedArray) and values.ndim == 1:
        return with_gaps(np.asarray(values), np.ma.getmaskarray(values))
    series = pd.Series(values)
    # Beside a gap, pandas makes doubles of integers and of singles.
    inferred = isinstance(values, list | tuple) and series.dtype == float
    if inferred and not (series.abs() < EXACT_INTEGERS).all():
        return _from_list(values)
    return plain(series)


def _from_list(values: Any) -> pd.Series:
    return _from_objects(np.fromiter(values, object, len(values)))


def _from_sparse(array: Any) -> pd.Series:
    stored = array.sp_index.to_int_index().indices
    values, missing = np.zeros(len(array), array.sp_values.dtype), np.zeros(len(array), bool)
    if pd.isna(array.fill_value):
        missing[:] = True
    else:
        values[:] = array.fill_value
    values[stored], missing[stored] = array.sp_values, False
    return with_gaps(values, missing)


def _from_dictionary(chunks: list[Any], ordered: bool) -> pd.Series:
    """Each chunk has a dictionary of its own, which may repeat a value or hold a null."""
    import pyarrow as pa

    if not chunks:
        return pd.Series(pd.Categorical([], ordered=ordered))
    entries = from_arrow(pa.chunked_array([chunk.dictionary for chunk in chunks]))
    places, levels = pd.factorize(entries)
    codes, start = [], 0
    for chunk in chunks:
        own = np.append(places[start : start + len(chunk.dictionary)], -1)
        codes.append(own[np.asarray(chunk.indices.cast(pa.int64()).fill_null(-1))])
        start += len(chunk.dictionary)
    return pd.Series(pd.Categorical.from_codes(np.concatenate(codes), levels, ordered))


def _from_objects(objects: Any) -> pd.Series:
    missing = pd.isna(objects)
    known = objects[~missing]
    inferred = infer_dtype(known)
    if inferred in NUMBER_OBJECTS or (
        inferred.startswith("mixed") and all(isinstance(v, Real | Decimal) for v in known)
    ):
        known = _numbers(known)
        values = np.zeros(len(objects), known.dtype)
        values[~missing] = known
        if values.dtype != object:
            return with_gaps(values, missing)
        objects = values
    elif inferred == "boolean":
        return with_gaps(np.where(missing, False, objects).astype(bool), missing)
    series = pd.Series(np.where(missing, np.array(None), objects), dtype=object)
    if inferred in ("timedelta", "timedelta64"):
        return pd.to_timedelta(series)
    if inferred == "period":
        return plain(series.astype(pd.PeriodDtype(known[0].freq)))
    if inferred in ("date", "datetime", "datetime64"):
        if (dates := series.infer_objects()).dtype.kind == "M":
            return dates
        # Each object has a zone of its own, and they need not agree.
        return pd.to_datetime(series, utc=any(getattr(value, "tzinfo", None) for value in known))
    return series


def _numbers(objects: Any) -> Any:
    """Number objects as floats, unless they are integers that floats would round."""
    if len(objects) and all(isinstance(value, np.float32) for value in objects):
        return objects.astype(np.float32)
    floats = objects.astype(float)
    if not len(floats) or not np.isfinite(floats).all():
        return floats
    if np.abs(floats).max() < EXACT_INTEGERS:
        return objects.astype(np.int64) if infer_dtype(objects) == "integer" else floats
    exact = any(isinstance(value, Integral | Decimal) for value in objects)
    if not exact or any(value != int(value) for value in objects):
        return floats
    integers = [int(value) for value in objects]
    for dtype in np.int64, np.uint64:
        if np.iinfo(dtype).min <= min(integers) and max(integers) <= np.iinfo(dtype).max:
            return np.array(integers, dtype)
    return np.array(integers, object)


def as_frame(data: Any, wanted: Collection[Any] | None = None) -> pd.DataFrame:
    """A pandas frame as it is; any other container of columns or of records converted.

    Columns that are not `wanted` are not read. They are left blank, so that a message can still
    suggest their names.
    """
    if isinstance(data, pd.DataFrame):
        return data
    if _is(data, "polars", "DataFrame"):
        return _from_mapping(data.to_dict(), wanted)
    if _is(data, "pyarrow", "Table") or _is(data, "pyarrow", "RecordBatch"):
        names = data.schema.names
        for name in names:
            if (wanted is None or name in wanted) and names.count(name) > 1:
                raise _repeated(name, names.count(name))
        return _from_mapping(dict(zip(names, data.columns, strict=True)), wanted)
    if isinstance(data, Mapping):
        return _from_mapping(data, wanted)
    if isinstance(data, pd.Series):
        return _from_row_or_column(data, wanted)
    if isinstance(data, list | tuple):
        return _from_records([data] if hasattr(data, "_asdict") else data, wanted)
    if is_dask(data):
        raise DataError(
            "This needs the rows in memory, but the data are a Dask frame. Call .compute() first."
        )
    # A query that is run for the fit and again for a check need not give its rows in one order.
    remedy = " Call .collect() first." if _is(data, "polars", "LazyFrame") else ""
    raise DataError(
        "The data must be a pandas or polars DataFrame, an Arrow table, a dict of columns or a "
        f"list of records, not {type(data).__name__}.{remedy}"
    )


def is_dask(data: Any) -> bool:
    return _is(data, "dask.dataframe", "DataFrame")


def find_column(frame: pd.DataFrame, name: str) -> pd.Series:
    """In a plain dtype."""
    if name not in frame.columns:
        if name in frame.index.names:
            raise DataError(f"{name!r} is an index, not a column. Use data.reset_index().")
        if name in map(str, frame.columns):
            raise DataError(f"The name of column {name} is not text. Use data.rename(columns=str).")
        remedy = note_on_form(name, frame.columns).strip() or suggestion(name, frame.columns)
        raise DataError(f"The data have no column {name!r}. {remedy}")
    column = frame[name]
    if isinstance(column, pd.DataFrame):
        raise _repeated(name, column.shape[1])
    with converting(name, column.dtype):
        return plain(column)


def as_series(values: Any, name: str) -> pd.Series:
    """One column, from an array, a list, a Series or a frame. A matrix's cells are rows."""
    if isinstance(values, pd.Series):
        return values
    if isinstance(values, pd.DataFrame):
        if values.shape[1] == 1:
            return values.iloc[:, 0].rename(None)
        return as_series(values.to_numpy(na_value=np.nan), name).set_axis(values.index)
    if _is(values, "polars", "DataFrame"):
        values = values.to_series() if values.width == 1 else values.to_numpy()
    if _is(values, "polars", "Series"):
        with converting(name, values.dtype):
            return from_polars(values)
    if _is(values, "pyarrow", "Array") or _is(values, "pyarrow", "ChunkedArray"):
        with converting(name, values.type):
            return from_arrow(values)
    try:
        if isinstance(values, np.ndarray) and values.ndim == 2:
            return from_matrix(values)
        return from_sequence(values)
    except (TypeError, ValueError, OverflowError) as error:
        raise DataError(f"{name!r} must hold one value for each row ({error}).") from None


@contextmanager
def converting(name: str, dtype: Any) -> Iterator[None]:
    """Name the column that a library could not convert."""
    try:
        yield
    except GamError:
        raise
    except (TypeError, ValueError, ArithmeticError, NotImplementedError) as error:
        raise DataError(
            f"Cannot use {name!r}, of type {dtype} ({error}). Convert it to numbers, "
            "booleans, text, categories, dates or durations."
        ) from None


def _repeated(name: str, count: int) -> DataError:
    return DataError(
        f"The data have {count} columns under the name {name!r}. Give each a name of its own."
    )


def _from_mapping(data: Mapping[str, Any], wanted: Collection[Any] | None) -> pd.DataFrame:
    """Columns are matched by position, and a single value stands for every row."""
    used = {name: data[name] for name in data if wanted is None or name in wanted}
    columns = {name: as_series(v, name) for name, v in used.items() if _is_column(v)}
    first = next(iter(columns), "")
    lengths = (len(v) for v in data.values() if _is_column(v) and hasattr(v, "__len__"))
    n = len(columns[first]) if columns else next(lengths, 1)
    for name, column in columns.items():
        if len(column) != n:
            raise DataError(
                f"{first!r} has {n:,} values but {name!r} has {len(column):,}. "
                "Give every column the same length."
            )
    indexes = _indexes(used, n)
    if not all(index.equals(indexes[0]) for index in indexes):
        raise DataError(
            "The Series in the data have different indexes. Match them by label with "
            "pd.DataFrame(data), or by position with .to_numpy() on each."
        )
    if not indexes and isinstance(data, dict):  # another mapping may load a column to show it
        indexes = _indexes(data, n)
    index = indexes[0] if indexes else pd.RangeIndex(n)
    aligned = {name: column.set_axis(index) for name, column in columns.items()}
    blank = dict.fromkeys(data, np.broadcast_to(np.nan, n))
    return pd.DataFrame(blank | used | aligned, index=index, copy=False)


def _from_records(records: Sequence[Any], wanted: Collection[Any] | None) -> pd.DataFrame:
    """A record is a dict, a named tuple or a Series. A key that it lacks is a missing value."""
    rows = [row._asdict() if hasattr(row, "_asdict") else row for row in records]
    for j, row in enumerate(rows):
        if not isinstance(row, Mapping | pd.Series):
            raise DataError(
                f"The data are a list, so they must be records such as {{'x': 1.5}}, but item {j} "
                f"is {brief(row)}. Name the values, or give a DataFrame or a dict of columns."
            )
        if isinstance(row, pd.Series):
            for name in row.index[row.index.duplicated()]:
                if wanted is None or name in wanted:
                    raise _repeated(name, row.index.tolist().count(name))
            rows[j] = dict(zip(row.index, row.array, strict=True))
    names = dict.fromkeys(name for row in rows for name in row) if rows else wanted or ()
    columns: dict[str, Any] = dict.fromkeys(names, np.broadcast_to(np.nan, len(rows)))
    for name in columns:
        if wanted is None or name in wanted:
            with converting(name, "object"):
                columns[name] = _from_list([row.get(name) for row in rows])
    return pd.DataFrame(columns, pd.RangeIndex(len(rows)), copy=False)


def _from_row_or_column(series: pd.Series, wanted: Collection[Any] | None) -> pd.DataFrame:
    """It is a row if its index names the columns, and a column if its own name is one's."""
    names = list(wanted or ())
    is_row, is_column = series.index.to_flat_index().isin(names).any(), series.name in names
    if is_row and is_column:
        raise DataError(
            f"This Series could be the column {series.name!r} or one row. Use .to_frame() for a "
            "column, or .to_dict() for a row."
        )
    if is_column or (
        not is_row and isinstance(series.name, str) and series.index.dtype.kind != "O"
    ):
        return series.to_frame()
    if not is_row and infer_dtype(series.index) != "string":
        raise DataError(
            "A Series must be one row, with the names of the columns as its index, or one column, "
            f"with its name. Name it with .rename(){f', as one of {some(names)}' * bool(names)}."
        )
    label = 0 if series.name is None else series.name
    return _from_records([series], wanted).set_axis(pd.Index([label]))


def _is_column(values: Any) -> bool:
    return pd.api.types.is_list_like(values)


def _indexes(data: Mapping[str, Any], n: int) -> list[pd.Index]:
    labelled = (v for v in data.values() if isinstance(v, pd.Series | pd.DataFrame))
    return [values.index for values in labelled if len(values) == n]


def _is(value: object, library: str, kind: str) -> bool:
    """Whoever has a library's data has imported it, so we never need to."""
    module = sys.modules.get(library)
    return module is not None and isinstance(value, getattr(module, kind))


MICROSECONDS_A_DAY = 86_400e6


def to_days(times: pd.DatetimeIndex | pd.TimedeltaIndex) -> Array:
    """Whole days are split off as integers, so that every resolution gives the same float."""
    ticks_a_day = np.timedelta64(1, "D") // np.timedelta64(1, times.unit)
    days, ticks = np.divmod(times.asi8, ticks_a_day)
    return np.where(times.isna(), np.nan, days + ticks / ticks_a_day)


def to_durations(days: Array) -> pd.TimedeltaIndex:
    return pd.TimedeltaIndex(_microseconds(days))


def to_dates(days: Array, zone: str | None) -> pd.DatetimeIndex:
    dates = pd.DatetimeIndex(np.datetime64(0, "us") + _microseconds(days))
    return dates if zone is None else dates.tz_localize("UTC").tz_convert(zone)


def zone_name(dates: pd.DatetimeIndex) -> str | None:
    """A name by which pandas finds the time zone again, or UTC if the zone has none."""
    if dates.tz is None:
        return None
    if isinstance(dates.tz, timezone):
        return str(timezone(dates.tz.utcoffset(None)))
    return getattr(dates.tz, "key", None) or getattr(dates.tz, "zone", None) or "UTC"


def _microseconds(days: Array) -> Array:
    return np.rint(np.asarray(days, float) * MICROSECONDS_A_DAY).astype("timedelta64[us]")

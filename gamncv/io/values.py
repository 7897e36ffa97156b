"""Python's, NumPy's, SciPy's and pandas' values, each as a named form with simpler parts."""

import datetime
import decimal
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from gamncv.data.frames import zone_name


class Form(NamedTuple):
    kind: Any
    parts: Callable[[Any], Any]
    whole: Callable[..., Any]


def _objects(shape: list[int], items: list[Any]) -> Any:
    return np.fromiter(items, object, len(items)).reshape(shape)


def _zoned(utc: Any, zone: str | None) -> pd.DatetimeIndex:
    dates = pd.DatetimeIndex(utc)
    return dates if zone is None else dates.tz_localize("UTC").tz_convert(zone)


def _in_utc(dates: Any) -> tuple[Any, str | None]:
    dates = pd.DatetimeIndex(dates)
    return (dates if dates.tz is None else dates.tz_convert(None)).to_numpy(), zone_name(dates)


def _column(values: pd.Index | pd.Series) -> Any:
    return values.to_numpy() if isinstance(values.dtype, np.dtype) else values.array


def _index(values: Any, name: Any, freq: str | None) -> pd.Index:
    index = pd.Index(values, dtype=values.dtype, name=name, tupleize_cols=False)
    try:
        return type(index)(index, freq=freq) if freq else index
    except ValueError:  # a custom calendar has no name, and the labels do not depend on it
        return index


def _index_parts(index: pd.Index) -> tuple[Any, ...]:
    regular = isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex)
    return _column(index), index.name, index.freqstr if regular else None


def _dtype_name(dtype: Any) -> str:
    return f"string[{dtype.storage}]" if str(dtype) == "string" else str(dtype)


def _extension(items: list[Any], dtype: str) -> Any:
    try:
        return pd.array(list(items), dtype)
    except (TypeError, ValueError, ImportError, NotImplementedError):  # such as Arrow's, without it
        return _objects([len(items)], items)


def _matrix(shape: tuple[int, int], rows: Any, columns: Any, values: Any) -> Any:
    return sparse.coo_array((values, (rows, columns)), shape).tocsr()


def _frame(index: pd.Index, columns: pd.Index, values: list[Any]) -> pd.DataFrame:
    return pd.DataFrame(dict(enumerate(values)), index).set_axis(columns, axis=1)


FORMS = {
    "float": Form(float, lambda x: [repr(float(x))], float),
    "scalar": Form(np.generic, lambda x: [np.array(x)], lambda x: x[()]),
    "set": Form(set | frozenset, list, lambda *items: set(items)),
    "dict": Form(Mapping, lambda x: [[*x], [*x.values()]], lambda *x: dict(zip(*x, strict=True))),
    "slice": Form(slice, lambda x: [x.start, x.stop, x.step], slice),
    "range": Form(range, lambda x: [x.start, x.stop, x.step], range),
    "bytes": Form(bytes, lambda x: [x.hex()], bytes.fromhex),
    "decimal": Form(decimal.Decimal, lambda x: [str(x)], decimal.Decimal),
    "NA": Form(type(pd.NA), lambda x: [], lambda: pd.NA),
    "NaT": Form(type(pd.NaT), lambda x: [], lambda: pd.NaT),
    "instant": Form(datetime.datetime, lambda x: _in_utc([x]), lambda *x: _zoned(*x)[0]),
    "date": Form(datetime.date, lambda x: [x.isoformat()], datetime.date.fromisoformat),
    "time": Form(datetime.time, lambda x: [x.isoformat()], datetime.time.fromisoformat),
    "duration": Form(datetime.timedelta, lambda x: [pd.Timedelta(x).to_numpy()], pd.Timedelta),
    "period": Form(
        pd.Period, lambda x: [x.ordinal, x.freqstr], lambda n, f: pd.Period(ordinal=n, freq=f)
    ),
    "interval": Form(pd.Interval, lambda x: [x.left, x.right, x.closed], pd.Interval),
    "objects": Form(np.ndarray, lambda x: [list(x.shape), list(x.flat)], _objects),
    "sparse": Form(sparse.sparray | sparse.spmatrix, lambda x: [x.shape, *sparse.find(x)], _matrix),
    "categorical": Form(
        pd.Categorical,
        lambda x: [x.codes, x.categories, x.ordered],
        lambda codes, *rest: pd.Categorical.from_codes(codes.ravel(), *rest).reshape(codes.shape),
    ),
    "instants": Form(pd.arrays.DatetimeArray, _in_utc, lambda *x: _zoned(*x).array),
    "extension": Form(
        pd.api.extensions.ExtensionArray, lambda x: [[*x], _dtype_name(x.dtype)], _extension
    ),
    "range index": Form(
        pd.RangeIndex,
        lambda x: [x.start, x.stop, x.step, x.name],
        lambda *x: pd.RangeIndex(*x[:3], name=x[3]),
    ),
    "multi-index": Form(
        pd.MultiIndex,
        lambda x: [[*x.levels], [*x.codes], [*x.names]],
        lambda levels, codes, names: pd.MultiIndex([*levels], [*codes], names=[*names]),
    ),
    "index": Form(pd.Index, _index_parts, _index),
    "series": Form(pd.Series, lambda x: [_column(x), x.index, None, x.name], pd.Series),
    "frame": Form(
        pd.DataFrame, lambda x: [x.index, x.columns, [_column(v) for _, v in x.items()]], _frame
    ),
}
"""A value takes the first form of its kind."""

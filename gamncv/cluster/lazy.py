"""Predictions for a Dask frame, which are made only when they are computed."""

import pickle
from collections.abc import Callable
from typing import Any

import cloudpickle
import dask
import pandas as pd
from dask.dataframe.utils import make_meta


def by_partition(predict: Callable[[pd.DataFrame], Any], data: Any) -> Any:
    """A lazy frame or series, or a pair of them if `predict` gives a pair."""
    empty = predict(make_meta(data))  # which also finds any fault in the arguments at once
    call = dask.delayed(cloudpickle.dumps(predict), traverse=False)

    def lazy(meta: Any, which: int | None = None) -> Any:
        return data.map_partitions(_predict, call, which, meta=meta)

    return tuple(map(lazy, empty, (0, 1))) if isinstance(empty, tuple) else lazy(empty)


def _predict(frame: pd.DataFrame, call: bytes, which: int | None) -> Any:
    result = pickle.loads(call)(frame)
    return result if which is None else result[which]

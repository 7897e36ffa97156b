"""Work that one fit leaves for the next, while many models are fitted in one call.

A step of the fit names everything that its result depends on, and gets the earlier result if all
of that is exactly as it was. Outside `reusing` nothing is compared or kept.
"""

import dataclasses
import hashlib
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeAlias, TypeVar

import numpy as np
import pandas as pd

from gamncv.errors import Warnings, recorded, warn

T = TypeVar("T")

Cache: TypeAlias = defaultdict[Hashable, dict[Hashable, tuple[Any, Warnings]]]
"""By step and then by inputs, the results and their warnings. The latest to be used are last."""

KEPT = 64
"""Results for each step: enough for series that take their weather from some dozens of places."""

_cache: ContextVar[Cache | None] = ContextVar("cache", default=None)


@contextmanager
def reusing(cache: Cache) -> Iterator[None]:
    token = _cache.set(cache)
    try:
        yield
    finally:
        _cache.reset(token)


def reused(step: Hashable, inputs: Any, compute: Callable[[], T], kept: int = KEPT) -> T:
    """compute(), or what it gave and warned of for these inputs. No caller may change it."""
    if (cache := _cache.get()) is None:
        return compute()
    results, key = cache[step], _key(inputs)
    if (found := results.pop(key, None)) is None:
        while len(results) >= kept:
            del results[next(iter(results))]
        with recorded() as warnings:
            found = compute(), warnings
    results[key] = found
    for message, category in found[1]:
        warn(message, category)
    return found[0]


class Same:
    """An input that is compared by identity. Being held here, it cannot lose its id to another."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Same) and other.value is self.value


_PLAIN = {str, type(None), Same}


def _key(value: Any) -> Any:
    """Equal only for values that nothing could tell apart, so 1, 1.0 and True all differ."""
    kind = type(value)
    if kind in _PLAIN:
        return value
    if kind in (bool, int, float):
        return kind, repr(value)
    if kind in (tuple, list):
        return kind, *map(_key, value)
    if kind is np.ndarray:
        if value.dtype.hasobject:
            return value.shape, _key(value.ravel().tolist())
        return value.dtype.str, value.shape, hashlib.sha256(value.tobytes()).digest()
    if isinstance(value, Mapping):
        return kind, _key(list(value.items()))
    if isinstance(value, pd.Categorical):
        return value.ordered, _key(value.codes), _key(value.categories)
    if isinstance(value, pd.Series | pd.Index):
        return str(value.dtype), _key(_values(value))
    if isinstance(value, np.generic):
        return _key(np.asarray(value))
    if kind.__module__.startswith("gamncv.") and dataclasses.is_dataclass(value):
        return kind, *[_key(getattr(value, field.name)) for field in dataclasses.fields(value)]
    return Same(value)


def _values(column: pd.Series | pd.Index) -> Any:
    """Without any index, and never through floats, which would round long integers."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.array
    if isinstance(column.dtype, pd.DatetimeTZDtype):
        return column.to_numpy(column.dtype.base)
    return column.to_numpy(None if isinstance(column.dtype, np.dtype) else object)

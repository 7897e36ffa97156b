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
from datetime import date
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from gamncv.errors import Warnings, recorded, warn

T = TypeVar("T")

RECENT, KEPT = 2, 32
"""For each step, how many results are kept in case they are wanted, and how many that have been."""


class _Results:
    """Those of one step. Series that share nothing must not fill memory with theirs, so a result
    stays for long only if its inputs have come before (the 2Q policy)."""

    def __init__(self) -> None:
        self.recent: dict[Hashable, Any] = {}
        self.repeated: dict[Hashable, Any] = {}
        self.met: set[int] = set()

    def get(self, key: Hashable, compute: Callable[[], T], kept: int) -> T:
        found = self.recent.pop(key, None) or self.repeated.pop(key, None)
        again = (number := hash(key)) in self.met
        results, most = (self.repeated, kept) if again else (self.recent, min(RECENT, kept))
        while len(results) >= most:  # the latest to be used are last
            del results[next(iter(results))]
        results[key] = found = found or compute()
        self.met.add(number)
        return found


class Cache(defaultdict[Hashable, _Results]):
    """By step."""

    def __init__(self) -> None:
        super().__init__(_Results)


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

    def with_warnings() -> tuple[T, Warnings]:
        with recorded() as warnings:
            return compute(), warnings

    result, warnings = cache[step].get(_key(inputs), with_warnings, kept)
    for message, category in warnings:
        warn(message, category)
    return result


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
    if kind in (bool, int, float, date):
        return kind, repr(value)
    if isinstance(value, tuple | list):
        return kind, *map(_key, value)
    if kind is np.ndarray:
        if value.dtype.hasobject:
            items = value.ravel().tolist()
            return value.shape, tuple(items) if set(map(type, items)) <= _PLAIN else _key(items)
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

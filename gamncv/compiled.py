"""Compiling a loop with Numba. Import this only when a loop is about to run: Numba loads slowly."""

import hashlib
import pickle
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba

unsigned = numba.uint64
"""An index of this type needs no test of whether it counts from the end."""


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    options: dict[str, Any] = {
        "nogil": True,
        "no_cfunc_wrapper": True,
        "error_model": "numpy",
        "fastmath": {"reassoc", "contract"},  # vectorize sums, but let NaN stay NaN
    }
    loop = numba.njit(**options)(function)
    # If no folder can be written to, or Numba's cache has changed shape, compile in every process.
    with suppress(Exception):
        loop._cache = _checked_cache(function)
    return loop


def _checked_cache(function: Callable[..., Any]) -> Any:
    """Numba's own cache=True crashes the process on a damaged file, and fails on a full disk.

    Mending that takes its private names. They are used only here, where any may be missing.
    """
    from numba.core.caching import FunctionCache, IndexDataCacheFile

    class Files(IndexDataCacheFile):
        """Machine code is stored with a checksum, which covers the signature and the source too.

        Numba writes its index before the code, so a disk that fills in between leaves the index
        pointing at whatever had that file's name before.
        """

        def save(self, key: Any, data: Any) -> None:
            code = self._dump(data)
            super().save(key, (checksum(key, code), code))

        def load(self, key: Any) -> Any:
            if (stored := super().load(key)) is None:
                return None
            return pickle.loads(stored[1]) if stored[0] == checksum(key, stored[1]) else None

    class Cache(FunctionCache):
        """Whatever goes wrong with the files, the loop can still be compiled."""

        def load_overload(self, *args: Any, **options: Any) -> Any:
            try:
                return super().load_overload(*args, **options)
            except Exception:  # a damaged pickle can raise anything
                with suppress(Exception):
                    self.flush()  # so that the next save mends the cache
                return None

        def save_overload(self, *args: Any, **options: Any) -> None:
            with suppress(Exception):
                super().save_overload(*args, **options)

    def checksum(key: Any, code: bytes) -> bytes:
        return hashlib.sha256(repr((key, stamp, numba.__version__)).encode() + code).digest()

    # An override of a name that has gone would never be called, and would guard nothing.
    _ = FunctionCache.load_overload, FunctionCache.save_overload
    _ = IndexDataCacheFile.load, IndexDataCacheFile.save
    cache = Cache(function)
    _, stamp = cache._cache_file, cache._impl.locator.get_source_stamp()
    cache._cache_file = Files(cache.cache_path, f"{cache._impl.filename_base}.checked", stamp)
    return cache

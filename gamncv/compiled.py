"""Compiling a loop with Numba. Import this only when a loop is about to run: Numba loads slowly."""

import hashlib
import pickle
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
from numba.core.caching import FunctionCache, IndexDataCacheFile

unsigned = numba.uint64
"""An index of this type needs no test of whether it counts from the end."""


class _CheckedFiles(IndexDataCacheFile):
    """Machine code is stored with a checksum, since damaged code would crash the process.

    The sum covers the signature and the source too. Numba writes its index before the code, so a
    disk that fills in between leaves the index pointing at whatever had that file's name before.
    """

    def save(self, key: Any, data: Any) -> None:
        code = self._dump(data)
        super().save(key, (self._checksum(key, code), code))

    def load(self, key: Any) -> Any:
        if (stored := super().load(key)) is None:
            return None
        checksum, code = stored
        return pickle.loads(code) if checksum == self._checksum(key, code) else None

    def _checksum(self, key: Any, code: bytes) -> bytes:
        return hashlib.sha256(
            repr((key, self._source_stamp, self._version)).encode() + code
        ).digest()


class _Cache(FunctionCache):
    """Whatever goes wrong with the files, the loop can still be compiled."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        name, stamp = f"{self._impl.filename_base}.checked", self._impl.locator.get_source_stamp()
        self._cache_file = _CheckedFiles(self.cache_path, name, stamp)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # a damaged pickle can raise anything
            with suppress(OSError):
                self.flush()  # so that the next save mends the cache
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(Exception):
            super().save_overload(sig, data)


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    options: dict[str, Any] = {
        "nogil": True,
        "no_cfunc_wrapper": True,
        "error_model": "numpy",
        "fastmath": {"reassoc", "contract"},  # vectorize sums, but let NaN stay NaN
    }
    loop = numba.njit(**options)(function)
    # If no folder can be written to, or Numba's cache has changed shape, compile in every process.
    with suppress(RuntimeError, OSError, AttributeError, TypeError):
        loop._cache = _Cache(function)
    return loop

"""A Numba or a threadpoolctl whose private names have changed costs only time."""

import os
import subprocess
import sys

import numba
import pytest
from numba.core import caching

from gamncv.compiled import compiled


def double(x):
    return 2 * x


@pytest.mark.parametrize(
    "name",
    [
        "FunctionCache",
        "IndexDataCacheFile",
        "Cache.load_overload",
        "Cache.save_overload",
        "Cache.flush",
        "Cache.cache_path",
        "CacheImpl.locator",
        "CacheImpl.filename_base",
        "IndexDataCacheFile._dump",
        "IndexDataCacheFile.load",
        "IndexDataCacheFile.save",
    ],
)
def test_a_loop_runs_without_a_name_of_numbas_cache(tmp_path, monkeypatch, name):
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path))
    numba.njit(double)(1)  # so that Numba's own modules have loaded
    monkeypatch.delattr(f"{caching.__name__}.{name}")
    assert [compiled(double)(x) for x in (1, 2)] == [2, 4]


PROGRAM = r"""
import inspect, re, sys, types
from concurrent.futures import ThreadPoolExecutor
import numba, threadpoolctl

source = inspect.getsource(threadpoolctl)
for name in set(re.findall(r"def (_[a-z]\w+)", source)):
    source = re.sub(rf"\b{name}\b", f"{name}_renamed", source)
threadpoolctl = sys.modules["threadpoolctl"] = types.ModuleType("threadpoolctl")
exec(source, vars(threadpoolctl))
numba.njit(lambda: 0)()  # so that Numba's own modules have loaded
sys.modules["numba.core.caching"] = None

from gamncv import runtime
from gamncv.compiled import compiled

def counts():
    return [x["num_threads"] for x in threadpoolctl.threadpool_info() if x["user_api"] == "blas"]

with ThreadPoolExecutor(1) as other:
    before, first, second = counts(), runtime.serial_blas.held(), runtime.serial_blas.held()
    first.__enter__()
    other.submit(second.__enter__).result()
    first.__exit__(None, None, None)
    other.submit(second.__exit__, None, None, None).result()
    assert counts() == before
print(compiled(lambda x: 2 * x)(21))
"""


def test_loops_compile_and_blas_is_restored_after_every_private_name_has_changed():
    options = {"env": os.environ | {"OPENBLAS_NUM_THREADS": "2"}, "capture_output": True}
    done = subprocess.run([sys.executable, "-c", PROGRAM], text=True, check=False, **options)
    assert done.stdout.split() == ["42"], done.stderr

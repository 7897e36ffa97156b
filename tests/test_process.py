"""How a fit behaves towards its process: progress, interruption, imports and the compile cache."""

import io
import os
import shutil
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import gamncv
from gamncv import gam, nei, runtime
from gamncv import runtime as threads
from gamncv.compiled import compiled
from gamncv.criteria.ncv import NCV
from gamncv.errors import GamWarning, silenced, warn
from tests.support import independent_on_purpose, simulated

PROGRAM = """
import sys
import numpy as np
from gamncv import gam, nei
x, noise = np.random.default_rng(0).normal(size=(2, {n}))
assert gam("y ~ s(x)", dict(x=x, y=np.sin(x) + noise), nei=nei.window(4)).converged
print(sys.modules["gamncv"].__file__, *sys.modules)
"""


class Terminal(io.StringIO):
    def isatty(self):
        return True


def shown(monkeypatch, stream, patience, **control):
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(runtime, "PATIENCE", patience)
    monkeypatch.setattr(runtime, "REFRESH", 0)
    gam("y ~ s(x)", simulated(), control=control)
    return stream.getvalue()


@independent_on_purpose
def test_a_long_fit_shows_one_line_in_a_terminal_and_wipes_it(monkeypatch):
    text = shown(monkeypatch, Terminal(), patience=0)
    assert "NCV" in text and "trials" in text and "\n" not in text
    assert text.split("\r")[-2].isspace()


@independent_on_purpose
def test_logs_and_short_fits_stay_quiet_unless_asked(monkeypatch):
    assert shown(monkeypatch, io.StringIO(), patience=0) == ""
    assert shown(monkeypatch, Terminal(), patience=1e6) == ""
    assert shown(monkeypatch, Terminal(), patience=0, progress=False) == ""
    assert "NCV" in shown(monkeypatch, io.StringIO(), patience=1e6, progress=True)


def test_an_interrupt_leaves_no_thread_and_restores_blas(monkeypatch):
    def state():
        return threading.active_count(), [library["num_threads"] for library in threadpool_info()]

    def interrupted(*arguments):
        raise KeyboardInterrupt

    data = simulated().sample(6000, replace=True, random_state=0)
    before = state()
    monkeypatch.setattr(NCV, "surrogate", interrupted)
    with pytest.raises(KeyboardInterrupt):
        gam("y ~ s(x, bs='cr')", data, nei=nei.window(0))
    assert state() == before


def run(n, folder, **environment):
    inherited = {key: value for key, value in os.environ.items() if key != "NUMBA_CACHE_DIR"}
    command = [sys.executable, "-c", PROGRAM.format(n=n)]
    options = {"cwd": folder, "env": inherited | environment, "capture_output": True, "text": True}
    done = subprocess.run(command, check=False, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


def test_a_small_fit_loads_no_heavy_module():
    loaded = run(500, Path(gamncv.__file__).parents[1])
    assert not {"numba", "matplotlib", "scipy.stats", "dask", "sympy"} & set(loaded)


def test_kernels_compile_where_no_cache_can_be_written(tmp_path):
    """A file in the way of each cache folder stops even root, whom permissions would not."""
    ignored = shutil.ignore_patterns("__pycache__")
    package = shutil.copytree(Path(gamncv.__file__).parent, tmp_path / "gamncv", ignore=ignored)
    blocked = package / "criteria" / "__pycache__"
    blocked.touch()
    (package / "linalg" / "__pycache__").touch()
    folders = {"HOME": str(blocked), "XDG_CACHE_HOME": str(blocked)}
    source, *loaded = run(2000, tmp_path, NUMBA_OPT="0", **folders)  # which compiles sooner
    assert Path(source).parent == package and "numba" in loaded


def blas_counts():
    return {found["num_threads"] for found in threadpool_info() if found["user_api"] == "blas"}


@independent_on_purpose
def test_the_last_of_two_overlapping_fits_restores_blas():
    first_in, second_in, first_out = (threading.Event() for _ in range(3))

    def fit(entered, awaited):
        def pause(x):
            entered.set()
            assert awaited.wait(60)
            return x

        return gam("y ~ pause(x)", simulated(), functions={"pause": pause})

    with threadpool_limits(2, "blas"), ThreadPoolExecutor(2) as pool:
        before = blas_counts()
        first = pool.submit(fit, first_in, second_in)
        assert first_in.wait(60)
        second = pool.submit(fit, second_in, first_out)
        first.result()
        during = pool.submit(blas_counts).result()
        first_out.set()
        second.result()
        assert blas_counts() == before
    assert during == {1} or not all(map(threads._is_process_wide, threads._libraries()))


def test_a_count_that_is_kept_by_thread_is_limited_in_each_and_restored(monkeypatch):
    class Library:
        local = threading.local()
        num_threads = property(lambda self: getattr(self.local, "count", 3))

        def set_num_threads(self, count):
            self.local.count = count

    def count_within():
        with threads.share_cores(0):
            inside = library.num_threads
        return inside, library.num_threads

    library = Library()
    monkeypatch.setattr(threads, "_libraries", lambda: [library])
    with threads.share_cores(0), ThreadPoolExecutor(1) as other:
        assert set(threads.parallel_map(lambda _: library.num_threads, range(4))) == {1}
        assert other.submit(count_within).result() == (1, 3)
    assert library.num_threads == 3


def test_no_numpy_warning_comes_from_the_pool():
    with threadpool_limits(2, "blas"), threads.share_cores(0):
        assert list(threads.parallel_map(np.log, [0.0, 0.0])) == [-np.inf, -np.inf]


@independent_on_purpose
def test_a_fit_neither_heeds_nor_changes_the_state_of_the_process():
    def state():
        twister = np.random.get_state()  # noqa: NPY002
        return np.geterr(), list(warnings.filters), twister[1].tolist(), twister[2]

    data = simulated().assign(w=lambda d: np.where(d.index == 0, 1e-310, 1))
    expected = gam("count ~ s(x)", data, "poisson", weights="w")
    with np.errstate(all="raise"):
        before = state()
        fit = gam("count ~ s(x)", data, "poisson", weights="w")
        assert str(fit.summary()) == str(expected.summary())
        assert state() == before


def test_silence_holds_in_one_thread_only(listed_warnings):
    with silenced(), ThreadPoolExecutor(1) as other, pytest.warns(GamWarning) as seen:
        warn("here")
        other.submit(warn, "there").result()
    assert [str(warning.message) for warning in seen] == ["there"]
    listed_warnings.remove("there")


def double(x):
    return 2 * x


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize(
    "damage",
    [lambda b: b[: len(b) // 2], lambda b: b[:-900] + bytes(400) + b[-500:]],
    ids=["truncated", "overwritten"],
)
def test_a_damaged_cache_is_mended(tmp_path, monkeypatch, suffix, damage):
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path))
    compiled(double)(1)
    (file,) = tmp_path.rglob(f"*.{suffix}")
    file.write_bytes(damage(file.read_bytes()))
    for hits in 0, 1:
        loop = compiled(double)
        assert loop(2) == 4 and len(loop.stats.cache_hits) == hits


def test_a_full_disk_does_not_stop_a_loop(tmp_path, monkeypatch):
    def full(*arguments):
        raise OSError("No space left on device")

    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path))
    monkeypatch.setattr("numba.core.caching.IndexDataCacheFile._open_for_write", full)
    assert compiled(double)(2) == 4 and not list(tmp_path.rglob("*.nb?"))

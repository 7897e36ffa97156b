"""How a fit behaves towards its process: progress, interruption, imports and the compile cache."""

import io
import os
import shutil
import subprocess
import sys
import threading
from pathlib import Path

import pytest
from threadpoolctl import threadpool_info

import gamncv
from gamncv import gam, nei, progress
from gamncv.criteria.ncv import NCV
from tests.support import simulated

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
    monkeypatch.setattr(progress, "PATIENCE", patience)
    monkeypatch.setattr(progress, "REFRESH", 0)
    gam("y ~ s(x)", simulated(), control=control)
    return stream.getvalue()


def test_a_long_fit_shows_one_line_in_a_terminal_and_wipes_it(monkeypatch):
    text = shown(monkeypatch, Terminal(), patience=0)
    assert "NCV" in text and "trials" in text and "\n" not in text
    assert text.split("\r")[-2].isspace()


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
    monkeypatch.setattr(NCV, "sketch", interrupted)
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
    blocked = package / "downdate" / "__pycache__"
    blocked.touch()
    (package / "fitting" / "__pycache__").touch()
    source, *loaded = run(2000, tmp_path, HOME=str(blocked), XDG_CACHE_HOME=str(blocked))
    assert Path(source).parent == package and "numba" in loaded

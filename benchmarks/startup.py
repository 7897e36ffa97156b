"""A new process that imports gamncv and fits 500 rows."""

import compileall
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from timing import Row

import gamncv

IMPORTS = "import pandas, scipy.linalg, formulaic"
FIT = """
import numpy as np
from gamncv import gam, nei
x, z, noise = np.random.default_rng(0).normal(size=(3, 500))
gam("y ~ s(x) + s(z)", dict(x=x, z=z, y=np.sin(x) + noise), nei={})
"""


def rows() -> Iterator[Row]:
    programs = [IMPORTS, FIT.format(None), FIT.format("nei.window(4)")]
    # As pip does on installing. Otherwise a checkout may be parsed anew by every process.
    compileall.compile_dir(Path(gamncv.__file__).parent, quiet=1)
    rounds = [[_seconds(program) for program in programs] for _ in range(8)]
    imports, one_out, window = map(min, zip(*rounds, strict=True))
    against = "importing pandas, scipy.linalg, formulaic"
    yield Row("A new process: import, fit 500 rows", against, one_out, imports)
    yield Row("The same with `window(4)`", "the same", window, imports)
    with tempfile.TemporaryDirectory() as empty:
        first = _seconds(programs[2].replace("500", "50_000"), NUMBA_CACHE_DIR=empty)
    yield Row("The first fit that compiles, of 50,000 rows", "the same", first, imports)


def _seconds(program: str, **environment: str) -> float:
    start = time.perf_counter()
    subprocess.run([sys.executable, "-c", program], check=True, env=os.environ | environment)
    return time.perf_counter() - start

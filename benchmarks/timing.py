"""Time a fit in gamncv and in mgcv, on the same data and folds."""

import os
import subprocess
import tempfile
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import gamncv

CORES = 2
RSCRIPTS = os.environ.get("RSCRIPTS", "Rscript").split(os.pathsep)
"""Installations of R. The first runs every peer, and the others compete with its gam()."""


class Timed(NamedTuple):
    seconds: float
    score: float
    sp: tuple[float, ...]
    program: str = "gamncv"


class Row(NamedTuple):
    """A line of the table."""

    case: str
    against: str
    ours: float
    theirs: float
    note: str = ""

    def __str__(self) -> str:
        ratio = max(self.theirs / self.ours, self.ours / self.theirs)
        verdict = f"{ratio:.{0 if ratio > 20 else 1 if ratio > 3 else 2}f} times "
        verdict += "faster" if self.ours < self.theirs else "the time"
        times = f"{self.ours:.3g} s | {self.theirs:.3g} s"
        return f"| {self.case} | {self.against} | {times} | {verdict} | {self.note} |"


def least_time(call: Callable[[], Any], repeats: int = 5) -> tuple[float, Any]:
    """The least of several timings after one call to warm up, and the last result."""
    result, seconds = call(), []
    for _ in range(repeats):
        start = time.perf_counter()
        result = call()
        seconds.append(time.perf_counter() - start)
    return min(seconds), result


@dataclass(frozen=True)
class Case:
    formulas: list[str]
    data: pd.DataFrame
    family: str = "gaussian"
    method: str = "NCV"
    nei: gamncv.nei.Neighbourhood | None = None

    def but(self, **changes: Any) -> "Case":
        return replace(self, **changes)

    def fit(self, **options: Any) -> gamncv.GAM:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", gamncv.GamWarning)
            fit = gamncv.gam(
                self.formulas, self.data, self.family, self.method, self.nei, **options
            )
        assert fit.converged
        return fit

    def ours(self) -> Timed:
        seconds, fit = least_time(self.fit)
        return Timed(seconds, fit.score, tuple(fit.sp))

    def mgcv(self, repeats: int = 3) -> Timed:
        """The fastest version, giving the cores to its NCV threads or to its BLAS."""
        repeats = 1 if "NCV" in self.method else repeats
        with tempfile.TemporaryDirectory() as folder:
            data, folds = Path(folder, "data.csv"), Path(folder, "folds.txt")
            self.data.to_csv(data, index=False)
            if self.nei is not None:
                folds.write_text(dropped_by_row(self.nei, self.data))
            start = [data, folds if self.nei is not None else "none", self.family, self.method]

            def run(rscript: str, threads: int, blas: int) -> Timed:
                seconds, score, *sp = run_r(
                    "peer.R", blas, *start, threads, repeats, *self.formulas, rscript=rscript
                )
                return Timed(seconds, score, tuple(sp), f"mgcv {mgcv_version(rscript)}")

            best, mode = min((run(RSCRIPTS[0], *mode), mode) for mode in [(CORES, 1), (1, CORES)])
            return min([best, *(run(rscript, *mode) for rscript in RSCRIPTS[1:])])


@cache
def mgcv_version(rscript: str) -> str:
    return subprocess.check_output(
        [rscript, "-e", 'cat(packageDescription("mgcv")$Version)'], text=True
    )


def dropped_by_row(nei: gamncv.nei.Neighbourhood, data: pd.DataFrame) -> str:
    """The folds, as folds.R reads them."""
    folds, lines = nei.resolve(data), np.empty(len(data), object)
    for drop, predict in zip(folds.drop, folds.predict, strict=True):
        lines[predict] = " ".join(map(str, drop + 1))
    return "\n".join(lines) + "\n"


def run_r(script: str, blas_threads: int, *args: Any, rscript: str = RSCRIPTS[0]) -> list[float]:
    command = [rscript, script, *map(str, args)]
    environment = os.environ | {"OPENBLAS_NUM_THREADS": str(blas_threads)}
    output = subprocess.run(
        command,
        cwd=Path(__file__).parent,
        env=environment,
        check=True,
        capture_output=True,
        text=True,
    )
    return [float(word) for word in output.stdout.split()]

"""Time a call in Python or in R, in the same way.

Each side starts a new process, loads its package and its data, and is not warmed up. The call is
then made `CALLS` times, or until `PATIENCE` seconds have passed. The first and the quickest count.
"""

import gc
import os
import subprocess
import tempfile
import time
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from functools import cache, partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import gamncv

CORES, CALLS, PATIENCE = 2, 10, 8.0
RSCRIPTS = os.environ.get("RSCRIPTS", "Rscript").split(os.pathsep)
"""Installations of R. The first runs every peer, and the others compete with its gam()."""


class Timed(NamedTuple):
    first: float
    best: float
    found: Sequence[float] = ()
    """Whatever was asked of the result."""
    program: str = "gamncv"
    gigabytes: float = np.nan
    """The most memory that a Python process held."""


class Row(NamedTuple):
    """A line of a table. The speed is their time over ours."""

    case: str
    against: str
    ours: Timed | float
    theirs: Timed | float
    note: str = ""

    def __str__(self) -> str:
        sides = (side[:2] if isinstance(side, Timed) else [side] for side in self[2:4])
        times = (
            f"{_digits(a, 3)} s | {_digits(b, 3)} s | {_digits(b / a, 2)}"
            for a, b in zip(*sides, strict=True)
        )
        return f"| {self.case} | {self.against} | {' | '.join(times)} | {self.note} |"


def _digits(x: float, count: int) -> str:
    return f"{x:.{max(count - 1 - int(np.floor(np.log10(x))), 0)}f}"


def repeated(call: Callable[[], Any]) -> tuple[list[float], Any]:
    """In this process: the seconds of each call, and the last result."""
    seconds: list[float] = []
    while len(seconds) < CALLS and sum(seconds) < PATIENCE:
        result = None
        gc.collect()
        start = time.perf_counter()
        result = call()
        seconds.append(time.perf_counter() - start)
    return seconds, result


def timed(call: Callable[[], Any], report: Callable[[Any], Sequence[float]] | None = None) -> Timed:
    """Both functions go to the new process by pickle, with any data that they hold.

    Numba compiles a loop once in the life of an installation, so a run that did is made again.
    """
    started = time.time()
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        result = pool.submit(_timed_here, call, report).result()
    compiled = Path(gamncv.__file__).parent.rglob("*.nbc")
    return timed(call, report) if any(f.stat().st_mtime > started for f in compiled) else result


def _timed_here(call: Callable[[], Any], report: Callable[[Any], Any] | None) -> Timed:
    warnings.simplefilter("ignore", gamncv.GamWarning)
    with threadpool_limits(CORES):
        seconds, result = repeated(call)
    # Linux's own count, since getrusage() would include what the parent held.
    status = Path("/proc/self/status")
    peak = int(status.read_text().split("VmHWM:")[1].split()[0]) if status.exists() else np.nan
    found = tuple(report(result)) if report else ()
    return Timed(seconds[0], min(seconds), found, gigabytes=peak * 1024 / 1e9)


def timed_in_r(
    package: str,
    call: str,
    data: pd.DataFrame,
    report: str = "NULL",
    setup: str = "",
    blas: int = CORES,
    rscript: str = RSCRIPTS[0],
) -> Timed:
    """The arguments are R code, in which the data are `d` and the call's result is `fit`."""
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder, "data.csv"), index=False)
        setup = f"library({package}); d <- read.csv('{path}', stringsAsFactors=TRUE); {setup}"
        code = CALLS, PATIENCE, setup, call, report
        first, best, *found = run_r("timing.R", blas, *code, rscript=rscript)
    return Timed(first, best, found, f"{package} {version(package, rscript)}")


def fastest(runs: Sequence[Timed]) -> Timed:
    """Of several ways to run a peer: the quickest first call, and the quickest of all calls."""
    return min(runs, key=lambda run: run.best)._replace(first=min(run.first for run in runs))


def from_r(name: str) -> pd.DataFrame:
    """One of R's data sets, such as MASS::mcycle."""
    with tempfile.TemporaryDirectory() as folder:
        run_r("export.R", 1, name, path := Path(folder, "data.csv"))
        return pd.read_csv(path)


ERROR = "mean(((if (inherits(fit, 'gam')) fit$linear.predictors else predict(fit)) - d$eta)^2)"


def summarized(call: str) -> str:
    return f"{{summary(fit <- {call}); fit}}"


@dataclass(frozen=True)
class Case:
    formulas: list[str]
    data: pd.DataFrame
    family: str = "gaussian"
    method: str = "NCV"
    nei: gamncv.nei.Neighbourhood | None = None
    summary: bool = False
    """Whether the time includes that of `summary()`."""

    def but(self, **changes: Any) -> "Case":
        return replace(self, **changes)

    def fit(self, **options: Any) -> gamncv.GAM:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", gamncv.GamWarning)
            fit = gamncv.gam(
                self.formulas, self.data, self.family, self.method, self.nei, **options
            )
        assert fit.converged
        if self.summary:
            fit.summary()
        return fit

    def ours(self, **options: Any) -> Timed:
        """It finds the score, and the mean squared error if the data have the true `eta`."""
        return timed(partial(self.fit, **options), self._score_and_error)

    def _score_and_error(self, fit: gamncv.GAM) -> list[float]:
        if "eta" not in self.data:
            return [fit.score]
        return [fit.score, np.mean((fit.predict(type="link") - self.data["eta"]) ** 2)]

    def mgcv(self) -> Timed:
        """The fastest version of gam(), with the cores for its NCV threads or for its BLAS. It
        finds the smoothing parameters."""
        formula = f"list({', '.join(self.formulas)})" if self.formulas[1:] else self.formulas[0]
        with tempfile.TemporaryDirectory() as folder:
            setup, folds = "nei <- NULL", Path(folder, "folds.txt")
            if self.nei is not None:
                folds.write_text(dropped_by_row(self.nei, self.data))
                setup = f"source('folds.R'); nei <- read_folds('{folds}')"

            def run(rscript: str, threads: int, blas: int) -> Timed:
                call = f"gam({formula}, {self.family}(), d, method='{self.method}', nei=nei, "
                call += f"control=gam.control(ncv.threads={threads}))"
                return timed_in_r("mgcv", call, self.data, "fit$sp", setup, blas, rscript)

            runs = {mode: run(RSCRIPTS[0], *mode) for mode in [(CORES, 1), (1, CORES)]}
            mode = min(runs, key=runs.__getitem__)
            return fastest([*runs.values(), *(run(rscript, *mode) for rscript in RSCRIPTS[1:])])


@cache
def version(package: str, rscript: str) -> str:
    code = f'cat(packageDescription("{package}")$Version)'
    return subprocess.check_output([rscript, "-e", code], text=True)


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

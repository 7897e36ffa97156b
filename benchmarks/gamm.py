"""gamm() beside mgcv's on real series, and alone on 50,000 places. It needs R with mgcv.

python benchmarks/gamm.py cairo.csv

The file is the Cairo temperatures of R's gamair package.
"""

import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from timing import CORES, Row, least_time, run_r

from gamncv import gamm

MODELS = {
    "cairo": ("temp ~ s(day.of.year, bs='cc', k=20) + s(time, bs='cr')", "corAR1(form=~1|year)"),
    "LakeHuron": ("level ~ s(year)", "corARMA(p=2)"),
    "Ovary": ("follicles ~ s(Time)", "corCAR1(form=~Time|Mare)"),
}


def series(name, path):
    formula, correlation = MODELS[name]
    seconds, fit = least_time(partial(gamm, formula, pd.read_csv(path), correlation=correlation))
    theirs, *wanted = run_r("gamm.R", CORES, path, formula, correlation)
    found = np.r_[fit.edf, fit.scale, fit.correlation_parameters()["estimate"]]
    note = f"edf, scale and correlation within {abs(found / wanted - 1).max():.0e}"
    return Row(f"{name}, `{correlation}`", "mgcv `gamm`", seconds, theirs, note)


def space(n=50_000, reach=0.01, side=1024):
    """A field with exponential correlation and a nugget of 0.2, by circulant embedding."""
    rng, lags = np.random.default_rng(0), np.minimum(np.arange(side), side - np.arange(side))
    spectrum = np.fft.fft2(np.exp(-np.hypot(lags, lags[:, None]) / side / reach)).real
    e = np.fft.ifft2(np.sqrt(spectrum.clip(0)) * np.fft.fft2(rng.normal(size=(side, side)))).real
    i, j = np.divmod(rng.choice(side**2, n, replace=False), side)
    data = pd.DataFrame({"x": i / side, "z": j / side})
    data["y"] = np.sin(5 * data["x"]) * data["z"] + e[i, j] + rng.normal(0, 0.5, n)
    start = time.perf_counter()
    fit = gamm("y ~ s(x, z)", data, correlation="corExp(form=~x+z, nugget=TRUE)", method="REML")
    print(f"{n:,} places: {time.perf_counter() - start:.0f} s\n{fit.correlation_parameters()}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        run_r("gamm.R", 1, folder)
        for name in MODELS:
            path = Path(sys.argv[1]).resolve() if name == "cairo" else Path(folder, f"{name}.csv")
            print(series(name, path), flush=True)
    space()

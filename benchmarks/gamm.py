"""gamm() beside mgcv's on real series. It needs R with mgcv.

python benchmarks/gamm.py cairo.csv

The file is the Cairo temperatures of R's gamair package.
"""

import sys
import tempfile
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


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        run_r("gamm.R", 1, folder)
        for name in MODELS:
            path = Path(sys.argv[1]).resolve() if name == "cairo" else Path(folder, f"{name}.csv")
            print(series(name, path), flush=True)

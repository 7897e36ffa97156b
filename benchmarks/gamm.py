"""gamm() beside mgcv's on real series. It needs R with mgcv.

python benchmarks/gamm.py cairo.csv

The file is the Cairo temperatures of R's gamair package.
"""

import sys
from functools import partial

import numpy as np
import pandas as pd
from timing import Row, from_r, timed, timed_in_r

from gamncv import gamm

MODELS = {
    "cairo": ("temp ~ s(day.of.year, bs='cc', k=20) + s(time, bs='cr')", "corAR1(form=~1|year)"),
    "LakeHuron": ("level ~ s(year)", "corARMA(p=2)"),
    "Ovary": ("follicles ~ s(Time)", "corCAR1(form=~Time|Mare)"),
}


ESTIMATES = "c(sum(fit$gam$edf), fit$gam$sig2, coef(fit$lme$modelStruct$corStruct, FALSE))"


def estimates(fit):
    return np.r_[fit.edf, fit.scale, fit.correlation_parameters()["estimate"]]


def series(name, data):
    formula, correlation = MODELS[name]
    ours = timed(partial(gamm, formula, data, correlation=correlation), estimates)
    peer = timed_in_r(
        "mgcv", f"gamm({formula}, data=d, correlation={correlation})", data, ESTIMATES
    )
    gap = abs(np.divide(ours.found, peer.found) - 1).max()
    note = f"edf, scale and correlation within {gap:.0e}"
    return Row(f"{name}, `{correlation}`", "mgcv `gamm`", ours, peer, note)


if __name__ == "__main__":
    lake = from_r("data.frame(level=c(LakeHuron), year=1875:1972)")
    every = pd.read_csv(sys.argv[1]), lake, from_r("as.data.frame(nlme::Ovary)")
    for name, data in zip(MODELS, every, strict=True):
        print(series(name, data), flush=True)

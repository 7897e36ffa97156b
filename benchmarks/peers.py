"""Whole gam() calls beside those of mgcv and gamrs."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
from cases import grid, series, smooths
from timing import CORES, RSCRIPTS, Case, Row, fastest, summarized, timed, timed_in_r

from gamncv import nei

BASE = Case([smooths("y")], series(), nei=nei.window(4))


def ncv(swer: str | None) -> Iterator[Row]:
    """mgcv's sp are scored by our criterion: its own is wrong with several linear predictors."""
    blocks = nei.radius(["x", "z"], 2.9)  # the 5 x 5 block around each point
    location_scale = [smooths("spread", 3), "~ s(x3, bs='cr', k=25)"]
    cases = {
        "Gaussian, `window(4)`": BASE,
        "Gaussian, leave one out": BASE.but(nei=None),
        "60 x 60 grid, 5 x 5 blocks": Case(["y ~ s(x, z, k=150)"], grid(), nei=blocks),
        "Poisson, `window(4)`": BASE.but(formulas=[smooths("count")], family="poisson"),
        "`gaulss`, `window(4)`": BASE.but(formulas=location_scale, family="gaulss"),
    }
    if swer is not None:
        cases["Swiss rainfall, `gevlss`, QNCV"] = _swiss_rainfall(swer)
    for name, case in cases.items():
        ours, peer = case.ours(), case.mgcv()
        scores = f"score {ours.found[0]:.3f}, against {case.fit(sp=peer.found).score:.3f}"
        yield Row(name, peer.program, ours, peer, scores)


LOAD = (
    "NetDemand ~ Dow + Holy + s(wM) + s(wM_s95) + s(Posan, bs='cc', k=20) + s(t, k=6) + "
    "s(yesterday)"
)


def daily(ukload: str | None) -> Iterator[Row]:
    """A forecaster's model of the UKload data of R's qgam package."""
    if ukload is None:
        return
    data = pd.read_csv(ukload).rename(columns={"NetDemand.48": "yesterday"})
    case = Case([LOAD], data.assign(t=np.arange(len(data))), method="REML")

    def bam(wrap=str):
        calls = {n: f"bam({LOAD}, data=d, discrete=TRUE, nthreads={n})" for n in (1, CORES)}
        runs = [
            timed_in_r("mgcv", wrap(call), case.data, blas=CORES // n, rscript=rscript)
            for n, call in calls.items()
            for rscript in RSCRIPTS
        ]
        return fastest(runs)

    peer, ncv = bam(), case.but(method="NCV", nei=nei.window(7))
    yield Row("Daily load, 2,008 rows, REML", "`bam`", case.ours(), peer)
    yield Row("The same by NCV, `window(7)`", "The same REML fit", ncv.ours(), peer)
    ours, peer = case.but(summary=True).ours(), bam(summarized)
    yield Row("The REML fit with its summary", "`bam`", ours, peer)


def reml() -> Iterator[Row]:
    import gamrs

    plain = BASE.but(method="REML", nei=None)
    mgcv = plain.mgcv()
    yield Row("Gaussian NCV, `window(4)`", f"{mgcv.program}, REML", BASE.ours(), mgcv)

    X, y = BASE.data[["x0", "x1", "x2", "x3"]], BASE.data["y"]
    peer = timed(call := partial(_by_gamrs, gamrs.Gam, gamrs.CrTerm, X, y))
    agreement = f"fitted values within {np.abs(call().predict(X) - plain.fit().fitted).max():.0e}"
    yield Row("Gaussian REML", "gamrs REML", plain.ours(), peer, agreement)
    gcv = plain.but(method="GCV").ours()
    yield Row("Gaussian GCV", "gamrs REML", gcv, peer, "gamrs has no GCV")


def _by_gamrs(model, term, X, y):
    """Its classes are passed in, so that the new process imports them before the clock starts."""
    return model(terms=[term(name, k=25) for name in X], method="REML").fit(X, y)


def _swiss_rainfall(path: str) -> Case:
    shared = "s(elevation) + climate.region + s(N, E)"
    formulas = [f"exra ~ s(nao) + {shared}", f"~ s(year) + {shared}", "~ climate.region"]
    nearby = nei.radius(["N", "E"], 0.3, by="year")
    return Case(formulas, pd.read_csv(path), "gevlss", "QNCV", nearby)

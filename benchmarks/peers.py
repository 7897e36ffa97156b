"""Whole warm gam() calls beside those of mgcv and gamrs."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from cases import grid, series, smooths
from timing import Case, Row, least_time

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
        scores = f"score {ours.score:.3f}, against {case.fit(sp=peer.sp).score:.3f}"
        yield Row(name, peer.program, ours.seconds, peer.seconds, scores)


def reml() -> Iterator[Row]:
    import gamrs

    plain = BASE.but(method="REML", nei=None)
    mgcv = plain.mgcv()
    yield Row(
        "Gaussian NCV, `window(4)`", f"{mgcv.program}, REML", BASE.ours().seconds, mgcv.seconds
    )

    X, y = BASE.data[["x0", "x1", "x2", "x3"]], BASE.data["y"]
    terms = [gamrs.CrTerm(name, k=25) for name in X]
    seconds, peer = least_time(lambda: gamrs.Gam(terms=terms, method="REML").fit(X, y))
    agreement = f"fitted values within {np.abs(peer.predict(X) - plain.fit().fitted).max():.0e}"
    yield Row("Gaussian REML", "gamrs REML", plain.ours().seconds, seconds, agreement)
    gcv = plain.but(method="GCV").ours().seconds
    yield Row("Gaussian GCV", "gamrs REML", gcv, seconds, "gamrs has no GCV")


def _swiss_rainfall(path: str) -> Case:
    shared = "s(elevation) + climate.region + s(N, E)"
    formulas = [f"exra ~ s(nao) + {shared}", f"~ s(year) + {shared}", "~ climate.region"]
    nearby = nei.radius(["N", "E"], 0.3, by="year")
    return Case(formulas, pd.read_csv(path), "gevlss", "QNCV", nearby)

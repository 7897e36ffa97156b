"""Long data beside bam(discrete=TRUE), and models with many smoothing parameters beside mgcv."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from timing import CORES, Case, Row, from_r, summarized, timed_in_r

from gamncv import nei

LONG = "~ te(x, z, k=c(10, 10)) + " + " + ".join(f"s({v}, bs='cr', k=20)" for v in "tuv")


def simulated(n: int) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.random((n, 5)), columns=list("txzuv"))
    data = data.eval("eta = sin(4 * x) * cos(3 * z) + sin(9 * t) / 2 + u**2 + exp(-3 * v)")
    return data.assign(y=rng.normal(data["eta"]), count=rng.poisson(np.exp(data["eta"])))


def long() -> Iterator[Row]:
    data = simulated(1_000_000).drop(columns="eta").round(6)
    for response, family in ("y", "gaussian"), ("count", "poisson"):
        call = f"bam({response} {LONG}, {family}, d, discrete=TRUE, nthreads={CORES})"
        case = Case([f"{response} {LONG}"], data, family, "REML", summary=True)
        name, reml = f"A million rows, 157 coefficients, {family}, REML", case.ours()
        yield Row(name, "`bam`", reml, timed_in_r("mgcv", summarized(call), data))
        ncv = case.but(method="NCV", nei=nei.window(4)).ours()
        yield Row("The same by NCV, `window(4)`", "our REML", ncv, reml)


def adaptive() -> Iterator[Row]:
    mcycle = from_r("MASS::mcycle")
    formulas = ["accel ~ s(times, k=20, bs='ad')", "~ s(times, k=10)", "~ 1", "~ 1"]
    surface = Case(["y ~ s(x, z, bs='ad', k=15, m=3)"], simulated(1000), method="REML")
    cases = {
        "`shash` with an adaptive smooth, 133 rows": Case(formulas, mcycle, "shash", "REML"),
        "`s(x, z, bs='ad', k=15, m=3)`, 1,000 rows": surface,
    }
    for name, case in cases.items():
        peer = case.mgcv()
        yield Row(name, peer.program, case.ours(), peer)

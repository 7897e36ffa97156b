"""Long data beside bam(discrete=TRUE), and models with many smoothing parameters beside mgcv."""

import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from timing import CORES, Case, Row, least_time, run_r

from gamncv import nei

LONG = "~ te(x, z, k=c(10, 10)) + " + " + ".join(f"s({v}, bs='cr', k=20)" for v in "tuv")


def simulated(n: int) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.random((n, 5)), columns=list("txzuv"))
    data = data.eval("eta = sin(4 * x) * cos(3 * z) + sin(9 * t) / 2 + u**2 + exp(-3 * v)")
    return data.assign(y=rng.normal(data["eta"]), count=rng.poisson(np.exp(data["eta"])))


def once(case: Case) -> float:
    """With the summary, after a fit of the first rows has loaded the compiled loops."""
    case.but(data=case.data.head(60_000)).fit()
    start = time.perf_counter()
    case.fit().summary()
    return time.perf_counter() - start


def long() -> Iterator[Row]:
    data = simulated(1_000_000)
    with tempfile.TemporaryDirectory() as folder:
        data.round(6).to_csv(path := Path(folder, "data.csv"), index=False)
        for response, family in ("y", "gaussian"), ("count", "poisson"):
            call = f"bam({response} {LONG}, {family}, d, discrete=TRUE, nthreads={CORES})"
            case = Case([f"{response} {LONG}"], data, family, "REML")
            name, reml = f"A million rows, 157 coefficients, {family}, REML", once(case)
            yield Row(name, "`bam`", reml, run_r("large.R", CORES, path, call)[0])
            ncv = once(case.but(method="NCV", nei=nei.window(4)))
            yield Row("The same by NCV, `window(4)`", "our REML", ncv, reml)


def adaptive() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        run_r("export.R", 1, "MASS::mcycle", path := Path(folder, "mcycle.csv"))
        mcycle = pd.read_csv(path)
    formulas = ["accel ~ s(times, k=20, bs='ad')", "~ s(times, k=10)", "~ 1", "~ 1"]
    surface = Case(["y ~ s(x, z, bs='ad', k=15, m=3)"], simulated(1000), method="REML")
    cases = {
        "`shash` with an adaptive smooth, 133 rows": Case(formulas, mcycle, "shash", "REML"),
        "`s(x, z, bs='ad', k=15, m=3)`, 1,000 rows": surface,
    }
    for name, case in cases.items():
        peer = case.mgcv(repeats=1)
        yield Row(name, peer.program, least_time(case.fit, 1)[0], peer.seconds)
    case = Case(["y ~ s(x, z, k=64)"], simulated(5000), method="REML")
    seconds, fit = least_time(case.fit, 1)
    yield Row("`check()`, 5,000 rows, k = 64", "our fit", least_time(fit.check, 1)[0], seconds)

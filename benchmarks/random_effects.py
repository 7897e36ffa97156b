"""A random effect of 2,000 levels on 50,000 rows, beside mgcv's bam()."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from cases import series
from timing import CORES, Case, Row, least_time, run_r

FORMULA = "y ~ s(x1, bs='cr') + s(x2, bs='cr') + s(g, bs='re')"


def rows(n: int = 50_000, levels: int = 2000) -> Iterator[Row]:
    rng, data = np.random.default_rng(0), series(n)
    level = rng.integers(levels, size=n)
    data["g"] = [f"g{j}" for j in level]
    data["y"] += rng.normal(size=levels)[level]
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder, "data.csv"), index=False)
        plain, discrete, edf = run_r("bam.R", CORES, path, FORMULA)
    for method in "REML", "NCV":
        seconds, fit = least_time(Case([FORMULA], data, method=method).fit, repeats=1)
        note = f"edf {fit.edf:.1f}, against {edf:.1f}; with `discrete=TRUE`, {discrete:.3g} s"
        yield Row(f"{levels:,} random effects, {method}", "mgcv `bam`", seconds, plain, note)

"""The standard error that compare() reports, beside the spread of the difference over replicates.

The noise and a covariate z are moving averages of five terms. The models are with and without z.

Run as `python benchmarks/comparison_error.py`.
"""

import numpy as np
import pandas as pd

from gamncv import compare, gam, nei

N, REPLICATES = 500, 300
rng = np.random.default_rng(0)


def moving_average():
    return np.convolve(rng.normal(size=N + 4), np.ones(5) / np.sqrt(5), "valid")


rows = []
for _ in range(REPLICATES):
    data = pd.DataFrame({"x": np.linspace(0, 1, N), "z": moving_average()})
    data["y"] = np.sin(6 * data.x) + 0.5 * data.z + moving_average()
    fits = [gam(f"y ~ s(x, bs='cr'){z}", data, method="REML", sp=[30.0]) for z in ("", " + z")]
    for name, folds in {"window(4)": nei.window(4), "leave one out": None}.items():
        table = compare(*fits, nei=folds)
        rows.append((name, table.ncv["fit1"] - table.ncv["fit2"], table.se.max()))

found = pd.DataFrame(rows, columns=["folds", "difference", "se"]).groupby("folds")
print(found.agg(spread=("difference", "std"), mean_se=("se", "mean")).round(1))

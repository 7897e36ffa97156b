"""nei.auto() beside fixed neighbourhoods: coverage, error and cost, on seeded replicates.

    python benchmarks/auto.py [replicates]

The grid, which is slower, has a fifth as many. "Best" is the fixed neighbourhood with the least
mean squared error over the same replicates. Cost is CPU time, over that of one fit with the
neighbourhoods that were chosen, and over that of one that leaves one out.
"""

import sys
import time
import warnings
from functools import partial

import numpy as np
import pandas as pd
from simulations import curve, irregular, panel, surface

from gamncv import gam, nei

CURVE = "y ~ s(x, k=40)"
SERIES = CURVE, nei.auto(), [nei.window(h) for h in (4, 8, 14)]
CASES = {
    "independent": (partial(curve, process="independent"), *SERIES),
    "MA": (partial(curve, process="MA"), *SERIES),
    "AR(0.6)": (partial(curve, process=0.6), *SERIES),
    "AR(0.8)": (partial(curve, process=0.8), *SERIES),
    "grid": (
        surface,
        "y ~ s(x, z, k=100)",
        nei.auto(columns=["x", "z"]),
        [nei.radius(["x", "z"], r) for r in (1.5, 2.3, 2.9)],
    ),
    "irregular": (irregular, CURVE, nei.auto("x"), [nei.radius("x", h / 500) for h in (3, 5, 9)]),
    "panel": (panel, CURVE, nei.auto("x", by="unit"), [nei.window(h, "x", "unit") for h in (4, 8)]),
}


def measure(formula, data, neighbours):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        start = time.process_time()
        fit = gam(formula, data, nei=neighbours)
        seconds = time.process_time() - start
    band = fit.predict(interval="confidence")
    return fit.nei, {
        "coverage": data["f"].between(band["lower"], band["upper"]).mean(),
        "mse": np.mean((band["fit"] - data["f"]) ** 2),
        "seconds": seconds,
        "warned": any("told apart" in str(warning.message) for warning in caught),
    }


def study(simulate, formula, auto, fixed, replicates):
    measure(formula, simulate(0), auto)  # so that imports and compiling are not timed
    rows = []
    for seed in range(replicates):
        data = simulate(seed)
        chosen, result = measure(formula, data, auto)
        rows.append({"nei": "auto", **result})
        found = {
            each: measure(formula, data, each)[1] for each in dict.fromkeys([chosen, None, *fixed])
        }
        rows.append({"nei": "chosen", **found[chosen]})
        rows += [{"nei": repr(each), **found[each]} for each in [None, *fixed]]
    results = pd.DataFrame(rows).groupby("nei")
    mean = results.mean()
    auto, others = mean.loc["auto"], mean["mse"].drop(["auto", "chosen"])
    return (
        f"coverage {auto.coverage:.3f} ({results['coverage'].sem()['auto']:.3f})  "
        f"MSE/best {auto.mse / others.min():.2f}  "
        f"cost/chosen {auto.seconds / mean.seconds['chosen']:.1f}  "
        f"cost/leave-one-out {auto.seconds / mean.seconds['None']:.1f}  "
        f"warned {auto.warned:.0%}  best: {others.idxmin()}"
    )


def walk(seed):
    data = curve(seed, process="independent")
    return data.assign(y=data["f"] + (data["y"] - data["f"]).cumsum())


if __name__ == "__main__":
    replicates = int(sys.argv[1]) if len(sys.argv) > 1 else 50
    for name, case in CASES.items():
        count = max(replicates // 5, 2) if name == "grid" else replicates
        print(f"{name:12}{count:4}  {study(*case, count)}", flush=True)
    warned = [measure(CURVE, walk(seed), nei.auto())[1]["warned"] for seed in range(replicates)]
    print(f"{'random walk':12}{replicates:4}  warned {np.mean(warned):.0%}")

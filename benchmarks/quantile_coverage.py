"""The quantile simulation of Wood (2025, section 7): the 95% quantile from 2000 rows.

python benchmarks/quantile_coverage.py [REPLICATES]
"""

import sys

import numpy as np
import pandas as pd
from scipy.special import ndtri

from gamncv import gam

QU = 0.95


def replicate(seed: int) -> dict[str, float]:
    x = np.linspace(-4, 3, 2000)
    mean, sd = 1 + x + x**2, 1.2 + np.sin(2 * x)
    y, truth = np.random.default_rng(seed).normal(mean, sd), mean + ndtri(QU) * sd
    fit = gam("y ~ s(x, bs='cr', k=50)", {"x": x, "y": y}, family=f"elf(qu={QU})")
    band = fit.predict(interval="confidence")
    return {
        "coverage": np.mean((band["lower"] <= truth) & (truth <= band["upper"])),
        "share above": np.mean(y > band["fit"]),
        "mean squared error": np.mean((band["fit"] - truth) ** 2),
        "edf": fit.edf,
        "converged": fit.converged,
    }


if __name__ == "__main__":
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 200
    results = pd.DataFrame(map(replicate, range(count))).astype(float)
    print(results.agg(["mean", "sem"]).T.round(4))

"""The studies of Kauermann and Opsomer (2001), and the speed of local_gam(), for docs/local.md.

python benchmarks/bandwidth_study.py [ozone] [table] [speed]

`speed` needs statsmodels.
"""

import itertools
import sys
import time
import tracemalloc

import numpy as np
import pandas as pd

from gamncv import datasets, local_gam

GRID = np.linspace(0.05, 0.5, 7)
REPLICATES = 150
PAPER = [0.995, 0.998, 0.996, 0.998, 0.990, 0.996, 0.995, 0.996]


def ozone() -> None:
    data = datasets.load("ozone")
    formula = "O3 ~ " + " + ".join(f"lo({name})" for name in data.columns.drop("O3"))
    print("| Kernel | Start | Step 1 | Step 5 | Step 10 | End | Steps | Straight at the end |")
    for kernel in "tricube", "epanechnikov", "gaussian":
        fit = local_gam(formula, data, kernel=kernel)
        scores = " | ".join(f"{x:.2f}" for x in fit.history["score"].iloc[[0, 1, 5, 10, -1]])
        straight = ", ".join(term[3:-1] for term in fit.bandwidth.index[np.isinf(fit.bandwidth)])
        print(f"| {kernel} | {scores} | {len(fit.history) - 1} | {straight} |")


def replicate(seed: int, rho: float, p: int, q: int) -> tuple[float, float, float]:
    """GCV after five steps, the least on the grid, and the first bandwidth at the end."""
    rng = np.random.default_rng(seed)
    x = rng.multivariate_normal([0, 0], [[1, rho], [rho, 1]], 2000)
    data = pd.DataFrame(x[np.abs(x).max(axis=1) < 1][:200], columns=["a", "b"])
    data["y"] = data.a**p + data.b + 0.3 * np.cos(q * np.pi * data.b) + 0.3 * rng.normal(size=200)
    fit = local_gam("y ~ lo(a) + lo(b)", data, kernel="gaussian", start=0.4)
    grid = (f"y ~ lo(a, h={h}) + lo(b, h={k})" for h in GRID for k in GRID)
    least = min(local_gam(formula, data, kernel="gaussian").score for formula in grid)
    return fit.history["score"].iloc[:6].iloc[-1], least, fit.bandwidth.iloc[0]


def table() -> None:
    print("| rho | p | q | Correlation | Paper | Newton / grid | Share with h1 infinite |")
    for cell, paper in zip(itertools.product((0, 0.5), (1, 2), (0, 1)), PAPER, strict=True):
        newton, grid, h = np.array([replicate(seed, *cell) for seed in range(REPLICATES)]).T
        figures = np.corrcoef(newton, grid)[0, 1], paper, (newton / grid).mean(), np.isinf(h).mean()
        print("| {} | {} | {} | {:.4f} | {:.3f} | {:.3f} | {:.2f} |".format(*cell, *figures))


def curve(n: int) -> dict[str, np.ndarray]:
    rng = np.random.default_rng(0)
    x = rng.random(n)
    return {"x": x, "y": np.sin(8 * x) + 0.5 * rng.normal(size=n)}


def speed() -> None:
    from statsmodels.nonparametric.kernel_regression import KernelReg

    data, began = curve(2000), time.perf_counter()
    peer = KernelReg(data["y"], data["x"], "c", "ll", bw="cv_ls")
    seconds = time.perf_counter() - began
    print(f"KernelReg: h = {peer.bw[0]:.4f} in {seconds:.1f} s")
    for kernel, method in itertools.product(("gaussian", "tricube"), ("GCV", "NCV")):
        local_gam("y ~ lo(x)", curve(100), method=method)
        began = time.perf_counter()
        h = local_gam("y ~ lo(x)", data, method=method, kernel=kernel).bandwidth.item()
        print(
            f"{kernel}, {method}: h = {h:.4f}, {seconds / (time.perf_counter() - began):.0f} times"
        )
    data, began = curve(100_000), time.perf_counter()
    tracemalloc.start()
    local_gam("y ~ lo(x)", data)
    peak = tracemalloc.get_traced_memory()[1] / 1e6
    print(f"100,000 rows: {time.perf_counter() - began:.1f} s, {peak:.0f} MB allocated at the peak")


if __name__ == "__main__":
    for study in sys.argv[1:] or ["ozone", "table", "speed"]:
        {"ozone": ozone, "table": table, "speed": speed}[study]()

"""The simulated data sets that the benchmarks fit."""

import numpy as np
import pandas as pd
from scipy.signal import convolve2d


def smooths(response: str, count: int = 4, k: int = 25) -> str:
    return f"{response} ~ " + " + ".join(f"s(x{j}, bs='cr', k={k})" for j in range(count))


def series(n: int = 10_000, seed: int = 1) -> pd.DataFrame:
    """Time and three random covariates, one of them without effect, under moving average noise."""
    rng = np.random.default_rng(seed)
    x0, (x1, x2, x3) = np.linspace(0, 1, n), rng.uniform(size=(3, n))
    bumps = 0.2 * x2**11 * (10 * (1 - x2)) ** 6 + 10 * (10 * x2) ** 3 * (1 - x2) ** 10
    f = 2.5 * np.sin(4 * np.pi * x0) * np.exp(-2 * x0) + np.exp(2 * x1) / 3 + bumps / 4
    noise = np.convolve(rng.normal(size=n + 4), np.ones(5) / np.sqrt(5), "valid")
    columns = {"x0": x0, "x1": x1, "x2": x2, "x3": x3, "y": f + noise}
    columns["count"] = rng.poisson(np.exp(f / 2 + 0.3 * noise))
    columns["spread"] = f + np.exp(np.sin(2 * np.pi * x3) / 2) * noise
    return pd.DataFrame(columns)


def grid(side: int = 60, seed: int = 1) -> pd.DataFrame:
    """Two hills on a square grid of whole numbers, under noise averaged over 3 x 3 blocks."""
    rng = np.random.default_rng(seed)
    x, z = (axis.ravel() for axis in np.indices((side, side), float))
    u, v = x / side, z / side
    f = 3 * np.exp(-((u - 0.2) ** 2) / 0.09 - (v - 0.3) ** 2 / 0.16)
    f += 2 * np.exp(-((u - 0.7) ** 2) / 0.09 - (v - 0.8) ** 2 / 0.16)
    kernel = np.array([[0.3, 0.5, 0.3], [0.5, 1, 0.5], [0.3, 0.5, 0.3]])
    noise = convolve2d(rng.normal(size=(side + 2, side + 2)), kernel / kernel.sum(), "valid")
    return pd.DataFrame({"x": x, "z": z, "y": f + noise.ravel()})

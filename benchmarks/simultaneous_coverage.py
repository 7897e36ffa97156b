"""How often 95% bands hold the whole of a curve, and of its slope.

Run as `python benchmarks/simultaneous_coverage.py [replicates]`.
"""

import sys

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from gamncv import gam, nei

REPLICATES = int(sys.argv[1]) if len(sys.argv) > 1 else 200
x = np.linspace(0, 1, 400)
CASES = {
    "independent, REML": (0.0, {"method": "REML"}, False),
    "independent, REML, unconditional": (0.0, {"method": "REML"}, True),
    "independent, NCV": (0.0, {}, False),
    "AR(0.6), REML": (0.6, {"method": "REML"}, False),
    "AR(0.6), NCV, window(6)": (0.6, {"nei": nei.window(6)}, False),
}


def curve(x: np.ndarray) -> np.ndarray:
    return np.sin(3 * np.pi * x) + 2 * x**2


def slope(x: np.ndarray) -> np.ndarray:
    return 3 * np.pi * np.cos(3 * np.pi * x) + 4 * x


def holds(frame: pd.DataFrame, truth: pd.Series) -> bool:
    return bool(truth.between(frame["lower"], frame["upper"]).all())


def replicate(seed: int, ar: float, options: dict, unconditional: bool) -> list[bool]:
    noise = lfilter([0.6], [1, -ar], np.random.default_rng(seed).normal(size=len(x) + 50))[50:]
    fit = gam("y ~ s(x, k=20, bs='cr')", {"x": x, "y": curve(x) + noise}, **options)
    band = {"n": 100, "unconditional": unconditional}
    pointwise, whole = (fit.smooth_estimates(simultaneous=s, **band) for s in (False, True))
    slopes, grid = fit.derivatives(simultaneous=True, **band), whole["x"]
    centred = curve(grid) - curve(x).mean()
    return [holds(pointwise, centred), holds(whole, centred), holds(slopes, slope(grid))]


if __name__ == "__main__":
    shares = {
        name: np.mean([replicate(seed, *case) for seed in range(REPLICATES)], axis=0)
        for name, case in CASES.items()
    }
    print(pd.DataFrame(shares, ["pointwise", "simultaneous", "slope, simultaneous"]).T.round(3))

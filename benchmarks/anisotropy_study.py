"""The simulation of Wood (2000, section 7), for docs/constraints.md. Replicate r has seed r.

python benchmarks/anisotropy_study.py
"""

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from gamncv import gam

N, SIGMA, REPLICATES = 100, 0.2, 100
WIDTHS = 1.0, 0.2, 0.1, 0.07
"""Of the two ridges, in t. The paper prints the function with a width of 1."""


def surface(x: pd.Series, t: pd.Series, width: float) -> pd.Series:
    low, high = (np.exp(-(((t - centre + 0.2 * x) / width) ** 2)) for centre in (0.3, 0.7))
    return np.exp(-((x - 0.5) ** 2)) * (0.6 * low + high)


def replicate(seed: int, width: float) -> list[float]:
    """The scale of t, and the anisotropic and isotropic fits' mean squared errors at the data."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.random((N, 2)), columns=["x", "t"])
    truth = surface(data.x, data.t, width)
    data["y"] = truth + SIGMA * rng.normal(size=N)
    fits = [gam(f"y ~ s(x, t, anisotropic={a})", data, method="GCV") for a in (True, False)]
    of_x, of_t = fits[0].anisotropy
    return [of_t / of_x, *(((fit.fitted - truth) ** 2).mean() for fit in fits)]


def main() -> None:
    print("| Ridge width | Median scale of t | Anisotropic MSE | Isotropic MSE | Ratio |")
    print("|---" * 5 + "|")
    for width in WIDTHS:
        scale, ours, plain = np.array([replicate(seed, width) for seed in range(REPLICATES)]).T
        ratio = ours.mean() / plain.mean()
        se = (ours - ratio * plain).std() / np.sqrt(REPLICATES) / plain.mean()
        print(
            f"| {width:g} | {np.median(scale):.1f} | {ours.mean():.4f} | {plain.mean():.4f} | "
            f"{ratio:.2f} ± {se:.2f} |"
        )


if __name__ == "__main__":
    with threadpool_limits(1):
        main()

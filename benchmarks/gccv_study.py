"""The simulation of Carmack, Spence and Schucany (2011, section 4), for docs/gccv.md.

python benchmarks/gccv_study.py

It has their first curve at n = 150 and their middle noise level. Replicate r has seed r.
"""

import numpy as np
from scipy.linalg import toeplitz

from gamncv import local_gam, nei

N, SIGMA, REPLICATES = 150, 2.0**-9, 200
X = (np.arange(N) + 0.5) / N
TRUTH = X**3 * (1 - X) ** 3


def oracle_smoothers() -> np.ndarray:
    """For a fine grid of bandwidths, by the paper's own formula for the weights."""
    d = X[:, None] - X
    K = np.maximum(1 - np.abs(d / np.geomspace(0.015, 1, 150)[:, None, None]) ** 3, 0) ** 3
    t1, t2 = ((K * d**j).sum(axis=2, keepdims=True) for j in (1, 2))
    weights = K * (t2 - d * t1)
    return weights / weights.sum(axis=2, keepdims=True)


def rivals(phi: float) -> dict[str, dict]:
    return {
        "GCV": {},
        **{
            f"GCCV{j}, {name}": {"method": f"GCCV{j}", "correlation": C}
            for name, C in {"known": f"ar1({phi})", "estimated": "estimate"}.items()
            for j in (1, 2, 3)
        },
        "FCCV": {"method": "FCCV"},
        "NCV, window(8)": {"method": "NCV", "nei": nei.window(8)},
    }


def ratios(phi: float, smoothers: np.ndarray) -> np.ndarray:
    """Each rival's average squared error over that of the best bandwidth, by replicate."""
    root, found = SIGMA * np.linalg.cholesky(toeplitz(phi ** np.arange(N))), []
    for seed in range(REPLICATES):
        y = TRUTH + root @ np.random.default_rng(seed).normal(size=N)
        fits = [local_gam("y ~ lo(x)", {"x": X, "y": y}, **how) for how in rivals(phi).values()]
        least = ((smoothers @ y - TRUTH) ** 2).mean(axis=1).min()
        found.append([((fit.fitted - TRUTH) ** 2).mean() / least for fit in fits])
    return np.array(found)


def main() -> None:
    phis, smoothers = (0.0, 0.3, 0.6, 0.9), oracle_smoothers()
    results = [ratios(phi, smoothers) for phi in phis]
    print("| Criterion | " + " | ".join(f"AR({phi})" for phi in phis) + " |")
    for j, name in enumerate(rivals(0)):
        cells = (f"{r[:, j].mean():.2f} ± {r[:, j].std() / REPLICATES**0.5:.2f}" for r in results)
        print(f"| {name} | {' | '.join(cells)} |")


if __name__ == "__main__":
    main()

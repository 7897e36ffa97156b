"""How often a GEV model converges under QNCV, on small samples with shapes from -0.4 to 0.4.

python benchmarks/gev_convergence.py
"""

import warnings

import numpy as np
from scipy.stats import genextreme

from gamncv import ConvergenceWarning, gam

SETS, ROWS = 200, 300


def converges(seed: int, shape: float) -> bool:
    rng = np.random.default_rng(seed)
    x, z = rng.uniform(size=(2, ROWS))
    location, scale = 2 * np.sin(2 * np.pi * x), np.exp(np.sin(np.pi * z) - 1)
    data = {"x": x, "z": z, "y": genextreme.rvs(-shape, location, scale, random_state=rng)}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = gam(["y ~ s(x)", "~ s(z)", "~ 1"], data, family="gevlss", method="QNCV")
    warned = any(issubclass(warning.category, ConvergenceWarning) for warning in caught)
    assert warned != fit.converged
    return fit.converged


if __name__ == "__main__":
    shapes = np.linspace(-0.4, 0.4, SETS)
    failed = [f"{shape:.3f}" for seed, shape in enumerate(shapes) if not converges(seed, shape)]
    print(f"{SETS - len(failed)} of {SETS} converged. The others warned; their shapes: {failed}")

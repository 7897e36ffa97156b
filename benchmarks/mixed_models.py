"""Do a mixed model's intervals cover, and does check() leave a correct one in peace?

Run as `python benchmarks/mixed_models.py [intervals|checks|panels|clusters] [replicates]`.
"""

import sys
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import product

import numpy as np
import pandas as pd
from scipy.special import expit
from threadpoolctl import threadpool_limits

from gamncv import GAM, GamWarning, gam, nei

FORMULA = "y ~ x + arm + (1 | id)"
TRUTH = {"x": 0.5, "arm": 0.5}
"""`x` varies within a group, and `arm` between groups."""
SPREAD = {"gaussian": 1.0, "binomial": 1.5, "poisson": 0.7}
"""The standard deviation of the groups' intercepts."""


def panel(seed: int, family: str, groups: int, visits: int, ar: float = 0) -> pd.DataFrame:
    """Gaussian noise may be an autoregression within each group."""
    rng, group = np.random.default_rng([seed, groups, visits]), np.arange(groups).repeat(visits)
    visit, x, arm = np.tile(np.arange(visits), groups), rng.normal(size=len(group)), group % 2
    eta = TRUTH["x"] * x + TRUTH["arm"] * arm + rng.normal(0, SPREAD[family], groups)[group]
    if family == "gaussian":
        root = np.linalg.cholesky(ar ** np.abs(np.subtract.outer(range(visits), range(visits))))
        y = eta + (rng.normal(size=(groups, visits)) @ root.T).ravel()
    else:
        y = rng.poisson(np.exp(eta + 0.5)) if family == "poisson" else rng.binomial(1, expit(eta))
    return pd.DataFrame({"y": y, "x": x, "arm": arm, "visit": visit, "id": group})


def covers(fit: GAM, truth: dict[str, float]) -> dict[str, float]:
    found = fit.confint()
    return {k: float(found["lower"][k] <= value <= found["upper"][k]) for k, value in truth.items()}


def intervals(family: str, groups: int, visits: int, seed: int) -> dict[str, float]:
    return covers(gam(FORMULA, panel(seed, family, groups, visits), family, "REML"), TRUTH)


def checks(family: str, groups: int, visits: int, seed: int) -> dict[str, float]:
    data = panel(seed, family, groups, visits)
    fit = gam(FORMULA, data, family, "REML")
    told = fit.check(along="visit", by="id", data=data)
    return {"check()": 1 - fit.check().ok, "check(along, by)": 1 - told.ok}


def panels(ar: float, groups: int, visits: int, seed: int) -> dict[str, float]:
    """A trend over the visits is what autocorrelation makes least certain."""
    data, formula = panel(seed, "gaussian", groups, visits, ar), "y ~ x + arm + visit + (1 | id)"
    plain, auto = (
        gam(formula, data, method="REML"),
        gam(formula, data, nei=nei.auto("visit", by="id")),
    )
    return {
        "REML: trend covered": covers(plain, {"visit": 0})["visit"],
        "REML: check() objects": 1 - plain.check().ok,
        **{f"auto: {k} covered": v for k, v in covers(auto, {"visit": 0, "arm": 0.5}).items()},
        "auto: check() objects": 1 - auto.check().ok,
    }


def clusters(sizes: str, groups: int, seed: int) -> dict[str, float]:
    """With no random effect in the model. Unequal sizes are lognormal, from about 5 to 150."""
    rng, quantiles = np.random.default_rng([seed, groups]), np.linspace(-1.7, 1.7, groups)
    counts = np.exp(3.3 + quantiles * (sizes == "unequal")).round().astype(int)
    group = np.arange(groups).repeat(counts)
    x, arm, t = rng.normal(size=len(group)), group % 2, rng.random(len(group))
    own = rng.normal(size=(3, groups))[:, group] * 0.5
    noise = own[0] + own[1] * x + own[2] * np.cos(np.pi * t) + rng.normal(size=len(group))
    y = TRUTH["x"] * x + TRUTH["arm"] * arm + np.sin(2 * np.pi * t) + noise
    data = pd.DataFrame({"y": y, "x": x, "arm": arm, "t": t, "id": group})
    fit = gam("y ~ x + arm + s(t, bs='cr')", data, nei=nei.groups("id"))
    grid = pd.DataFrame({"t": np.linspace(0.02, 0.98, 25), "x": 0, "arm": 0})
    band = fit.predict(grid, interval="confidence")
    held = np.sin(2 * np.pi * grid["t"]).between(band["lower"], band["upper"])
    return covers(fit, TRUTH) | {"band": held.mean()}


DESIGNS = [(6, 10), (6, 20), (20, 5), (20, 20), (100, 2), (100, 5), (500, 2), (500, 3)]
STUDIES: dict[str, tuple[Callable[..., dict[str, float]], list[tuple], int]] = {
    "intervals": (intervals, [(f, *design) for f in SPREAD for design in DESIGNS], 1000),
    "checks": (checks, list(product(SPREAD, [20, 200], [3, 7, 15])), 200),
    "panels": (panels, list(product([0, 0.6], [60], [3, 5, 9, 15])), 200),
    "clusters": (clusters, list(product(["equal", "unequal"], [6, 12, 30])), 1000),
}


def quiet() -> None:
    threadpool_limits(1)
    warnings.simplefilter("ignore", GamWarning)


if __name__ == "__main__":
    with ProcessPoolExecutor(2, initializer=quiet) as pool:
        for name in sys.argv[1:2] or STUDIES:
            replicate, cells, count = STUDIES[name]
            seeds = range(int(sys.argv[2]) if len(sys.argv) > 2 else count)
            for cell in cells:
                found = pd.DataFrame(pool.map(partial(replicate, *cell), seeds, chunksize=10))
                print(name, *cell, found.mean().round(3).to_dict(), flush=True)

"""How often the intervals of totals and contrasts cover, and what they cost.

Run as `python benchmarks/quantities.py series|groups|process|cost [replicates]`.
"""

import sys
import time
import tracemalloc
import warnings

import numpy as np
import pandas as pd
from numpy.polynomial.hermite_e import hermegauss
from scipy.signal import lfilter
from scipy.spatial.distance import cdist
from scipy.special import expit, ndtr

from gamncv import GamWarning, gam, gamm, nei

NEW, OLD = {"arm": "new"}, {"arm": "old"}


def covers(frame: pd.DataFrame, truth: float) -> bool:
    return bool(frame["lower"].iloc[0] <= truth <= frame["upper"].iloc[0])


def autoregression(rng, n: int, phi: float) -> np.ndarray:
    """With a variance of one."""
    return lfilter([np.sqrt(1 - phi**2)], [1, -phi], rng.normal(size=n + 200))[200:]


FITS = {
    "REML": {"method": "REML"},
    "window(8)": {"nei": nei.window(8, along="t")},
    "auto": {"nei": nei.auto("t")},
}
MEANS = {"gaussian": lambda eta: eta, "poisson": np.exp, "binomial(link=probit)": ndtr}


def series(seed: int) -> dict:
    """1,000 days of AR(0.6) noise, with a treatment that is on or off for 25 days at a time."""
    rng, n, found = np.random.default_rng(seed), 1000, {}
    t, on, e = np.arange(n), rng.permutation(40).repeat(25) % 2, autoregression(rng, n, 0.6)
    curve = 0.3 + 0.5 * np.sin(2 * np.pi * t / n)
    eta = curve + 0.3 * on
    responses = eta + e, rng.poisson(np.exp(eta + 0.6 * e - 0.18)), eta + e > 0
    for (family, mean), y in zip(MEANS.items(), responses, strict=True):
        data = pd.DataFrame({"t": t, "arm": np.where(on, "new", "old"), "y": 1.0 * y})
        new, old = mean(curve + 0.3).mean(), mean(curve).mean()
        for name, options in FITS.items():
            fit = gam("y ~ arm + s(t, bs='cr')", data, family, **options)
            found[family, name] = {
                "total": covers(fit.average(total=True), mean(eta).sum()),
                "total of 200 days": covers(fit.average(data[:200], True), mean(eta[:200]).sum()),
                "difference": covers(fit.contrast(NEW, OLD), new - old),
                "by draws": covers(fit.contrast(NEW, OLD, draws=1000, seed=rng), new - old),
            }
    return found


def groups(seed: int) -> dict:
    """Six visits of each subject, with random intercepts."""
    rng, found = np.random.default_rng(seed), {}
    z, w = hermegauss(100)
    for family, subjects, sd in (
        ("binomial", 200, 3.0),
        ("binomial", 60, 1.5),
        ("poisson", 100, 1.0),
    ):
        who, visit = np.indices((subjects, 6)).reshape(2, -1)
        eta, mean = -1 - 0.2 * visit, expit if family == "binomial" else np.exp
        mu = mean(eta + 1.0 * (who % 2) + sd * rng.normal(size=subjects)[who])
        y = rng.binomial(1, mu) if family == "binomial" else rng.poisson(mu)
        data = pd.DataFrame(
            {"id": who, "visit": visit, "arm": np.where(who % 2, "new", "old"), "y": y}
        )
        new, old = ((mean(eta[:, None] + b + sd * z) @ w).mean() / w.sum() for b in (1, 0))
        for nodes in 1, 15:
            fit = gam("y ~ arm + visit + (1 | id)", data, family, method="ML", nAGQ=nodes)
            found[f"{family}, {subjects} subjects, sd {sd}", f"nAGQ={nodes}"] = {
                "mean": covers(fit.average(at=NEW, population=True), new),
                "difference": covers(fit.contrast(NEW, OLD, population=True), new - old),
                "ratio": covers(fit.contrast(NEW, OLD, True, population=True), new / old),
                "mean by draws": covers(
                    fit.average(at=NEW, population=True, draws=500, seed=rng), new
                ),
            }
    return found


def process(seed: int) -> dict:
    """The total over 900 cells of a field, of which 300 are sampled."""
    rng, found = np.random.default_rng(seed), {}
    grid = pd.DataFrame(np.indices((30, 30)).reshape(2, -1).T, columns=["x", "z"])
    u = np.linalg.cholesky(np.exp(-cdist(grid, grid) / 4)) @ rng.normal(size=900)
    eta, seen = 0.5 + grid["x"] / 30 + 0.8 * u, rng.permutation(900)[:300]
    cases = {
        "gaussian": (eta + 0.5 * rng.normal(size=900), eta, ", nugget=TRUE"),
        "poisson": (rng.poisson(np.exp(eta)), np.exp(eta), ""),
        "binomial": (rng.binomial(1, expit(eta - 2)), expit(eta - 2), ""),
    }
    for family, (y, mu, nugget) in cases.items():
        data = grid.assign(y=y).iloc[seen]
        fit = gamm("y ~ x", data, family, correlation=f"corExp(form=~x+z{nugget})")
        whole = fit.average(grid, True, process=True)
        found[family, "corExp"] = {
            "all cells": covers(whole, mu.sum()),
            "sampled cells": covers(fit.average(total=True, process=True), mu[seen].sum()),
            "estimate over truth": whole["estimate"].iloc[0] / mu.sum(),
            "the same for predict()": fit.predict(grid, process=True).sum() / mu.sum(),
        }
    return found


def cost() -> None:
    """The time of the first call, and the most memory that a second one adds."""
    rng = np.random.default_rng(0)
    grid = pd.DataFrame(rng.random((10**6, 3)), columns=["x", "z", "v"])
    survey = grid[:5000].assign(y=rng.poisson(np.exp(np.sin(5 * grid.x * grid.z))[:5000]))
    who, visit = np.indices((20_000, 7)).reshape(2, -1)
    y = rng.binomial(1, expit(-1 - 0.2 * visit + who % 2 + 3 * rng.normal(size=20_000)[who]))
    trial = pd.DataFrame(
        {"id": who, "visit": visit, "arm": np.where(who % 2, "new", "old"), "y": y}
    )
    curves, surface = (
        gam(f"y ~ s(v) + {terms}", survey, "poisson", method="REML")
        for terms in ("s(x) + s(z)", "s(x, z, k=100)")
    )
    mixed = gam("y ~ arm + s(visit, k=5) + (1 | id)", trial, "binomial", method="REML")
    calls = {
        "total of a million rows, three curves": lambda: curves.average(grid, True),
        "the same with s(x, z, k=100)": lambda: surface.average(grid, True),
        "three curves, draws=1000": lambda: curves.average(grid, True, draws=1000),
        "contrast, 20,000 subjects": lambda: mixed.contrast(NEW, OLD),
        "the same, population=True": lambda: mixed.contrast(NEW, OLD, population=True),
    }
    for name, call in calls.items():
        start = time.perf_counter()
        call()
        seconds = time.perf_counter() - start
        tracemalloc.start()
        call()
        print(f"{name}: {seconds:.2f} s, {tracemalloc.get_traced_memory()[1] / 1e6:.0f} MB")
        tracemalloc.stop()


if __name__ == "__main__":
    warnings.simplefilter("ignore", GamWarning)
    if sys.argv[1] == "cost":
        sys.exit(cost())
    study = {"series": series, "groups": groups, "process": process}[sys.argv[1]]
    replicates = range(int(sys.argv[2]) if len(sys.argv) > 2 else 400)
    frames = [pd.DataFrame(study(seed)).T.astype(float) for seed in replicates]
    print((sum(frames) / len(frames)).round(3).to_string())

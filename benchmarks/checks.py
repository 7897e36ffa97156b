"""How often `check()` accuses a correct model, and how often it names the fault of a wrong one.

Run as `python benchmarks/checks.py [replicates] [words that a case's name must contain]`.
"""

import sys
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy import signal, stats

from gamncv import GAM, gam, gamm, nei

Random = np.random.Generator
Case = Callable[[Random], GAM]
SMOOTH = "y ~ s(x, k=12, bs='cr')"
KINDS = {
    "dispersion": "dispersed",
    "zeros": " zeros",
    "skewness": "skewed",
    "tails": "heavy tails",
    "seasonal": "seasonal",
    "negative": "negatively",
    "shared": "at the same",
}
"""Each kind of finding, with the words by which a verdict names it."""


def noise(rng: Random, shape, ar=0.0, ma=0.0, echo=0.0, period=7) -> np.ndarray:
    """Seasonal ARMA along the last axis, with a variance of one."""
    shape, start = np.atleast_1d(shape), 1000
    b, a = [1, ma], np.convolve([1, -ar], np.r_[1, np.zeros(period - 1), -echo])
    e = signal.lfilter(b, a, rng.normal(size=(*shape[:-1], shape[-1] + start)))[..., start:]
    return e / np.linalg.norm(signal.lfilter(b, a, signal.unit_impulse(start)))


def rows(draw, family="gaussian", n=500, formula=SMOOTH, **options) -> Case:
    """Independent rows. `draw` takes a generator, a curve and a column w of whole numbers."""

    def case(rng: Random) -> GAM:
        x, w = rng.random(n), rng.integers(1, 20, n)
        data = {"x": x, "w": w, "y": draw(rng, np.sin(6 * x), w)}
        return gam(formula, data, family, **{"method": "REML"} | options)

    return case


def series(n=500, family="gaussian", process=None, **options) -> Case:
    """A Poisson response has the Poisson distribution at every row, through a normal copula."""

    def case(rng: Random) -> GAM:
        x, e = np.arange(n), noise(rng, n, **process or {})
        f = np.sin(6 * x / n)
        y = f + e
        if family == "poisson" and "correlation" in options:
            y = rng.poisson(np.exp(f + 0.8 * e))
        elif family == "poisson":
            y = stats.poisson.ppf(stats.norm.cdf(e), np.exp(1 + f))
        method = {} if "nei" in options else {"method": "REML"}
        fitter = gamm if "correlation" in options else gam
        return fitter(SMOOTH, {"x": x, "y": y}, family, **method, **options)

    return case


def stations(share=0.0, ar=0.0, family="gaussian", **options) -> Case:
    """Twelve series of 100 days, which share some of each day's noise."""

    def case(rng: Random) -> GAM:
        station, x = np.indices((12, 100)).reshape(2, -1)
        e = np.sqrt(1 - share) * noise(rng, (12, 100), ar) + np.sqrt(share) * noise(rng, 100, ar)
        f, e = np.sin(x / 16) + station / 12, e.ravel()
        y = f + e if family == "gaussian" else stats.poisson.ppf(stats.norm.cdf(e), np.exp(f))
        data = {"x": x, "station": pd.Categorical(station), "y": y}
        method = {} if "nei" in options else {"method": "REML"}
        fitter = gamm if "correlation" in options else gam
        return fitter(f"{SMOOTH} + station", data, family, **method, **options)

    return case


def grouped(draw, family, size, sd=1.0, **options) -> Case:
    def case(rng: Random) -> GAM:
        group, x, w = np.arange(600) // size, rng.random(600), rng.integers(1, 20, 600)
        eta = x - 0.5 + rng.normal(0, sd, 600)[group]
        data = {"x": x, "g": group, "w": w, "y": draw(rng, eta, w)}
        return gam("y ~ x + (1 | g)", data, family, "REML", **options)

    return case


def normal(rng, f, w):
    return f + rng.normal(size=len(f))


def counts(level=0.0, size=np.inf, lost=0.0):
    """Negative binomial, of which a share is set to zero."""

    def draw(rng, f, w):
        frailty = rng.gamma(size, 1 / size, len(f)) if size < np.inf else 1
        return rng.poisson(np.exp(level + f) * frailty) * (rng.random(len(f)) >= lost)

    return draw


def shares(sd=0.0):
    return lambda rng, f, w: rng.binomial(w, stats.logistic.cdf(f + rng.normal(0, sd, len(f)))) / w


def student(df):
    return lambda rng, f, w: f + rng.standard_t(df, len(f))


def gamma(rng, f, w):
    return rng.gamma(2, np.exp(f / 3) / 2)


def tweedie(rng, f, w):
    return rng.gamma(rng.poisson(np.exp(f / 2)), np.exp(f / 2))


BY_STATION = nei.window(4, along="x", by="station")
AR, AR_BY_STATION = "corAR1(form=~x)", "corAR1(form=~x|station)"
CORRECT = {
    "gaussian": rows(normal),
    "gaussian, 50 rows": rows(normal, n=50),
    "gaussian, weights": rows(lambda r, f, w: r.normal(f, w**-0.5), weights="w"),
    "poisson": rows(counts(1), "poisson"),
    "poisson, rare": rows(counts(-3), "poisson"),
    "poisson, 50 rows": rows(counts(1), "poisson", 50),
    "poisson, weights": rows(counts(1), "poisson", weights="w"),
    "poisson, offset": rows(
        lambda r, f, w: r.poisson(w * np.exp(f)), "poisson", formula=f"{SMOOTH} + offset(log(w))"
    ),
    "binomial, trials": rows(shares(), "binomial", weights="w"),
    "binomial, binary": rows(lambda r, f, w: r.logistic(f) > 1, "binomial"),
    "nb": rows(counts(1, 1), "nb"),
    "Gamma": rows(gamma, "Gamma(link=log)"),
    "tw": rows(tweedie, "tw"),
    "scat": rows(student(4), "scat"),
    "gaulss": rows(lambda r, f, w: r.normal(f, np.exp(f)), "gaulss", formula=[SMOOTH, SMOOTH[2:]]),
    "groups of 3, gaussian": grouped(normal, "gaussian", 3, 2),
    "groups of 3, poisson": grouped(counts(), "poisson", 3, 1.5),
    "groups of 1, poisson": grouped(counts(), "poisson", 1),
    "groups of 3, binomial": grouped(shares(), "binomial", 3, 2, weights="w"),
    "series, independent": series(),
    "series, AR(0.8), window": series(process={"ar": 0.8}, nei=nei.window(16, "x")),
    "series, AR(0.8), corAR1": series(process={"ar": 0.8}, correlation=AR),
    "series, AR(0.8), poisson, window": series(
        500, "poisson", {"ar": 0.8}, nei=nei.window(16, "x")
    ),
    "series, AR(0.8), poisson, latent": series(500, "poisson", {"ar": 0.8}, correlation=AR),
    "stations, independent": stations(),
    "stations, AR(0.5), window": stations(0, 0.5, nei=BY_STATION),
    "stations, AR(0.5), corAR1": stations(0, 0.5, correlation=AR_BY_STATION),
    "stations, sharing 0.5, groups": stations(0.5, nei=nei.groups("x")),
}
TRIVIAL = {
    "30,000 counts, dispersion 1.1": rows(counts(1, 35), "poisson", 30_000),
    "30,000 rows, t(20)": rows(student(20), n=30_000),
    "30,000 rows, echo 0.05": series(30_000, process={"echo": 0.05}),
}
WRONG = {
    "counts, dispersion 1.5": ("dispersion", rows(counts(1, 7), "poisson")),
    "counts, dispersion 4.5": ("dispersion", rows(counts(1, 1), "poisson")),
    "counts, dispersion 0.5": (
        "dispersion",
        rows(lambda r, f, w: r.binomial(np.round(6 * np.exp(f)).astype(int), 0.5), "poisson"),
    ),
    "counts in groups of 5, overdispersed": ("dispersion", grouped(counts(1, 2), "poisson", 5)),
    "proportions, overdispersed": ("dispersion", rows(shares(0.6), "binomial", weights="w")),
    "counts, 20% set to zero": ("zeros", rows(counts(1, lost=0.2), "poisson")),
    "counts, no zeros": (
        "zeros",
        rows(lambda *given: np.maximum(counts(0.5)(*given), 1), "poisson"),
    ),
    "t(3) as gaussian": ("tails", rows(student(3))),
    "t(5) as gaussian": ("tails", rows(student(5))),
    "gamma as gaussian": ("skewness", rows(gamma)),
    "echo 0.3 at lag 7": ("seasonal", series(process={"echo": 0.3})),
    **{
        f"echo 0.5 at lag {lag}": ("seasonal", series(process={"echo": 0.5, "period": lag}))
        for lag in (7, 12, 24, 52)
    },
    "echo 0.5, poisson": ("seasonal", series(500, "poisson", {"echo": 0.5})),
    "echo 0.5, AR(0.5), window": (
        "seasonal",
        series(process={"echo": 0.5, "ar": 0.5}, nei=nei.window(4, "x")),
    ),
    "echo 0.5 at lag 24, corAR1": (
        "seasonal",
        series(process={"echo": 0.5, "ar": 0.5, "period": 24}, correlation=AR),
    ),
    "AR(-0.4)": ("negative", series(process={"ar": -0.4})),
    "MA(-0.8)": ("negative", series(process={"ma": -0.8})),
    "AR(-0.4), poisson": ("negative", series(500, "poisson", {"ar": -0.4})),
    "stations sharing 0.5": ("shared", stations(0.5)),
    "stations sharing 0.15": ("shared", stations(0.15)),
    "stations sharing 0.5, poisson": ("shared", stations(0.5, family="poisson")),
    "stations sharing 0.5, window": ("shared", stations(0.5, 0.5, nei=BY_STATION)),
    "stations sharing 0.5, corAR1": ("shared", stations(0.5, 0.5, correlation=AR_BY_STATION)),
}


def found(case: Case, replicates: int) -> pd.DataFrame:
    """For each replicate, whether each kind of finding was made, and whether any at all was."""
    checks = [case(np.random.default_rng(seed)).check() for seed in range(replicates)]
    kinds = {kind: [words in c.verdict for c in checks] for kind, words in KINDS.items()}
    return pd.DataFrame(kinds | {"any": [not c.ok for c in checks]})


def main(replicates: int, words: str) -> None:
    warnings.simplefilter("ignore")
    for title, cases, count in (
        ("Correct models", CORRECT, replicates),
        ("Trivial departures", TRIVIAL, max(replicates // 20, 1)),
    ):
        print(f"{title}, {count} replicates: findings of the kinds studied, and of any kind")
        alarms = []
        for name in (name for name in cases if words in f"{title} {name}"):
            table = found(cases[name], count)
            made = table[list(KINDS)]
            alarms.append(made.any(axis=1).mean())
            which = ", ".join(made.columns[made.any()])
            print(f"  {name:40}{alarms[-1]:6.1%}{table['any'].mean():7.1%}  {which}", flush=True)
        if alarms:
            print(f"  {'mean':40}{np.mean(alarms):6.1%}")
    count = max(replicates // 2, 1)
    print(f"Wrong models, {count} replicates: the right kind of finding, and any finding")
    for name, (kind, case) in WRONG.items():
        if words in f"Wrong models {name}":
            table = found(case, count)
            print(f"  {name:40}{table[kind].mean():6.0%}{table['any'].mean():7.0%}", flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 40, " ".join(sys.argv[2:]))

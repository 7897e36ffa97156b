"""How often a fit without `nei=` says that its residuals are correlated, and what looking costs.

python benchmarks/notice.py false-alarms [REPLICATES] [DESIGN ...]
python benchmarks/notice.py power [REPLICATES] [DESIGN ...]
python benchmarks/notice.py cost
"""

import sys
import time
import warnings
import zlib
from unittest import mock

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from scipy.spatial.distance import cdist
from scipy.special import expit
from strong_correlation import CURVES, SD, ar

from gamncv import api, gam


def white(rng, n):
    return rng.normal(size=n)


def ma(*weights):
    weights = np.array(weights) / np.linalg.norm(weights)
    return lambda rng, n: lfilter(weights, 1, rng.normal(size=n + 50))[50:]


RESPONSES = {
    "gaussian": lambda rng, f, e: f + SD * e,
    "binary": lambda rng, f, e: rng.binomial(1, expit(f + e)),
    "poisson": lambda rng, f, e: rng.poisson(np.exp(1 + f + e / 2)),
    "rare events": lambda rng, f, e: rng.binomial(1, expit(f - 3)),
    "sparse counts": lambda rng, f, e: rng.poisson(np.exp(f - 2)),
    "overdispersed": lambda rng, f, e: rng.poisson(np.exp(f) * rng.gamma(0.3, 1 / 0.3, len(f))),
    "t2": lambda rng, f, e: f + SD * rng.standard_t(2, len(f)),
    "skewed": lambda rng, f, e: np.exp(f) * rng.exponential(size=len(f)),
    "amounts": lambda rng, f, e: rng.gamma(rng.poisson(np.exp(f - 1))),
    "unequal": lambda rng, f, e: f + SD * e * np.exp(f),
}


def series(n, k, noise=white, response="gaussian", x="regular", then=None, formula=None, **options):
    """A curve, with dates beside it. `then` rearranges the rows."""

    def design(rng):
        u = {
            "regular": np.linspace(0, 1, n),
            "random": rng.random(n),
            "tied": rng.integers(0, 25, n) / 24,
        }[x]
        f = list(CURVES.values())[rng.integers(len(CURVES))](u)
        g, w = rng.integers(0, 4, n), rng.gamma(1, 1, n)
        e = noise(rng, n) / (np.sqrt(w) if "weights" in options else 1)
        y = RESPONSES[response](rng, f + g / 2 * ("g" in (formula or "")), e)
        data = pd.DataFrame({"x": u, "y": y, "w": w, "g": np.array(list("abcd"))[g]})
        data["date"] = pd.date_range("2000-01-01", periods=n, freq="h")
        data = then(data, rng) if then else data
        return {"formula": formula or f"y ~ s(x, k={k})", "data": data, **options}

    return design


def shuffled(data, rng):
    return data.iloc[rng.permutation(len(data))]


def sorted_by(*names):
    return lambda data, rng: data.sort_values(list(names)).drop(columns="date")


def panel(groups, length, term, noise=white, response="gaussian", shock=0.0, then=None, **options):
    """Groups with effects of their own, and on each date a `shock` that they share."""

    def design(rng):
        g, t = np.divmod(np.arange(groups * length), length)
        x = rng.random(len(g))
        f = np.sin(2 * np.pi * x) + rng.normal(size=groups)[g]
        f += ("t |" in term) * rng.normal(size=groups)[g] * t / length
        e = np.concatenate([noise(rng, length) for _ in range(groups)])
        e = (response == "gaussian") * e + shock * rng.normal(size=length)[t]
        data = pd.DataFrame({"g": pd.Categorical(g), "t": t, "x": x})
        data["y"] = RESPONSES[response](rng, f, e)
        data["date"] = pd.Timestamp("2000-01-01") + pd.to_timedelta(t, "D")
        data = then(data, rng) if then else data
        return {"formula": f"y ~ s(x) + {term}", "data": data, **options}

    return design


def surface(n, k, reach=0.0):
    def design(rng):
        points, e = rng.random((n, 2)), rng.normal(size=n)
        if reach:
            e = np.linalg.cholesky(np.exp(-cdist(points, points) / reach)) @ e
        x, z = points.T
        y = np.sin(2 * np.pi * x) * np.cos(np.pi * z) + SD * e
        return {"formula": f"y ~ s(x, z, k={k})", "data": {"x": x, "z": z, "y": y}}

    return design


def cycles(n, k, count, sd):
    """A curve that truly needs many degrees of freedom."""

    def design(rng):
        x = np.linspace(0, 1, n)
        y = np.sin(2 * np.pi * count * x) + sd * rng.normal(size=n)
        return {"formula": f"y ~ s(x, k={k})", "data": {"x": x, "y": y}}

    return design


def four_smooths(rng):
    data = pd.DataFrame(rng.random((400, 4)), columns=list(CURVES))
    data["y"] = sum(curve(data[name]) for name, curve in CURVES.items()) + rng.normal(size=400)
    return {"formula": "y ~ " + " + ".join(f"s({name})" for name in CURVES), "data": data}


def zero(rng, n):
    return np.zeros(n)


INDEPENDENT = {
    "n=50 k=10": series(50, 10),
    "n=100 k=10": series(100, 10),
    "n=100 k=40": series(100, 40),
    "n=100 k=90": series(100, 90),
    "n=400 k=40": series(400, 40),
    "n=400 k=100": series(400, 100),
    "n=5000 k=20": series(5000, 20, x="random"),
    "5 cycles n=100": cycles(100, 40, 5, 0.5),
    "10 cycles n=100": cycles(100, 40, 10, 0.5),
    "10 clear cycles n=100": cycles(100, 60, 10, 0.1),
    "10 cycles n=200": cycles(200, 60, 10, 0.5),
    "20 cycles n=400": cycles(400, 100, 20, 0.5),
    "REML": series(200, 40, method="REML"),
    "GCV": series(200, 40, method="GCV"),
    "unsorted": series(200, 40, x="random"),
    "ties": series(300, 20, x="tied", then=sorted_by("x", "y")),
    "sorted by y": series(200, 20, x="random", then=sorted_by("y")),
    "sorted by g": series(200, 20, x="random", then=sorted_by("g"), formula="y ~ g + s(x)"),
    "sorted by g, y": series(200, 20, then=sorted_by("g", "y"), formula="y ~ g + s(x)"),
    "binary": series(300, 20, zero, "binary", family="binomial"),
    "binary sorted by y": series(300, 20, zero, "binary", then=sorted_by("y"), family="binomial"),
    "rare events": series(500, 10, zero, "rare events", family="binomial"),
    "sparse counts": series(300, 20, zero, "sparse counts", family="poisson"),
    "overdispersed": series(300, 20, zero, "overdispersed", family="poisson"),
    "gamma": series(200, 20, zero, "skewed", family="Gamma(link=log)"),
    "heavy tails": series(200, 40, zero, "t2"),
    "scat": series(200, 20, zero, "t2", family="scat"),
    "unequal variances": series(200, 40, response="unequal"),
    "weights": series(200, 40, weights="w"),
    "gaulss": series(300, 0, response="unequal", formula=["y ~ s(x)", "~ s(x)"], family="gaulss"),
    "quantile": series(300, 20, family="elf(qu=0.9)"),
    "surface": surface(300, 60),
    "four smooths": four_smooths,
    "zeros and amounts": series(300, 20, zero, "amounts", family="Tweedie(p=1.5)"),
    "pairs": panel(100, 2, "(1 | g)"),
    "groups of 5": panel(40, 5, "(1 | g)"),
    "groups, REML": panel(40, 5, "(1 | g)", method="REML"),
    "groups, fixed sp": panel(40, 5, "s(g, bs='re', sp=5)"),
    "slopes": panel(30, 8, "t + (t | g)", method="REML"),
    "slopes, NCV": panel(30, 8, "t + (t | g)"),
    "many groups": panel(1000, 3, "(1 | g)", method="REML"),
    "fixed effects": panel(40, 4, "g"),
    "binary groups": panel(40, 8, "(1 | g)", response="binary", family="binomial"),
}
NOISES = {
    "AR(0.3)": ar(0.3),
    "AR(0.5)": ar(0.5),
    "AR(0.7)": ar(0.7),
    "AR(0.95)": ar(0.95),
    "AR(-0.5)": ar(-0.5),
    "MA(5)": ma(1, 1, 1, 1, 1),
    "echo at 7": ma(1, 0, 0, 0, 0, 0, 0, 0.7),
}
DEPENDENT = {
    f"{name} n={n} k={k}": series(n, k, noise)
    for name, noise in NOISES.items()
    for n, k in [(100, 10), (100, 40), (200, 100), (400, 40)]
} | {
    "shuffled dates": series(400, 10, ar(0.5), x="random", then=shuffled),
    "binary": series(1000, 20, lambda rng, n: 2 * ar(0.8)(rng, n), "binary", family="binomial"),
    "counts": series(400, 20, ar(0.7), "poisson", family="poisson"),
    "quantile": series(400, 20, ar(0.7), family="elf(qu=0.9)"),
    "surface": surface(400, 60, reach=0.05),
    "within groups": panel(40, 10, "(1 | g)", ar(0.5), then=shuffled),
    "shared dates": panel(10, 40, "(1 | g)", shock=0.7),
}


def noticed(arguments):
    return gam(**arguments)._estimate.overlooked is not None


def rates(designs, replicates, chosen):
    found = []
    for name, design in designs.items():
        if not chosen or any(part in name for part in chosen):
            seeds = ([zlib.crc32(name.encode()), j] for j in range(replicates))
            found.append(np.mean([noticed(design(np.random.default_rng(s))) for s in seeds]))
            print(f"{name:28}{found[-1]:.3f}", flush=True)
    print(f"{'all':28}{np.mean(found):.4f}")


def cost():
    """The least CPU time of the look, as a share of the least time of the rest of the fit."""
    look, spent = api.note_dependence, []

    def timed(*arguments):
        start = time.process_time()
        look(*arguments)
        spent.append(time.process_time() - start)

    models = [
        ("y ~ x", "NCV"),
        ("y ~ s(x, bs='cr')", "GCV"),
        ("y ~ s(x, bs='cr')", "NCV"),
        ("y ~ g + s(x, bs='cr')", "NCV"),
        ("y ~ s(x, k=40)", "NCV"),
    ]
    for n in 200, 2000, 20_000, 1_000_000:
        dated = series(n, 10, x="random")(np.random.default_rng(0))["data"]
        for formula, method in models:
            shares = []
            for data in dated.drop(columns="date"), dated:
                rest, spent[:] = [], []
                for _ in range(15 if n < 100_000 else 1):
                    start = time.process_time()
                    with mock.patch.object(api, "note_dependence", timed):
                        gam(formula, data, method=method)
                    rest.append(time.process_time() - start - spent[-1])
                shares.append(f"{1000 * min(spent):7.2f} ms {min(spent) / min(rest):6.1%}")
            print(f"{n:>9,} {formula:22} {method}", *shares, "with dates", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    study, *rest = sys.argv[1:]
    if study == "cost":
        cost()
    else:
        designs = {"false-alarms": INDEPENDENT, "power": DEPENDENT}[study]
        rates(designs, int(rest[0]) if rest else 200, rest[1:])

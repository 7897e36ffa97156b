"""Simulated data with strong correlation. A design is a kind of noise, on any of four curves."""

import numpy as np
import pandas as pd
from scipy.linalg import toeplitz
from scipy.signal import lfilter
from scipy.spatial.distance import cdist
from scipy.special import expit, ndtr, ndtri

from gamncv import datasets, families, nei

SD = 0.7
CURVES = {
    "wave": lambda x: np.sin(2 * np.pi * x) + 0.5 * np.cos(4 * np.pi * x),
    "bumps": lambda x: (
        0.25 * (0.2 * x**11 * (10 * (1 - x)) ** 6 + 10 * (10 * x) ** 3 * (1 - x) ** 10) - 1
    ),
    "rise": lambda x: 2.5 * expit(12 * (x - 0.5)) - 1.25,
    "cycles": lambda x: np.sin(4 * np.pi * x),
}
SURFACES = {
    "wave": lambda x, z: np.sin(2 * np.pi * x) * np.cos(np.pi * z),
    "bumps": lambda x, z: (
        2 * np.exp(-((x - 0.2) ** 2) / 0.09 - (z - 0.3) ** 2 / 0.16)
        + 1.4 * np.exp(-((x - 0.7) ** 2) / 0.09 - (z - 0.8) ** 2 / 0.16)
    ),
    "rise": lambda x, z: 2.5 * expit(6 * (x + z - 1)),
    "cycles": lambda x, z: np.sin(2 * np.pi * x) + np.cos(2 * np.pi * z) / 2,
}


def ar(phi, white=0.0):
    """Noise of variance one, of which a share is white."""

    def noise(rng, n):
        e = lfilter([np.sqrt(1 - phi**2)], [1, -phi], rng.normal(size=n + 200))[200:]
        return np.sqrt(1 - white) * e + np.sqrt(white) * rng.normal(size=n)

    return noise


def ma(order):
    return lambda rng, n: (
        np.convolve(rng.normal(size=n + order), np.ones(order + 1), "valid") / np.sqrt(order + 1)
    )


def arma(phi, theta=(1,)):
    size = np.linalg.norm(lfilter(theta, phi, np.eye(1, 5000)[0]))
    return lambda rng, n: lfilter(theta, phi, rng.normal(size=n + 1000))[1000:] / size


def seasonal(phi, echo, period):
    return arma(np.convolve([1, -phi], np.r_[1, np.zeros(period - 1), -echo]))


def mixed(first, second, share):
    return lambda rng, n: np.sqrt(1 - share) * first(rng, n) + np.sqrt(share) * second(rng, n)


def fractional(d, phi=0.0):
    def noise(rng, n):
        lags = np.arange(1, n)
        correlations = np.cumprod(np.r_[1, (lags - 1 + d) / (lags - d)])
        e = np.linalg.cholesky(toeplitz(correlations)) @ rng.normal(size=n)
        return lfilter([np.sqrt(1 - phi)], [1, -phi], e)

    return noise


def anomalies(values):
    """Of a daily series, from three annual harmonics and a linear trend. Their variance is one."""
    t = np.arange(len(values))
    angles = 2 * np.pi * np.outer(t, [1, 2, 3]) / 365.25
    X = np.column_stack([t**0, t, np.sin(angles), np.cos(angles)])
    e = values - X @ np.linalg.lstsq(X, values)[0]
    return e / e.std()


def weather(*columns):
    """Stretches of Seattle's anomalies, with either sign and in either direction."""
    every = [anomalies(datasets.load("seattle")[name].to_numpy()) for name in columns]

    def noise(rng, n):
        e = every[rng.integers(len(every))]
        return rng.choice([-1, 1]) * e[rng.integers(len(e) - n) :][:n][:: rng.choice([-1, 1])]

    return noise


def series(noise, n=500, family="gaussian", units=1, kept=1):
    """`f` is the true linear predictor of the response's mean. `kept` thins the times at random."""

    def simulate(seed, curve):
        rng, length = np.random.default_rng(seed), n // units * kept
        t = np.tile(np.arange(length), units)
        e = np.concatenate([noise(rng, length) for _ in range(units)])
        data = pd.DataFrame({"t": t, "x": t / (length - 1), "unit": np.arange(len(t)) // length})
        data["f"] = CURVES[curve](data["x"]) if curve else 0.0
        if family == "binomial":  # the latent noise has a logistic margin
            data["y"] = 1.0 * (ndtr(e) < expit(data["f"]))
        elif family == "poisson":
            data["f"] += 1
            data["y"] = rng.poisson(np.exp(data["f"] + e / 2 - 1 / 8))
        elif family in ("gaulss", "quantile"):
            spread = SD * np.exp(data["x"] - 0.5)
            data["y"] = data["f"] + spread * e
            data["f"] += spread * ndtri(0.9) * (family == "quantile")
        else:
            data["y"] = data["f"] + SD * e
        return data if kept == 1 else data.sample(n, random_state=rng).sort_values("t")

    auto = nei.auto("t", by="unit" if units > 1 else None)
    formula = f"y ~ s(x, k={min(40, n // 5)})"
    formula = [formula, "~ s(x)"] if family == "gaulss" else formula
    return simulate, formula, families.Elf(0.9) if family == "quantile" else family, auto


def panel(shared, own, stations=12, days=200, reach=None):
    """Stations that share half of each day's noise: all alike, or with those within `reach`."""

    def simulate(seed, curve):
        rng, day = np.random.default_rng(seed), np.tile(np.arange(days), stations)
        points = rng.random((stations, 2))
        common = np.tile(shared(rng, days), (stations, 1))
        if reach:
            root = np.linalg.cholesky(np.exp(-cdist(points, points) / reach))
            common = root @ [shared(rng, days) for _ in range(stations)]
        e = (common + [own(rng, days) for _ in range(stations)]).ravel() / np.sqrt(2)
        data = pd.DataFrame(points.repeat(days, axis=0), columns=["east", "north"])
        data = data.assign(t=day, x=day / (days - 1), unit=np.arange(stations).repeat(days))
        data["f"] = CURVES[curve](data["x"]) if curve else 0.0
        return data.assign(y=data["f"] + SD * e)

    auto = nei.auto("t", ["east", "north"]) if reach else nei.auto("t", by="unit")
    return simulate, "y ~ s(x, k=40)", "gaussian", auto


def field(reach, n=500):
    def simulate(seed, curve):
        rng = np.random.default_rng(seed)
        points = rng.random((n, 2))
        e = np.linalg.cholesky(np.exp(-cdist(points, points) / reach)) @ rng.normal(size=n)
        f = SURFACES[curve](*points.T) if curve else 0.0
        return pd.DataFrame({"x": points[:, 0], "z": points[:, 1], "f": f, "y": f + SD * e})

    return simulate, "y ~ s(x, z, k=60)", "gaussian", nei.auto(columns=["x", "z"])


DESIGNS = {
    "Independent": series(ar(0)),
    "AR(0.6)": series(ar(0.6)),
    "AR(0.8)": series(ar(0.8)),
    "AR(0.9)": series(ar(0.9)),
    "AR(0.9), 40% white": series(ar(0.9, 0.4)),
    "AR(0.6), 100 rows": series(ar(0.6), 100),
    "MA(4)": series(ma(4)),
    "AR(0.8), 2,000 rows": series(ar(0.8), 2000),
    "AR(0.9), irregular times": series(ar(0.9), kept=2),
    "AR(0.8), 10 series of 50": series(ar(0.8), units=10),
    "Binary, latent AR(0.6)": series(ar(0.6), family="binomial"),
    "Binary, latent AR(0.8)": series(ar(0.8), family="binomial"),
    "Counts, latent AR(0.8)": series(ar(0.8), family="poisson"),
    "Space, range 0.05": field(0.05),
    "Space, range 0.1": field(0.1),
    "Weekly echo": series(seasonal(0.4, 0.6, 7), 600),
    "Echo at lag 24, as a moving average": series(arma([1, -0.3], np.r_[1, [0] * 23, 0.7]), 600),
    "AR at lags 1 and 7": series(arma([1, -0.3, 0, 0, 0, 0, 0, -0.5]), 600),
    "AR(0.4) and 30% AR(0.95)": series(mixed(ar(0.4), ar(0.95), 0.3), 600),
    "AR(0.4) and 50% AR(0.95)": series(mixed(ar(0.4), ar(0.95), 0.5), 600),
    "Long memory, d = 0.3": series(fractional(0.3), 600),
    "Long memory times AR(0.4)": series(fractional(0.3, 0.4), 600),
    "AR(-0.6)": series(ar(-0.6), 600),
    "Oscillating AR(2)": series(arma([1, -1.2, 0.7]), 600),
    "Weather anomalies": series(weather("temp_max", "temp_min", "wind"), 600),
    "gaulss, AR(0.85)": series(ar(0.85), 600, "gaulss"),
    "90% quantile, AR(0.85)": series(ar(0.85), 600, "quantile"),
    "12 stations, half shared": panel(ar(0.6), ar(0.6)),
    "12 stations, shared AR(0.8), own white": panel(ar(0.8), ar(0)),
    "30 stations in a field": panel(ar(0.6), ar(0.3), 30, 100, reach=0.5),
}

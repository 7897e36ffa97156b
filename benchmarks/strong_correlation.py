"""Simulated data with strong correlation. A design is a kind of noise, on any of four curves."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from scipy.spatial.distance import cdist
from scipy.special import expit, ndtr

from gamncv import nei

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
        else:
            data["y"] = data["f"] + SD * e
        return data if kept == 1 else data.sample(n, random_state=rng).sort_values("t")

    auto = nei.auto("t", by="unit" if units > 1 else None)
    return simulate, f"y ~ s(x, k={min(40, n // 5)})", family, auto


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
}

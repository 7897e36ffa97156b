"""The simulations of Wood (2025, section 7), and others that bands must cover as well.

Each gives a frame with the covariates, the response `y`, and `f`, the true linear predictor.
"""

import numpy as np
import pandas as pd
from scipy.signal import convolve2d, lfilter

SD = 0.6
"""Of table 1's AR innovations and of its MA process. The paper's text says 1, but 0.6 gives its
signal to noise ratios and its REML rows."""
FAMILIES = {"gaussian": "gaussian", "poisson": "poisson", "gamma": "Gamma(link=log)"}


def wave(x):
    return 2.5 * np.sin(4 * np.pi * x) * np.exp(-2 * x)


def bumps(x):
    return (0.2 * x**11 * (10 * (1 - x)) ** 6 + 10 * (10 * x) ** 3 * (1 - x) ** 10) / 3


def errors(rng, n, process):
    """`process` is "independent", "MA" or an AR(1) coefficient. Also gives the variance."""
    if process == "MA":
        return np.convolve(rng.normal(0, SD, n + 4), np.ones(5) / np.sqrt(5), "valid"), SD**2
    phi = {"independent": 0.0, "AR": 0.6}.get(process, process)
    return lfilter([1], [1, -phi], rng.normal(0, SD, n + 200))[200:], SD**2 / (1 - phi**2)


def respond(rng, f, e, variance, family):
    if family == "gaussian":
        return f + e
    mean = np.exp(f + e - variance / 2)
    return rng.poisson(mean).astype(float) if family == "poisson" else rng.gamma(10, mean / 10)


def curve(seed, n=1000, process="AR", family="gaussian", truth=wave):
    """Table 1."""
    rng, x = np.random.default_rng(seed), np.linspace(0, 1, n)
    y = respond(rng, truth(x), *errors(rng, n, process), family)
    return pd.DataFrame({"x": x, "f": truth(x), "y": y})


def surface(seed, side=36, family="gaussian"):
    """Table 2, on a grid of whole numbers. The paper does not give its two hills: these have
    about its signal to noise ratio in the Gaussian case."""
    rng = np.random.default_rng(seed)
    x, z = (axis.ravel() for axis in np.indices((side, side), float))
    u, v = x / (side - 1), z / (side - 1)
    f = 1.35 * np.exp(-((u - 0.2) ** 2) / 0.09 - (v - 0.3) ** 2 / 0.16)
    f += 0.9 * np.exp(-((u - 0.7) ** 2) / 0.09 - (v - 0.8) ** 2 / 0.16)
    weights = np.array([[0.3, 0.5, 0.3], [0.5, 1, 0.5], [0.3, 0.5, 0.3]]) / 4.2
    e = convolve2d(rng.normal(size=(side + 2, side + 2)), weights, "valid").ravel()
    y = respond(rng, f, e, np.sum(weights**2), family)
    return pd.DataFrame({"x": x, "z": z, "f": f, "y": y})


def irregular(seed, n=500):
    """Uniformly scattered times, with errors averaged over five mean gaps."""
    x = np.sort(np.random.default_rng(0).uniform(size=n))
    rng, fine = np.random.default_rng(seed), 20
    noise = np.convolve(rng.normal(0, SD, (n + 5) * fine), np.ones(5 * fine), "valid")
    e = noise[(x * n * fine).astype(int)] / np.sqrt(5 * fine)
    return pd.DataFrame({"x": x, "f": wave(x), "y": wave(x) + e})


def panel(seed, units=10, n=100, process="MA", shared=0.0):
    """Independent series about one curve, each shifted by a draw of deviation `shared`."""
    rng, x = np.random.default_rng(seed), np.tile(np.linspace(0, 1, n), units)
    e = np.ravel([errors(rng, n, process)[0] + rng.normal(0, shared) for _ in range(units)])
    unit = np.repeat(np.arange(units), n)
    return pd.DataFrame({"unit": unit, "x": x, "f": wave(x), "y": wave(x) + e})

"""Data whose correlation is known."""

import numpy as np
import pandas as pd
from scipy.signal import convolve2d, lfilter
from scipy.spatial.distance import cdist

FORMULA = "y ~ s(x, k=20, bs='cr')"


def series(process, n=600, seed=0):
    """Errors that are "independent", "MA" up to lag 4, or AR(1) with this coefficient."""
    e, x = np.random.default_rng(seed).normal(0, 0.6, n), np.linspace(0, 1, n)
    if process == "MA":
        e = lfilter(np.ones(5) / np.sqrt(5), [1], e)
    elif process != "independent":
        e = lfilter([1], [1, -process], e)
    f, date = 2 * np.sin(2 * np.pi * x), pd.date_range("2020-01-01", periods=n)
    return pd.DataFrame({"t": np.arange(n), "date": date, "x": x, "f": f, "y": f + e})


def grid(side=24):
    """Errors averaged over blocks of three cells by three."""
    e = convolve2d(np.random.default_rng(0).normal(size=(side + 2,) * 2), np.ones((3, 3)), "valid")
    x, z = np.indices((side, side)).reshape(2, -1)
    return pd.DataFrame({"x": x, "z": z, "y": x / side + e.ravel()})


def autoregression(rng, n, phi):
    """Stationary, with a variance of one."""
    e = rng.normal(size=n)
    return lfilter([1], [1, -phi], np.r_[e[0], np.sqrt(1 - phi**2) * e[1:]])


def with_a_gap(times):
    """240 steps, of which one has no response. By step, nlme has Phi 0.7481 and an se of 0.1827."""
    y = autoregression(np.random.default_rng(0), 240, 0.7)
    return pd.DataFrame({"t": times, "y": np.where(np.arange(240) == 100, np.nan, y)})


def panel(groups=20, days=15):
    """Each subject has an intercept and an autoregression."""
    rng, g = np.random.default_rng(0), np.arange(groups).repeat(days)
    day = np.tile(np.arange(days), groups)
    y = rng.normal(0, 1, groups)[g] + 0.05 * day
    y += np.concatenate([autoregression(rng, days, 0.6) for _ in range(groups)])
    return pd.DataFrame({"id": [f"p{i:02}" for i in g], "day": day, "y": y, "first": day == 0})


def plots(apart=0):
    """Four independent square plots of side 10."""
    rng, plot = np.random.default_rng(0), np.arange(400) // 100
    at = 10 * rng.random((400, 2))
    C = np.exp(-cdist(at, at) / 1.5) * (plot[:, None] == plot)
    field, x = np.linalg.cholesky(C) @ rng.normal(size=400), rng.random(400)
    y = x + field + rng.normal(0, 0.3, 400)
    return pd.DataFrame({"u": at[:, 0] + apart * plot, "v": at[:, 1], "plot": plot, "x": x, "y": y})

"""Data whose correlation is known."""

import numpy as np
import pandas as pd
from scipy.signal import convolve2d, lfilter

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

"""The correlation of a series, from the first lags of its semivariogram (the paper's section 4)."""

from dataclasses import replace

import numpy as np

from gamncv.arrays import Array, Index
from gamncv.correlation.curves import Curve
from gamncv.correlation.matrices import Stationary
from gamncv.errors import DataError

LAGS = 5
"""At later lags, what the pilot fit left of the trend would pass for correlation."""
LEAST_PAIRS = 10
"""At each lag."""


def estimate(residuals: Array, t: Index) -> Stationary:
    """C[i, j] = 1 - gamma(|t_i - t_j|) / sill, by non-negative least squares at the first lags.

    The paper does not give its nodes. Here one basis function reaches its sill at each of those
    lags, so that the sill is within sight of the data. The first of them is white noise.
    """
    from scipy.optimize import nnls

    lags, series = np.arange(1, LAGS + 1), np.full(np.ptp(t) + 1, np.nan)
    series[t - t.min()] = residuals / (np.abs(residuals).max() or 1.0)
    squares = [(series[k:] - series[:-k]) ** 2 for k in lags]
    if (fewest := min(np.isfinite(s).sum() for s in squares)) < LEAST_PAIRS:
        raise DataError(
            f"correlation='estimate' needs {LEAST_PAIRS} pairs of complete rows at each lag from 1 "
            f"to {LAGS}, and one lag has {fewest}. Give the correlation, as in 'ar1(0.5)'."
        )
    curve = Curve("nonparametric", 0.0, np.zeros(LAGS - 1), lags[1:].astype(float))
    basis = np.column_stack([np.ones(LAGS), 1 - curve.r(lags[:, None] / curve.ranges)])
    p, _ = nnls(basis, np.array([np.nanmean(s) / 2 for s in squares]))
    curve = replace(curve, nugget=float(p[0]) if p.any() else 1.0, p=p[1:])
    acf = 1 - curve(np.arange(len(series))) / curve.sill
    first = ", ".join(f"{r:z.2f}" for r in acf[1:4])
    label = f"estimated in row order from {LAGS} lags of the semivariogram ({first} at lags 1 to 3)"
    return Stationary.of(label, acf, t)

"""Whether a smooth's basis has left a pattern in the residuals (Wood 2017, section 5.9).

The k-index is half the mean squared difference between the residuals of rows that are close in
the smooth's covariates, over the mean square. A missed pattern takes it below 1. So does
autocorrelation, and therefore rows that are neighbours under `nei` are never compared.
"""

import numpy as np

from gamncv.arrays import Array, Index, Mask
from gamncv.fitting.shard import Shard
from gamncv.nei import Folds
from gamncv.smooths import Smooth

SHUFFLES = 400
MOST_ROWS = 5000
FEWEST_ROWS = 10


def k_test(smooth: Smooth, shard: Shard, e: Array, folds: Folds | None) -> tuple[float, float]:
    """The k-index and its p-value, which are NaN for a smooth of factors or of matrices."""
    columns, rng = shard.sample.table.columns, np.random.default_rng(0)
    values = [columns[name] for name in smooth.variables]
    used = shard.observed.w > 0
    if smooth.by is not None and smooth.level is not None:
        used = used & np.asarray(columns[smooth.by] == smooth.level)
    numeric = all(isinstance(x, np.ndarray) and x.ndim == 1 for x in values)
    if not numeric or np.count_nonzero(e[used]) < FEWEST_ROWS:
        return np.nan, np.nan

    # Shuffled, so that among ties the order of the data plays no part.
    rows = rng.permutation(np.flatnonzero(used))[:MOST_ROWS]
    i, j = _close_pairs(np.column_stack([x[rows] for x in values]), rows, folds)
    if len(i) < FEWEST_ROWS:
        return np.nan, np.nan
    e = e[rows] / np.sqrt(np.mean(e[rows] ** 2))

    def index(e: Array) -> float:
        return float(np.mean((e[i] - e[j]) ** 2) / 2)

    null = np.array([index(rng.permutation(e)) for _ in range(SHUFFLES)])
    if folds is not None:
        # Shuffling destroys the correlation that makes the index vary more.
        u = np.bincount(rows[i], e[i] * e[j] - np.mean(e[i] * e[j]), len(used))
        shared = (folds.predict.matrix(len(u)) @ u) @ (folds.drop.matrix(len(u)) @ u)
        null = null.mean() + (null - null.mean()) * np.sqrt(max(shared / (u @ u), 1))
    return index(e), float(np.mean(null <= index(e)))


def are_neighbours(folds: Folds, i: Index, j: Index) -> Mask:
    """Whether row j is left out to predict row i, in folds that predict each row once."""
    n = len(folds.predict_rows)
    fold = np.empty(n, dtype=np.int64)
    fold[folds.predict_rows] = folds.predict.owners
    listed, wanted = folds.drop.owners * n + folds.drop_rows, fold[i] * n + j
    return listed[np.minimum(listed.searchsorted(wanted), len(listed) - 1)] == wanted


def _close_pairs(x: Array, rows: Index, folds: Folds | None) -> tuple[Index, Index]:
    """As in mgcv, each row with the next along one covariate, or its nearest three in several."""
    n, d = x.shape
    wanted = 1 if d == 1 else 3
    width = min(wanted + (0 if folds is None else min(int(folds.drop.sizes.max()), 300)), n - 1)
    if d == 1:
        i = np.argsort(x[:, 0], kind="stable")
        later = np.arange(n)[:, None] + np.arange(1, width + 1)
        j, valid = i[later % n], later < n
    else:
        from scipy.spatial import KDTree

        x = x / np.where(np.ptp(x, axis=0) > 0, np.ptp(x, axis=0), 1)
        i, j = np.arange(n), KDTree(x).query(x, width + 1)[1]
        valid = j != i[:, None]
    if folds is not None:
        valid &= ~are_neighbours(folds, rows[i][:, None], rows[j])
    first, place = np.nonzero(valid & (valid.cumsum(axis=1) <= wanted))
    return i[first], j[first, place]

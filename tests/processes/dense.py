"""Small data sets, and what dense algebra says of their processes."""

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from gamncv.correlation.structures import Structure
from tests.correlation.test_structures import CORRELATIONS, scattered

SHAPES = CORRELATIONS | {"corCompSymm(0.4, form=~1|g)": lambda h: 0.4 + 0 * h}


def fixed(text):
    return text[:-1] + ", fixed=TRUE)"


def rows(n=90):
    """Those to fit; and new ones in gaps, far away, and at a fitted site."""
    data = scattered(n + 12).assign(w=lambda d: 1 + d.z / 10)
    rng = np.random.default_rng(1)
    data["count"] = rng.poisson(np.exp(1 + np.sin(data.x) + np.cos(data.t / 9) + data.g / 3))
    known, new = data[:n], data[n:].copy()
    new.iloc[:2, new.columns.get_indexer(["t", "x"])] = [[2 * n + 26, 11], [-3, -1]]
    return known, pd.concat([new, known[:1]], ignore_index=True)


def between(text, a, b):
    """The correlation of the process at two sets of rows, which leaves out any nugget."""
    structure = Structure.parse(text)
    names = list(structure.coordinates) or ["t"]
    same = (a["g"].to_numpy()[:, None] == b["g"].to_numpy()) | (not structure.by)
    return SHAPES[text](cdist(a[names].to_numpy(float), b[names].to_numpy(float))) * same


def among(text, a):
    C = between(text, a, a)
    np.fill_diagonal(C, 1)
    return C


def model_matrix(fit, data=None):
    return fit.predict(data, type="lpmatrix").to_numpy()


def laplace_mode(X, y, C, beta):
    """Of a Poisson model's process u ~ N(0, C), with the log of its marginal likelihood."""
    from scipy.stats import poisson

    u, Q = np.zeros(len(y)), np.linalg.inv(C)
    for _ in range(50):
        mu = np.exp(X @ beta + u)
        u += np.clip(np.linalg.solve(np.diag(mu) + Q, y - mu - Q @ u), -1, 1)
    log_det = np.linalg.slogdet(np.eye(len(y)) + C * mu)[1]
    return u, poisson.logpmf(y, mu).sum() - (u @ Q @ u + log_det) / 2

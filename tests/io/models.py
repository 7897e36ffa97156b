"""Some fits to save, and their rows."""

from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

import gamncv
from gamncv import gam, local_gam, nei
from tests.support import simulated

HERE = Path(__file__).parent
PATH = {"a": ["b"], "b": ["a", "c"], "c": ["b", "d"], "d": ["c"]}
SQUARES = {key: np.array([[j, 0], [j + 1, 0], [j + 1, 1], [j, 1]]) for j, key in enumerate(PATH)}


def rows():
    return _rows().copy()


@cache
def _rows():
    data, j = simulated().head(120), np.arange(120)
    return data.assign(
        g=np.array(list("abcd"))[j % 4],
        o=pd.Categorical(j % 3, ordered=True),
        date=pd.Timestamp("2020-03-01", tz="Europe/Paris") + pd.to_timedelta(j, "D"),
        w=1.0 + j % 2,
        u=np.cos(j) ** 2,
        X=list(np.sin(np.outer(j + 1, [1, 2, 3, 4, 5]) ** 2)),
        Lag=[np.arange(5.0)] * 120,
        y=data.y.mask(j == 3),
    )


TERMS = [
    *(f"s(x, bs='{bs}', k=6)" for bs in "tp ts cr cs cc ps cp bs ds gp".split()),  # noqa: SIM905
    "s(x, bs='ad', k=10, m=3) + s(g, bs='re') + s(g, z, bs='re')",
    "s(x, g, bs='fs', k=4) + s(z, g, bs='sz', k=4)",
    "s(g, bs='mrf', xt=list(nb=nb, polys=polys)) + s(x, shape='increasing', k=5)",
    "s(I(80 * x), I(300 * z), bs='sos', k=8)",
    "s(x, z, k=8, anisotropic=c(1, 2)) + s(u, by=o, k=4, id=1) + s(date, k=4, id=1)",
    "te(x, z, u, k=3) + ti(date, k=4) + t2(x, date, k=3)",
    "te(X, Lag, k=3) + log(u + 1) + poly(z, 2) + scale(x) + g * o + s(date, k=4) + offset(w)",
    "1",
]


def of_terms(terms, **options):
    return gam(f"y ~ {terms}", rows(), objects={"nb": PATH, "polys": SQUARES}, **options)


def kept():
    """One of each kind of file."""
    data, terms = rows(), "log(u + 1) + g + s(date, k=5) + te(x, z, k=3) + offset(w)"
    D = np.diff(np.eye(5), axis=0)
    return {
        "gam": of_terms(terms, nei=nei.window("2D", along="date"), weights="w"),
        "gaulss": gam(["hetero ~ s(x, k=5)", "~ s(g, bs='re')"], data, "gaulss", "REML"),
        "gccv": of_terms("s(x, k=5, shape='increasing')", method="GCCV", correlation="ar1(0.3)"),
        "quantiles": gamncv.quantiles("y ~ s(x, k=5)", data, [0.2, 0.8]),
        "local": local_gam("count ~ lo(x, h=0.3) + lo(date, h=50) + g", data, "poisson"),
        "penalized": gamncv.penalized_fit(np.vstack(data.X), data.y, [D.T @ D], equality=D[0]),
    }


def predictions(fit):
    new = rows().head(6)
    if isinstance(fit, gamncv.PenalizedFit):
        return fit.band(np.vstack(new.X)).to_numpy()
    if isinstance(fit, gamncv.Quantiles):
        return fit.predict(new).to_numpy()
    return fit.predict(new, interval="confidence").to_numpy()

"""Times mssm on one of the cases of large.py, and prints its seconds and its squared error."""

import sys
import time

import numpy as np
import pandas as pd
from mssm import models as m

path, name = sys.argv[1:]
data = pd.read_csv(path).astype(dict.fromkeys(["id"], object))
data = data.astype({key: object for key in ("group", "item") if key in data})
terms = {
    "cohort": [m.f(["age"]), m.f(["x"]), m.ri("id")],
    "crossed": [m.f(["x"]), m.ri("id"), m.ri("item")],
    "curves": [m.l(["group"]), m.f(["t"], by="group", nk=19), m.fs(["t"], rf="id", nk=10)],
}[name]
start = time.perf_counter()
fit = m.GAMM(m.Formula(m.lhs("y"), [m.i(), *terms], data, print_warn=False), m.Gaussian())
fit.fit(progress_bar=False, n_cores=2)
seconds = time.perf_counter() - start
print(seconds, np.mean((np.ravel(fit.preds[0]) - data["eta"]) ** 2))

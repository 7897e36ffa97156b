"""Latent processes and kriging beside the fastest peers. It needs gpboost, and R with glmmTMB.

python benchmarks/process_peers.py

Each side is warmed up on a tenth of the rows. Then its fit and its prediction of the linear
predictor are timed once: at the fitted rows of a series, and at other places in a field.
"""

import tempfile
import time
from dataclasses import replace
from pathlib import Path

import gpboost
import numpy as np
from processes import DESIGNS, large
from timing import CORES, Row, run_r

CASES = {
    "Counts, latent AR(1), 20,000 rows": (DESIGNS["Poisson AR(1)"], 20_000),
    "Binary panel, 1,000 x 20": (replace(DESIGNS["Binary panel"], between=1.0), 20_000),
    "Counts at 5,000 places": (DESIGNS["Poisson field"], 5_500),
    "Gaussian, 20,000 places": (DESIGNS["Gaussian field"], 22_000),
}


def ours(design, known, new):
    fit = design.fit(known)
    fit.summary()
    return fit.predict(new, type="link", process=True)


def by_gpboost(design, known, new):
    """One neighbour is exact for a series, and its direct solver is the faster at these sizes."""
    where = ["east", "north"] if design.range else ["t"]
    options = {} if design.range else {"num_neighbors": 1, "vecchia_ordering": "none"}
    model = gpboost.GPModel(
        gp_coords=known[where].to_numpy(float),
        likelihood=design.family,
        cov_function="exponential",
        gp_approx="vecchia",
        matrix_inversion_method="cholesky",
        **options,
    )
    X, X_new = (np.column_stack([np.ones(len(rows)), rows["x"]]) for rows in (known, new))
    model.fit(y=known["y"].to_numpy(float), X=X)
    if new is known:
        process = np.ravel(model.predict_training_data_random_effects())
        return X @ np.ravel(model.get_coef())[:2] + process
    places = new[where].to_numpy(float)
    return model.predict(gp_coords_pred=places, X_pred=X_new, predict_response=False)["mu"]


def timed(side, design, data):
    """The seconds, and the root mean square error."""
    for rows in data.head(len(data) // 10), data:
        hidden = np.arange(len(rows)) % 11 == 0
        known, new = (rows[~hidden], rows[hidden]) if design.range else (rows, rows)
        start = time.perf_counter()
        eta = side(design, known, new)
    return time.perf_counter() - start, np.sqrt(np.mean((eta - new["eta"]) ** 2))


def by_glmmtmb(data):
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder, "data.csv"), index=False)
        return run_r("process_peers.R", CORES, path)


if __name__ == "__main__":
    for name, (design, n) in CASES.items():
        data, peer = large(design, n), "glmmTMB" if design.subjects else "GPBoost"
        theirs, their_error = (
            by_glmmtmb(data) if design.subjects else timed(by_gpboost, design, data)
        )
        seconds, error = timed(ours, design, data)
        print(Row(name, peer, seconds, theirs, f"{error / their_error:.3f}"), flush=True)

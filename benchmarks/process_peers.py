"""Latent processes and kriging beside the fastest peers. It needs gpboost, and R with glmmTMB.

python benchmarks/process_peers.py

Each side's fit is timed with its prediction of the linear predictor: at the fitted rows of a
series, and at other places in a field.
"""

from dataclasses import replace
from functools import partial

import numpy as np
from processes import DESIGNS, large
from timing import ERROR, Row, summarized, timed, timed_in_r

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


def by_gpboost(make, design, known, new):
    """One neighbour is exact for a series, and its direct solver is the faster at these sizes."""
    where = ["east", "north"] if design.range else ["t"]
    options = {} if design.range else {"num_neighbors": 1, "vecchia_ordering": "none"}
    model = make(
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


def error(truth, eta):
    return [np.mean((eta - truth) ** 2)]


def run(side, design, data):
    hidden = np.arange(len(data)) % 11 == 0
    known, new = (data[~hidden], data[hidden]) if design.range else (data, data)
    return timed(partial(side, design, known, new), partial(error, new["eta"].to_numpy()))


def by_glmmtmb(data):
    call = summarized("glmmTMB(y ~ x + (1 | id) + ar1(factor(t) + 0 | id), d, binomial)")
    call = f"{{predict(fit <- {call}); fit}}"
    return timed_in_r("glmmTMB", call, data, ERROR, setup="d$id <- factor(d$id)")


if __name__ == "__main__":
    from gpboost import GPModel

    for name, (design, n) in CASES.items():
        data, peer = large(design, n), "glmmTMB" if design.subjects else "GPBoost"
        side = partial(by_gpboost, GPModel)
        theirs = by_glmmtmb(data) if design.subjects else run(side, design, data)
        own = run(ours, design, data)
        ratio = np.sqrt(own.found[0] / theirs.found[0])
        print(Row(name, peer, own, theirs, f"{ratio:.3f}"), flush=True)

"""nei.auto() under many kinds of correlation: bands, tests and cost, on seeded replicates.

    python benchmarks/auto.py bands|smooths|tests|covariates|warnings [replicates] [designs]

Replicates take the four curves in turn. Cost is CPU time, over that of the same call without
`nei`. `designs` is a regular expression for those to run.
"""

import re
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
from strong_correlation import CURVES, DESIGNS, ar, series, weather
from threadpoolctl import threadpool_limits

from gamncv import gam, nei

FIRST_SEED = 1000
"""The priors were compared on seeds below this."""


def fitted(*arguments, **options):
    """The fit, its seconds and its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        start = time.process_time()
        fit = gam(*arguments, **options)
    return fit, time.process_time() - start, " ".join(str(w.message) for w in caught)


def scores(fit, data):
    """Of the first linear predictor."""
    eta, se = (np.reshape(x, (len(data), -1))[:, 0] for x in fit.predict(type="link", se_fit=True))
    error = eta - data["f"]
    return np.mean(abs(error) < 1.96 * se), np.mean(error**2), se.mean()


def covers_whole_curve(fit, data, truth):
    band = fit.smooth_estimates(simultaneous=True)
    f = truth(band["x"]) - truth(data["x"]).mean()
    return f.between(band["lower"], band["upper"]).all()


def bands(design, seed):
    simulate, formula, family, auto = design
    curve = list(CURVES)[seed % len(CURVES)]
    data = simulate(seed, curve)
    fit, seconds, said = fitted(formula, data, family, nei=auto)
    coverage, mse, width = scores(fit, data)
    one_curve = family in ("gaussian", "binomial", "poisson") and "z" not in data
    return {
        "coverage": coverage,
        "whole curve": covers_whole_curve(fit, data, CURVES[curve]) if one_curve else np.nan,
        "mse": mse,
        "se": width,
        "warned": "told apart" in said,
        "cost": seconds / fitted(formula, data, family)[1] if seed % 5 == 1 else np.nan,
    }


def tests(terms, design, seed):
    """Whether 5% tests reject, in pure noise and with an effect of about one noise deviation."""
    simulate, formula, family, auto = design
    data = simulate(seed, None).eval("late = x > 0.5")
    effects = {
        "smooth": np.sin(2 * np.pi * data["x"]) / 2,
        "trend": data["x"],
        "step": 0.7 * data["late"],
    }
    formulas = {"smooth": formula, "trend": "y ~ x", "step": "y ~ late"}
    found = {}
    for name in terms:
        for kind, shift in ("size", 0), ("power", effects[name]):
            if kind == "size" or (family == "gaussian" and seed % 5 == 0):
                fit = fitted(formulas[name], data.assign(y=data["y"] + shift), family, nei=auto)[0]
                found[f"{name} {kind}"] = fit.anova()["p_value"].iloc[-1] < 0.05
    return found


def covariates(design, seed):
    """Whether 5% tests reject a real series that has no effect: another stretch of weather."""
    simulate, formula, family, auto = design
    data = simulate(seed, list(CURVES)[seed % len(CURVES)])
    rng = np.random.default_rng([seed, 1])
    data["v"] = weather("temp_max", "temp_min", "wind")(rng, len(data))
    formulas = {"linear": f"{formula} + v", "smooth": f"{formula} + s(v)"}
    fits = {name: fitted(text, data, family, nei=auto)[0] for name, text in formulas.items()}
    labels = {"linear": "v", "smooth": "s(v)"}
    return {name: fit.anova()["p_value"][labels[name]] < 0.05 for name, fit in fits.items()}


def warned(phi, seed):
    """Whether auto() cannot tell signal from noise, and which windows are called too narrow."""
    simulate, formula, _, auto = series(
        ar(phi) if phi < 1 else lambda rng, n: rng.normal(size=n).cumsum() / 4
    )
    data = simulate(seed, list(CURVES)[seed % len(CURVES)])
    found = {"auto": "told apart" in fitted(formula, data, nei=auto)[2]}
    return found | {
        h: "too narrow:" in fitted(formula, data, nei=nei.window(h))[2] for h in (1, 4, 12)
    }


STUDIES = {
    "bands": bands,
    "smooths": partial(tests, ["smooth"]),
    "tests": partial(tests, ["trend", "step"]),
    "covariates": covariates,
    "warnings": warned,
}


def means(study, replicates, name):
    """One row of the table."""
    seeds, case = range(FIRST_SEED, FIRST_SEED + replicates), DESIGNS.get(name, name)
    with threadpool_limits(1):
        results = pd.DataFrame([STUDIES[study](case, seed) for seed in seeds], dtype=float)
    row = results.mean()
    if study == "bands":
        row["error of coverage"] = results["coverage"].sem()
    return row


if __name__ == "__main__":
    study, replicates = sys.argv[1], int(sys.argv[2]) if len(sys.argv) > 2 else 200
    names = [0, 0.6, 0.8, 0.9, 1] if study == "warnings" else list(DESIGNS)
    names = [x for x in names if re.search("".join(sys.argv[3:4]), str(x))]
    with ProcessPoolExecutor() as pool:
        rows = list(pool.map(partial(means, study, replicates), names))
    print(pd.DataFrame(rows, names).round(3).to_string())

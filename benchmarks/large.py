"""Models with many groups, beside lme4, bam(discrete=TRUE), GPBoost and mssm, with summaries."""

import os
import subprocess
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.interpolate import BSpline
from scipy.signal import lfilter
from timing import CORES, ERROR, Case, Row, from_r, summarized, timed, timed_in_r

from gamncv import gam, nei


def named(codes):
    return "g" + pd.Series(codes).astype(str)


def cohort(subjects=20_000, visits=10):
    rng, who = np.random.default_rng(0), np.arange(subjects).repeat(visits)
    age, x = rng.uniform(20, 60, subjects)[who] + np.arange(len(who)) % visits, rng.random(len(who))
    eta = np.sin(age / 8) + 2 * (x - 0.5) ** 2 + rng.normal(0, 0.7, subjects)[who]
    y, event = rng.normal(eta, 0.5), 1 * (rng.logistic(eta) > 0)
    return pd.DataFrame({"id": named(who), "age": age, "x": x, "y": y, "event": event, "eta": eta})


def visits(subjects=20_000):
    rng, who = np.random.default_rng(0), np.arange(subjects).repeat(3)
    x = rng.normal(size=len(who))
    eta = x - 0.5 + rng.normal(0, 2, subjects)[who]
    return pd.DataFrame(
        {"id": named(who), "x": x, "event": 1 * (rng.logistic(eta) > 0), "eta": eta}
    )


def crossed(n=70_000, subjects=3000, items=1100):
    rng = np.random.default_rng(0)
    who, item, x = rng.integers(subjects, size=n), rng.integers(items, size=n), rng.random(n)
    eta = np.sin(5 * x) + rng.normal(0, 0.4, subjects)[who] + rng.normal(0, 0.6, items)[item]
    columns = {"id": named(who), "item": named(item), "x": x, "y": rng.normal(eta), "eta": eta}
    return pd.DataFrame(columns).assign(event=1 * (rng.logistic(eta) > 0))


def curves(subjects=200, times=200):
    rng, who = np.random.default_rng(0), np.arange(subjects).repeat(times)
    t, j = np.tile(np.linspace(0, 1, times), subjects), np.arange(4)
    own = (rng.normal(0, 0.4 / (j + 1), (subjects, 4))[who] * np.cos(np.pi * np.outer(t, j))).sum(1)
    eta = np.sin(6 * t) + who % 2 * t / 2 + own
    y = eta + lfilter([1], [1, -0.6], rng.normal(0, 0.3, (subjects, times + 50)))[:, 50:].ravel()
    return pd.DataFrame({"id": named(who), "group": named(who % 2), "t": t, "y": y, "eta": eta})


MSSM_PYTHON = os.environ.get("MSSM_PYTHON")
PATIENCE = 240
"""Seconds after which mssm is stopped, and its time is shown as infinite."""
COHORT = "y ~ s(age, bs='cr') + s(x, bs='cr') + s(id, bs='re')"
CURVES = "y ~ group + s(t, by=group, bs='cr', k=20) + s(t, id, bs='fs', k=10, xt=list(bs='cr'))"
SPLINES = "splines::ns(age, 9) + splines::ns(x, 9) + (1 | id)"


def beside(call: str, cases: dict[str, Case], mssm: str | None = None) -> Iterator[Row]:
    """The cases share their data. MSSM_PYTHON names an interpreter that has mssm."""
    data, function = next(iter(cases.values())).data, call.partition("(")[0]
    peer = timed_in_r("mgcv" if function == "bam" else "lme4", summarized(call), data, ERROR)
    other = f"; mssm took {_by_mssm(data, mssm):.3g} s" if mssm and MSSM_PYTHON else ""
    for name, case in cases.items():
        ours = case.ours()
        note = f"{ours.found[1] / peer.found[0]:.2f} of its error{other}"
        yield Row(name, f"`{function}`", ours, peer, note)


def _by_mssm(data: pd.DataFrame, design: str) -> float:
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder, "data.csv"), index=False)
        command = [MSSM_PYTHON, Path(__file__).with_name("mssm_peer.py"), path, design]
        try:
            return float(subprocess.check_output(command, timeout=PATIENCE).split()[-2])
        except subprocess.TimeoutExpired:
            return np.inf


def groups() -> Iterator[Row]:
    base = Case([COHORT], cohort(), method="REML", summary=True)
    ncv = base.but(method="NCV", nei=nei.window(1, by="id"))
    cases = {"20,000 subjects x 10 visits, REML": base, "The same by NCV, `window(1)`": ncv}
    yield from beside(f"lmer(y ~ {SPLINES}, d)", cases, "cohort")
    formula = "event ~ x + (1 | id)"
    binary = Case([formula], visits(), "binomial", "ML", summary=True)
    yield from beside(
        f"glmer({formula}, d, binomial)", {"20,000 subjects x 3 binary visits": binary}
    )
    formula = "event ~ s(age, bs='cr') + s(x, bs='cr') + (1 | id)"
    smooth = base.but(formulas=[formula], family="binomial")
    joint = smooth.but(formulas=[COHORT.replace("y ~", "event ~")]).ours()
    yield Row("20,000 x 10 binary visits, with smooths", "Our joint mode", smooth.ours(), joint)
    larger = base.but(data=cohort(200_000)).ours()
    yield Row("200,000 subjects, REML", "20,000 subjects", larger, base.ours())

    case = Case(
        ["y ~ s(x, bs='cr') + (1 | id) + (1 | item)"], crossed(), method="REML", summary=True
    )
    call = "lmer(y ~ splines::ns(x, 9) + (1 | id) + (1 | item), d)"
    yield from beside(call, {"3,000 subjects crossed with 1,100 items": case}, "crossed")

    case = Case([CURVES], curves(), method="REML", summary=True)
    ncv = case.but(method="NCV", nei=nei.window(4, by="id"))
    cases = {"200 random curves, REML": case, "The same by NCV, `window(4)`": ncv}
    yield from beside(f"bam({CURVES}, data=d, discrete=TRUE, nthreads={CORES})", cases, "curves")


def widely_crossed() -> Iterator[Row]:
    import gpboost

    data = crossed(200_000, 10_000, 5000)
    for response, family in ("y", "gaussian"), ("event", "binomial"):
        formula = f"{response} ~ s(x) + (1 | id) + (1 | item)"
        ours = Case([formula], data, family, "ML", summary=True).ours()
        call = partial(_by_gpboost, gpboost.GPModel, data, response)
        peer = timed(call, partial(_error_of_gpboost, data))
        note = f"{ours.found[1] / peer.found[0]:.2f} of its error, in {ours.gigabytes:.2f} GB"
        yield Row(
            f"10,000 subjects crossed with 5,000 items, {family}", "GPBoost", ours, peer, note
        )


def _splines(x):
    """A constant and eight B-splines. They are made orthonormal, which suits its optimizer."""
    B = BSpline.design_matrix(x, np.r_[0, 0, 0, np.linspace(0, 1, 7), 1, 1, 1], 3).toarray()[:, 1:]
    return np.column_stack([np.ones(len(x)), np.linalg.qr(B - B.mean(axis=0)).Q * len(x) ** 0.5])


def _by_gpboost(model, data, response):
    fit = model(
        group_data=np.column_stack([pd.factorize(data[name])[0] for name in ("id", "item")]),
        likelihood="gaussian" if response == "y" else "bernoulli_logit",
        matrix_inversion_method="iterative",
    )
    fit.fit(y=data[response].to_numpy(float), X=_splines(data["x"]))
    return fit


def _error_of_gpboost(data, fit):
    effects = np.reshape(fit.predict_training_data_random_effects(), (len(data), -1)).sum(axis=1)
    eta = _splines(data["x"]) @ np.ravel(fit.get_coef())[:9] + effects
    return [np.mean((eta - data["eta"]) ** 2)]


REAL = {
    "sleepstudy": "Reaction ~ Days + (Days | Subject)",
    "Penicillin": "diameter ~ 1 + (1 | plate) + (1 | sample)",
    "InstEval": "y ~ service + (1 | s) + (1 | d)",
}


ESTIMATES = (
    "parts <- as.data.frame(VarCorr(fit)); paired <- !is.na(parts$var2); "
    "c(fixef(fit), sqrt(diag(vcov(fit))), sort(parts$sdcor[!paired]), parts$sdcor[paired])"
)


def real() -> Iterator[Row]:
    """Data sets of lme4, which are read from R."""
    for name, formula in REAL.items():
        data = from_r(f"lme4::{name}")
        ours = timed(partial(gam, formula, data, method="REML"), _estimates)
        peer = timed_in_r("lme4", f"lmer({formula}, d)", data, ESTIMATES)
        gap = abs(np.divide(ours.found, peer.found) - 1).max()
        note = f"estimates, errors and variances within {gap:.0e}"
        yield Row(f"lme4's {name}", "`lmer`", ours, peer, note)


def _estimates(fit):
    table, variances = fit.summary().parametric, np.sort(fit.variance_components()["std_dev"])
    return np.r_[
        table["estimate"], table["se"], variances, fit.correlation_parameters()["estimate"]
    ]

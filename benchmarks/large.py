"""Models with many groups, beside lme4, bam(discrete=TRUE) and mssm. Times include the summary."""

import os
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from timing import CORES, Case, Row, least_time, run_r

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
    return pd.DataFrame(columns)


def curves(subjects=200, times=200):
    rng, who = np.random.default_rng(0), np.arange(subjects).repeat(times)
    t, j = np.tile(np.linspace(0, 1, times), subjects), np.arange(4)
    own = (rng.normal(0, 0.4 / (j + 1), (subjects, 4))[who] * np.cos(np.pi * np.outer(t, j))).sum(1)
    eta = np.sin(6 * t) + who % 2 * t / 2 + own
    y = eta + lfilter([1], [1, -0.6], rng.normal(0, 0.3, (subjects, times + 50)))[:, 50:].ravel()
    return pd.DataFrame({"id": named(who), "group": named(who % 2), "t": t, "y": y, "eta": eta})


PATIENCE = 240
"""Seconds after which mssm is stopped, and its time is shown as infinite."""
COHORT = "y ~ s(age, bs='cr') + s(x, bs='cr') + s(id, bs='re')"
CURVES = "y ~ group + s(t, by=group, bs='cr', k=20) + s(t, id, bs='fs', k=10, xt=list(bs='cr'))"
SPLINES = "splines::ns(age, 9) + splines::ns(x, 9) + (1 | id)"


def ours(case: Case) -> tuple[float, float]:
    def fit():
        (found := case.fit()).summary()
        return found

    seconds, found = least_time(fit, repeats=2)
    return seconds, np.mean((found.predict(type="link") - case.data["eta"]) ** 2)


def beside(call: str, cases: dict[str, Case], mssm: str | None = None) -> Iterator[Row]:
    """The cases share their data. MSSM_PYTHON names an interpreter that has mssm."""
    with tempfile.TemporaryDirectory() as folder:
        next(iter(cases.values())).data.to_csv(path := Path(folder, "data.csv"), index=False)
        peers = {f"`{call.partition('(')[0]}`": run_r("large.R", CORES, path, call)}
        if mssm and (python := os.environ.get("MSSM_PYTHON")):
            command = [python, Path(__file__).with_name("mssm_peer.py"), path, mssm]
            try:
                output = subprocess.check_output(command, text=True, timeout=PATIENCE)
                peers["mssm"] = [float(word) for word in output.split()[-2:]]
            except subprocess.TimeoutExpired:
                peers["mssm"] = [np.inf]
    fastest, *others = sorted(peers, key=peers.__getitem__)
    for name, case in cases.items():
        seconds, error = ours(case)
        notes = [f"{error / peers[fastest][1]:.2f} of its error"]
        notes += [f"{other} took {peers[other][0]:.3g} s" for other in others]
        yield Row(name, fastest, seconds, peers[fastest][0], "; ".join(notes))


def groups() -> Iterator[Row]:
    base = Case([COHORT], cohort(), method="REML")
    ncv = base.but(method="NCV", nei=nei.window(1, by="id"))
    cases = {"20,000 subjects x 10 visits, REML": base, "The same by NCV, `window(1)`": ncv}
    yield from beside(f"lmer(y ~ {SPLINES}, d)", cases, "cohort")
    formula = "event ~ x + (1 | id)"
    binary = Case([formula], visits(), "binomial", "ML")
    yield from beside(
        f"glmer({formula}, d, binomial)", {"20,000 subjects x 3 binary visits": binary}
    )
    formula = "event ~ s(age, bs='cr') + s(x, bs='cr') + (1 | id)"
    smooth = base.but(formulas=[formula], family="binomial")
    joint = ours(smooth.but(formulas=[COHORT.replace("y ~", "event ~")]))[0]
    yield Row("20,000 x 10 binary visits, with smooths", "Our joint mode", ours(smooth)[0], joint)
    larger = ours(base.but(data=cohort(200_000)))[0]
    yield Row("200,000 subjects, REML", "20,000 subjects", larger, ours(base)[0])

    case = Case(["y ~ s(x, bs='cr') + (1 | id) + (1 | item)"], crossed(), method="REML")
    call = "lmer(y ~ splines::ns(x, 9) + (1 | id) + (1 | item), d)"
    yield from beside(call, {"3,000 subjects crossed with 1,100 items": case}, "crossed")

    case = Case([CURVES], curves(), method="REML")
    ncv = case.but(method="NCV", nei=nei.window(4, by="id"))
    cases = {"200 random curves, REML": case, "The same by NCV, `window(4)`": ncv}
    yield from beside(f"bam({CURVES}, data=d, discrete=TRUE, nthreads={CORES})", cases, "curves")


REAL = {
    "sleepstudy": "Reaction ~ Days + (Days | Subject)",
    "Penicillin": "diameter ~ 1 + (1 | plate) + (1 | sample)",
    "InstEval": "y ~ service + (1 | s) + (1 | d)",
}


def real() -> Iterator[Row]:
    """Data sets of lme4, which are read from R."""
    for name, formula in REAL.items():
        with tempfile.TemporaryDirectory() as folder:
            theirs, *wanted = run_r("lme4.R", CORES, name, formula, path := Path(folder, "d.csv"))
            data = pd.read_csv(path)
        seconds, fit = least_time(lambda f=formula, d=data: gam(f, d, method="REML"), repeats=2)
        table, variances = fit.summary().parametric, np.sort(fit.variance_components()["std_dev"])
        found = np.r_[
            table["estimate"], table["se"], variances, fit.correlation_parameters()["estimate"]
        ]
        note = f"estimates, errors and variances within {abs(found / wanted - 1).max():.0e}"
        yield Row(f"lme4's {name}", "`lmer`", seconds, theirs, note)

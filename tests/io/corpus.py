"""A model of every basis, family, neighbourhood and kind of result, and what each must give.

`python -m tests.io.corpus FOLDER` saves them in the current format, beside their results.
"""

import json
import sys
import warnings
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse

import gamncv
from gamncv import families, gam, local_gam, nei
from gamncv.smooths import SimpleBasis, register
from tests.io.models import PATH, SQUARES, rows
from tests.support import EVERY_CASE


class Bumps(SimpleBasis):
    def columns(self, x, knots):
        return np.exp(-20 * (x[:, None] - knots) ** 2)

    def penalty(self, knots):
        return np.eye(len(knots))


@dataclass(frozen=True)
class Mine(families.Gaussian):
    pass


class Pairs(nei.Neighbourhood):
    def _folds(self, frame, complete):
        return nei.window(1).resolve(frame, complete)


def data():
    return _data().copy()


@cache
def _data():
    frame = rows().head(80)
    j = np.arange(len(frame))
    return frame.assign(
        dose=np.float32([0.1, 0.2, 0.3])[j % 3],
        day=pd.Timestamp("2021-01-01") + pd.to_timedelta(j % 2, "D"),
        id=j % 5 + 10**12,
        wet=j % 3 == 0,
        wins=j % 4,
        losses=j % 3 + 1,
        answer=np.where(frame.event > 0, "yes", "no"),
        w0=(j % 7 > 0) * 1.5,
    )


def code(name):
    """What `load` needs besides the file."""
    if name == "own":
        register("bumps")(Bumps)
        return {"functions": {"twice": lambda x: 2 * x}, "family": Mine()}
    return {"family": EVERY_CASE["loss"].family} if name == "family-loss" else {}


TERMS = {
    **{bs: f"s(x, bs='{bs}', k=6)" for bs in "tp ts cr cs cc ps cp bs ds gp".split()},  # noqa: SIM905
    "ad": "s(x, bs='ad', k=10, m=3)",
    "ad2": "s(x, z, bs='ad', k=6, m=3)",
    "tp2": "s(x, z, k=8) + s(u, k=4, fx=TRUE)",
    "ds2": "s(x, z, bs='ds', k=8, m=c(1, 0.5))",
    "gp2": "s(x, z, bs='gp', k=8, m=c(2, 0.5, 1))",
    "sos": "s(I(80 * x), I(300 * z), bs='sos', k=8)",
    "re": "s(g, bs='re') + s(g, z, bs='re') + s(g, o, bs='re')",
    "re-given": "s(g, bs='re', xt=list(S=precision))",
    "fs": "s(x, g, bs='fs', k=4)",
    "fs-by": "wet + s(x, g, by=factor(wet), bs='fs', k=3, xt=list(bs='cr'))",
    "sz": "s(z, k=4) + s(z, g, bs='sz', k=4)",
    "mrf": "s(g, bs='mrf', xt=list(nb=nb, polys=polys))",
    "mrf-low-rank": "s(g, bs='mrf', k=3, xt=list(nb=nb))",
    "shape": "s(x, shape='increasing', k=5) + s(z, shape='convex', k=5)",
    "anisotropic": "s(x, z, k=8, anisotropic=c(1, 2))",
    "by": "s(u, by=o, k=4, id=1) + s(date, k=4, id=1) + s(x, by=z, k=4) + s(z, k=4, pc=0.5)",
    "tensor": "te(x, z, u, k=3) + ti(date, k=4) + t2(x, date, k=3)",
    "tensor-margins": "te(x, g, bs=c('cr', 're'), k=4) + te(z, u, v, d=c(2, 1), k=c(5, 3))",
    "matrix": "te(X, Lag, k=3)",
    "matrix-by": "s(Lag, by=X, k=4)",
    "parametric": "log(u + 1) + poly(z, 2) + scale(x) + g * o + date + offset(w)",
    "levels": "factor(dose) + factor(day) + wet + relevel(g, ref='c') + s(factor(id), bs='re')",
    "intercept": "1",
}
RULES = {
    "window": nei.window(2, along="date", by="wet"),
    "duration": nei.window("2D", along="date"),
    "union": nei.radius(["x", "z"], 0.05, by="g") | nei.nearest("u", 2),
    "haversine": nei.radius(["x", "z"], 10, metric="haversine"),
    "kfold": nei.kfold(5),
    "groups": nei.groups("g"),
    "adjacent": nei.adjacent("g", PATH),
    "forecast": nei.forecast("date", "10D", pd.Timestamp("2020-04-20", tz="UTC")),
    "auto": nei.auto(along="date"),
    "folds": nei.Folds([[0, 1], [5]], [[2], [5, 6]]),
    "mgcv": {"a": [1, 2, 3], "ma": [2, 3], "d": [1, 3], "md": [1, 2]},
    "matrix": sparse.eye_array(80, k=1),
}


def of_terms(terms, **options):
    objects = {"nb": PATH, "polys": SQUARES, "precision": np.eye(4) + 0.5}
    objects["boundary"] = [{"x": [-3, 3, 3, -3], "z": [-3, -3, 3, 3]}]
    return gam(f"y ~ {terms}", data(), objects=objects, **options)


def models():
    """By name, a function that fits the model."""
    frame, plain = data(), partial(of_terms, "s(x, k=5)")
    X, D = np.vstack(frame.X), np.diff(np.eye(5), axis=0)
    C = 0.5 ** np.abs(np.subtract.outer(*[np.sqrt(np.arange(80))] * 2))
    field = partial(gamncv.semivariogram, "y", frame, columns=["u", "z"], model="exponential")
    j = np.arange(1000)
    pairs = {"t": j // 2, "x": np.cos(j), "y": np.sin(j // 2) + np.sin(j**2) + np.cos(j) ** 2}
    found = {f"basis-{key}": partial(of_terms, text, method="REML") for key, text in TERMS.items()}
    found |= {f"nei-{key}": partial(plain, nei=rule) for key, rule in RULES.items()}
    for key, case in EVERY_CASE.items():
        found[f"family-{key}"] = partial(case.fit, "s(x, k=5)", frame, method="QNCV")
    found |= {f"method-{key}": partial(plain, method=key) for key in ("NCV", "GCV", "ML")}
    return found | {
        "method-UBRE": partial(plain, method="GCV", scale=0.5, gamma=1.4),
        "method-robust": partial(plain, gamma=1.4, robust="loss", nei=nei.window(1)),
        "method-scored": partial(plain, method="REML", nei=nei.window(1), select=True),
        "gccv-dense": partial(plain, method="GCCV2", correlation=C),
        "gccv-sparse": partial(plain, method="GCCV", correlation=sparse.eye_array(80)),
        "gccv-estimate": partial(plain, method="GCCV3", correlation="estimate"),
        "gccv-field": lambda: plain(method="GCCV", correlation=field()),
        "ar1": partial(gamncv.gamm, "y ~ s(x, k=5)", frame, correlation="corAR1(form=~1|wet)"),
        "arma": partial(plain, method="REML", correlation="corARMA(p=1, q=1)"),
        "spatial": partial(plain, method="REML", correlation="corExp(form=~u+z, nugget=TRUE)"),
        "rho": partial(gamncv.bam, "y ~ s(x, k=5)", frame, rho=0.4, AR_start="wet"),
        "dated": partial(
            gamncv.gamm, "y ~ x", frame, correlation="corAR1(form=~date)", random={"wet": "~1"}
        ),
        "exchangeable": partial(plain, method="ML", correlation="corCompSymm(form=~1|g)"),
        "manhattan": partial(plain, method="ML", correlation="corExp(form=~u+z, metric='man')"),
        "latent": partial(gamncv.gamm, "count ~ x", frame, "poisson", "corAR1(form=~date|wet)"),
        "latent-field": partial(
            gamncv.gamm, "size ~ x", frame, "Gamma(link=log)", "corExp(form=~u+z)"
        ),
        "variance": partial(
            plain, method="ML", correlation="corCAR1(form=~date)", weights="varIdent(~1|g)"
        ),
        "one-variance": partial(
            of_terms, "homcs(0 + g | id) + homdiag(0 + x + z | o)", method="ML"
        ),
        "auto-rolling": partial(
            gam, "wavy ~ s(x, k=5)", frame.assign(wavy=frame.t.rolling(3).std()), nei=nei.auto()
        ),
        "bars": partial(of_terms, "x + (x | g) + (1 | o)", method="REML"),
        "eliminated": partial(gam, "y ~ s(x, k=5) + (1 | t)", pairs, method="REML"),
        "arguments": partial(plain, method="P-REML", subset="z > 0.1", min_sp=[0.1], H=np.eye(5)),
        "soap": partial(
            of_terms,
            "s(x, z, bs='so', k=5, xt=list(bnd=boundary, nmax=15))",
            knots={"x": [0, 1], "z": [0.5, 1]},
        ),
        "splines": partial(of_terms, "ns(x, 2) + bs(z, 4) + cut(u, 2) + poly(v, t, degree=2)"),
        "cox": partial(gam, "Surv(size, event) ~ s(x, k=5)", frame, "cox.ph", "REML"),
        "cox-late": partial(
            gam, "Surv(size / 3, size, event) ~ I(x + 2000) + strata(g)", frame, "cox.ph", "REML"
        ),
        "cnorm-surv": partial(gam, "Surv(size, event) ~ round(x, 1)", frame, "cnorm", "REML"),
        "mvn": partial(gam, ["y ~ s(x, k=5)", "size ~ z"], frame, "mvn(d=2)", "REML"),
        "gfam": partial(gam, "cbind(count, wet + 1) ~ x", frame, "gfam(list(poisson, gaussian))"),
        "gumbls": partial(gam, ["maximum ~ s(x, k=5)", "~ 1"], frame, "gumbls", "REML"),
        "twlss": partial(gam, ["claims ~ x", "~ 1", "~ 1"], frame, "twlss", "REML"),
        "ziP": partial(gam, "visits ~ s(x, k=5)", frame, "ziP", "REML"),
        "quasi": partial(gam, "count ~ x", frame, "quasi(link=power(1/2), variance='mu')"),
        **{
            name: partial(gam, "cbind(losses, losses + wet) ~ s(x, k=5)", frame, name, "REML")
            for name in ("cnorm", "clog", "bcg", "cpois")
        },
        "options": partial(plain, weights="w0", offset="u", sp=[2], knots={"x": np.arange(6) / 5}),
        "paraPen": partial(of_terms, "g + x + I(2 * x)", paraPen={"g": np.eye(3)}, method="REML"),
        "unconverged": partial(plain, control={"max_iterations": 0}),
        "cbind": partial(gam, "cbind(wins, losses) ~ s(x, k=5)", frame, "binomial", "REML"),
        "labels": partial(gam, "answer ~ s(x, k=5)", frame.set_index("date"), "binomial"),
        "shared": partial(
            gam, ["choice ~ 1", "~ 1", "1 + 2 ~ s(x, k=5) - 1"], frame, "multinom(2)"
        ),
        "own": lambda: of_terms("s(x, bs='bumps', k=5) + twice(z)", nei=Pairs(), **code("own")),
        "quantiles": partial(gamncv.quantiles, "y ~ s(x, k=5)", frame, [0.2, 0.8]),
        "local": partial(local_gam, "y ~ lo(x) + lo(date, h=30) + g", frame),
        "local-counts": partial(local_gam, "count ~ lo(x, h=0.3) + offset(u)", frame, "poisson"),
        "penalized": partial(
            gamncv.penalized_fit, X, frame.y, [D.T @ D], inequality=(D, np.zeros(4))
        ),
        "nonlinear": partial(
            gamncv.nonlinear_fit, lambda b: np.exp(X @ b), frame["size"], [D.T @ D], np.zeros(5)
        ),
    }


WITHOUT_ROWS = (
    "basis-tp2 basis-fs-by basis-mrf basis-matrix basis-by basis-parametric local quantiles latent"
)


def results(fit):
    """Its numbers, by the call that gives them. A call that is refused has None."""
    if isinstance(fit, gamncv.Quantiles):
        return results(fit[0.8]) | {"both": fit.predict(data().head(4)).to_numpy().tolist()}
    new = data().iloc[[0, 1, 2, 5]]
    calls = {name: partial(getattr, fit, name) for name in ("edf", "score", "scale")}
    calls["coef"] = lambda: fit.bandwidth if isinstance(fit, gamncv.LocalGAM) else fit.coef
    if isinstance(fit, gamncv.PenalizedFit):
        calls |= {"band": lambda: fit.band(np.vstack(new.X)), "sp": lambda: fit.sp}
    else:
        calls["predict"] = lambda: fit.predict(new, interval="confidence")
        calls["terms"] = lambda: fit.predict(new, type="terms")
        calls["fitted"] = lambda: fit.fitted[:6]
        calls["residuals"] = lambda: fit.residuals()[:6]
    if isinstance(fit, gamncv.GAM):
        calls |= {name: partial(getattr, fit, name) for name in ("sp", "theta", "aic", "ncv_score")}
        calls["cv"] = lambda: fit.cv_predictions[:6]
        calls["anova"] = lambda: fit.anova().drop(columns="kind")
        calls["quality"] = lambda: [(s := fit.summary()).r_squared, s.deviance_explained]
        calls["components"] = lambda: fit.variance_components()["std_dev"]
        calls["leverage"] = lambda: fit.influence()["leverage"][:6]
        calls["median"] = lambda: fit.quantile(0.5, new)
        if (errors := fit._estimate.model.errors) and errors.structure.coordinates:
            calls["process"] = lambda: fit.predict(new, interval="prediction", process=True)
        for kind in None, "bayesian", "frequentist", "jackknife":
            calls[f"vcov({kind})"] = lambda kind=kind: np.diag(fit.vcov(kind))[:6]

    def value(call):
        try:
            return np.asarray(call(), float).tolist()
        except gamncv.GamError:
            return None

    return {name: value(call) for name, call in calls.items()}


def write(folder):
    folder.mkdir(parents=True)
    for name, make in models().items():
        (fit := make()).save(folder / f"{name}.gam")
        if name in WITHOUT_ROWS.split():
            fit.save(folder / f"{name}-bare.gam", rows=False)
    found = {}
    for file in sorted(folder.glob("*.gam")):
        fit = gamncv.load(file, **code(file.stem))
        found[file.stem] = {"repr": repr(fit), **results(fit)}
    lines = ",\n".join(f"{json.dumps(name)}: {json.dumps(value)}" for name, value in found.items())
    (folder / "results.json").write_text(f"{{\n{lines}\n}}\n")


if __name__ == "__main__":
    warnings.simplefilter("ignore", gamncv.GamWarning)
    write(Path(sys.argv[1]))

"""The pairs of calls in docs/coming-from-lme4.md, run on both sides.

Run as `python benchmarks/coming_from_lme4.py`. It needs R with lme4, nlme and glmmTMB, and prints
the largest absolute difference in what each pair estimates.
"""

import subprocess
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit
from timing import RSCRIPTS, version

from gamncv import GAM, gam, gamm


def panel(groups: int = 60, visits: int = 10) -> pd.DataFrame:
    """A response for each kind of model. Each visit has a time `t` and a place `u`, `v`."""
    rng, n = np.random.default_rng(1), groups * visits
    g, t = np.divmod(np.arange(n), visits)
    f, item, x = t % 3, rng.integers(12, size=n), rng.normal(size=n)
    u, v = rng.uniform(0, 10, (2, visits))
    lags, distances = abs(t[:visits] - t[:visits, None]), np.hypot(u - u[:, None], v - v[:, None])
    series, field = (
        rng.multivariate_normal(np.zeros(visits), C, groups, method="cholesky").ravel()
        for C in (0.6**lags, np.exp(-distances / 4))
    )
    own, noise = rng.normal(0, 0.6, (5, groups)), rng.normal(size=n)
    eta = 0.5 + 0.4 * x + own[0, g]
    count = rng.poisson(mu := np.exp(eta))
    columns = {
        "w": rng.integers(1, 5, n),
        "y": eta + own[1, g] * x + own[2 + f, g] + own[1, item] + own[2, g // 5] + noise,
        "series": eta + series,
        "field": 0.4 * x + field + 0.4 * noise,
        "spread": eta + noise * np.exp(0.3 * x + 0.2 * f),
        "count": count,
        "event": rng.binomial(1, expit(eta + own[0, g] - 0.5)),
        "over": rng.negative_binomial(3, 3 / (3 + mu)),
        "size": rng.gamma(4, mu / 4),
        "share": rng.beta(8 * expit(eta), 8 * expit(-eta)),
        "claims": rng.gamma(2 * count, 0.5),
        "heavy": eta + rng.standard_t(5, n),
        "in_time": rng.poisson(np.exp(1 + 0.4 * x + 0.7 * series)),
        "in_space": rng.poisson(np.exp(1 + 0.4 * x + 0.7 * field)),
        "zeros": count * rng.binomial(1, 0.7, n),
    }
    factors = {"g": g, "a": g // 5, "item": item, "f": f}
    labels = {name: [f"{name}{i:02}" for i in codes] for name, codes in factors.items()}
    return pd.DataFrame(labels | {"t": t + 1, "x": x, "u": u[t], "v": v[t]} | columns)


D = panel()
Readings = dict[str, Callable[[GAM], Any]]
"""Expressions in R's fit `m`, each with the function that reads the same from ours."""


class Pair(NamedTuple):
    r: str
    ours: Callable[[], GAM]
    readings: Readings


def pair(r, formula, family="gaussian", method="ML", read=None, **options) -> Pair:
    """A `%s` in R's call stands for the formula and the data."""
    ours = partial(gamm if "random" in options else gam, formula, D, family, method=method)
    return Pair(
        r.replace("%s", f"{formula}, d"), partial(ours, **options), ESTIMATES | (read or {})
    )


def parameters(m: GAM) -> pd.Series:
    return m.correlation_parameters()["estimate"]


def std_devs(m: GAM) -> pd.Series:
    return m.variance_components()["std_dev"]


ESTIMATES: Readings = {
    "estimates(m)": lambda m: np.r_[
        m.marginal_loglik, m.marginal_aic, m.confint()[["estimate", "se"]][:2].to_numpy().T.ravel()
    ]
}
SIGMA: Readings = {"sigma(m)": lambda m: std_devs(m)["scale"]}
THETA: Readings = {"sigma(m)": lambda m: m.theta["theta"]}
LMER: Readings = SIGMA | {
    "ranef(m)": lambda m: m.random_effects()["estimate"],
    "coef(m)$g$x": lambda m: m.coef["x"] + m.random_effects()["estimate"][60:],
    "as.data.frame(VarCorr(m))$sdcor": lambda m: np.insert(std_devs(m), 2, parameters(m)),
    "as.matrix(vcov(m))": lambda m: m.vcov().iloc[:2, :2],
    "BIC(m)": lambda m: m.marginal_bic,
    "isSingular(m)": lambda m: m.singular,
    "predict(m, d, se.fit=TRUE)": lambda m: m.predict(D, type="link", se_fit=True),
    "predict(m, d, re.form=NA)": lambda m: m.predict(D, type="link", exclude="(x | g)"),
    "anova(update(m, . ~ . - x), m)$Chisq[2]": lambda m: (
        m.update(". ~ . - x").anova(m)["statistic"].iloc[1]
    ),
}
GLMER: Readings = {
    "fitted(m)": lambda m: m.fitted,
    "predict(m)": lambda m: m.predict(type="link"),
    "residuals(m)": lambda m: m.residuals(),
    "drop1(m, test='Chisq')$LRT[2]": lambda m: m.update(". ~ . - x").anova(m)["statistic"].iloc[1],
}
RESIDUALS: Readings = {"residuals(m)": lambda m: m.residuals("response")}
LME: Readings = RESIDUALS | {
    "fitted(m)": lambda m: m.fitted,
    "predict(m, d, level=0)": lambda m: m.predict(D, exclude="(1 | g)"),
    "residuals(m, type='pearson')": lambda m: m.residuals("scaled.pearson"),
    "residuals(m, type='normalized')": lambda m: m.residuals("normalized"),
    "intervals(m)$corStruct": lambda m: m.correlation_parameters()[["lower", "estimate", "upper"]],
}
STRUCTURE: Readings = SIGMA | {"coef(m$modelStruct[[1]], unconstrained=FALSE)": parameters}
PROCESS: Readings = {
    "fitted(m)": lambda m: m.predict(process=True),
    "predict(m, re.form=NA, type='response')": lambda m: m.fitted,
}
RANGE: Readings = PROCESS | {"exp(theta(m)[1:2])": parameters}
RATE: Readings = PROCESS | {"exp(-exp(theta(m)[2]))": lambda m: parameters(m)["Phi"]}
NUGGET: Readings = PROCESS | {
    "sigma(m)^2": lambda m: std_devs(m)["scale"] ** 2 * parameters(m)["nugget"]
}
SPATIAL = ["corExp", "corGaus", "corRatio", "corSpher"]
STRUCTURES = {
    **dict.fromkeys(["corAR1(form=~t|g)", "corCAR1(form=~t|g)"], "series"),
    **dict.fromkeys(["corARMA(form=~t|g, p=1, q=1)", "corCompSymm(form=~1|g)"], "series"),
    **{f"{name}(form=~u+v|g, nugget=TRUE)": "field" for name in SPATIAL},
}
VARIANCES = ["varIdent(form=~1|f)", "varExp(form=~x)", "varPower(form=~t)"]
FAMILIES = [
    ("over", "nbinom2", "nb", THETA),
    ("share", "beta_family", "betar", THETA),
    ("size", "Gamma(link=log)", "Gamma(link=log)", SIGMA),
    ("claims", "tweedie", "tw", {"c(sigma(m), family_params(m))": lambda m: [m.scale, *m.theta]}),
    ("heavy", "t_family", "scat", {"c(family_params(m), sigma(m))": lambda m: m.theta}),
]
FIXED_NU = ", start=list(theta=c(0, 0, log(1.5))), map=list(theta=factor(c(1, 2, NA)))"
LATENT = [
    ("in_time", "ar1(0 + step | g)", "", "corAR1(form=~t|g)", PROCESS),
    ("in_time", "ou(0 + time | g)", "", "corCAR1(form=~t|g)", RATE),
    ("in_space", "exp(0 + pos | g)", "", "corExp(form=~u+v|g)", RANGE),
    ("in_space", "gau(0 + pos | g)", "", "corGaus(form=~u+v|g)", RANGE),
    ("in_space", "mat(0 + pos | g)", FIXED_NU, "corMatern(form=~u+v|g, nu=1.5)", RANGE),
]
AR1 = "corAR1(form=~t|g)"

SAME = [
    pair("lmer(%s)", "y ~ x + (x | g)", method="REML", read=LMER),
    pair("lmer(%s, REML=FALSE)", "y ~ x + (x | g)", read=SIGMA),
    pair("lmer(%s, weights=w)", "y ~ x + (1 | g)", method="REML", weights="w", read=RESIDUALS),
    *(
        pair("lmer(%s)", f"y ~ x + {bars}", method="REML")
        for bars in ["(x || g)", "(1 | a/g)", "(1 | g) + (1 | item)", "diag(0 + f | g)"]
    ),
    pair("lmer(y ~ x + cs(0 + f | g, hom=TRUE), d, REML=FALSE)", "y ~ x + homcs(0 + f | g)"),
    pair("glmer(%s, binomial)", "event ~ x + (1 | g)", "binomial", nAGQ=1, read=GLMER),
    pair("glmer(%s, binomial, nAGQ=0)", "event ~ x + (1 | g)", "binomial", nAGQ=0),
    pair("glmer(%s, binomial, nAGQ=9)", "event ~ x + (1 | g)", "binomial", nAGQ=9),
    pair("glmer(%s, poisson, weights=w)", "count ~ x + (1 | g)", "poisson", nAGQ=1, weights="w"),
    pair("lme(%s, ~x|g)", "y ~ x", method="REML", random="~x|g", read=SIGMA),
    pair("lme(%s, list(g=pdDiag(~x)))", "y ~ x", method="REML", random="list(g=pdDiag(~x))"),
    pair(
        "lme(series ~ x, d, ~1|g, corAR1(form=~t))",
        "series ~ x + (1 | g)",
        method="REML",
        correlation=AR1,
        read=LME,
    ),
    *(
        pair(f"gls(%s, {c})", f"{y} ~ x", method="REML", correlation=c, read=STRUCTURE)
        for c, y in STRUCTURES.items()
    ),
    *(
        pair(f"gls(%s, weights={v})", "spread ~ x", method="REML", weights=v, read=STRUCTURE)
        for v in VARIANCES
    ),
    pair("gls(%s, weights=~w)", "spread ~ x", method="REML", weights="varFixed(~w)"),
    *(
        pair("glmmTMB(%s)", f"y ~ x + {name}(0 + f | g)", read=SIGMA)
        for name in ["us", "diag", "homdiag", "homcs"]
    ),
    *(
        pair(f"glmmTMB(%s, {theirs})", f"{y} ~ x + (1 | g)", ours, nAGQ=1, read=read)
        for y, theirs, ours, read in FAMILIES
    ),
    *(
        pair(
            f"glmmTMB({y} ~ x + {t}, d, poisson{more})",
            f"{y} ~ x",
            "poisson",
            correlation=c,
            read=r,
        )
        for y, t, more, c, r in LATENT
    ),
    pair(
        "glmmTMB(series ~ x + ar1(0 + step | g), d, dispformula=~0)", "series ~ x", correlation=AR1
    ),
    pair(
        "glmmTMB(field ~ x + exp(0 + pos | g), d)",
        "field ~ x",
        correlation="corExp(form=~u+v|g, nugget=TRUE)",
        read=NUGGET,
    ),
    pair("glmmTMB(%s, dispformula=~x)", "spread ~ x + (1 | g)", weights="varExp(form=~x)"),
    pair("glmmTMB(spread ~ x, d, dispformula=~x)", ["spread ~ x", "~ x"], "gaulss(b=0)"),
    # The links for the chance of a zero differ, so the two agree only if it is constant.
    pair("glmmTMB(zeros ~ x, d, truncated_poisson, ziformula=~1)", ["zeros ~ x", "~ 1"], "ziplss"),
]
DIFFERENT = [
    pair("glmer(%s, binomial)", "event ~ x + (1 | g)", "binomial"),
    pair("glmer(%s, poisson, nAGQ=9)", "count ~ x + (1 | g)", "poisson", nAGQ=9),
    pair("glmer.nb(%s)", "over ~ x + (1 | g)", "nb", nAGQ=1),
    pair("glmer(%s, Gamma(link=log))", "size ~ x + (1 | g)", "Gamma(link=log)", nAGQ=1),
    pair("glmmTMB(%s, binomial, REML=TRUE)", "event ~ x + (1 | g)", "binomial", "REML", nAGQ=1),
    pair("glmmTMB(%s, weights=w)", "y ~ x + (1 | g)", weights="w"),
    pair("glmmTMB(zeros ~ x, d, poisson, ziformula=~x)", ["zeros ~ x", "~ x"], "ziplss"),
]


def in_r(pairs: list[Pair]) -> list[np.ndarray]:
    """All the readings of each pair's fit, end to end."""
    with tempfile.TemporaryDirectory() as folder:
        data, calls = Path(folder, "data.csv"), Path(folder, "calls.R")
        D.to_csv(data, index=False)
        calls.write_text("".join(f"{{m <- {p.r}; list({', '.join(p.readings)})}}\n" for p in pairs))
        command = [RSCRIPTS[0], Path(__file__).with_suffix(".R"), data, calls]
        output = subprocess.check_output(command, text=True)
    return [np.array(line.split(), float) for line in output.splitlines()]


def compare(title: str, pairs: list[Pair]) -> None:
    print(f"\n{len(pairs)} pairs that {title}")
    for (call, ours, readings), theirs in zip(pairs, in_r(pairs), strict=True):
        fit = ours()
        found = np.concatenate([np.ravel(read(fit)) for read in readings.values()])
        print(f"{abs(found - theirs).max():8.1e}  {call}", flush=True)


if __name__ == "__main__":
    print(*(f"{name} {version(name, RSCRIPTS[0])}" for name in ["lme4", "nlme", "glmmTMB"]))
    compare("should agree", SAME)
    compare("differ in meaning", DIFFERENT)

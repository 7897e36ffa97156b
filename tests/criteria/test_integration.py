"""Laplace's approximation and quadrature, against integrals by brute force."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

from gamncv import GamError, GamWarning, bam, gam, gamm, load, nei
from gamncv.fit import elimination
from gamncv.formula import compressed
from tests.support import EVERY_CASE, central_difference, score_function, simulated

GROUPS, VISITS = 40, 4
G = np.arange(GROUPS).repeat(VISITS)


def visits():
    rng = np.random.default_rng(3)
    x, u = rng.normal(size=len(G)), rng.normal(size=(2, GROUPS))[:, G]
    eta = 0.5 * x + u[0]
    columns = {
        "event": rng.binomial(1, special.expit(2 * eta + 1.5 * u[1] * x)),
        "count": rng.negative_binomial(3, 3 / (3 + np.exp(eta))),
        "size": rng.gamma(3, np.exp(eta) / 3),
        "share": rng.beta(6 * special.expit(eta), 6 * special.expit(-eta)).clip(1e-4, 1 - 1e-4),
        "grade": 1 + np.digitize(2 * eta + rng.logistic(size=len(G)), [-1, 1]),
        "time": rng.exponential(np.exp(-eta)),
    }
    return pd.DataFrame({"x": x, "id": G, "z": rng.random(len(G)), **columns})


def ordinal(y, eta, gap):
    cuts = np.array([-np.inf, -1, -1 + gap, np.inf])
    return np.log(special.expit(cuts[y] - eta) - special.expit(cuts[y - 1] - eta) + 1e-300)


DENSITIES = {
    "binomial(link=cloglog)": (
        "event",
        lambda y, e, _: np.log(np.abs(y - np.exp(-np.exp(e))) + 1e-300),
    ),
    "nb": ("count", lambda y, e, k: stats.nbinom.logpmf(y, k, k / (k + np.exp(e)))),
    "Gamma(link=log)": ("size", lambda y, e, k: stats.gamma.logpdf(y, k, scale=np.exp(e) / k)),
    "betar": (
        "share",
        lambda y, e, k: stats.beta.logpdf(y, k * special.expit(e), k * special.expit(-e)),
    ),
    "ocat(R=3)": ("grade", ordinal),
}


@pytest.mark.parametrize("family", DENSITIES)
def test_estimates_and_errors_are_those_of_the_marginal_likelihood(family):
    (response, density), data = DENSITIES[family], visits()
    y, x, u = data[response].to_numpy(), data["x"].to_numpy(), np.linspace(-6, 6, 81)[:, None]

    def loss(p):
        rows = density(y, p[0] + p[1] * x + np.exp(p[2]) * u, np.exp(p[-1]))
        groups = rows.reshape(len(u), GROUPS, VISITS).sum(axis=2) + stats.norm.logpdf(u)
        return -special.logsumexp(groups, axis=0, b=u[1] - u[0]).sum()

    best = optimize.minimize(loss, [0, 0.5, 0, 1][: 3 if response == "event" else 4], method="BFGS")
    steps = 1e-3 * np.eye(len(best.x))
    hessian = [
        [sum(s * t * loss(best.x + s * a + t * b) for s in (1, -1) for t in (1, -1)) for a in steps]
        for b in steps
    ]
    se = np.sqrt(np.diag(np.linalg.inv(np.array(hessian) / 4e-6)))[:2]
    for nodes, tolerance in (25, 2e-3), (None, 0.03):
        fit = gam(f"{response} ~ x + (1 | id)", data, family, "ML", nAGQ=nodes)
        table = fit.summary().parametric
        assert np.abs((table["estimate"] - best.x[:2]) / se).max() < tolerance
        assert_allclose(table["se"], se, rtol=5e-3 + tolerance / 3)
        assert fit.marginal_loglik == pytest.approx(-best.fun, abs=2 * tolerance)
        assert fit.summary().random["std_dev"].item() == pytest.approx(np.exp(best.x[2]), tolerance)


def test_quadrature_over_two_correlated_effects():
    data = visits()
    fit = gam("event ~ x + (1 + x | id)", data, "binomial", "ML", nAGQ=21)
    table, axis = fit.summary().random, np.linspace(-6, 6, 61)
    (r,), sd = table["correlations"].iloc[1], table["std_dev"].to_numpy()
    t = np.array(np.meshgrid(axis, axis)).reshape(2, -1)
    b = fit.coef.to_numpy()[:2, None] + sd[:, None] * np.linalg.cholesky([[1, r], [r, 1]]) @ t
    eta = np.c_[np.ones(len(G)), data["x"]] @ b
    rows = special.log_expit((2 * data["event"].to_numpy()[:, None] - 1) * eta)
    groups = rows.reshape(GROUPS, VISITS, -1).sum(axis=1) + stats.norm.logpdf(t).sum(axis=0)
    exact = special.logsumexp(groups, axis=1, b=0.2**2).sum()
    assert fit.marginal_loglik == pytest.approx(exact, abs=5e-3)


SINGLE = [
    name
    for name, case in EVERY_CASE.items()
    if case.family.K == 1
    and case.family.has_likelihood
    and not name.startswith(("quasi", "gaussian"))
] + ["gaussian-log"]
FORMS = {
    "quadrature": ("s(x, k=5) + (1 | id)", {"method": "REML", "nAGQ": 3, "weights": "w"}),
    "slopes": ("s(x, k=5) + (1 + z | id)", {"method": "ML", "nAGQ": 3, "gamma": 1.3}),
    "crossed": ("z + (1 | id) + (1 | g)", {"method": "ML"}),
}


def grouped():
    return simulated().head(120).assign(id=np.arange(120) // 8)


@pytest.mark.filterwarnings("ignore::gamncv.GamWarning")  # the search is cut short on purpose
@pytest.mark.parametrize(
    ("family", "form"),
    [(name, "quadrature") for name in SINGLE]
    + [(name, form) for name in ("binomial", "nb", "gamma-log") for form in list(FORMS)[1:]],
)
def test_gradient(family, form):
    terms, options = FORMS[form]
    fit = EVERY_CASE[family].fit(terms, grouped(), **options, control={"max_iterations": 0})
    assert fit.nAGQ == options.get("nAGQ", 1)
    with score_function(fit) as (x, score):
        direction = np.random.default_rng(0).normal(size=len(x))
        slope = central_difference(lambda h: score(x + h * direction)[0], 5e-3)
        assert score(x)[1] @ direction == pytest.approx(slope, rel=1e-5, abs=1e-5)


@pytest.mark.parametrize(
    ("formula", "family", "nodes"),
    [
        ("event ~ s(x, k=5) + (1 | id)", "binomial", 5),
        ("count ~ x + (1 + x || id)", "nb", 1),
    ],
)
def test_elimination_and_the_order_of_rows_change_nothing(formula, family, nodes, monkeypatch):
    dense = gam(formula, visits(), family, "REML", nAGQ=nodes)
    monkeypatch.setattr(elimination, "FEWEST", 5)
    monkeypatch.setattr(compressed, "MANY_LEVELS", 5)
    monkeypatch.setattr("gamncv.fit.rows.CHUNK_ROWS", 2)
    sparse = gam(formula, visits().sample(frac=1, random_state=0), family, "REML", nAGQ=nodes)
    assert sparse._estimate.model.elimination and sparse.score == pytest.approx(
        dense.score, abs=1e-4
    )
    assert_allclose(sparse.confint(), dense.confint(), rtol=5e-3, atol=1e-3)


def test_a_smooth_is_not_shrunk_with_the_groups():
    rng, group = np.random.default_rng(0), np.arange(1500).repeat(3)
    x = rng.uniform(-1, 1, len(group))
    y = rng.binomial(1, special.expit(1.5 * np.sin(3 * x) + rng.normal(0, 2.5, 1500)[group]))
    data, formula = pd.DataFrame({"x": x, "y": y, "id": group}), "y ~ s(x, bs='cr') + (1 | id)"

    def amplitude(fit):
        curve = fit.smooth_estimates("s(x)")
        return np.polyfit(np.sin(3 * curve["x"]), curve["estimate"], 1)[0]

    with pytest.warns(GamWarning, match="biased by .* remove nAGQ=0"):
        assert amplitude(gam(formula, data, "binomial", "REML", nAGQ=0)) < 1.3
    assert amplitude(gam(formula, data, "binomial", "REML")) == pytest.approx(1.5, abs=0.12)


def test_no_nodes_is_the_fit_of_a_random_effect_smooth():
    with pytest.warns(GamWarning, match=r"biased .* write the random effects as \(1 \| g\)"):
        smooth = gam(
            "event ~ x + s(factor(id), bs='re')",
            pd.concat([visits()] * 4).assign(id=np.arange(160).repeat(4)),
            "binomial",
            "REML",
        )
    with pytest.warns(GamWarning, match="biased"):
        bar = smooth.update("event ~ x + (1 | id)", nAGQ=0)
    assert (smooth.nAGQ, bar.nAGQ) == (0, 0)
    assert_allclose(bar.coef, smooth.coef, atol=1e-6)


def test_every_entry_point_integrates_and_says_so(tmp_path):
    data, formula = visits(), "event ~ x + (1 | id)"
    fit = gam(formula, data, "binomial", "ML", nAGQ=7)
    assert "quadrature with 7 nodes" in " ".join(repr(fit.summary()).split())
    assert "full Laplace" in repr(fit.update(nAGQ=1).summary())
    others = [
        gamm("event ~ x", data, "binomial", random={"id": "~1"}, nAGQ=7),
        bam(formula, data, "binomial", method="ML", nAGQ=7),
        fit.update(data=data),
    ]
    for rows in True, False:
        fit.save(tmp_path / f"{rows}.gam", rows=rows)
        others.append(load(tmp_path / f"{rows}.gam"))
    for other in others:
        assert other.nAGQ == 7 and other.marginal_aic == pytest.approx(fit.marginal_aic)
        assert_allclose(other.confint(), fit.confint(), rtol=1e-6)
    assert_allclose(others[-2].variance_components(), fit.variance_components(), rtol=1e-3)


def test_constraints_hold_and_rows_of_no_weight_do_not_count():
    data, formula = (
        visits().assign(w=1.0 * (G % 7 > 0)),
        "event ~ x + s(z, shape='increasing', k=6) + (1 | id)",
    )
    fit = gam(formula, data, "binomial", "REML", weights="w", nAGQ=5)
    curve = fit.smooth_estimates("s(z)")["estimate"]
    assert fit.converged and curve.diff().min() > -1e-8
    formula = "event ~ x + (1 | id)"
    weighted = gam(formula, data, "binomial", "REML", weights="w", nAGQ=5)
    dropped = gam(formula, data.query("w > 0"), "binomial", "REML", nAGQ=5)
    assert_allclose(weighted.confint(), dropped.confint(), rtol=2e-3)


def test_a_frailty_is_integrated_by_laplace():
    """The partial likelihood does not split into groups, so its integral is found by sampling."""
    data = visits().head(48).assign(status=1)
    fit = gam("Surv(time, status) ~ x + (1 | id)", data, "cox.ph", "ML")
    assert fit.nAGQ == 1
    data, sd = data.sort_values("time", ascending=False), fit.summary().random["std_dev"].item()
    u = np.random.default_rng(0).normal(0, sd, (100_000, 12))
    eta = fit.coef["x"] * data["x"].to_numpy() + u[:, data["id"]]
    partial = (eta - np.log(np.exp(eta).cumsum(axis=1))).sum(axis=1)
    exact = special.logsumexp(partial, b=1 / len(u))
    assert fit.marginal_loglik == pytest.approx(exact, abs=0.3)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("event ~ x + (1 | id)", {"nAGQ": -1}, "whole number"),
        ("event ~ x + (1 | id)", {"nAGQ": 2.5}, "whole number"),
        ("event ~ x + (1 | id)", {"nAGQ": "9"}, "whole number"),
        ("event ~ x + (1 | id) + (1 | grade)", {"nAGQ": 5}, "one grouping factor"),
        ("event ~ x + (1 + x + z | id)", {"nAGQ": 25}, "smaller nAGQ"),
        ("event ~ x + s(factor(id), bs='re')", {"nAGQ": 5}, r"as \(1 \| g\)"),
        ("event ~ x + (1 | id)", {"nAGQ": 1, "method": "NCV", "nei": nei.window(1)}, "REML"),
        ("event ~ x + (1 | id)", {"nAGQ": 1, "family": "quasibinomial"}, "no likelihood"),
    ],
)
def test_refusals(formula, options, message):
    with pytest.raises(GamError, match=message):
        gam(formula, visits(), **{"family": "binomial", "method": "REML"} | options)

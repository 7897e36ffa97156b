"""Terms such as (1 + x | g), and what a fit reports of its groups."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

from gamncv import GamError, GamWarning, gam, gamm, nei


@cache
def subjects(count=40, visits=8):
    rng = np.random.default_rng(0)
    who, x = np.arange(count).repeat(visits), rng.normal(1, 1, count * visits)
    effects = rng.multivariate_normal([0, 0], [[1, 0.3], [0.3, 0.25]], count)[who]
    y = np.sin(x) + effects[:, 0] + effects[:, 1] * x + rng.normal(0, 0.5, len(x))
    arm = rng.choice(["a", "b", "c"], len(x))
    return pd.DataFrame({"id": who, "site": who // 8, "x": x, "arm": arm, "y": y})


def fit_of(terms, **options):
    return gam(f"y ~ x + {terms}", subjects(), **{"method": "REML"} | options)


@pytest.mark.parametrize(
    ("bars", "smooths"),
    [
        ("(1 | id)", "s(factor(id), bs='re')"),
        ("(0 + x | id)", "s(x, factor(id), bs='re')"),
        ("(x || id)", "s(factor(id), bs='re') + s(x, factor(id), bs='re')"),
        ("(1 | site/id)", "s(factor(site), bs='re') + s(factor(id), bs='re')"),
        ("(1 | id:arm)", "s(factor(id), arm, bs='re')"),
    ],
)
def test_independent_effects_are_those_of_the_re_basis(bars, smooths):
    found, wanted = fit_of(bars), fit_of(smooths)
    assert found.score == pytest.approx(wanted.score, abs=1e-3)
    np.testing.assert_allclose(found.fitted, wanted.fitted, atol=1e-3)


def test_correlated_effects_maximize_the_dense_restricted_likelihood():
    fit, data = fit_of("(x | id)"), subjects()
    X, same = np.c_[np.ones(len(data)), data.x], np.equal.outer(*[data.id.to_numpy()] * 2)

    def score(a, b, scale, r):
        V = same * (X @ [[a * a, r * a * b], [r * a * b, b * b]] @ X.T) + scale**2 * np.eye(len(X))
        P = np.linalg.inv(V)
        e = data.y - X @ np.linalg.solve(X.T @ P @ X, X.T @ P @ data.y)
        log_dets = np.linalg.slogdet(V)[1] + np.linalg.slogdet(X.T @ P @ X)[1]
        return (e @ P @ e + log_dets + (len(X) - 2) * np.log(2 * np.pi)) / 2

    variances, (r, lower, upper) = fit.variance_components(), fit.correlation_parameters().iloc[0]
    assert list(variances.index) == ["(1 | id)", "(0 + x | id)", "scale"]
    t, h = np.r_[np.log(variances["std_dev"]), np.arctanh(r)], 0.01 * np.eye(4)

    def at(t):
        return score(*np.exp(t[:3]), np.tanh(t[3]))

    assert at(t) == pytest.approx(fit.score)
    hessian = [
        [at(t + a + b) - at(t + a - b) - at(t - a + b) + at(t - a - b) for b in h] for a in h
    ]
    margins = 1.96 * np.sqrt(np.linalg.inv(np.array(hessian) / 4e-4).diagonal())
    found = np.r_[np.log(variances["upper"]), np.arctanh(upper)] - t
    np.testing.assert_allclose(found, margins, 0.01)
    assert lower < 0.6 < upper


def test_the_fit_does_not_depend_on_the_slopes_origin_or_units():
    moved = gam("y ~ x + (I(1000 + 30 * x) | id)", subjects(), method="REML")
    np.testing.assert_allclose(moved.fitted, fit_of("(x | id)").fitted, atol=1e-3)
    edf = moved.summary().smooth["edf"]
    np.testing.assert_allclose(edf, fit_of("(x | id)").summary().smooth["edf"], 1e-3)
    assert edf.sum() + 2 == pytest.approx(moved.edf)


@pytest.mark.parametrize("method", ["NCV", "GCV", "ML"])
def test_every_criterion_estimates_a_correlation(method):
    fit = fit_of("(1 + x | id)", method=method)
    assert fit.converged
    assert 0.2 < fit.correlation_parameters().iloc[0, 0] < 0.95
    assert fit_of("(1 + x | id)", method=method, sp=fit.sp).score == pytest.approx(fit.score)


def test_a_factor_before_the_bar_has_an_effect_for_each_contrast():
    fit = fit_of("arm + (arm | id)")
    assert list(fit.summary().smooth.index) == ["(1 | id)", "(0 + armb | id)", "(0 + armc | id)"]
    assert fit.converged
    assert len(fit.correlation_parameters()) == 3


def test_the_table_of_effects():
    fit = fit_of("(x | id)")
    table = fit.random_effects()
    assert list(table.columns) == ["term", "group", "estimate", "se", "lower", "upper"]
    assert table["group"].tolist() == [str(j) for j in range(40)] * 2
    np.testing.assert_allclose(table["estimate"], fit.coef[2:])
    np.testing.assert_allclose(table["se"] ** 2, np.diag(fit.vcov())[2:])
    assert len(fit.plot().axes) == 2
    with pytest.raises(GamError, match="no random"):
        fit_of("arm").random_effects()


def test_a_new_group_adds_the_variance_between_groups():
    fit, new = fit_of("(x | id)"), pd.DataFrame({"x": [-1.0, 2.0, 2.0], "id": [99, 99, 3]})
    a, b, scale = fit.variance_components()["std_dev"]
    r, x = fit.correlation_parameters().iloc[0, 0], new["x"].to_numpy()
    added = a * a + 2 * r * a * b * x + (b * x) ** 2
    with pytest.warns(GamWarning, match="never saw"):
        mean, se = fit.predict(new, se_fit=True)
    same, wider = fit.predict(new, se_fit=True, between_groups=True)
    np.testing.assert_allclose(same, mean)
    np.testing.assert_allclose(wider**2 - se**2, added * [1, 1, 0], 1e-3)
    band = fit.predict(new[["x"]], interval="prediction", exclude="(x | id)", between_groups=True)
    half = 1.959964 * np.sqrt(wider[:2] ** 2 + scale**2)
    np.testing.assert_allclose((band["upper"] - band["fit"])[:2], half, 1e-3)


def test_a_new_curve_has_the_spread_of_the_fitted_ones():
    fit = gam("y ~ s(x) + s(x, factor(id), bs='fs', k=5)", subjects(), method="REML")
    new = pd.DataFrame({"x": [1.0], "id": [99]})
    assert fit.predict(new, se_fit=True, between_groups=True)[1][0] == pytest.approx(1.36, abs=0.3)


def test_gamm_nests_its_factors():
    found = gamm("y ~ x", subjects(), random={"site": "~1", "arm": "pdDiag(~x)"})
    assert list(found.sp.index) == ["(1 | site)", "(1 | site:arm)", "(0 + x | site:arm)"]


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("(s(x) | id)", "not a random effect"),
        ("(0 | id)", "not a random effect"),
        ("1 | id", "brackets"),
        ("arm:(1 | id)", "a term of its own"),
        ("(1 | id) + (x | id)", r"\(1 \| id\) 2 times"),
        ("(x + I(2 * x) | id)", "repeats"),
        ("(1 | who)", "who"),
        ("(factor(id):arm | site)", "121 effects for each of its 5 groups"),
        ("ar1(arm | id)", "Choose from"),
    ],
)
def test_refusals(terms, message):
    with pytest.raises(GamError, match=message):
        fit_of(terms)


def test_a_double_bar_before_a_factor_is_not_that_of_lme4():
    with pytest.warns(GamWarning, match=r"diag\(arm \| id\) for this model"):
        fit = fit_of("(arm || id)")
    assert fit.score == pytest.approx(fit_of("diag(arm | id)").score)


@pytest.mark.parametrize("random", [{"id": "x"}, {"id": "pdTens(~x)"}, "id", 3, {}])
def test_random_must_be_readable(random):
    with pytest.raises(GamError, match="Cannot read random"):
        gamm("y ~ x", subjects(), random=random)


def test_many_subjects_are_checked_and_plotted():
    data = subjects(300, 12)
    fit = gam("y ~ s(x) + s(x, factor(id), bs='fs', k=4)", data, nei=nei.auto(by="id"))
    assert fit._estimate.model.elimination
    assert fit.check(by="id", data=data).converged
    curves = fit.plot(residuals=True).axes[1]
    assert (len(curves.lines), curves.get_title()) == (100, "100 of 300 curves")
    effects = gam("y ~ x + (1 | id)", subjects(3000, 2), method="REML").plot().axes[0]
    assert 300 < len(effects.lines[0].get_xdata()) < 1000

"""Mixed models against the stored answers of lme4 and its relatives."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from gamncv import gam, gamm

HERE = Path(__file__).parent
ANSWERS, DATA = json.loads((HERE / "answers.json").read_text()), pd.read_csv(HERE / "visits.csv")


def label(case):
    return f"{case['formula']} {case.get('family', '')} {case.get('nAGQ', '')}"


def assert_agrees(fit, stored, errors=0.01):
    """Estimates are within so many standard errors."""
    table = fit.summary().parametric
    assert (np.abs(table["estimate"] - stored["coef"]) / stored["se"]).max() < errors
    assert_allclose(table["se"], stored["se"], rtol=0.01)
    assert_allclose(np.sort(fit.variance_components()["std_dev"]), stored["std_dev"], rtol=5e-3)


@pytest.mark.parametrize("case", ANSWERS["glmer"], ids=label)
def test_glmer(case):
    fit = gam(case["formula"], DATA, case["family"], "ML", nAGQ=case["nAGQ"])
    assert_agrees(fit, case)
    if case["nAGQ"] == 1 or case["formula"].startswith("event"):  # else lme4 drops a constant
        found = fit.marginal_loglik, fit.marginal_aic, fit.marginal_bic
        assert_allclose(found, [case["loglik"], case["aic"], case["bic"]], atol=2e-3)


def test_the_default_is_the_limit_of_glmers_quadrature():
    case = ANSWERS["glmer"][1]
    fit = gam(case["formula"], DATA, "binomial", "ML")
    assert fit.nAGQ > 1
    assert_agrees(fit, case, errors=0.02)


def test_a_negative_binomial_is_glmmtmbs():
    stored = ANSWERS["glmmTMB"]
    fit = gam("spread ~ x + (1 | id) + (1 | item)", DATA, "nb", "ML")
    assert_agrees(fit, stored)
    assert_allclose([*fit.theta, fit.marginal_loglik], [stored["theta"], stored["loglik"]], 1e-3)


@pytest.mark.parametrize("case", ANSWERS["lmerTest"], ids=label)
def test_satterthwaite_on_unbalanced_data(case):
    fit = gam(case["formula"], DATA, method=case["method"], subset="kept == 1")
    assert_agrees(fit, case, errors=1e-3)
    for name in "df", "p_value":
        assert_allclose(fit.summary().parametric[name], case[name], rtol=2e-3, atol=1e-6)
    terms = fit.anova().query("kind == 'parametric'")
    assert_allclose(terms["statistic"], case["terms"]["statistic"], rtol=1e-3)
    # For a term of several coefficients, the df depend a little on the contrasts that span it.
    assert_allclose(terms["denominator_df"], case["terms"]["denominator_df"], rtol=0.03)
    assert_allclose([fit.marginal_aic, fit.marginal_bic], [case["aic"], case["bic"]], atol=1e-3)


def test_a_balanced_split_plot_has_the_exact_f_tests():
    exact = pd.DataFrame(ANSWERS["aov"]).set_index("term")
    found = gam(
        "y ~ arm * dose + (1 | site/id)", DATA.sample(frac=1, random_state=0), method="REML"
    )
    assert_allclose(found.anova().loc[exact.index, exact.columns], exact, rtol=1e-3)


@pytest.mark.parametrize(
    ("name", "method"), [("fixed", "ML"), ("random", "REML"), ("binary", "ML")]
)
def test_likelihood_ratios(name, method):
    case, options = ANSWERS["ratios"][name], {"family": "binomial", "nAGQ": 1}
    options = options if name == "binary" else {}
    small, large = (gam(formula, DATA, method="REML", **options) for formula in case["formulas"])
    table = small.anova(large)
    assert (table["method"] == method).all() and table["df"][2] == case["df"]
    assert_allclose([table["statistic"][2], *table["aic"]], [case["statistic"], *case["aic"]], 1e-4)
    assert large.anova(small)["p_value"][2] == pytest.approx(table["p_value"][2])


def test_the_likelihood_ratio_of_a_correlation_structure():
    plain, series = (
        gamm("y ~ x", DATA, random={"id": "~1"}, correlation=structure, method="REML")
        for structure in (None, "corAR1(form=~visit|id)")
    )
    row = plain.anova(series).loc[2]
    assert (row["df"], row["method"]) == (1, "REML")
    assert row["statistic"] == pytest.approx(
        ANSWERS["ratios"]["correlation"]["statistic"], abs=1e-3
    )

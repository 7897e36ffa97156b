import copy
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from gamncv import gam, nei
from tests.support import independent_on_purpose, narrow_on_purpose


@narrow_on_purpose
def test_the_text_states_how_the_fit_was_reached(sim):
    sim.loc[:2, "x"] = np.nan
    fit = gam("y ~ s(x) + g", sim, nei=nei.window(2))
    text = " ".join(str(fit.summary()).split())
    for phrase in (
        "Family: gaussian Link function: identity",
        "Estimate Std. Error t value Pr(>|t|)",
        "edf Ref.df F p-value",
        "n = 397; 3 dropped",
        f"NCV = {fit.score:.6g}",
        "window(2)",
        "Covariance: neighbourhood",
        "Convergence: converged",
    ):
        assert phrase in text


def test_a_known_scale_changes_the_headings(sim):
    text = str(gam("count ~ s(x)", sim, "poisson", "GCV").summary())
    assert "z value" in text and "Chi.sq" in text and "UBRE" in text


@independent_on_purpose
def test_html_is_escaped(sim):
    data = sim.assign(g=sim["g"].replace("b", "b<i>&"))
    page = gam("y ~ g + s(x, by=g, k=5) + I(z<v)", data).summary()._repr_html_()
    assert "b&lt;i&gt;&amp;" in page and "<i>" not in page and "z<v" not in page


@independent_on_purpose
def test_a_straight_line_has_the_classical_table(sim):
    summary, line = gam("y ~ z", sim).summary(), stats.linregress(sim["z"], sim["y"])
    expected = [line.slope, line.stderr, line.slope / line.stderr, line.pvalue]
    found = gam("y ~ z", sim, method="REML").summary().parametric.loc["z"]
    assert_allclose(found, expected, rtol=1e-9)
    assert summary.deviance_explained == pytest.approx(line.rvalue**2, rel=1e-9)


@independent_on_purpose
@pytest.mark.parametrize("terms", ["1", "x"])
@pytest.mark.parametrize("method", ["NCV", "REML"])
def test_models_without_smooths(sim, case, terms, method):
    fit = case.fit(terms, method=method)
    assert fit.converged and np.isfinite(fit.aic) and "(Intercept)" in str(fit.summary())
    assert_allclose(fit.predict(sim), fit.fitted, rtol=1e-10)


@narrow_on_purpose
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda fit: pickle.loads(pickle.dumps(fit))])
def test_copies(sim, case, clone):
    fit = case.fit("s(x, k=5) + log(z) + g + offset(v / 5)", nei=nei.window(1))
    twin = clone(fit)
    assert repr(twin) == repr(fit) and str(twin.summary()) == str(fit.summary())
    assert_allclose(twin.predict(sim, se_fit=True), fit.predict(sim, se_fit=True), rtol=1e-12)
    assert_allclose(twin.vcov("jackknife"), fit.vcov("jackknife"), atol=1e-12)


def test_aic_with_a_given_scale(sim):
    fit = gam("y ~ s(x)", sim, method="GCV", scale=0.5)
    log_likelihood = stats.norm.logpdf(sim["y"], fit.fitted, np.sqrt(0.5)).sum()
    assert fit.aic == pytest.approx(2 * (fit.edf - log_likelihood), rel=1e-10)


@independent_on_purpose
def test_working_residuals_are_on_the_scale_of_the_link(sim):
    fit = gam("size ~ s(x)", sim, "Gamma(log)")
    assert_allclose(fit.residuals("working"), sim["size"] / fit.fitted - 1, atol=1e-12)

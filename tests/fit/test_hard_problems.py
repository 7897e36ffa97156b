"""Inputs that are degenerate, badly scaled or hard to converge on."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

from gamncv import ConvergenceWarning, GamWarning, datasets, gam, nei
from tests.support import independent_on_purpose, score_function

SAME = 1e-4  # the search's tolerance: two searches for one optimum agree no better


@pytest.fixture(params=["NCV", "QNCV", "GCV", "REML"])
def method(request):
    return request.param


def assert_same_fit(a, b, factor=1.0):
    assert a.converged and b.converged
    assert_allclose(a.fitted / factor, b.fitted, atol=SAME)
    assert a.edf == pytest.approx(b.edf, rel=SAME)


@independent_on_purpose
@pytest.mark.parametrize("method", ["NCV", "QNCV", "REML"])
def test_the_search_ends_at_a_minimum(case, method):
    fit = case.fit("s(t, k=8) + s(x, k=6)", method=method)
    with score_function(fit) as (x, score):
        around = [score(x + step)[0] for step in 0.05 * np.r_[np.eye(len(x)), -np.eye(len(x))]]
    assert fit.converged and min(around) > fit.score - SAME * max(fit.scale, 1)


@independent_on_purpose
def test_a_straight_line(method):
    x = np.linspace(0, 1, 200)
    fit = gam("y ~ s(x)", {"x": x, "y": 2 * x + 0.3 * (-1) ** np.arange(200)}, method=method)
    assert fit.converged and fit.edf == pytest.approx(2, abs=0.01)


@independent_on_purpose
@pytest.mark.parametrize("extra", ["one", "I(2 * z)", "x"])
def test_a_redundant_column(sim, method, extra):
    with pytest.warns(GamWarning, match="rank deficient"):
        fit = gam(f"y ~ s(x) + z + {extra}", sim.assign(one=3.0), method=method)
    assert_same_fit(fit, gam("y ~ s(x) + z", sim, method=method))
    assert np.isfinite(fit.aic) and "s(x)" in str(fit.summary())


@independent_on_purpose
def test_badly_scaled_columns(sim, method):
    formula = "y ~ s(x) + z + v + t"
    scaled = sim.assign(z=sim["z"] * 1e9, v=sim["v"] * 1e-9, t=sim["t"] + 1e7)
    assert_same_fit(gam(formula, scaled, method=method), gam(formula, sim, method=method))


@independent_on_purpose
@pytest.mark.parametrize("term", ["s(x)", "s(x, bs='cr')", "s(x, bs='cc')", "te(x, z, k=4)"])
@pytest.mark.parametrize(("factor", "shift"), [(1e-6, 0), (1e6, 0), (1, 1e9)])
def test_the_units_of_x(sim, term, factor, shift):
    moved = sim.assign(x=sim["x"] * factor + shift)
    assert_same_fit(gam(f"y ~ {term}", moved), gam(f"y ~ {term}", sim))


@independent_on_purpose
@pytest.mark.parametrize("factor", [1e-8, 1e8])
@pytest.mark.parametrize("family", ["gaussian", "Gamma(log)", "Gamma"])
def test_the_units_of_y(sim, method, factor, family):
    method = "QNCV" if (family, method) == ("Gamma", "NCV") else method
    scaled, plain = (
        gam("size ~ s(x, k=6)", sim.assign(size=sim["size"] * c), family, method)
        for c in (factor, 1)
    )
    assert_same_fit(scaled, plain, factor)


@independent_on_purpose
def test_the_origin_of_y(sim, method):
    moved, plain = (gam("y ~ s(x)", sim.assign(y=sim["y"] + c), method=method) for c in (1e9, 0))
    assert moved.edf == pytest.approx(plain.edf, rel=SAME)
    assert moved.scale == pytest.approx(plain.scale, rel=SAME)


def test_the_units_of_the_weights(sim, method):
    heavy, light = (
        gam("y ~ s(t) + s(x)", sim, method=method, nei=nei.window(2), weights=sim["w"] * c)
        for c in (1000, 1)
    )
    assert_same_fit(heavy, light)
    assert_allclose(*(fit.predict(interval="confidence") for fit in (heavy, light)), atol=SAME)


@pytest.mark.parametrize(("level", "slope"), [(0, 0), (5, 0), (1, 2)])
def test_an_exact_fit(sim, method, level, slope):
    data = sim.assign(y=level + slope * sim["x"])
    fit = gam("y ~ s(x)", data, method=method, nei=nei.window(1))
    assert fit.converged and "s(x)" in str(fit.summary())
    for column in fit.predict(interval="confidence").T.to_numpy():
        assert_allclose(column, data["y"], atol=1e-8)


@pytest.mark.parametrize("family", ["poisson", "Gamma(log)"])
def test_a_constant_response(sim, method, family):
    fit = gam("y ~ s(x)", sim.assign(y=3), family, method)
    assert_allclose(fit.fitted, 3, rtol=1e-8)
    assert fit.converged and "s(x)" in str(fit.summary())


def test_more_coefficients_than_rows(sim, method):
    fit = gam("y ~ s(t, k=15) + s(x, k=15) + s(z, k=15)", sim[::12], method=method)
    assert len(fit.coef) > fit.n > fit.edf and fit.converged
    assert np.isfinite(fit.predict(sim, interval="confidence")).all(axis=None)


@pytest.mark.parametrize("formula", ["split ~ x", "split ~ s(x)", "none ~ g + s(x)"])
def test_separation(sim, method, formula):
    data = sim.assign(split=sim["x"] > 0.5, none=sim["event"] * (sim["g"] != "b"))
    with pytest.warns(GamWarning) as caught:
        fit = gam(formula, data, "binomial", method)
    assert any("separation" in str(warning.message) for warning in caught)
    band = fit.predict(interval="confidence")
    assert ((band >= 0) & (band <= 1)).all(axis=None)


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
def test_steep_but_overlapping(sim, method, link):
    data = sim.assign(y=sim["noise"] < expit(40 * (sim["x"] - 0.5)))
    assert gam("y ~ s(x)", data, f"binomial({link})", method).converged


def test_large_counts(sim, method):
    mu = 1e6 * np.exp(np.sin(3 * sim["x"]))
    fit = gam(
        "y ~ s(x, k=20)", sim.assign(y=np.random.default_rng(0).poisson(mu)), "poisson", method
    )
    assert fit.converged
    assert_allclose(fit.fitted, mu, rtol=3e-3)  # three standard deviations of one count


def test_a_histogram_with_empty_tails(method):
    counts, edges = np.histogram(np.random.default_rng(0).normal(size=5000), 100, (-10, 10))
    fit = gam("y ~ s(x, k=15)", pd.DataFrame({"x": edges[1:], "y": counts}), "poisson", method)
    assert fit.converged and fit.fitted.sum() == pytest.approx(5000, rel=1e-6)


@pytest.mark.parametrize("control", [{"max_iterations": 1}, {"max_newton": 1}])
def test_an_iteration_limit(sim, method, control):
    with pytest.warns(ConvergenceWarning, match="did not converge"):
        fit = gam("count ~ s(t) + s(x)", sim, "poisson", method, control=control)
    assert not fit.converged and "did not converge" in str(fit.summary())


@pytest.mark.parametrize(("days", "start"), [(28, 1096), (56, 730)])
def test_forecast_folds_find_a_cycle_beyond_the_ridge_of_their_score(days, start):
    """A half-smoothed cycle extrapolates worse than a straight line, which is a local minimum."""
    given = "temp_max ~ s(day, k=20, bs='cr')", datasets.load("seattle")
    periods = nei.forecast("day", days, start)
    fit = gam(*given, nei=periods)
    *curves, line = (gam(*given, nei=periods, sp=[sp]).score for sp in (0.1, 1, 10, 100, 1e9))
    assert fit.converged and fit.score <= min(curves) < 0.9 * line

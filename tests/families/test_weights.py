"""What a weight means in each family, and parameters that run away."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from gamncv import ConvergenceWarning, DataError, GamWarning, gam, load

i = np.arange(60)
COUNTS = pd.DataFrame(
    {"x": i / 59, "k": i * 7 % 5 + i // 10, "f": i * 3 % 7 + 1, "w": (i % 4 + 1) / 2}
)


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    d = pd.DataFrame({"x": rng.random(200), "w": rng.integers(1, 4, 200), "light": 1 / 200})
    mu = np.exp(np.sin(6 * d["x"]))
    return d.assign(
        y=np.log(mu) + rng.normal(0, 0.3, 200),
        size=rng.gamma(5, mu / 5),
        count=rng.poisson(3 * mu),
        even=rng.binomial(8, 0.5, 200),
        flat=rng.random(200),
        claims=rng.gamma(2.0 * rng.poisson(mu), 0.5),
    )


@pytest.mark.parametrize(
    ("method", "score"), [("REML", 126.69658855), ("ML", 124.75011779), ("GCV", 0.21440300)]
)
def test_weights_beside_cbind_count_copies_as_in_mgcv(method, score):
    """The answers are those of weights.R."""
    fit = gam("cbind(k, f) ~ x", COUNTS, "binomial", weights="w", method=method)
    found = fit.score, fit.aic, (fit.residuals("pearson") ** 2).sum()
    assert_allclose(found, [score, 253.50023558, 65.16025327], rtol=1e-6)


def test_the_trials_stay_the_trials(tmp_path):
    d = COUNTS.assign(w=4.0)
    plain = gam("cbind(k, f) ~ x", d, "binomial", method="REML")
    fit = gam("cbind(k, f) ~ x", d, "binomial", weights="w", method="REML")
    trials = d["k"] + d["f"]
    expected = stats.binom.ppf(0.9, trials, fit.fitted) / trials
    fit.save(tmp_path / "bare.gam", rows=False)
    for found in (
        fit.quantile(0.9),
        fit.quantile(0.9, d),
        fit.quantile(0.9, d, weights="w"),
        fit.quantile(0.9, d[["x"]], weights=trials),
        load(tmp_path / "bare.gam").quantile(0.9, d),
    ):
        assert_allclose(found, expected)
    assert_allclose(fit.residuals("quantile"), plain.residuals("quantile"), atol=1e-6)
    assert_allclose(fit.simulate(3, seed=1), plain.simulate(3, seed=1))
    band = fit.predict(d.assign(k=d["k"].where(i > 0)), interval="prediction")
    assert_allclose(band[1:], fit.predict(interval="prediction")[1:])
    assert np.isnan(band["upper"][0])
    with pytest.raises(DataError, match="no column 'k'.*trials as weights="):
        fit.simulate(1, d[["x", "w"]])


@pytest.mark.parametrize("method", ["REML", "GCV"])
@pytest.mark.parametrize("name", ["gaussian", "Gamma", "inverse.gaussian", "Tweedie"])
def test_precisions_have_no_units(data, name, method):
    family = f"{name}({'1.5, ' * (name == 'Tweedie')}link=log)"
    a, b = (
        gam("size ~ s(x, k=6)", data.assign(w=c * data["w"]), family, weights="w", method=method)
        for c in (1, 0.01)
    )
    assert_allclose([b.edf, b.aic, 100 * b.scale], [a.edf, a.aic, a.scale], rtol=1e-3)
    assert_allclose(b.quantile(0.9), a.quantile(0.9), rtol=1e-3)
    assert_allclose(b.residuals("quantile"), a.residuals("quantile"), atol=1e-2)


def test_the_aic_of_precisions_is_that_of_the_stated_distribution(data):
    fit = gam("size ~ x", data, "Gamma(link=log)", weights="w", method="GCV")
    shape = data["w"] / fit.scale
    fitness = stats.gamma.logpdf(data["size"], shape, scale=fit.fitted / shape).sum()
    assert fit.aic == pytest.approx(6 - 2 * fitness)


def test_a_tweedie_row_of_no_weight_has_no_distribution(data):
    data.loc[0, "w"] = 0
    fit = gam("claims ~ x", data, "Tweedie(1.5)", weights="w", method="GCV")
    for values in fit.simulate(1, seed=0)["sim_1"], fit.quantile(0.9), fit.cdf(1):
        assert values.isna().tolist() == [True] + [False] * 199


@pytest.mark.parametrize(
    ("formula", "family", "name"), [("y ~ s(x)", "scat", "sigma"), ("size ~ s(x)", "tw", "scale")]
)
def test_weights_that_sum_to_one_let_the_scale_run_away(data, formula, family, name):
    with pytest.warns(GamWarning) as seen:
        fit = gam(formula, data, family, weights="light", method="REML")
    (failure,) = (str(w.message) for w in seen if w.category is ConvergenceWarning)
    assert not fit.converged
    assert name in failure and "ran away" in failure and "by their mean" in failure


@pytest.mark.parametrize(
    ("formula", "family"), [("count ~ x", "poisson"), (["y ~ x", "~ 1"], "gaulss")]
)
def test_counts_that_sum_to_little_warn(data, formula, family):
    with pytest.warns(GamWarning, match="weights sum to 1 over 200 rows"):
        gam(formula, data, family, weights="light", method="REML")


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("tied ~ 1", "scat"),
        ("exp(x) ~ x", "tw"),
        ("I(1 + g + (x > 0.8)) ~ x", "ocat"),
        ("I(0.3 + 0.4 * g) ~ g", "betar"),
        (["split ~ g", "~ g"], "gaulss"),
    ],
)
def test_an_exact_fit_is_not_converged(data, formula, family):
    g = 1.0 * (data["x"] > 0.5)
    data = data.assign(g=g, tied=data["y"] * (data["x"] > 0.9), split=data["y"] * g)
    with pytest.warns(GamWarning) as seen:
        fit = gam(formula, data, family, method="REML")
    assert not fit.converged and any("ran away" in str(w.message) for w in seen)


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("even ~ x", "nb"),
        ("flat ~ x", "scat"),
        ("size ~ s(x)", "tw"),
        ("I(x + y / 1e5) ~ x", "scat"),
    ],
)
def test_sound_limits_and_distant_optima_are_converged(data, formula, family):
    assert gam(formula, data, family, method="REML").converged

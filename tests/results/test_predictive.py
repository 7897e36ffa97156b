"""The fitted distribution of the response: intervals, draws, quantiles and residuals."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from gamncv import DataError, GamError, gam
from tests.support import EVERY_CASE, independent_on_purpose, simulated

NO_DISTRIBUTION = ["quasipoisson", "quasibinomial", "elf", "loss"]
DISTRIBUTIONS = [name for name in EVERY_CASE if name not in NO_DISTRIBUTION]


@cache
def fitted(name):
    case = EVERY_CASE[name]
    method = "REML" if case.family.has_likelihood else "NCV"
    return case.fit("s(t, bs='cr', k=6) + x", method=method, sp=[30.0] * (1 + case.later_smooths))


@pytest.mark.parametrize("name", DISTRIBUTIONS)
def test_draws_quantiles_and_the_cdf_agree(sim, name):
    fit, rows = fitted(name), sim.iloc[[10, 150, 300]]
    draws, q = fit.simulate(4000, rows, seed=0), fit.quantile([0.1, 0.8], rows)
    for p in q:
        chance = fit.cdf(q[p], rows)
        assert (chance > p - 1e-8).all() and (fit.cdf(q[p] - 1e-6, rows) < p).all()
        assert_allclose(draws.le(q[p], axis=0).mean(axis=1), chance, atol=0.032)  # 4 errors at most


@pytest.mark.parametrize("name", DISTRIBUTIONS)
def test_a_prediction_interval_holds_its_share_of_new_responses(sim, name):
    fit, rows = fitted(name), sim[::40]
    band = fit.predict(rows, interval="prediction", level=0.8)
    lower, upper = band["lower"], band["upper"]
    # With 400 rows the error in the predictors is small, so the tails are close to their 10%.
    assert (fit.cdf(lower - 1e-6, rows) < 0.11).all() and (fit.cdf(lower, rows) > 0.08).all()
    assert (fit.cdf(upper, rows) > 0.89).all() and (fit.cdf(upper - 1e-6, rows) < 0.92).all()


@pytest.mark.parametrize("name", DISTRIBUTIONS)
def test_quantile_residuals_of_the_right_model_are_normal(sim, name):
    case = EVERY_CASE[name]
    sim[case.response] = fitted(name).simulate(seed=1)["sim_1"]
    fit = case.fit("s(t, bs='cr', k=6) + x", sim, method="REML", sp=fitted(name).sp)
    residuals = fit.residuals("quantile")
    assert stats.kstest(residuals, "norm").pvalue > 0.01
    assert residuals.equals(fit.residuals("quantile"))
    random = fit.family.discrete or name in ("tw", "Tweedie")
    assert np.allclose(residuals, fit.residuals("quantile", seed=1)) != random


@independent_on_purpose
def test_quantile_residuals_expose_the_wrong_model(sim):
    residuals = gam("overdispersed ~ x", sim, "poisson").residuals("quantile")
    assert stats.kstest(residuals, "norm").pvalue < 1e-3


def test_a_weighted_gaussian_in_closed_form(sim):
    fit, rows = gam("y ~ s(t, k=6)", sim, weights="w"), sim.head(8)
    (mu, se), sd = fit.predict(rows, se_fit=True), np.sqrt(fit.scale / rows["w"])
    band = fit.predict(rows, interval="prediction")
    assert_allclose(band.T, [mu, *stats.norm.interval(0.95, mu, np.hypot(se, sd))])
    assert_allclose(fit.cdf("y", rows), stats.norm.cdf(rows["y"], mu, sd))
    assert_allclose(fit.quantile(0.3, rows, weights=9), stats.norm.ppf(0.3, mu, fit.scale**0.5 / 3))
    assert_allclose(fit.residuals("quantile"), fit.residuals("scaled.pearson"), atol=1e-9)


@pytest.mark.parametrize(
    ("formula", "family", "law"),
    [
        ("count ~ x", "poisson", lambda eta, _: stats.poisson(np.exp(eta[0]))),
        (
            "size ~ x",
            "Gamma(log)",
            lambda eta, phi: stats.gamma(1 / phi, scale=phi * np.exp(eta[0])),
        ),
        (["y ~ x", "~ x"], "gaulss(b=0)", lambda eta, _: stats.norm(eta[0], np.exp(eta[1]))),
    ],
)
def test_an_interval_allows_for_the_error_in_the_predictors(sim, formula, family, law):
    rows = sim.head(20 * np.size(formula))  # few for each predictor, so that the error matters
    fit, new = gam(formula, rows, family, "REML"), {"x": [1.5]}
    beta = np.random.default_rng(0).multivariate_normal(fit.coef, fit.vcov(), 100_000)
    mixture = law((beta.reshape(len(beta), -1, 2) @ [1, 1.5]).T, fit.scale)
    _, lower, upper = fit.predict(new, interval="prediction").iloc[0]
    for end, p in (lower, 0.025), (upper, 0.975):
        # The Monte Carlo error is below 5e-4.
        assert mixture.cdf(end - 1e-9).mean() - 1e-3 < p < mixture.cdf(end).mean() + 1e-3
    assert upper > fit.quantile(0.975, new).iloc[0]


@independent_on_purpose
def test_binomial_draws_are_shares_of_the_trials(sim):
    fit, rows = gam("share ~ x", sim, "binomial", weights="w"), sim.head(8)
    successes = fit.simulate(50, rows, seed=0).mul(rows["w"], axis=0)
    assert_allclose(successes, successes.round(), atol=1e-12)
    expected = stats.binom.ppf(0.7, 20, fit.predict(rows)) / 20
    assert_allclose(fit.quantile(0.7, rows, weights=20), expected)
    with pytest.raises(DataError, match="weights="):
        fit.simulate(1, rows[["x"]])


def test_a_seed_repeats_the_draws():
    first, same, other = (fitted("nb").simulate(2, seed=seed) for seed in (1, 1, 2))
    assert list(first) == ["sim_1", "sim_2"] and first.equals(same) and not first.equals(other)


@pytest.mark.parametrize(
    "ask",
    [
        lambda fit, rows: fit.predict(rows, interval="prediction"),
        lambda fit, rows: fit.simulate(2, rows),
        lambda fit, rows: fit.cdf([1, 2, 3], rows),
        lambda fit, rows: fit.quantile(0.5, rows),
        lambda fit, rows: fit.return_level(50, rows),
    ],
    ids=["interval", "simulate", "cdf", "quantile", "return_level"],
)
def test_a_gap_spoils_only_its_row(sim, ask):
    rows = sim.head(3).set_axis(list("abc")).assign(x=[0.2, np.nan, 0.7])
    missing = pd.DataFrame(ask(fitted("gevlss"), rows)).isna().mean(axis=1)
    assert missing.to_dict() == {"a": 0, "b": 1, "c": 0}


@independent_on_purpose
def test_return_levels(sim):
    fit = gam(["maximum ~ x", "~ 1", "~ 1"], sim, "gevlss", "QNCV")

    def level(b, period):
        xi = 1.5 * stats.logistic.cdf(b[3]) - 1
        return stats.genextreme.isf(1 / period, -xi, b[0] + 0.3 * b[1], np.exp(b[2]))

    found, b = fit.return_level([10, 100], {"x": [0.3]}), fit.coef.to_numpy()
    draws = np.random.default_rng(0).multivariate_normal(b, fit.vcov(), 50_000).T
    for period in 10, 100:
        row = found.loc[period].iloc[0]
        slope = np.array([level(b + h, period) - level(b - h, period) for h in 1e-5 * np.eye(4)])
        assert row["fit"] == pytest.approx(level(b, period), rel=1e-10)
        assert row["se"] == pytest.approx(np.sqrt(slope @ fit.vcov() @ slope) / 2e-5, rel=1e-6)
        ends = row[["lower", "upper"]].to_numpy()
        assert_allclose(
            (level(draws, period) < ends[:, None]).mean(axis=1), [0.025, 0.975], atol=0.005
        )
        assert row["upper"] - row["fit"] > row["fit"] - row["lower"]
    assert fit.return_level(100, {"x": [0.3]}).equals(found.loc[100])


@pytest.mark.parametrize("name", NO_DISTRIBUTION)
def test_a_family_without_a_distribution_says_so(name):
    fit = fitted(name)
    for ask in (
        fit.simulate,
        lambda: fit.cdf(1),
        lambda: fit.quantile(0.5),
        lambda: fit.residuals("quantile"),
        lambda: fit.predict(interval="prediction"),
    ):
        with pytest.raises(GamError, match="does not state a distribution"):
            ask()


@pytest.mark.parametrize(
    ("name", "ask", "message"),
    [
        ("nb", lambda fit: fit.quantile(95), "between 0 and 1"),
        ("nb", lambda fit: fit.quantile([]), "between 0 and 1"),
        ("nb", lambda fit: fit.simulate(0), "nsim"),
        ("nb", lambda fit: fit.simulate(2.5), "nsim"),
        ("nb", lambda fit: fit.cdf([1, 2]), "400 numbers"),
        ("nb", lambda fit: fit.cdf("absent", simulated()), "numeric column"),
        ("nb", lambda fit: fit.return_level(100), "gevlss"),
        ("nb", lambda fit: fit.predict(type="link", interval="prediction"), "type='response'"),
        ("nb", lambda fit: fit.predict(interval="prediction", level=95), "level"),
        ("gaussian", lambda fit: fit.simulate(weights=0), "positive"),
        ("gevlss", lambda fit: fit.return_level(1), "more than 1 block"),
    ],
)
def test_refusals(name, ask, message):
    with pytest.raises(GamError, match=message):
        ask(fitted(name))


@independent_on_purpose
def test_a_row_without_a_precision_has_no_draws(sim):
    sim["w"] = (sim.index > 0) * 1.0
    draws = gam("y ~ x", sim, weights="w").simulate(2, seed=0)
    assert draws.isna().sum().tolist() == [1, 1] and draws.loc[0].isna().all()


def test_pearson_residuals_of_a_beta_model_have_the_familys_variance():
    y = np.random.default_rng(0).beta(4, 6, 200)
    fit = gam("y ~ 1", {"y": y}, "betar", "REML")
    mu, theta = fit.fitted[0], fit.theta["theta"]
    expected = (y - mu) / np.sqrt(mu * (1 - mu) / (1 + theta))
    np.testing.assert_allclose(fit.residuals("pearson"), expected)

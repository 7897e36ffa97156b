"""Means over a population of groups, and with or over a process."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.special import expit, logsumexp
from scipy.stats import norm

from gamncv import GamError, GamWarning, gam, gamm, load
from gamncv.results.averages import normal_nodes
from tests.series import autoregression
from tests.support import independent_on_purpose, simulated

NUMBERS = ["estimate", "se", "lower", "upper"]
NEW, OLD = {"arm": 1}, {"arm": 0}


@cache
def trial():
    rng, (who, visit) = np.random.default_rng(1), np.indices((80, 5)).reshape(2, -1)
    eta = -2 + who % 2 - 0.3 * visit + 2.5 * rng.normal(size=80)[who]
    data = pd.DataFrame(
        {"id": who, "visit": visit, "arm": who % 2, "y": rng.binomial(1, expit(eta))}
    )
    return data, gam("y ~ arm + visit + (1 | id)", data, "binomial", method="ML", nAGQ=21)


@pytest.mark.parametrize("sd", [0, 0.3, 1, 4, 12])
def test_the_quadrature_is_accurate_at_any_spread(sd):
    z, shares = normal_nodes(np.full((1, 1, 1), float(sd)))
    for eta in -6, 0.5:
        wanted = quad(lambda x, eta=eta: expit(eta + sd * x) * norm.pdf(x), -9, 9, limit=200)[0]
        assert_allclose(expit(eta + sd * z[0]) @ shares, wanted, rtol=1e-5)
    assert_allclose(np.exp(sd * z[0]) @ shares, np.exp(sd**2 / 2), rtol=1e-6)


def test_errors_are_those_of_the_marginal_likelihood_in_all_its_parameters():
    (data, fit), z = trial(), np.linspace(-7, 7, 281)
    X, shares = fit.predict(type="lpmatrix").to_numpy()[:, :3], norm.pdf(z) / norm.pdf(z).sum()

    def loglik(x):
        eta = (X @ x[:3])[:, None] + np.exp(x[3]) * z
        each = (data["y"].to_numpy()[:, None] * eta - np.logaddexp(0, eta)).reshape(80, 5, -1)
        return logsumexp(each.sum(axis=1), axis=1, b=shares).sum()

    def risks(x):
        eta = x[0] + x[2] * X[:, 2:] + np.exp(x[3]) * z
        new, old = ((expit(eta + b) @ shares).mean() for b in (x[1], 0))
        return np.array([old, new - old])

    x, h = (
        np.r_[fit.coef[:3], np.log(fit.variance_components()["std_dev"].iloc[0])],
        1e-3 * np.eye(4),
    )
    H = [
        [loglik(x + a + b) - loglik(x + a - b) - loglik(x - a + b) + loglik(x - a - b) for a in h]
        for b in h
    ]
    G = np.array([risks(x + a) - risks(x - a) for a in h]).T / 2e-3
    se = np.sqrt(np.vecdot(G @ np.linalg.inv(np.array(H) / -4e-6), G))
    for draws, tolerance in (None, 0.01), (400, 0.12):
        options = {"population": True, "draws": draws}
        found = pd.concat([fit.average(at=OLD, **options), fit.contrast(NEW, OLD, **options)])
        assert_allclose(found["estimate"], risks(x), rtol=1e-6)
        assert_allclose(found["se"], se, rtol=tolerance)
    assert abs(fit.average(population=True)["estimate"].item() - data["y"].mean()) < 0.01
    assert fit.average(exclude="(1 | id)")["estimate"].item() < data["y"].mean() / 2


@pytest.mark.filterwarnings("ignore:The estimates are biased")
def test_a_mean_that_misses_the_observed_one_is_warned_of():
    rng, who = np.random.default_rng(0), np.arange(1000).repeat(5)
    data = {"id": who, "y": rng.binomial(1, expit(-3 + 4 * rng.normal(size=1000)[who]))}
    laplace, exact = (gam("y ~ (1 | id)", data, "binomial", "ML", nAGQ=n) for n in (1, 21))
    with pytest.warns(GamWarning, match="was observed. Laplace's"):
        laplace.average(population=True)
    with pytest.warns(GamWarning, match="was observed. At the joint mode"):
        exact.update(nAGQ=0, data=data).average(population=True)
    with pytest.warns(GamWarning, match="was observed. Each group's"):
        exact.average()
    assert_allclose(exact.average(population=True)["estimate"], data["y"].mean(), rtol=0.01)


@pytest.mark.filterwarnings("ignore:The estimates are biased", "ignore:.*At the joint mode")
def test_saved_fits_keep_the_errors_of_their_variances(tmp_path):
    data = trial()[0]
    plain = gam("y ~ arm + s(factor(id), bs='re')", data, "binomial", method="REML")
    for fit in trial()[1], plain:
        for rows in True, False:
            fit.save(tmp_path / "fit.gam", rows=rows)
            found = load(tmp_path / "fit.gam").average(data.drop(columns="id"), population=True)
            pd.testing.assert_frame_equal(found, fit.average(population=True))


def test_the_errors_of_variances_are_found_again_or_their_lack_is_told(tmp_path):
    data, fit = trial()
    for rows in True, False:
        fit.save(tmp_path / f"{rows}.gam", rows=rows)
    whole, bare = (load(tmp_path / f"{rows}.gam") for rows in (True, False))
    for older in whole, bare:
        del vars(older._estimate)["variance_errors"]
    wanted = fit.average(population=True)[NUMBERS]
    assert_allclose(whole.average(population=True)[NUMBERS], wanted, rtol=1e-3)
    with pytest.warns(GamWarning, match="take those as known"):
        assert_allclose(bare.average(data, population=True)["estimate"], wanted["estimate"])


@pytest.mark.filterwarnings("ignore::gamncv.GamWarning")
@pytest.mark.parametrize("random", ["(1 + x | id) + (1 | g)", "s(x, id, bs='fs', k=3)"])
def test_a_log_link_adds_half_of_each_rows_variance(random):
    data = simulated()
    data["count"] *= 1 + pd.factorize(data["id"])[0] % 3 * (data["x"] > 0.4)
    fit = gam(f"count ~ x + {random}", data, "poisson", method="REML")
    labels = [term.label for term in fit._estimate.model.design.terms if term.groups]

    def mean(rows):
        eta, wide = fit.predict(rows, "link", True, exclude=labels, between_groups=True)
        narrow = fit.predict(rows, "link", True, exclude=labels)[1]
        return np.exp(eta + (wide**2 - narrow**2) / 2).mean()

    assert_allclose(fit.average(population=True)["estimate"], mean(data))
    slope = (mean(data.assign(x=data.x + 1e-5)) - mean(data.assign(x=data.x - 1e-5))) / 2e-5
    assert_allclose(fit.slopes("x", population=True)["estimate"], slope, rtol=1e-5)


@pytest.mark.filterwarnings("ignore::gamncv.GamWarning")
def test_random_effects_in_two_predictors_are_integrated_together():
    data, rng = simulated(), np.random.default_rng(0)
    formulas = ["choice ~ x + s(id, bs='re')", "~ x + s(id, bs='re')"]
    fit = gam(formulas, data, "multinom(K=2)", method="REML", sp=[1.0, 0.5])
    eta = fit.predict(data[:3], "link", exclude=["s(id)", "s.1(id)"]).to_numpy()
    sd = fit.variance_components()["std_dev"].to_numpy()[:2]
    odds = np.exp(np.pad(eta + sd * rng.normal(size=(40_000, 3, 2)), [(0, 0), (0, 0), (1, 0)]))
    wanted = (odds / odds.sum(axis=2, keepdims=True)).mean(axis=(0, 1))
    assert_allclose(fit.average(data[:3], population=True)["estimate"], wanted, atol=0.004)


@independent_on_purpose
def test_nothing_is_integrated_on_a_linear_scale_and_a_pole_is_refused():
    fit = gam("y ~ x + (1 | id)", simulated(), method="REML")
    pd.testing.assert_frame_equal(fit.average(population=True), fit.average(exclude="(1 | id)"))
    with pytest.raises(GamError, match="integrated over"):
        fit.average(at={"id": "u1"}, population=True)
    with pytest.raises(GamError, match="does not exist"):
        gam("size ~ s(id, bs='re')", simulated(), "Gamma", sp=[1.0]).average(population=True)


@cache
def series():
    rng = np.random.default_rng(0)
    u, on = autoregression(rng, 300, 0.8), np.arange(300) // 10 % 2
    return pd.DataFrame({"t": range(300), "arm": on, "y": u + on, "count": rng.poisson(np.exp(u))})


def test_a_latent_process_is_added_integrated_over_or_warned_of():
    data = series()
    fit = gamm("count ~ arm", data, "poisson", correlation="corAR1(form=~t)")
    with pytest.warns(GamWarning, match="latent process at zero"):
        at_zero = fit.average()["estimate"].item()
    sd = fit.correlation_parameters().loc["std_dev", "estimate"]
    assert_allclose(fit.average(population=True)["estimate"], at_zero * np.exp(sd**2 / 2))

    # With a flat prior on the intercept, the posterior of this total is Gamma(sum of counts, 1).
    total, counted = fit.average(total=True, process=True).iloc[0], data["count"].sum()
    assert abs(total["estimate"] - counted) < 0.3 * np.sqrt(counted)
    assert_allclose(total["se"], np.sqrt(counted), rtol=0.25)
    ratio = fit.contrast(NEW, OLD, True, process=True, draws=300).iloc[0]
    assert_allclose(ratio["estimate"], np.exp(fit.coef["arm"]))
    assert_allclose(ratio["se"] / ratio["estimate"], fit.confint().loc["arm", "se"], rtol=0.15)


def test_a_gaussian_process_gives_the_error_of_kriging():
    data = series()
    fit = gamm("y ~ arm", data[:290], correlation="corExp(form=~t, nugget=TRUE)")
    mean, se = fit.predict(data[290:], process=True, se_fit=True)
    found = fit.average(data[290:], by="t", process=True, draws=2000)
    assert_allclose(found["estimate"], mean)
    assert_allclose(found["se"], se, rtol=0.06)
    moved = fit.average(data[290:291], at={"t": range(290, 300)}, process=True, draws=20)
    assert_allclose(moved["estimate"], mean)

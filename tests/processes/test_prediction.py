"""Kriging, forecasts, draws and cross validation, against dense algebra."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from gamncv import compare, gam, gamm, nei
from gamncv.inference import held_out
from tests.processes.dense import SHAPES, among, between, fixed, laplace_mode, model_matrix, rows

TEXTS = list(SHAPES)
KNOWN, NEW = rows()
AR, ARMA, FIELD, SYMMETRIC = TEXTS[1], TEXTS[3], TEXTS[7], TEXTS[-1]


@cache
def gaussian(text):
    return gamm("y ~ s(x, k=5)", KNOWN, correlation=fixed(text), method="REML", weights="w")


@cache
def counts(text):
    return gamm("count ~ z", KNOWN, "poisson", fixed(text))


def kriged(fit, text, known, new, weights=True):
    """The mean, and the covariance of new responses, whose process alone has `between`'s."""
    s, s_new = (x.w.to_numpy() ** (-0.5 * weights) for x in (known, new))
    c = between(text, new, known)
    K = np.linalg.solve(among(text, known), c.T).T
    weighted, X = s_new[:, None] * K / s, model_matrix(fit, known)
    L = model_matrix(fit, new) - weighted @ X
    mean = L @ fit.coef + weighted @ known.y
    V = fit.scale * np.outer(s_new, s_new) * (among(text, new) - K @ c.T)
    return mean, V + L @ fit.vcov().to_numpy() @ L.T


@pytest.mark.parametrize("text", TEXTS)
def test_gaussian_kriging(text):
    fit = gaussian(text)
    mean, V = kriged(fit, text, KNOWN, NEW)
    nugget = fit.scale * (1 - between(text, NEW, NEW).diagonal()) / NEW.w
    found, se = fit.predict(NEW, process=True, se_fit=True)
    assert_allclose(found, mean, atol=1e-5)
    assert_allclose(se**2, V.diagonal() - nugget, atol=1e-5)
    band = fit.predict(NEW, process=True, interval="prediction", level=0.9)
    assert_allclose((band.upper - band.fit) ** 2, 1.644854**2 * V.diagonal(), atol=1e-4)
    assert_allclose(fit.predict(process=True), fit.predict(KNOWN, process=True), atol=1e-9)
    assert_allclose(fit.predict(NEW), model_matrix(fit, NEW) @ fit.coef)


def test_a_large_field_is_kriged_from_its_nearest_sites():
    known, new = rows(1200)
    fit = gamm("y ~ x", known, correlation=fixed(FIELD))
    mean, V = kriged(fit, FIELD, known, new, weights=False)
    found, se = fit.predict(new, process=True, se_fit=True)
    assert_allclose(found, mean, atol=0.05 * np.sqrt(V.diagonal().mean()))
    assert_allclose(se**2, V.diagonal(), rtol=0.01, atol=1e-9)


@pytest.mark.parametrize("text", [TEXTS[0], AR])
def test_the_next_visit_of_one_of_many_subjects(text):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"g": np.arange(1500) // 3, "t": np.arange(1500) % 3, "w": 1.0})
    data["y"] = rng.normal(size=500)[data.g] + rng.normal(size=1500)
    fit = gamm("y ~ t + (1 | g)", data, correlation=fixed(text), method="REML")
    assert fit._estimate.model.elimination
    mean, V = kriged(fit, text, data, new := data[2:30:3].assign(t=3))
    band = fit.predict(new, process=True, interval="prediction")
    assert_allclose(band.fit, mean, atol=1e-8)
    assert_allclose(band.upper - band.fit, 1.959964 * np.sqrt(V.diagonal()), 1e-6)


@pytest.mark.parametrize("text", TEXTS)
def test_a_latent_process(text):
    fit = counts(text)
    X, variance = model_matrix(fit), fit.correlation_parameters().estimate["std_dev"] ** 2
    C, c = variance * among(text, KNOWN), variance * between(text, NEW, KNOWN)
    u, loglik = laplace_mode(X, KNOWN["count"].to_numpy(), C, fit.coef.to_numpy())
    assert fit.marginal_loglik == pytest.approx(loglik, abs=1e-4)
    assert fit.loglik == pytest.approx(loglik, abs=1e-4)
    found, se = fit.predict(NEW, "link", se_fit=True, process=True)
    assert_allclose(found, model_matrix(fit, NEW) @ fit.coef + c @ np.linalg.solve(C, u), atol=1e-4)
    # Universal kriging of the working response, which takes the variance as known.
    P = np.linalg.inv(C + np.diag(np.exp(-X @ fit.coef - u)))
    L = model_matrix(fit, NEW) - c @ P @ X
    V = variance * between(text, NEW, NEW) - c @ P @ c.T + L @ np.linalg.solve(X.T @ P @ X, L.T)
    assert_allclose(se, np.sqrt(V.diagonal()), rtol=0.04)


@pytest.mark.parametrize("text", [AR, ARMA, FIELD, SYMMETRIC])
class TestDraws:
    def test_given_the_data(self, text):
        fit = gaussian(text)
        draws = fit.simulate(4000, NEW, seed=0, process=True, uncertainty=True).to_numpy()
        mean, V = kriged(fit, text, KNOWN, NEW)
        assert_allclose(draws.mean(axis=1), mean, atol=0.07 * np.sqrt(V.max()))
        assert_allclose(np.cov(draws), V, atol=0.08 * V.max())

    def test_afresh(self, text):
        fit, some = gaussian(text), KNOWN.sort_values("t")[:12]
        draws = fit.simulate(4000, some, seed=0, process="new").to_numpy()
        errors = (draws - fit.predict(some).to_numpy()[:, None]) * np.sqrt(some[["w"]].to_numpy())
        assert_allclose(errors @ errors.T / 4000 / fit.scale, among(text, some), atol=0.08)

    def test_of_counts_fill_their_prediction_intervals(self, text):
        fit = counts(text)
        draws = fit.simulate(3000, NEW, seed=0, process=True, uncertainty=True)
        band = fit.predict(NEW, process=True, interval="prediction", level=0.8)
        assert_allclose(draws.quantile(0.9, axis=1), band.upper, rtol=0.1, atol=1)


def test_draws_under_a_negative_correlation_within_groups():
    data = KNOWN.assign(g=np.arange(90) // 3)
    fit = gamm("y ~ 1", data, correlation="corCompSymm(-0.4, form=~1|g, fixed=TRUE)")
    draws = fit.simulate(4000, data[:4], seed=0, process="new")
    assert_allclose(np.corrcoef(draws)[0], [1, -0.4, -0.4, 0], atol=0.06)


def test_without_the_data_a_latent_process_widens_the_distribution():
    fit, row = counts(FIELD), NEW[:1]
    draws, std_dev = (
        fit.simulate(20_000, row, seed=0),
        fit.correlation_parameters().estimate.iloc[0],
    )
    expected = fit.predict(row).item() * np.exp(std_dev**2 / 2)
    assert draws.to_numpy().mean() == pytest.approx(expected, abs=3 * draws.to_numpy().std() / 141)
    assert fit.cdf(5, row).item() == pytest.approx((draws <= 5).to_numpy().mean(), abs=0.02)
    assert fit.quantile(0.9, row).item() == pytest.approx(np.quantile(draws, 0.9), abs=1)


def test_the_uncertainty_of_a_fit_without_a_process():
    fit, far = gam("y ~ x", KNOWN), {"x": [100, 200]}
    draws = fit.simulate(3000, far, seed=0, uncertainty=True)
    assert_allclose(draws.var(axis=1), fit.predict(far, se_fit=True)[1] ** 2 + fit.scale, 0.1)
    assert np.corrcoef(draws)[0, 1] > 0.5


@pytest.mark.parametrize("largest", [300, 0])
@pytest.mark.parametrize("text", [TEXTS[0], AR, ARMA, FIELD, SYMMETRIC])
def test_cross_validation_equals_refits(text, largest, monkeypatch):
    monkeypatch.setattr(held_out, "LARGEST_STACKED", largest)
    fit, plain, loss = gaussian(text), gam("y ~ x", KNOWN, weights="w"), 0
    data = KNOWN.assign(block=KNOWN.t // 50)
    for block in data.block.unique():
        out = data.block == block
        weights = data.w * ~out  # which keeps the basis
        again = fit.update(sp=fit.sp, weights=weights)
        found = again.predict(data[out], process=True, weights=data.w[out])
        loss += data.w[out] @ (data.y[out] - found) ** 2
    table = compare(process=fit, plain=plain, nei=nei.groups("block"), data=data)
    assert table.ncv["process"] == pytest.approx(loss, rel=1e-5)


@pytest.mark.parametrize("largest", [300, 0])
def test_cross_validation_of_a_latent_process_is_near_refits(largest, monkeypatch):
    monkeypatch.setattr(held_out, "LARGEST_STACKED", largest)
    fit, y = counts.__wrapped__(FIELD), KNOWN["count"].to_numpy()
    C = fit.correlation_parameters().estimate["std_dev"] ** 2 * among(FIELD, KNOWN)
    X, expected = model_matrix(fit), []
    wide = C + 1e3 * X @ X.T  # the coefficients are refitted too
    for i in range(8):
        rest = np.arange(90) != i
        own, c = wide[np.ix_(rest, rest)], wide[i, rest]
        u = laplace_mode(X[rest], y[rest], own, np.zeros(2))[0]
        variance = wide[i, i] - c @ np.linalg.solve(own + np.diag(np.exp(-u)), c)
        expected.append(np.exp(c @ np.linalg.solve(own, u) + variance / 2))
    assert_allclose(fit.cv_predictions[:8], expected, rtol=0.06)
    assert np.isfinite(fit.ncv_score)

"""Averaging over the correlation, Hotelling's correction, and neighbourhoods too narrow."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import expit

from gamncv import GamWarning, gam, load, nei
from gamncv.inference.averaging import RHO_GRID, Moments, WorkingModel
from gamncv.nei.sites import Sites
from tests.series import FORMULA, series


def test_the_average_over_sp_is_that_of_dense_fits():
    data, reach, nugget = series(0.7, 120), 3.0, 0.2
    estimate = gam(FORMULA, data, method="REML")._estimate
    with estimate.problem() as problem:
        sites = Sites(data[["t"]].to_numpy(float), np.zeros(120, int))
        working = WorkingModel.of(problem, sites, estimate.optimum.fit.beta, np.zeros(0))
        found = working.given(np.log([reach, nugget / (1 - nugget)]), None)
        X, S = working.columns[:, :-1], np.diag(problem.penalty.diagonals[0])
    C = (1 - nugget) * np.exp(-abs(sites.points - sites.points.T) / reach) + nugget * np.eye(120)
    P, y, points = np.linalg.inv(C), data["y"].to_numpy(), []
    information = X.T @ P @ X
    for rho in found.rho[0] + RHO_GRID[::2] / 2:
        V = np.linalg.inv(information + np.exp(rho) * S)
        beta, F = V @ X.T @ P @ y, V @ information
        squares = y @ P @ (y - X @ beta)
        score = 118 * np.log(squares) - np.linalg.slogdet(V)[1] - 18 * rho
        log_weight = 2 * np.log(np.trace(F - F @ F)) - score / 2
        zero, scale = np.zeros(1), squares / 116
        points.append(Moments(log_weight, zero, zero, scale, information, beta, scale * V))
    wanted = Moments.mixture(points)
    np.testing.assert_allclose(X @ found.beta, X @ wanted.beta, atol=1e-3)
    np.testing.assert_allclose(*(np.diag(X @ m.covariance @ X.T) for m in (found, wanted)), 0.02)


def test_a_smooths_likelihood_ratio_is_that_of_dense_mixed_models():
    data = series(0.7, 120).eval("y = y - 0.8 * f").assign(z=np.cos(np.arange(120)))
    estimate = gam(FORMULA + " + s(z, k=5)", data, method="REML")._estimate
    own = estimate.coordinates.positions(estimate.model.design.terms[1].columns)
    with estimate.problem() as problem:
        sites = Sites(data[["t"]].to_numpy(float), np.zeros(120, int))
        working = WorkingModel.of(problem, sites, estimate.optimum.fit.beta, np.zeros(0))
        points = [working.given(np.array([log_range, -1.0]), None) for log_range in (0.5, 1.5)]
        found = [working.profile(point, own, np.zeros(2)) for point in points]
        X, S, y = working.columns[:, :-1], problem.penalty.diagonals, data["y"].to_numpy()
    fixed, nugget, wanted = ~S.any(axis=0), expit(-1), []
    F, prior = X[:, fixed], np.divide(1, S, out=0 * S, where=S > 0)
    for point, (_, slope, variance) in zip(points, found, strict=True):
        C = (1 - nugget) * np.exp(-abs(sites.points - sites.points.T) / np.exp(point.t[0]))
        C += nugget * np.eye(120) + (X * prior[1]) @ X.T / np.exp(point.rho[1])
        for sp in np.exp(RHO_GRID[40]), np.exp(RHO_GRID[46]), np.inf:
            P = np.linalg.inv(C + (X * prior[0]) @ X.T / sp)
            V = np.linalg.inv(F.T @ P @ F)
            beta = V @ F.T @ P @ y
            squares = y @ P @ (y - F @ beta)
            wanted.append(np.linalg.slogdet(P)[1] + np.linalg.slogdet(V)[1] - 117 * np.log(squares))
        assert slope == pytest.approx(beta[1])
        assert variance == pytest.approx(squares / 115 * V[1, 1])
    log_weights = np.ravel([profile[0][[40, 46, -1]] for profile in found])
    np.testing.assert_allclose(2 * np.diff(log_weights), np.diff(wanted), atol=1e-6)


def test_an_averaged_smooth_is_found_in_signal_and_not_in_noise():
    data = series(0.8)
    signal, shifted, noise = (
        gam(FORMULA, data.eval(f"y = {y}"), nei=nei.auto("t")).anova()["p_value"].iloc[0]
        for y in ("y", "y + 1e6", "y - f")
    )
    assert signal < 1e-3 and noise > 0.05
    assert shifted == pytest.approx(signal, rel=1e-3)


def test_smooths_without_a_null_space_or_without_a_penalty_are_tested():
    data = series(0.8, 400).assign(z=np.arange(400) * 0.618 % 1, v=np.arange(400) * 0.414 % 1)
    fit = gam("y ~ s(x, k=6, fx=TRUE) + s(z, bs='cc') + s(v, bs='ts')", data, nei=nei.auto("t"))
    table = fit.summary().smooth
    np.testing.assert_allclose(table["ref_df"], [5, 0.35, 0.35])
    assert table["p_value"].iloc[0] < 1e-3
    assert table["p_value"].iloc[1:].between(0.05, 1).all()


def test_bands_cover_under_strong_correlation():
    covered = []
    for seed in range(12):
        data = series(0.9, 500, seed).eval("y = f + (y - f) / 2")
        band = gam(FORMULA, data, nei=nei.auto("t")).predict(interval="confidence")
        covered.append(data["f"].between(band["lower"], band["upper"]).mean())
    assert np.mean(covered) > 0.9


def test_the_summary_says_that_the_fit_was_averaged(tmp_path):
    fit = gam(FORMULA, series(0.8), nei=nei.auto("t"))
    assert "Covariance: averaged" in (text := str(fit.summary()))
    assert "nugget" in text
    assert fit.vcov().equals(fit.vcov("averaged"))
    alone = gam(FORMULA, series(0.8), nei=fit.nei)
    assert fit.score == pytest.approx(alone.score)
    assert 0 < abs(fit.fitted - alone.fitted).max() < 0.5
    fit.save(tmp_path / "fit.gam")
    assert str(load(tmp_path / "fit.gam").summary()) == text


@pytest.mark.parametrize("options", [{"gamma": 1.4}, {"sp": [10.0]}, {"method": "REML"}])
def test_a_users_own_smoothness_is_not_averaged_away(options):
    fit = gam(FORMULA, series(0.8), nei=nei.auto("t"), **options)
    np.testing.assert_allclose(fit.coef, gam(FORMULA, series(0.8), nei=fit.nei, **options).coef)


def test_a_test_has_the_sandwichs_degrees_of_freedom():
    fit = gam("y ~ x", series(0.6, 210).eval("y = y - f"), nei=nei.window(10))
    _, _, t, p = fit.summary().parametric.loc["x"]
    bounds = 2 * stats.t.sf(abs(t), [11, 9])  # about n / (2h + 1)
    assert bounds[0] < p < bounds[1]


def test_a_window_that_is_too_narrow_warns():
    with pytest.warns(GamWarning, match=r"too narrow.*nei.auto\(along='t'\)"):
        gam(FORMULA, series(0.9), nei=nei.window(1, along="t"))
    wide_enough = gam(FORMULA, series("MA"), nei=nei.window(4, along="t"))
    assert "too narrow" not in str(wide_enough.summary())

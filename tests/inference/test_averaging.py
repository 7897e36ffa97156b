"""The average over processes and smoothness, against dense algebra."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.linalg import toeplitz
from scipy.special import logsumexp, softmax

from gamncv import GamWarning, gam, load, nei
from gamncv.correlation.library import AUTOREGRESSION, Domain, Kind, arma, echo
from gamncv.correlation.processes import ARMA
from gamncv.correlation.unnamed import BoundedExponential, Fractional, Level, MovingAverage
from gamncv.inference.smoothness import MEDIAN_EDF, MULTIPLES
from gamncv.nei.sites import Sites
from gamncv.pilots.automatic import found_again
from gamncv.pilots.neighbourhoods import Pilot
from tests.series import FORMULA, autoregression, series
from tests.support import narrow_on_purpose

SLOW = Kind("slow", BoundedExponential(False, 30), ((0, 1),))


@pytest.mark.parametrize(
    ("kind", "t"),
    [
        (Kind("", MovingAverage(True, 4)), [-1]),
        (Kind("", Fractional(False, 60)), [0.7]),
        (arma(2, 0).plus(SLOW), [-0.5, 0.3, 0.8, -0.5]),
        (Kind("", MovingAverage(True, 3)).plus(Kind("", Level(False))), [0.2, -1]),
    ],
)
def test_a_process_is_whitened_as_its_correlation_matrix_is(kind, t):
    rng, t = np.random.default_rng(0), np.array(t, float)
    time, group = rng.permutation(60)[:45, None].astype(float), rng.integers(2, size=45)
    C = kind.process.between_rows(t, False, np.abs(time - time.T))[0] * (group[:, None] == group)
    np.fill_diagonal(C, 1)
    whitener = Domain(Sites(time, group), True).whitener(kind, t)
    T = whitener.apply(np.eye(45))
    assert_allclose(T @ C @ T.T, np.eye(45), atol=1e-9)
    assert whitener.log_det == pytest.approx(np.linalg.slogdet(C)[1])


def test_an_echo_has_the_correlations_of_its_autoregression():
    kind, t, h = echo(7), np.array([1.0, 0.5]), np.arange(40.0)
    first, seasonal = kind.parameters(t).values()
    whole = ARMA(False, 7, 0)
    expected = whole.correlations(whole.unconstrained(np.r_[first, np.zeros(5), seasonal]), h)
    assert_allclose(kind.process.correlations(t, h), expected)
    T = Domain(Sites(h[:, None], np.zeros(40, int)), True).whitener(kind, t).apply(np.eye(40))
    assert_allclose(T @ toeplitz(expected[0]) @ T.T, np.eye(40), atol=1e-9)


def test_a_curve_of_several_waves_is_not_given_up_for_slow_noise():
    data = series(0.6).eval("y = y - f").assign(f=np.sin(np.linspace(0, 8 * np.pi, 600)))
    with pytest.warns(GamWarning, match="cannot be told apart"):
        fit = gam("y ~ s(x, k=40, bs='cr')", data.eval("y = y + f"), nei=nei.auto("t"))
    assert np.mean((fit.fitted - data["f"]) ** 2) < 0.1


def test_long_memory_is_close_to_fractional_noise():
    lags, process, t = np.arange(1, 600), Fractional(False, 600), np.array([np.log(3)])
    assert process.parameters(t)["d"] == pytest.approx(0.3)
    exact = np.cumprod((lags - 0.7) / (lags - 0.3))
    assert_allclose(process.correlations(t, 1.0 * lags)[0], exact, atol=0.012)


@cache
def averaged(formula=FORMULA, n=120):
    """A fit, its average, its model matrix and its data."""
    data = series(0.7, n).assign(z=np.random.default_rng(1).random(n))
    fit = gam(formula, data, nei=nei.auto("t"))
    average = found_again(*(getattr(fit._estimate, x) for x in ("model", "method", "control")))
    X = average.problem.data.whole.chunk().X
    return fit, average, X.dense(0, np.ones(X.p, bool)), data


def covariance_of(part, n):
    column = part.kind.process.between_rows(part.t, False, np.arange(1.0, n))[0]
    return part.scale * toeplitz(np.r_[1, column])


def dense_fit(X, y, C, prior):
    """The log restricted likelihood, less a constant; and the posterior's mean and covariance."""
    P = np.linalg.inv(C)
    V = np.linalg.inv(X.T @ P @ X + np.diag(prior))
    beta, df = V @ X.T @ P @ y, len(y) - np.count_nonzero(prior == 0)
    squares = y @ P @ (y - X @ beta)
    log_dets = np.linalg.slogdet(P)[1] + np.linalg.slogdet(V)[1] + np.log(prior[prior > 0]).sum()
    return (log_dets - df * np.log(squares)) / 2, beta, squares / (df - 2) * V, V @ X.T @ P @ X


def test_each_processs_evidence_and_moments_are_those_of_dense_fits():
    _, average, X, data = averaged()
    S, y, differences = average.problem.penalty.diagonals[0], data["y"].to_numpy(), []
    for node in {x.parts[0].kind.name: x for x in average.stages[0][0]}.values():
        C, smoothed = covariance_of(part := node.parts[0], len(y)), node.smoothed
        centre = smoothed.sp[0] / np.exp(smoothed.paths[0].rho)
        fits = [dense_fit(X, y, C, sp * S) for sp in centre * MULTIPLES[10:-10]]
        logs, means, V, F = map(np.array, zip(*fits, strict=True))
        edf = np.einsum("gii->g", F)
        prior = (edf - np.einsum("gij,gji->g", F, F)) ** 2 / (1 + ((edf - 2) / MEDIAN_EDF) ** 4)
        w = softmax(logs := logs + np.log(prior / prior.sum()))
        differences.append(logsumexp(logs) - smoothed.log_evidence - part.log_factor)
        V = np.tensordot(w, V, 1) + np.cov(means.T, aweights=w, bias=True)
        assert_allclose(X @ smoothed.moments[0], X @ (w @ means), atol=1e-5)
        assert_allclose(*(np.diag(X @ M @ X.T) for M in (smoothed.moments[1], V)), 0.02)
    assert len(differences) > 3 and np.ptp(differences) < 1e-4


def test_the_grid_integrates_an_autoregression_as_a_fine_one_does():
    _, average, X, data = averaged()
    nodes = [x for x in average.stages[0][0] if x.parts[0].kind is AUTOREGRESSION]
    coarse = np.array([[x.parts[0].t[0], x.log_weight] for x in nodes]).T
    smoothness, rows = average.linearized.smoothness, nodes[0].parts[0].component
    fine = np.linspace(0.3, 2.6, 47)
    logs = []
    for t in fine[:, None]:
        whitener = rows.domain.whitener(AUTOREGRESSION, t)
        value, gradient, hessian = rows.whitened(whitener).squares()
        at = nodes[0].smoothed.at
        at = type(at)(at.beta, at.theta, value, gradient, hessian, at.dispersion)
        evidence = smoothness.averaged(at, None, smoothness.given).log_evidence
        logs.append(evidence - whitener.log_det / 2 + AUTOREGRESSION.log_prior(t) + np.log(0.05))
    assert logsumexp(coarse[1]) == pytest.approx(logsumexp(logs), abs=0.1)
    assert softmax(coarse[1]) @ coarse[0] == pytest.approx(softmax(logs) @ fine, abs=0.03)


def test_a_smooths_likelihood_ratio_is_that_of_dense_fits():
    fit, average, X, data = averaged(FORMULA + " + s(z, k=5)")
    own = fit._estimate.coordinates.positions(fit._estimate.model.design.terms[1].columns)
    node, S = average.best, average.problem.penalty.diagonals
    logs, mean, variance = node.smoothed.profile(own, np.array([1.0, 1.0]))
    C, y = covariance_of(node.parts[0], len(data)), data["y"].to_numpy()
    fits = [
        dense_fit(X, y, C, MULTIPLES[k] * S[0] + node.smoothed.sp[1] * S[1]) for k in (40, 46, -1)
    ]
    assert_allclose(np.diff(logs[[40, 46, -1]]), np.diff([x[0] for x in fits]), atol=1e-6)
    (j,) = own[S[0, own] == 0]
    assert_allclose([mean[0], variance[0, 0]], [fits[-1][1][j], fits[-1][2][j, j]], 1e-6)


def test_the_coefficients_edf_and_influence_are_those_of_one_generalized_least_squares_fit():
    fit, average, X, data = averaged(FORMULA + " + z")
    posterior, y, n = fit._estimate.posterior, data["y"].to_numpy(), len(data)
    C = covariance_of(average.best.parts[0], n) * average.best.smoothed.scale
    prior = posterior.S.diagonal() / posterior.scale
    _, beta, _, F = dense_fit(X, y, C, prior)
    assert_allclose(fit.fitted, X @ beta, atol=1e-8)
    assert fit.edf == pytest.approx(F.trace())
    P, se = np.linalg.inv(C), np.asarray(fit.predict(se_fit=True)[1])
    hat = X @ np.linalg.solve(X.T @ P @ X + np.diag(prior), X.T @ P)
    assert_allclose(fit.influence()["leverage"], hat.diagonal(), atol=1e-8)
    for by, kept in ("row", np.arange(n) != 50), ("fold", abs(np.arange(n) - 50) > fit.nei.h):
        without = dense_fit(X[kept], y[kept], C[np.ix_(kept, kept)], prior)[1]
        assert fit.influence(by)["dffits"][50] == pytest.approx(X[50] @ (beta - without) / se[50])


def test_sp_gives_the_same_smoothness_to_any_fit():
    fit, _, _, data = averaged(FORMULA + " + s(z, k=5)")
    again, plain = (fit.update(sp=fit.sp, nei=x) for x in (nei.auto("t"), nei.window(0)))
    assert_allclose([again.edf, plain.edf], fit.edf, 1e-4)
    assert_allclose(again.fitted, fit.fitted, atol=0.03)  # the process is sought again


def test_a_panels_mean_and_deviations_have_the_likelihood_of_its_dense_covariance():
    rng, (series_count, days) = np.random.default_rng(0), (4, 30)
    data = pd.DataFrame({"id": np.arange(4).repeat(days), "t": np.tile(np.arange(days), 4)})
    data["y"] = 2 * autoregression(rng, days, 0.6)[data.t] + rng.normal(size=len(data))
    fit = gam("y ~ t", data, nei=nei.auto("t", by="id"))
    best = found_again(*(getattr(fit._estimate, x) for x in ("model", "method", "control"))).best
    (own, shared), mean = best.parts, np.full((series_count,) * 2, 1 / series_count)
    rho = own.component.across.kind.parameters(own.component.across.t)["Rho"]
    C = np.kron((1 + 3 * rho) * mean, covariance_of(shared, days))
    C += np.kron((1 - rho) * (np.eye(4) - mean), covariance_of(own, days))
    X = np.column_stack([np.ones(len(data)), data.t])
    assert own.log_factor + shared.log_factor == pytest.approx(-np.linalg.slogdet(C)[1] / 2)
    assert_allclose(fit.coef, dense_fit(X, data["y"].to_numpy(), C, np.zeros(2))[1])


def test_eliminating_many_groups_changes_nothing(monkeypatch):
    rng, g = np.random.default_rng(0), np.arange(45).repeat(6)
    y = rng.normal(size=45)[g] + np.concatenate([autoregression(rng, 6, 0.6) for _ in range(45)])
    data = pd.DataFrame({"id": g, "t": np.tile(np.arange(6), 45), "y": y})
    dense = gam("y ~ t + (1 | id)", data, nei=nei.auto("t", by="id"))
    monkeypatch.setattr("gamncv.fit.elimination.FEWEST", 10)
    sparse = gam("y ~ t + (1 | id)", data, nei=nei.auto("t", by="id"))
    assert sparse._estimate.model.elimination and sparse.dependence.averaged
    tables = [fit.summary().parametric.iloc[:, :2].to_numpy() for fit in (dense, sparse)]
    assert_allclose(*tables, atol=0.1 * tables[0][1, 1], rtol=0.03)  # the draws differ
    assert sparse.influence()["leverage"].sum() == pytest.approx(sparse.edf)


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
    assert_allclose(table["ref_df"], [5, 0.35, 0.35])
    assert table["p_value"].iloc[0] < 1e-3
    assert table["p_value"].iloc[1:].between(0.05, 1).all()


def test_bands_cover_under_strong_correlation():
    covered = []
    for seed in range(12):
        data = series(0.9, 500, seed).eval("y = f + (y - f) / 2")
        band = gam(FORMULA, data, nei=nei.auto("t")).predict(interval="confidence")
        covered.append(data["f"].between(band["lower"], band["upper"]).mean())
    assert np.mean(covered) > 0.9


@pytest.mark.parametrize("varies", ["slopes", "spread"])
def test_what_the_processes_miss_is_left_to_a_sandwich(varies):
    rng, g = np.random.default_rng(0), np.arange(150).repeat(8)
    x, e = rng.normal(size=(2, len(g)))
    y = x * rng.normal(size=150)[g] + e if varies == "slopes" else np.abs(x) * e
    data = pd.DataFrame({"id": g, "x": x, "y": y})
    fits = [gam("y ~ x", data, nei=x) for x in (nei.auto(by="id"), nei.groups("id"))]
    averaged, clustered = (fit.summary().parametric.iloc[1, 1] for fit in fits)
    assert averaged == pytest.approx(clustered, rel=0.15)
    assert averaged > 1.4 * fits[0].vcov("bayesian").iloc[1, 1] ** 0.5


def test_the_summary_and_a_saved_fit_say_what_was_found(tmp_path):
    fit = averaged()[0]
    assert "Covariance: averaged" in (text := " ".join(str(fit.summary()).split()))
    assert f"for the errors is {fit.dependence.processes['process'][0]}" in text
    assert fit.vcov().equals(fit.vcov("averaged"))
    fit.save(tmp_path / "fit.gam")
    again = load(tmp_path / "fit.gam")
    assert str(again.summary()) == str(fit.summary())
    assert again.dependence.processes.equals(fit.dependence.processes)
    assert_allclose(again.influence(), fit.influence())


def test_gamma_acts_without_a_jump():
    fit = averaged(n=400)[0]
    nearly, smoother = (fit.update(gamma=gamma) for gamma in (1.000001, 1.5))
    assert_allclose(nearly.vcov(), fit.vcov(), rtol=1e-3, atol=1e-7)
    assert smoother.dependence.averaged and smoother.edf < fit.edf


def test_select_removes_a_smooth_that_has_no_effect():
    fit = averaged(FORMULA + " + s(z, k=5)", 400)[0].update(select=True)
    assert fit.dependence.averaged
    assert fit.dependence.smooths["edf"].tolist() == [
        pytest.approx(5, abs=2),
        pytest.approx(0, abs=0.2),
    ]


@pytest.mark.parametrize("options", [{"nei": nei.auto("t", average=False)}, {"method": "REML"}])
def test_ncv_alone_and_other_methods_get_only_the_neighbourhoods(options):
    fit = averaged()[0].update(**options)
    assert not fit.dependence.averaged and fit.nei == averaged()[0].nei
    assert_allclose(fit.coef, fit.update(nei=fit.nei).coef)
    assert ("does not allow for" in " ".join(str(fit.summary()).split())) == ("method" in options)


def test_a_smooth_that_no_longer_controls_a_confounder_warns():
    rng, t = np.random.default_rng(0), np.arange(600)
    data = pd.DataFrame({"t": t, "v": autoregression(rng, 600, 0.95), "z": rng.normal(size=600)})
    data["y"] = autoregression(rng, 600, 0.9)
    with pytest.warns(GamWarning, match=r"s\(t\) has .* no longer adjusts v\. .*fx=TRUE"):
        fit = gam("y ~ s(t, k=50, bs='cr') + v + z", data, nei=nei.auto("t"))
    assert fit.dependence.smooths.eval("edf_if_independent / edf").item() > 4
    assert gam("y ~ s(t, k=50, bs='cr', fx=TRUE) + v", data, nei=nei.auto("t")).edf > 50.99
    assert "independent rows would give it" in " ".join(
        str(gam("y ~ s(t, k=50, bs='cr') + z", data, nei=nei.auto("t")).summary()).split()
    )


def test_what_cannot_be_averaged_says_so(monkeypatch):
    monkeypatch.setattr("gamncv.pilots.automatic.capacity", lambda: 1e4)
    with pytest.warns(GamWarning, match="cannot average .* too large"):
        fit = gam(FORMULA, series("MA", 200), nei=nei.auto("t"))
    assert fit.dependence is None and fit.nei.h >= 4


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


@narrow_on_purpose
@pytest.mark.parametrize("family", ["gaussian", "poisson", "nb"])
def test_the_pilot_that_judges_a_window_may_borrow_the_fits_model_matrix(family, monkeypatch):
    first, residuals = Pilot.first, []

    def with_and_without(model, metric, control, like):
        pilots = [first(model, metric, control=control, like=given) for given in (None, like)]
        residuals.append([pilot.residuals for pilot in pilots])
        return pilots[1]

    monkeypatch.setattr(Pilot, "first", with_and_without)
    rng, t = np.random.default_rng(0), np.arange(300.0)
    data = pd.DataFrame({"t": t, "w": t % 17 > 0, "base": rng.normal(size=300) / 5})
    data["y"] = rng.poisson(np.exp(3 + np.sin(t / 5) + data["base"] + rng.normal(size=300) / 9))
    data = data.astype(float).assign(y=lambda rows: rows["y"].where(t % 23 > 0))
    shuffled, near = data.sample(frac=1, random_state=0), nei.window(2, along="t")
    gam("y ~ s(t, k=40) + offset(base)", shuffled, family, nei=near, weights="w")
    assert residuals
    for own, borrowed in residuals:
        assert_allclose(borrowed, own, atol=1e-8)

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, signal

from gamncv import GamError, gam, nei
from tests.support import Dense, narrow_on_purpose, window_folds


def dense_covariances(fit, dense, h):
    X, n, L = dense.X, len(dense.y), dense.loss(dense.eta)
    expected = fit.family.information(dense.eta, dense.theta)
    fisher, observed = (
        np.einsum("knp,kjn,jnq->pq", X, W, X, optimize=True)
        for W in (L.W if expected is None else expected * dense.w, L.W)
    )
    P, H = np.linalg.inv(fisher + dense.S), observed + dense.S
    V_b, V_f = fit.scale * P, fit.scale * P @ fisher @ P

    inverse = np.linalg.inv(H)
    A = np.einsum("knp,pq,jnq->nkj", X, inverse, X, optimize=True)
    left = np.eye(len(X)) - np.moveaxis(L.W, -1, 0) @ A
    near = np.abs(np.subtract.outer(range(n), range(n))) <= h

    def positive(meat):
        values, vectors = linalg.eigh(inverse @ (meat + meat.T) @ inverse / 2, P)
        return P @ (vectors * np.maximum(values, 0)) @ vectors.T @ P

    def with_bias(meat, noise):
        rate = np.trace(positive(noise) @ fisher) / np.trace(V_f @ fisher)
        return positive(meat) + (V_b - V_f) * rate

    held_out = dense.loss(dense.held_out(window_folds(n, h), 1)[1]).g
    own, u = (np.linalg.solve(left, g.T[:, :, None])[:, :, 0].T for g in (L.g, held_out))
    single, moved = (np.einsum("knp,kn->np", X, v) for v in (own, u))
    pooled, others = moved.T @ moved, near & ~np.eye(n, dtype=bool)
    for k, j in np.ndindex(len(X), len(X)):
        products = np.outer(u[k], u[j]) * others
        pooled += X[k].T @ np.abs(products) @ X[j] * products.sum() / np.abs(products).sum()
    weight = 2 / (2 + n / near.sum(axis=1).mean() / fit.edf)
    meat = (1 - weight) * moved.T @ near @ moved + weight * pooled
    return {
        "bayesian": V_b,
        "frequentist": V_f,
        "jackknife": with_bias(*[single.T @ single * (n - 1) / n] * 2),
        "neighbourhood": with_bias(meat, moved.T @ near @ single),
    }


@narrow_on_purpose
def test_against_dense_formulas(sim, case):
    data, sp = sim[::2], [2.0] * (2 + len(case.later))
    fit = case.fit("s(x, k=6) + s(z, k=5) + g", data, nei=nei.window(3), weights="w", sp=sp)
    for kind, V in dense_covariances(fit, Dense(fit, data[case.response], data["w"]), 3).items():
        size = np.sqrt(np.outer(V.diagonal(), V.diagonal()))
        assert_allclose(fit.vcov(kind) / size, V / size, atol=1e-7, err_msg=kind)  # inner fit


def test_groups_give_the_cluster_robust_covariance(sim):
    """Without a penalty: the sandwich of each cluster's residuals from a refit without it."""
    fit = gam("y ~ x + z", sim, nei=nei.groups("id"))
    X, y = fit.predict(type="lpmatrix").to_numpy(), sim["y"].to_numpy()
    bread, scores = np.linalg.inv(X.T @ X), []
    leverage = np.vecdot(X @ bread, X)
    for rows in (sim["id"] == level for level in sim["id"].unique()):
        residuals = y[rows] - X[rows] @ np.linalg.lstsq(X[~rows], y[~rows])[0]
        scores.append(X[rows].T @ (residuals / (1 - leverage[rows])))
    assert_allclose(fit.vcov(), bread @ np.transpose(scores) @ scores @ bread, rtol=1e-8)


@narrow_on_purpose
@pytest.mark.parametrize("seed", range(10))
def test_variances_are_positive_under_negative_correlation(seed):
    """There the plain sum over neighbours is often negative."""
    x = np.linspace(0, 1, 60)
    y = np.sin(6 * x) + signal.lfilter([1], [1, 0.9], np.random.default_rng(seed).normal(size=60))
    fit = gam("y ~ s(x)", {"x": x, "y": y}, nei=nei.window(1))
    assert (fit.predict(se_fit=True)[1] > 0).all()


@narrow_on_purpose
@pytest.mark.parametrize(
    ("options", "kind"),
    [
        ({"nei": nei.window(2)}, "neighbourhood"),
        ({"nei": nei.kfold(5)}, "bayesian"),
        ({"nei": nei.window(2), "method": "REML"}, "bayesian"),
    ],
)
def test_bands_use_the_default(sim, options, kind):
    fit = gam("y ~ s(x)", sim, **options)
    X, V = fit.predict(type="lpmatrix").to_numpy(), fit.vcov(kind).to_numpy()
    assert_allclose(fit.vcov(), V)
    assert_allclose(fit.predict(se_fit=True)[1] ** 2, np.vecdot(X @ V, X), rtol=1e-10)


@pytest.mark.parametrize("kind", ["neighbourhood", "robust"])
def test_a_covariance_that_does_not_exist(sim, kind):
    with pytest.raises(GamError, match=kind):
        gam("y ~ s(x)", sim, nei=nei.kfold(5)).vcov(kind)


def test_coverage_under_autocorrelation():
    """The AR(1) simulation of Wood (2025), whose table 1 gives NCV's bands 94%."""
    rng, x = np.random.default_rng(0), np.linspace(0, 1, 1000)
    truth, covered = 2.5 * np.sin(4 * np.pi * x) * np.exp(-2 * x), {"NCV": [], "REML": []}
    for _ in range(40):  # for a standard error of about 0.01
        noise = signal.lfilter([1], [1, -0.6], rng.normal(0, 0.6, 1100))[100:]
        data = pd.DataFrame({"x": x, "y": truth + noise})
        for method, rule in ("NCV", nei.window(4)), ("REML", None):
            fit = gam("y ~ s(x, bs='cr', k=40)", data, method=method, nei=rule)
            band = fit.predict(interval="confidence")
            covered[method].append((band["lower"] < truth) & (truth < band["upper"]))
    assert np.mean(covered["NCV"]) >= 0.93
    assert np.mean(covered["REML"]) < 0.8

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, signal

from gamncv import GamError, gam, nei
from tests.support import Dense, window_folds


def dense_covariances(fit, dense, h):
    X, n, L = dense.X, len(dense.y), dense.loss(dense.eta)
    expected = fit.family.information(dense.eta, dense.theta)
    fisher, observed = (
        np.einsum("knp,kjn,jnq->pq", X, W, X, optimize=True)
        for W in (L.W if expected is None else expected * dense.w, L.W)
    )
    P, H = np.linalg.inv(fisher + dense.S), observed + dense.S
    V_b, V_f = fit.scale * P, fit.scale * P @ fisher @ P

    def steps(g):
        H_i = H - np.einsum("knp,kjn,jnq->npq", X, L.W, X)
        return np.linalg.solve(H_i, np.einsum("knp,kn->np", X, g)[:, :, None])[:, :, 0]

    def with_bias(V):
        values, vectors = linalg.eigh(V, P)
        V = P @ (vectors * np.maximum(values, 0)) @ vectors.T @ P
        return V + (V_b - V_f) * np.trace(V @ fisher) / np.trace(V_f @ fisher)

    single = steps(L.g)
    moved = steps(dense.loss(dense.held_out(window_folds(n, h), 1)[1]).g)
    near = np.abs(np.subtract.outer(range(n), range(n))) <= h
    return {
        "bayesian": V_b,
        "frequentist": V_f,
        "jackknife": with_bias(single.T @ single * (n - 1) / n),
        "neighbourhood": with_bias(moved.T @ near @ moved),
    }


def test_against_dense_formulas(sim, case):
    data, sp = sim[::2], [2.0] * (2 + len(case.later))
    fit = case.fit("s(x, k=6) + s(z, k=5) + g", data, nei=nei.window(3), weights="w", sp=sp)
    for kind, V in dense_covariances(fit, Dense(fit, data[case.response], data["w"]), 3).items():
        size = np.sqrt(np.outer(V.diagonal(), V.diagonal()))
        assert_allclose(fit.vcov(kind) / size, V / size, atol=1e-7, err_msg=kind)  # inner fit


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

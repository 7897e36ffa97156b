import runpy
from pathlib import Path

import numpy as np
import pytest
from scipy.interpolate import BSpline
from scipy.linalg import block_diag, null_space, toeplitz

from gamncv import ConvergenceWarning, GamError, gam, nei, nonlinear_fit, penalized_fit
from tests.support import independent_on_purpose, narrow_on_purpose, quadratic_programme

K = 8
D = np.diff(np.eye(K), 2, axis=0)
RISES = np.diff(np.eye(2 * K), axis=0)[: K - 1]


def splines(x):
    return BSpline.design_matrix(x, np.arange(-3, K + 1) / (K - 3), 3).toarray()


@pytest.fixture
def case():
    """Two full bases, which both hold the constant: the second is made to sum to zero."""
    rng = np.random.default_rng(0)
    x, z = rng.random((2, 120))
    X = np.hstack([splines(x), splines(z)])
    y = np.sin(4 * x) + z**2 + 0.2 * rng.normal(size=120)
    S = [block_diag(D.T @ D, 0 * D.T @ D), block_diag(0 * D.T @ D, D.T @ D)]
    return X, y, S, np.r_[np.zeros(K), X[:, K:].mean(axis=0)][None]


EQUALITIES = {
    "homogeneous": ([], []),
    "a value": ([np.eye(2 * K)[0]], [0.5]),
    "three values": (np.eye(2 * K)[[0, 3, 7]], [0.0, 1.0, 1.2]),
    "across penalties": ([np.r_[D[0], D[2]]], [0.3]),
}


@pytest.mark.parametrize("method", ["GCV", "NCV"])
@pytest.mark.parametrize("bounded", [False, True])
@pytest.mark.parametrize("name", EQUALITIES)
def test_constrained_fits_agree_with_another_solver(case, name, bounded, method):
    X, y, S, C = case
    C, c = np.vstack([C, *EQUALITIES[name][0]]), np.r_[0, EQUALITIES[name][1]]
    w, bound = np.linspace(0.5, 2, len(y)), (RISES, np.full(K - 1, 0.01)) if bounded else None
    fit = penalized_fit(X, y, S, equality=(C, c), inequality=bound, weights=w, method=method)
    total = np.tensordot(fit.sp.to_numpy(), S, 1)
    loss = lambda b: w @ (y - X @ b) ** 2 + b @ total @ b  # noqa: E731
    sp = [0.3, 2.0]
    fixed = penalized_fit(X, y, S, equality=(C, c), inequality=bound, weights=w, sp=sp)
    A, a = (np.vstack([C, bound[0]]), np.r_[c, bound[1]]) if bounded else (C, c)
    wanted = quadratic_programme(X.T * w @ X + np.tensordot(sp, S, 1), X.T * w @ y, A, a, len(c))
    np.testing.assert_allclose(fixed.coef, wanted, atol=1e-8)
    np.testing.assert_allclose(C @ fit.coef, c, atol=1e-9)
    np.testing.assert_allclose(fit.band(C)["se"], 0, atol=1e-7)
    assert loss(fit.coef) <= loss(wanted) + 1e-6
    assert not bounded or (RISES @ fit.coef).min() > 0.01 - 1e-9


@pytest.mark.parametrize("scale", [None, 0.04])
def test_a_weight_matrix_gives_the_least_score_of_the_dense_formula(case, scale):
    X, y, S, C = case
    n, W, Z = len(y), np.linalg.inv(toeplitz(0.3 ** np.arange(len(y)))), null_space(C)

    def score(sp):
        H = Z.T @ (X.T @ W @ X + np.tensordot(sp, S, 1)) @ Z
        A = X @ Z @ np.linalg.solve(H, Z.T @ X.T @ W)
        rss = (y - A @ y) @ W @ (y - A @ y)
        if scale:
            return rss / n + scale * (2 * A.trace() / n - 1), A @ y
        return n * rss / (n - A.trace()) ** 2, A @ y

    fit = penalized_fit(X, y, S, weights=W, equality=C, scale=scale)
    value, fitted = score(fit.sp.to_numpy())
    assert fit.score == pytest.approx(value)
    np.testing.assert_allclose(fit.fitted, fitted, atol=1e-7)
    grid = np.logspace(-3, 3, 7)
    assert value <= min(score([a, b])[0] for a in grid for b in grid) + 1e-9


@independent_on_purpose
@narrow_on_purpose
@pytest.mark.parametrize(
    "response, options",
    [
        ("y", {"method": "REML"}),
        ("y", {"method": "NCV", "nei": nei.window(2)}),
        ("y", {"method": "GCCV", "correlation": "ar1(0.4)"}),
        ("count", {"method": "QNCV", "family": "poisson"}),
    ],
)
def test_the_matrices_of_a_gam_give_that_gam(sim, response, options):
    model = gam(f"{response} ~ s(x) + s(z)", sim, **options)
    X, placed = model.predict(type="lpmatrix"), model._estimate.model.design.penalties
    fit = penalized_fit(X, sim[response], {p.label: (p.columns, p.S) for p in placed}, **options)
    assert list(fit.sp.index) == ["s(x)", "s(z)"]
    assert fit.score == pytest.approx(model.score, rel=1e-6)
    np.testing.assert_allclose(fit.predict(X), model.fitted, rtol=2e-3, atol=2e-3)
    np.testing.assert_allclose(
        fit.band(X).se, model.predict(type="link", se_fit=True)[1], rtol=0.01
    )
    assert "Penalty: s(x), with sp" in str(fit.summary())


@pytest.mark.parametrize(
    "change, message",
    [
        ({"penalties": [np.eye(3)]}, "16 x 16"),
        ({"penalties": [-np.eye(16)]}, "negative eigenvalue"),
        ({"penalties": [([20], np.eye(1))]}, "columns below 16"),
        ({"penalties": None}, "list or a dict"),
        ({"y": np.ones(5)}, "120 rows"),
        ({"weights": np.ones((120, 120))}, "positive definite"),
        ({"weights": np.eye(120), "family": "poisson"}, "least squares"),
        ({"equality": (np.ones((2, 16)), [0, 1])}, "contradict"),
        ({"equality": np.eye(16)}, "every coefficient"),
        ({"inequality": (np.outer([1, -1], np.eye(16)[0]), [1, 0])}, "contradict"),
        ({"inequality": np.ones((2, 3))}, "any x 16"),
        ({"family": "gaulss"}, "several predictors"),
        ({"inequalities": np.eye(16)}, "no argument 'inequalities'"),
    ],
)
def test_refusals(case, change, message):
    X, y, S, C = case
    with pytest.raises(GamError, match=message):
        penalized_fit(**{"X": X, "y": y, "penalties": S, "equality": C} | change)


def test_a_linear_model_needs_no_gauss_newton(case):
    X, y, S, C = case
    found = nonlinear_fit(lambda b: X @ b, y, S, np.zeros(2 * K), equality=C)
    np.testing.assert_allclose(found.fitted, penalized_fit(X, y, S, equality=C).fitted, atol=1e-4)


@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize("method", ["GCV", "REML", "NCV"])
def test_an_exponential_model_is_a_log_link(method, exact):
    rng = np.random.default_rng(1)
    B = splines(x := rng.random(200))
    y = np.exp(1 + np.sin(5 * x)) + 0.3 * rng.normal(size=200)
    jacobian = (lambda b: np.exp(B @ b)[:, None] * B) if exact else None
    fit = nonlinear_fit(
        lambda b: np.exp(B @ b), y, [D.T @ D], np.zeros(K), jacobian=jacobian, method=method
    )
    same = penalized_fit(B, y, [D.T @ D], family="gaussian(link=log)", sp=fit.sp)
    free = penalized_fit(B, y, [D.T @ D], family="gaussian(link=log)", method=method)
    np.testing.assert_allclose(fit.coef, same.coef, atol=1e-3)
    assert fit.edf == pytest.approx(free.edf, abs=0.1)


def test_a_nonlinear_fit_takes_a_family_and_bounds():
    rng = np.random.default_rng(2)
    B = splines(x := rng.random(300))
    y = rng.poisson(0.5 + 20 * np.maximum(x - 0.5, 0) ** 2)
    options = {"family": "poisson", "inequality": (np.eye(K), 0.6), "sp": [1.0]}
    fit = nonlinear_fit(lambda b: np.log(B @ b), y, [D.T @ D], np.ones(K), **options)
    same = penalized_fit(B, y, [D.T @ D], **options | {"family": "poisson(link=identity)"})
    np.testing.assert_allclose(fit.coef, same.coef, atol=2e-3)
    assert fit.coef.min() == pytest.approx(0.6)


def test_nonlinear_failures_are_reported():
    t = np.linspace(0, 4, 30)
    y, decay = 2 * np.exp(-t) + 0.01 * np.sin(20 * t), lambda b: b[0] * np.exp(-b[1] * t)
    with pytest.warns(ConvergenceWarning, match="iteration limit"):
        assert not nonlinear_fit(decay, y, [], [9, 5], control={"max_newton": 1}).converged
    with pytest.raises(GamError, match="does not satisfy"):
        nonlinear_fit(decay, y, [], [-1, 1], inequality=np.eye(2))
    with pytest.raises(GamError, match="model.start. has missing"):
        nonlinear_fit(lambda b: np.log(b[0] * t), y, [], [1])
    with pytest.raises(GamError, match="shape 30"):
        nonlinear_fit(lambda b: b, y, [], [1])


def test_two_positive_rates_are_recovered_from_a_population(capsys):
    study = Path(__file__).parents[2] / "benchmarks" / "death_rate_study.py"
    runpy.run_path(str(study), run_name="__main__")
    error, covered = capsys.readouterr().out.split("| Deaths |")[1].split("|")[:2]
    assert float(error) < 0.1 and float(covered) > 0.85

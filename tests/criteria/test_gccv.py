"""GCCV in gam(): against dense formulas, finite differences, GCV and simulation."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.linalg import toeplitz
from scipy.signal import lfilter

from gamncv import GamError, GamWarning, backward, compare, gam, nei, quantiles
from gamncv.fit.surrogate import PathPoints, SolutionPath
from tests.support import (
    EVERY_CASE,
    Dense,
    central_difference,
    independent_on_purpose,
    score_function,
)

VARIANTS = ["GCCV1", "GCCV2", "GCCV3"]
ORDINARY = [name for name, case in EVERY_CASE.items() if case.family.ordinary]
FORMULA = "y ~ s(t, bs='cr', k=25) + s(x, bs='cr', k=6)"


def series(n=200, phi=0.6, seed=0):
    rng, t = np.random.default_rng(seed), np.linspace(0, 1, n)
    e = lfilter([np.sqrt(1 - phi**2)], [1, -phi], rng.normal(size=n + 100))[100:]
    data = pd.DataFrame({"t": t, "x": rng.random(n), "z": rng.random(n), "w": 0.5 + rng.random(n)})
    data["truth"] = np.sin(7 * t) + data.x**2
    data["y"] = data.truth + 0.5 * e
    return data.assign(count=rng.poisson(np.exp(1 + data.y)))


@pytest.mark.parametrize("family", ["gaussian", "quasipoisson"])
@pytest.mark.parametrize("variant", VARIANTS)
def test_dense_formulas_with_gaps_and_weights(variant, family):
    data = series()
    data.loc[[3, 50, 51], "x"], data.loc[90, "w"] = np.nan, 0
    data["y"] = data["count" if family == "quasipoisson" else "y"]
    options = {"weights": "w", "gamma": 1.2, "sp": [-1, 3.0], "correlation": "ar1(0.6)"}
    fit = gam(FORMULA, data, family, variant, **options)

    used = (data.x.notna() & (data.w > 0)).to_numpy()
    X, C = fit.predict(type="lpmatrix").to_numpy()[used], toeplitz(0.6 ** np.arange(200))
    C, mu, n = C[used][:, used], fit.fitted.to_numpy()[used], used.sum()
    Z = np.sqrt(data.w.to_numpy()[used] * (mu if family == "quasipoisson" else 1))[:, None] * X
    B = np.linalg.solve(Z.T @ Z + Dense(fit, data.y).S, Z.T)
    A = Z @ B
    tau = {"GCCV1": 2 * A @ C - A @ C @ A.T, "GCCV2": A @ C, "GCCV3": A @ C @ A.T}
    deviance = (fit.residuals() ** 2).sum()
    assert fit.score == pytest.approx(n * deviance / (n - 1.2 * tau[variant].trace()) ** 2)
    assert fit.residual_df == pytest.approx(n - tau["GCCV1"].trace())
    np.testing.assert_allclose(fit.vcov("frequentist"), fit.scale * B @ C @ B.T, atol=1e-10)
    if family == "gaussian":
        assert fit.scale == pytest.approx(deviance / fit.residual_df)
    assert fit.converged
    assert fit.method == variant


@pytest.mark.filterwarnings("ignore::gamncv.GamWarning")  # the search is cut short on purpose
@pytest.mark.parametrize(
    ("family", "variant"),
    [(name, "GCCV1") for name in ORDINARY]
    + [(name, variant) for name in ("gaussian", "binomial-probit") for variant in VARIANTS[1:]],
)
def test_gradient(family, variant):
    fit = EVERY_CASE[family].fit(
        "te(t, x, k=3) + s(z, by=g, bs='cr', k=4) + offset(v / 5)",
        method=variant,
        correlation="ar1(0.7)",
        gamma=1.4,
        weights="w",
        sp={"s(z):gb": 30.0},
        control={"max_iterations": 0},
    )
    with score_function(fit) as (x, score):
        value, gradient = score(x)
        direction = np.random.default_rng(0).normal(size=len(x))
        slope = central_difference(lambda h: score(x + h * direction)[0], 5e-3)
        assert gradient @ direction == pytest.approx(slope, rel=1e-6, abs=1e-8 * abs(value))


def test_the_sketch_is_exact_for_least_squares():
    fit = gam(FORMULA, series(), method="GCCV", correlation="ar1(0.6)")
    estimate, moves = fit._estimate, np.array([-3.0, 0.0, 2.0])
    with estimate.problem() as problem, score_function(fit) as (x, score):
        criterion, at = estimate.score_function(problem).criterion, estimate.optimum.fit
        surrogate = criterion.surrogate(problem, at, np.zeros(0), None)
        found = surrogate(
            PathPoints(SolutionPath.of(problem.penalty, at.sp, 0, at.at), np.exp(moves))
        )
        np.testing.assert_allclose(found, [score(x + np.r_[h, 0])[0] for h in moves], rtol=1e-8)


@pytest.mark.parametrize("identity", [np.eye(200), sparse.eye(200), "ar1(0)"], ids=type)
@pytest.mark.parametrize(("family", "response"), [("gaussian", "y"), ("poisson", "count")])
def test_gccv2_with_the_identity_is_gcv(family, response, identity):
    model = FORMULA.replace("y", response), series(phi=0), family
    fit, gcv = gam(*model, "GCCV2", correlation=identity, scale=-1), gam(*model, "GCV", scale=-1)
    assert fit.score == pytest.approx(gcv.score, rel=1e-10)
    np.testing.assert_allclose(fit.sp, gcv.sp, rtol=1e-6)
    np.testing.assert_allclose(fit.fitted, gcv.fitted, atol=1e-6)
    # The scales differ, since the residual degrees of freedom are n - tr[2A - AA].
    np.testing.assert_allclose(fit.vcov() / fit.scale, gcv.vcov() / gcv.scale, atol=1e-8)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_a_few_columns_at_a_time_change_nothing(family):
    model = "count ~ s(t, bs='cr', k=8)", series(3000), family, "GCCV"
    whole = gam(*model, correlation="ar1(0.6)")
    streamed = gam(*model, correlation="ar1(0.6)", control={"memory": 3e5})
    np.testing.assert_allclose(streamed.vcov(), whole.vcov(), rtol=1e-6, atol=1e-12)


def test_shuffling_rows_and_matrix_together_changes_nothing():
    data, C = series(), toeplitz(0.6 ** np.arange(200))
    order = np.random.default_rng(0).permutation(200)
    fit = gam(FORMULA, data, method="gccv", correlation="ar1(0.6)")
    other = gam(FORMULA, data.iloc[order], method="GCCV", correlation=C[order][:, order])
    np.testing.assert_allclose(other.fitted.sort_index(), fit.fitted, atol=1e-6)


def test_error_and_coverage_under_autocorrelation():
    results = {"GCV": [], "ar1(0.6)": [], "estimate": []}
    for seed in range(20):
        data = series(300, seed=seed)
        for name, found in results.items():
            how = {"method": "GCV"} if name == "GCV" else {"method": "GCCV", "correlation": name}
            mean, se = gam(FORMULA, data, **how).predict(se_fit=True)
            error = mean - data.truth
            found.append([(error**2).mean(), (error.abs() < 1.96 * se).mean()])
    gcv, known, estimated = (np.mean(found, axis=0) for found in results.values())
    assert max(known[0], estimated[0]) < 0.7 * gcv[0]
    assert gcv[1] < 0.8 < 0.9 < min(known[1], estimated[1])


def test_an_estimate_that_reads_too_few_lags_warns():
    with pytest.warns(GamWarning, match="reads only 5 lags"):
        gam(FORMULA, series(3000, phi=0.93), method="GCCV", correlation="estimate")


@independent_on_purpose
def test_the_other_tools_work_on_such_fits():
    data = series(400)
    data.loc[7, "z"] = np.nan
    fit, steps = backward(FORMULA + " + z", data, method="GCCV", correlation="estimate", alpha=0.01)
    full = gam(FORMULA + " + z", data, method="GCCV", correlation="estimate")
    assert steps["dropped"].tolist()[1:] == ["z"]
    np.testing.assert_array_equal(fit.correlation.toarray(), full.correlation.toarray())
    assert "Correlation: estimated in row order" in repr(pickle.loads(pickle.dumps(fit)).summary())
    assert set(compare(fit, full, nei=nei.window(4))["method"]) == {"GCCV1"}
    assert gam(FORMULA, data).correlation is None


def test_check_looks_beyond_the_given_correlation():
    right, weak = (
        gam(FORMULA, series(400), method="GCCV", correlation=f"ar1({phi})") for phi in (0.6, 0.1)
    )
    assert right.check().ok
    assert "beyond what the fit allows for" in weak.check().verdict


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "GCCV"}, "needs the correlation"),
        ({"correlation": "ar1(0.5)"}, "NCV does not use correlation="),
        ({"method": "GCCV", "correlation": "ar1(0.5)", "family": "scat"}, "does not apply"),
        ({"method": "GCCV", "correlation": np.ones((200, 200))}, "no degrees of freedom"),
        ({"method": "GCCV", "correlation": np.eye(199)}, "200 rows"),
        ({"method": "GCCV", "corelation": "estimate"}, "correlation"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(GamError, match=message):
        gam(FORMULA, series(), **options)


@independent_on_purpose
def test_refusals_elsewhere():
    with pytest.raises(GamError, match="does not use correlation="):
        quantiles(FORMULA, series(), [0.5], correlation="estimate")
    with pytest.raises(GamError, match="10 pairs"):
        gam("y ~ t", series(12), method="GCCV", correlation="estimate")
    with pytest.raises(GamError, match="method='GCCV'"):
        gam(FORMULA, series()).vcov("correlated")
    lazy = pytest.importorskip("dask.dataframe").from_pandas(series(), npartitions=2)
    with pytest.raises(GamError, match="rows in memory"):
        gam(FORMULA, lazy, method="GCCV", correlation="ar1(0.5)")

import tracemalloc

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy.linalg import toeplitz

from gamncv import ConvergenceWarning, GamError, datasets, gam, local_gam, nei
from gamncv.extras.local import smoother as smoothing

KERNELS = {
    "tricube": lambda u: np.maximum(1 - np.abs(u) ** 3, 0) ** 3,
    "epanechnikov": lambda u: np.maximum(1 - u**2, 0),
    "gaussian": lambda u: np.exp(-(u**2) / 2),
}


def smoother(x, h, w=1.0, at=None, kernel="tricube"):
    """A weighted least squares line at each point. `w` may have a row for each."""
    x = np.asarray(x)
    d = x - (x if at is None else np.asarray(at))[:, None]
    rows = []
    for d_i, w_i in zip(d, KERNELS[kernel](d / h) * np.asarray(w), strict=True):
        X = np.column_stack([np.ones(len(x)), d_i])
        rows.append(np.linalg.solve(X.T * w_i @ X, X.T * w_i)[0])
    return np.array(rows)


@pytest.fixture
def data():
    rng, n = np.random.default_rng(0), 120
    x = np.sort(rng.random(n)).round(2)
    z, w, g = (x + rng.random(n)) / 2, rng.uniform(0.5, 2, n), rng.choice(["a", "b"], n)
    f = np.sin(6 * x) + z + 0.5 * (g == "b")
    columns = {"y": f + 0.3 * rng.normal(size=n), "count": rng.poisson(np.exp(1 + f))}
    columns["event"] = rng.random(n) < 1 / (1 + np.exp(-f))
    return pd.DataFrame({"x": x, "z": z, "w": w, "g": g, **columns})


@pytest.mark.parametrize("kernel", KERNELS)
def test_one_smooth_is_the_local_line(data, kernel):
    fit = local_gam("y ~ lo(x, h=0.2)", data, kernel=kernel, weights="w")
    S, n, new = smoother(data.x, 0.2, data.w, kernel=kernel), len(data), np.linspace(0.02, 0.9, 9)
    np.testing.assert_allclose(fit.fitted, S @ data.y, atol=1e-8)
    assert fit.score == pytest.approx(n * data.w @ fit.residuals() ** 2 / (n - S.trace()) ** 2)
    wanted = smoother(data.x, 0.2, data.w, new, kernel) @ data.y
    np.testing.assert_allclose(fit.predict({"x": new}), wanted, atol=1e-8)
    bias = S @ fit.fitted - fit.fitted
    se = np.sqrt(fit.scale * (S**2 / data.w.to_numpy()).sum(axis=1) + bias**2)
    np.testing.assert_allclose(fit.predict(se_fit=True)[1], se, rtol=1e-6)


@pytest.mark.parametrize("method, a, b", [("GCCV", 2, -1), ("GCCV2", 1, 0), ("GCCV3", 0, 1)])
def test_gccv_is_its_formula(data, method, a, b):
    fit = local_gam("y ~ lo(x)", data, method=method, correlation="ar1(0.3)")
    n, C = len(data), toeplitz(0.3 ** np.arange(len(data)))

    def score(h):
        S = smoother(data.x, h)
        tau = a * (S @ C).trace() + b * (S @ C @ S.T).trace()
        return n * ((data.y - S @ data.y) ** 2).sum() / (n - tau) ** 2

    assert fit.score == pytest.approx(score(fit.bandwidth.item()))
    assert fit.score <= min(map(score, np.geomspace(0.08, 1, 12))) * (1 + 1e-4)
    S = smoother(data.x, fit.bandwidth.item())
    se = np.sqrt(fit.scale * (S @ C @ S.T).diagonal() + (S @ fit.fitted - fit.fitted) ** 2)
    np.testing.assert_allclose(fit.predict(se_fit=True)[1], se, rtol=0.05)


def test_gccv2_with_the_identity_is_gcv(data):
    formula = "count ~ lo(x, h=0.3) + lo(z, h=0.4) + g"
    fit = local_gam(formula, data, "quasipoisson", "GCCV2", correlation=np.eye(len(data)))
    assert fit.score == pytest.approx(local_gam(formula, data, "quasipoisson").score)


@pytest.mark.parametrize("rule", [nei.window(0), nei.window(3), nei.groups("g")], ids=repr)
def test_ncv_is_real_refits(data, rule):
    folds, kept = rule.resolve(data), np.ones((len(data),) * 2)
    for dropped, predicted in zip(folds.drop, folds.predict, strict=True):
        kept[np.ix_(predicted, dropped)] = 0
    errors = data.y - smoother(data.x, 0.3, kept * data.w.to_numpy()) @ data.y
    fit = local_gam("y ~ lo(x, h=0.3)", data, method="NCV", nei=rule, weights="w")
    assert fit.score == pytest.approx(data.w @ errors**2, rel=1e-6)


def test_additive_ncv_is_close_to_real_refits(data):
    formula, rule = "y ~ lo(x, h=0.3) + lo(w, h=1) + g", nei.kfold(20)
    folds, total = rule.resolve(data), 0.0
    for rows in folds.drop:
        held_out = local_gam(formula, data.drop(rows)).predict(data.iloc[rows])
        total += ((data.y.iloc[rows] - held_out) ** 2).sum()
    assert local_gam(formula, data, method="NCV", nei=rule).score == pytest.approx(total, rel=0.03)


def test_far_casting_runs_along_the_covariate(data):
    fit = local_gam("y ~ lo(z, h=0.3)", data, method="FCCV")
    same = local_gam("y ~ lo(z, h=0.3)", data.sort_values("z"), method="NCV", nei=nei.window(3))
    assert fit.score == pytest.approx(same.score / len(data))


@pytest.mark.parametrize(
    "response, family", [("y", "gaussian"), ("count", "poisson"), ("event", "binomial")]
)
def test_a_fit_solves_the_local_scoring_equations(data, response, family):
    fit = local_gam(f"{response} ~ lo(x, h=0.35) + lo(z, h=0.5) + g", data, family)
    mu, terms = fit.fitted, fit.predict(type="terms")
    w = np.asarray({"gaussian": 1 + 0 * mu, "poisson": mu, "binomial": mu * (1 - mu)}[family])
    residuals = (data[response] - mu) / w
    for key, h in ("x", 0.35), ("z", 0.5):
        f = smoother(data[key], h, w) @ (terms[f"lo({key})"] + residuals)
        np.testing.assert_allclose(terms[f"lo({key})"], f - w @ f / w.sum(), atol=1e-6)
    np.testing.assert_allclose((w * residuals).groupby(data.g).sum(), 0, atol=1e-6)
    intercept = fit.summary().parametric["estimate"]["(Intercept)"]
    np.testing.assert_allclose(terms.sum(axis=1) + intercept, fit.predict(type="link"))


def test_infinite_bandwidths_give_the_linear_model(data):
    fit = local_gam("count ~ lo(x, h=Inf) + lo(z, h=Inf) + g", data, "poisson", offset="w")
    glm = gam("count ~ x + z + g", data, "poisson", "GCV", offset="w")
    assert (fit.method, fit.score) == ("UBRE", pytest.approx(glm.score))
    new = data.assign(x=3 * data.x - 1)
    for ours, theirs in zip(*(f.predict(new, se_fit=True) for f in (fit, glm)), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-6)
    np.testing.assert_allclose(
        fit.summary().parametric.loc["gb"], glm.summary().parametric.loc["gb"]
    )


@pytest.mark.parametrize("response, family", [("y", "gaussian"), ("count", "poisson")])
def test_newton_beats_a_grid_and_straightens_a_linear_effect(data, response, family):
    fit = local_gam(f"{response} ~ lo(x) + lo(z) + g", data, family, kernel="gaussian")
    grid = [f"lo(x, h={a}) + lo(z, h={b})" for a in (0.04, 0.07, 0.12) for b in (0.1, 0.3, 1)]
    others = [local_gam(f"{response} ~ {t} + g", data, family, kernel="gaussian") for t in grid]
    assert fit.score <= min(other.score for other in others)
    assert fit.history["score"].is_monotonic_decreasing
    assert fit.history.iloc[0, 1:].tolist() == pytest.approx(data[["x", "z"]].std().tolist())
    assert fit.bandwidth["lo(z)"] == np.inf or response == "count"


def test_ozone_reaches_the_papers_score_within_ten_steps():
    ozone = datasets.load("ozone")
    formula = "O3 ~ " + " + ".join(f"lo({name})" for name in ozone.columns.drop("O3"))
    with pytest.warns(ConvergenceWarning, match="iteration limit"):
        fit = local_gam(formula, ozone, kernel="gaussian", control={"max_iterations": 3})
    assert fit.history["score"][0] == pytest.approx(16.8, abs=0.01)
    assert fit.score < 15.41
    assert "did not converge" in str(fit.summary())


@pytest.mark.parametrize(
    "options", [{}, {"method": "FCCV"}, {"method": "GCCV", "correlation": "ar1(.3)"}]
)
def test_bins_change_little(monkeypatch, options):
    rng = np.random.default_rng(1)
    x = np.sort(rng.normal(size=700))
    data = {"x": x, "y": np.sin(2 * x) + 0.3 * rng.normal(size=700)}
    exact = local_gam("y ~ lo(x, h=0.8)", data, **options)
    monkeypatch.setattr(smoothing, "MOST_EXACT", 10)
    monkeypatch.setattr(smoothing, "GRID", 350)
    binned = local_gam("y ~ lo(x, h=0.8)", data, **options)
    np.testing.assert_allclose(binned.fitted, exact.fitted, atol=3e-3)
    assert binned.score == pytest.approx(exact.score, rel=1e-3)


def test_many_rows_take_little_memory():
    rng = np.random.default_rng(0)
    x = rng.random(100_000)
    data = {"x": x, "y": np.sin(8 * x) + rng.normal(size=len(x))}
    tracemalloc.start()
    fitted = local_gam("y ~ lo(x)", data).fitted
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 200e6
    assert np.abs(fitted - np.sin(8 * x)).mean() < 0.02


def test_under_autocorrelation_gcv_overfits_and_the_others_cover():
    rng, x = np.random.default_rng(0), np.linspace(0, 1, 200)
    root, truth = np.linalg.cholesky(toeplitz(0.6 ** np.arange(200))), np.sin(5 * x)
    rivals = [("GCV", None, None), ("GCCV", "estimate", None), ("NCV", None, nei.window(6))]
    errors, covered = np.zeros((2, 10, 3))
    for r in range(10):
        data = {"x": x, "y": truth + 0.4 * root @ rng.normal(size=200)}
        for j, (method, C, rule) in enumerate(rivals):
            fit = local_gam("y ~ lo(x)", data, method=method, correlation=C, nei=rule)
            band = fit.predict(interval="confidence")
            errors[r, j] = ((band.fit - truth) ** 2).mean()
            covered[r, j] = ((band.lower < truth) & (truth < band.upper)).mean()
    assert (errors.mean(axis=0)[1:] < errors[:, 0].mean() / 2).all()
    assert covered[:, 0].mean() < 0.7
    assert (covered.mean(axis=0)[1:] > 0.85).all()


def test_untidy_rows_units_and_dates(data):
    plain = local_gam("y ~ lo(x)", data.iloc[2:])
    start = pd.Timestamp("2020-01-01", tz="Europe/Paris")
    data["the $day"] = start + pd.to_timedelta((100 * data.x).round(), "D")
    data = data.assign(y=1e-8 * data.y.mask(data.index == 0), w=1.0 * (data.index != 1))
    fit = local_gam("y ~ lo(`the $day`)", data, weights="w")
    np.testing.assert_allclose(1e8 * fit.fitted[2:], plain.fitted, atol=1e-3)
    assert fit.bandwidth.item() == pytest.approx(100 * plain.bandwidth.item(), rel=0.01)
    assert np.isnan(fit.fitted[0])
    assert "1 dropped for missing values (y: 1)" in str(fit.summary())
    assert fit.predict(data.iloc[:0]).empty
    figure = fit.plot()
    figure.canvas.draw()
    assert figure.axes[0].get_xlabel() == r"the \$day"
    plt.close(figure)


@pytest.mark.parametrize("method", ["GCV", "NCV"])
def test_an_exact_line_has_an_infinite_bandwidth(data, method):
    assert (
        local_gam("y ~ lo(x)", data.assign(y=2 * data.x), method=method).bandwidth.item() == np.inf
    )


def test_a_far_outlier_leaves_the_rest_alone(data):
    fit = local_gam("y ~ lo(x)", data.assign(x=data.x.mask(data.index == 0, 1e6)))
    np.testing.assert_allclose(fit.fitted[1:], local_gam("y ~ lo(x)", data[1:]).fitted, atol=0.02)
    assert fit.fitted[0] == pytest.approx(data.y[0], abs=0.05)


def test_gaps_are_bridged_and_the_ends_go_straight_on(data):
    fit = local_gam("y ~ lo(x, h=0.1)", data[(data.x - 0.5).abs() > 0.2])
    band = fit.predict({"x": [0.5, 1.1, 1.2, 1.3]}, interval="confidence")
    assert fit.fitted.min() < band.fit[0] < fit.fitted.max()
    assert np.diff(band.fit[1:], 2).item() == pytest.approx(0, abs=1e-9)
    assert (band.upper - band.lower)[1:].is_monotonic_increasing


@pytest.mark.parametrize(
    "terms, options, message",
    [
        ("x", {}, "one or more lo"),
        ("lo(x) + x", {}, "includes the linear effect"),
        ("lo(x) + s(z)", {}, "use gam"),
        ("lo(x):g", {}, "interaction"),
        ("lo(x, z)", {}, "Write lo"),
        ("lo(x, h=-1)", {}, "positive number"),
        ("lo(g)", {}, "factor"),
        ("lo(I(1 * event))", {}, "only two values"),
        ("lo(x) + lo(I(2 * x))", {}, "earlier terms"),
        ("lo(z, h=1e-9) + lo(w, h=1e-9)", {}, "larger h|did not converge"),
        ("lo(x)", {"kernel": "box"}, "no kernel"),
        ("lo(x)", {"method": "REML"}, "no method"),
        ("lo(x)", {"method": "GCCV"}, "needs the correlation"),
        ("lo(x)", {"nei": nei.window(1)}, "does not use nei"),
        ("lo(x)", {"method": "NCV", "nei": nei.auto()}, "spline model"),
        ("lo(x)", {"family": "scat"}, "does not apply"),
        ("lo(x)", {"start": [1, 2]}, "start must be"),
    ],
)
def test_refusals(data, terms, options, message):
    with pytest.raises((GamError, ConvergenceWarning), match=message):
        local_gam(f"y ~ {terms}", data, **options)

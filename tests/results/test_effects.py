"""Bands, derivatives, differences, draws and conditional values, against `predict` and splines."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import CubicSpline
from scipy.stats import chi2

from gamncv import GamError, GamWarning, gam, nei
from tests.support import EVERY_CASE, independent_on_purpose, narrow_on_purpose, simulated

SIM = simulated()
SIM["rank"] = pd.Categorical(SIM["g"], ordered=True)
SIM["week"] = (SIM["t"] * 3.99).astype(int) + 9
NUMBERS = ["estimate", "se", "lower", "upper"]


@cache
def fitted(formula, family="gaussian"):
    return gam(formula, SIM, family, "REML")


def multiplier(frame):
    return ((frame["upper"] - frame["estimate"]) / frame["se"]).dropna().to_numpy()


def test_simultaneous_bands_cover_whole_curves():
    # Unpenalized and of known scale, so that the true coverage is exactly the level.
    rng, x = np.random.default_rng(0), np.linspace(0, 1, 60)
    covered = []
    for _ in range(100):
        data = {"x": x, "y": x + rng.normal(size=60)}
        fit = gam("y ~ s(x, k=8, bs='cr', fx=TRUE)", data, method="GCV", scale=1)
        frames = [fit.smooth_estimates(n=40, level=0.8, simultaneous=s) for s in (False, True)]
        covered.append([(f["x"] - 0.5).between(f["lower"], f["upper"]).all() for f in frames])
    pointwise, simultaneous = np.mean(covered, axis=0)
    assert pointwise < 0.4
    assert simultaneous == pytest.approx(0.8, abs=0.1)  # 2.5 binomial standard errors


def test_the_multiplier_is_seeded_and_lies_between_pointwise_and_scheffe():
    fit = fitted("y ~ g + v + s(x) + s(z)")
    band = fit.smooth_estimates("s(z)", simultaneous=True)
    assert 2.2 < multiplier(band)[0] < np.sqrt(chi2.ppf(0.95, 9))
    assert multiplier(fit.smooth_estimates(simultaneous=True))[-1] == multiplier(band)[-1]
    assert not band.equals(fit.smooth_estimates("s(z)", simultaneous=True, seed=1))
    # A line has one degree of freedom. The tolerance is three Monte Carlo errors.
    assert multiplier(fit.smooth_estimates("v", simultaneous=True)) == pytest.approx(1.96, abs=0.06)
    assert fit.smooth_estimates("g", simultaneous=True)[NUMBERS].notna().all(axis=None)


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize(("shift", "unit"), [(0, 1), (0, 1e-9), (0, 1e12), (1.7e9, 100)])
def test_derivatives_are_those_of_the_natural_spline_in_any_units(order, shift, unit):
    x = shift + unit * SIM["x"]
    knots = np.linspace(x.min(), x.max(), 10)
    fit = gam("y ~ s(x, bs='cr')", SIM.assign(x=x), method="REML", knots={"x": knots})
    X = fit.predict({"x": knots}, "lpmatrix").to_numpy()
    frame = fit.derivatives(order=order)
    D = CubicSpline(knots, X, bc_type="natural")(frame["x"], order)
    se = np.sqrt(np.abs(np.vecdot(D @ fit.vcov().to_numpy(), D)))
    for found, exact in (frame["estimate"], D @ fit.coef.to_numpy()), (frame["se"], se):
        # Within a step of a knot, the jump in the third derivative shows in the second.
        assert np.abs(found - exact).max() < {1: 1e-7, 2: 1e-3}[order] * np.abs(exact).max()


def test_derivatives_in_dates_are_per_day():
    when = pd.Timestamp("2024-03-01", tz="Europe/Paris") + pd.to_timedelta(SIM["x"], "h")
    by_date = gam("y ~ s(when)", SIM.assign(when=when), method="REML").derivatives()
    by_hour = fitted("y ~ s(x)").derivatives()
    assert by_date["when"].dt.tz == when.dt.tz
    # Dates are held to a third of a microsecond, and the two searches stop apart.
    assert np.allclose(by_date["estimate"], 24 * by_hour["estimate"], rtol=1e-4, atol=1e-2)


def test_a_surface_has_a_derivative_in_each_covariate():
    fit = fitted("y ~ te(x, z)")
    frame = fit.derivatives(n=5, too_far=0)
    assert list(frame["along"].unique()) == ["x", "z"]
    for key, rows in frame.groupby("along"):
        up, down = (fit.predict(rows.assign(**{key: rows[key] + h})) for h in (1e-5, -1e-5))
        assert np.allclose(rows["estimate"], (up - down) / 2e-5, atol=1e-5)  # the step's own size


@pytest.mark.parametrize(
    ("formula", "factor"),
    [
        ("y ~ g + s(x, by=g) + s(z)", "g"),
        ("y ~ s(g, bs='re') + s(x, by=g)", "g"),
        ("y ~ rank + s(x) + s(x, by=rank)", "rank"),
        ("y ~ s(x, g, bs='fs', k=5)", "g"),
        ("y ~ s(x) + s(x, g, bs='sz', k=5)", "g"),
        ("y ~ g + te(x, z, by=g, k=3)", "g"),
    ],
)
def test_differences_with_means_are_differences_of_predictions(formula, factor):
    fit = fitted(formula)
    frame = fit.differences(group_means=True, n=6, too_far=0)
    rows = frame if "z" in frame else frame.assign(z=0.5)
    a, b = (
        fit.predict(rows.assign(**{factor: rows[side]}), "lpmatrix").to_numpy()
        for side in ("by_level", "reference")
    )
    assert np.allclose(frame["estimate"], (a - b) @ fit.coef.to_numpy())
    assert np.allclose(frame["se"] ** 2, np.vecdot((a - b) @ fit.vcov().to_numpy(), a - b))
    assert frame.groupby(["by_level", "reference"]).ngroups == 3


def test_differences_leave_out_the_means_unless_asked():
    fit = fitted("y ~ g + s(x, by=g) + s(z)")
    shapes, whole = (fit.differences("s(x)", reference="a", group_means=m) for m in (False, True))
    assert np.allclose(whole["estimate"] - shapes["estimate"], fit.coef["g" + whole["by_level"]])
    assert multiplier(fit.differences(simultaneous=True)).min() > 2.2
    with pytest.warns(GamWarning, match="leave out 'g:z'"):
        fitted("y ~ g * z + s(x, by=g)").differences(group_means=True)


def wide(frame):
    return frame["value"].to_numpy().reshape(frame["draw"].max(), -1)


def test_draws_have_the_fits_covariance_and_agree_with_each_other():
    fit = fitted("count ~ s(x) + offset(log(exposure))", "poisson")
    B = wide(fit.coef_samples(4000))
    white = np.linalg.solve(np.linalg.cholesky(fit.vcov()), (B - fit.coef.to_numpy()).T)
    assert np.allclose(white @ white.T / 4000, np.eye(10), atol=0.08)  # 3.5 Monte Carlo errors

    curves = fit.smooth_samples(draws=3, n=4)
    new = curves[:4].assign(exposure=2.0)
    X = fit.predict(new, "lpmatrix").to_numpy()
    assert np.allclose(wide(curves), B[:3, 1:] @ X[:, 1:].T)
    assert np.allclose(wide(fit.fitted_samples(new, 3)), 2 * np.exp(B[:3] @ X.T))
    assert not np.allclose(wide(fit.coef_samples(3, seed=1)), B[:3])


def test_fitted_draws_keep_the_index_and_its_gaps():
    new = pd.DataFrame({"x": [0.2, np.nan, 0.7]}, index=list("pqr"))
    frame = fitted("y ~ s(x)").fitted_samples(new, 2)
    assert "".join(frame["row"]) == "pqrpqr"
    assert list(frame["value"].isna()) == list(frame["x"].isna()) == [False, True, False] * 2
    assert fitted("y ~ s(x)").fitted_samples(new[1:2], 2)["value"].isna().all()


@pytest.mark.parametrize(
    "terms",
    [
        "s(x) + z + I(z^2) + g",
        "s(log(x)) + poly(z, 2) + factor(week)",
        "scale(x) * g + sqrt(z) + I(z > 0.5)",
    ],
)
def test_conditional_values_are_predictions_at_typical_rows(terms):
    fit = fitted(f"count ~ {terms} + offset(log(exposure))", "poisson")
    frame = fit.conditional_values("x", at={"exposure": [1, 2]}, n=5)
    assert np.allclose(frame["x"], np.tile(np.linspace(SIM["x"].min(), SIM["x"].max(), 5), 2))
    assert np.allclose(frame["z"], SIM["z"].quantile(interpolation="lower"))
    expected = fit.predict(frame, interval="confidence")
    assert np.allclose(frame[["estimate", "lower", "upper"]], expected)
    held = fit.conditional_values("x", n=5)["estimate"] / frame["estimate"][:5]
    assert np.allclose(held, SIM["exposure"].quantile(interpolation="lower"))


def test_conditional_values_cross_two_columns_and_can_exclude_terms():
    fit = fitted("y ~ s(x) + factor(week) + s(id, bs='re')")
    frame = fit.conditional_values(["x", "week"], n=3, exclude="s(id)")
    assert list(frame["week"]) == list(np.repeat([9, 10, 11, 12], 3))
    assert "id" not in frame
    assert np.allclose(frame["estimate"], fit.predict(frame, exclude="s(id)"))


@independent_on_purpose
@pytest.mark.parametrize("name", ["binomial", "gaulss", "ocat", "multinom", "gevlss", "loss"])
def test_families_of_every_shape(name):
    fit = EVERY_CASE[name].fit("s(x, k=5)", sp=[1.0] * (1 + EVERY_CASE[name].later_smooths))
    for type in "response", "link":
        frame = fit.conditional_values("x", type=type, n=3)
        assert np.allclose(frame["estimate"], np.ravel(fit.predict(frame[:3], type), order="F"))
    eta, mu = (fit.fitted_samples(frame[:3], 400, type=type) for type in ("link", "response"))
    centre = eta.groupby(["term", "row"], sort=False)["value"].mean().to_numpy()
    assert (np.abs(centre - frame["estimate"]) < frame["se"] / 5).all()  # 4 Monte Carlo errors
    responses = fit.family.response(eta["value"].to_numpy().reshape(-1, 1200), fit._estimate.theta)
    assert np.allclose(mu["value"], np.ravel(list(responses.values())))
    assert np.isfinite(fit.derivatives(simultaneous=True, n=9)[NUMBERS]).all(axis=None)


SPREADS = [
    lambda fit, **k: fit.smooth_estimates(**k)["se"],
    lambda fit, **k: fit.derivatives(**k)["se"],
    lambda fit, **k: fit.differences(**k)["se"],
    lambda fit, **k: fit.conditional_values("x", **k)["se"],
    lambda fit, **k: wide(fit.smooth_samples(draws=1000, n=9, **k)).std(axis=0),
    lambda fit, **k: wide(fit.fitted_samples(SIM[:30], 1000, **k)).std(axis=0),
    lambda fit, **k: fit.predict(se_fit=True, **k)[1],
    lambda fit, **k: fit.predict(interval="prediction", **k)["upper"],
]


@independent_on_purpose
@pytest.mark.parametrize("spread", SPREADS)
def test_unconditional_widens_and_leaves_the_fit_alone(spread):
    fit = fitted("y ~ g + s(x, by=g) + s(z)")
    before = spread(fit)
    assert spread(fit, unconditional=True).mean() > before.mean()
    assert np.array_equal(spread(fit), before)
    with pytest.raises(GamError, match="by NCV. Fit with method='REML'"):
        spread(gam("y ~ s(x, by=g)", SIM, sp=[1, 1, 1]), unconditional=True)


def test_fixed_smoothing_parameters_add_no_uncertainty():
    fit = gam("y ~ s(x)", SIM, method="REML", sp=[0.1])
    assert np.allclose(fit.vcov("unconditional"), fit.vcov())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda f: f.derivatives(order=3), "order must be 1"),
        (lambda f: f.derivatives("g"), "no derivative"),
        (lambda f: f.derivatives(along="q"), "no covariate 'q'"),
        (lambda f: f.differences("g"), "Choose among 's.x.:g'"),
        (lambda f: f.differences(reference="q"), "no level 'q'"),
        (lambda f: f.smooth_estimates(simultaneous="no"), "True or False"),
        (lambda f: f.coef_samples(0), "draws must be"),
        (lambda f: f.coef_samples(seed=-1), "seed must be"),
        (lambda f: f.fitted_samples(type="terms"), "'response' or 'link'"),
        (lambda f: f.predict(unconditional=True), "Add se_fit"),
        (lambda f: f.conditional_values("y"), "reads no column 'y'"),
        (lambda f: f.conditional_values(["x", "x"]), "one column of the data or two"),
        (lambda f: f.conditional_values("x", {"g": "q"}), "never saw"),
        (lambda f: f.conditional_values("x", {"z": np.nan}), "missing"),
        (lambda f: f.conditional_values("z", {"z": [0, 1]}), "makes of 'v'"),
    ],
)
def test_bad_requests_are_named(call, message):
    with pytest.raises(GamError, match=message):
        call(fitted("y ~ g + s(x, by=g) + I(z * v)"))


@narrow_on_purpose
@pytest.mark.parametrize("method", ["REML", "NCV"])
def test_a_seed_gives_the_same_draws_whatever_the_order_of_the_rows(sim, method):
    rows = sim.assign(t=np.arange(len(sim)))
    formula = "y ~ g + s(x, bs='cr', k=8) + s(z, bs='cr', k=6)"
    options = {"method": method, "nei": nei.window(2, along="t"), "sp": [2, 5]}
    one, other = (gam(formula, d, **options) for d in (rows, rows.sample(frac=1, random_state=0)))
    np.testing.assert_allclose(*(fit.coef_samples(5)["value"] for fit in (one, other)), atol=1e-6)
    bands = [fit.smooth_estimates(simultaneous=True)["upper"] for fit in (one, other)]
    np.testing.assert_allclose(*bands, atol=1e-6)

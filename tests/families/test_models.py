"""Whole fits in every family: weights, offsets, shared terms, responses and refusals."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

from gamncv import DataError, FormulaError, GamError, GamWarning, gam, nei
from tests.support import (
    EVERY_CASE,
    Case,
    central_difference,
    independent_on_purpose,
    narrow_on_purpose,
)

LIKELIHOODS = [name for name, case in EVERY_CASE.items() if case.family.has_likelihood]
COUNTED = [name for name in LIKELIHOODS if not EVERY_CASE[name].family.ordinary]
SEVERAL = [name for name, case in EVERY_CASE.items() if case.later]


def linear(name):
    """The case without smooths, whose knots and constraints would depend on the rows."""
    case = EVERY_CASE[name]
    return Case(case.family, case.response, tuple(f.replace("s(z, k=4)", "z") for f in case.later))


@pytest.mark.parametrize("name", COUNTED)
def test_a_row_of_weight_w_counts_w_times(sim, name):
    options = {"method": "REML", "control": {"tolerance": 1e-7}}
    weighted = linear(name).fit("t + x", weights="w", **options)
    repeated = linear(name).fit("t + x", sim.loc[sim.index.repeat(sim["w"])], **options)
    assert weighted.score == pytest.approx(repeated.score, rel=1e-9)
    assert_allclose(weighted.coef, repeated.coef, atol=1e-5)
    assert_allclose(weighted.theta, repeated.theta, rtol=1e-5)
    assert_allclose(weighted.vcov(), repeated.vcov(), rtol=1e-4, atol=1e-8)


@narrow_on_purpose
@pytest.mark.parametrize("name", [name for name in EVERY_CASE if name != "elf"])
def test_an_offset_in_each_predictor_only_shifts_a_slope(name):
    case = linear(name)
    later = [f + " + offset(z / 4)" * ("z" in f) for f in case.later]
    plain = case.fit("t + x", method="QNCV", nei=nei.window(1))
    moved = Case(case.family, case.response, later).fit(
        "t + x + offset(x / 2)", method="QNCV", nei=nei.window(1)
    )
    assert moved.score == pytest.approx(plain.score, rel=1e-7)
    shifts = [{"x": 0.5, "z.1": 0.25}.get(label, 0) for label in plain.coef.index]
    assert_allclose(plain.coef - moved.coef, shifts, atol=1e-4)


@pytest.mark.parametrize("name", [*SEVERAL, "ocat"])
def test_response_standard_errors_are_the_delta_methods(sim, name):
    fit, rows = linear(name).fit("t + x", method="REML"), sim.head(5)
    eta = pd.DataFrame(fit.predict(rows, type="link")).to_numpy().T
    X = fit.predict(rows, type="lpmatrix")
    # Labels of later predictors end in .1, .2 and so on.
    owners = np.array([int(label.partition(".")[2] or 0) for label in X])
    theta = np.log(np.diff(fit.theta)) if name == "ocat" else []

    def response(k, h):
        moved = eta + h * (np.arange(len(eta)) == k)[:, None]
        return np.array(list(fit.family.response(moved, theta).values()))

    slopes = [central_difference(lambda h, k=k: response(k, h), 1e-3) for k in range(len(eta))]
    J = np.transpose(slopes)[:, :, owners].transpose(1, 0, 2) * X.to_numpy()
    expected = np.sqrt(np.einsum("cna,ab,cnb->nc", J, fit.vcov(), J))
    assert_allclose(pd.DataFrame(fit.predict(rows, se_fit=True)[1]), expected, rtol=1e-7)


@independent_on_purpose
def test_a_shared_term_has_one_coefficient(sim):
    fit = gam(["hetero ~ t", "~ 1", "1 + 2 ~ v - 1"], sim, "gaulss(b=0)")
    t, v, y = sim[["t", "v", "hetero"]].to_numpy().T

    def loss(b):
        return -stats.norm.logpdf(y, b[0] + b[1] * t + b[3] * v, np.exp(b[2] + b[3] * v)).sum()

    assert_allclose(fit.coef, optimize.minimize(loss, np.zeros(4)).x, atol=1e-5)


def test_a_shared_smooth_is_the_same_in_both_predictors_and_is_left_out_once(sim):
    formulas = ["choice ~ 1", "~ 1", "1 + 2 ~ s(x, bs='cr', k=5) - 1"]
    options = {"family": "multinom(K=2)", "knots": {"x": np.linspace(0, 1, 5)}, "sp": [0]}
    fit = gam(formulas, sim, nei=nei.window(2), **options)
    eta = fit.predict(type="link")
    assert np.ptp(eta["eta1"]) > 0.1 and np.ptp(eta["eta1"] - eta["eta2"]) < 1e-12
    refit = gam(formulas, sim.drop(range(98, 103)), **options).predict(sim.loc[[100]]).loc[100]
    # One Newton step makes nearly all of the move that the refit makes.
    error, move = (np.abs(p.loc[100] - refit).max() for p in (fit.cv_predictions, fit.fitted))
    assert error < 0.05 * move


@independent_on_purpose
@pytest.mark.parametrize(("name", "first"), [("ocat", 1), ("multinom", 0)])
def test_categories_may_be_a_factor(sim, name, first):
    case, numbered = linear(name), linear(name).fit("x")
    labels = ["low", "fair", "good", "best"][: sim[case.response].nunique()]
    sim[case.response] = pd.Categorical.from_codes(sim[case.response] - first, labels, True)
    fit = case.fit("x", sim)
    assert list(fit.fitted) == labels
    assert_allclose(fit.fitted, numbered.fitted)
    assert_allclose(fit.fitted.sum(axis=1), 1)


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("quasipoisson", -1, "zero or more"),
        ("quasibinomial", 2, "between 0 and 1"),
        ("inverse.gaussian", 0, "positive"),
        ("nb", -1, "zero or more"),
        ("tw", -1, "zero or more"),
        ("betar", 1.5, "between 0 and 1"),
        ("ocat", 0, "from 1 to 4"),
        ("ocat", 2.5, "whole number"),
        ("multinom", 3, "from 0 to 2"),
        ("gammals", 0, "positive"),
        ("ziplss", 0.5, "a count"),
    ],
)
def test_a_response_outside_the_support(sim, name, value, message):
    case = EVERY_CASE[name]
    sim[case.response] = np.r_[value, sim[case.response][1:]]
    with pytest.raises(DataError, match=message):
        case.fit("x", sim)


@pytest.mark.parametrize(
    ("formula", "family", "options", "error", "message"),
    [
        ("y ~ x", "gaulss", {}, FormulaError, "2 linear predictors"),
        (["y ~ x", "~ 1"], "nb", {}, FormulaError, "1 linear predictor,"),
        (["y ~ x", "~ 1", "1 + 3 ~ z - 1"], "gaulss", {}, FormulaError, "3"),
        (["y ~ x", "~ 1"], "gaulss", {"method": "GCV"}, GamError, "GCV does not apply"),
        ("count ~ x", "nb", {"method": "GCV"}, GamError, "GCV does not apply"),
        ("y ~ x", "elf", {"method": "REML"}, GamError, "needs a likelihood"),
        ("y ~ x", "gaussian", {"method": "REML", "robust": "loss"}, GamError, "does not apply"),
        ("y ~ x", "gaussian", {"robust": True}, GamError, "'loss' or 'step'"),
        ("g ~ x", "ocat(R=3)", {}, DataError, "ordered categories"),
        ("grade ~ x", "ocat(R=5)", {}, DataError, "No row is in category 5"),
        (["g ~ x", "~ 1", "~ 1"], "multinom(K=3)", {}, DataError, "needs 4 categories"),
        ("g ~ x", "scat", {}, DataError, "needs numbers"),
        ("cbind(count, w) ~ x", "nb", {}, DataError, "one column"),
    ],
)
def test_refusals(sim, formula, family, options, error, message):
    with pytest.raises(error, match=message):
        gam(formula, sim, family, **options)


def test_betar_warns_of_responses_on_the_boundary(sim):
    sim.loc[:2, "fraction"] = 0.0
    with pytest.warns(GamWarning, match="3 responses are exactly 0 or 1"):
        gam("fraction ~ x", sim, "betar", "REML")


@pytest.mark.parametrize("xi", [-0.4, 0.0, 0.4])
def test_the_gev_converges_to_its_shape(xi):
    rng, x = np.random.default_rng(1), np.linspace(0, 1, 300)
    data = {"x": x, "y": stats.genextreme(-xi, np.sin(6 * x)).rvs(random_state=rng)}
    fit = gam(["y ~ s(x, bs='cr', k=6)", "~ 1", "~ 1"], data, "gevlss", "QNCV")
    found, se = fit.predict({"x": [0.5]}, se_fit=True)
    assert fit.converged and abs(found["xi"].iloc[0] - xi) < 3 * se["xi"].iloc[0] < 0.25

"""Tests of whole terms and concurvity, against mgcv_terms.R's results and plain regressions."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from gamncv import GamError, GamWarning, gam, nei
from tests.support import EVERY_CASE, independent_on_purpose, simulated

MGCV = json.loads(Path(__file__).with_name("mgcv_terms.json").read_text("utf-8"))
ONE_PREDICTOR = ["gaussian", "poisson", "by", "nb"]
MEASURES = ["worst", "observed", "estimate"]
AT_MGCV_SP = {"rtol": 2e-3, "atol": 1e-6}  # mgcv stops its own iterations at about this


@cache
def fitted(name):
    case, data = MGCV[name], simulated().eval("near = x**2 + noise / 3")
    return gam(case["formula"], data, case["family"], "REML", sp=case["sp"])


@pytest.mark.parametrize("name", [*ONE_PREDICTOR, "gaulss"])
def test_anova_is_mgcvs(name):
    table, expected = fitted(name).anova(), np.array(MGCV[name]["tests"])
    assert list(table.index) == MGCV[name]["terms"]
    parametric = (table["kind"] == "parametric").to_numpy()
    found = table[["ref_df", "statistic", "p_value"]].to_numpy()
    assert_allclose(found[parametric], expected[parametric], **AT_MGCV_SP)
    smooths = table[~parametric].drop(columns="kind")
    assert smooths.equals(fitted(name).summary().smooth[smooths.columns])


@pytest.mark.parametrize("name", ONE_PREDICTOR)
def test_concurvity_is_mgcvs_whose_para_is_the_intercept(name):
    fit = fitted(name)
    labels = ["(Intercept)", *fit.summary().smooth.index]
    assert_allclose(fit.concurvity().loc[labels], MGCV[name]["concurvity"], **AT_MGCV_SP)
    for measure in MEASURES:
        pairs = fit.concurvity(full=False)[measure].unstack("term").loc[labels, labels]
        assert_allclose(pairs, MGCV[name]["pairs"][measure], **AT_MGCV_SP)


def test_terms_of_different_predictors_do_not_mimic_each_other():
    pairs = fitted("gaulss").concurvity(full=False)
    expected = [MGCV["gaulss"]["pairs"][measure][2][1] for measure in MEASURES]
    assert_allclose(pairs.loc["s(x)", "s(near)"], expected, **AT_MGCV_SP)
    assert_allclose(pairs.loc["s(x)", "s.1(v)"], 0, atol=1e-20)


@independent_on_purpose
def test_the_concurvity_of_a_covariate_is_its_r_squared_on_the_others(sim):
    sim["far"] = 1000 + sim.x + sim.z
    table = gam("y ~ far + x", sim).concurvity()
    assert_allclose(table.loc["far"], sim.far.corr(sim.x) ** 2)


def test_a_random_effect_spans_the_intercept_and_no_more(sim):
    table = gam("y ~ x + s(id, bs='re')", sim, method="REML").concurvity()
    between = sim.groupby("id").x.transform("mean").var() / sim.x.var()
    assert_allclose(table["worst"], [1, between, 1])


def test_anova_uses_the_default_covariance(sim):
    fit = gam("y ~ g + s(x)", sim, nei=nei.window(3))
    b, V = fit.coef[["gb", "gc"]], fit.vcov().loc[["gb", "gc"], ["gb", "gc"]]
    assert fit.anova().loc["g", "statistic"] == pytest.approx(b @ np.linalg.solve(V, b) / 2)


def test_aliased_coefficients_take_no_degrees_of_freedom(sim):
    with pytest.warns(GamWarning):
        fit = gam("y ~ b + g + x + twice", sim.assign(b=sim.g == "b", twice=2 * sim.x))
    assert_allclose(fit.anova()["ref_df"], [1, 1, 1, np.nan])
    assert_allclose(fit.concurvity().loc["twice"], [1, np.nan, 1])  # its fitted term is zero


@independent_on_purpose
def test_a_model_with_only_an_intercept_has_nothing_to_test_or_mimic(sim):
    fit = gam("y ~ 1", sim)
    assert fit.anova().empty
    assert_allclose(fit.concurvity(), 0)
    with pytest.raises(GamError, match="full must be"):
        fit.concurvity("no")


@independent_on_purpose
@pytest.mark.parametrize("name", EVERY_CASE)
def test_every_family_has_every_table(name):
    case = EVERY_CASE[name]
    quick = {"method": "REML"} if case.family.has_likelihood else {}
    fit = case.fit("g + s(x, bs='cr', k=5)", sp=[1.0] * (1 + case.later_smooths), **quick)
    assert fit.anova()["p_value"].between(0, 1).all()
    assert fit.concurvity().stack().between(0, 1).all()
    influence = fit.influence()
    assert np.isfinite(influence).all(axis=None)
    assert influence["leverage"].sum() == pytest.approx(fit.edf)

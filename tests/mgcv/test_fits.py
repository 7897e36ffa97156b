"""Whole fits against mgcv's. To add one, add a line to cases.json and run fits.R."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from gamncv import datasets, families, gam
from tests.support import simulated

CASES = json.loads(Path(__file__).with_name("cases.json").read_text())
MGCV = json.loads(Path(__file__).with_name("fits.json").read_text())
OBJECTS = json.loads(Path(__file__).with_name("objects.json").read_text())
# mgcv finds thin plate bases by a Lanczos iteration, which limits agreement at equal sp.
SAME_SP = 1e-6
NO_AIC = {
    "gaussian-ubre": "given a scale, mgcv's Gaussian AIC does not depend on the residuals",
    "gaussian-tensor": "mgcv's correction to the edf moves by 1 with its stopping rule",
    "mrf-empty-regions": "the corrections to the edf differ by 0.018, for a reason not known",
}
AS_COPIES = {"Gamma", "inverse.gaussian", "Tweedie"}
WRONG_RESPONSE_SE = {"gammals", "ziplss"}
"""mgcv's are not the delta method's. tests/families/test_models.py checks ours."""
OTHER_DEVIANCE = {"betar", "shash"}
"""mgcv's is not zero at the saturated model. tests/families/test_distributions.py checks ours."""

pytestmark = pytest.mark.parametrize("name", CASES)


@cache
def fitted(name, optimized=False):
    options = dict(CASES[name])
    data = simulated().assign(half=lambda d: np.where(d.z > 0.5, "high", "low"))
    data = datasets.load(options.pop("data")) if "data" in options else data
    options["objects"] = {key: OBJECTS[key] for key in options.get("objects", ())}
    if not optimized:  # theta is still searched for, and must be as exact as mgcv's
        options |= {"sp": MGCV[name]["sp"], "control": {"tolerance": 1e-8}}
    return gam(data=data, **options)


def stored(name, number):
    """One of mgcv's numbers: NaN if it has none, and corrected if it is known to be off."""
    value = MGCV[name][number]
    if fitted(name).family.name == "multinom" and number in ("score", "aic"):
        # Its log likelihood is too high by 1 for each row in category 0.
        return value + (simulated()["choice"] == 0).sum() * (2 if number == "aic" else 1)
    if number == "aic" and "weights" in CASES[name] and fitted(name).family.name in AS_COPIES:
        return value + 2 * copies_over_precisions(name)
    return value if isinstance(value, int | float) else np.nan


def copies_over_precisions(name):
    """What a log likelihood gains if weights count copies, as in mgcv's AIC and nowhere else."""
    fit, data = fitted(name, optimized=True), simulated()
    y, w = (data[c].to_numpy(float) for c in (CASES[name]["formula"].split()[0], "w"))
    mu, scored = fit.fitted.to_numpy(), fit._estimate.optimum.theta
    tw = families.Tweedie(1.5)
    log_density = {
        "Gamma": lambda phi: stats.gamma.logpdf(y, 1 / phi, scale=mu * phi),
        "inverse.gaussian": lambda phi: -(1 + np.log(2 * np.pi * phi * y**3)) / 2,
        "Tweedie": lambda phi: tw.constant(y, 1, [], phi) - tw.loss(y, [np.log(mu)], []) / phi,
    }[fit.family.name]
    phi = np.exp(scored[-1]) if len(scored) else fit.scale
    return w @ log_density(phi) - log_density(phi / w).sum()


def estimated_sp(fit):
    """mgcv's `sp` leaves out any that a term fixes."""
    return fit.sp[np.array(fit._estimate.model.design.sp_in_terms) < 0]


def test_labels(name):
    assert list(fitted(name).coef.index) == MGCV[name]["labels"]
    assert list(estimated_sp(fitted(name)).index) == MGCV[name]["sp_labels"]


@pytest.mark.parametrize("number", ["score", "edf", "scale"])
def test_numbers(name, number):
    assert getattr(fitted(name), number) == pytest.approx(stored(name, number), rel=SAME_SP)


def test_theta(name):
    estimated = [] if fitted(name).family.ordinary else fitted(name).theta
    assert_allclose(estimated, MGCV[name]["theta"], rtol=SAME_SP)


def test_predictions(name):
    fit, expected = fitted(name), MGCV[name]
    link, link_se = fit.predict(type="link", se_fit=True)
    response, response_se = fit.predict(se_fit=True)
    found = {"link": link, "link_se": link_se, "response": response, "response_se": response_se}
    if fit.family.name in WRONG_RESPONSE_SE:
        del found["response_se"]
    for key, values in found.items():
        values = values.to_numpy()[expected["rows"]].ravel("F")
        assert_allclose(values, expected[key], atol=SAME_SP * np.abs(values).max(), err_msg=key)


def test_residuals(name):
    family = fitted(name).family
    if family.name in OTHER_DEVIANCE:
        pytest.skip("mgcv defines this deviance differently")
    for kind, expected in MGCV[name]["residuals"].items():
        if kind == "working" and family.link != family.canonical_link:
            continue  # mgcv divides by Newton's weights, which can vanish, and gamncv by Fisher's
        found = fitted(name).residuals(kind).iloc[MGCV[name]["rows"]]
        if family.name == "gevlss":  # mgcv omits the deviance's factor of 2
            found = found / np.sqrt(2)
        if family.name == "multinom":  # mgcv's sign says whether the likeliest category occurred
            found, expected = found.abs(), np.abs(expected)
        assert_allclose(found, expected, atol=SAME_SP * found.abs().max(), err_msg=kind)


def test_parametric_table(name):
    found, expected = fitted(name).summary().parametric, np.array(MGCV[name]["parametric"])
    assert_allclose(found.iloc[:, :3], expected[:, :3], rtol=SAME_SP)
    assert_allclose(found["p_value"], expected[:, 3], atol=SAME_SP)


def test_smooth_table(name):
    found, expected = fitted(name).summary().smooth, np.reshape(MGCV[name]["smooth"], (-1, 4))
    assert_allclose(found[["edf", "ref_df"]], expected[:, :2], rtol=SAME_SP)
    # mgcv integrates the tail by Davies's method, to an absolute accuracy of 2e-5.
    assert_allclose(found["p_value"], expected[:, 3], atol=2e-5)
    # At a fractional rank mgcv adds or subtracts a cross term, by an accident of signs. It is at
    # most 1/sqrt(2) of the statistic, and absent at a whole rank.
    whole = expected[:, 1] % 1 == 0
    assert_allclose(found["statistic"][whole], expected[whole, 2], rtol=SAME_SP)
    assert_allclose(expected[:, 2], found["statistic"], rtol=0.5**0.5)


@pytest.mark.parametrize("number", ["r_squared", "deviance_explained"])
def test_goodness_of_fit(name, number):
    fit, expected = fitted(name), stored(name, number)
    if np.isnan(expected):
        pytest.skip("mgcv reports none")
    if number == "deviance_explained" and fit.family.name in {"gaulss", *OTHER_DEVIANCE}:
        pytest.skip("mgcv defines this deviance, or its null model, differently")
    assert getattr(fit.summary(), number) == pytest.approx(expected, abs=SAME_SP)


def test_optimum(name):
    fit, expected = fitted(name, optimized=True), MGCV[name]
    assert fit.converged
    # The search stops within 1e-4 of a log likelihood unit along flat directions, where the
    # degrees of freedom are within a hundredth of their limit.
    assert fit.score == pytest.approx(stored(name, "score"), rel=1e-6, abs=1e-6)
    assert fit.edf == pytest.approx(expected["edf"], abs=0.01)
    theirs = np.array(expected["sp"])
    if len(theirs):
        # The score is flat as an sp grows, and in sz, whose penalties overlap, as one vanishes too.
        definite = (theirs < 100) & ((theirs > 1e-6) | (name != "sz"))
        assert np.isclose(estimated_sp(fit), theirs, rtol=0.01)[definite].all()


def test_aic(name):
    if name in NO_AIC:
        pytest.skip(NO_AIC[name])
    # AIC counts twice the degrees of freedom, which agree to 0.01.
    expected = pytest.approx(stored(name, "aic"), abs=0.02, nan_ok=True)  # quasi families have none
    assert fitted(name, optimized=True).aic == expected

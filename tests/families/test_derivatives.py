"""Each order of every loss's derivatives against differences of the order below."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from gamncv import families
from gamncv.families.jet import Derivatives
from gamncv.families.lookup import as_family
from tests.families.laws import EVERY, EXPONENTIAL, MU, W, assert_derivatives, each, setting
from tests.support import central_difference

TAILS = [
    ("binomial(logit)", [-700, -40, 40, 700]),
    ("binomial(probit)", [-37, -9, 9, 37]),
    ("binomial(cloglog)", [-700, -12, 4, 30]),
    ("binomial(cauchit)", [-1e6, -50, 50, 1e6]),
    ("binomial(log)", [-700, -40, -1e-3, -1e-9]),
    ("poisson(log)", [-700, -40, 40, 300]),
    ("poisson(identity)", [1e-30, 1e-6, 1e6, 1e30]),
    ("Gamma(log)", [-300, -40, 40, 700]),
    ("Gamma(inverse)", [1e-30, 1e-6, 1e6, 1e30]),
    ("inverse.gaussian(log)", [-100, -20, 20, 300]),
    ("nb", [-700, -40, 40, 300]),
    ("negbin(3, link=identity)", [1e-30, 1e-6, 1e6, 1e30]),
    ("tw", [-300, -40, 40, 300]),
    ("scat", [-1e30, -1e3, 1e3, 1e30]),
    ("betar", [-100, -20, 20, 100]),
    ("betar(link=probit)", [-12, -6, 6, 12]),
    ("ocat(R=4)", [-700, -40, 40, 700]),
]
SEVERAL_TAILS = [
    ("gaulss", [[-1e3, 1e3, 5, -5], [-30, 30, -4.6, 100]]),
    ("gammals", [[-30, 30, 3, -3], [-30, 7, 20, -5]]),
    ("ziplss", [[-300, -30, 8, 30], [30, -300, -30, 4]]),
    ("multinom(K=3)", [[-300, 300, 40, 0], [300, 299, -40, -40], [0, -300, 39, -40]]),
    ("gevlss", [[-1e4, 12, -20, 0], [0, 1, 3, 30], [30, -30, 3, -2]]),
    ("shash", [[-1e3, 1e3, 5, -5], [-30, 30, 0, 0], [0, 3, -8, 8], [-2, 0, 1, -3]]),
]


@each(EVERY)
def test_derivatives(family):
    y, eta, theta, _, _ = setting(family)
    assert_derivatives(family, y, eta, theta, step=0.5)


@pytest.mark.parametrize(("text", "eta"), TAILS)
@pytest.mark.parametrize("row", range(4))
def test_derivatives_far_in_the_tails(text, eta, row):
    family, eta = as_family(text), np.array([eta], float)
    y, _, theta, _, _ = setting(family)
    algebraic = family.link in ("identity", "inverse", "cauchit") and family.name != "ocat"
    step = np.abs(eta[0]) if algebraic else np.minimum(np.abs(eta[0]), 1)
    assert_derivatives(family, np.full(4, y[row]), eta, theta, step)


@pytest.mark.parametrize(("text", "eta"), SEVERAL_TAILS)
@pytest.mark.parametrize("row", range(4))
def test_derivatives_of_several_predictors_far_in_the_tails(text, eta, row):
    family = as_family(text)
    y, _, theta, _, _ = setting(family)
    assert_derivatives(family, np.full(4, y[row]), np.array(eta, float), theta, step=1.0)


@pytest.mark.parametrize(
    ("text", "theta"),
    [("nb", [1]), ("nb", [12]), ("scat", [1, 0.3]), ("scat", [12, 0.3]), ("tw", [-2]), ("tw", [3])],
)
def test_the_constant_has_derivatives_in_theta_and_the_scale(text, theta):
    family, y, x = as_family(text), np.array([0, 1, 3, 40.0]), np.array([*theta, 0.7])

    def at(x, order):
        f = lambda _, x: family.constant(y, W, x[:-1], x[-1])  # noqa: E731
        return Derivatives(f, np.zeros((1, 4)), x, order)

    for exact, unit in zip(at(x, 1).in_theta(0), np.eye(len(x)), strict=True):
        slope = central_difference(lambda h, unit=unit: at(x + h * unit, 0).value, 1e-3)
        assert_allclose(exact, slope, rtol=1e-6, atol=1e-8)  # rounding of 1e-11, over the step


@each(EXPONENTIAL)
def test_fisher_weights(family):
    _, eta, theta, _, _ = setting(family)
    # The loss's curvature is linear in y, so its expectation is its value at y = mu.
    expected = Derivatives(lambda eta, theta: family.loss(MU, eta, theta), eta, theta, 2)
    weights, slopes = family.fisher(eta, theta)
    assert_allclose(expected.value, 0, atol=1e-15)
    assert_allclose(weights, expected.W[0, 0], rtol=1e-12)
    mean_slope = central_difference(lambda h: family.mean(eta + h, theta), 1e-4)
    assert_allclose(weights, mean_slope**2 / family.variance(eta, theta), rtol=1e-9)
    differenced = central_difference(lambda h: family.fisher(eta + h, theta)[0], 1e-4)
    assert_allclose(slopes, differenced, rtol=1e-8, atol=1e-10)  # rounding over a step of 1e-4


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog", "cauchit"])
def test_fisher_weights_vanish_in_the_tails(link):
    weights, slopes = families.Binomial(link).fisher(np.array([[-800.0, -40, 40, 800]]), [])
    assert ((weights >= 0) & (weights < 1e-5)).all() and np.isfinite(slopes).all()

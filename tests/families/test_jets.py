import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

from gamncv import GamError
from gamncv.families.jet import UFUNCS, Derivatives, log_cloglog, softplus
from tests.support import central_difference

NONE = np.zeros(0)
POSITIVE_ONLY = {np.log, np.log1p, np.sqrt, special.gammaln}
FUNCTIONS = {f.__name__: f for f in UFUNCS if f.nin == 1} | {
    "softplus": softplus,
    "log_cloglog": log_cloglog,
    "cube": lambda x: x**3,
    "inverse square": lambda x: x**-2,
    "exponent": lambda x: 2**x,
    "quotient": lambda x: x / (1 + x * x),
    "logaddexp": lambda x: np.logaddexp(x, x * x),
    "branches": lambda x: np.where(x > 0, np.maximum(x**2, 1), np.minimum(x**3, -1)),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_each_order_is_the_slope_of_the_one_below(name):
    f, x = FUNCTIONS[name], np.array([0.3, 0.8, 2.5, -0.4, -1.7, -6.0])
    x = np.abs(x) if f in POSITIVE_ONLY else x

    def orders(h):
        at = Derivatives(lambda eta, theta: f(eta[0]), x[None] + h, NONE, 3)
        return np.array([at.value, at.g[0], at.W[0, 0], at.T[0, 0, 0]])

    assert_allclose(orders(0)[0], f(x), rtol=1e-13)
    # A step of 1e-4 leaves rounding errors near 1e-12 of the function differenced.
    assert_allclose(orders(0)[1:], central_difference(orders, 1e-4)[:3], rtol=1e-8, atol=1e-9)


@pytest.mark.parametrize("variable", range(5))
def test_mixed_derivatives_in_three_predictors_and_two_parameters(variable):
    def f(eta, theta):
        return np.exp(eta[0] * theta[0] - eta[1]) * np.log1p(eta[2] ** 2 + theta[1] * eta[0] ** 2)

    eta, theta = np.random.default_rng(0).normal(size=(3, 6)), np.array([0.4, 1.3])

    def moved(h):
        step = h * np.eye(5)[variable]
        return Derivatives(f, eta + step[:3, None], theta + step[3:], 3)

    at = moved(0)
    for order, name in enumerate(["value", "g", "W"]):
        exact = np.concatenate([(at.g, at.W, at.T)[order], at.in_theta(order)])[variable]
        slope = central_difference(lambda h, name=name: getattr(moved(h), name), 1e-4)
        assert_allclose(exact, slope, rtol=1e-8, atol=1e-9)  # rounding, as above


def test_an_unknown_function_is_named():
    with pytest.raises(GamError, match="cbrt"):
        Derivatives(lambda eta, theta: np.cbrt(eta[0]), np.ones((1, 2)), NONE, 1)

"""Families near the limits at which their formulas cancel, or give way to a series."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from gamncv import families
from gamncv.families.jet import Derivatives
from tests.families.laws import (
    COUNTS,
    MU,
    REALS,
    assert_derivatives,
    log_density,
    tweedie_log_density,
)


@pytest.mark.parametrize("xi", [0, 1e-300, 1e-12, -1e-7, 1e-4, -0.01, 0.05, -0.05, 0.0501, -0.0499])
def test_gev_as_its_shape_passes_through_zero(xi):
    # At z = 2 and -2, a shape of 0.05 is where the power series gives way to the closed form.
    family, y = families.GEV(("identity", "identity", "identity")), np.array([-2, 0, 2, 6.0])
    eta = np.outer([0, 0, xi], np.ones(4))
    assert_derivatives(family, y, eta, np.zeros(0), step=0.5)
    law = stats.genextreme(-xi)
    assert_allclose(-family.loss(y, eta, []), law.logpdf(y), rtol=1e-13)
    assert_allclose(family.return_level(100, eta), law.isf(0.01), rtol=1e-13)
    if abs(xi) < 1e-6:
        # The moments move a shape within 1e-5 of zero to there, and their slopes are below 5.
        assert_allclose(family.mean(eta, []), np.euler_gamma, atol=5e-5)
        assert_allclose(family.variance(eta, []), np.pi**2 / 6, atol=5e-5)


@pytest.mark.parametrize("edge", [-0.1, 0.1])
def test_gev_is_smooth_where_its_series_ends(edge):
    family = families.GEV(("identity", "identity", "identity"))
    eta = np.array([[0, 0], [0, 0], [edge * (1 - 1e-15), edge * (1 + 1e-15)]])
    at = Derivatives(lambda eta, _: family.loss(np.ones(2), eta, []), eta, np.zeros(0), 3)
    # The closed form's third derivative amplifies rounding by 3! / 0.1^3.
    for tensor in at.value, at.g, at.W, at.T:
        assert_allclose(tensor[..., 0], tensor[..., 1], atol=1e-11)


@pytest.mark.parametrize("size", [1e-3, 9999, 10001, 1e7, 1e13])
def test_nb_towards_its_limits(size):
    family, y, theta = families.NegativeBinomial(), np.array(COUNTS), np.log([size])
    # Gamma(y + size) / Gamma(size) is a finite product, in which nothing cancels.
    product = [np.log1p(np.arange(count) / size).sum() for count in y]
    expected = product + y * np.log(MU) - special.gammaln(y + 1) - (y + size) * np.log1p(MU / size)
    # Just below the switch to Stirling's series, log gammas of size 1e5 are subtracted.
    assert_allclose(log_density(family, y, np.log([MU]), theta), expected, atol=1e-10)
    assert_derivatives(family, y, np.log([MU]), theta, step=0.5)


@pytest.mark.parametrize("nu", [3.001, 9999, 10001, 1e7, 1e13])
def test_scat_towards_its_limits(nu):
    family, y, theta = families.ScaledT(), np.array(REALS), np.log([nu - 3, 0.6])
    expected = stats.t.logpdf(y, nu, MU, 0.6)
    assert_allclose(log_density(family, y, MU[None], theta), expected, atol=1e-10)  # as for nb
    assert_derivatives(family, y, MU[None], theta, step=0.5)


@pytest.mark.parametrize("p", [1.011, 1.05, 1.5, 1.95, 1.989])
@pytest.mark.parametrize(("mu", "phi"), [(0.01, 3.0), (2.0, 0.05), (2.0, 20.0), (1e4, 1.0)])
def test_tweedie_series(p, mu, phi):
    y = mu * np.array([0, 0.3, 0.98, 1, 2.5])
    found = log_density(families.FixedTweedie(p), y, np.log([[mu] * 5]), [], phi)
    # Both sums subtract log gammas of up to 3e7, whose rounding is 1e-8.
    assert_allclose(found, tweedie_log_density(y, mu, p, phi), rtol=1e-10, atol=5e-8)

"""Every family's density against SciPy's, and its moments, cdf and samples against that density."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

from gamncv import families
from gamncv.families.jet import Derivatives
from tests.families.laws import (
    DISTRIBUTIONS,
    EXPONENTIAL,
    MU,
    ONE_LINK_EACH,
    W,
    each,
    log_density,
    setting,
)
from tests.support import central_difference

INVERSE_LINKS = {
    "identity": lambda eta: eta,
    "log": np.exp,
    "sqrt": np.square,
    "inverse": np.reciprocal,
    "1/mu^2": lambda eta: eta**-0.5,
    "logit": stats.logistic.cdf,
    "probit": stats.norm.cdf,
    "cloglog": stats.gumbel_l.cdf,
    "cauchit": stats.cauchy.cdf,
}


def quadrature(family, eta, theta, phi):
    """Points, and the probabilities that the family's own density gives them, for one row."""
    if family.discrete:
        y = np.array(
            getattr(family, "codes", range(2 if family.name == "binomial" else 200)), float
        )
        widths = np.ones(len(y))
    else:
        # The trapezoid rule converges geometrically once the ends are mapped to infinity.
        t, h = np.linspace(-1, 1, 4001, retstep=True)
        if family.name == "betar":
            y = special.expit(35 * t)
            widths = 35 * h * y * (1 - y)
        elif family.name in ("gaussian", "scat", "gaulss", "gevlss", "gumbls", "shash"):
            y, widths = np.sinh(9 * t), 9 * h * np.cosh(9 * t)
        else:
            y = np.exp(25 * t - 20)
            widths = 25 * h * y
        if family.name in ("tw", "Tweedie", "twlss"):
            y, widths = np.r_[0, y], np.r_[1, widths]
    with np.errstate(all="ignore"):
        logs = log_density(family, y, eta * np.ones(len(y)), theta, phi)
    if family.name == "shash":
        logs = logs + family.phiPen * eta[3] ** 2
    return y, np.nan_to_num(np.exp(logs)) * widths


@each(DISTRIBUTIONS)
def test_moments_and_information(family):
    _, eta, theta, phi, _ = setting(family)
    eta = eta[:, [2]]
    y, chance = quadrature(family, eta, theta, phi)
    # The heaviest tails, scat's and the GEV's, leave under 1e-10 of the variance beyond the grid.
    assert chance.sum() == pytest.approx(1, rel=1e-8)
    assert family.mean(eta, theta) == pytest.approx(chance @ y, rel=1e-8)
    if family.name not in ("ocat", "multinom"):
        variance = chance @ (y - chance @ y) ** 2
        assert phi * family.variance(eta, theta) == pytest.approx(variance, rel=1e-8)
    if hasattr(family, "g"):
        at = Derivatives(lambda e, t: family.loss(y, e, t), eta * np.ones(len(y)), theta, 2)
        information = family.information(eta, theta)
        # None promises that the observed information is the expected one, whatever y is.
        found = at.W[0, 0][chance > 1e-3] if information is None else information
        assert_allclose(found, at.W[0, 0] @ chance, rtol=1e-8)


@each(ONE_LINK_EACH)
def test_cdf_and_quantile_agree_with_the_density(family):
    _, eta, theta, phi, _ = setting(family)
    eta, p = eta[:, [2] * 5], np.array([0.001, 0.2, 0.6, 0.9, 0.999])
    q = family.quantile(p, eta, theta, phi)
    below = family.cdf(q, eta, theta, phi)
    if family.discrete:
        y, chance = quadrature(family, eta[:, :1], theta, phi)
        assert_allclose(below, (y <= q[:, None]) @ chance, rtol=1e-12)
        assert (family.cdf(q - 1, eta, theta, phi) < p).all() and (below >= p).all()
        return
    density, atom = np.exp(log_density(family, q, eta, theta, phi)), q == 0
    if family.name == "shash":
        density *= np.exp(family.phiPen * eta[3] ** 2)
    assert_allclose(below, np.where(atom, density, p), rtol=1e-8)  # bisection stops at 1e-9
    slope = central_difference(lambda h: family.cdf(q * (1 + h), eta, theta, phi), 1e-4)
    assert_allclose(slope, q * density, rtol=1e-7)  # rounding, over the step and a density of 1e-3


@each(ONE_LINK_EACH)
def test_samples_follow_the_cdf(family):
    _, eta, theta, phi, _ = setting(family)
    draws = family.sample(eta[:, [2] * 20_000], theta, phi, w=3.0, seed=0)
    y = np.quantile(draws, [0.02, 0.2, 0.5, 0.8, 0.98], method="lower")
    expected = family.cdf(y, eta[:, [2] * 5], theta, phi, w=3.0)
    # By the DKW inequality a correct sampler strays so far with probability 2.5e-4.
    assert_allclose((draws <= y[:, None]).mean(axis=1), expected, atol=0.015)


@each(DISTRIBUTIONS)
def test_log_likelihood(family):
    y, eta, theta, phi, law = setting(family)
    found = family.constant(y, W, theta, phi) - W * family.loss(y, eta, theta) / phi
    assert_allclose(found, law(y, *family.response(eta, theta).values()), rtol=1e-12)


@each(EXPONENTIAL)
def test_links(family):
    _, eta, theta, _, _ = setting(family)
    assert_allclose(family.mean(eta, theta), MU, rtol=1e-13)
    assert_allclose(INVERSE_LINKS[family.link](eta[0]), MU, rtol=1e-13)


@each([families.Beta(), families.GaussianLSS(), families.GammaLSS(), families.GEV()])
def test_the_deviance_is_twice_the_loss_above_its_least_over_the_location(family):
    y, eta, theta, _, _ = setting(family)
    for row, found in enumerate(family.deviance(y, eta, theta)):

        def loss(location, row=row):
            with np.errstate(invalid="ignore"):  # the search may leave the GEV's support
                value = family.loss(y[[row]], np.r_[location, eta[1:, row]][:, None], theta)[0]
            return value if np.isfinite(value) else 1e300

        least = optimize.minimize_scalar(loss, (eta[0, row], eta[0, row] + 0.1)).fun
        assert found == pytest.approx(2 * (loss(eta[0, row]) - least), abs=1e-9)


def test_the_shash_deviance_is_the_squared_normal_score():
    y, eta, theta, _, _ = setting(family := families.Shash())
    assert_allclose(family.deviance(y, eta, theta), special.ndtri(family.cdf(y, eta)) ** 2)

"""Families whose response has several columns, beside their laws as SciPy has them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from gamncv import DataError, FitError, families, gam
from gamncv.families.lookup import as_family
from tests.families.laws import MU, assert_derivatives

LIMITS = np.array([[1.0, 1.0], [0.5, np.inf], [1.5, -np.inf], [0.5, 2.5]])
"""An exact value, one censored on the right, one on the left, and an interval."""


def censored(law, density):
    cdf = law.cdf(np.array([[1.0], [0.5], [1.5], [2.5]]))
    return np.log([density(1.0)[0], 1 - cdf[1, 1], cdf[2, 2], cdf[3, 3] - cdf[1, 3]])


class BoxCox:
    """With a power of 0.3."""

    law = stats.norm(MU, 0.8)

    def cdf(self, y):
        return self.law.cdf(special.boxcox(y, 0.3))

    def pdf(self, y):
        return self.law.pdf(special.boxcox(y, 0.3)) * y**-0.7


LAWS = {
    "cnorm": (np.log([0.8]), MU, stats.norm(MU, 0.8), "pdf"),
    "cnorm(link=log)": (np.log([0.8]), np.log(MU), stats.norm(MU, 0.8), "pdf"),
    "clog": (np.log([0.8]), MU, stats.logistic(MU, 0.8), "pdf"),
    "bcg": (np.array([0.3, np.log(0.8)]), MU, BoxCox(), "pdf"),
    "cpois": (np.zeros(0), np.log(MU), stats.poisson(MU), "pmf"),
    "cpois(link=sqrt)": (np.zeros(0), np.sqrt(MU), stats.poisson(MU), "pmf"),
}


@pytest.mark.parametrize("text", LAWS)
def test_a_censored_likelihood_and_its_derivatives(text):
    family, (theta, eta, law, density) = as_family(text), LAWS[text]
    y = family.prepare(LIMITS, np.ones(4))[0]
    assert_allclose(-family.loss(y, eta[None], theta), censored(law, getattr(law, density)), 1e-11)
    assert_derivatives(family, y, eta[None], theta, step=0.5)


@pytest.mark.parametrize("text", ["cnorm", "clog"])
@pytest.mark.parametrize("side", [-1.0, 1.0])
def test_censored_derivatives_far_in_the_tails(text, side):
    family = as_family(text)
    y = family.prepare(LIMITS, np.ones(4))[0]
    assert_derivatives(family, y, np.full((1, 4), 4.5 * side), np.zeros(1), step=0.5)
    far = family.loss(y, np.full((1, 4), 1e3 * side), np.zeros(1))
    assert far.max() == pytest.approx(5e5 if text == "cnorm" else 1e3, rel=0.01)


def test_the_multivariate_normal():
    family, rng = families.MultivariateNormal(3), np.random.default_rng(0)
    y, eta, theta = rng.normal(size=(4, 3)), rng.normal(size=(3, 4)), rng.normal(0, 0.4, 6)
    law = stats.multivariate_normal(cov=family.covariance(theta))
    assert_allclose(-family.loss(y, eta, theta), law.logpdf(y - eta.T))
    assert_derivatives(family, y, eta, theta, step=0.5)


def test_grouped_families():
    family, theta = as_family("gfam(list(poisson, gaussian, nb))"), np.log([0.7, 3])
    y = family.prepare(np.array([[2, 1], [-0.3, 2], [1.5, 2], [4, 3]]), np.ones(4))[0]
    wanted = [
        stats.poisson.logpmf(2, np.exp(MU[0])),
        *stats.norm.logpdf([-0.3, 1.5], MU[1:3], np.sqrt(0.7)),
        stats.nbinom.logpmf(4, 3, 3 / (3 + np.exp(MU[3]))),
    ]
    assert_allclose(-family.loss(y, MU[None], theta), wanted)
    assert_derivatives(family, y, MU[None], theta, step=0.5)


@pytest.mark.parametrize(
    ("family", "first", "second"),
    [
        *((name, 3.0, 2.0) for name in ("cnorm", "clog", "bcg", "cpois")),
        ("cnorm", np.inf, np.inf),
        ("cpois", 2.2, 2.7),
        ("gfam(list(poisson))", 1.0, 2.0),
    ],
)
def test_a_bad_response_names_its_row(sim, family, first, second):
    data = sim.head(30).assign(a=1.0, b=1.0).rename(index=lambda j: f"r{j}")
    data.loc["r7", ["a", "b"]] = first, second
    with pytest.raises(DataError, match="r7"):
        gam("cbind(a, b) ~ x", data, family, "REML")


def test_each_normal_response_has_its_own_partial_residuals(sim):
    fit = gam(["y ~ s(x, k=5)", "hetero ~ s(z, k=5)"], sim, "mvn(d=2)", "REML")
    terms, residuals = fit.predict(type="terms"), fit.residuals("response")
    for j, ax in enumerate(fit.plot(residuals=True, rug=False).axes):
        (points,) = (c.get_offsets() for c in ax.collections if len(c.get_offsets()) == len(sim))
        assert_allclose(points[:, 1], terms.iloc[:, j] + residuals.iloc[:, j])


def test_too_many_normal_responses_are_refused(sim):
    with pytest.raises(FitError, match="210 variances and covariances"):
        gam([f"I(y + {j} * x) ~ z" for j in range(20)], sim, "mvn(d=20)", "REML")

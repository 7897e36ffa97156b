"""One battery over every family and link. A new family needs a row in LAWS."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from gamncv import GamError, families
from gamncv.families.derivatives import Derivatives
from gamncv.families.lookup import FAMILIES, as_family
from tests.support import central_difference

W = np.array([1.0, 2.0, 4.0, 4.0])
MU = np.array([0.15, 0.4, 0.6, 0.9])
# Responses, theta, phi, and SciPy's log likelihood given the response columns.
LAWS = {
    "gaussian": (
        [-1.0, 0.2, 0.7, 3.0],
        [],
        0.7,
        lambda y, mu: stats.norm.logpdf(y, mu, np.sqrt(0.7 / W)),
    ),
    "poisson": ([0.0, 1.0, 2.0, 7.0], [], 1.0, lambda y, mu: W * stats.poisson.logpmf(y, mu)),
    "Gamma": (
        [0.01, 0.5, 1.0, 4.0],
        [],
        0.7,
        lambda y, mu: stats.gamma.logpdf(y, W / 0.7, scale=mu * 0.7 / W),
    ),
    "binomial": ([0.0, 0.5, 0.75, 1.0], [], 1.0, lambda y, mu: stats.binom.logpmf(W * y, W, mu)),
}
INVERSE_LINKS = {
    "identity": lambda eta: eta,
    "log": np.exp,
    "sqrt": np.square,
    "inverse": np.reciprocal,
    "logit": stats.logistic.cdf,
    "probit": stats.norm.cdf,
    "cloglog": stats.gumbel_l.cdf,
    "cauchit": stats.cauchy.cdf,
}
EVERY = [
    pytest.param(family, id="-".join([name, *family.link_names]))
    for name, kind in FAMILIES.items()
    for family in ([kind(link) for link in kind.links] if hasattr(kind, "links") else [kind()])
]
EXPONENTIAL = [entry for entry in EVERY if entry.values[0].ordinary]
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
]


def setting(family):
    y, theta, phi, law = LAWS[family.name]
    eta = family.g.link(MU)[None] if family.K == 1 else np.outer(0.5 ** np.arange(family.K), MU)
    return np.array(y), eta, np.array(theta), phi, law


def assert_derivatives(family, y, eta, theta, step):
    def at(eta, theta):
        return Derivatives(lambda eta, theta: family.loss(y, eta, theta), eta, theta, 3)

    exact, K = at(eta, theta), family.K
    for j, unit in enumerate(np.eye(K + len(theta))):
        for order, name in enumerate(["value", "g", "W"]):

            def below(h, unit=unit, name=name):
                return getattr(at(eta + h * step * unit[:K, None], theta + h * unit[K:]), name)

            above = np.concatenate([(exact.g, exact.W, exact.T)[order], exact.in_theta(order)])[j]
            above = above * (step if j < K else 1)
            # Differencing over 1e-3 amplifies the rounding of terms as large as those below.
            noise = 1e-10 * (np.abs(below(0)) + np.abs(exact.g).max(axis=0) / step ** (order - 1))
            # A loss is only ever added to others, so it need not resolve less than 1e-16. Its
            # derivatives are weights, and must hold until they are about to underflow.
            noise += 1e-280 if order else 1e-16
            error = np.abs(above - central_difference(below, 1e-3))
            assert (error <= 1e-6 * np.abs(above) + noise).all(), (name, j, error, above)


@pytest.mark.parametrize("family", EVERY)
def test_derivatives(family):
    y, eta, theta, _, _ = setting(family)
    assert_derivatives(family, y, eta, theta, step=0.5)


@pytest.mark.parametrize(("text", "eta"), TAILS)
@pytest.mark.parametrize("row", range(4))
def test_derivatives_far_in_the_tails(text, eta, row):
    family, eta = as_family(text), np.array([eta], float)
    y, _, theta, _, _ = setting(family)
    algebraic = family.link in ("identity", "inverse", "cauchit")
    step = np.abs(eta[0]) if algebraic else np.minimum(np.abs(eta[0]), 1)
    assert_derivatives(family, np.full(4, y[row]), eta, theta, step)


@pytest.mark.parametrize("family", EVERY)
def test_log_likelihood(family):
    y, eta, theta, phi, law = setting(family)
    found = family.constant(y, W, theta, phi) - W * family.loss(y, eta, theta) / phi
    assert_allclose(found, law(y, *family.response(eta, theta).values()), rtol=1e-12)


@pytest.mark.parametrize("family", EXPONENTIAL)
def test_links(family):
    _, eta, theta, _, _ = setting(family)
    assert_allclose(family.mean(eta, theta), MU, rtol=1e-13)
    assert_allclose(INVERSE_LINKS[family.link](eta[0]), MU, rtol=1e-13)


@pytest.mark.parametrize("family", EXPONENTIAL)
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


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ("gaussian", families.Gaussian("identity")),
        ("poisson()", families.Poisson("log")),
        ("Gamma", families.Gamma("inverse")),
        ("gamma(link=log)", families.Gamma("log")),
        (' binomial( link = "probit" ) ', families.Binomial("probit")),
        ("binomial(cloglog)", families.Binomial("cloglog")),
        (families.Poisson, families.Poisson()),
    ],
)
def test_spellings(given, expected):
    assert as_family(given) == expected


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ("poison", "Did you mean 'poisson'"),
        ("poisson(link=logit)", "no link 'logit'"),
        ("poisson(lnk=log)", "takes link"),
        ("poisson(link=1 + 1)", "Cannot read"),
        ("poisson(", "not a family"),
        (3, "not a family"),
    ],
)
def test_bad_spellings(given, message):
    with pytest.raises(GamError, match=message):
        as_family(given)

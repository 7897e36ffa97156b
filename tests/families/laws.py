"""Every family and link, beside its law as SciPy has it. A new family needs a row in LAWS."""

import itertools

import numpy as np
import pytest
from scipy import special, stats

from gamncv.families.jet import Derivatives
from gamncv.families.lookup import FAMILIES
from tests.support import central_difference

W = np.array([1.0, 2.0, 4.0, 4.0])
MU = np.array([0.15, 0.4, 0.6, 0.9])
COUNTS, REALS, SIZES = [0.0, 1.0, 2.0, 7.0], [-1.0, 0.2, 0.7, 3.0], [0.01, 0.5, 1.0, 4.0]


def tweedie_log_density(y, mu, p, phi):
    """Every term of the Poisson mixture of gamma densities that could matter."""
    y, mu = np.broadcast_arrays(y, mu)
    rate, scale = mu ** (2 - p) / (phi * (2 - p)), phi * (p - 1) * mu ** (p - 1)
    j = np.arange(1, 3 * max(rate.max(), np.max(y ** (2 - p) / (phi * (2 - p)))) + 200)[:, None]
    gammas = stats.gamma.logpdf(np.where(y > 0, y, 1), j * (2 - p) / (p - 1), scale=scale)
    return np.where(y > 0, special.logsumexp(stats.poisson.logpmf(j, rate) + gammas, axis=0), -rate)


def shash_log_density(y, mu, log_sigma, skew, log_delta):
    """A change of variable from the standard normal."""
    z = (y - mu) / np.exp(log_sigma + log_delta)
    u = np.exp(log_delta) * np.arcsinh(z) - skew
    return stats.norm.logpdf(np.sinh(u)) + np.log(np.cosh(u) / np.hypot(1, z)) - log_sigma


def hurdle_log_density(y, _, presence=MU / 2):
    rate, absent = np.exp(MU), np.exp(-np.exp(presence))
    count = stats.poisson.pmf(y, rate) / stats.poisson.sf(0, rate)
    return np.log(np.where(y > 0, (1 - absent) * count, absent))


def ordinal_log_density(y, *_):
    cuts = np.array([-np.inf, -1, -0.5, 1.5, np.inf])
    upper, lower = (stats.logistic.cdf(cuts[y.astype(int) - k] - MU) for k in (0, 1))
    return np.log(upper - lower)


def multinomial_log_density(y, *_):
    return special.log_softmax([0 * MU, MU, MU / 2, MU / 4], axis=0)[y.astype(int), np.arange(4)]


def counted(log_density):
    """For a family in which a row of weight w counts w times."""
    return lambda y, *columns: W * log_density(y, *columns)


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
    "inverse.gaussian": (
        SIZES,
        [],
        0.7,
        lambda y, mu: stats.invgauss.logpdf(y, mu * 0.7 / W, scale=W / 0.7),
    ),
    "nb": (
        COUNTS,
        [np.log(3)],
        1.0,
        counted(lambda y, mu: stats.nbinom.logpmf(y, 3, 3 / (3 + mu))),
    ),
    "negbin": (COUNTS, [], 1.0, counted(lambda y, mu: stats.nbinom.logpmf(y, 3, 3 / (3 + mu)))),
    "tw": (
        COUNTS,
        [special.logit(0.29 / 0.98)],
        0.7,
        counted(lambda y, mu: tweedie_log_density(y, mu, 1.3, 0.7)),
    ),
    "Tweedie": (COUNTS, [], 0.7, lambda y, mu: tweedie_log_density(y, mu, 1.4, 0.7 / W)),
    "scat": (REALS, np.log([4, 0.6]), 1.0, counted(lambda y, mu: stats.t.logpdf(y, 7, mu, 0.6))),
    "betar": (
        [0.01, 0.3, 0.7, 0.99],
        [np.log(12)],
        1.0,
        counted(lambda y, mu: stats.beta.logpdf(y, 12 * mu, 12 - 12 * mu)),
    ),
    "ocat": ([1.0, 2.0, 3.0, 4.0], np.log([0.5, 2]), 1.0, counted(ordinal_log_density)),
    "multinom": ([0.0, 1.0, 2.0, 3.0], [], 1.0, counted(multinomial_log_density)),
    "ziplss": (COUNTS, [], 1.0, counted(hurdle_log_density)),
    "gaulss": (REALS, [], 1.0, counted(lambda y, mu, tau: stats.norm.logpdf(y, mu, 1 / tau))),
    "gammals": (
        SIZES,
        [],
        1.0,
        counted(lambda y, mu, s: stats.gamma.logpdf(y, np.exp(-s), scale=mu * np.exp(s))),
    ),
    "gevlss": (
        REALS,
        [],
        1.0,
        counted(lambda y, mu, s, xi: stats.genextreme.logpdf(y, -xi, mu, np.exp(s))),
    ),
    "shash": (
        REALS,
        [],
        1.0,
        counted(lambda y, *columns: shash_log_density(y, *columns) - 0.001 * columns[3] ** 2),
    ),
    "ziP": (
        COUNTS,
        [-0.5, np.log(2)],
        1.0,
        counted(lambda y, mu: hurdle_log_density(y, mu, 2 * MU - 0.5)),
    ),
    "gumbls": (REALS, [], 1.0, counted(lambda y, mu, s: stats.gumbel_r.logpdf(y, mu, np.exp(s)))),
    "twlss": (
        COUNTS,
        [],
        1.0,
        counted(lambda y, mu, p, s: tweedie_log_density(y, mu, p, np.exp(s))),
    ),
    "quasi": (REALS, [], 0.7, None),
    "quasipoisson": (COUNTS, [], 0.7, None),
    "quasibinomial": ([0.0, 0.5, 0.75, 1.0], [], 0.7, None),
    "elf": (np.column_stack([REALS, [0.5, 1, 2, 3], MU]), [], 1.0, None),
}
ARGUMENTS = {
    "negbin": {"theta": 3},
    "Tweedie": {"p": 1.4},
    "ocat": {"R": 4},
    "multinom": {"K": 3},
    "elf": {"qu": 0.8, "lam": 0.4},
}


def with_each_link(name, kind):
    links = getattr(kind, "links", None)
    if links and not isinstance(links[0], str):
        links = itertools.product(*links)
    options = [{"link": link} for link in links] if links else [{}]
    return [kind(**ARGUMENTS.get(name, {}), **option) for option in options]


def each(families):
    return pytest.mark.parametrize(
        "family", families, ids=lambda f: "-".join([f.name, *f.link_names])
    )


SEVERAL_COLUMNS = "cnorm", "clog", "bcg", "cpois", "mvn", "gfam", "cox.ph"
"""Their responses have several columns, so test_several_columns.py has their laws."""
EVERY = [
    family
    for name, kind in FAMILIES.items()
    if name not in SEVERAL_COLUMNS
    for family in with_each_link(name, kind)
]
DISTRIBUTIONS = [family for family in EVERY if LAWS[family.name][3]]
ONE_LINK_EACH = list({family.name: family for family in DISTRIBUTIONS}.values())
EXPONENTIAL = [family for family in EVERY if family.ordinary]


def setting(family):
    y, theta, phi, law = LAWS[family.name]
    eta = np.outer(0.5 ** np.arange(family.K), MU)
    if hasattr(family, "g"):
        eta = family.g.link(MU)[None]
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


def log_density(family, y, eta, theta, phi=1.0):
    return family.constant(y, np.ones_like(y), theta, phi) - family.loss(y, eta, theta) / phi

"""Block maxima: the generalized extreme value distribution."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import polynomial
from scipy.special import expit, gammaln, logit

from gamncv.arrays import Array
from gamncv.families.base import MultiFamily, Start, Values
from gamncv.families.distributions import Distribution, stats
from gamncv.families.functions import SERIES
from gamncv.families.jet import Series, Value, elementary, value_of
from gamncv.families.links import LINKS, start_on

NEAR_ZERO, TERMS = 0.1, 22
"""Within this of zero, so many terms of a series give three derivatives to rounding error."""


@dataclass(frozen=True)
class GEV(MultiFamily):
    """mgcv's `gevlss`: Pr(Y <= y) = exp(-exp(-u)), where u = log(1 + xi z) / xi.

    Here z = (y - mu) / sigma, sigma = exp(eta_2) and xi = 1.5 logistic(eta_3) - 1, which keeps
    the variance finite and the likelihood bounded. With the third link "identity", xi = eta_3.

    >>> GEV().link_names
    ('identity', 'identity', 'logit')
    """

    link: tuple[str, ...] = ("identity", "identity", "logit")

    name = "gevlss"
    links = (("identity", "log"), ("identity",), ("logit", "identity"))

    def mu(self, eta: Values) -> Value:
        return LINKS[self.link[0]].inverse(eta[0])

    def xi(self, eta: Values) -> Value:
        return 1.5 * expit(eta[2]) - 1 if self.link[2] == "logit" else eta[2]

    def gumbel(self, y: Array, eta: Values) -> Value:
        """u, which is NaN outside the support."""
        z = (y - self.mu(eta)) * np.exp(-eta[1])
        return z * _log1p_ratio(self.xi(eta) * z)

    def loss(self, y: Array, eta: Values, theta: Values) -> Value:
        u = self.gumbel(y, eta)
        return eta[1] + (1 + self.xi(eta)) * u + np.exp(-u)

    def return_level(self, period: float, eta: Values) -> Value:
        """The level that one block in `period` exceeds."""
        u = -np.log(-np.log1p(-1 / period))
        return self.mu(eta) + np.exp(eta[1]) * u * _expm1_ratio(self.xi(eta) * u)

    def response(self, eta: Values, theta: Values) -> dict[str, Value]:
        return {"mu": self.mu(eta), "log_sigma": eta[1], "xi": self.xi(eta)}

    def mean(self, eta: Values, theta: Values) -> Value:
        xi = _off_zero(value_of(self.xi(eta)))
        return self.mu(eta) + np.exp(eta[1]) * np.expm1(gammaln(1 - xi)) / xi

    def variance(self, eta: Array, theta: Array) -> Array:
        xi = _off_zero(self.xi(eta))
        first, second = gammaln(1 - xi), np.where(xi < 0.5, gammaln(1 - 2 * xi), np.nan)
        return np.exp(2 * (eta[1] + first)) * np.expm1(second - 2 * first) / xi**2

    def deviance(self, y: Array, eta: Array, theta: Array) -> Array:
        u, slope = self.gumbel(y, eta), 1 + self.xi(eta)
        return 2 * (slope * (u + np.log(slope) - 1) + np.exp(-u))

    def start(self, y: Array, w: Array) -> Start:
        """A Gumbel distribution, whose support is everything, wide enough for the lowest row."""
        sigma = max(np.std(y) * np.sqrt(6) / np.pi, (y.mean() - y.min()) / 4) or 1.0
        mu = start_on(self.link[0], y - np.euler_gamma * sigma, w)
        return [mu, np.log(sigma), logit(1 / 1.5) if self.link[2] == "logit" else 0], []

    def distribution(self, eta: Array, theta: Array, phi: float, w: Array) -> Distribution:
        return stats().genextreme(-self.xi(eta), self.mu(eta), np.exp(eta[1]))


def _over_x(numerator: Series, series: Array) -> Series:
    """The derivatives of f = N(x) / x where N(0) = 0, given f's power series.

    Away from zero they follow from x f^(k) + k f^(k-1) = N^(k), which cancels near zero.
    """
    slopes = [polynomial.polyder(series, k) for k in range(4)]

    def derivatives(x: Array) -> Iterator[Array]:
        near = np.abs(x) < NEAR_ZERO
        far, f = np.where(near, 1, x), np.zeros(())
        for k, N in enumerate(numerator(far)):
            f = (N - k * f) / far
            yield np.where(near, polynomial.polyval(x, slopes[k]), f)

    return derivatives


def _off_zero(xi: Array) -> Array:
    return np.where(np.abs(xi) < 1e-5, 1e-5, xi)


_log1p_ratio = elementary(
    _over_x(SERIES[np.log1p], np.array([(-1) ** k / (k + 1) for k in range(TERMS)]))
)
_expm1_ratio = elementary(
    _over_x(SERIES[np.expm1], np.array([1 / math.factorial(k + 1) for k in range(TERMS)]))
)

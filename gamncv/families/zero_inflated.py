"""Counts with more, or fewer, zeros than a Poisson distribution allows."""

from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln, lambertw

from gamncv.arrays import Array
from gamncv.families.base import MultiFamily, Start, Values
from gamncv.families.distributions import Distribution, Hurdle
from gamncv.families.functions import log_cloglog
from gamncv.families.jet import Value


@dataclass(frozen=True)
class ZeroInflatedPoisson(MultiFamily):
    """mgcv's `ziplss`, a hurdle model: Pr(y > 0) = 1 - exp(-exp(eta_2)).

    A count that is not zero is Poisson with rate exp(eta_1), truncated at zero.

    >>> ZeroInflatedPoisson().K
    2
    """

    link: tuple[str, ...] = ("identity", "identity")

    name = "ziplss"
    links = (("identity",), ("identity",))
    discrete = True

    def loss(self, y: Array, eta: Values, theta: Values) -> Value:
        present = _truncated(y, eta[0]) - log_cloglog(eta[1]) + gammaln(y + 1)
        return np.where(y > 0, present, np.exp(eta[1]))

    def mean(self, eta: Values, theta: Values) -> Value:
        return np.exp(log_cloglog(eta[1]) + eta[0] - log_cloglog(eta[0]))

    def variance(self, eta: Array, theta: Array) -> Array:
        mu = self.mean(eta, theta)
        return mu * (1 + np.exp(eta[0]) - mu)

    def deviance(self, y: Array, eta: Array, theta: Array) -> Array:
        """The saturated model knows the zeros, and gives the others a truncated mean of y."""
        more = np.maximum(y, 2)
        rate = more + lambertw(-more * np.exp(-more)).real
        saturated = np.where(y > 1, _truncated(more, np.log(rate)) + gammaln(more + 1), 0)
        return 2 * (self.loss(y, eta, theta) - saturated)

    def start(self, y: Array, w: Array) -> Start:
        present = (y > 0).sum() + 0.5
        return [np.log((y.sum() + 0.5) / present), np.log(-np.log1p(-present / (len(y) + 1)))], []

    def distribution(self, eta: Array, theta: Array, phi: float, w: Array) -> Distribution:
        return Hurdle(np.exp(eta[0]), -np.expm1(-np.exp(eta[1])))

    def check(self, y: Array) -> None:
        counts = (y >= 0) & (y == np.round(y))
        self.require(y, counts, "a count", "Correct those rows, or use the tw family.")


def _truncated(y: Array, log_rate: Value) -> Value:
    """Minus the log probability of a zero-truncated Poisson count, without its factorial."""
    rate = np.exp(log_rate)
    low = np.minimum(rate, 1e-4)  # below this the closed form cancels for y = 1, so use its series
    series = low / 2 + low**2 / 24 - (y - 1) * log_rate
    return np.where(rate < 1e-4, series, rate - y * log_rate + log_cloglog(log_rate))

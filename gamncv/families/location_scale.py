"""Families whose spread and shape have linear predictors of their own."""

from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln, kv

from gamncv.arrays import Array
from gamncv.errors import warn
from gamncv.families.base import MultiFamily, Start, Values
from gamncv.families.distributions import Distribution, SinhArcsinh, stats
from gamncv.families.functions import LOG_2PI, softplus
from gamncv.families.jet import Value, value_of
from gamncv.families.links import LINKS, start_on


@dataclass(frozen=True)
class GaussianLSS(MultiFamily):
    """mgcv's `gaulss`: a mean, and sigma = b + exp(eta_2). As in mgcv, it predicts 1 / sigma.

    >>> GaussianLSS().link_names
    ('identity', 'logb')
    """

    link: tuple[str, ...] = ("identity", "logb")
    b: float = 0.01

    name = "gaulss"
    links = (("identity", "log", "inverse", "sqrt"), ("logb",))

    def __post_init__(self) -> None:
        super().__post_init__()
        self.require_between("b", self.b, -1e-300, np.inf)

    def mean(self, eta: Values, theta: Values) -> Value:
        return LINKS[self.link[0]].inverse(eta[0])

    def loss(self, y: Array, eta: Values, theta: Values) -> Value:
        log_sigma = _log_above(self.b, eta[1])
        squared_error = (y - self.mean(eta, theta)) ** 2
        return squared_error * (np.exp(-2 * log_sigma) / 2) + log_sigma + LOG_2PI / 2

    def response(self, eta: Values, theta: Values) -> dict[str, Value]:
        return {"mu": self.mean(eta, theta), "inverse_sigma": np.exp(-_log_above(self.b, eta[1]))}

    def variance(self, eta: Array, theta: Array) -> Array:
        return (self.b + np.exp(eta[1])) ** 2

    def deviance(self, y: Array, eta: Array, theta: Array) -> Array:
        return (y - self.mean(eta, theta)) ** 2 / self.variance(eta, theta)

    def start(self, y: Array, w: Array) -> Start:
        return [start_on(self.link[0], y, w), np.log(np.std(y) or 1.0)], []

    def distribution(self, eta: Array, theta: Array, phi: float, w: Array) -> Distribution:
        return stats().norm(self.mean(eta, theta), self.b + np.exp(eta[1]))

    def check(self, y: Array) -> None:
        _check_floor(self.name, self.b, y)


@dataclass(frozen=True)
class GammaLSS(MultiFamily):
    """mgcv's `gammals`: mu = exp(eta_1), and shape 1 / phi with log phi = b + softplus(eta_2).

    With the second link "identity", log phi is eta_2 itself.

    >>> GammaLSS().link_names
    ('identity', 'log')
    """

    link: tuple[str, ...] = ("identity", "log")
    b: float = -7.0

    name = "gammals"
    links = (("identity",), ("log", "identity"))

    def __post_init__(self) -> None:
        super().__post_init__()
        self.require_between("b", self.b, -np.inf, np.inf)

    def log_phi(self, eta: Values) -> Value:
        return self.b + softplus(eta[1]) if self.link[1] == "log" else eta[1]

    def mean(self, eta: Values, theta: Values) -> Value:
        return np.exp(eta[0])

    def loss(self, y: Array, eta: Values, theta: Values) -> Value:
        log_phi, log_ratio = self.log_phi(eta), np.log(y) - eta[0]
        shape = np.exp(-log_phi)
        return shape * (np.exp(log_ratio) - log_ratio + log_phi) + gammaln(shape) + np.log(y)

    def response(self, eta: Values, theta: Values) -> dict[str, Value]:
        return {"mu": self.mean(eta, theta), "log_phi": self.log_phi(eta)}

    def variance(self, eta: Array, theta: Array) -> Array:
        return np.exp(2 * eta[0] + self.log_phi(eta))

    def deviance(self, y: Array, eta: Array, theta: Array) -> Array:
        log_ratio = np.log(y) - eta[0]
        return 2 * (np.expm1(log_ratio) - log_ratio) / np.exp(self.log_phi(eta))

    def start(self, y: Array, w: Array) -> Start:
        log_phi = np.log(2 * (np.log(y.mean()) - np.log(y).mean()) + 1e-12)
        if self.link[1] == "log":
            log_phi = np.log(np.expm1(max(log_phi - self.b, 0.1)))
        return [np.log(y.mean()), log_phi], []

    def distribution(self, eta: Array, theta: Array, phi: float, w: Array) -> Distribution:
        log_phi = self.log_phi(eta)
        return stats().gamma(np.exp(-log_phi), scale=np.exp(eta[0] + log_phi))

    def check(self, y: Array) -> None:
        self.require(y, y > 0, "positive", "Correct those rows, or use another family.")


@dataclass(frozen=True)
class Shash(MultiFamily):
    """mgcv's `shash`, the sinh-arcsinh distribution of Jones and Pewsey (2009).

    Its predictors give mu, sigma = b + exp(eta_2), the skewness, and log delta, which thins the
    tails as it grows. Each row's loss includes phiPen log(delta)², to keep delta finite.

    >>> Shash().K
    4
    """

    link: tuple[str, ...] = ("identity", "logeb", "identity", "identity")
    b: float = 0.01
    phiPen: float = 0.001

    name = "shash"
    links = (("identity",), ("logeb",), ("identity",), ("identity",))

    def __post_init__(self) -> None:
        super().__post_init__()
        self.require_between("b", self.b, -1e-300, np.inf)
        self.require_between("phiPen", self.phiPen, -1e-300, np.inf)

    def loss(self, y: Array, eta: Values, theta: Values) -> Value:
        log_sigma, (z, u) = _log_above(self.b, eta[1]), self._standardized(y, eta)
        log_cosh = u + softplus(-2 * u) - np.log(2)
        minus_log_f = log_sigma - log_cosh + (np.log1p(z**2) + np.sinh(u) ** 2 + LOG_2PI) / 2
        return minus_log_f + self.phiPen * eta[3] ** 2

    def _standardized(self, y: Array, eta: Values) -> tuple[Value, Value]:
        """z, and the u for which sinh(u) is standard normal."""
        z = (y - eta[0]) * np.exp(-_log_above(self.b, eta[1]) - eta[3])
        return z, np.exp(eta[3]) * np.arcsinh(z) - eta[2]

    def response(self, eta: Values, theta: Values) -> dict[str, Value]:
        log_sigma = _log_above(self.b, eta[1])
        return {"mu": eta[0], "log_sigma": log_sigma, "skew": eta[2], "log_delta": eta[3]}

    def mean(self, eta: Values, theta: Values) -> Value:
        sigma, skew, delta = self._shape(eta)
        return eta[0] + sigma * delta * np.sinh(skew / delta) * _cosh_moment(1 / delta)

    def variance(self, eta: Array, theta: Array) -> Array:
        sigma, skew, delta = self._shape(eta)
        square = (np.cosh(2 * skew / delta) * _cosh_moment(2 / delta) - 1) / 2
        return (sigma * delta) ** 2 * square - (self.mean(eta, theta) - eta[0]) ** 2

    def deviance(self, y: Array, eta: Array, theta: Array) -> Array:
        return np.sinh(self._standardized(y, eta)[1]) ** 2

    def start(self, y: Array, w: Array) -> Start:
        return [np.mean(y), np.log(np.std(y) or 1.0), 0, 0], []

    def distribution(self, eta: Array, theta: Array, phi: float, w: Array) -> Distribution:
        return SinhArcsinh(eta[0], *self._shape(eta))

    def check(self, y: Array) -> None:
        _check_floor(self.name, self.b, y)

    def _shape(self, eta: Values) -> tuple[Array, Array, Array]:
        return self.b + np.exp(value_of(eta[1])), value_of(eta[2]), np.exp(value_of(eta[3]))


def _log_above(b: float, eta: Value) -> Value:
    """log(b + exp(eta))."""
    return np.log(b) + softplus(eta - np.log(b)) if b > 0 else eta


def _cosh_moment(q: Array) -> Array:
    """E cosh(q asinh(Z)), for a standard normal Z."""
    return np.exp(0.25) / np.sqrt(8 * np.pi) * (kv((q + 1) / 2, 0.25) + kv((q - 1) / 2, 0.25))


def _check_floor(name: str, b: float, y: Array) -> None:
    if np.std(y) < 3 * b:
        warn(
            f"{name} keeps sigma above b={b:g}, but the response's standard deviation is only "
            f"{np.std(y):.2g}. Rescale the response, or give a smaller b."
        )

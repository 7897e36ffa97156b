"""Families with a linear predictor each for location, scale and perhaps shape."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import polynomial
from scipy.special import expit, gammaln, kv, logit

from gamncv.arrays import Array, Mask
from gamncv.errors import warn
from gamncv.families.base import VANISHED, MultiFamily, Start, Values
from gamncv.families.distributions import Distribution, SinhArcsinh, stats
from gamncv.families.jet import LOG_2PI, SERIES, Series, Value, elementary, softplus, value_of
from gamncv.families.links import LINKS, start_on

ON_FLOOR = 1e-6
"""A spread that exceeds its floor by less than this share has a predictor on its way to -inf."""


@dataclass(frozen=True)
class GaussianLSS(MultiFamily):
    """Normal errors whose mean and spread both depend on covariates: mgcv's `gaulss`.

    The standard deviation is sigma = b + exp(eta_2). As in mgcv, the family predicts 1 / sigma.

    Parameters
    ----------
    link : tuple of str, default ("identity", "logb")
        The link of each linear predictor.
    b : float, default 0.01
        The lower limit of sigma.

    See Also
    --------
    Shash : Skewness and the weight of the tails too.

    Examples
    --------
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

    def vanished_spread(self, eta: Array, size: float) -> Mask:
        return _at_floor(self.b, eta[1], size)

    def check(self, y: Array) -> None:
        _check_floor(self.name, self.b, y)


@dataclass(frozen=True)
class GammaLSS(MultiFamily):
    """Gamma responses whose mean and shape both depend on covariates: mgcv's `gammals`.

    The mean is exp(eta_1), and the shape is 1 / phi, with log phi = b + log(1 + exp(eta_2)).

    Parameters
    ----------
    link : tuple of str, default ("identity", "log")
        The link of each linear predictor. If the second is "identity", log phi is eta_2 itself.
    b : float, default -7.0
        The lower limit of log phi.

    See Also
    --------
    Gamma : A constant shape.

    Examples
    --------
    >>> GammaLSS().link_names
    ('identity', 'log')
    """

    link: tuple[str, ...] = ("identity", "log")
    b: float = -7.0

    name = "gammals"
    support = (0, np.inf)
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

    def vanished_spread(self, eta: Array, size: float) -> Mask:
        return eta[1] < np.log(ON_FLOOR if self.link[1] == "log" else VANISHED**2)

    def check(self, y: Array) -> None:
        self.require(y, y > 0, "positive", "Correct those rows, or use another family.")


@dataclass(frozen=True)
class GumbelLSS(MultiFamily):
    """The Gumbel distribution, with a predictor for its location and its scale: mgcv's `gumbls`.

    The log of the scale is b + log(1 + exp(eta_2 - b)).

    Parameters
    ----------
    link : tuple of str, default ("identity", "log")
        The link of each linear predictor. If the second is "identity", the log of the scale is
        eta_2 itself.
    b : float, default -7.0
        The lower limit of the log of the scale.

    See Also
    --------
    GEV : Also estimates the weight of the tail.

    Examples
    --------
    >>> GumbelLSS().K
    2
    """

    link: tuple[str, ...] = ("identity", "log")
    b: float = -7.0

    name = "gumbls"
    links = (("identity",), ("log", "identity"))

    def __post_init__(self) -> None:
        super().__post_init__()
        self.require_between("b", self.b, -np.inf, np.inf)

    def log_scale(self, eta: Values) -> Value:
        return self.b + softplus(eta[1] - self.b) if self.link[1] == "log" else eta[1]

    def loss(self, y: Array, eta: Values, theta: Values) -> Value:
        z = (y - eta[0]) * np.exp(-self.log_scale(eta))
        return self.log_scale(eta) + z + np.exp(-z)

    def mean(self, eta: Values, theta: Values) -> Value:
        return eta[0] + np.euler_gamma * np.exp(self.log_scale(eta))

    def response(self, eta: Values, theta: Values) -> dict[str, Value]:
        return {"mu": eta[0], "log_scale": self.log_scale(eta)}

    def variance(self, eta: Array, theta: Array) -> Array:
        return np.pi**2 / 6 * np.exp(2 * self.log_scale(eta))

    def deviance(self, y: Array, eta: Array, theta: Array) -> Array:
        return 2 * (self.loss(y, eta, theta) - self.log_scale(eta) - 1)

    def start(self, y: Array, w: Array) -> Start:
        scale = (np.std(y) or 1.0) * np.sqrt(6) / np.pi
        return [np.mean(y) - np.euler_gamma * scale, np.log(scale)], []

    def distribution(self, eta: Array, theta: Array, phi: float, w: Array) -> Distribution:
        return stats().gumbel_r(eta[0], np.exp(self.log_scale(eta)))

    def vanished_spread(self, eta: Array, size: float) -> Mask:
        return eta[1] < (
            self.b + np.log(ON_FLOOR) if self.link[1] == "log" else np.log(VANISHED * size)
        )


@dataclass(frozen=True)
class Shash(MultiFamily):
    """The sinh-arcsinh distribution of Jones and Pewsey (2009): mgcv's `shash`.

    Its predictors give mu, sigma = b + exp(eta_2), the skewness, and log delta, which thins the
    tails as it grows.

    Parameters
    ----------
    link : tuple of str, default ("identity", "logeb", "identity", "identity")
        The link of each linear predictor.
    b : float, default 0.01
        The lower limit of sigma.
    phiPen : float, default 0.001
        Each row's loss includes this times log(delta)², which keeps delta finite.

    See Also
    --------
    GaussianLSS : The symmetric case with normal tails.

    Examples
    --------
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

    @property
    def multimodal(self) -> bool:
        """True, since skewness can stand in for location."""
        return True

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

    def vanished_spread(self, eta: Array, size: float) -> Mask:
        return _at_floor(self.b, eta[1], size)

    def _shape(self, eta: Values) -> tuple[Value, Value, Value]:
        return self.b + np.exp(eta[1]), eta[2], np.exp(eta[3])


def _log_above(b: float, eta: Value) -> Value:
    """log(b + exp(eta))."""
    return np.log(b) + softplus(eta - np.log(b)) if b > 0 else eta


def _at_floor(b: float, eta: Array, size: float) -> Mask:
    return eta < np.log(ON_FLOOR * b if b > 0 else VANISHED * size)


@elementary
def _cosh_moment(q: Array) -> Iterator[Array]:
    """E cosh(q asinh(Z)), for a standard normal Z. Its one derivative is by differences, since
    that of a Bessel function in its order has no closed form."""

    def at(q: Array) -> Array:
        return np.exp(0.25) / np.sqrt(8 * np.pi) * (kv((q + 1) / 2, 0.25) + kv((q - 1) / 2, 0.25))

    yield at(q)
    yield (at(q + 1e-5) - at(q - 1e-5)) / 2e-5


def _check_floor(name: str, b: float, y: Array) -> None:
    if np.std(y) < 3 * b:
        warn(
            f"{name} keeps sigma above b={b:g}, but the response's standard deviation is only "
            f"{np.std(y):.2g}. Rescale the response, or give a smaller b."
        )


NEAR_ZERO, TERMS = 0.1, 22
"""Within this of zero, so many terms of a series give three derivatives to rounding error."""


@dataclass(frozen=True)
class GEV(MultiFamily):
    """The generalized extreme value distribution, for block maxima: mgcv's `gevlss`.

    Its cdf is exp(-(1 + xi z)^(-1 / xi)), where z = (y - mu) / sigma. Here sigma = exp(eta_2) and
    xi = 1.5 logistic(eta_3) - 1, which keeps the variance finite and the likelihood bounded.

    Parameters
    ----------
    link : tuple of str, default ("identity", "identity", "logit")
        The link of each linear predictor. If the third is "identity", xi is eta_3 itself.

    See Also
    --------
    GumbelLSS : The case xi = 0.

    Examples
    --------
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
        return self.mu(eta) + np.exp(eta[1]) * u * expm1_ratio(self.xi(eta) * u)

    def response(self, eta: Values, theta: Values) -> dict[str, Value]:
        return {"mu": self.mu(eta), "log_sigma": eta[1], "xi": self.xi(eta)}

    def mean(self, eta: Values, theta: Values) -> Value:
        xi = self.xi(eta)
        xi = xi + (_off_zero(value_of(xi)) - value_of(xi))
        return self.mu(eta) + np.exp(eta[1]) * np.expm1(gammaln(1 - xi)) / xi

    def expectations(self, eta: Values, theta: Values) -> dict[str, Value]:
        return {"fit": np.where(value_of(self.xi(eta)) < 1, self.mean(eta, theta), np.inf)}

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

    def vanished_spread(self, eta: Array, size: float) -> Mask:
        return eta[1] < np.log(VANISHED * size)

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
expm1_ratio = elementary(
    _over_x(SERIES[np.expm1], np.array([1 / math.factorial(k + 1) for k in range(TERMS)]))
)

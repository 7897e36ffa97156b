"""Exponential families, whose loss is half the unit deviance."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy.special import gammaln, xlogy

from gamncv.arrays import Array
from gamncv.errors import DataError, warn
from gamncv.families.base import MeanFamily, Start, Values
from gamncv.families.derivatives import Derivatives
from gamncv.families.distributions import Distribution, Proportion, stats
from gamncv.families.functions import LOG_2PI
from gamncv.families.jet import Value


class Exponential(MeanFamily):
    """A family whose variance is phi V(mu) / w."""

    ordinary = True

    canonical_link: ClassVar[str | None] = None
    """The link under which observed and expected information agree."""

    @abstractmethod
    def V(self, mu: Value, theta: Values) -> Value:
        """The variance function."""

    @abstractmethod
    def canonical(self, eta: Values, theta: Values) -> Value:
        """The canonical parameter, whose derivative in mu is 1 / V(mu)."""

    def deviance(self, y: Array, eta: Array, theta: Array) -> Array:
        return 2 * self.loss(y, eta, theta)

    def variance(self, eta: Array, theta: Array) -> Array:
        return self.V(self.mean(eta, theta), theta)

    def information(self, eta: Array, theta: Array) -> Array | None:
        if self.link == self.canonical_link:
            return None
        return self.fisher(eta, theta)[0][None, None]

    def fisher(self, eta: Array, theta: Array) -> tuple[Array, Array]:
        """mu'² / V(mu) and its derivative in eta, without dividing by a V that may vanish."""
        mu, c = (Derivatives(f, eta, theta, 2) for f in (self.mean, self.canonical))
        return mu.g[0] * c.g[0], mu.W[0, 0] * c.g[0] + mu.g[0] * c.W[0, 0]


@dataclass(frozen=True)
class Gaussian(Exponential):
    """Normal errors: V(mu) = 1.

    >>> Gaussian(link="log").link
    'log'
    """

    link: str = "identity"

    name = "gaussian"
    weights_set_spread = True
    links = ("identity", "log", "inverse", "sqrt")
    canonical_link = "identity"
    known_scale = False

    def loss(self, y: Array, eta: Values, theta: Values) -> Value:
        return (y - self.mean(eta, theta)) ** 2 * 0.5

    def constant(self, y: Array, w: Array, theta: Values, phi: Value) -> Value:
        return (np.log(w) - np.log(phi) - LOG_2PI) / 2

    def V(self, mu: Value, theta: Values) -> Value:
        return np.ones(1) + 0 * mu

    def canonical(self, eta: Values, theta: Values) -> Value:
        return self.mean(eta, theta)

    def distribution(self, eta: Array, theta: Array, phi: float, w: Array) -> Distribution:
        return stats().norm(self.mean(eta, theta), np.sqrt(phi / w))

    @property
    def quadratic(self) -> bool:
        return self.link == "identity"


@dataclass(frozen=True)
class Poisson(Exponential):
    """Counts: V(mu) = mu.

    >>> Poisson().link
    'log'
    """

    link: str = "log"

    name = "poisson"
    links = ("log", "identity", "sqrt")
    canonical_link: ClassVar[str | None] = "log"
    discrete = True

    def loss(self, y: Array, eta: Values, theta: Values) -> Value:
        return self.mean(eta, theta) - y * self.g.log(eta[0]) + (xlogy(y, y) - y)

    def constant(self, y: Array, w: Array, theta: Values, phi: Value) -> Value:
        return w * (xlogy(y, y) - y - gammaln(y + 1))

    def V(self, mu: Value, theta: Values) -> Value:
        return mu

    def canonical(self, eta: Values, theta: Values) -> Value:
        return self.g.log(eta[0])

    def distribution(self, eta: Array, theta: Array, phi: float, w: Array) -> Distribution:
        return stats().poisson(self.mean(eta, theta))

    def check(self, y: Array) -> None:
        self.require(y, y >= 0, "zero or more", "Correct those rows, or use the gaussian family.")
        if self.known_scale and (y != np.round(y)).any():
            warn(
                f"The {self.name} response has fractional values. For a rate, give the counts "
                "and put log(exposure) in offset()."
            )


@dataclass(frozen=True)
class Gamma(Exponential):
    """Positive responses with a constant coefficient of variation: V(mu) = mu².

    >>> Gamma().link
    'inverse'
    """

    link: str = "inverse"

    name = "Gamma"
    weights_set_spread = True
    links = ("inverse", "log", "identity", "sqrt")
    canonical_link = "inverse"
    known_scale = False

    def loss(self, y: Array, eta: Values, theta: Values) -> Value:
        log_ratio = np.log(y) - self.g.log(eta[0])
        return np.expm1(log_ratio) - log_ratio

    def constant(self, y: Array, w: Array, theta: Values, phi: Value) -> Value:
        shape = w / phi
        return shape * (np.log(shape) - 1) - gammaln(shape) - np.log(y)

    def V(self, mu: Value, theta: Values) -> Value:
        return mu**2

    def canonical(self, eta: Values, theta: Values) -> Value:
        return -np.exp(-self.g.log(eta[0]))

    def aic_log_likelihood(self, y: Array, w: Array, eta: Array, theta: Array, phi: float) -> float:
        return w @ (self.constant(y, np.ones(1), theta, phi) - self.loss(y, eta, theta) / phi)

    def distribution(self, eta: Array, theta: Array, phi: float, w: Array) -> Distribution:
        return stats().gamma(w / phi, scale=self.mean(eta, theta) * phi / w)

    def check(self, y: Array) -> None:
        self.require(y, y > 0, "positive", "Correct those rows, or use another family.")


@dataclass(frozen=True)
class InverseGaussian(Exponential):
    """Positive responses with a long right tail: V(mu) = mu³.

    >>> InverseGaussian().link
    '1/mu^2'
    """

    link: str = "1/mu^2"

    name = "inverse.gaussian"
    weights_set_spread = True
    links = ("1/mu^2", "log", "inverse", "identity")
    canonical_link = "1/mu^2"
    known_scale = False

    def loss(self, y: Array, eta: Values, theta: Values) -> Value:
        return np.expm1(np.log(y) - self.g.log(eta[0])) ** 2 / (2 * y)

    def constant(self, y: Array, w: Array, theta: Values, phi: Value) -> Value:
        return (np.log(w / y**3) - np.log(phi) - LOG_2PI) / 2

    def V(self, mu: Value, theta: Values) -> Value:
        return mu**3

    def canonical(self, eta: Values, theta: Values) -> Value:
        return -np.exp(-2 * self.g.log(eta[0])) / 2

    def aic_log_likelihood(self, y: Array, w: Array, eta: Array, theta: Array, phi: float) -> float:
        return w @ (self.constant(y, np.ones(1), theta, phi) - 0.5)

    def distribution(self, eta: Array, theta: Array, phi: float, w: Array) -> Distribution:
        return stats().invgauss(self.mean(eta, theta) * phi / w, scale=w / phi)

    check = Gamma.check


@dataclass(frozen=True)
class Binomial(Exponential):
    """Proportions of successes, with the numbers of trials as weights: V(mu) = mu (1 - mu).

    The response may also be boolean, a factor with two levels of which the second is the
    success, or `cbind(successes, failures)`.

    >>> Binomial(link="probit").link
    'probit'
    """

    link: str = "logit"

    name = "binomial"
    weights_set_spread = True
    links = ("logit", "probit", "cloglog", "cauchit", "log", "identity")
    canonical_link = "logit"
    discrete = True

    def loss(self, y: Array, eta: Values, theta: Values) -> Value:
        saturated = xlogy(y, y) + xlogy(1 - y, 1 - y)
        return saturated - y * self.g.log(eta[0]) - (1 - y) * self.g.log_complement(eta[0])

    def constant(self, y: Array, w: Array, theta: Values, phi: Value) -> Value:
        trials, successes = np.round(w), np.round(w * y)
        failures = trials - successes
        ways = gammaln(trials + 1) - gammaln(successes + 1) - gammaln(failures + 1)
        return ways + xlogy(successes, y) + xlogy(failures, 1 - y)

    def V(self, mu: Value, theta: Values) -> Value:
        return mu * (1 - mu)

    def canonical(self, eta: Values, theta: Values) -> Value:
        return self.g.log(eta[0]) - self.g.log_complement(eta[0])

    def start(self, y: Array, w: Array) -> Start:
        return [self.g.link((w @ y + 0.5) / (w.sum() + 1))], []

    def distribution(self, eta: Array, theta: Array, phi: float, w: Array) -> Distribution:
        return Proportion(np.maximum(np.round(w), 1), self.mean(eta, theta))

    def prepare(self, y: Any, w: Array) -> tuple[Array, Array]:
        if isinstance(y, pd.Categorical):
            if len(y.categories) != 2:
                raise DataError(
                    f"A {self.name} response needs two levels, but has {len(y.categories)}. "
                    "Recode it as success and failure."
                )
            y = y.codes.astype(float)
        elif y.ndim == 2:
            self.require(y.min(axis=1), (y >= 0).all(axis=1), "zero or more", "Check cbind().")
            trials = y.sum(axis=1)
            y, w = y[:, 0] / np.where(trials > 0, trials, 1), w * trials
        y, w = super().prepare(y, w)
        if self.known_scale and (np.abs(w * y - np.round(w * y)) > 1e-3).any():
            warn(
                "The binomial response times its weights is not a whole number of successes. "
                "Give the numbers of trials as weights=."
            )
        return y, w

    def check(self, y: Array) -> None:
        remedy = "Give proportions with the trials as weights=, or cbind(successes, failures)."
        self.require(y, (y >= 0) & (y <= 1), "between 0 and 1", remedy)

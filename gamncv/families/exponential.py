"""Exponential families and their quasi-likelihood versions."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy.special import gammaln, xlogy

from gamncv.arrays import Array
from gamncv.errors import DataError, GamError, warn
from gamncv.families.base import Family, MeanFamily, Start, Values, some_levels
from gamncv.families.distributions import Distribution, Proportion, stats
from gamncv.families.jet import LOG_2PI, Derivatives, Value, logistic_loss
from gamncv.families.links import LINKS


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
    """Normal errors of constant variance.

    Parameters
    ----------
    link : {"identity", "log", "inverse", "sqrt"}, default "identity"
        The link function.

    See Also
    --------
    GaussianLSS : A variance that depends on covariates.
    ScaledT : Heavy tails.

    Examples
    --------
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
    """Counts whose variance equals their mean.

    Parameters
    ----------
    link : {"log", "identity", "sqrt"}, default "log"
        The link function.

    See Also
    --------
    NegativeBinomial : Overdispersed counts.

    Examples
    --------
    >>> Poisson().link
    'log'
    """

    link: str = "log"

    name = "poisson"
    support = (0, np.inf)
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

    Parameters
    ----------
    link : {"inverse", "log", "identity", "sqrt"}, default "inverse"
        The link function. The log is the usual choice.

    See Also
    --------
    GammaLSS : A shape that depends on covariates.

    Examples
    --------
    >>> Gamma().link
    'inverse'
    """

    link: str = "inverse"

    name = "Gamma"
    support = (0, np.inf)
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

    def distribution(self, eta: Array, theta: Array, phi: float, w: Array) -> Distribution:
        return stats().gamma(w / phi, scale=self.mean(eta, theta) * phi / w)

    def check(self, y: Array) -> None:
        self.require(y, y > 0, "positive", "Correct those rows, or use another family.")


@dataclass(frozen=True)
class InverseGaussian(Exponential):
    """Positive responses with a long right tail: V(mu) = mu³.

    Parameters
    ----------
    link : {"1/mu^2", "log", "inverse", "identity"}, default "1/mu^2"
        The link function.

    See Also
    --------
    Gamma : A shorter tail.

    Examples
    --------
    >>> InverseGaussian().link
    '1/mu^2'
    """

    link: str = "1/mu^2"

    name = "inverse.gaussian"
    support = (0, np.inf)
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
        return np.sum(self.constant(y, w, theta, phi) - 0.5)

    def distribution(self, eta: Array, theta: Array, phi: float, w: Array) -> Distribution:
        return stats().invgauss(self.mean(eta, theta) * phi / w, scale=w / phi)

    check = Gamma.check


@dataclass(frozen=True)
class Binomial(Exponential):
    """Proportions of successes, with the numbers of trials as weights: V(mu) = mu (1 - mu).

    The response may also be boolean, a factor with two levels of which the second is the success,
    or `cbind(successes, failures)`, beside which weights count copies of a row.

    Parameters
    ----------
    link : {"logit", "probit", "cloglog", "cauchit", "log", "identity"}, default "logit"
        The link function.

    See Also
    --------
    QuasiBinomial : Overdispersed proportions.

    Examples
    --------
    >>> Binomial(link="probit").link
    'probit'
    """

    link: str = "logit"

    name = "binomial"
    support = (0, 1)
    weights_set_spread = True
    links = ("logit", "probit", "cloglog", "cauchit", "log", "identity")
    canonical_link = "logit"
    discrete = True

    def loss(self, y: Array, eta: Values, theta: Values) -> Value:
        saturated = xlogy(y, y) + xlogy(1 - y, 1 - y) if np.any(y * (1 - y)) else 0.0
        if self.link == "logit":
            return saturated + logistic_loss(y, eta[0])
        return saturated - y * self.g.log(eta[0]) - (1 - y) * self.g.log_complement(eta[0])

    def constant(self, y: Array, w: Array, theta: Values, phi: Value) -> Value:
        if np.all(w == 1) and not np.any(y * (1 - y)):
            return np.zeros(np.shape(y))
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
        counts, remedy = None, "Give the numbers of trials as weights=."
        if isinstance(y, pd.Categorical):
            if len(y.categories) != 2:
                raise DataError(
                    f"A {self.name} response needs two levels, but has {len(y.categories)}: "
                    f"{some_levels(y)}. Recode it as success and failure."
                )
            y = y.codes.astype(float)
        elif y.ndim == 2:
            counts, remedy = y[w > 0], "Give cbind() the counts of successes and of failures."
            if y.shape[1] != 2 or not np.isfinite(y).all():
                raise DataError(f"It is not two columns of finite numbers. {remedy}")
            self.require(counts.min(axis=1), (counts >= 0).all(axis=1), "zero or more", remedy)
            trials = y.sum(axis=1)
            y, w = y[:, 0] / np.where(trials > 0, trials, 1), w * trials
        y, w = super().prepare(y, w)
        what = "times its weights is not a whole number of successes"
        counts, what = (w * y, what) if counts is None else (counts, "is not whole numbers")
        if self.known_scale and (np.abs(counts - np.round(counts)) > 1e-3).any():
            warn(f"The binomial response {what}. {remedy}")
        return y, w

    def check(self, y: Array) -> None:
        remedy = "Give proportions with the trials as weights=, or cbind(successes, failures)."
        self.require(y, (y >= 0) & (y <= 1), "between 0 and 1", remedy)


class Quasi:
    known_scale = False
    distribution = Family.distribution

    def constant(self, y: Array, w: Array, theta: Values, phi: Value) -> Value:
        """What REML needs of the extended quasi-likelihood."""
        return (np.log(w) - np.log(phi)) / 2

    def aic_log_likelihood(self, y: Array, w: Array, eta: Array, theta: Array, phi: float) -> float:
        return np.nan


def has_density(family: Family) -> bool:
    """Whether its likelihood is a true one, and not a quasi-likelihood or a mere loss."""
    return family.has_likelihood and not isinstance(family, Quasi)


@dataclass(frozen=True)
class QuasiPoisson(Quasi, Poisson):  # type: ignore[misc]
    """Overdispersed counts, whose variance is a multiple of their mean.

    Parameters
    ----------
    link : {"log", "identity", "sqrt"}, default "log"
        The link function.

    See Also
    --------
    NegativeBinomial : Overdispersion with a likelihood.

    Examples
    --------
    >>> QuasiPoisson().link
    'log'
    """

    name = "quasipoisson"


@dataclass(frozen=True)
class QuasiBinomial(Quasi, Binomial):  # type: ignore[misc]
    """Overdispersed proportions: the variance is phi mu (1 - mu) / w.

    Parameters
    ----------
    link : {"logit", "probit", "cloglog", "cauchit", "log", "identity"}, default "logit"
        The link function.

    See Also
    --------
    Beta : Proportions that are not counts.

    Examples
    --------
    >>> QuasiBinomial().link
    'logit'
    """

    name = "quasibinomial"


VARIANCES: dict[str, type[Exponential]] = {
    "constant": Gaussian,
    "mu(1-mu)": QuasiBinomial,
    "mu": QuasiPoisson,
    "mu^2": Gamma,
    "mu^3": InverseGaussian,
}


@dataclass(frozen=True, init=False)
class QuasiLikelihood(Quasi, Exponential):  # type: ignore[misc]
    """A link and a variance function without a distribution: R's `quasi`.

    Parameters
    ----------
    link : str, default "identity"
        The link function.
    variance : {"constant", "mu", "mu^2", "mu^3", "mu(1-mu)"}, default "constant"
        The function of the mean to which the variance is proportional.

    See Also
    --------
    Tweedie : Powers of the mean between 1 and 2.

    Examples
    --------
    >>> QuasiLikelihood(link="log", variance="mu^2").V(3.0, [])
    9.0
    """

    link: str = "identity"
    function: str = "constant"
    """The variance function."""

    name = "quasi"
    links = tuple(LINKS)

    def __init__(self, link: str = "identity", variance: str = "constant") -> None:
        vars(self).update(link=link, function=str(variance).replace(" ", ""))
        if self.function not in VARIANCES:
            raise GamError(
                f"quasi has no variance {variance!r}. Use one of: {', '.join(VARIANCES)}."
            )
        self.require_link(link, Binomial.links if self.function == "mu(1-mu)" else self.links)

    @property
    def _like(self) -> Exponential:
        """The family that has this variance, with a link that it might not accept."""
        family = VARIANCES[self.function]()
        vars(family)["link"] = self.link
        return family

    def loss(self, y: Array, eta: Values, theta: Values) -> Value:
        if self.function != "mu^2":
            return self._like.loss(y, eta, theta)
        # At a zero the deviance is infinite, but its part that depends on mu is not.
        return np.where(
            y > 0, self._like.loss(np.where(y > 0, y, 1), eta, theta), self.g.log(eta[0])
        )

    def V(self, mu: Value, theta: Values) -> Value:
        return self._like.V(mu, theta)

    def canonical(self, eta: Values, theta: Values) -> Value:
        return self._like.canonical(eta, theta)

    def start(self, y: Array, w: Array) -> Start:
        return (Binomial.start if self.link in PROBABILITY_LINKS else MeanFamily.start)(self, y, w)  # type: ignore

    def check(self, y: Array) -> None:
        (QuasiPoisson() if self.function == "mu^2" else self._like).check(y)


PROBABILITY_LINKS = "logit", "probit", "cloglog", "cauchit"

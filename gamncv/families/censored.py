"""Responses that may be known only to lie in an interval.

The response is one column, or cbind(lower, upper). Equal limits are an exact value. A second column
of Inf or -Inf says that the value is at least, or at most, the first.
"""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import special

from gamncv.arrays import Array
from gamncv.errors import DataError, GamError
from gamncv.families.base import MeanFamily, RowError, Start, Values
from gamncv.families.distributions import BoxCox, Distribution, stats
from gamncv.families.jet import LOG_2PI, Value, elementary, value_of
from gamncv.families.links import LINKS, start_on
from gamncv.families.location_scale import expm1_ratio


class Censored(MeanFamily):
    """The fitter's y has the columns lower limit, upper limit and precision."""

    links = ("identity", "log", "sqrt")
    weights_set_spread = True
    least: ClassVar[float] = -np.inf
    """The lower end of the response's range."""

    def prepare(self, y: Any, w: Array) -> tuple[Array, Array]:
        if np.ndim(y) == 1:
            y = np.column_stack([super().prepare(y, w)[0]] * 2)
        if y.shape[1] != 2:
            raise DataError(f"The {self.name} family needs one column, or cbind(lower, upper).")
        first, second = y.T
        left = (second == -np.inf) | (second == self.least) & (second < first)
        if (bad := ~np.isfinite(first) | ((second < first) & ~left)).any():
            raise RowError(
                f"The limits {y[bad.argmax()].tolist()} are not an interval",
                bad,
                "Put the lower limit first; or a finite limit first, and Inf or -Inf second.",
            )
        lower, upper = np.where(left, -np.inf, first), np.where(left, first, second)
        self.check(upper[w > 0])
        lower = np.where((lower <= self.least) & (lower < upper), -np.inf, lower)
        if not self.weights_set_spread:
            return np.column_stack([lower, upper, np.ones(len(w))]), w
        return np.column_stack([lower, upper, np.where(w > 0, w, 1)]), 1.0 * (w > 0)

    def values(self, y: Array) -> Array:
        """The middle of each interval, or its one finite end."""
        ends = np.where(np.isinf(y[:, :2]), y[:, 1::-1], y[:, :2])
        return np.where(np.isinf(ends), 1.0, ends).mean(axis=1)

    def chances(self, y: Array, eta: Array, theta: Array) -> tuple[Array, Array]:
        """The fitted cdf just below each interval, and at its top."""
        cdf = self.distribution(eta, theta, 1.0, y[:, 2]).cdf
        return cdf(y[:, 0]), cdf(y[:, 1])

    def deviance(self, y: Array, eta: Array, theta: Array) -> Array:
        bounded = np.isfinite(y[:, :2]).all(axis=1)
        with np.errstate(all="ignore"):
            best = self.loss(y, [self.g.link(self.likeliest(y, theta))], theta)
        return 2 * (self.loss(y, eta, theta) - np.where(bounded & np.isfinite(best), best, 0))

    @abstractmethod
    def likeliest(self, y: Array, theta: Array) -> Array:
        """The mean that makes each bounded interval most likely."""


@dataclass(frozen=True)
class CensoredNormal(Censored):
    """Normal responses that may be censored, as in a Tobit model: mgcv's `cnorm`.

    The response is one column, or cbind(lower, upper). Equal limits are an exact value, and a
    second column of Inf or -Inf says that the value is at least, or at most, the first. The
    standard deviation is sigma over the root of the weight.

    Parameters
    ----------
    theta : float, optional
        Sigma. By default it is estimated. A positive value fixes it, and a negative one is minus
        the value to start from.
    link : {"identity", "log", "sqrt"}, default "identity"
        The link function.

    See Also
    --------
    CoxPH : Survival times without an assumed distribution.

    Examples
    --------
    >>> CensoredNormal(theta=2).parameters([])
    {'sigma': 2.0}
    """

    theta: Any = None
    link: str = "identity"

    name = "cnorm"
    standard: ClassVar[str] = "probit"
    """The link whose inverse is the cdf of the standardized response."""

    def __post_init__(self) -> None:
        super().__post_init__()
        self._settle_numbers("theta", 1)

    @property
    def _given(self) -> float:
        return self.theta or 0.0

    def sigma(self, theta: Values) -> Value:
        return self._given if self._given > 0 else np.exp(theta[-1])

    def transformed(self, y: Array, theta: Values) -> Value:
        return y

    def log_density(self, z: Value) -> Value:
        return -(z * z + LOG_2PI) / 2

    def loss(self, y: Array, eta: Values, theta: Values) -> Value:
        lower, upper, precision = y.T
        mu, unit = self.g.inverse(eta[0]), np.sqrt(precision) / self.sigma(theta)
        inside, log_cdf = self.values(y), LINKS[self.standard].log
        a, b = (
            (self.transformed(np.where(np.isinf(x), inside, x), theta) - mu) * unit
            for x in (lower, upper)
        )
        # An interval is mirrored into the left tail, where the cdf keeps its digits.
        mirrored = np.isinf(upper) | (np.isfinite(lower) & (value_of(a) + value_of(b) > 0))
        low, high = log_cdf(np.where(mirrored, -b, a)), log_cdf(np.where(mirrored, -a, b))
        bounded = np.isfinite(upper - lower) & (lower < upper)
        between = np.where(bounded, np.log(-np.expm1(np.where(bounded, low - high, -1.0))), 0.0)
        censored = np.where(np.isinf(lower) & np.isinf(upper), 0.0, high + between)
        return -np.where(lower == upper, self.log_density(a) + np.log(unit), censored)

    def likeliest(self, y: Array, theta: Array) -> Array:
        return self.transformed(y[:, :2], theta).mean(axis=1)

    def variance(self, eta: Array, theta: Array) -> Array:
        return np.full(eta.shape[1], self.sigma(theta) ** 2)

    def start(self, y: Array, w: Array) -> Start:
        sigma = -self._given or np.std(self.values(y)) or 1.0
        return [start_on(self.link, self.values(y), w)], [] if self._given > 0 else [np.log(sigma)]

    def parameters(self, theta: Array) -> dict[str, float]:
        return {"sigma": float(self.sigma(theta))}

    def distribution(self, eta: Array, theta: Array, phi: float, w: Array) -> Distribution:
        return stats().norm(self.mean(eta, theta), self.sigma(theta) / np.sqrt(w))


class CensoredLogistic(CensoredNormal):
    """Logistic responses that may be censored: mgcv's `clog`.

    The response is written as for `CensoredNormal`. Logs of times give a log-logistic survival
    model.

    Parameters
    ----------
    theta : float, optional
        The scale sigma. By default it is estimated. A positive value fixes it, and a negative one
        is minus the value to start from.
    link : {"identity", "log", "sqrt"}, default "identity"
        The link function.

    See Also
    --------
    CensoredNormal : Shorter tails.

    Examples
    --------
    >>> CensoredLogistic().name
    'clog'
    """

    name = "clog"
    standard = "logit"

    def log_density(self, z: Value) -> Value:
        return special.log_expit(z) + special.log_expit(-z)

    def variance(self, eta: Array, theta: Array) -> Array:
        return super().variance(eta, theta) * np.pi**2 / 3

    def distribution(self, eta: Array, theta: Array, phi: float, w: Array) -> Distribution:
        return stats().logistic(self.mean(eta, theta), self.sigma(theta) / np.sqrt(w))


class BoxCoxGaussian(CensoredNormal):
    """Positive responses that are normal after a Box-Cox transformation: mgcv's `bcg`.

    The mean of (y^lambda - 1) / lambda is what is predicted. The response may be censored as for
    `CensoredNormal`, and a second column of 0 says that it is at most the first.

    Parameters
    ----------
    theta : pair of float, optional
        Lambda and sigma. By default they are estimated. They are fixed if sigma is positive, and
        otherwise they give the start.
    link : {"identity", "log", "sqrt"}, default "identity"
        The link function.

    See Also
    --------
    Gamma : Models the mean of a positive response directly.

    Examples
    --------
    >>> BoxCoxGaussian(theta=(0.5, 2)).parameters([])
    {'lambda': 0.5, 'sigma': 2.0}
    """

    name = "bcg"
    least = 0.0

    def __post_init__(self) -> None:
        self.require_link(self.link, self.links)
        self._settle_numbers("theta", 2)
        if self.theta is not None and not self.theta[1]:
            raise GamError("bcg's theta must be (lambda, sigma), with a sigma that is not zero.")

    @property
    def _given(self) -> float:
        return self.theta[1] if self.theta else 0.0

    def power(self, theta: Values) -> Value:
        return self.theta[0] if self._given > 0 else theta[0]

    def transformed(self, y: Array, theta: Values) -> Value:
        return np.log(y) * expm1_ratio(self.power(theta) * np.log(y))

    def loss(self, y: Array, eta: Values, theta: Values) -> Value:
        exact = np.where(y[:, 0] == y[:, 1], y[:, 0], 1.0)
        return super().loss(y, eta, theta) - (self.power(theta) - 1) * np.log(exact)

    def mean(self, eta: Values, theta: Values) -> Value:
        """The response's median."""
        m, power = self.g.inverse(eta[0]), self.power(theta)
        return np.exp(np.log1p(np.maximum(power * m, -1)) / power if np.all(value_of(power)) else m)

    def response(self, eta: Values, theta: Values) -> dict[str, Value]:
        return {"fit": self.g.inverse(eta[0])}

    def variance(self, eta: Array, theta: Array) -> Array:
        """By the delta method."""
        return super().variance(eta, theta) * self.mean(eta, theta) ** (2 - 2 * self.power(theta))

    def start(self, y: Array, w: Array) -> Start:
        power = self.theta[0] if self.theta else 0.5
        z = special.boxcox(np.maximum(self.values(y), 1e-10), power)
        theta = [] if self._given > 0 else [power, np.log(-self._given or np.std(z) or 1.0)]
        return [start_on(self.link, z, w)], theta

    def parameters(self, theta: Array) -> dict[str, float]:
        return {"lambda": float(self.power(theta))} | super().parameters(theta)

    def distribution(self, eta: Array, theta: Array, phi: float, w: Array) -> Distribution:
        return BoxCox(self.g.inverse(eta[0]), self.sigma(theta) / np.sqrt(w), self.power(theta))

    def check(self, y: Array) -> None:
        self.require(y, y > 0, "positive", "Correct those rows, or use cnorm.")


@dataclass(frozen=True)
class CensoredPoisson(Censored):
    """Counts that may be censored: mgcv's `cpois`.

    The response is written as for `CensoredNormal`. A whole number as a limit is included in its
    interval, and a limit such as 2.5 avoids any doubt.

    Parameters
    ----------
    link : {"log", "identity", "sqrt"}, default "log"
        The link function.

    See Also
    --------
    Poisson : Exact counts.

    Examples
    --------
    >>> CensoredPoisson().link
    'log'
    """

    link: str = "log"

    name = "cpois"
    weights_set_spread = False
    discrete = True

    def loss(self, y: Array, eta: Values, theta: Values) -> Value:
        exact, mu = y[:, 0] == y[:, 1], self.mean(eta, theta)
        count = np.where(exact, y[:, 0], 0.0)
        counted = mu - count * self.g.log(eta[0]) + special.gammaln(count + 1)
        return np.where(exact, counted, -np.log(_poisson_between(*_whole_limits(y), mu)))

    def likeliest(self, y: Array, theta: Array) -> Array:
        """Where the counts just below the interval and at its top are equally likely."""
        first, last = _whole_limits(y)
        mu = np.exp((special.gammaln(last + 1) - special.gammaln(first)) / (last - first + 1))
        return np.maximum(np.where(y[:, 0] == y[:, 1], y[:, 0], mu), 1e-300)

    def chances(self, y: Array, eta: Array, theta: Array) -> tuple[Array, Array]:
        first, last = _whole_limits(y)
        cdf = self.distribution(eta, theta, 1.0, y[:, 2]).cdf
        return cdf(first - 1), cdf(last)

    def variance(self, eta: Array, theta: Array) -> Array:
        return self.mean(eta, theta)

    def start(self, y: Array, w: Array) -> Start:
        return [start_on(self.link, np.maximum(self.values(y), 0.1), w)], []

    def distribution(self, eta: Array, theta: Array, phi: float, w: Array) -> Distribution:
        return stats().poisson(self.mean(eta, theta))

    def prepare(self, y: Any, w: Array) -> tuple[Array, Array]:
        y, w = super().prepare(y, w)
        first, last = _whole_limits(y)
        if (empty := (first > last) & (y[:, 0] < y[:, 1]) & (w > 0)).any():
            raise RowError(
                f"No count lies within {y[empty.argmax(), :2].tolist()}", empty, "Widen it."
            )
        return y, w

    def check(self, y: Array) -> None:
        self.require(y, y >= 0, "zero or more", "Correct those rows, or use cnorm.")


def _whole_limits(y: Array) -> tuple[Array, Array]:
    return np.maximum(np.ceil(y[:, 0]), 0), np.floor(y[:, 1])


def _poisson_between(first: Array, last: Array, mu: Value) -> Value:
    """Pr(first <= Y <= last). The derivative of Pr(Y <= k) in mu is -Pr(Y = k)."""

    def series(mu: Array) -> Iterator[Array]:
        law = stats().poisson
        low = law.cdf(last, mu) - law.cdf(first - 1, mu)
        yield np.where(first > mu, law.sf(first - 1, mu) - law.sf(last, mu), low)
        ends = [law.pmf(first - 1 - j, mu) - np.nan_to_num(law.pmf(last - j, mu)) for j in range(3)]
        yield from (ends[0], ends[1] - ends[0], ends[2] - 2 * ends[1] + ends[0])

    return elementary(series)(mu)

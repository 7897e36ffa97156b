"""Responses that may be known only to lie in an interval.

The response is one column, or cbind(lower, upper). Equal limits are an exact value, and an infinite
one leaves that side open. As in mgcv, cbind(upper, -Inf) means cbind(-Inf, upper).
"""

from abc import abstractmethod
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self

import numpy as np
from scipy import special

from gamncv.arrays import Array, Mask
from gamncv.errors import DataError, GamError, warn
from gamncv.families import poisson_tails
from gamncv.families.base import MeanFamily, RowError, Start, Values, with_learned
from gamncv.families.distributions import BoxCox, Distribution, stats
from gamncv.families.jet import LOG_2PI, Value, value_of
from gamncv.families.links import LINKS, start_on
from gamncv.families.location_scale import expm1_ratio

REMOTE = 10
"""A limit that lies so many times the data's range beyond them says nothing of the value."""
NARROW = 1e-5
"""In standard deviations. A narrower interval's chance is its width times the density."""
ROUNDING = 1e-12
"""Limits that differ by a smaller share of their size are one exact value."""
OVERFLOW = 1e50
UNDERFLOW = 700
"""exp(-700) is about the least double."""


@dataclass(frozen=True)
class Censored(MeanFamily):
    """The fitter's y has the columns lower limit, upper limit and precision."""

    span: tuple[float, float] | None = field(default=None, init=False, repr=False, compare=False)
    """The least upper limit and the greatest lower one, in order: learned from the response."""

    links: ClassVar[tuple[str, ...]] = ("identity", "log", "sqrt")
    weights_set_spread = True
    takes_limits = True
    separation = (
        "Perfect separation: {} can grow without limit, since the rows concerned are all censored "
        "on one side"
    )
    least: ClassVar[float] = -np.inf
    """The lower end of the response's range."""

    @property
    def separable(self) -> bool:
        return True

    def limits(self, y: Any) -> tuple[Array, Array]:
        """The lower and the upper, from the response as it was written."""
        if np.ndim(y) == 1:
            return (super().prepare(y, np.zeros(len(y)))[0],) * 2
        if y.shape[1] != 2:
            raise DataError(f"The {self.name} family needs one column, or cbind(lower, upper).")
        first, second = y.T
        second = np.where(np.isclose(first, second, ROUNDING, 0), first, second)
        left = (second == -np.inf) | (second == self.least) & (second < first)
        lower, upper = np.where(left, -np.inf, first), np.where(left, first, second)
        if (bad := (upper < lower) | (first == np.inf) | (upper == -np.inf)).any():
            raise RowError(
                f"The limits {y[bad.argmax()].tolist()} are not an interval",
                bad,
                "Put the lower limit first, with -Inf or Inf for a side that is open.",
            )
        return np.where((lower <= self.least) & (lower < upper), -np.inf, lower), upper

    def unlimited(self, lower: Array, upper: Array) -> Mask:
        """The rows whose interval is the whole range. They take no part in a fit."""
        return (lower <= (0 if self.discrete else -np.inf)) & (upper == np.inf)

    def adapted(self, y: Any) -> Self:
        lower, upper = self.limits(y)
        if self.unlimited(lower, upper).all():
            raise DataError("No row has a limit that says anything of its value. Give some.")
        ends = sorted([float(upper.min()), float(lower.max())])
        return with_learned(self, span=tuple(ends) if np.isfinite(ends).all() else None)

    def prepare(self, y: Any, w: Array) -> tuple[Array, Array]:
        lower, upper = self.limits(y)
        self.check(upper[w > 0])
        precision, w = np.where(w > 0, w, 1), np.where(self.unlimited(lower, upper), 0.0, w)
        if not self.weights_set_spread:
            return np.column_stack([lower, upper, np.ones(len(w))]), w
        return np.column_stack([lower, upper, precision]), 1.0 * (w > 0)

    def values(self, y: Array) -> Array:
        """The middle of each interval, or its one end that is neither infinite nor remote."""
        low, high = self.span or (1.0, 1.0)
        reach = REMOTE * (high - low or abs(high) or 1.0) if self.span else np.inf
        lower, upper = y[:, 0], y[:, 1]
        exact = lower == upper  # which in new data may lie anywhere
        below, above = (lower > low - reach) | exact, (upper < high + reach) | exact
        lower, upper = np.where(below, lower, upper), np.where(above, upper, lower)
        return np.where(below | above, lower, low) / 2 + np.where(below | above, upper, high) / 2

    def guess(self, y: Array, constant: Array) -> Array:
        """Each row at its own value. At a constant, many could be too far in a tail to count."""
        with np.errstate(all="ignore"):
            eta = self.g.link(self._first_means(y))
        return np.where(np.isfinite(eta), eta, constant[0])[None]

    def _first_means(self, y: Array) -> Array:
        return self.values(y)

    def precision(self, y: Array) -> Array:
        return y[:, 2]

    def chances(
        self, y: Array, eta: Array, theta: Array, phi: float, w: Array
    ) -> tuple[Array, Array]:
        cdf = self.distribution(eta, theta, phi, self.precision(y)).cdf
        return cdf(y[:, 0]), cdf(y[:, 1])

    def deviance(self, y: Array, eta: Array, theta: Array) -> Array:
        bounded = np.isfinite(y[:, :2]).all(axis=1)
        with np.errstate(all="ignore"):
            best = self.loss(y, [self.g.link(self.likeliest(y, theta))], theta)
        return 2 * (self.loss(y, eta, theta) - np.where(bounded & np.isfinite(best), best, 0))

    @abstractmethod
    def likeliest(self, y: Array, theta: Array) -> Array:
        """The mean that makes each bounded interval most likely."""


def _log_difference(high: Value, low: Value, bounded: Mask) -> Value:
    """log(exp(high) - exp(low)) where `bounded`, and elsewhere `high`."""
    bounded = bounded & (value_of(low) > value_of(high) - UNDERFLOW)
    rest = np.log(-np.expm1(np.where(bounded, low - high, -1.0)))
    return high + np.where(bounded, rest, 0.0)


@dataclass(frozen=True)
class CensoredNormal(Censored):
    """Normal responses that may be censored, as in a Tobit model: mgcv's `cnorm`.

    The response is one column, or cbind(lower, upper). Equal limits are an exact value, and an
    infinite one leaves that side open. As in mgcv, a second column of -Inf says that the value is
    at most the first. The standard deviation is sigma over the root of the weight.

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
        ends = [self.transformed(np.where(np.isinf(x), inside, x), theta) for x in (lower, upper)]
        a, b = ((end - mu) * unit for end in ends)
        # A side is open too if its limit is so far out that the derivatives would overflow.
        from_below = np.isinf(lower) | (value_of(a) < -OVERFLOW) & (value_of(b) > -OVERFLOW)
        to_above = np.isinf(upper) | (value_of(b) > OVERFLOW) & (value_of(a) < OVERFLOW)
        # An interval is mirrored into the left tail, where the cdf keeps its digits.
        mirrored = to_above | (~from_below & (value_of(a) + value_of(b) > 0))
        low, high = log_cdf(np.where(mirrored, -b, a)), log_cdf(np.where(mirrored, -a, b))
        bounded = ~(from_below | to_above)
        width = np.where(lower == upper, 1.0, ends[1] - ends[0]) * unit
        narrow = (lower == upper) | bounded & (value_of(width) < NARROW)
        width = np.where(narrow, width, 1.0)
        wide = np.where(from_below & to_above, 0.0, _log_difference(high, low, bounded & ~narrow))
        return -np.where(narrow, self.log_density((a + b) / 2) + np.log(width), wide)

    def likeliest(self, y: Array, theta: Array) -> Array:
        return self.transformed(y[:, :2], theta).mean(axis=1)

    def adapted(self, y: Any) -> Self:
        ends = np.ravel(self.limits(y))
        if (
            self._given <= 0
            and len(np.unique(ends[np.isfinite(ends)])) == 1
            and np.isinf(ends).any()
        ):
            warn(
                f"Every row is censored at the same limit, so without an offset the {self.name} "
                "family cannot tell sigma from the size of the coefficients. Use the binomial "
                "family, or fix sigma with theta=."
            )
        return super().adapted(y)

    def variance(self, eta: Array, theta: Array) -> Array:
        return np.full(eta.shape[1], self.sigma(theta) ** 2)

    def start(self, y: Array, w: Array) -> Start:
        values = self.values(y[w > 0])
        sigma = -self._given or np.std(values) or 1.0
        return [start_on(self.link, values, w[w > 0])], [] if self._given > 0 else [np.log(sigma)]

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


@dataclass(frozen=True)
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

    pilot: tuple[float, float] | None = field(default=None, init=False, repr=False, compare=False)
    """Lambda and sigma to start from, if a fit in other units has found them."""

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

    def log_unit(self, y: Array, theta: Values) -> Value:
        """Under any other link, the coefficients do not scale with the transformed response."""
        if self.link != "identity" or self._given > 0:
            return 0.0
        return (self.power(theta) - 1) * np.log(self.values(y))

    def mean(self, eta: Values, theta: Values) -> Value:
        """The response's median."""
        m, power = self.g.inverse(eta[0]), self.power(theta)
        return np.exp(np.log1p(np.maximum(power * m, -1)) / power if np.all(value_of(power)) else m)

    def response(self, eta: Values, theta: Values) -> dict[str, Value]:
        return {"fit": self.g.inverse(eta[0])}

    def variance(self, eta: Array, theta: Array) -> Array:
        """By the delta method."""
        return super().variance(eta, theta) * self.mean(eta, theta) ** (2 - 2 * self.power(theta))

    @property
    def _first(self) -> tuple[float, float]:
        """Lambda and sigma at the start, with a sigma of 0 if that is left to the data."""
        return self.pilot or ((self.theta[0], -self._given) if self.theta else (0.5, 0.0))

    def _first_means(self, y: Array) -> Array:
        return special.boxcox(self.values(y), self._first[0])

    def start(self, y: Array, w: Array) -> Start:
        (power, sigma), z = self._first, self._first_means(y[w > 0])
        theta = [] if self._given > 0 else [power, np.log(sigma or np.std(z) or 1.0)]
        return [start_on(self.link, z, w[w > 0])], theta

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
    support = (0, np.inf)
    weights_set_spread = False
    separation = f"{Censored.separation} or zero"
    discrete = True

    def loss(self, y: Array, eta: Values, theta: Values) -> Value:
        t, exact = self.g.log(eta[0]), y[:, 0] == y[:, 1]
        first, last = _whole_limits(np.where(exact[:, None], [0, np.inf], y[:, :2]))
        from_zero, to_above = first == 0, last > OVERFLOW
        # The chance is a difference of the tails on the side that is away from the mean.
        above = to_above | (first > np.exp(value_of(t)))
        cuts = np.maximum(first, 1), np.where(to_above, 1, last + 1)
        high = poisson_tails.log_tail(np.where(above, *cuts), t, above)
        if (bounded := ~(from_zero | to_above)).any():
            low = poisson_tails.log_tail(np.where(~above, *cuts), t, above)
            high = _log_difference(high, low, bounded)
        censored = np.where(from_zero & to_above, 0.0, high)
        return -np.where(exact, poisson_tails.log_pmf(np.where(exact, y[:, 0], 0), t), censored)

    def likeliest(self, y: Array, theta: Array) -> Array:
        """Where the counts just below the interval and at its top are equally likely."""
        first, last = _whole_limits(y)
        mu = np.exp((special.gammaln(last + 1) - special.gammaln(first)) / (last - first + 1))
        return np.maximum(np.where(y[:, 0] == y[:, 1], y[:, 0], mu), 1e-300)

    def chances(
        self, y: Array, eta: Array, theta: Array, phi: float, w: Array
    ) -> tuple[Array, Array]:
        first, last = _whole_limits(y)
        cdf = self.distribution(eta, theta, phi, w).cdf
        return cdf(first - 1), cdf(last)

    def variance(self, eta: Array, theta: Array) -> Array:
        return self.mean(eta, theta)

    def _first_means(self, y: Array) -> Array:
        return np.maximum(self.values(y), 0) + 0.1

    def start(self, y: Array, w: Array) -> Start:
        return [start_on(self.link, self._first_means(y), w)], []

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

"""Overdispersed and zero-inflated counts."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.special import gammaln, lambertw, xlogy

from gamncv.arrays import Array
from gamncv.errors import GamError
from gamncv.families.base import MeanFamily, MultiFamily, Start, Values
from gamncv.families.distributions import Distribution, Hurdle, stats
from gamncv.families.exponential import Poisson
from gamncv.families.jet import Derivatives, Value, log_cloglog, softplus


@dataclass(frozen=True, init=False)
class NegativeBinomial(Poisson):
    """Overdispersed counts with the variance mu + mu² / theta: mgcv's `nb`.

    Parameters
    ----------
    theta : float, optional
        By default it is estimated. A positive value fixes it, and a negative one is minus the value
        to start from.
    link : {"log", "identity", "sqrt"}, default "log"
        The link function.

    See Also
    --------
    FixedNegativeBinomial : A known theta, which GCV can use.

    Examples
    --------
    >>> NegativeBinomial(theta=3).parameters([])
    {'theta': 3.0}
    """

    theta: float | None = None

    name = "nb"
    ordinary = False
    canonical_link = None

    def __init__(self, theta: float | None = None, link: str = "log") -> None:
        vars(self).update(theta=theta, link=link)
        self.require_link(link, self.links)
        self._settle_numbers("theta", 1)

    @property
    def fixed(self) -> bool:
        return self.theta is not None and self.theta > 0

    def size(self, theta: Values) -> Value:
        return self.theta if self.fixed else np.exp(theta[0])

    def loss(self, y: Array, eta: Values, theta: Values) -> Value:
        log_mu, size = self.g.log(eta[0]), self.size(theta)
        # log((mu + size) / (y + size)), with no power of mu in its derivatives to overflow
        log_ratio = softplus(log_mu - np.log(size)) - np.log1p(y / size)
        return xlogy(y, y) - y * log_mu + (y + size) * log_ratio

    def constant(self, y: Array, w: Array, theta: Values, phi: Value) -> Value:
        size = self.size(theta)
        if size < 1e4:
            excess = gammaln(y + size) - gammaln(size) - y * np.log(size)
            excess = excess - (y + size) * np.log1p(y / size)
        else:  # Stirling's series, since near the Poisson limit those terms cancel
            excess = -y - np.log1p(y / size) / 2 - y / (12 * size * (y + size))
        return w * (excess + xlogy(y, y) - gammaln(y + 1))

    def V(self, mu: Value, theta: Values) -> Value:
        return mu + mu**2 / self.size(theta)

    def canonical(self, eta: Values, theta: Values) -> Value:
        return -np.logaddexp(0.0, np.log(self.size(theta)) - self.g.log(eta[0]))

    def start(self, y: Array, w: Array) -> Start:
        return super().start(y, w)[0], [] if self.fixed else [np.log(abs(self.theta or 2.0))]

    def parameters(self, theta: Array) -> dict[str, float]:
        return {"theta": float(self.size(theta))}

    def harmless_limit(self, j: int, upwards: bool) -> bool:
        """An infinite theta is the Poisson distribution."""
        return upwards

    def distribution(self, eta: Array, theta: Array, phi: float, w: Array) -> Distribution:
        size = self.size(theta)
        return stats().nbinom(size, size / (size + self.mean(eta, theta)))


class FixedNegativeBinomial(NegativeBinomial):
    """Negative binomial counts with a known theta: mgcv's `negbin`.

    This is an ordinary family, so GCV suits it too.

    Parameters
    ----------
    theta : float, optional
        The parameter in the variance mu + mu² / theta. It must be given.
    link : {"log", "identity", "sqrt"}, default "log"
        The link function.

    See Also
    --------
    NegativeBinomial : Estimates theta.

    Examples
    --------
    >>> FixedNegativeBinomial(3).name
    'negbin'
    """

    name = "negbin"
    ordinary = True

    def __init__(self, theta: float | None = None, link: str = "log") -> None:
        super().__init__(theta, link)
        if not self.fixed:
            raise GamError(
                "negbin needs a positive theta, as in negbin(3). To estimate it, use nb."
            )


@dataclass(frozen=True)
class ZeroInflatedPoisson(MultiFamily):
    """A hurdle model for counts with many zeros: mgcv's `ziplss`.

    Pr(y > 0) is 1 - exp(-exp(eta_2)), and a count that is not zero is Poisson with the rate
    exp(eta_1), truncated at zero.

    Parameters
    ----------
    link : tuple of str, default ("identity", "identity")
        The link of each linear predictor.

    See Also
    --------
    LinkedHurdle : One linear predictor for both parts.

    Examples
    --------
    >>> ZeroInflatedPoisson().K
    2
    """

    link: tuple[str, ...] = ("identity", "identity")

    name = "ziplss"
    support = (0, np.inf)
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


@dataclass(frozen=True)
class LinkedHurdle(MeanFamily):
    """A hurdle model for counts with one linear predictor for both parts: mgcv's `ziP`.

    The rate is exp(eta), and Pr(y > 0) = 1 - exp(-exp(theta_1 + (b + exp(theta_2)) eta)).

    Parameters
    ----------
    theta : pair of float, optional
        Values at which to fix theta_1 and theta_2. By default they are estimated.
    link : {"identity"}, default "identity"
        The link function.
    b : float, default 0.0
        The lower limit of the slope on eta.

    See Also
    --------
    ZeroInflatedPoisson : A linear predictor for each part.

    Examples
    --------
    >>> LinkedHurdle(theta=(-1, 0)).parameters([])
    {'intercept': -1.0, 'slope': 1.0}
    """

    theta: tuple[float, float] | None = None
    link: str = "identity"
    b: float = 0.0

    name = "ziP"
    support = (0, np.inf)
    links = ("identity",)
    discrete = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self._settle_numbers("theta", 2)
        self.require_between("b", self.b, -1e-300, np.inf)

    def _both(self, eta: Values, theta: Values) -> Any:
        intercept, log_slope = self.theta or theta[:2]
        return [eta[0], intercept + (self.b + np.exp(log_slope)) * eta[0]]

    def loss(self, y: Array, eta: Values, theta: Values) -> Value:
        return HURDLE.loss(y, self._both(eta, theta), [])

    def mean(self, eta: Values, theta: Values) -> Value:
        return HURDLE.mean(self._both(eta, theta), [])

    def variance(self, eta: Array, theta: Array) -> Array:
        return HURDLE.variance(self._both(eta, theta), theta)

    def information(self, eta: Array, theta: Array) -> Array:
        """The loss has the same curvature at every positive count."""
        absent = np.exp(-np.exp(self._both(eta, theta)[1]))
        at = [Derivatives(partial(self.loss, 0 * absent + y), eta, theta, 2).W for y in (0, 1)]
        return absent * at[0] + (1 - absent) * at[1]

    def deviance(self, y: Array, eta: Array, theta: Array) -> Array:
        """Against the best predictor for each count, from a grid and then Newton's method."""
        counts, which = np.unique(y, return_inverse=True)
        grid = np.log(counts + 0.5) + np.linspace(-12, 6, 73)[:, None]
        with np.errstate(all="ignore"):
            best = grid[np.argmin(self.loss(counts, [grid], theta), axis=0), np.arange(len(counts))]
            for _ in range(6):
                at = Derivatives(partial(self.loss, counts), best[None], theta, 2)
                best = best - np.clip(np.nan_to_num(at.g[0] / abs(at.W[0, 0])), -0.25, 0.25)
        least = np.where(counts > 0, self.loss(counts, [best], theta), 0)
        return 2 * (self.loss(y, eta, theta) - least[which])

    def start(self, y: Array, w: Array) -> Start:
        rate, presence = HURDLE.start(y, w)[0]
        return [rate], [] if self.theta else [presence - (self.b + 1) * rate, 0.0]

    def parameters(self, theta: Array) -> dict[str, float]:
        at_zero, at_one = (float(self._both([x], theta)[1]) for x in (0.0, 1.0))
        return {"intercept": at_zero, "slope": at_one - at_zero}

    def harmless_limit(self, j: int, upwards: bool) -> bool:
        """The slope may fall to b."""
        return j == 1 and not upwards

    def distribution(self, eta: Array, theta: Array, phi: float, w: Array) -> Distribution:
        return HURDLE.distribution(self._both(eta, theta), theta, phi, w)

    check = ZeroInflatedPoisson.check


HURDLE = ZeroInflatedPoisson()


def _truncated(y: Array, log_rate: Value) -> Value:
    """Minus the log probability of a zero-truncated Poisson count, without its factorial."""
    rate = np.exp(log_rate)
    low = np.minimum(rate, 1e-4)  # below this the closed form cancels for y = 1, so use its series
    series = low / 2 + low**2 / 24 - (y - 1) * log_rate
    return np.where(rate < 1e-4, series, rate - y * log_rate + log_cloglog(log_rate))

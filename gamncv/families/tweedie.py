"""Positive amounts with exact zeros: V(mu) = mu^p, for a power p between 1 and 2."""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, gammaln, logit

from gamncv.arrays import Array
from gamncv.errors import GamError
from gamncv.families.base import MultiFamily, Start, Values
from gamncv.families.distributions import CompoundPoisson, Distribution
from gamncv.families.exponential import Exponential
from gamncv.families.jet import Value, value_of


class PowerVariance(Exponential):
    links = ("log", "identity", "sqrt", "inverse")
    support = (0, np.inf)
    known_scale = False

    @abstractmethod
    def power(self, theta: Values) -> Value: ...

    def loss(self, y: Array, eta: Values, theta: Values) -> Value:
        p, log_mu = self.power(theta), self.g.log(eta[0])
        saturated = (y > 0) * np.where(y > 0, y, 1) ** (2 - p) / ((1 - p) * (2 - p))
        return saturated - y * self.canonical(eta, theta) + np.exp((2 - p) * log_mu) / (2 - p)

    def constant(self, y: Array, w: Array, theta: Values, phi: Value) -> Value:
        copies, phi = (1.0, phi / w) if self.weights_set_spread else (w, phi)
        log_density = _log_density_at_mean(np.where(y > 0, y, 1), self.power(theta), phi)
        return copies * (y > 0) * log_density

    def V(self, mu: Value, theta: Values) -> Value:
        return mu ** self.power(theta)

    def canonical(self, eta: Values, theta: Values) -> Value:
        p = self.power(theta)
        return np.exp((1 - p) * self.g.log(eta[0])) / (1 - p)

    def parameters(self, theta: Array) -> dict[str, float]:
        return {"p": float(self.power(theta))}

    def distribution(self, eta: Array, theta: Array, phi: float, w: Array) -> Distribution:
        mu, p = self.mean(eta, theta), self.power(theta)
        spread = phi / w if self.weights_set_spread else phi
        rate = mu ** (2 - p) / (spread * (2 - p))
        return CompoundPoisson(rate, (2 - p) / (p - 1), spread * (p - 1) * mu ** (p - 1))

    def check(self, y: Array) -> None:
        self.require(y, y >= 0, "zero or more", "Correct those rows, or use another family.")


@dataclass(frozen=True)
class Tweedie(PowerVariance):
    """Amounts that may be zero, with the variance phi mu^p: mgcv's `tw`.

    Parameters
    ----------
    theta : float, optional
        The power p. By default it is estimated. A positive value fixes it, and a negative one is
        minus the value to start from.
    link : str, default "log"
        The link function.
    a : float, default 1.01
        The lower limit of the power.
    b : float, default 1.99
        The upper limit of the power.

    See Also
    --------
    TweedieLSS : A power and a scale that depend on covariates.

    Examples
    --------
    >>> Tweedie(theta=1.5).parameters([])
    {'p': 1.5}
    """

    theta: float | None = None
    link: str = "log"
    a: float = 1.01
    b: float = 1.99

    name = "tw"
    ordinary = False

    def __post_init__(self) -> None:
        super().__post_init__()
        self._settle_numbers("theta", 1)
        self.require_between("a", self.a, 1, 2)
        self.require_between("b", self.b, 1, 2)
        if not 1 < self.a < abs(self.theta or (self.a + self.b) / 2) < self.b < 2:
            raise GamError("tw needs 1 < a < |theta| < b < 2. Leave them out for the defaults.")

    @property
    def fixed(self) -> bool:
        return self.theta is not None and self.theta > 0

    def power(self, theta: Values) -> Value:
        return self.theta if self.fixed else self.a + (self.b - self.a) * expit(theta[0])

    def start(self, y: Array, w: Array) -> Start:
        share = (abs(self.theta) - self.a) / (self.b - self.a) if self.theta else 0.5
        return super().start(y, w)[0], [] if self.fixed else [logit(share)]

    def harmless_limit(self, j: int, upwards: bool) -> bool:
        """The power may reach a or b."""
        return True


@dataclass(frozen=True)
class FixedTweedie(PowerVariance):
    """The Tweedie distribution with a known power: mgcv's `Tweedie`.

    This is an ordinary family, so GCV suits it too. Its variance is phi mu^p / w, whereas `tw`
    counts a row w times.

    Parameters
    ----------
    p : float, optional
        The power, between 1 and 2. It must be given.
    link : str, default "log"
        The link function.

    See Also
    --------
    Tweedie : Estimates the power.

    Examples
    --------
    >>> FixedTweedie(1.5).name
    'Tweedie'
    """

    p: float | None = None
    link: str = "log"

    name = "Tweedie"
    weights_set_spread = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self._settle_numbers("p", 1)
        if self.p is None or not 1 < self.p < 2:
            raise GamError(
                "Tweedie needs a power between 1 and 2, as in Tweedie(1.5). To estimate it, use "
                "tw; for 1 and 2, use quasipoisson and Gamma."
            )

    def power(self, theta: Values) -> Value:
        return self.p


@dataclass(frozen=True)
class TweedieLSS(MultiFamily):
    """Tweedie responses whose mean, power and scale depend on covariates: mgcv's `twlss`.

    The predictors give log mu, the power on a logistic scale from a to b, and log phi.

    Parameters
    ----------
    link : tuple of str, default ("log", "identity", "identity")
        The link of each linear predictor.
    a : float, default 1.01
        The lower limit of the power.
    b : float, default 1.99
        The upper limit of the power.

    See Also
    --------
    Tweedie : A constant power and scale.

    Examples
    --------
    >>> TweedieLSS().K
    3
    """

    link: tuple[str, ...] = ("log", "identity", "identity")
    a: float = 1.01
    b: float = 1.99

    name = "twlss"
    support = (0, np.inf)
    links = (("log",), ("identity",), ("identity",))

    def __post_init__(self) -> None:
        super().__post_init__()
        _ = self._tw

    @property
    def _tw(self) -> Tweedie:
        """Whose theta is the second predictor."""
        return Tweedie(a=self.a, b=self.b)

    def loss(self, y: Array, eta: Values, theta: Values) -> Value:
        phi, tw = np.exp(eta[2]), self._tw
        return tw.loss(y, eta, eta[1:]) / phi - tw.constant(y, np.ones(1), eta[1:], phi)

    def mean(self, eta: Values, theta: Values) -> Value:
        return np.exp(eta[0])

    def response(self, eta: Values, theta: Values) -> dict[str, Value]:
        return {"mu": np.exp(eta[0]), "p": self._tw.power(eta[1:]), "log_phi": eta[2]}

    def variance(self, eta: Array, theta: Array) -> Array:
        return np.exp(eta[2] + eta[0] * self._tw.power(eta[1:]))

    def deviance(self, y: Array, eta: Array, theta: Array) -> Array:
        return 2 * self._tw.loss(y, eta, eta[1:]) / np.exp(eta[2])

    def start(self, y: Array, w: Array) -> Start:
        mu = np.mean(y) or 1.0
        return [np.log(mu), 0.0, np.log((np.var(y) or 1.0) / mu ** ((self.a + self.b) / 2))], []

    def distribution(self, eta: Array, theta: Array, phi: float, w: Array) -> Distribution:
        return self._tw.distribution(eta, eta[1:], np.exp(eta[2]), w)

    check = PowerVariance.check


def _log_density_at_mean(y: Array, p: Value, phi: Value) -> Value:
    """log f(y; mu = y), from the series over the number j of gamma terms (Dunn and Smyth 2005)."""
    h, log_y = (2 - p) / (p - 1), np.log(y)
    peak = np.exp((2 - p) * log_y) / ((2 - p) * phi)
    log_x = h * (log_y - np.log(p - 1)) - np.log(2 - p) - (1 + h) * np.log(phi)

    # The terms form a bell. Where it is wide, every few of them give its area to rounding error.
    sd = np.sqrt(value_of(peak) * (value_of(p) - 1))
    stride = np.maximum(np.floor(sd / 3), 1)
    reach = int(np.clip(np.nan_to_num(np.max(9 * sd / stride)), 0, 54)) + 10
    first = np.maximum(np.round(value_of(peak)) - reach * stride, 1)
    j = first + stride * np.arange(2 * reach + 1)[:, None]
    terms = j * log_x - gammaln(j + 1) - gammaln(j * h)
    top = value_of(terms).max(axis=0)
    return np.log(stride * np.exp(terms - top).sum(axis=0)) + top - log_y - peak / (p - 1)

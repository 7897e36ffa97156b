"""Positive amounts with exact zeros: V(mu) = mu^p, for a power p between 1 and 2."""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, gammaln, logit

from gamncv.arrays import Array
from gamncv.errors import GamError
from gamncv.families.base import Start, Values
from gamncv.families.distributions import CompoundPoisson, Distribution
from gamncv.families.exponential import Exponential
from gamncv.families.jet import Value, value_of


class PowerVariance(Exponential):
    links = ("log", "identity", "sqrt", "inverse")
    known_scale = False

    @abstractmethod
    def power(self, theta: Values) -> Value: ...

    def loss(self, y: Array, eta: Values, theta: Values) -> Value:
        p, log_mu = self.power(theta), self.g.log(eta[0])
        saturated = (y > 0) * np.where(y > 0, y, 1) ** (2 - p) / ((1 - p) * (2 - p))
        return saturated - y * self.canonical(eta, theta) + np.exp((2 - p) * log_mu) / (2 - p)

    def constant(self, y: Array, w: Array, theta: Values, phi: Value) -> Value:
        """As in mgcv, a weight is a power of the density."""
        return w * (y > 0) * _log_density_at_mean(np.where(y > 0, y, 1), self.power(theta), phi)

    def V(self, mu: Value, theta: Values) -> Value:
        return mu ** self.power(theta)

    def canonical(self, eta: Values, theta: Values) -> Value:
        p = self.power(theta)
        return np.exp((1 - p) * self.g.log(eta[0])) / (1 - p)

    def parameters(self, theta: Array) -> dict[str, float]:
        return {"p": float(self.power(theta))}

    def distribution(self, eta: Array, theta: Array, phi: float, w: Array) -> Distribution:
        mu, p = self.mean(eta, theta), self.power(theta)
        rate = mu ** (2 - p) / (phi * (2 - p))
        return CompoundPoisson(rate, (2 - p) / (p - 1), phi * (p - 1) * mu ** (p - 1))

    def check(self, y: Array) -> None:
        self.require(y, y >= 0, "zero or more", "Correct those rows, or use another family.")


@dataclass(frozen=True)
class Tweedie(PowerVariance):
    """mgcv's `tw`. The power lies between a and b, and is fixed by a positive `theta`.

    A negative `theta` is minus the power to start from.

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
        self.require_numbers("theta", self.theta, 1)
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


@dataclass(frozen=True)
class FixedTweedie(PowerVariance):
    """mgcv's `Tweedie`: with the power known, this is an ordinary family, which GCV suits too.

    >>> FixedTweedie(1.5).name
    'Tweedie'
    """

    p: float | None = None
    link: str = "log"

    name = "Tweedie"

    def __post_init__(self) -> None:
        super().__post_init__()
        self.require_numbers("p", self.p, 1)
        if self.p is None or not 1 < self.p < 2:
            raise GamError(
                "Tweedie needs a power between 1 and 2, as in Tweedie(1.5). To estimate it, use "
                "tw; for 1 and 2, use quasipoisson and Gamma."
            )

    def power(self, theta: Values) -> Value:
        return self.p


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

"""Overdispersed counts: V(mu) = mu + mu² / theta."""

from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln, xlogy

from gamncv.arrays import Array
from gamncv.errors import GamError
from gamncv.families.base import Start, Values
from gamncv.families.distributions import Distribution, stats
from gamncv.families.exponential import Poisson
from gamncv.families.functions import softplus
from gamncv.families.jet import Value


@dataclass(frozen=True, init=False)
class NegativeBinomial(Poisson):
    """mgcv's `nb`. A positive `theta` is fixed; otherwise log theta is estimated, from -theta.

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
        self.require_numbers("theta", theta, 1)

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

    def distribution(self, eta: Array, theta: Array, phi: float, w: Array) -> Distribution:
        size = self.size(theta)
        return stats().nbinom(size, size / (size + self.mean(eta, theta)))


class FixedNegativeBinomial(NegativeBinomial):
    """mgcv's `negbin`: with theta known, this is an ordinary family, which GCV suits too.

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

"""Continuous proportions."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import digamma, expit, gammaln, logit, zeta

from gamncv.arrays import Array
from gamncv.errors import warn
from gamncv.families.base import MeanFamily, Start, Values
from gamncv.families.distributions import Distribution, stats
from gamncv.families.jet import Derivatives, Value


@dataclass(frozen=True)
class Beta(MeanFamily):
    """Proportions with the distribution Beta(mu theta, (1 - mu) theta): mgcv's `betar`.

    Parameters
    ----------
    theta : float, optional
        The precision. By default it is estimated. A positive value fixes it, and a negative one is
        minus the value to start from.
    link : str, default "logit"
        The link function.
    eps : float, default 2.220446049250313e-14
        Responses are moved to at least this far from 0 and 1.

    See Also
    --------
    Binomial : Proportions of a known number of trials.

    Examples
    --------
    >>> Beta(theta=12).parameters([])
    {'theta': 12.0}
    """

    theta: float | None = None
    link: str = "logit"
    eps: float = 100 * float(np.finfo(float).eps)

    name = "betar"
    support = (0, 1)
    links = ("logit", "probit", "cloglog", "cauchit")

    def __post_init__(self) -> None:
        super().__post_init__()
        self._settle_numbers("theta", 1)
        self.require_between("eps", self.eps, 0, 0.5)

    @property
    def fixed(self) -> bool:
        return self.theta is not None and self.theta > 0

    def _precision(self, theta: Values) -> Value:
        return self.theta if self.fixed else np.exp(theta[0])

    def shapes(self, eta: Values, theta: Values) -> tuple[Value, Value]:
        precision = self._precision(theta)
        return precision * self.mean(eta, theta), precision * np.exp(self.g.log_complement(eta[0]))

    def loss(self, y: Array, eta: Values, theta: Values) -> Value:
        return _negative_log_density(y, *self.shapes(eta, theta), self._precision(theta))

    def information(self, eta: Array, theta: Array) -> Array:
        (a, b), slope = self.shapes(eta, theta), Derivatives(self.mean, eta, theta, order=1).g
        return ((slope * self._precision(theta)) ** 2 * (zeta(2, a) + zeta(2, b)))[None]

    def deviance(self, y: Array, eta: Array, theta: Array) -> Array:
        """The saturated mean solves digamma(a) - digamma(b) = logit(y), by Newton in its logit."""
        precision, t = self._precision(theta), np.zeros(len(y))
        for _ in range(100):
            a, b = precision * expit(t), precision * expit(-t)
            slope = (zeta(2, a) + zeta(2, b)) * a * b / precision
            t -= (step := np.clip((digamma(a) - digamma(b) - logit(y)) / slope, -1, 1))
            if np.abs(step).max(initial=0) < 1e-8:
                break
        return 2 * (self.loss(y, eta, theta) - _negative_log_density(y, a, b, precision))

    def variance(self, eta: Array, theta: Array) -> Array:
        mu = self.mean(eta, theta)
        return mu * (1 - mu) / (1 + self._precision(theta))

    def start(self, y: Array, w: Array) -> Start:
        moments = y.mean() * (1 - y.mean()) / (y.var() + 1e-8)
        return super().start(y, w)[0], [] if self.fixed else [np.log(abs(self.theta or moments))]

    def parameters(self, theta: Array) -> dict[str, float]:
        return {"theta": float(self._precision(theta))}

    def distribution(self, eta: Array, theta: Array, phi: float, w: Array) -> Distribution:
        return stats().beta(*self.shapes(eta, theta))

    def prepare(self, y: Any, w: Array) -> tuple[Array, Array]:
        y, w = super().prepare(y, w)
        return np.clip(y, self.eps, 1 - self.eps), w

    def check(self, y: Array) -> None:
        self.require(y, (y >= 0) & (y <= 1), "between 0 and 1", "Divide percentages by 100.")
        if extreme := int(((y == 0) | (y == 1)).sum()):
            warn(
                f"{extreme} responses are exactly 0 or 1, which betar moves inwards by "
                f"eps={self.eps:.2g}, and the fit depends on that. Consider quasibinomial."
            )


def _negative_log_density(y: Array, a: Value, b: Value, precision: Value) -> Value:
    normalizer = gammaln(a) + gammaln(b) - gammaln(precision)
    return normalizer - (a - 1) * np.log(y) - (b - 1) * np.log1p(-y)

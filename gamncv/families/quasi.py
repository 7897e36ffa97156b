"""Quasi-likelihoods: a variance function and an estimated scale, but no distribution."""

from dataclasses import dataclass

import numpy as np

from gamncv.arrays import Array
from gamncv.families.base import Family, Values
from gamncv.families.exponential import Binomial, Poisson
from gamncv.families.jet import Value


class Quasi:
    known_scale = False
    distribution = Family.distribution

    def constant(self, y: Array, w: Array, theta: Values, phi: Value) -> Value:
        """What REML needs of the extended quasi-likelihood."""
        return (np.log(w) - np.log(phi)) / 2

    def aic_log_likelihood(self, y: Array, w: Array, eta: Array, theta: Array, phi: float) -> float:
        return np.nan


@dataclass(frozen=True)
class QuasiPoisson(Quasi, Poisson):  # type: ignore[misc]
    """Overdispersed counts: the variance is phi mu.

    >>> QuasiPoisson().link
    'log'
    """

    name = "quasipoisson"


@dataclass(frozen=True)
class QuasiBinomial(Quasi, Binomial):  # type: ignore[misc]
    """Overdispersed proportions: the variance is phi mu (1 - mu) / w.

    >>> QuasiBinomial().link
    'logit'
    """

    name = "quasibinomial"

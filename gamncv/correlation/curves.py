"""Semivariogram models: gamma(h) = nugget + sum_i p_i (1 - r(h / a_i)), for h > 0.

Each shape r is a valid correlation function, so any p_i >= 0 give a valid semivariogram.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from gamncv.arrays import Array

ORDER = 11.0
"""The paper's kappa, wherever it is not chosen from the data."""
TABLE = 1 << 13
"""Knots at which Bessel functions are tabulated, when far more values than that are wanted."""


@dataclass(frozen=True, eq=False)
class Curve:
    shape: str
    """ "exponential", "spherical" or "nonparametric"."""
    nugget: float
    p: Array
    ranges: Array
    kappa: float = ORDER
    """The nonparametric shape is valid in up to this many dimensions."""
    alpha: float = 1.0
    """Near the origin it rises as h^(2 alpha): 1 is smooth, and 1/2 is linear."""

    @property
    def sill(self) -> float:
        return self.nugget + float(self.p.sum())

    def r(self, u: Array) -> Array:
        """The shape, at distances in units of its range."""
        if self.shape == "exponential":
            return np.exp(-u)
        if self.shape == "spherical":
            u = np.minimum(u, 1)
            return 1 - u * (1.5 - 0.5 * u * u)
        return omega(self.kappa, first_zero(self.kappa) * u**self.alpha)

    def shared(self, h: Array) -> Array:
        """The covariance of two different rows at distance h."""
        if self.shape == "nonparametric" and np.size(h) > 8 * TABLE and h.max() > 0:
            return self._tabulated(h)
        total = np.zeros(np.shape(h))
        for p, a in zip(self.p, self.ranges, strict=True):
            if p > 0:
                total += p * self.r(h / a)
        return total

    def _tabulated(self, h: Array) -> Array:
        """Linear in h^(alpha/2), which crowds the knots where the shape is large and bends most."""
        top, power = h.max(), self.alpha / 2
        table = self.shared(top * (np.arange(TABLE + 2) / TABLE) ** (1 / power))
        place = TABLE * (h / top) ** power
        below = place.astype(np.intp)
        return table[below] + (place - below) * np.diff(table)[below]

    def __call__(self, h: Array) -> Array:
        return np.where(h > 0, self.sill - self.shared(h), 0.0)


def omega(kappa: float, x: Array) -> Array:
    """Gamma(kappa/2) (2/x)^nu J_nu(x), with nu = kappa/2 - 1: Schoenberg's basis.

    It is the mean of cos(x u_1) over unit vectors u in kappa dimensions.
    """
    from scipy.special import hyp0f1

    return hyp0f1(kappa / 2, -np.square(x) / 4)


@cache
def first_zero(kappa: float) -> float:
    from scipy.optimize import brentq

    x = np.arange(0, kappa + 4.0)  # zeros are over 3 apart, so steps of 1 skip none
    after = x[np.argmax(omega(kappa, x) < 0)]
    return float(brentq(lambda x: omega(kappa, x), after - 1, after))

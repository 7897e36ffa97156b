"""The continuous ranked probability score: the integral of (F(x) - [y <= x])² over x."""

from collections.abc import Callable

import numpy as np
from numpy.polynomial.legendre import leggauss
from scipy.special import ndtr

from gamncv.arrays import Array
from gamncv.families.distributions import Distribution, Proportion

LEVELS = ndtr(np.linspace(-5, 5, 21))
"""The range of integration is cut at these quantiles. Beyond them the integrand is below 1e-13."""
TAIL_CUTS = 12
"""More cuts on each side, for a mixture that is wider than its central component."""
MOST_COUNTS = 400
"""Over a range of more whole numbers, the sum is taken by the midpoint rule."""
PIECES = 8
"""For that rule, between neighbouring cuts."""
AT_ONCE = 1_000_000
"""Values of the components' distribution functions."""


def normal_crps(y: Array, mean: Array, sd: Array) -> Array:
    """sd [z (2 Phi(z) - 1) + 2 phi(z) - 1 / sqrt(pi)], with z = (y - mean) / sd."""
    z = (y - mean) / sd
    spread = sd * (np.sqrt(2) * np.exp(-(z**2) / 2) - 1) / np.sqrt(np.pi)
    return np.where(sd == 0, np.abs(y - mean), (y - mean) * (2 * ndtr(z) - 1) + spread)


def mixture_crps(
    y: Array, components: Distribution, shares: Array, central: Distribution, discrete: bool
) -> Array:
    """For n rows, each a mixture of m `components` (m, n) in these `shares` (m, 1).

    `central` is a typical component of each row. It only places the points of the quadrature.
    """
    steps = components.trials if isinstance(components, Proportion) else 1.0
    shape, unknown = (len(shares), len(y)), np.isnan(y)
    low, high = (components.ppf(np.full(shape, p)) for p in (1e-4, 1 - 1e-4))
    shares = shares * np.isfinite(low)  # a component may lie outside the link's domain
    low, high = np.sort(low, axis=0), np.sort(high, axis=0)
    shares = shares / shares.sum(axis=0)
    some = np.unique(np.linspace(0, len(shares) - 1, TAIL_CUTS).round().astype(int))
    y = np.where(unknown, central.ppf(np.full(len(y), 0.5)), y)
    cuts = np.vstack([y, low[some], high[some], central.ppf(np.outer(LEVELS, np.ones(len(y))))])
    cuts = np.sort(np.where(np.isfinite(cuts), cuts, y), axis=0) * steps

    def integrand(x: Array) -> Array:
        parts = np.array_split(x / steps, min(len(x), 1 + x.size * len(shares) // AT_ONCE))
        F = np.vstack([np.nansum(shares * components.cdf(at[:, None]), axis=1) for at in parts])
        return (F - (x >= (np.round(y * steps) if discrete else y))) ** 2

    total = _sum(integrand, np.round(cuts)) if discrete else _integral(integrand, cuts)
    return np.where(unknown | np.isnan(shares).any(axis=0), np.nan, total / steps)


def _integral(f: Callable[[Array], Array], cuts: Array) -> Array:
    """By Gauss-Legendre quadrature between neighbouring cuts."""
    middle, half = (cuts[1:] + cuts[:-1]) / 2, np.diff(cuts, axis=0) / 2
    rule = zip(*leggauss(3), strict=True)
    return np.sum([w * half * f(middle + x * half) for x, w in rule], axis=(0, 1))


def _sum(f: Callable[[Array], Array], cuts: Array) -> Array:
    """Over the whole numbers from the first cut to the last."""
    if (span := np.fmax.reduce(cuts[-1] - cuts[0], initial=0)) <= MOST_COUNTS:
        return f(cuts[0] + np.arange(span + 1)[:, None]).sum(axis=0)
    edges = np.round(np.linspace(cuts[:-1], cuts[1:], PIECES + 1))
    first, after = (ends.reshape(-1, cuts.shape[1]) for ends in (edges[:-1], edges[1:]))
    middle = (first + after - 1) / 2
    return np.sum((after - first) * (f(np.floor(middle)) + f(np.ceil(middle))) / 2, axis=0)

"""Logs of Poisson probabilities, which keep their digits for large counts and far into the tails.

They are functions of t = log mu. A tail is an incomplete gamma function of mu.
"""

from collections.abc import Iterator

import numpy as np
from scipy import special

from gamncv.arrays import Array, Mask
from gamncv.families.jet import LOG_2PI, Value, elementary

FAR = 4.0
"""Standard deviations beyond which a tail comes from its continued fraction."""
TERMS = 40
"""Of that fraction: enough for double precision from there on."""


def log_pmf(k: Array, t: Value) -> Value:
    """log Pr(Y = k), measured from its peak at mu = k so that no large terms cancel."""
    a = np.where(k > 0, k, 1.0)
    stirling = (LOG_2PI + np.log(a)) / 2 + (1 - 1 / (30 * a * a)) / (12 * a)
    peak = np.where(a > 200, -stirling, special.xlogy(a, a) - a - special.gammaln(a + 1))
    u = t - np.log(a)
    return np.where(k > 0, peak - a * (np.expm1(u) - u), -np.exp(t))


def log_tail(a: Array, t: Value, above: Mask) -> Value:
    """log Pr(Y >= a) where `above`, and elsewhere log Pr(Y < a), for whole a of 1 or more.

    The derivative of Pr(Y >= a) in t is f = a Pr(Y = a), and that of f is (a - mu) f.
    """

    def series(t: Array) -> Iterator[Array]:
        k, t, up = np.broadcast_arrays(a, t, above)
        mu, log_f = np.exp(t), np.log(k) + log_pmf(k, t)
        # The lesser tail is found first, and the greater is its complement.
        rare, far = mu < k, (np.abs(mu - k) > FAR * np.sqrt(k)) | (mu < k / 4)
        lesser = np.empty(k.shape)
        for rows, function in (rare & ~far, special.gammainc), (~rare & ~far, special.gammaincc):
            lesser[rows] = np.log(function(k[rows], mu[rows]))
        rate = np.exp(log_f - np.where(far, log_f, lesser))
        rate[far] = _hazard(k[far], mu[far])
        lesser[far] = log_f[far] - np.log(rate[far])
        yield (value := np.where(up == rare, lesser, np.log1p(-np.exp(lesser))))
        yield (d1 := np.where(up, 1, -1) * np.where(up == rare, rate, np.exp(log_f - value)))
        yield (d2 := d1 * (gap := k - mu - d1))
        yield d2 * gap - d1 * (mu + d2)

    return elementary(series)(t)


def _hazard(a: Array, mu: Array) -> Array:
    """f over the lesser tail, by continued fractions in which no term is negative."""
    rare, distance, rest = mu < a, np.abs(a - mu), np.zeros(len(a))
    for j in range(TERMS if len(a) else 0, 0, -1):
        top = j * np.where(rare, mu, np.maximum(a - j, 0))
        rest = top / (distance + np.where(rare, j, 2 * j + 1) + rest)
    return distance + ~rare + rest

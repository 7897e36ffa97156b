"""The first three derivatives of elementary functions, in forms that hold far into the tails.

Importing this module teaches jets the NumPy and SciPy functions of the same names.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy import special

from gamncv.arrays import Array
from gamncv.families.jet import UFUNCS, Jet, Series, Value, elementary

LOG_2PI = float(np.log(2 * np.pi))

SERIES: dict[Any, Series] = {}


def derivatives_of(ufunc: Any) -> Callable[[Series], None]:
    def register(series: Series) -> None:
        SERIES[ufunc], UFUNCS[ufunc] = series, elementary(series)

    return register


@derivatives_of(np.exp)
def _exp(x: Array) -> Iterator[Array]:
    yield from [np.exp(x)] * 4


@derivatives_of(np.expm1)
def _expm1(x: Array) -> Iterator[Array]:
    yield np.expm1(x)
    yield from [np.exp(x)] * 3


def _reciprocal(x: Array) -> Iterator[Array]:
    yield (r := 1 / x)
    yield (d1 := -r * r)
    yield (d2 := -2 * r * d1)
    yield -3 * r * d2


@derivatives_of(np.log)
def _log(x: Array) -> Iterator[Array]:
    yield np.log(x)
    yield from _reciprocal(x)


@derivatives_of(np.log1p)
def _log1p(x: Array) -> Iterator[Array]:
    yield np.log1p(x)
    yield from _reciprocal(1 + x)


@derivatives_of(np.sinh)
def _sinh(x: Array) -> Iterator[Array]:
    yield from [np.sinh(x), np.cosh(x)] * 2


@derivatives_of(np.cosh)
def _cosh(x: Array) -> Iterator[Array]:
    yield from [np.cosh(x), np.sinh(x)] * 2


@derivatives_of(np.arcsinh)
def _arcsinh(x: Array) -> Iterator[Array]:
    yield np.arcsinh(x)
    yield (r := 1 / np.hypot(1, x))
    yield -x * r**3
    yield (2 * x * x - 1) * r**5


@derivatives_of(np.arctan)
def _arctan(x: Array) -> Iterator[Array]:
    yield np.arctan(x)
    yield (r := 1 / (1 + x * x))
    yield -2 * x * r * r
    yield (6 * x * x - 2) * r**3


def _logistic(x: Array) -> Iterator[Array]:
    yield (p := special.expit(x))
    q = special.expit(-x)
    yield (pq := p * q)
    yield pq * (q - p)
    yield pq * (1 - 6 * pq)


@elementary
def softplus(x: Array) -> Iterator[Array]:
    """log(1 + exp(x))."""
    yield np.maximum(x, 0) + np.log1p(np.exp(-np.abs(x)))
    yield from _logistic(x)


@derivatives_of(special.ndtr)
def _ndtr(x: Array) -> Iterator[Array]:
    yield special.ndtr(x)
    yield (density := np.exp(-(x * x + LOG_2PI) / 2))
    yield -x * density
    yield (x * x - 1) * density


@derivatives_of(special.log_ndtr)
def _log_ndtr(x: Array) -> Iterator[Array]:
    yield special.log_ndtr(x)
    yield (mills := np.sqrt(2 / np.pi) / special.erfcx(-x / np.sqrt(2)))
    yield (d2 := -mills * (x + mills))
    yield -d2 * (x + 2 * mills) - mills


@derivatives_of(special.gammaln)
def _gammaln(x: Array) -> Iterator[Array]:
    yield special.gammaln(x)
    yield special.digamma(x)
    yield special.zeta(2, x)
    yield -2 * special.zeta(3, x)


@elementary
def log_cloglog(x: Array) -> Iterator[Array]:
    """log(1 - exp(-exp(x))), which is x - exp(x)/2 far to the left and 0 far to the right."""
    t = np.exp(np.clip(x, -700, 6.5))
    yield np.where(t < 1, x + np.log(special.exprel(-t)), np.log1p(-np.exp(-np.maximum(t, 1))))
    yield (d1 := 1 / special.exprel(t))
    gap = np.where(t < 1e-4, -t / 2 - t * t / 12, 1 - t - d1)  # the series avoids 1 - 1
    yield (d2 := d1 * gap)
    yield d2 * gap - d1 * (t + d2)


def _power(base: Value, exponent: Value) -> Value:
    if isinstance(exponent, Jet):
        return np.exp(exponent * np.log(base))
    if np.ndim(exponent) == 0 and exponent in (1, 2, 3):  # exact at a base of zero too
        return base if exponent == 1 else base * _power(base, exponent - 1)

    def series(x: Array) -> Iterator[Array]:
        factor = 1.0
        for k in range(4):
            yield factor * x ** (exponent - k)
            factor = factor * (exponent - k)

    return base.compose(series)


def _logaddexp(a: Value, b: Value) -> Value:
    return np.maximum(a, b) + softplus(np.where(a >= b, b - a, a - b))


reciprocal = elementary(_reciprocal)

UFUNCS |= {
    np.reciprocal: reciprocal,
    np.divide: lambda a, b: a * reciprocal(b),
    np.power: _power,
    np.sqrt: lambda x: _power(x, 0.5),
    np.tanh: lambda x: 2 * special.expit(2 * x) - 1,
    np.hypot: lambda a, b: np.sqrt(a * a + b * b),
    np.logaddexp: _logaddexp,
    special.expit: elementary(_logistic),
    special.log_expit: lambda x: -softplus(-x),
}

"""Truncated Taylor arithmetic: the one place where the chain rule is applied.

A family writes its loss in ordinary NumPy. Given arrays, that code returns the loss. Given
`Jet`s, which are Taylor polynomials with one coefficient array per monomial, the same code
returns the loss's own Taylor polynomial, and so its exact derivatives.
"""

from __future__ import annotations

import functools
import itertools
import math
import operator
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from scipy import special

from gamncv.arrays import Array
from gamncv.errors import GamError

Value: TypeAlias = Any
"""A number, an array or a `Jet`."""

Monomial: TypeAlias = tuple[int, ...]
"""Variables in ascending order, so that (0, 0, 2) is x0² x2 and () is the constant."""

Series: TypeAlias = Callable[[Array], Iterator[Value]]
"""Yields f(x), f'(x), f''(x) and f'''(x). Being lazy, it computes only those that are used."""

UFUNCS: dict[Any, Callable[..., Value]] = {}
"""What each NumPy or SciPy function does when it meets a jet."""


@dataclass(frozen=True)
class Truncation:
    """Keep monomials up to `order`, and to first order in the variables from K on.

    Variables below K are linear predictors. The rest are the family's own parameters, in
    which no criterion's gradient needs more than one derivative.
    """

    order: int
    K: int

    def product(self, a: Monomial, b: Monomial) -> Monomial | None:
        if len(a) + len(b) > self.order or (a and b and min(a[-1], b[-1]) >= self.K):
            return None
        return tuple(sorted(a + b))


class Jet(NDArrayOperatorsMixin):
    """A truncated Taylor polynomial at each row of the data."""

    def __init__(self, terms: dict[Monomial, Value], truncation: Truncation) -> None:
        self.terms = terms
        self.truncation = truncation

    def __bool__(self) -> bool:
        raise TypeError("a predictor is neither true nor false.")

    def derivative(self, *variables: int) -> Value:
        monomial = tuple(sorted(variables))
        repeats = math.prod(math.factorial(monomial.count(v)) for v in set(monomial))
        coefficient = self.terms.get(monomial, 0.0)
        return coefficient if repeats == 1 else repeats * coefficient

    def sum(self, axis: int) -> Jet:
        shape = np.shape(self.terms[()])
        sums = {m: np.broadcast_to(c, shape).sum(axis) for m, c in self.terms.items()}
        return Jet(sums, self.truncation)

    def compose(self, series: Series) -> Jet:
        """f(x + h) = f(x) + f'(x) h + f''(x) h²/2 + ..., where h is this jet less its value."""
        derivatives = series(self.terms[()])
        h = Jet({m: c for m, c in self.terms.items() if m}, self.truncation)
        result, power = Jet({(): next(derivatives)}, self.truncation), h
        for k in range(1, self.truncation.order + 1):
            result = _add(result, _multiply(power, next(derivatives)))
            power = _multiply(_multiply(power, h), 1 / (k + 1))
            if not power.terms:
                break
        return result

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Value, **options: Any) -> Value:
        options.pop("out", None)  # `a += b` makes a new jet, as it would a new number
        if method != "__call__" or options or ufunc not in UFUNCS:
            raise GamError(_unsupported(ufunc.__name__))
        return UFUNCS[ufunc](*inputs)

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Value:
        if function not in FUNCTIONS:
            raise GamError(_unsupported(function.__name__))
        return FUNCTIONS[function](*args, **kwargs)


def value_of(x: Value) -> Value:
    return x.terms[()] if isinstance(x, Jet) else x


def elementary(series: Series) -> Callable[[Value], Value]:
    """Make a function of arrays and jets from its derivatives."""

    @functools.wraps(series)
    def function(x: Value) -> Value:
        return x.compose(series) if isinstance(x, Jet) else next(series(x))

    return function


def _unsupported(name: str) -> str:
    known = ", ".join(sorted({function.__name__ for function in UFUNCS | FUNCTIONS}))
    return f"A loss cannot be differentiated through {name}(). Write it with: {known}."


def _terms(x: Value) -> dict[Monomial, Value]:
    return x.terms if isinstance(x, Jet) else {(): x}


def _add(a: Value, b: Value) -> Jet:
    terms = dict(_terms(a))
    for monomial, c in _terms(b).items():
        terms[monomial] = terms[monomial] + c if monomial in terms else c
    return Jet(terms, (a if isinstance(a, Jet) else b).truncation)


def _multiply(a: Value, b: Value) -> Jet:
    if not isinstance(a, Jet):
        a, b = b, a
    if not isinstance(b, Jet):
        return Jet({monomial: c * b for monomial, c in a.terms.items()}, a.truncation)
    terms: dict[Monomial, Value] = {}
    for left, right, product in _products(a.truncation, tuple(a.terms), tuple(b.terms)):
        c = a.terms[left] * b.terms[right]
        terms[product] = terms[product] + c if product in terms else c
    return Jet(terms, a.truncation)


@functools.lru_cache(maxsize=4096)
def _products(
    truncation: Truncation, left: tuple[Monomial, ...], right: tuple[Monomial, ...]
) -> list[tuple[Monomial, Monomial, Monomial]]:
    return [(a, b, ab) for a in left for b in right if (ab := truncation.product(a, b)) is not None]


def _where(condition: Array, a: Value, b: Value) -> Jet:
    left, right = _terms(a), _terms(b)
    terms = {m: np.where(condition, left.get(m, 0.0), right.get(m, 0.0)) for m in left | right}
    return Jet(terms, (a if isinstance(a, Jet) else b).truncation)


def _select(conditions: Any, choices: Any, default: Value = 0.0) -> Value:
    for condition, choice in reversed(list(zip(conditions, choices, strict=True))):
        default = np.where(condition, choice, default)
    return default


def _compare(relation: Callable[[Any, Any], Any]) -> Callable[[Value, Value], Array]:
    return lambda a, b: relation(value_of(a), value_of(b))


FUNCTIONS: dict[Any, Callable[..., Value]] = {
    np.where: _where,
    np.select: _select,
    np.clip: lambda x, low, high: np.minimum(np.maximum(x, low), high),
}

UFUNCS |= {
    np.add: _add,
    np.multiply: _multiply,
    np.positive: lambda a: a,
    np.negative: lambda a: _multiply(a, -1.0),
    np.subtract: lambda a, b: _add(a, -b),
    np.square: lambda a: _multiply(a, a),
    np.absolute: lambda a: _multiply(a, np.where(a < 0, -1.0, 1.0)),
    np.maximum: lambda a, b: _where(a >= b, a, b),
    np.minimum: lambda a, b: _where(a <= b, a, b),
    np.sign: lambda a: np.sign(value_of(a)),
    np.less: _compare(operator.lt),
    np.less_equal: _compare(operator.le),
    np.greater: _compare(operator.gt),
    np.greater_equal: _compare(operator.ge),
}


RowFunction: TypeAlias = Callable[[Sequence[Value], Sequence[Value]], Value]
"""f(eta, theta): one value per row, from K predictors and the family's q parameters."""


class Derivatives:
    """A row function at `eta` (K, n) and `theta` (q,), with derivatives up to `order`.

    Outside the function's domain the value is NaN or infinite, and NumPy stays quiet:
    callers test for it.
    """

    def __init__(self, f: RowFunction, eta: Array, theta: Array, order: int) -> None:
        self.K, self.n = eta.shape
        self.q = len(theta)
        truncation = Truncation(order, self.K)
        x: list[Value] = [*eta, *theta]
        if order:
            x = [Jet({(): value, (k,): 1.0}, truncation) for k, value in enumerate(x)]
        with np.errstate(all="ignore"):
            result = f(x[: self.K], x[self.K :])
        self._jet = result if isinstance(result, Jet) else Jet({(): result}, truncation)

    @classmethod
    def of_several(cls, f: Callable[[Any], Sequence[Value]], eta: Array) -> list[Derivatives]:
        """The first derivatives of each of a function's results, which are worked out together."""
        x = [Jet({(): value, (k,): 1.0}, Truncation(1, len(eta))) for k, value in enumerate(eta)]
        with np.errstate(all="ignore"):
            return [cls(lambda *_, found=found: found, eta, np.zeros(0), 0) for found in f(x)]  # type: ignore[misc]

    @cached_property
    def value(self) -> Array:
        """(n,)"""
        return self._tensor(0)

    @cached_property
    def g(self) -> Array:
        """First derivatives in eta, (K, n)."""
        return self._tensor(1)

    @cached_property
    def W(self) -> Array:
        """Second derivatives in eta, (K, K, n)."""
        return self._tensor(2)

    @cached_property
    def T(self) -> Array:
        """Third derivatives in eta, (K, K, K, n)."""
        return self._tensor(3)

    def in_theta(self, order: int) -> Array:
        """The derivative in each theta of `value`, `g` or `W` (order 0, 1, 2): (q, ..., n)."""
        tensors = [self._tensor(order, self.K + j) for j in range(self.q)]
        return np.array(tensors).reshape(self.q, *[self.K] * order, self.n)

    def through_W(self, d_W: Array) -> Array:
        """The derivative in each theta of the sum of W times `d_W`, without forming in_theta(2)."""
        found = np.zeros(self.q)
        for monomial, c in self._jet.terms.items():
            if len(monomial) == 3 and monomial[2] >= self.K:
                a, b, j = monomial
                found[j - self.K] += np.sum(c * (d_W[a, b] + d_W[b, a]))
        return found

    def _tensor(self, order: int, *also: int) -> Array:
        tensor = np.empty((*[self.K] * order, self.n))
        for index in itertools.product(range(self.K), repeat=order):
            tensor[index] = self._jet.derivative(*index, *also)
        return tensor


# The first three derivatives of elementary functions, in forms that hold far into the tails.
# They teach jets the NumPy and SciPy functions of the same names.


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
    p, q = _chances(x)
    yield p
    yield (pq := p * q)
    yield pq * (q - p)
    yield pq * (1 - 6 * pq)


def _chances(x: Array) -> tuple[Array, Array]:
    """expit(x) and expit(-x), which SciPy takes four times as long to find."""
    with np.errstate(over="ignore"):
        return 1 / (1 + np.exp(-x)), 1 / (1 + np.exp(x))


def logistic_loss(y: Array, eta: Value) -> Value:
    """log(1 + exp(eta)) - y eta, without cancelling where y is 0 or 1."""

    @elementary
    def loss(x: Array) -> Iterator[Array]:
        yield np.maximum(x, 0) - y * x + np.log1p(np.exp(-np.abs(x)))
        p, q = _chances(x)
        yield (1 - y) * p - y * q
        yield (pq := p * q)
        yield pq * (q - p)

    return loss(eta)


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

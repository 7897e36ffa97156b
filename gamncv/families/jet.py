"""Truncated Taylor arithmetic: the one place where the chain rule is applied.

A family writes its loss in ordinary NumPy. Given arrays, that code returns the loss. Given
`Jet`s, which are Taylor polynomials with one coefficient array per monomial, the same code
returns the loss's own Taylor polynomial, and so its exact derivatives.
"""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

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

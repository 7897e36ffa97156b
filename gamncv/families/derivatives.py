"""Derivatives of a function of each row's K linear predictors, as arrays with the rows last."""

import itertools
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TypeAlias

import numpy as np

import gamncv.families.functions  # noqa: F401  (gives jets their calculus)
from gamncv.arrays import Array
from gamncv.families.jet import Jet, Truncation, Value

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

    def _tensor(self, order: int, *also: int) -> Array:
        tensor = np.empty((*[self.K] * order, self.n))
        for index in itertools.product(range(self.K), repeat=order):
            tensor[index] = self._jet.derivative(*index, *also)
        return tensor

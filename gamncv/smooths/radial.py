"""Evaluating sums of kernels: f(x) = sum_j delta_j eta(x, knot_j) + an unpenalized trend."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import product
from math import comb, factorial, gamma, pi
from typing import Protocol

import numpy as np
import pandas as pd

from gamncv.arrays import Array, Index
from gamncv.smooths.products import for_panels, times
from gamncv.table import Block, stack

CACHE_ENTRIES = 32_768
"""Kernel values worked on at once: few enough to stay in the cache between steps."""
PRODUCT_ROWS = 128
"""Rows of the kernel multiplied at once: enough for the product to run at full speed."""


class Kernel(Protocol):
    """All its arguments are measured from the same centre."""

    def __call__(self, x: Array, knots: Array) -> Array:
        """eta between each row of x and each knot."""

    def trend(self, x: Array) -> Array:
        """The functions that go unpenalized."""

    def among(self, knots: Array) -> "Kernel":
        """With any setting that depends on the knots filled in."""


@dataclass(frozen=True)
class Polyharmonic:
    """eta(r) = r^power, times log r^2 if the power is even, times a factor, and with the sign
    that makes the penalty positive.

    A thin plate spline of order m in d dimensions has the power 2m - d.
    """

    m: int
    power: int
    factor: float = 1.0

    def __call__(self, x: Array, knots: Array) -> Array:
        # r^2 = -2 x.knot + |x|^2 + |knot|^2, as one product.
        left = np.column_stack([-2 * x, (x**2).sum(axis=1), np.ones(len(x))])
        right = np.vstack([knots.T, np.ones(len(knots)), (knots**2).sum(axis=1)])

        E = np.empty((len(x), len(knots)))
        step = max(CACHE_ENTRIES // len(knots), 1)
        for start in range(0, len(x), step):
            r2, eta = left[start : start + step] @ right, E[start : start + step]
            np.maximum(r2, np.finfo(float).tiny ** 0.25, out=r2)  # rounding can leave it below zero
            (np.sqrt if self.power % 2 else np.log)(r2, out=eta)
            for _ in range(self.power // 2):
                eta *= r2
            if (factor := self.factor * (-1) ** (self.power // 2 + 1)) != 1:
                eta *= factor
        return E

    def trend(self, x: Array) -> Array:
        return monomials(x, self.m)

    def among(self, knots: Array) -> "Polyharmonic":
        return self


@dataclass(frozen=True)
class Stretched:
    """A kernel between points whose axes have been rescaled."""

    kernel: Kernel
    stretch: Array

    def __call__(self, x: Array, knots: Array) -> Array:
        return self.kernel(x * self.stretch, knots * self.stretch)

    def trend(self, x: Array) -> Array:
        # The same span as if stretched, and REML's scores stay comparable between stretches.
        return self.kernel.trend(x)

    def among(self, knots: Array) -> "Stretched":
        return replace(self, kernel=self.kernel.among(knots * self.stretch))


@dataclass(frozen=True)
class Radial:
    """One function for each column of `delta` and of `alpha`, the trend's part."""

    variables: tuple[str, ...]
    kernel: Kernel
    centre: Array
    knots: Array
    """Measured from the centre."""
    delta: Array
    alpha: Array
    places: Array
    """Distinct rows at which the functions are already known: the knots, or the data's."""
    values: Array
    """The functions' values there."""

    def __call__(self, block: Block) -> Array:
        # A row costs a kernel value for every knot, so work out none that is known or a repeat.
        known, x = len(self.places), stack(block, self.variables)
        source = _first_appearances(np.vstack([self.places, x]))[known:]
        is_new = source >= known
        if not is_new.any():
            return self.values.take(source, axis=0)
        new = np.empty((source.max() + 1 - known, x.shape[1]))
        new[source[is_new] - known] = x[is_new]
        return np.vstack([self.values, self._evaluate(new - self.centre)]).take(source, axis=0)

    def __matmul__(self, M: Array) -> "Radial":
        delta, values = times(self.delta, M), times(self.values, M)
        return replace(self, delta=delta, alpha=self.alpha @ M, values=values)

    def remembering(self, places: Array) -> "Radial":
        """The same functions, which need only look up their values at these distinct rows."""
        values = self(dict(zip(self.variables, places.T, strict=True)))
        return replace(self, places=places, values=values)

    def _evaluate(self, x: Array) -> Array:
        values = self.kernel.trend(x) @ self.alpha

        def add_kernels(rows: slice) -> None:
            values[rows] += self.kernel(x[rows], self.knots) @ self.delta

        for_panels(add_kernels, len(x), PRODUCT_ROWS)
        return values


def _first_appearances(x: Array) -> Index:
    """Each row's number, when the distinct rows are numbered in the order that they appear."""
    numbers = pd.factorize(x[:, 0], use_na_sentinel=False)[0]
    for column in x.T[1:]:
        codes, levels = pd.factorize(column, use_na_sentinel=False)
        numbers = pd.factorize(numbers * len(levels) + codes)[0]
    return numbers


def monomials(x: Array, m: int) -> Array:
    """Those of degree below m, the first exponent varying fastest: 1, x, x^2, z, xz, z^2."""
    exponents = [e[::-1] for e in product(range(m), repeat=x.shape[1]) if sum(e) < m]
    return np.column_stack([np.prod(x**e, axis=1) for e in exponents])


def distances(x: Array, knots: Array) -> Array:
    """Exact even near zero, where a rough kernel is steep."""
    from scipy.spatial.distance import cdist

    return np.asarray(cdist(x, knots))


def kernel_matrix(knots: Array, kernel: Kernel) -> Array:
    """The kernel between every two knots, of which symmetry gives half."""
    E = np.empty((len(knots), len(knots)))

    def fill(rows: slice) -> None:
        panel = kernel(knots[rows], knots[rows.start :])
        E[rows.start :, rows], E[rows, rows.start :] = panel.T, panel

    for_panels(fill, len(knots), PRODUCT_ROWS)
    return E


def line_order(kernel: Kernel, d: int) -> int | None:
    """m, if the sums are splines of one variable, which `line_pieces` can evaluate."""
    return kernel.m if d == 1 and isinstance(kernel, Polyharmonic) else None


def line_pieces(knots: Array, delta: Array, m: int) -> Array:
    """In one dimension, the kernel sums as polynomials in x between the sorted, centred knots.

    Entry [i, q] is the coefficient of x^q where i knots lie to the left. There eta is
    +-(x - knot_j)^(2m - 1), so the binomial theorem leaves only running sums over the knots.
    """
    terms = _binomial_terms(knots, m)[:, :, None] * delta[:, None, :]
    to_the_left = np.zeros((len(knots) + 1, *terms.shape[1:]))
    np.cumsum(terms, axis=0, out=to_the_left[1:])
    return 2 * to_the_left - to_the_left[-1]


def line_product(knots: Array, m: int) -> Callable[[Array], Array]:
    """The function V -> E V in one dimension, by the running sums of `line_pieces`."""
    terms = _binomial_terms(knots, m).T.copy()
    powers = np.vander(knots, 2 * m, increasing=True).T.copy()

    def multiply(V: Array) -> Array:
        product = np.zeros(V.T.shape)
        for term, power in zip(terms, powers, strict=True):
            to_the_left = np.cumsum(term * V.T, axis=1)
            product += (2 * to_the_left - to_the_left[:, -1:]) * power
        return product.T

    return multiply


def _binomial_terms(knots: Array, m: int) -> Array:
    """Entry [j, q] is the coefficient of x^q in eta, to the right of knot j."""
    binomial = [(-1) ** m * comb(2 * m - 1, q) for q in range(2 * m)]
    return np.vander(-knots, 2 * m) * binomial


def constant(m: int, d: int) -> float:
    """The factor in eta that makes delta' E delta the integral of squared derivatives (Wood 2003).

    It cancels when penalties are scaled, and so matters only to variance components.
    """
    rest = abs(gamma(d / 2 - m)) if d % 2 else 1 / factorial(m - d // 2)  # eta has log r^2
    return float(rest / (4**m * pi ** (d / 2) * factorial(m - 1)))

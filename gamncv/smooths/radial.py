"""Evaluating thin plate splines: f(x) = sum_j delta_j eta(|x - knot_j|) + a polynomial.

For penalty order m in d dimensions, eta(r) is r^(2m - d), times log r if d is even, with the
sign that makes the penalty positive. Its constant factor cancels when penalties are scaled.
"""

from dataclasses import dataclass, replace
from itertools import product
from math import comb

import numpy as np

from gamncv.arrays import Array
from gamncv.table import Block, stack

CACHE_ENTRIES = 32_768
"""Kernel values worked on at once: few enough to stay in the cache between steps."""
PRODUCT_ROWS = 256
"""Rows of the kernel multiplied at once: enough for the product to run at full speed."""


@dataclass(frozen=True)
class Radial:
    """Thin plate splines, one for each column of `delta` and of `alpha`, the polynomial's part."""

    variables: tuple[str, ...]
    m: int
    centre: Array
    knots: Array
    """Measured from the centre."""
    delta: Array
    alpha: Array
    at_knots: Array
    """The functions' values there."""

    def __call__(self, block: Block) -> Array:
        # A row costs a kernel value for every knot, so work out none that is a knot or a repeat.
        known = len(self.knots)
        points = np.vstack([self.knots, stack(block, self.variables) - self.centre])
        as_bytes = np.ascontiguousarray(points).view(f"V{points[0].nbytes}").ravel()
        _, first, inverse = np.unique(as_bytes, return_index=True, return_inverse=True)
        source = first[inverse[known:]]
        new = np.sort(first[first >= known])
        values = np.vstack([self.at_knots, self._evaluate(points[new])])
        return values[np.where(source < known, source, known + np.searchsorted(new, source))]

    def __matmul__(self, M: Array) -> "Radial":
        return replace(self, delta=self.delta @ M, alpha=self.alpha @ M, at_knots=self.at_knots @ M)

    def _evaluate(self, x: Array) -> Array:
        values = monomials(x, self.m) @ self.alpha
        for start in range(0, len(x), PRODUCT_ROWS):
            rows = slice(start, start + PRODUCT_ROWS)
            values[rows] += kernel(x[rows], self.knots, self.m) @ self.delta
        return values


def monomials(x: Array, m: int) -> Array:
    """Those of degree below m, the first exponent varying fastest: 1, x, x^2, z, xz, z^2."""
    exponents = [e[::-1] for e in product(range(m), repeat=x.shape[1]) if sum(e) < m]
    return np.column_stack([np.prod(x**e, axis=1) for e in exponents])


def kernel(x: Array, knots: Array, m: int) -> Array:
    """eta of the distance from each row of x to each knot. Both should be centred."""
    d = x.shape[1]
    # r^2 = -2 x.knot + |x|^2 + |knot|^2, as one product.
    left = np.column_stack([-2 * x, (x**2).sum(axis=1), np.ones(len(x))])
    right = np.vstack([knots.T, np.ones(len(knots)), (knots**2).sum(axis=1)])

    E = np.empty((len(x), len(knots)))
    step = max(CACHE_ENTRIES // len(knots), 1)
    for start in range(0, len(x), step):
        r2, eta = left[start : start + step] @ right, E[start : start + step]
        np.maximum(r2, np.finfo(float).tiny ** 0.25, out=r2)  # rounding can leave it below zero
        (np.sqrt if d % 2 else np.log)(r2, out=eta)
        for _ in range((2 * m - d) // 2):
            eta *= r2
        if _sign(m, d) < 0:
            np.negative(eta, out=eta)
    return E


def line_pieces(knots: Array, delta: Array, m: int) -> Array:
    """In one dimension, the kernel sums as polynomials in x between the sorted, centred knots.

    Entry [i, q] is the coefficient of x^q where i knots lie to the left. There eta is
    +-(x - knot_j)^(2m - 1), so the binomial theorem leaves only running sums over the knots.
    """
    degree = 2 * m - 1
    binomial = [comb(degree, q) * (-knots) ** (degree - q) for q in range(degree + 1)]
    terms = _sign(m, 1) * np.column_stack(binomial)[:, :, None] * delta[:, None, :]
    to_the_left = np.zeros((len(knots) + 1, *terms.shape[1:]))
    np.cumsum(terms, axis=0, out=to_the_left[1:])
    return 2 * to_the_left - to_the_left[-1]


def _sign(m: int, d: int) -> int:
    return (-1) ** (m + d // 2 + (d + 1) % 2)

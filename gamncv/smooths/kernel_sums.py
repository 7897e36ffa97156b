"""The function V -> E V, where E holds a kernel between points and knots.

In general E is formed. On a line the product is a few running sums, and on a grid a convolution.
"""

from collections.abc import Callable
from math import comb
from typing import TypeAlias

import numpy as np

from gamncv.arrays import Array, Index
from gamncv.errors import FitError
from gamncv.runtime import capacity, parallel_map

Product: TypeAlias = Callable[[Array], Array]
Between: TypeAlias = Callable[[Array, Array], Array]
"""A kernel between each row of its first argument and each row of its second."""

PANEL_ROWS = 500
"""Enough for a product to run at full speed."""
PRODUCT_ROWS = 128
"""Rows of the kernel multiplied at once: enough for the product to run at full speed."""


def for_panels(work: Callable[[slice], object], n: int, size: int = PANEL_ROWS) -> None:
    """Do some work on each run of n rows."""
    list(parallel_map(work, _panels(n, size)))


def times(A: Array, M: Array) -> Array:
    """A M, for tall A."""
    if A.size * M.shape[1] < SHARED_FROM:
        return A @ M
    if len(M) == M.shape[1] and np.count_nonzero(M) == np.count_nonzero(M.diagonal()):
        return A * M.diagonal()
    product = np.empty((len(A), M.shape[1]))
    for_panels(lambda rows: np.matmul(A[rows], M, out=product[rows]), len(A))
    return product


SHARED_FROM = 5e6
"""Multiplications. Fewer are done before another thread has woken."""


def _panels(n: int, size: int) -> list[slice]:
    return [slice(start, start + size) for start in range(0, n, size)]


def dense_product(kernel: Between, knots: Array) -> Product:
    """Among the knots, where symmetry gives half of E."""
    n = len(knots)
    if 8 * n**2 > capacity() / 2:
        raise FitError(
            f"A kernel between {n:,} knots does not fit in memory. Give fewer knots, or lower "
            "max.knots."
        )
    E = np.empty((n, n))

    def fill(rows: slice) -> None:
        panel = kernel(knots[rows], knots[rows.start :])
        E[rows.start :, rows], E[rows, rows.start :] = panel.T, panel

    def multiply(V: Array) -> Array:  # V is narrow, and so BLAS finds V' E the faster
        return np.transpose(
            sum(parallel_map(lambda rows: V[rows].T @ E[rows], _panels(n, PANEL_ROWS)))
        )

    for_panels(fill, n, PRODUCT_ROWS)
    return multiply


def line_pieces(knots: Array, delta: Array, m: int) -> Array:
    """In one dimension, the sums of a thin plate kernel of order m, as polynomials in x between the
    sorted, centred knots.

    Entry [i, q] is the coefficient of x^q where i knots lie to the left. There eta is
    +-(x - knot_j)^(2m - 1), so the binomial theorem leaves only running sums over the knots.
    Each addition in those waits for the last, so they are made in pairs, as complex numbers.
    """
    terms, pieces = _binomial_terms(knots, m), np.empty((len(knots) + 1, 2 * m, delta.shape[1]))
    pieces[0] = -terms @ delta
    np.einsum("qi,ij->iqj", 2 * terms, delta, out=pieces[1:])
    pairs = pieces.reshape(len(pieces), -1).view(complex)
    np.cumsum(pairs, axis=0, out=pairs)
    return pieces


def line_product(knots: Array, m: int) -> Product:
    """Among the knots, by the running sums of `line_pieces`. That is for a vector: a matrix comes
    only with so few knots that E may as well be formed."""
    terms, powers = 2 * _binomial_terms(knots, m), _powers(knots, 2 * m)
    pairs, conjugates = terms[::2] + 1j * terms[1::2], powers[::2] - 1j * powers[1::2]

    halves = powers / -2

    def multiply(V: Array) -> Array:
        if V.ndim == 2:
            E = np.einsum("qi,qj->ij", halves, terms)
            return np.where(np.tri(len(knots), dtype=bool), -E, E) @ V
        sums = pairs * V
        product = np.add.accumulate(sums, axis=1, out=sums)[:, -1].copy().view(float) @ halves
        sums *= conjugates
        for part in sums.real:
            product += part
        return product

    return multiply


def _powers(x: Array, count: int) -> Array:
    powers = np.ones((count, len(x)))
    for q in range(1, count):
        np.multiply(powers[q - 1], x, out=powers[q])
    return powers


def _binomial_terms(knots: Array, m: int) -> Array:
    """Entry [q, j] is the coefficient of x^q in eta, to the right of knot j."""
    binomial = [[(-1) ** m * comb(2 * m - 1, q)] for q in range(2 * m)]
    return _powers(-knots, 2 * m)[::-1] * binomial


GRID_COLUMNS = 32
"""Of V, transformed at once: few enough to stay in the cache."""
FEWEST_PAIRS = 200_000
"""With fewer entries in E, looking for a grid takes longer than forming it."""


def grid_product(kernel: Between, x: Array, knots: Array) -> Product | None:
    """For a kernel that depends only on distances, if that is quicker than forming E.

    The points must lie on lines parallel to the first axis, at equal steps along them, though any
    may be missing. Between two lines the kernel is an even function of the lag, and so a sum of as
    many cosines as there are steps. Since cos(a - b) = cos a cos b + sin a sin b, each frequency
    then needs only a matrix between the lines.
    """
    pairs = len(x) * len(knots)
    points = np.vstack([x, knots])
    if (
        points.shape[1] == 1
        or pairs < FEWEST_PAIRS
        or (regular := _steps(points[:, 0], np.sqrt(pairs))) is None
    ):
        return None
    place, step = regular
    rest = points[:, 1] if points.shape[1] == 2 else points[:, 1:]  # one column sorts far faster
    lines, line = np.unique(rest, axis=0 if rest.ndim == 2 else None, return_inverse=True)
    lines = lines.reshape(len(lines), -1)
    n, count = int(place.max()) + 1, len(lines)
    if 2 * n * count * (2 * n + count) > pairs:  # the multiplications for one column of V
        return None

    angles = np.outer(np.arange(n) + 0.5, np.arange(n) * np.pi / n)  # by frequency and step
    waves = np.stack([np.cos(angles), np.sin(angles)], axis=1).reshape(2 * n, n)
    shifted = np.column_stack([(step * np.arange(n)).repeat(count), np.tile(lines, (n, 1))])
    by_lag = kernel(shifted, shifted[:count]).reshape(n, -1) * (2 / n)
    by_lag[0] /= 2
    spectrum = (waves[::2] @ by_lag).reshape(n, count, count)
    at_x, at_knots = (
        (place[part], slice(None), line.ravel()[part])
        for part in (slice(len(x)), slice(len(x), None))
    )

    def multiply(V: Array) -> Array:
        grid = np.zeros((n, V.shape[1], count))
        grid[at_knots] = V

        def convolved(band: slice) -> Array:
            own = waves[2 * band.start : 2 * band.stop]
            transformed = (own @ grid.reshape(n, -1)).reshape(len(own) // 2, -1, count)
            return own.T @ (transformed @ spectrum[band]).reshape(len(own), -1)

        low, high = parallel_map(convolved, [slice(0, n // 2), slice(n // 2, n)])
        low += high
        return low.reshape(grid.shape)[at_x]

    return lambda V: np.hstack([multiply(V[:, part]) for part in _panels(V.shape[1], GRID_COLUMNS)])


def _steps(x: Array, most: float) -> tuple[Index, float] | None:
    """How many steps each value is from the least, and the step, if that is so but for rounding."""
    values = np.unique(x)
    span = values[-1] - values[0]
    if len(values) < 2 or not (count := round(span / np.diff(values).min())) < most:
        return None
    steps = (x - values[0]) * (count / span)
    place = np.rint(steps)
    return (place.astype(int), span / count) if abs(steps - place).max() < 1e-12 * count else None

"""Piecewise polynomials of one variable: the form in which every such spline is evaluated.

SciPy's PPoly is about as fast, but importing scipy.interpolate takes a quarter of a second, which
is several times as long as a small fit.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array, get_index_dtype

from gamncv.arrays import Array, Index
from gamncv.data.table import Block

FEW_BREAKS = 128
"""Below this it is quicker to compare a value with every break than to search among them."""


@dataclass(frozen=True)
class Piecewise:
    """On piece i, function j is sum_q coefficients[i, q, j] (x - origins[i])^q.

    There is one more piece than there are breaks: the outer two extend without end, unless
    the functions are periodic, with the span of the breaks as their period.
    """

    variable: str
    breaks: Array
    origins: Array
    coefficients: Array
    periodic: bool = False

    def locate(self, block: Block) -> tuple[Array, Index]:
        """The values, within the period if there is one, and the piece that each lies on."""
        x: Array = block[self.variable]
        if self.periodic:
            start, end = self.breaks[[0, -1]]
            x = x - (end - start) * np.floor((x - start) / (end - start))  # faster than %
        return x, _count_at_most(self.breaks, x)

    def __call__(self, block: Block) -> Array:
        (x, piece), (pieces, order, size) = self.locate(block), self.coefficients.shape
        t = x - self.origins.take(piece)
        if size == 1:  # Horner's rule
            *lower, total = self.coefficients[:, :, 0].T.take(piece, axis=1)
            for coefficient in reversed(lower):
                total = total * t + coefficient
            return total[:, None]

        powers = np.empty((len(x), order))
        powers[:, 0] = 1
        for q in range(1, order):
            np.multiply(powers[:, q - 1], t, out=powers[:, q])
        # A sparse product picks each row's piece and sums its terms in one sweep of the output.
        index = get_index_dtype(maxval=powers.size)
        places = np.arange(pieces * order, dtype=index).reshape(pieces, order).take(piece, axis=0)
        starts = np.arange(0, powers.size + 1, order, dtype=index)
        picker = csr_array((powers.ravel(), places.ravel(), starts), (len(x), pieces * order))
        return picker @ self.coefficients.reshape(-1, size)

    def __matmul__(self, M: Array) -> "Piecewise":
        return replace(self, coefficients=np.tensordot(self.coefficients, M, axes=1))


def _count_at_most(breaks: Array, x: Array) -> Index:
    """`searchsorted(breaks, x, "right")` without its branches, which unsorted rows make slow."""
    if len(breaks) < FEW_BREAKS:
        return (breaks[:, None] <= x).view(np.uint8).sum(axis=0, dtype=np.uint8).astype(np.intp)
    step = 1 << len(breaks).bit_length()
    padded = np.full(step, np.nan)
    padded[: len(breaks)] = breaks
    count = np.zeros(len(x), dtype=np.intp)
    while step := step // 2:
        count += step * (padded[step - 1 :].take(count, mode="clip") <= x)
    return count

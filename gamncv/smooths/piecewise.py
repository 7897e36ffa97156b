"""Piecewise polynomials of one variable: the form in which every such spline is evaluated."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array

from gamncv.arrays import Array
from gamncv.table import Block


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

    def __call__(self, block: Block) -> Array:
        x: Array = block[self.variable]
        if self.periodic:
            start, end = self.breaks[[0, -1]]
            x = start + (x - start) % (end - start)
        pieces, order, size = self.coefficients.shape
        piece = np.searchsorted(self.breaks, x, side="right")
        t = x - self.origins[piece]

        powers = np.ones((len(x), order))
        for q in range(1, order):
            powers[:, q] = powers[:, q - 1] * t
        # A sparse product picks each row's piece and sums its terms in one sweep of the output.
        places = order * piece[:, None] + np.arange(order)
        starts = order * np.arange(len(x) + 1)
        picker = csr_array((powers.ravel(), places.ravel(), starts), (len(x), pieces * order))
        return picker @ self.coefficients.reshape(-1, size)

    def __matmul__(self, M: Array) -> "Piecewise":
        return replace(self, coefficients=np.tensordot(self.coefficients, M, axes=1))

"""Piecewise polynomials of one variable: the form in which every such spline is evaluated.

SciPy's PPoly is about as fast, but importing scipy.interpolate takes a quarter of a second, which
is several times as long as a small fit.
"""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csr_array, get_index_dtype

from gamncv.arrays import Array, Index
from gamncv.data.table import Block, Table

FEW_BREAKS = 128
"""Below this it is quicker to compare a value with every break than to search among them."""
MANY_PIECES = 500
"""From this many, it is quicker to combine the values at some rows than the polynomials."""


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
    combination: Array | None = None
    """If given, the functions are those of the coefficients times this matrix."""
    known: tuple[Array, Array] | None = None
    """A block's variable and the values there before any combination, which a fit needs again."""

    @cached_property
    def expanded(self) -> "Piecewise":
        """The same functions without a `combination`."""
        if self.combination is None:
            return self
        coefficients = np.tensordot(self.coefficients, self.combination, axes=1)
        return replace(self, coefficients=coefficients, combination=None, known=None)

    def locate(self, block: Block) -> tuple[Array, Index]:
        """The values, within the period if there is one, and the piece that each lies on."""
        x: Array = block[self.variable]
        if self.periodic:
            start, end = self.breaks[[0, -1]]
            x = x - (end - start) * np.floor((x - start) / (end - start))  # faster than %
        return x, _count_at_most(self.breaks, x)

    def remembering(self, table: Table) -> "Piecewise":
        """The same functions, which need not be worked out again at the rows of a short table."""
        if len(self.breaks) < max(MANY_PIECES, table.n / 2):
            return self
        blocks = table.map(lambda block: (block[self.variable], self._values(block)))
        x, values = map(np.concatenate, zip(*blocks, strict=True))
        combination = np.eye(values.shape[1]) if self.combination is None else self.combination
        return replace(self, combination=combination, known=(x, values))

    def __call__(self, block: Block) -> Array:
        if self.combination is None:
            return self._values(block)
        if len(x := block[self.variable]) > 2 * len(self.breaks):
            return self.expanded._values(block)
        if self.known is not None and np.array_equal(x, self.known[0]):
            return self.known[1] @ self.combination
        return self._values(block) @ self.combination

    def __getstate__(self) -> dict[str, Any]:
        """Without what can be worked out again."""
        return {item.name: getattr(self, item.name) for item in fields(self)} | {"known": None}

    def _values(self, block: Block) -> Array:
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
        combined = replace(
            self, combination=M if self.combination is None else self.combination @ M
        )
        return combined if len(self.breaks) >= MANY_PIECES else combined.expanded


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

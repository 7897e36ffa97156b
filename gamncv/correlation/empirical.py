"""The empirical semivariogram, and the correlation between its own values."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from gamncv.arrays import Array, Index
from gamncv.correlation.matrices import Isotropic

SLACK = 1e-6
"""The part of a bin that is put down to rounding."""
MOST_SITES = 800
MOST_NUMBERS = 5e6
"""Limits on the rows, and on the bins times their square, that the correlation is found from."""


@dataclass(frozen=True, eq=False)
class Empirical:
    """By bin of distances, less the empty ones. Bin 0 is for distinct rows at one place."""

    width: float
    bins: Index
    distance: Array
    """The mean over the bin's pairs."""
    pairs: Index
    gamma: Array
    """Half the mean squared difference."""

    @classmethod
    def of(cls, distance: Array, difference: Array, width: float, lags: int) -> Self:
        """From pairs of rows. Those beyond the last bin are left out."""
        where = np.minimum(_bin(distance, width), lags + 1)
        count = np.bincount(where)
        bins = np.flatnonzero(count[: lags + 1])
        h, square = (np.bincount(where, x)[bins] / count[bins] for x in (distance, difference**2))
        return cls(width, bins, h, count[bins], square / 2)

    def correlation(self, C: Isotropic) -> Array:
        """Of `gamma`, for Gaussian data with correlation C (after Genton 1998).

        A bin's sum of squared differences is z'L z, where L is the Laplacian of the graph of its
        pairs. Two such forms have covariance 2 tr[L_k C L_l C].
        """
        from scipy import sparse

        C = C.take(self._patch(C))
        i = np.arange(C.n)
        where, dense = _bin(C.distance(i[:, None], i), self.width), C.toarray()
        where[C.group[:, None] != C.group] = -1
        np.fill_diagonal(where, -1)
        LC = np.empty((len(self.bins), C.n, C.n))
        for product, k in zip(LC, self.bins, strict=True):
            linked = sparse.csr_array(where == k, dtype=float)
            product[:] = linked.sum(axis=1)[:, None] * dense - linked @ dense
        flat = LC.reshape(len(LC), -1)
        covariance = np.array([flat @ product.T.ravel() for product in LC])
        size = np.sqrt(np.where(covariance.diagonal() > 0, covariance.diagonal(), np.inf))
        correlation = covariance / np.outer(size, size)
        np.fill_diagonal(correlation, 1)
        return correlation

    def _patch(self, C: Isotropic) -> Index:
        """All the rows if they are few. Else central ones, thinned if need be to span every bin."""
        most = min(MOST_SITES, int(np.sqrt(MOST_NUMBERS / len(self.bins))))
        largest = C.group == np.bincount(C.group).argmax()
        off_centre = np.linalg.norm(C.points - np.median(C.points[largest], axis=0), axis=1)
        order = np.lexsort((off_centre, C.group, ~largest))
        needed = np.count_nonzero(largest & (off_centre <= self.distance[-1]))
        return np.random.default_rng(0).permutation(order[: max(most, needed)])[:most]


def _bin(distance: Array, width: float) -> Index:
    return np.maximum(np.ceil(distance / width - SLACK), distance > 0).astype(np.intp)

"""The correlation between rows, as it reaches a smoother's nodes."""

from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np
from scipy import sparse

from gamncv.arrays import Array
from gamncv.local.smoother import Smoother
from gamncv.nei import Folds

BLOCK = 1 << 22
"""The most numbers in a product with the correlation."""


class Correlated(Protocol):
    def times(self, B: Array) -> Array: ...


def binned_covariance(smoother: Smoother, C: Correlated) -> Array:
    """Of B'W z, for working responses z of variance 1 / w and correlation C."""
    Z = (sparse.diags_array(np.sqrt(smoother.w)) @ smoother.axis.B).tocsc()
    m, step = Z.shape[1], max(1, BLOCK // Z.shape[0])
    return np.hstack([Z.T @ C.times(Z[:, j : j + step].toarray()) for j in range(0, m, step)])


@dataclass(frozen=True)
class AmongNeighbours:
    """One correlation between all neighbours: the mean of their residuals' products.

    A smoother weights a row's neighbours much alike, so only the sum of their correlations counts.
    """

    drop: sparse.csr_array
    predict: sparse.csr_array
    mean: float

    @classmethod
    def of(cls, folds: Folds, e: Array) -> Self:
        """From standardized residuals, each found without its row's neighbours."""
        drop, predict = (sets.matrix(len(e)).astype(float) for sets in (folds.drop, folds.predict))
        products = (predict @ e) @ (drop @ e) / max(e @ e, 1e-300) - 1
        others = folds.predict.sizes @ folds.drop.sizes / len(e) - 1
        return cls(drop, predict, float(np.clip(products / others, 0, 1)))

    def times(self, B: Array) -> Array:
        both = self.predict.T @ (self.drop @ B) + self.drop.T @ (self.predict @ B)
        return (1 - self.mean) * B + self.mean * both / 2

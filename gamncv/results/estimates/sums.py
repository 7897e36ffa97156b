"""The part of a smooth of matrices that the data can speak of."""

import numpy as np
from scipy.linalg import eigh

from gamncv.arrays import Array
from gamncv.smooths import Smooth
from gamncv.table import Block, Table

CANCELLED = 1e-12
"""The mean square of a function's sum over columns, as a share of that of its summands."""


def without_cancelling(smooth: Smooth, table: Table) -> Array:
    """A projection of the coefficients that changes no prediction.

    In te(X, Lag) a straight line in Lag sums to zero in every row, and no penalty touches it, so
    the fit holds an arbitrary amount of it. This leaves the function orthogonal to all such.
    """
    N, keys = smooth.null_space(), [*smooth.variables, *filter(None, [smooth.by])]

    def squares(block: Block) -> tuple[Array, Array]:
        sums, G = smooth.columns(block) @ N, np.zeros((smooth.size, smooth.size))
        for j in range(block[smooth.variables[0]].shape[1]):
            X = smooth.columns(
                {k: block[k][:, j] if block[k].ndim == 2 else block[k] for k in keys}
            )
            G += X.T @ X
        return sums.T @ sums, G

    summed, G = map(sum, zip(*table.map(squares), strict=True))
    values, vectors = eigh(N.T @ G @ N)
    seen = values > CANCELLED * values[-1]
    white = vectors[:, seen] / np.sqrt(values[seen])
    shares, directions = np.linalg.eigh(white.T @ summed @ white)
    V = N @ white @ directions[:, shares < CANCELLED]
    return np.eye(smooth.size) - V @ V.T @ G

"""The weight that a row has at a distance of u bandwidths. Constant factors would cancel."""

from collections.abc import Callable

import numpy as np

from gamncv.arrays import Array

BLOCK = 1 << 15
"""Entries that are worked on at a time, which stay in cache."""


def _tricube(u: Array) -> Array:
    np.minimum(np.abs(u, out=u), 1, out=u)
    u *= u * u
    np.subtract(1, u, out=u)
    return np.multiply(u, u * u, out=u)


def _epanechnikov(u: Array) -> Array:
    u *= u
    return np.maximum(np.subtract(1, u, out=u), 0, out=u)


def _gaussian(u: Array) -> Array:
    u *= u
    u *= -0.5
    return np.exp(u, out=u)


KERNELS: dict[str, tuple[Callable[[Array], Array], float]] = {
    "tricube": (_tricube, 1.0),
    "epanechnikov": (_epanechnikov, 1.0),
    "gaussian": (_gaussian, 8.0),
}
"""Each overwrites u. From its reach on, it is zero or lost beside an axis's floor."""


def kernel_matrix(kernel: str, h: float, at: Array, nodes: Array, floor: float) -> Array:
    """Between some points and the ascending nodes. It is quickest if the points ascend too."""
    function, reach = KERNELS[kernel]
    K, step = np.full((len(at), len(nodes)), floor), max(1, BLOCK // len(nodes))
    symmetric, at, nodes = at is nodes, at / h, nodes / h
    for start in range(0, len(at), step):
        rows = slice(start, start + step)
        first, last = nodes.searchsorted([at[rows].min() - reach, at[rows].max() + reach])
        near = slice(start if symmetric else first, last)
        K[rows, near] += function(at[rows, None] - nodes[near])
        if symmetric:
            K[near, rows] = K[rows, near].T
    return K

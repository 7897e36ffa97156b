"""The weight that a row has at a distance of u bandwidths. Constant factors would cancel."""

from collections.abc import Callable

import numpy as np

from gamncv.arrays import Array

FLOOR = 1e-11
"""Every row has this much weight everywhere, so that a window with one point still has a line."""
BLOCK = 1 << 15
"""Entries that are worked on at a time, which stay in cache."""


def _tricube(u: Array) -> Array:
    v = 1 - u * u * u
    return v * v * v


KERNELS: dict[str, tuple[Callable[[Array], Array], float]] = {
    "tricube": (_tricube, 1.0),
    "epanechnikov": (lambda u: 1 - u * u, 1.0),
    "gaussian": (lambda u: np.exp(-u * u / 2), 10.0),
}
"""Each with its reach, from which on it is zero or lost beside the floor."""


def kernel_matrix(kernel: str, h: float, at: Array, nodes: Array) -> Array:
    """Between some points and the ascending nodes. It is quickest if the points ascend too."""
    function, reach = KERNELS[kernel]
    K, step = np.full((len(at), len(nodes)), FLOOR), max(1, BLOCK // len(nodes))
    for start in range(0, len(at), step):
        x = at[start : start + step]
        near = slice(*nodes.searchsorted([x.min() - reach * h, x.max() + reach * h]))
        u = np.abs(x[:, None] / h - nodes[near] / h)
        K[start : start + step, near] += function(np.minimum(u, reach, out=u))
    return K

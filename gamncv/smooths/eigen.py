"""The leading eigenvectors of a large kernel matrix.

They are found by Lanczos's method, in blocks unless the knots are on a line. SciPy's eigsh
multiplies one vector at a time, so it gains little from more cores, and it is not sure to find both
copies of the repeated eigenvalues that a grid has.
"""

from functools import lru_cache
from math import sqrt

import numpy as np
from scipy.linalg.blas import daxpy

from gamncv.arrays import Array
from gamncv.linalg.factorizations import Cholesky
from gamncv.runtime import parallel_map
from gamncv.smooths.kernel_sums import SHARED_FROM, Product, times

# Lanczos finds as many copies of a repeated eigenvalue as its block has columns. A grid's
# symmetries give two or three; the rest of the width is for the speed of matrix products.
BLOCK = 8
SPARE = 3
"""Eigenvectors found beyond the k wanted, to see whether the cut falls inside a tie. Those that are
in one converge with the rest of it, and the others need not."""
TOLERANCE = 1e-7
"""Of each residual, relative to its own eigenvalue."""
ROUNDING = 1e-14
"""No residual can be relied on to fall below this fraction of the largest eigenvalue."""
TIE = 1e-6
"""Eigenvalues this close, relatively, are equal but for the rounding of the data."""


def dominant_eigenvectors(
    multiply: Product, n: int, k: int, width: int = BLOCK
) -> tuple[Array, Array]:
    """U and E U, for the k eigenvalues of E that are largest in magnitude.

    E is n x n, and `multiply(V)` is E V for a V of `width` columns. If no eigenvalue repeats, one
    is enough, and V is a vector. The columns of U are in descending order of the signed values.
    """
    wanted = min(k + (SPARE if width > 1 else 0), n)
    probes = _probes(n, width)
    if n <= 2 * _likely_dimension(wanted, width):
        values, U = _dominant_pairs(E := multiply(np.eye(n)), wanted)
        residuals = E @ U - U * values
    elif width == 1:
        values, U, residuals = _lanczos(multiply, probes[:, 0], wanted)
    else:
        values, U, residuals = _block_lanczos(multiply, probes, wanted)
    EU = np.add(residuals, U * values, out=residuals)
    apart = np.abs(np.diff(values, prepend=np.inf)) > TIE * np.abs(values)
    eigenspace = apart.cumsum() - 1
    # Tied eigenvalues are made equal, or rounding would choose their order.
    order = np.argsort(-values[apart][eigenspace[:k]], kind="stable")
    # Rounding would also choose the signs, and on a grid, where eigenvalues repeat, the vectors
    # themselves. So each eigenspace is lined up with the probes.
    for repeated in np.flatnonzero(np.bincount(eigenspace) > 1):
        tie = np.flatnonzero(eigenspace == repeated)
        Q, R = np.linalg.qr(U[:, tie].T @ probes[:, :BLOCK], mode="complete")
        Q[:, : R.shape[1]] *= np.copysign(1, np.diag(R))
        U[:, tie], EU[:, tie] = U[:, tie] @ Q, EU[:, tie] @ Q
    signs = np.where(apart, np.copysign(1, probes[:, 0] @ U), 1)[order]
    U, EU = U.take(order, axis=1), EU.take(order, axis=1)
    return np.multiply(U, signs, out=U), np.multiply(EU, signs, out=EU)


@lru_cache(maxsize=4)  # the terms of a model tend to have equally many knots
def _probes(n: int, width: int) -> Array:
    probes = np.random.default_rng(0).standard_normal((width, n)).T
    probes.flags.writeable = False
    return probes


def _dominant_pairs(E: Array, k: int) -> tuple[Array, Array]:
    values, vectors = np.linalg.eigh(E)
    order = np.argsort(-np.abs(values))[:k]
    return values[order], vectors[:, order]


def _likely_dimension(k: int, width: int) -> int:
    """The size of Krylov space at which a thin plate matrix has usually converged."""
    return int(1.9 * k) + 7 * width if width > 1 else int(1.45 * k) + 6


def _converged(values: Array, residuals: Array) -> bool:
    return bool((residuals <= TOLERANCE * np.abs(values) + ROUNDING * abs(values[0])).all())


def _lanczos(multiply: Product, start: Array, k: int) -> tuple[Array, Array, Array]:
    """`_block_lanczos` for a single vector, whose steps are so short that every call counts."""
    n, due, q = len(start), _likely_dimension(k, 1), start / np.linalg.norm(start)
    Q, H = np.empty((n, 0), order="F"), np.empty((0, 0))
    for j in range(n):
        if j == len(H):
            room = min(due + due // 4, n)
            Q, H = _widened(Q, n, room), _widened(H, room, room)
        Q[:, j], span, earlier = q, Q[:, : j + 1], Q[:, j - 1]
        product = multiply(q)
        H[j, j] = alpha = q.dot(product)
        q = daxpy(q, product, a=-alpha)
        if j:
            H[j, j - 1] = beta = q.dot(earlier)
            q = daxpy(earlier, q, a=-beta)
        q -= span.dot(overlap := q.dot(span))
        length = sqrt(q.dot(q))
        if j + 1 == min(due, n):
            values, V = _dominant_pairs(H[: j + 1, : j + 1], k)
            if j + 1 == n or _converged(values, length * np.abs(V[-1])):
                break
            due += max(due // 8, 1)
        if overlap.dot(overlap) < length**2:
            q /= length
        else:  # only rounding was left, which needs more care
            q = _orthonormal(q[:, None], span)[:, 0]
    return values, span @ V, q[:, None] @ V[-1:]


def _block_lanczos(multiply: Product, start: Array, k: int) -> tuple[Array, Array, Array]:
    """Eigenvalues, their eigenvectors U, and the residuals by which E U exceeds their product.

    They come from Rayleigh-Ritz on the span Q of start, E start, E^2 start ... Of Q' E Q, which is
    block tridiagonal, H has the lower triangle.
    """
    n, width = start.shape
    Q, H = np.empty((n, 0), order="F"), np.empty((0, 0))
    block, dimension = start, _likely_dimension(k, width)
    while True:
        filled, dimension = len(H), min(dimension + -dimension % width, n)
        Q, H = _widened(Q, n, dimension), _widened(H, dimension, dimension)
        for first in range(filled, dimension, width):
            new, recent = slice(first, first + width), slice(max(first - width, 0), first + width)
            Q[:, new] = _orthonormal(block[:, : dimension - first], Q[:, :first])
            block = multiply(Q[:, new])
            H[new, recent] = overlap = block.T @ Q[:, recent]
            block = (block.T - overlap @ Q[:, recent].T).T

        values, V = _dominant_pairs(H, k)
        # E takes each block but the last into the span, so only the last leaves a residual.
        left = block - _projection(block, Q)
        lengths = np.linalg.norm(np.linalg.qr(left, mode="r") @ V[new], axis=0)
        if dimension == n or _converged(values[:-SPARE], lengths[:-SPARE]):
            return values, times(Q, V), left @ V[new]
        dimension += dimension // 8


def _widened(A: Array, rows: int, columns: int) -> Array:
    wider = np.zeros((rows, columns), order="F")
    wider[: len(A), : A.shape[1]] = A
    return wider


def _orthonormal(block: Array, Q: Array) -> Array:
    """An orthonormal basis for the part of a block that is orthogonal to Q."""
    # The block has lost its overlap with the last two of Q, and most of its digits with that. One
    # projection on all of Q restores them, unless it too cancels some.
    block = _normalized(block)
    block -= (removed := _projection(block, Q))
    if np.sum(removed**2) < 1e-16:  # too little to alter lengths or angles
        return block
    block = _normalized(block)
    return _normalized(block - _projection(block, Q))


def _projection(block: Array, Q: Array) -> Array:
    parts = np.array_split(Q, 2, axis=1) if Q.size * block.shape[1] > SHARED_FROM / 4 else [Q]
    return np.transpose(sum(parallel_map(lambda part: block.T @ part @ part.T, parts)))


def _normalized(block: Array) -> Array:
    """Q of the QR decomposition. Cholesky's way is quicker, but squares the condition number."""
    factor = Cholesky.of(gram := block.T @ block)
    if factor is None or gram.trace() * factor.inverse.trace() > 1e4:
        return np.linalg.qr(block).Q
    return (factor.inverse_root.T @ block.T).T

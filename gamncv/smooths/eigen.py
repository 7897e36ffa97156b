"""The leading eigenvectors of a large kernel matrix.

They are found by Lanczos's method, in blocks unless the knots are on a line. SciPy's eigsh
multiplies one vector at a time, so it gains little from more cores, and it is not sure to find both
copies of the repeated eigenvalues that a grid has.
"""

from functools import lru_cache
from math import sqrt

import numpy as np

from gamncv.arrays import Array, Index
from gamncv.linalg.factorizations import Cholesky
from gamncv.smooths.kernel_sums import Product, times

# Lanczos finds as many copies of a repeated eigenvalue as its block has columns. A grid's
# symmetries give two or three; the rest of the width is for the speed of matrix products.
BLOCK = 8
SPARE = 3
"""Eigenvectors found beyond the k wanted, to see whether the cut falls inside a tie."""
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

    E is n x n, and `multiply(V)` is E V for a V of `width` columns, of which one is enough if no
    eigenvalue repeats. The columns of U are in descending order of the signed eigenvalues.
    """
    wanted = min(k + (SPARE if width > 1 else 0), n)
    probes = _probes(n, width)
    if n <= 2 * _likely_dimension(wanted, width):
        Q, EQ = np.eye(n), multiply(np.eye(n))
        values, V = _dominant_pairs(EQ, wanted)
    elif width == 1:
        values, V, Q, EQ = _lanczos(multiply, probes[:, 0], wanted)
    else:
        values, V, Q, EQ = _block_lanczos(multiply, probes, wanted)
    apart = np.abs(np.diff(values, prepend=np.inf)) > TIE * np.abs(values)
    eigenspace = apart.cumsum() - 1
    # Tied eigenvalues are made equal, or rounding would choose their order.
    order = np.argsort(-values[apart][eigenspace[:k]], kind="stable")
    V = V @ _settle_ties(eigenspace, V.T @ (Q.T @ probes[:, :BLOCK]))[:, order]
    return times(Q, V), times(EQ, V)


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


def _lanczos(multiply: Product, start: Array, k: int) -> tuple[Array, Array, Array, Array]:
    """`_block_lanczos` for a single vector, whose steps are so short that every call counts."""
    n, due, q = len(start), _likely_dimension(k, 1), start / np.linalg.norm(start)
    Q = EQ = np.empty((n, 0), order="F")
    for j in range(n):
        if j == Q.shape[1]:
            Q, EQ = (_widened(A, n, min(due + due // 4, n)) for A in (Q, EQ))
        Q[:, j], span = q, Q[:, : j + 1]
        EQ[:, j] = q = multiply(q[:, None])[:, 0]
        q = q - span[:, -2:] @ (q @ span[:, -2:])
        q -= span @ (overlap := q @ span)
        residual = length = sqrt(q @ q)
        if overlap @ overlap >= length**2:  # only rounding was left, which needs more care
            q, length = _orthonormal(q[:, None], span)[:, 0], 1.0
        if j + 1 == min(due, n):
            values, V = _dominant_pairs(span.T @ EQ[:, : j + 1], k)
            if _converged(values, residual * np.abs(V[-1])):
                break
            due += max(due // 8, 1)
        q /= length
    return values, V, span, EQ[:, : j + 1]


def _block_lanczos(multiply: Product, start: Array, k: int) -> tuple[Array, Array, Array, Array]:
    """Eigenvalues, V, Q and E Q, where Q V holds the eigenvectors.

    They come from Rayleigh-Ritz on the span Q of start, E start, E^2 start ... Of Q' E Q, which is
    block tridiagonal, H has the lower triangle.
    """
    n, width = start.shape
    Q = EQ = np.empty((n, 0), order="F")
    H, block, dimension = np.zeros((0, 0)), start, _likely_dimension(k, width)
    while True:
        filled, dimension = len(H), min(dimension + -dimension % width, n)
        Q, EQ = _widened(Q, n, dimension), _widened(EQ, n, dimension)
        H = _widened(H, dimension, dimension)
        for first in range(filled, dimension, width):
            new, recent = slice(first, first + width), slice(max(first - width, 0), first + width)
            Q[:, new] = _orthonormal(block[:, : dimension - first], Q[:, :first])
            EQ[:, new] = block = multiply(Q[:, new])
            H[new, recent] = overlap = block.T @ Q[:, recent]
            block = (block.T - overlap @ Q[:, recent].T).T

        values, V = _dominant_pairs(H, k)
        # E takes each block but the last into the span, so only the last leaves a residual.
        left = block - Q @ (Q.T @ block)
        squares = np.sum(V[new] * (left.T @ left @ V[new]), axis=0)
        if dimension == n or _converged(values, np.sqrt(np.abs(squares))):
            return values, V, Q, EQ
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
    overlap = block.T @ Q
    block -= (overlap @ Q.T).T
    if np.vdot(overlap, overlap) < 1e-16:  # too little was removed to alter lengths or angles
        return block
    block = _normalized(block)
    return _normalized(block - Q @ (Q.T @ block))


def _normalized(block: Array) -> Array:
    """Q of the QR decomposition. Cholesky's way is quicker, but squares the condition number."""
    factor = Cholesky.of(gram := block.T @ block)
    if factor is None or gram.trace() * factor.inverse.trace() > 1e4:
        return np.linalg.qr(block).Q
    return (factor.inverse_root.T @ block.T).T


def _settle_ties(eigenspace: Index, projections: Array) -> Array:
    """The rotation that lines each eigenspace up with fixed probes, given U' probes.

    Otherwise rounding would choose the signs, and on a grid, where eigenvalues repeat, the
    vectors themselves.
    """
    rotation = np.diag(np.copysign(1, projections[:, 0]))
    for repeated in np.flatnonzero(np.bincount(eigenspace) > 1):
        tie = np.flatnonzero(eigenspace == repeated)
        Q, R = np.linalg.qr(projections[tie], mode="complete")
        Q[:, : R.shape[1]] *= np.copysign(1, np.diag(R))
        rotation[np.ix_(tie, tie)] = Q
    return rotation

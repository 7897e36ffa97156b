"""The leading eigenvectors of a large kernel matrix, and products with tall matrices.

They are found by block Lanczos. With 2,000 knots and k of 30 or 150, SciPy's eigsh takes about 1.25
times as long on one core. It multiplies one vector at a time, so it gains little from more cores,
and it is not sure to find both copies of the repeated eigenvalues that a grid has.
"""

from collections.abc import Callable

import numpy as np

from gamncv.arrays import Array
from gamncv.runtime import parallel_map

PANEL_ROWS = 500
"""Enough for a product to run at full speed."""


def for_panels(work: Callable[[slice], object], n: int, size: int = PANEL_ROWS) -> None:
    """Do some work on each run of n rows."""
    list(parallel_map(work, _panels(n, size)))


def times(A: Array, M: Array) -> Array:
    """A M, for tall A."""
    product = np.empty((len(A), M.shape[1]))
    for_panels(lambda rows: np.matmul(A[rows], M, out=product[rows]), len(A))
    return product


def symmetric_times(E: Array, V: Array) -> Array:
    """E V, for symmetric E and narrow V, where BLAS finds V' E the faster."""
    parts = parallel_map(lambda rows: V[rows].T @ E[rows], _panels(len(E), PANEL_ROWS))
    return np.transpose(sum(parts))


def _panels(n: int, size: int) -> list[slice]:
    return [slice(start, start + size) for start in range(0, n, size)]


# Lanczos finds as many copies of a repeated eigenvalue as its block has columns. A grid's
# symmetries give two or three; the rest of the width is for the speed of matrix products.
BLOCK = 8
MANY = 100
"""From this many eigenvectors, blocks twice as wide repay the larger space that they need."""
SPARE = 3
"""Eigenvectors found beyond the k wanted, to see whether the cut falls inside a tie."""
TOLERANCE = 1e-7
"""Of each residual, relative to its own eigenvalue."""
ROUNDING = 1e-14
"""No residual can be relied on to fall below this fraction of the largest eigenvalue."""
TIE = 1e-6
"""Eigenvalues this close, relatively, are equal but for the rounding of the data."""


def dominant_eigenvectors(
    multiply: Callable[[Array], Array], n: int, k: int
) -> tuple[Array, Array]:
    """U and E U, for the k eigenvalues of E that are largest in magnitude.

    E is n x n, and `multiply(V)` is E V. The columns of U are in descending order of the
    signed eigenvalues.
    """
    wanted = min(k + SPARE, n)
    width = BLOCK if k < MANY else 2 * BLOCK
    probes = np.random.default_rng(0).standard_normal((width, n)).T
    if n <= 2 * _likely_dimension(wanted, width):
        Q, EQ = np.eye(n), multiply(np.eye(n))
        values, V = _dominant_pairs(EQ, wanted)
    else:
        values, V, Q, EQ = _block_lanczos(multiply, probes, wanted)
    apart = np.abs(np.diff(values)) > TIE * np.abs(values[1:])
    eigenspaces = np.split(np.arange(wanted), np.flatnonzero(apart) + 1)
    # Tied eigenvalues are made equal, or rounding would choose their order.
    values = np.concatenate([np.full(len(space), values[space[0]]) for space in eigenspaces])
    order = np.argsort(-values[:k], kind="stable")
    V = V @ _settle_ties(eigenspaces, V.T @ (Q.T @ probes[:, :BLOCK]))[:, order]
    return times(Q, V), times(EQ, V)


def _dominant_pairs(E: Array, k: int) -> tuple[Array, Array]:
    values, vectors = np.linalg.eigh(E)
    order = np.argsort(-np.abs(values))[:k]
    return values[order], vectors[:, order]


def _likely_dimension(k: int, width: int) -> int:
    """The size of Krylov space at which a thin plate matrix has usually converged."""
    return int(1.9 * k) + 7 * width


def _block_lanczos(
    multiply: Callable[[Array], Array], start: Array, k: int
) -> tuple[Array, Array, Array, Array]:
    """Eigenvalues, V, Q and E Q, where Q V holds the eigenvectors.

    They come from Rayleigh-Ritz on the span Q of start, E start, E^2 start ...
    """
    n, width = start.shape
    Q = EQ = np.empty((n, 0), order="F")
    block, filled, dimension = start, 0, _likely_dimension(k, width)
    while True:
        dimension = min(dimension + -dimension % width, n)
        Q, EQ = _widened(Q, dimension), _widened(EQ, dimension)
        for first in range(filled, dimension, width):
            new = slice(first, first + width)
            Q[:, new] = _orthonormal(block[:, : dimension - first], Q[:, :first], width)
            EQ[:, new] = block = multiply(Q[:, new])

        values, V = _dominant_pairs(_projection(Q, EQ, width), k)
        # E takes each block but the last into the span, so only the last leaves a residual.
        residuals = np.linalg.norm((block - Q @ (Q.T @ block)) @ V[new], axis=0)
        allowed = TOLERANCE * np.abs(values) + ROUNDING * abs(values[0])
        if dimension == n or (residuals <= allowed).all():
            return values, V, Q, EQ
        filled, dimension = dimension, dimension + dimension // 8


def _projection(Q: Array, EQ: Array, width: int) -> Array:
    """The lower triangle of Q' E Q, which is block tridiagonal."""
    H = np.zeros((Q.shape[1], Q.shape[1]))
    for first in range(0, len(H), width):
        block, near = slice(first, first + width), slice(first, first + 2 * width)
        H[near, block] = Q[:, near].T @ EQ[:, block]
    return H


def _widened(A: Array, width: int) -> Array:
    wider = np.empty((len(A), width), order="F")
    wider[:, : A.shape[1]] = A
    return wider


def _orthonormal(block: Array, Q: Array, width: int) -> Array:
    """An orthonormal basis for the part of a block that is orthogonal to Q."""
    # But for rounding, the block overlaps only the last two of Q. Removing those cancels most of
    # its digits, and one projection on all of Q restores them, unless it too cancels some.
    recent = Q[:, -2 * width :]
    block = np.linalg.qr(block - recent @ (recent.T @ block)).Q
    overlap = block.T @ Q
    block -= (overlap @ Q.T).T
    if np.sum(overlap**2) < 1e-16:  # what was removed is too small to alter lengths or angles
        return block
    block = np.linalg.qr(block).Q
    return np.linalg.qr(block - Q @ (Q.T @ block)).Q


def _settle_ties(eigenspaces: list[Array], projections: Array) -> Array:
    """The rotation that lines each eigenspace up with fixed probes, given U' probes.

    Otherwise rounding would choose the signs, and on a grid, where eigenvalues repeat, the
    vectors themselves.
    """
    rotation = np.diag(np.copysign(1, projections[:, 0]))
    for tie in (space for space in eigenspaces if len(space) > 1):
        Q, R = np.linalg.qr(projections[tie], mode="complete")
        Q[:, :BLOCK] *= np.copysign(1, np.diag(R))
        rotation[np.ix_(tie, tie)] = Q
    return rotation

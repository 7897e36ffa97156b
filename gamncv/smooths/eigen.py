"""The dominant eigenvectors of a large symmetric matrix, the same on every run."""

from collections.abc import Callable

import numpy as np

from gamncv.arrays import Array

# Lanczos finds as many copies of a repeated eigenvalue as its block has columns. A grid's
# symmetries give two or three; the rest of the width is for the speed of matrix products.
BLOCK = 8
SPARE = 3
"""Eigenvectors found beyond the k wanted, to see whether the cut falls inside a tie."""
TOLERANCE = 1e-8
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
    probes = np.random.default_rng(0).standard_normal((BLOCK, n)).T
    if n <= 2 * _likely_dimension(wanted):
        E = multiply(np.eye(n))
        values, U = _dominant_pairs(E, wanted)
        EU = E @ U
    else:
        values, U, EU = _block_lanczos(multiply, probes, wanted)
    order = np.argsort(-values[:k], kind="stable")
    rotation = _settle_ties(values, U.T @ probes)[:, order]
    return U @ rotation, EU @ rotation


def _dominant_pairs(E: Array, k: int) -> tuple[Array, Array]:
    values, vectors = np.linalg.eigh(E)
    order = np.argsort(-np.abs(values))[:k]
    return values[order], vectors[:, order]


def _likely_dimension(k: int) -> int:
    """The size of Krylov space at which a thin plate matrix has usually converged."""
    return 2 * k + 5 * BLOCK


def _block_lanczos(
    multiply: Callable[[Array], Array], start: Array, k: int
) -> tuple[Array, Array, Array]:
    """Eigenvalues, U and E U, by Rayleigh-Ritz on the span Q of start, E start, E^2 start ..."""
    n = len(start)
    Q = EQ = np.empty((n, 0), order="F")
    block, filled, dimension = start, 0, _likely_dimension(k)
    while True:
        dimension = min(dimension + -dimension % BLOCK, n)
        Q, EQ = _widened(Q, dimension), _widened(EQ, dimension)
        for first in range(filled, dimension, BLOCK):
            new = slice(first, first + BLOCK)
            Q[:, new] = _orthonormal(block[:, : dimension - first], Q[:, :first])
            EQ[:, new] = block = multiply(Q[:, new])

        values, V = _dominant_pairs(Q.T @ EQ, k)
        U, EU = Q @ V, EQ @ V
        residuals = np.linalg.norm(EU - U * values, axis=0)
        allowed = TOLERANCE * np.abs(values) + ROUNDING * abs(values[0])
        if dimension == n or (residuals <= allowed).all():
            return values, U, EU
        filled, dimension = dimension, dimension + dimension // 4


def _widened(A: Array, width: int) -> Array:
    wider = np.empty((len(A), width), order="F")
    wider[:, : A.shape[1]] = A
    return wider


def _orthonormal(block: Array, Q: Array) -> Array:
    """An orthonormal basis for the part of a block that is orthogonal to Q."""
    # The eigenvalues fall so fast that one projection cancels most digits; a second restores them.
    for _ in range(2):
        block = np.linalg.qr(block - Q @ (Q.T @ block)).Q
    return block


def _settle_ties(values: Array, projections: Array) -> Array:
    """The rotation that lines each eigenspace up with fixed probes, given U' probes.

    Otherwise rounding would choose the signs, and on a grid, where eigenvalues repeat, the
    vectors themselves.
    """
    apart = np.abs(np.diff(values)) > TIE * np.abs(values[1:])
    rotation = np.zeros((len(values), len(values)))
    for tie in np.split(np.arange(len(values)), np.flatnonzero(apart) + 1):
        Q, R = np.linalg.qr(projections[tie], mode="complete")
        Q[:, :BLOCK] *= np.copysign(1, np.diag(R))
        rotation[np.ix_(tie, tie)] = Q
    return rotation

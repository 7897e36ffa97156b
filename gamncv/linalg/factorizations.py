"""Factorizations of arrays, straight through LAPACK since wrappers cost more than small solves."""

from functools import cached_property
from typing import Self

import numpy as np
from scipy.linalg import lapack

from gamncv.arrays import Array, Index, Mask


class Cholesky:
    """H = R'R, with R upper triangular."""

    def __init__(self, R: Array) -> None:
        self.R = R

    @classmethod
    def of(cls, H: Array, overwrite: bool = False) -> Self | None:
        """From the upper triangle, and None unless H is positive definite. Only an H in Fortran's
        order can be overwritten."""
        R, failed = lapack.dpotrf(H, overwrite_a=overwrite)
        return None if failed or not np.isfinite(R.diagonal()).all() else cls(R)

    @classmethod
    def of_nearest(cls, H: Array) -> Self:
        """Of H if it is positive definite; else of H with its eigenvalues made positive."""
        if (factor := cls.of(H)) is not None:
            return factor
        size = np.sqrt(np.abs(H.diagonal()))
        size[size == 0] = 1
        values, vectors = np.linalg.eigh(H / np.outer(size, size))
        values = np.maximum(np.abs(values), 1e-10 * max(np.abs(values).max(), 1))
        return cls(triangular_factor(np.sqrt(values)[:, None] * vectors.T * size))

    def solve(self, b: Array) -> Array:
        return lapack.dpotrs(self.R, b)[0]

    @cached_property
    def inverse_root(self) -> Array:
        """R^-1, so that H^-1 = R^-1 R^-T."""
        return lapack.dtrtri(self.R)[0]

    @cached_property
    def inverse(self) -> Array:
        if len(self.R) < 300:
            return self.inverse_root @ self.inverse_root.T
        return mirror_upper(lapack.dlauum(self.inverse_root)[0]).T  # a third of the work

    @property
    def log_det(self) -> float:
        return 2 * float(np.log(np.abs(self.R.diagonal())).sum())


def triangular_factor(M: Array) -> Array:
    """R of the QR decomposition, so that R'R = M'M."""
    return np.asarray(np.linalg.qr(M, mode="r"))


def unit_columns(p: int, j: Index) -> Array:
    """The columns j of the p x p identity."""
    units = np.zeros((p, len(j)))
    units[j, np.arange(len(j))] = 1
    return units


def block_cells(positions: Index) -> tuple[Index, Index]:
    """The rows and columns of the entries of m diagonal blocks, given their positions, (m, q)."""
    rows, columns = np.broadcast_arrays(positions[:, :, None], positions[:, None])
    return rows.ravel(), columns.ravel()


def symmetric(M: Array) -> Array:
    return (M + M.T) / 2


def mirror_upper(M: Array) -> Array:
    """Copies the upper triangle to the lower, in place and by strips that stay in the cache."""
    for start in range(0, len(M), 64):
        strip, later = slice(start, start + 64), slice(start + 64, None)
        M[strip, strip] = np.triu(M[strip, strip]) + np.triu(M[strip, strip], 1).T
        M[later, strip] = M[strip, later].T
    return M


def semidefinite_root(M: Array) -> Array:
    """L such that L L' = M, by pivoted Cholesky, which is far quicker than eigenvectors."""
    size = np.sqrt(np.abs(M.diagonal()))
    size[size == 0] = 1
    L, pivots, rank, _ = lapack.dpstrf(M / np.outer(size, size), lower=True)
    L[:, rank:] = 0
    return size[:, None] * np.tril(L)[np.argsort(pivots)]


def canonical_root(L: Array) -> Array:
    """The standard deviations times the symmetric root of the correlations, for covariance L L'.

    Any rotation of L gives the same, so draws made with it depend on the covariance alone.
    """
    size = np.linalg.norm(L, axis=1, keepdims=True)
    U, values, _ = np.linalg.svd(L / np.where(size > 0, size, 1), full_matrices=False)
    return np.asarray(size * (U * values) @ U.T)


def positive_root(M: Array) -> Array:
    """L such that L L' is the symmetric M with its negative eigenvalues set to zero."""
    values, vectors = np.linalg.eigh(M)
    return vectors * np.sqrt(np.maximum(values, 0))[..., None, :]


def independent_columns(G: Array, squares: Array) -> Mask:
    """From G = X'X, the columns that earlier ones leave more than a trace of their `squares`."""
    L, kept = np.zeros(G.shape), np.zeros(len(G), bool)
    for j in range(len(G)):
        column = G[j:, j] - L[j:, :j] @ L[j, :j]
        if column[0] > 1e-10 * squares[j]:
            L[j:, j], kept[j] = column / np.sqrt(column[0]), True
    return kept


def penalty_rank(S: Array, rounding: float) -> int | None:
    """None unless S is symmetric, positive semi-definite and not zero.

    `rounding` is the error that is allowed, as a share of the largest eigenvalue.
    """
    values = np.linalg.eigvalsh(S)
    allowed = rounding * np.abs(values).max()
    if np.abs(S - S.T).max() > allowed or values[0] < -allowed or not values[-1] > 0:
        return None
    return int((values > allowed).sum())

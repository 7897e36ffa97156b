"""Matrices as users give them, checked and made dense."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse

from gamncv.arrays import Array
from gamncv.errors import DataError, GamError
from gamncv.fitting.linalg import Cholesky, symmetric

ROUNDING = 1e-10
"""Of a matrix's largest entry: the asymmetry, or the negative eigenvalue, that is overlooked."""


def numbers(given: Any, name: str, shape: tuple[int | None, ...], gaps: bool = False) -> Array:
    """A copy, of this shape, in which None stands for any positive length."""
    try:
        if np.iscomplexobj(given):
            raise TypeError
        values = np.array(given.toarray() if sparse.issparse(given) else given, float)
    except (TypeError, ValueError):
        raise DataError(f"{name} must be an array of real numbers.") from None
    fits = all(n == (wanted or max(n, 1)) for n, wanted in zip(values.shape, shape, strict=False))
    if values.ndim != len(shape) or not fits:
        wanted = " x ".join("any" if n is None else str(n) for n in shape)
        raise DataError(f"{name} has shape {values.shape}. Give it the shape {wanted}.")
    if (np.isinf(values) if gaps else ~np.isfinite(values)).any():
        raise DataError(f"{name} has {'' if gaps else 'missing or '}infinite values. Replace them.")
    return values


def read_penalties(given: Any, p: int) -> dict[str, Array]:
    """By label, each as a p x p matrix."""
    if sparse.issparse(given) or getattr(given, "ndim", None) == 2:
        given = [given]
    if isinstance(given, list | tuple | np.ndarray):
        given = {f"S{j + 1}": S for j, S in enumerate(given)}
    if not isinstance(given, Mapping):
        raise GamError("penalties must be a list or a dict of matrices, or of (columns, matrix).")
    return {str(label): _penalty(S, f"The penalty {label}", p) for label, S in given.items()}


def _penalty(given: Any, name: str, p: int) -> Array:
    columns = np.arange(p)
    if isinstance(given, tuple) and len(given) == 2 and np.ndim(given[1]) == 2:
        try:
            columns, given = columns[given[0]].reshape(-1), given[1]
        except (IndexError, TypeError):
            raise GamError(f"{name} needs a slice or a list of columns below {p}.") from None
    block, S = numbers(given, name, (len(columns),) * 2), np.zeros((p, p))
    S[np.ix_(columns, columns)] = block
    size = np.abs(S).max()
    if not size or max(np.abs(S - S.T).max(), -np.linalg.eigvalsh(S)[0]) > ROUNDING * size:
        raise GamError(
            f"{name} is zero, asymmetric or has a negative eigenvalue. Give D.T @ D, where the "
            "rows of D are the contrasts to shrink."
        )
    return symmetric(S)


def read_constraints(given: Any, name: str, p: int) -> tuple[Array, Array]:
    """A matrix and its right side, from such a pair or, for a side of zero, the matrix alone."""
    if given is None:
        return np.zeros((0, p)), np.zeros(0)
    A, b = given if isinstance(given, tuple) and len(given) == 2 else (given, 0.0)
    A = numbers([A] if np.ndim(A) == 1 else A, f"The matrix of {name}=", (None, p))
    b = numbers([b] * len(A) if np.ndim(b) == 0 else b, f"The right side of {name}=", (len(A),))
    lengths = np.linalg.norm(A, axis=1)
    lengths[lengths == 0] = 1
    return A / lengths[:, None], b / lengths


def weight_root(W: Any, n: int) -> Array:
    """R such that R'R = W."""
    W = numbers(W, "The weight matrix", (n, n))
    factor = Cholesky.of(W) if np.abs(W - W.T).max() <= 1e-8 * np.abs(W).max() else None
    if factor is None:
        raise DataError(
            "The weight matrix must be symmetric and positive definite. Give the inverse of the "
            "responses' covariance, up to a factor."
        )
    return factor.R

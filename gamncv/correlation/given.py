"""A user's correlation matrix: checked, and stored by its structure."""

from typing import Any

import numpy as np

from gamncv.arrays import Array, Index, Mask
from gamncv.correlation.matrices import Correlation, Dense, Sparse, Stationary
from gamncv.errors import DataError

TOLERANCE = 1e-6
"""Of symmetry, the diagonal and eigenvalues: enough for single precision."""
CHEAP = 3e10
"""Operations, n times the squared bandwidth, that the test of definiteness may take."""


def from_matrix(C: Any, used: Mask) -> Correlation:
    """`C` has a row for each of the data's. Only those that are `used` are read."""
    from scipy import sparse

    try:
        if np.iscomplexobj(C):
            raise TypeError
        C = sparse.csr_array(C, dtype=float) if sparse.issparse(C) else np.asarray(C, float)
    except (TypeError, ValueError):
        raise DataError(
            "correlation= must be a matrix of real numbers, a fitted semivariogram, 'ar1(0.6)' or "
            f"'estimate', not this {type(C).__name__}."
        ) from None
    if C.shape != (len(used),) * 2:
        hint = f" For an autoregression, write 'ar1({C.item():g})'." if C.shape == () else ""
        raise DataError(
            f"correlation= has shape {C.shape}, but the data have {len(used):,} rows. Give a "
            f"square matrix with a row for each of them, incomplete ones too.{hint}"
        )
    rows = np.flatnonzero(used)
    C = C[rows][:, rows] if sparse.issparse(C) else C[np.ix_(rows, rows)]
    _require_correlations(C, C.data if sparse.issparse(C) else C)
    found = _stored((C + C.T) / 2, rows)
    if not _semidefinite(found):
        raise DataError(
            "correlation= is not positive semi-definite, so no errors can have it. Cutting off "
            "small entries can cause this: keep more of them, or taper them to zero."
        )
    return found


def _require_correlations(C: Any, values: Array) -> None:
    if not np.isfinite(values).all():
        raise DataError("correlation= has missing or infinite entries. Use 0 for no correlation.")
    if np.abs(C.diagonal() - 1).max() > TOLERANCE:
        raise DataError(
            "correlation= must have ones on its diagonal. If it is a covariance, divide its rows "
            "and columns by the standard deviations, and give weights= the inverse variances."
        )
    if abs(C - C.T).max() > TOLERANCE:
        raise DataError("correlation= is not symmetric. Fill in both of its triangles alike.")
    if np.abs(values).max() > 1 + TOLERANCE:
        raise DataError("correlation= has entries outside -1 to 1. Give correlations.")


def _stored(C: Any, rows: Index) -> Correlation:
    from scipy import sparse

    if sparse.issparse(C):
        return Sparse.of("a given sparse matrix", C)
    if np.ptp(rows) == len(rows) - 1 and np.array_equal(C[1:, 1:], C[:-1, :-1]):
        return Stationary.of("a given Toeplitz matrix", C[0] / C[0, 0], rows)
    if np.count_nonzero(C) < C.size / 20:
        return Sparse.of("a given matrix", sparse.csr_array(C))
    return Dense("a given matrix", C)


def _semidefinite(C: Correlation) -> bool:
    """By a banded Cholesky factorization. True also if that would cost too much."""
    from scipy.linalg import LinAlgError, cholesky_banded

    if isinstance(C, Sparse) and C.reach > 100:  # groups or neighbours, in no useful order
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        C = min(C, C.take(reverse_cuthill_mckee(C.matrix(), True)), key=lambda C: C.reach)
    if C.n * float(C.reach) ** 2 > CHEAP or C.n * C.reach > 1e7:
        return True
    band = C.band(C.reach)
    band[0] += TOLERANCE * np.sqrt(C.reach + 1)
    try:
        cholesky_banded(band, lower=True, overwrite_ab=True)
    except LinAlgError:
        return False
    return True

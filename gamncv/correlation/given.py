"""From the `correlation=` of GCCV to a matrix: given, from a semivariogram, or estimated."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gamncv.arrays import Array, Index, Mask
from gamncv.correlation.matrices import (
    Correlation,
    Dense,
    Isotropic,
    Sparse,
    Stationary,
    VariogramModel,
)
from gamncv.errors import DataError, GamError

SPARSEST = 50
"""Times on a grid, for each row. With emptier grids, transforms cost more than they save."""


@dataclass(frozen=True, repr=False, eq=False)
class Field:
    _curve: VariogramModel
    _points: Array
    """(rows, dimensions), NaN for a row without a place."""
    _group: Index
    """Rows of different groups are independent."""
    _label: str

    def _among(self, used: Mask) -> Correlation:
        if len(used) != len(self._points):
            raise DataError(
                f"The semivariogram was made from {len(self._points):,} rows, but the data have "
                f"{len(used):,}. Make it from the frame that is to be fitted."
            )
        points, group = self._points[used], self._group[used]
        if lacking := np.isnan(points).any(axis=1).sum():
            raise DataError(
                f"{lacking:,} rows of the fit have no time, place or group in the semivariogram, "
                "so their correlation is unknown. Remove them from the data, and make it again."
            )
        if (grid := _on_grid(points, group)) is None:
            return Isotropic(self._label, self._curve, points, group)
        t, step, span = grid
        acf = 1 - self._curve(step * np.arange(span)) / self._curve.sill
        return Stationary.of(self._label, acf, t)


def _on_grid(points: Array, group: Index) -> tuple[Index, float, int] | None:
    """Distinct whole times that put groups out of reach of each other, their step, and the span."""
    gaps = np.diff(np.unique(points))
    if points.shape[1] > 1 or not len(gaps) or np.ptp(points) > SPARSEST * len(group) * gaps.min():
        return None
    x = points[:, 0] - points.min()
    step = float(x.max() / np.round(gaps / gaps.min()).sum())
    t = np.round(x / step).astype(np.int64)
    whole, span = np.abs(x / step - t).max() < 1e-6, int(t.max()) + 1
    t += 2 * span * group
    distinct = len(np.unique(t)) == len(t)
    return (t, step, span) if whole and distinct and t.max() < SPARSEST * len(t) else None


LAGS = 5
"""At later lags, what the pilot fit left of the trend would pass for correlation."""
LEAST_PAIRS = 10
"""At each lag."""


def estimate_serial(residuals: Array, t: Index) -> Stationary:
    """C[i, j] = 1 - gamma(|t_i - t_j|) / sill, by non-negative least squares at the first lags.

    The paper does not give its nodes. Here one basis function reaches its sill at each of those
    lags, so that the sill is within sight of the data. The first of them is white noise.
    """
    from scipy.optimize import nnls

    lags, series = np.arange(1, LAGS + 1), np.full(np.ptp(t) + 1, np.nan)
    series[t - t.min()] = residuals / (np.abs(residuals).max() or 1.0)
    squares = [(series[k:] - series[:-k]) ** 2 for k in lags]
    if (fewest := min(np.isfinite(s).sum() for s in squares)) < LEAST_PAIRS:
        raise DataError(
            f"correlation='estimate' needs {LEAST_PAIRS} pairs of complete rows at each lag from 1 "
            f"to {LAGS}, and one lag has {fewest}. Give the correlation, as in 'ar1(0.5)'."
        )
    curve = VariogramModel("nonparametric", 0.0, np.zeros(LAGS - 1), lags[1:].astype(float))
    basis = np.column_stack([np.ones(LAGS), 1 - curve.r(lags[:, None] / curve.ranges)])
    p, _ = nnls(basis, np.array([np.nanmean(s) / 2 for s in squares]))
    curve = replace(curve, nugget=float(p[0]) if p.any() else 1.0, p=p[1:])
    acf = 1 - curve(np.arange(len(series))) / curve.sill
    first = ", ".join(f"{r:z.2f}" for r in acf[1:4])
    label = f"estimated in row order from {LAGS} lags of the semivariogram ({first} at lags 1 to 3)"
    return Stationary.of(label, acf, t)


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


AR1 = re.compile(r"ar\(?1\)?\((?:(?:phi|rho)=)?([-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)\)")


def as_correlation(
    correlation: Any, used: Mask, pilot: Callable[[], Array] | None = None
) -> Correlation:
    """The correlation among the rows that are `used`, a mask over all the rows of the data.

    `correlation` is a dense or sparse matrix, "ar1(0.6)", "estimate", a fitted semivariogram or
    another fit's `Correlation`. Lags count the data's rows, so one that is not used leaves a gap.
    Only "estimate" calls `pilot`, for the residuals of a pilot fit at the used rows.

    >>> import numpy as np
    >>> as_correlation("ar1(0.5)", np.ones(3, bool)).times(np.ones(3)).tolist()
    [1.75, 2.0, 1.75]
    """
    rows = np.flatnonzero(used)
    if isinstance(correlation, Correlation):
        if correlation.n not in (len(used), len(rows)):
            raise DataError(
                f"correlation= is for {correlation.n:,} rows, but this fit uses {len(rows):,} of "
                f"{len(used):,}. Fit to the same rows, or give what that correlation was made from."
            )
        return correlation if correlation.n == len(rows) else correlation.take(rows)
    if isinstance(correlation, Field):
        return correlation._among(used)
    if not isinstance(correlation, str):
        return from_matrix(correlation, used)
    text = "".join(correlation.lower().split())
    if text == "estimate":
        if pilot is None:
            raise GamError("correlation='estimate' does not apply here. Give the correlation.")
        return estimate_serial(pilot(), rows)
    if not (match := AR1.fullmatch(text)):
        raise GamError(
            f"There is no correlation {correlation!r}. Use 'ar1(0.6)' with your own coefficient, "
            "'estimate', a matrix, or a fitted semivariogram."
        )
    if not abs(phi := float(match[1])) < 1:
        raise GamError(
            f"correlation={correlation!r} is not stationary. Use a coefficient strictly between -1 "
            "and 1, or model the changes in the response."
        )
    with np.errstate(under="ignore"):
        acf = phi ** np.arange(np.ptp(rows) + 1)
    return Stationary.of(f"AR(1) in row order, with coefficient {phi:g}", acf, rows)

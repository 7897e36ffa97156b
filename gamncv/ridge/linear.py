"""The generalized ridge regression of Wood (2000, section 2)."""

from typing import Any

import numpy as np

from gamncv.ridge.arguments import numbers
from gamncv.ridge.problem import Ridge
from gamncv.ridge.result import PenalizedFit
from gamncv.steps import announced


def penalized_fit(
    X: Any, y: Any, penalties: Any, *, offset: Any = None, **options: Any
) -> PenalizedFit:
    """Minimize (y - X b)' W (y - X b) + sum(sp_j b' S_j b), and estimate each sp_j.

    Args:
        X: The model matrix, with any intercept among its columns. Rows with gaps are left out.
        y: The response.
        penalties: A list or a dict of the S_j. Each is p x p, or a pair (columns, S) for a
            smaller matrix on a slice or a list of columns.
        offset: Added to X b.

    Keyword Args:
        weights: One for each row, or the n x n matrix W.
        equality: A pair (C, c) for C b = c, or C alone for C b = 0.
        inequality: Likewise (A, a), for A b >= a.
        method: Any of `gam()`'s. The default is "GCV".
        family: Any with one linear predictor. Its deviance then replaces the sum of squares.
        nei: As in `gam()`, in terms of row order. So are `sp`, `gamma`, `scale`, `correlation`
            and `control`.

    >>> import numpy as np
    >>> D = np.diff(np.eye(6), 2, axis=0)
    >>> y = [1.0, 3.0, 2.0, 5.0, 4.0, 7.0]
    >>> fit = penalized_fit(np.eye(6), y, [D.T @ D], equality=(np.eye(6)[0], 0))
    >>> bool(abs(fit.coef[0]) < 1e-12), fit.converged
    (True, True)
    """
    X = numbers(X, "X", (None, None), gaps=True)
    offset = np.zeros(len(X)) if offset is None else numbers(offset, "offset", (len(X),), gaps=True)
    ridge = Ridge.of(y, X.shape[1], penalties, **options)
    estimate = announced(ridge.estimate(X, offset, ridge.sp))
    return PenalizedFit.of(ridge, estimate, X @ ridge.coefficients(estimate) + offset)

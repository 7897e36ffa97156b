"""Where the argument `correlation` becomes an object."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np

from gamncv.arrays import Array, Mask
from gamncv.correlation import serial
from gamncv.correlation.field import Field
from gamncv.correlation.given import from_matrix
from gamncv.correlation.matrices import Correlation, Stationary
from gamncv.errors import DataError, GamError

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
        return serial.estimate(pilot(), rows)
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

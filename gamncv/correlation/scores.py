"""The three GCCV scores of a linear smoother S, under errors with correlation C.

Each is n RSS / (n - gamma tau)², and they differ in the degrees of freedom tau. The residuals
(I - S) e have E RSS = sigma² tr[(I - S) C (I - S)'] = sigma² (n - tr[2 S C - S C S']), which gives
the first. The other two stand to it as tr[S] and tr[S S'] stand to tr[2 S - S S'].

In the paper's equations 7 to 9 the square encloses the sum of the residuals. It belongs on each
residual and on the denominator: only then is GCCV2 with C = I equal to GCV, as the paper says.
"""

from typing import Any, NamedTuple

import numpy as np

VARIANTS = {"GCCV1": (2.0, -1.0), "GCCV2": (1.0, 0.0), "GCCV3": (0.0, 1.0)}
"""The multiples of tr[S C] and of tr[S C S'] that make tau."""


class GCCVScore(NamedTuple):
    """A score and its partial derivatives: numbers, or arrays if the arguments were."""

    value: Any
    d_rss: Any
    d_SC: Any
    d_SCS: Any


def degrees_of_freedom(variant: str, SC: Any, SCS: Any) -> Any:
    """tau, from the traces of S C and S C S'.

    >>> degrees_of_freedom("GCCV1", 5.0, 4.0)
    6.0
    """
    a, b = VARIANTS[variant]
    return a * SC + b * SCS


def gccv(variant: str, rss: Any, n: float, SC: Any, SCS: Any, gamma: float = 1.0) -> GCCVScore:
    """n RSS / (n - gamma tau)², which is NaN where no degrees of freedom are left.

    >>> float(gccv("GCCV2", 32.0, 10, 2.0, 1.5).value)
    5.0
    """
    a, b = VARIANTS[variant]
    left = n - gamma * degrees_of_freedom(variant, SC, SCS)
    left = np.where(left > 0, left, np.nan)
    d_rss = n / left**2
    d_tau = 2 * gamma * rss * d_rss / left
    return GCCVScore(rss * d_rss, d_rss, a * d_tau, b * d_tau)

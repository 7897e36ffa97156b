"""bs="cp": the cyclic P-spline."""

from dataclasses import dataclass

import numpy as np

from gamncv.smooths import checks, cubic, de_boor
from gamncv.smooths.basis import Expansion, Knots, Penalty
from gamncv.smooths.p_spline import PSpline
from gamncv.table import Table


@dataclass(frozen=True)
class CyclicPSpline(PSpline):
    """k B-splines wrapped round a period, whose differences wrap round too.

    Two knots from the user are the ends of the period. Without them the least and greatest values
    in the data are joined: for hours 0 to 23, give [0, 24].
    """

    periodic = True

    def learn(self, table: Table, knots: Knots) -> Expansion:
        (name,), (q, order), k = self.variables, self._orders(), self._size()
        span, given = checks.span(self.term, name, table), checks.given_knots(name, knots)
        if given is None or len(given) == 2:
            start, end = span if given is None else np.sort(given)
            x = np.linspace(start, end, k + 1)
        else:
            x = cubic.checked_knots(self.term, name, given, k, " (or the period's 2 ends)", spare=1)
        de_boor.require_covered(self, x[0], x[-1], span)

        period = x[-1] - x[0]
        t = np.r_[x[-q - 1 : -1] - period, x, x[1 : q + 1] + period]
        wrap = np.eye(k)[np.arange(k + q) % k]  # the last q B-splines are the first q again
        functions = de_boor.splines(name, t, q, periodic=True) @ wrap
        D = np.linalg.matrix_power(np.roll(np.eye(k), 1, axis=1) - np.eye(k), order)
        null_dim = min(order, 1)
        return Expansion(functions, (Penalty("", D.T @ D, k - null_dim),), k, null_dim)

"""bs="cc": the cyclic cubic regression spline."""

from dataclasses import dataclass

import numpy as np

from gamncv.arrays import Array
from gamncv.errors import FormulaError, warn
from gamncv.smooths import checks, cubic
from gamncv.smooths.basis import Basis, Expansion, Knots, Penalty
from gamncv.table import Table

DEFAULT_K, LEAST_K = 10, 4


@dataclass(frozen=True)
class CyclicCubic(Basis):
    """A periodic cubic spline on k knots, of which the last is the first again.

    The coefficients are its values at the first k - 1 knots, and the penalty is the integral of
    f''^2 over a period. Two knots from the user are the ends of the period. Without them the
    least and greatest values in the data are joined: for hours 0 to 23, give [0, 24].
    """

    cardinal = True

    def __post_init__(self) -> None:
        cubic.check_settings(self.term, "cc", self.variables, self.order)

    def learn(self, table: Table, knots: Knots) -> Expansion:
        k = checks.basis_size(self.term, self.k, default=DEFAULT_K, least=LEAST_K)
        x = self._knots(table, knots, k)

        wrap = np.eye(k - 1)[np.r_[: k - 1, 0]]  # copies the first knot's value to the last
        B, D = (wrap.T @ matrix @ wrap for matrix in cubic.continuity(x))
        delta = np.linalg.solve(B, D)
        functions = cubic.spline(self.variables[0], x, wrap, wrap @ delta, periodic=True)
        return Expansion(functions, (Penalty("", D.T @ delta, k - 2),), size=k - 1, null_dim=1)

    def _knots(self, table: Table, knots: Knots, k: int) -> Array:
        (name,) = self.variables
        values = checks.distinct_rows(self.term, self.variables, table)
        given = checks.given_knots(name, knots)
        if given is not None:
            if len(given) != 2:
                return cubic.checked_knots(self.term, name, given, k, " (or the period's 2 ends)")
            start, end = np.sort(given)
            self._check_period(start, end, *table.range(name))
            values = cubic.WithValue(cubic.WithValue(values, start), end)
        checks.require_distinct(self.term, self.variables, len(values), k, LEAST_K)
        return cubic.quantile_knots(values, k)

    def _check_period(self, start: float, end: float, low: float, high: float) -> None:
        if start == end:
            raise FormulaError(
                f"Both knots for {self.term} are {start:g}. Give the two ends of the period."
            )
        if low < start or high > end:
            warn(
                f"'{self.variables[0]}' goes beyond its knots [{start:g}, {end:g}], so the period "
                f"of {self.term} is widened to [{min(low, start):g}, {max(high, end):g}]. "
                "To keep the period, wrap the values into it first."
            )

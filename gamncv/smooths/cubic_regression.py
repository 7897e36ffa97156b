"""bs="cr": the cubic regression spline."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from gamncv.smooths import checks, cubic
from gamncv.smooths.basis import Basis, Expansion, Knots, Penalty
from gamncv.table import Table

DEFAULT_K, LEAST_K = 10, 3


@dataclass(frozen=True)
class CubicRegression(Basis):
    """A natural cubic spline, given by its values at k knots and linear beyond them.

    The penalty is the integral of f''^2, which leaves straight lines alone.
    """

    cardinal = True
    bs: ClassVar[str] = "cr"

    def __post_init__(self) -> None:
        cubic.check_settings(self.term, self.bs, self.variables, self.order)

    def learn(self, table: Table, knots: Knots) -> Expansion:
        (name,) = self.variables
        k = checks.basis_size(self.term, self.k, default=DEFAULT_K, least=LEAST_K)
        values = checks.distinct_rows(self.term, self.variables, table)
        given = checks.given_knots(name, knots)
        if given is None:
            checks.require_distinct(self.term, self.variables, len(values), k, LEAST_K)
            x = cubic.quantile_knots(values, k)
        else:
            x = cubic.checked_knots(self.term, name, given, k)

        B, D = cubic.continuity(x)
        delta = np.zeros((k, k))  # "natural": no curvature at the end knots
        delta[1:-1] = np.linalg.solve(B[1:-1, 1:-1], D[1:-1])
        functions = cubic.spline(name, x, np.eye(k), delta, periodic=False)
        return Expansion(functions, (Penalty("", D.T @ delta, k - 2),), size=k, null_dim=2)

"""bs="ps": the P-spline (Eilers and Marx 1996, Statistical Science 11, 89-121)."""

from dataclasses import dataclass

import numpy as np

from gamncv.smooths import checks, de_boor
from gamncv.smooths.basis import Basis, Expansion, Knots, Penalty
from gamncv.table import Table

DEFAULT_K = 10


@dataclass(frozen=True)
class PSpline(Basis):
    """With m=c(m1, m2), B-splines of degree m1 + 1 whose coefficients' differences of order m2
    are penalized. One m serves as both. The penalty fills any gaps, so k may exceed the data."""

    def __post_init__(self) -> None:
        _ = self._orders()

    def _orders(self) -> tuple[int, int]:
        """The degree, and the order of the differences."""
        m1, m2 = self.settings(2, 2)
        m1, m2 = de_boor.whole_orders(self, (m1, m1 if len(self.m) == 1 else m2))
        return m1 + 1, m2

    def _size(self) -> int:
        least = max(self._orders()) + 1
        return checks.basis_size(self.term, self.k, default=max(DEFAULT_K, least), least=least)

    def learn(self, table: Table, knots: Knots) -> Expansion:
        (name,), (q, order), k = self.variables, self._orders(), self._size()
        span = checks.span(self.term, name, table)
        t = de_boor.placed_knots(self, checks.given_knots(name, knots), span, k, q)
        D = np.diff(np.eye(k), order, axis=0)
        penalty = Penalty("", D.T @ D, k - order)
        return Expansion(de_boor.splines(name, t, q), (penalty,), size=k, null_dim=order)

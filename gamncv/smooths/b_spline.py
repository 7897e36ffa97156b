"""bs="bs": B-splines with derivative penalties (Wood 2017, Stat. Comput. 27, 985-989)."""

from dataclasses import dataclass

import numpy as np

from gamncv.arrays import Array
from gamncv.errors import FormulaError
from gamncv.smooths import checks, de_boor
from gamncv.smooths.basis import Basis, Expansion, Knots, Penalty
from gamncv.table import Table

DEFAULT_K = 10


@dataclass(frozen=True)
class BSpline(Basis):
    """With m=c(q, m2, ...), B-splines of degree q, and for each further entry a penalty on the
    integral of the squared derivative of that order. One m means c(m, m - 1).

    The penalty covers the range of the knots, so wide knots make it govern extrapolation too. Of
    four knots, the outer two give that range, and the rest are spread between the inner two.
    """

    def __post_init__(self) -> None:
        q, *orders = self._orders()
        if max(orders) > q or len(set(orders)) < len(orders):
            raise FormulaError(
                f"In {self.term}, m gives the degree, {q}, and then the derivatives to penalize, "
                f"which must differ and be of order {q} at most. Change {self.m!r}."
            )

    def _orders(self) -> tuple[int, ...]:
        q, first = (*self.m, None, None)[:2]
        if q is None:
            q = 3 if first is None else first + 1
        first = max(q - 1, 0) if first is None else first
        return de_boor.whole_orders(self, (q, first, *(-1 if m is None else m for m in self.m[2:])))

    def learn(self, table: Table, knots: Knots) -> Expansion:
        (name,), (q, *orders) = self.variables, self._orders()
        least = max(q + 1, 2)
        k = checks.basis_size(self.term, self.k, default=max(DEFAULT_K, least), least=least)
        span, given = checks.span(self.term, name, table), checks.given_knots(name, knots)
        if given is not None and len(given) == 4 < k + q + 1:
            given = _from_four(np.sort(given), k, q)
        t = de_boor.placed_knots(self, given, span, k, q)
        penalties = tuple(Penalty("", _integral(t, q, order), k - order) for order in orders)
        if np.unique(t[q + 1 : k], return_counts=True)[1].max(initial=0) > q + 1 - max(orders):
            raise FormulaError(
                f"The knots of {self.term} repeat, which breaks the derivative that is penalized. "
                "Make the inner ones distinct."
            )
        return Expansion(de_boor.splines(name, t, q), penalties, size=k, null_dim=min(orders))


def _from_four(given: Array, k: int, q: int) -> Array:
    start, low, high, end = given
    outer = np.arange(q + 1) * (end - start) / (k - q)
    return np.r_[start - outer[::-1], np.linspace(low, high, k - q - 1), end + outer]


def _integral(t: Array, q: int, order: int) -> Array:
    """Of the products of the derivatives, by a Gauss rule that is exact between two knots."""
    nodes, weights = np.polynomial.legendre.leggauss(q - order + 1)
    t = t - t[q]  # so that nodes far from zero keep their digits
    x = de_boor.breaks(t, q)
    half = np.diff(x)[:, None] / 2
    root = de_boor.derivatives(t, q, (x[:-1, None] + half * (1 + nodes)).ravel(), order)
    root *= np.sqrt(half * weights).reshape(-1, 1)
    return root.T @ root

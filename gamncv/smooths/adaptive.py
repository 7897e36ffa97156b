"""bs="ad": a spline whose smoothness varies from place to place (Wood 2011, JRSS B 73, 3-36)."""

from dataclasses import dataclass, replace
from math import prod

import numpy as np

from gamncv.arrays import Array
from gamncv.data.table import Table
from gamncv.errors import FormulaError
from gamncv.runtime import require_room
from gamncv.smooths.b_splines import CyclicPSpline, PSpline
from gamncv.smooths.basis import Basis, Expansion, Knots, Penalty
from gamncv.smooths.cubic import CubicRegression, CyclicCubic
from gamncv.smooths.tensor import Products

SPLINES: dict[str, type[Basis]] = {
    "ps": PSpline,
    "cp": CyclicPSpline,
    "cr": CubicRegression,
    "cc": CyclicCubic,
}
DEFAULTS = {1: (40, 5), 2: (15, 3)}
"""k and m for each variable, by the number of variables."""
NEGLIGIBLE = 1e-12


@dataclass(frozen=True)
class Adaptive(Basis):
    """Each squared second difference of the coefficients has its own weight. The weights are in
    turn a spline of m terms in each variable, whose coefficients are the smoothing parameters.
    """

    extras = ("bs",)

    def __post_init__(self) -> None:
        if len(self.variables) > 2:
            raise FormulaError(f"In {self.term}, bs='ad' takes one or two variables. Use bs='tp'.")
        if str(self.xt.get("bs", "ps")) not in SPLINES:
            raise FormulaError(f"In {self.term}, xt's bs must be one of {', '.join(SPLINES)}.")
        _ = self._counts()

    def _counts(self) -> tuple[int, ...]:
        d = len(self.variables)
        m = self.settings(*[DEFAULTS[d][1]] * d)
        m = m[:1] * d if len(self.m) == 1 else m
        if any(count < 0 or count % 1 for count in m):
            raise FormulaError(f"In {self.term}, m must be positive and whole, not {self.m!r}.")
        if d == 2 and min(m) < 3 and max(m) > 1:
            raise FormulaError(
                f"In {self.term}, m={self.m!r} is not available. Use 3 or more for each variable, "
                "or m=1 for a single penalty."
            )
        return tuple(max(int(count), 1) for count in m)

    def learn(self, table: Table, knots: Knots) -> Expansion:
        k = DEFAULTS[len(self.variables)][0] if self.k is None else self.k
        spline = SPLINES[self.xt.get("bs", "ps")]
        margins = [spline(self.term, (name,), k).learn(table, knots) for name in self.variables]
        return self._curve(*margins) if len(margins) == 1 else self._surface(*margins)

    def _curve(self, spline: Expansion) -> Expansion:
        (m,), k = self._counts(), spline.size
        if m == 1:
            return spline
        self._require_coarser(m, k - 2)
        u = np.arange(1, k - 1) / k
        if m == 2:
            V = np.column_stack([np.ones(k - 2), u])
        else:
            kind = CyclicPSpline if self.xt.get("bs") in ("cp", "cc") else PSpline
            V = self._weights(kind, u, m, order=min(m - 2, 2))
        D = np.diff(np.eye(k), 2, axis=0)
        penalties = tuple(Penalty("", (D.T * v) @ D, int(np.count_nonzero(v))) for v in V.T)
        return replace(spline, penalties=penalties, null_dim=2)

    def _surface(self, first: Expansion, second: Expansion) -> Expansion:
        """The penalty is a thin plate's, f_xx^2 + 2 f_xz^2 + f_zz^2, on the coefficients' grid."""
        counts, k = self._counts(), first.size
        require_room(self.term, k * k)
        self._require_coarser(prod(counts), k * k - 2)
        same, inner = np.eye(k), slice(1, -1)
        curvature, slope = np.diff(same, 2, axis=0), (same[2:] - same[:-2]) / 2
        D = np.vstack(
            [np.kron(curvature, same), np.kron(same, curvature), np.kron(slope, slope) * 2**0.5]
        )
        V = np.ones((len(D), 1))
        if counts != (1, 1):
            # As in mgcv, m and the order of the penalties take the second variable first.
            B, A = (self._weights(PSpline, np.arange(k * 1.0), m, order=1) for m in counts)
            places = (A[inner], B), (A, B[inner]), (A[inner], B[inner])
            V = np.vstack(
                [np.einsum("ia,jb->ijba", *at).reshape(-1, prod(counts)) for at in places]
            )
        penalties = tuple(
            Penalty("", (D.T * v) @ D, int(np.linalg.matrix_rank(D[v > 0]))) for v in V.T
        )
        return Expansion(Products((first.functions, second.functions)), penalties, k * k, 3)

    def _weights(self, kind: type[PSpline], u: Array, m: int, order: int) -> Array:
        """m B-splines at the places u, exactly zero where only rounding says otherwise."""
        basis = kind(self.term, ("u",), m, (order,))
        V = basis.learn(Table({"u": u}, len(u)), {}).functions({"u": u})
        return np.where(V > NEGLIGIBLE, V, 0)

    def _require_coarser(self, penalties: int, differences: int) -> None:
        if penalties >= differences:
            raise FormulaError(
                f"{self.term} has {penalties} penalties, too many for its k. Lower m or raise k."
            )

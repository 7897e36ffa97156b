"""bs="tp": the thin plate regression spline (Wood 2003, JRSS B 65, 95-114)."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gamncv.arrays import Array
from gamncv.errors import FormulaError, warn
from gamncv.smooths.low_rank import LowRank
from gamncv.smooths.radial import Polyharmonic, constant

DEFAULT_RANKS = (8, 27, 100)
"""Penalized functions by default, for one, two, and three or more variables."""


@dataclass(frozen=True)
class ThinPlate(LowRank):
    """The best rank k approximation to a thin plate spline with a knot at every distinct row.

    The penalty is the integral of the squared derivatives of order m, which leaves alone the
    polynomials of degree below m.
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.m[1:] == (0,):
            raise FormulaError(
                f"In {self.term}, mgcv's m=c(m, 0) is not available in gamncv. The nearest is "
                "select=True, or bs='ts', which penalize the null space instead of dropping it."
            )
        _ = self.order

    def _truncated(
        self, multiply: Callable[[Array], Array], T: Array, k: int
    ) -> tuple[Array, Array, Array]:
        delta, E_delta, S = super()._truncated(multiply, T, k)
        return delta, E_delta, S / constant(self._order(), len(self.variables))

    def _order(self) -> int:
        """The spline exists only if 2m > d."""
        d, m = len(self.variables), self.order
        return m if m is not None and 2 * m > d else (d + 1) // 2 + 1

    def _kernel(self) -> Polyharmonic:
        m = self._order()
        if self.order not in (None, m):
            warn(f"m={self.order} is too small for {self.term}, so m={m} is used.")
        return Polyharmonic(m, 2 * m - len(self.variables))

    def _default_k(self, M: int) -> int:
        return M + DEFAULT_RANKS[min(len(self.variables), 3) - 1]

    def _sorting_origin(self, centre: Array) -> Array:
        return centre

    def _null_space(self, A: Array) -> Array:
        """By reflecting each row of A onto its last free column."""
        Z = np.eye(A.shape[1])
        for row in A:
            u = row @ Z
            u[-1] += np.copysign(np.linalg.norm(u), u[-1])
            Z = (Z - np.outer(Z @ u, 2 * u / (u @ u)))[:, :-1]
        return Z

    def _column_sizes(self, mean: Callable[[int], Array], n: int) -> Array:
        return np.sqrt(mean(2))

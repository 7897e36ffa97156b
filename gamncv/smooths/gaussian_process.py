"""bs="gp": a low rank Gaussian process (Kammann and Wand 2003, Applied Statistics 52, 1-18)."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from gamncv.arrays import Array
from gamncv.errors import FormulaError
from gamncv.smooths.eigen import dominant_eigenvectors
from gamncv.smooths.low_rank import LowRank
from gamncv.smooths.radial import distances, monomials

SPHERICAL, POWER_EXPONENTIAL = 1, 2
MATERN = {3: (1, 1), 4: (1 / 3, 1, 1), 5: (1 / 15, 2 / 5, 1, 1)}
"""For smoothness 1.5, 2.5 and 3.5, the polynomial in r that multiplies exp(-r)."""


@dataclass(frozen=True)
class Correlation:
    """A function of r, the distance over the range."""

    kind: int
    """Negative for a stationary process, which has no linear trend."""
    range: float
    power: float

    def __call__(self, x: Array, knots: Array) -> Array:
        r = distances(x, knots) / self.range
        if abs(self.kind) == SPHERICAL:
            r = np.minimum(r, 1)
            return 1 - r * (1.5 - 0.5 * r * r)
        if abs(self.kind) == POWER_EXPONENTIAL:
            return np.exp(-(r**self.power))
        return np.exp(-r) * np.polyval(MATERN[abs(self.kind)], r)

    def trend(self, x: Array) -> Array:
        return monomials(x, 1 if self.kind < 0 else 2)

    def among(self, knots: Array) -> "Correlation":
        if self.range > 0:
            return self
        return replace(self, range=float(distances(knots, knots).max()))


@dataclass(frozen=True)
class GaussianProcess(LowRank):
    """m=c(type, range, power) picks the correlation: 1 spherical, 2 power exponential, 3 to 5
    Matern. The range is not estimated: by default it is the greatest distance between knots.
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        _ = self._kernel()

    def _kernel(self) -> Correlation:
        kind, reach, power = self.settings(3, -1, 1)
        if abs(kind) not in (SPHERICAL, POWER_EXPONENTIAL, *MATERN):
            raise FormulaError(
                f"In {self.term}, bs='gp' has no correlation of type {kind:g}. Start m with 1 "
                "(spherical), 2 (power exponential) or 3 to 5 (Matern), negated for no trend."
            )
        if not (0 < power <= 2 if abs(kind) == POWER_EXPONENTIAL else power == 1):
            raise FormulaError(
                f"In {self.term}, the third entry of m is the power of correlation type 2 alone, "
                f"above 0 and at most 2. Change or remove it in {self.m!r}."
            )
        return Correlation(int(kind), reach, power)

    def _default_k(self, M: int) -> int:
        return super()._default_k(len(self.variables) + 1)  # with or without the trend

    def _fewest_knots(self, k: int, M: int) -> int:
        return max(k - M, 2)

    def _truncated(
        self, multiply: Callable[[Array], Array], T: Array, k: int
    ) -> tuple[Array, Array, Array]:
        """A correlation is positive definite, so delta needs no constraint."""
        n, M = T.shape
        if n == k - M:
            return np.eye(n), (E := multiply(np.eye(n))), E
        U, EU = dominant_eigenvectors(multiply, n, k - M)
        values = np.sum(U * EU, axis=0)
        # Those of a very smooth process soon fall to rounding error, of either sign.
        return U, EU, np.diag(np.maximum(values, np.finfo(float).eps * values[0]))

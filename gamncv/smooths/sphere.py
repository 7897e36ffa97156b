"""bs="sos": splines on the sphere (Wahba 1981, SIAM J. Sci. Stat. Comput. 2, 5-16)."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import spence, xlogy

from gamncv.arrays import Array
from gamncv.errors import FormulaError, warn
from gamncv.smooths.low_rank import LowRank
from gamncv.smooths.radial import distances, monomials
from gamncv.table import Table

DEFAULT_K = 50
ORDERS = range(-2, 5)


@dataclass(frozen=True)
class Spherical:
    """A function of the chord between two points, given by latitude and longitude in degrees."""

    m: int

    def __call__(self, x: Array, knots: Array) -> Array:
        chord = distances(_in_space(x), _in_space(knots))
        if self.m == -2:
            return -chord
        if self.m == -1:
            return np.asarray(xlogy(chord**2, chord) / (8 * np.pi))
        if self.m == 0:
            return np.asarray(1 - np.pi**2 / 6 + spence(chord**2 / 4))
        return _wahba(chord, self.m) - 1 / (self.m + 1)

    def trend(self, x: Array) -> Array:
        return monomials(_in_space(x), 2 if self.m == -1 else 1)

    def among(self, knots: Array) -> "Spherical":
        return self


@dataclass(frozen=True)
class Sphere(LowRank):
    """A smooth of latitude and longitude, in that order, with no seam and no special poles.

    m = 0 penalizes the squared Laplacian, and 1 to 4 are Wahba's ever smoother pseudo-splines.
    -1 and -2 are Duchon splines of the surrounding space, on second and first derivatives.
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        if len(self.variables) != 2:
            raise FormulaError(
                f"In {self.term}, bs='sos' takes two variables, latitude and longitude in degrees. "
                "In a tensor product, group them with d, as in d=c(2, 1)."
            )
        if self.settings(0)[0] not in ORDERS:
            raise FormulaError(
                f"In {self.term}, bs='sos' takes a whole number m from -2 to 4, not {self.m!r}."
            )

    def _kernel(self) -> Spherical:
        return Spherical(int(self.settings(0)[0]))

    def _default_k(self, M: int) -> int:
        return DEFAULT_K

    def _centre(self, table: Table) -> Array:
        low, high = table.range(self.variables[0])
        if low < -90 or high > 90:
            warn(
                f"{self.term} takes '{self.variables[0]}' as latitude, but it runs from {low:g} to "
                f"{high:g}. Put latitude first, in degrees from -90 to 90."
            )
        return np.zeros(2)

    def _column_sizes(self, mean: Callable[[int], Array], n: int) -> Array:
        """Standard deviations, but for the constant."""
        variances = (mean(2) - mean(1) ** 2) * n / (n - 1)
        return np.sqrt(np.where(variances > 0, variances, 1))


def _in_space(degrees: Array) -> Array:
    latitude, longitude = np.radians(degrees).T
    ring = np.cos(latitude)
    return np.column_stack([ring * np.sin(longitude), ring * np.cos(longitude), np.sin(latitude)])


def _wahba(chord: Array, m: int) -> Array:
    """q_m, the integral of u^m / sqrt(u^2 + c^2 (1 - u)) over [0, 1], by parts from q_0 and q_1."""
    c2 = chord**2
    before = np.log1p(2 / np.maximum(chord, np.finfo(float).eps ** 2))
    q = 1 - chord + c2 * before / 2
    for j in range(2, m + 1):
        before, q = q, (1 + c2 * ((j - 0.5) * q - (j - 1) * before)) / j
    return q

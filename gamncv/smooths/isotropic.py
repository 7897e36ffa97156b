"""Isotropic smooths: thin plate and Duchon splines, Gaussian processes, splines on the sphere."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import spence, xlogy

from gamncv.arrays import Array
from gamncv.data.table import Table
from gamncv.errors import FormulaError, warn
from gamncv.smooths.basis import Basis, Expansion, Knots
from gamncv.smooths.checks import Options
from gamncv.smooths.radial import (
    KernelMatrix,
    LowRank,
    Polyharmonic,
    constant,
    distances,
    monomials,
)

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
        _ = self.order

    def settings(self, *defaults: float) -> tuple[float, ...]:
        """m=c(m, 0) leaves the polynomials out of the basis."""
        plain = replace(self, m=self.m[:1]) if self.m[1:] == (0,) else self
        return LowRank.settings(plain, *defaults)

    def learn(self, table: Table, knots: Knots) -> Expansion:
        found = super().learn(table, knots)
        if self.m[1:] != (0,):
            return found
        # As in mgcv, what is left is centred by taking away each column's mean.
        means, M = table.mean(found.functions), np.eye(found.size)[:, : -found.null_dim]
        M[-found.null_dim] = -means[: -found.null_dim] / means[-found.null_dim]
        return replace(found.reparameterized(M), centred=False)

    def _truncated(self, E: KernelMatrix, T: Array, k: int) -> tuple[Array, Array, Array]:
        delta, E_delta, S = super()._truncated(E, T, k)
        return delta, E_delta, S / constant(self._order(), len(self.variables))

    def _order(self) -> int:
        """The spline exists only if 2m > d."""
        d, m = len(self.variables), self.order
        return m if m is not None and 2 * m > d else (d + 1) // 2 + 1

    def _kernel(self) -> Polyharmonic:
        m = self._order()
        if self.order not in (None, m):
            warn(f"m={self.order} is too small for {self.term}, so m={m} is used. Leave m out.")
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


@dataclass(frozen=True)
class Duchon(LowRank):
    """With m=c(m, s), derivatives of order m are penalized, and frequency w has weight |w|^2s.

    s = 0 is the thin plate spline. A greater s lets m, and so the null space, stay small in many
    dimensions: m=c(1, 0.5) in two leaves only the constant unpenalized.
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        m, s = self.settings(2, 0)
        self.check_order(m)
        if m < 1 or m % 1 or 2 * s % 1:
            raise FormulaError(
                f"In {self.term}, bs='ds' takes m=c(m, s), a positive whole number and a multiple "
                f"of 0.5, not {self.m!r}."
            )

    def _kernel(self) -> Polyharmonic:
        """The spline exists if |s| < d/2, and is continuous if m + s > d/2."""
        d, (m, asked) = len(self.variables), self.settings(2, 0)
        s = min(max(asked, (1 - d) / 2, (d + 1) / 2 - m), (d - 1) / 2)
        if s != asked:
            warn(
                f"{self.term} has no continuous spline with m=c({m:g}, {asked:g}): s={s:g} is "
                f"used. Write m=c({m:g}, {s:g})."
            )
        power = int(2 * (m + s)) - d
        return Polyharmonic(int(m), power, 1 if power % 2 else 0.5)  # log r, not log r^2


SPHERICAL, POWER_EXPONENTIAL = 1, 2
MATERN = {3: (1, 1), 4: (1 / 3, 1, 1), 5: (1 / 15, 2 / 5, 1, 1)}
"""For smoothness 1.5, 2.5 and 3.5, the polynomial in r that multiplies exp(-r)."""


@dataclass(frozen=True)
class CorrelationKernel:
    """A function of r, the distance over the range."""

    kind: int
    """Negative for a stationary process, which has no linear trend."""
    range: float
    power: float

    stationary = True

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

    def among(self, knots: Array) -> "CorrelationKernel":
        if self.range > 0:
            return self
        blocks = np.array_split(knots, 1 + len(knots) // 500)
        return replace(self, range=max(float(distances(some, knots).max()) for some in blocks))


@dataclass(frozen=True)
class GaussianProcess(LowRank):
    """m=c(type, range, power) picks the correlation: 1 spherical, 2 power exponential, 3 to 5
    Matern. The range is not estimated: by default it is the greatest distance between knots.
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        _ = self._kernel()

    def _kernel(self) -> CorrelationKernel:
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
        return CorrelationKernel(int(kind), reach, power)

    def _default_k(self, M: int) -> int:
        return super()._default_k(len(self.variables) + 1)  # with or without the trend

    def _fewest_knots(self, k: int, M: int) -> int:
        return max(k - M, 2)

    def _truncated(self, E: KernelMatrix, T: Array, k: int) -> tuple[Array, Array, Array]:
        """A correlation is positive definite, so delta needs no constraint."""
        n, M = T.shape
        U, EU = E.truncated(k - M)
        if n == k - M:
            return U, EU, EU
        values = np.sum(U * EU, axis=0)
        # Those of a very smooth process soon fall to rounding error, of either sign.
        return U, EU, np.diag(np.maximum(values, np.finfo(float).eps * values[0]))


DEFAULT_K = 50
ORDERS = range(-2, 5)


@dataclass(frozen=True)
class Spherical:
    """A function of the chord between two points, given by latitude and longitude in degrees."""

    m: int

    stationary = False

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


def stretched(basis: Basis, options: Options) -> Basis:
    """With the factors that `anisotropic` lists. TRUE leaves them at 1, for a search to replace."""
    d, given = len(basis.variables), options.values.get("anisotropic")
    if given is None or given is False:
        return basis
    if d == 1 or not isinstance(basis, LowRank) or isinstance(basis, Sphere):
        raise FormulaError(
            f"{basis.term} cannot be anisotropic: that takes two or more variables, and bs='tp', "
            "'ts', 'ds' or 'gp'. A te() term also gives each variable its own smoothness."
        )
    factors = (1.0,) * d if given is True else options.numbers("anisotropic")
    if len(factors) != d or not all(factor is not None and factor > 0 for factor in factors):
        raise options.invalid("anisotropic", "TRUE, or a positive factor for each variable")
    return replace(basis, stretch=tuple(map(float, factors)))

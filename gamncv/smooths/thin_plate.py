"""bs="tp": the thin plate regression spline (Wood 2003, JRSS B 65, 95-114)."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from math import comb

import numpy as np

from gamncv.arrays import Array
from gamncv.errors import DataError, FormulaError, warn
from gamncv.smooths import checks, radial
from gamncv.smooths.basis import Basis, Expansion, Functions, Knots, Penalty
from gamncv.smooths.eigen import dominant_eigenvectors
from gamncv.smooths.piecewise import Piecewise
from gamncv.smooths.products import symmetric_times, times
from gamncv.smooths.subsample import MAX_KNOTS, MAX_SORTED, choose_knots
from gamncv.table import Distinct, Table, stack

DEFAULT_RANKS = (8, 27, 100)
"""Penalized functions by default, for one, two, and three or more variables."""
MAX_REMEMBERED = 2**20
"""The most values, 8 MB of them, that a basis keeps to save working them out on every pass."""


@dataclass(frozen=True)
class ThinPlate(Basis):
    """The best rank k approximation to a thin plate spline with a knot at every distinct row.

    The full spline is E delta + T alpha at the knots, subject to T' delta = 0, with penalty
    delta' E delta: E holds the kernel, and T the M monomials of degree below m. Here delta is
    confined to the k dominant eigenvectors U of E, as delta = U Z beta with T' U Z = 0.
    """

    def __post_init__(self) -> None:
        _ = self.order

    def learn(self, table: Table, knots: Knots) -> Expansion:
        d, m = len(self.variables), self._order()
        M = comb(m + d - 1, d)
        default = M + DEFAULT_RANKS[min(d, 3) - 1]
        k = checks.basis_size(self.term, self.k, default=default, least=M + 1)
        distinct = checks.distinct_rows(self.term, self.variables, table)
        count = len(distinct)
        if d > 1 and count <= MAX_SORTED:
            distinct = distinct[np.arange(count)]  # fetched once, to serve twice
        # Extended precision, as in R: the last digits decide how `choose_knots` sorts the rows.
        centre = table.mean(lambda block: stack(block, self.variables).astype(np.longdouble))
        centre = centre.astype(float)
        given = any(name in knots for name in self.variables)
        x = self._given_knots(knots, k) if given else self._knots(distinct, centre, k, M + 1)
        T = self._monomials(x - centre, m)

        multiply = _kernel_product(x - centre, m)
        if len(x) == k:
            U, EU = np.eye(k), multiply(np.eye(k))
        else:
            U, EU = dominant_eigenvectors(multiply, len(x), k)
        Z = np.pad(_null_space(T.T @ U), ((0, 0), (0, M)))
        delta, E_delta, alpha = times(U, Z), times(EU, Z), np.eye(k)[-M:]
        at_knots = E_delta + T @ alpha

        functions: Functions
        if d == 1:
            functions = self._on_line(centre, x, m, delta, alpha)
        else:
            spline = radial.Radial(self.variables, m, centre, x - centre, delta, alpha, x, at_knots)
            few = len(x) < count <= min(MAX_REMEMBERED // k, MAX_SORTED)
            functions = spline.remembering(distinct[np.arange(count)]) if few else spline

        if d > 1 and count > MAX_SORTED and not given:
            # These knots are not mgcv's, so neither is the scale of sp: their sample will do.
            mean_square = np.mean(at_knots**2, axis=0)
        else:
            mean_square = table.mean(lambda block: functions(block) ** 2)
        S = delta.T @ E_delta / radial.constant(m, d)
        raw = Expansion(functions, (Penalty("", S, k - M),), size=k, null_dim=M)
        return raw.reparameterized(np.diag(mean_square**-0.5))

    def _order(self) -> int:
        """The order m of the penalized derivatives. The spline exists only if 2m > d."""
        d = len(self.variables)
        if self.order is not None and 2 * self.order > d:
            return self.order
        default = (d + 1) // 2 + 1
        if self.order is not None:
            warn(f"m={self.order} is too small for {self.term}, so m={default} is used.")
        return default

    def _knots(self, distinct: Distinct, centre: Array, k: int, least: int) -> Array:
        """The knots, in lexicographic order."""
        checks.require_distinct(self.term, self.variables, len(distinct), k, least)
        if k > MAX_KNOTS:
            raise FormulaError(
                f"{self.term} has k={k}, but a thin plate basis places at most {MAX_KNOTS} knots. "
                f"Use k={MAX_KNOTS} or less, or give the knots."
            )
        return choose_knots(distinct, centre)

    def _given_knots(self, knots: Knots, k: int) -> Array:
        given = [checks.given_knots(name, knots) for name in self.variables]
        columns = [column for column in given if column is not None]
        if len(columns) < len(given) or len({len(column) for column in columns}) > 1:
            raise FormulaError(
                f"The knots of {self.term} are points, so give equally many for each of "
                f"{checks.quoted(self.variables)}."
            )
        points = np.unique(np.column_stack(columns), axis=0)
        if len(points) < k:
            raise FormulaError(
                f"{self.term} with k={k} needs at least {k} distinct knots, but {len(points)} "
                "were given. Give more knots, or lower k."
            )
        return points

    def _monomials(self, x: Array, m: int) -> Array:
        T = radial.monomials(x, m)
        unit_free = radial.monomials(x / np.where(np.ptp(x, axis=0), np.ptp(x, axis=0), 1), m)
        if x.shape[1] > 1 and np.linalg.matrix_rank(unit_free) < T.shape[1]:
            raise DataError(
                f"The values of {checks.quoted(self.variables)} are collinear, or too few, to "
                f"determine the unpenalized polynomial of {self.term}. Smooth fewer variables."
            )
        return T

    def _on_line(self, centre: Array, x: Array, m: int, delta: Array, alpha: Array) -> Piecewise:
        """A spline in one variable is piecewise polynomial: a row need not visit every knot."""
        coefficients = radial.line_pieces(x[:, 0] - centre, delta, m)
        coefficients[:, :m] += alpha
        return Piecewise(self.variables[0], x[:, 0], centre.repeat(len(x) + 1), coefficients)


def _kernel_product(knots: Array, m: int) -> Callable[[Array], Array]:
    """The function V -> E V, for centred knots."""
    if knots.shape[1] == 1:
        return radial.line_product(knots[:, 0], m)
    return partial(symmetric_times, radial.kernel_matrix(knots, m))


def _null_space(A: Array) -> Array:
    """Orthonormal Z with A Z = 0, by reflecting each row of A onto its last free column.

    Another Z would span the same splines, but the scale of `sp` depends on this choice.
    """
    Z = np.eye(A.shape[1])
    for row in A:
        u = row @ Z
        u[-1] += np.copysign(np.linalg.norm(u), u[-1])
        Z = (Z - np.outer(Z @ u, 2 * u / (u @ u)))[:, :-1]
    return Z

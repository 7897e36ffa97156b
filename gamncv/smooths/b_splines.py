"""B-splines, with penalties on derivatives (bs="bs") or on differences (bs="ps", bs="cp")."""

from dataclasses import dataclass
from math import factorial

import numpy as np

from gamncv.arrays import Array
from gamncv.data.table import Table
from gamncv.errors import FormulaError
from gamncv.smooths.basis import Basis, Expansion, Knots, Penalty
from gamncv.smooths.checks import basis_size, given_knots, require_one_variable, variable_range
from gamncv.smooths.cubic import checked_knots
from gamncv.smooths.piecewise import Piecewise

# What the bases made of B-splines share (de Boor 1978, A Practical Guide to Splines).
#
# k B-splines of degree q have k + q + 1 knots t, and sum to one between t[q] and t[k].


MARGIN = 0.001
"""The share of the range by which even knots overshoot it at each end."""


def whole_orders(basis: Basis, orders: tuple[float, ...]) -> tuple[int, ...]:
    """Check the entries of `m`, and that there is one variable."""
    require_one_variable(basis.term, basis.variables)
    if any(order < 0 or order % 1 for order in orders):
        raise FormulaError(f"In {basis.term}, m must be whole numbers from 0 up, not {basis.m!r}.")
    basis.check_order(max(orders))
    return tuple(map(int, orders))


def even_knots(low: float, high: float, k: int, q: int) -> Array:
    margin = MARGIN * (high - low)
    return low - margin + np.arange(-q, k + 1) * ((high - low + 2 * margin) / (k - q))


def placed_knots(
    basis: Basis, given: Array | None, span: tuple[float, float], k: int, q: int
) -> Array:
    """Even over the data's span, or between two given ends; or else all given."""
    if given is None:
        return even_knots(*span, k, q)
    given = np.sort(given)
    if len(given) == 2:
        require_covered(basis, given[0], given[1], span)
        return even_knots(given[0], given[1], k, q)
    if len(given) != k + q + 1:
        raise FormulaError(
            f"{basis.term} with k={k} needs {k + q + 1} knots for '{basis.variables[0]}' (or the "
            f"range's 2 ends), but {len(given)} were given. Change the knots or k."
        )
    if (given[q + 1 :] == given[:k]).any():
        raise FormulaError(f"A knot of {basis.term} repeats over {q + 1} times. Spread them out.")
    require_covered(basis, given[q], given[k], span, f" after the outer {q} at each end")
    return given


def require_covered(
    basis: Basis, start: float, end: float, span: tuple[float, float], which: str = ""
) -> None:
    if span[0] < start or span[1] > end:
        raise FormulaError(
            f"'{basis.variables[0]}' runs from {span[0]:g} to {span[1]:g}, but the knots of "
            f"{basis.term}{which} cover only [{start:g}, {end:g}]. Widen them."
        )


def b_spline_derivatives(t: Array, q: int, x: Array, order: int) -> Array:
    """Of every B-spline at each x, from the right at a knot other than the last."""
    from scipy.interpolate import BSpline

    return np.asarray(BSpline(t, np.eye(len(t) - q - 1), q)(x, order))


def break_points(t: Array, q: int) -> Array:
    return np.unique(t[q : len(t) - q])


def b_splines(variable: str, t: Array, q: int, *, periodic: bool = False) -> Piecewise:
    """The B-splines, which go on as straight lines beyond the range where they sum to one."""
    x = break_points(t, q)
    origins = np.r_[x[0], x]
    taylor = [
        b_spline_derivatives(t, q, origins, order) / factorial(order) for order in range(q + 1)
    ]
    coefficients = np.stack(taylor, axis=1)
    coefficients[[0, -1], 2:] = 0
    if q == 1:  # R takes a broken line's slope at its last knot to be zero
        coefficients[-1, 1] = 0
    return Piecewise(variable, x, origins, coefficients, periodic)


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
        return whole_orders(self, (q, first, *(-1 if m is None else m for m in self.m[2:])))

    def learn(self, table: Table, knots: Knots) -> Expansion:
        (name,), (q, *orders) = self.variables, self._orders()
        least = max(q + 1, 2)
        k = basis_size(self.term, self.k, default=max(DEFAULT_K, least), least=least)
        span, given = variable_range(self.term, name, table), given_knots(name, knots)
        if given is not None and len(given) == 4 < k + q + 1:
            given = _from_four(np.sort(given), k, q)
        t = placed_knots(self, given, span, k, q)
        penalties = tuple(Penalty("", _integral(t, q, order), k - order) for order in orders)
        if np.unique(t[q + 1 : k], return_counts=True)[1].max(initial=0) > q + 1 - max(orders):
            raise FormulaError(
                f"The knots of {self.term} repeat, which breaks the derivative that is penalized. "
                "Make the inner ones distinct."
            )
        return Expansion(b_splines(name, t, q), penalties, size=k, null_dim=min(orders))


def _from_four(given: Array, k: int, q: int) -> Array:
    start, low, high, end = given
    outer = np.arange(q + 1) * (end - start) / (k - q)
    return np.r_[start - outer[::-1], np.linspace(low, high, k - q - 1), end + outer]


def _integral(t: Array, q: int, order: int) -> Array:
    """Of the products of the derivatives, by a Gauss rule that is exact between two knots."""
    nodes, weights = np.polynomial.legendre.leggauss(q - order + 1)
    t = t - t[q]  # so that nodes far from zero keep their digits
    x = break_points(t, q)
    half = np.diff(x)[:, None] / 2
    root = b_spline_derivatives(t, q, (x[:-1, None] + half * (1 + nodes)).ravel(), order)
    root *= np.sqrt(half * weights).reshape(-1, 1)
    return root.T @ root


@dataclass(frozen=True)
class PSpline(Basis):
    """With m=c(m1, m2), B-splines of degree m1 + 1 whose coefficients' differences of order m2
    are penalized. One m serves as both. The penalty fills any gaps, so k may exceed the data."""

    def __post_init__(self) -> None:
        _ = self._orders()

    def _orders(self) -> tuple[int, int]:
        """The degree, and the order of the differences."""
        m1, m2 = self.settings(2, 2)
        m1, m2 = whole_orders(self, (m1, m1 if len(self.m) == 1 else m2))
        return m1 + 1, m2

    def _size(self) -> int:
        least = max(self._orders()) + 1
        return basis_size(self.term, self.k, default=max(DEFAULT_K, least), least=least)

    def learn(self, table: Table, knots: Knots) -> Expansion:
        (name,), (q, order), k = self.variables, self._orders(), self._size()
        span = variable_range(self.term, name, table)
        t = placed_knots(self, given_knots(name, knots), span, k, q)
        D = np.diff(np.eye(k), order, axis=0)
        penalty = Penalty("", D.T @ D, k - order)
        return Expansion(b_splines(name, t, q), (penalty,), size=k, null_dim=order)


@dataclass(frozen=True)
class CyclicPSpline(PSpline):
    """k B-splines wrapped round a period, whose differences wrap round too.

    Two knots from the user are the ends of the period. Without them the least and greatest values
    in the data are joined: for hours 0 to 23, give [0, 24].
    """

    periodic = True

    def learn(self, table: Table, knots: Knots) -> Expansion:
        (name,), (q, order), k = self.variables, self._orders(), self._size()
        span, given = variable_range(self.term, name, table), given_knots(name, knots)
        if given is None or len(given) == 2:
            start, end = span if given is None else np.sort(given)
            x = np.linspace(start, end, k + 1)
        else:
            x = checked_knots(self.term, name, given, k, " (or the period's 2 ends)", spare=1)
        require_covered(self, x[0], x[-1], span)

        period = x[-1] - x[0]
        t = np.r_[x[-q - 1 : -1] - period, x, x[1 : q + 1] + period]
        wrap = np.eye(k)[np.arange(k + q) % k]  # the last q B-splines are the first q again
        functions = b_splines(name, t, q, periodic=True) @ wrap
        D = np.linalg.matrix_power(np.roll(np.eye(k), 1, axis=1) - np.eye(k), order)
        null_dim = min(order, 1)
        return Expansion(functions, (Penalty("", D.T @ D, k - null_dim),), k, null_dim)

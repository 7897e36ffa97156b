"""What the bases made of B-splines share (de Boor 1978, A Practical Guide to Splines).

k B-splines of degree q have k + q + 1 knots t, and sum to one between t[q] and t[k].
"""

from math import factorial

import numpy as np

from gamncv.arrays import Array
from gamncv.errors import FormulaError
from gamncv.smooths import checks
from gamncv.smooths.basis import Basis
from gamncv.smooths.piecewise import Piecewise

MARGIN = 0.001
"""The share of the range by which even knots overshoot it at each end."""


def whole_orders(basis: Basis, orders: tuple[float, ...]) -> tuple[int, ...]:
    """Check the entries of `m`, and that there is one variable."""
    checks.require_one_variable(basis.term, basis.variables)
    if any(order < 0 or order % 1 for order in orders):
        raise FormulaError(f"In {basis.term}, m must be whole numbers from 0 up, not {basis.m!r}.")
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


def derivatives(t: Array, q: int, x: Array, order: int) -> Array:
    """Of every B-spline at each x, from the right at a knot other than the last."""
    from scipy.interpolate import BSpline

    return np.asarray(BSpline(t, np.eye(len(t) - q - 1), q)(x, order))


def breaks(t: Array, q: int) -> Array:
    return np.unique(t[q : len(t) - q])


def splines(variable: str, t: Array, q: int, *, periodic: bool = False) -> Piecewise:
    """The B-splines, which go on as straight lines beyond the range where they sum to one."""
    x = breaks(t, q)
    origins = np.r_[x[0], x]
    taylor = [derivatives(t, q, origins, order) / factorial(order) for order in range(q + 1)]
    coefficients = np.stack(taylor, axis=1)
    coefficients[[0, -1], 2:] = 0
    if q == 1:  # R takes a broken line's slope at its last knot to be zero
        coefficients[-1, 1] = 0
    return Piecewise(variable, x, origins, coefficients, periodic)

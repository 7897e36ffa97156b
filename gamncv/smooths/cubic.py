"""Cubic splines given by their values at knots: bs="cr" and bs="cc"."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from gamncv.arrays import Array, Index
from gamncv.data.table import Distinct, Table
from gamncv.errors import FormulaError, warn
from gamncv.smooths.basis import Basis, Expansion, Knots, Penalty
from gamncv.smooths.checks import (
    basis_size,
    distinct_rows,
    given_knots,
    require_distinct,
    require_one_variable,
)
from gamncv.smooths.piecewise import Piecewise

# What the two cubic spline bases share (Wood 2017, Generalized Additive Models, 5.3).
#
# With knots h_j apart, a cubic spline's values beta and second derivatives delta at the knots
# satisfy B delta = D beta, which says that its slope is continuous. Then the integral of f''^2
# is delta' B delta = beta' D' B^-1 D beta.


PROBES = 1024
"""Distinct values fetched at once in a search. On a cluster, each fetch is a pass."""


def check_settings(term: str, bs: str, variables: Sequence[str], m: int | None) -> None:
    require_one_variable(term, variables)
    if m not in (None, 2):
        raise FormulaError(
            f"In {term}, bs='{bs}' always penalizes the second derivative, so it cannot take "
            f"m={m}. Remove m, or use bs='tp'."
        )


def continuity(knots: Array) -> tuple[Array, Array]:
    """B and D with a row and column for every knot, before conditions at the ends."""
    h = np.diff(knots)
    B = np.diag(np.r_[h, 0] + np.r_[0, h]) / 3 + (np.diag(h, 1) + np.diag(h, -1)) / 6
    difference = np.diff(np.eye(len(knots)), axis=0)
    return B, -(difference.T / h) @ difference


def cubic_spline(
    variable: str, knots: Array, beta: Array, delta: Array, *, periodic: bool
) -> Piecewise:
    """The splines whose values and second derivatives at the knots are these columns."""
    h = np.diff(knots)[:, None]
    chord = np.diff(beta, axis=0) / h
    slope = chord - h * (2 * delta[:-1] + delta[1:]) / 6
    last_slope = chord[-1] + h[-1] * (delta[-2] + 2 * delta[-1]) / 6

    coefficients = np.zeros((len(knots) + 1, 4, beta.shape[1]))
    coefficients[:, 0] = np.vstack([beta[0], beta])
    coefficients[:, 1] = np.vstack([slope[0], slope, last_slope])
    coefficients[1:-1, 2] = delta[:-1] / 2
    coefficients[1:-1, 3] = np.diff(delta, axis=0) / (6 * h)
    return Piecewise(variable, knots, np.r_[knots[0], knots], coefficients, periodic)


def quantile_knots(values: Distinct, k: int) -> Array:
    """k evenly spaced quantiles of the distinct values, from the least to the greatest."""
    places = np.linspace(0, len(values) - 1, k)
    below = np.minimum(places.astype(int), len(values) - 2)
    low, high = np.split(values[np.r_[below, below + 1]][:, 0], 2)
    return np.where(places == below + 1, high, low + (places - below) * (high - low))


def checked_knots(
    term: str, variable: str, knots: Array, k: int, alternative: str = "", spare: int = 0
) -> Array:
    """A full set of knots from the user, in order: k of them, and any to spare."""
    if len(knots) != k + spare:
        raise FormulaError(
            f"{term} with k={k} needs {k + spare} knots for '{variable}'{alternative}, but "
            f"{len(knots)} were given. Change the knots or k."
        )
    if len(np.unique(knots)) < len(knots):
        raise FormulaError(f"The knots for '{variable}' in {term} repeat. Make them distinct.")
    return np.sort(knots)


class WithValue:
    """The distinct values of one variable and one value more, without fetching them all."""

    def __init__(self, values: Distinct, extra: float) -> None:
        self.values, self.extra = values, extra
        self.rank, self.is_new = _locate(values, extra)

    def __len__(self) -> int:
        return len(self.values) + self.is_new

    def __getitem__(self, ranks: Index, /) -> Array:
        old_ranks = np.maximum(ranks - self.is_new * (ranks >= self.rank), 0)
        return np.where((ranks == self.rank)[:, None], self.extra, self.values[old_ranks])


def _locate(values: Distinct, x: float) -> tuple[int, bool]:
    """How many values lie below x, and whether x is new. One fetch, unless x is inside them."""
    low, high = 0, len(values)
    while low < high:
        ranks = np.unique(np.linspace(low, high - 1, PROBES).astype(int))
        probes = values[ranks][:, 0]
        i = np.searchsorted(probes, x)
        if i < len(ranks) and probes[i] == x:
            return int(ranks[i]), False
        low, high = int(np.r_[low, ranks + 1][i]), int(np.r_[ranks, high][i])
    return low, True


DEFAULT_K, LEAST_K, LEAST_CYCLIC_K = 10, 3, 4


@dataclass(frozen=True)
class CubicRegression(Basis):
    """A natural cubic spline, given by its values at k knots and linear beyond them.

    The penalty is the integral of f''^2, which leaves straight lines alone.
    """

    cardinal = True
    bs: ClassVar[str] = "cr"

    def __post_init__(self) -> None:
        check_settings(self.term, self.bs, self.variables, self.order)

    def learn(self, table: Table, knots: Knots) -> Expansion:
        (name,) = self.variables
        k = basis_size(self.term, self.k, default=DEFAULT_K, least=LEAST_K)
        values = distinct_rows(self.term, self.variables, table)
        given = given_knots(name, knots)
        if given is None:
            require_distinct(self.term, self.variables, len(values), k, LEAST_K)
            x = quantile_knots(values, k)
        else:
            x = checked_knots(self.term, name, given, k)

        B, D = continuity(x)
        delta = np.zeros((k, k))  # "natural": no curvature at the end knots
        delta[1:-1] = np.linalg.solve(B[1:-1, 1:-1], D[1:-1])
        functions = cubic_spline(name, x, np.eye(k), delta, periodic=False)
        return Expansion(functions, (Penalty("", D.T @ delta, k - 2),), size=k, null_dim=2)


@dataclass(frozen=True)
class CyclicCubic(Basis):
    """A periodic cubic spline on k knots, of which the last is the first again.

    The coefficients are its values at the first k - 1 knots, and the penalty is the integral of
    f''^2 over a period. Two knots from the user are the ends of the period. Without them the
    least and greatest values in the data are joined: for hours 0 to 23, give [0, 24].
    """

    cardinal = True

    def __post_init__(self) -> None:
        check_settings(self.term, "cc", self.variables, self.order)

    def learn(self, table: Table, knots: Knots) -> Expansion:
        k = basis_size(self.term, self.k, default=DEFAULT_K, least=LEAST_CYCLIC_K)
        x = self._knots(table, knots, k)

        wrap = np.eye(k - 1)[np.r_[: k - 1, 0]]  # copies the first knot's value to the last
        B, D = (wrap.T @ matrix @ wrap for matrix in continuity(x))
        delta = np.linalg.solve(B, D)
        functions = cubic_spline(self.variables[0], x, wrap, wrap @ delta, periodic=True)
        return Expansion(functions, (Penalty("", D.T @ delta, k - 2),), size=k - 1, null_dim=1)

    def _knots(self, table: Table, knots: Knots, k: int) -> Array:
        (name,) = self.variables
        values = distinct_rows(self.term, self.variables, table)
        given = given_knots(name, knots)
        if given is not None:
            if len(given) != 2:
                return checked_knots(self.term, name, given, k, " (or the period's 2 ends)")
            start, end = np.sort(given)
            self._check_period(start, end, *table.range(name))
            values = WithValue(WithValue(values, start), end)
        require_distinct(self.term, self.variables, len(values), k, LEAST_CYCLIC_K)
        return quantile_knots(values, k)

    def _check_period(self, start: float, end: float, low: float, high: float) -> None:
        if start == end:
            raise FormulaError(
                f"Both knots for {self.term} are {start:g}. Give the two ends of the period."
            )
        if low < start or high > end:
            warn(
                f"'{self.variables[0]}' goes beyond its knots [{start:g}, {end:g}], so the period "
                f"of {self.term} is widened to [{min(low, start):g}, {max(high, end):g}]. "
                "To keep the period, wrap the values into it first."
            )

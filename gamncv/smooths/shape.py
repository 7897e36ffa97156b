"""Monotone, convex and concave splines, as linear inequalities on their coefficients.

A polynomial on an interval is a weighted mean of its Bernstein coefficients, so it keeps their
sign. That is applied to f' or f'' on every piece of a spline. It is exact for a cubic's f'', which
is a broken line, and sufficient for f'. Beyond its knots the spline goes on along its tangent,
which keeps every shape.
"""

import re
from dataclasses import dataclass
from math import comb, perm
from typing import Any, Self

import numpy as np

from gamncv.arrays import Array
from gamncv.errors import FormulaError
from gamncv.smooths.basis import Functions
from gamncv.smooths.piecewise import Piecewise
from gamncv.smooths.views import Renamed

SLOPES, BENDS = {"increasing": 1, "decreasing": -1}, {"convex": 1, "concave": -1}
BASES = ("cr", "cs", "ps", "bs", "ad")
"""The piecewise polynomials that are not periodic. The first is the default."""
NOTHING = 1e-9
"""A row this much smaller than its neighbours is rounding error."""


@dataclass(frozen=True)
class Shape:
    """The signs that f' and f'' must have, or zero where either will do."""

    slope: int
    bend: int

    @classmethod
    def read(cls, term: str, given: Any) -> Self | None:
        """From a list of words, or text such as "increasing, concave"."""
        if given is None:
            return None
        several = isinstance(given, tuple | list) or getattr(given, "ndim", 0) > 0
        parts = given if several else [given]
        words = set(re.split(r"[\s,+&;/_-]+", " ".join(map(str, parts)).lower())) - {"", "and"}
        if not words or not words <= {*SLOPES, *BENDS}:
            raise FormulaError(
                f"In {term}, shape must be 'increasing', 'decreasing', 'convex', 'concave' or a "
                f"pair such as 'increasing concave', not {given!r}."
            )
        for signs in SLOPES, BENDS:
            if words >= set(signs):
                raise FormulaError(f"{term} cannot be both {' and '.join(signs)}. Keep one.")
        return cls(*(sum(signs.get(word, 0) for word in words) for signs in (SLOPES, BENDS)))

    def basis_name(self, term: str, variables: int, bs: str | None, has_m: bool) -> str:
        if variables > 1:
            raise FormulaError(
                f"{term} has {variables} variables, but a shape applies to a smooth of one. "
                "Give each variable its own s(), or remove shape."
            )
        if bs is None and has_m:
            raise FormulaError(f"In {term}, shape with m needs a basis. Add bs='ps' or bs='bs'.")
        if bs not in (None, *BASES):
            raise FormulaError(
                f"In {term}, bs='{bs}' cannot guarantee a shape between the data. Remove bs, or "
                f"use one of {', '.join(BASES)}."
            )
        return bs or BASES[0]

    def rows(self, term: str, functions: Functions) -> Array:
        """A such that A beta >= 0 gives the shape everywhere."""
        spline = self._spline(term, functions)
        slopes = _bernstein(spline, 1)
        if not self.bend:
            return self.slope * _distinct(slopes)
        # A monotone f' has its sign everywhere once it has it at one end.
        end = slopes[0, 0] if self.slope == self.bend else slopes[-1, -1]
        bends = self.bend * _distinct(_bernstein(spline, 2))
        return np.vstack([bends, self.slope * end]) if self.slope else bends

    def _spline(self, term: str, functions: Functions) -> Piecewise:
        spline = functions.functions if isinstance(functions, Renamed) else functions
        if not isinstance(spline, Piecewise) or spline.periodic:
            raise FormulaError(
                f"{term} takes its basis from the first term with its id, and that basis cannot "
                "guarantee a shape. Give the first term bs='cr'."
            )
        spline, order = spline.expanded, 2 if self.bend else 1
        if spline.coefficients.shape[1] <= order or any(_jumps(spline, d) for d in range(order)):
            raise FormulaError(
                f"The spline of {term} has {'corners' if self.bend else 'jumps'}, so its shape "
                "cannot be guaranteed. Use a higher degree in m, and knots that do not repeat."
            )
        return spline


def _bernstein(spline: Piecewise, order: int) -> Array:
    """Of a derivative between each two breaks: (pieces, coefficients, functions)."""
    taylor, h = spline.coefficients[1:-1, order:], np.diff(spline.breaks)
    q = range(taylor.shape[1])
    M = np.array([[comb(i, j) / comb(q[-1], j) * perm(j + order, order) for j in q] for i in q])
    return M @ (taylor * (h[:, None] ** np.array(q))[:, :, None])


def _jumps(spline: Piecewise, order: int) -> bool:
    pieces = _bernstein(spline, order)
    gaps = np.abs(pieces[1:, 0] - pieces[:-1, -1])
    return bool(gaps.max(initial=0) > 1e-6 * np.abs(pieces).max())


def _distinct(pieces: Array) -> Array:
    """At unit length, without those that are zero or that two pieces share."""
    lengths = np.linalg.norm(pieces, axis=2)
    real = lengths > NOTHING * lengths.max(axis=1, keepdims=True)
    rows = pieces[real] / lengths[real][:, None]
    return rows[np.r_[True, np.linalg.norm(np.diff(rows, axis=0), axis=1) > NOTHING]]

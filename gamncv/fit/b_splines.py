"""A design's cubic splines in their B-spline form, for the model matrix of `linalg.local`."""

from dataclasses import dataclass
from functools import reduce
from math import factorial, prod
from typing import Any, NamedTuple, Self

import numpy as np

from gamncv.arrays import Array, Index, as_slice
from gamncv.data.table import Block, Table
from gamncv.fit import rows
from gamncv.fit.coordinates import Coordinates
from gamncv.formula import Design, Term
from gamncv.formula.design import row_count
from gamncv.linalg.interface import ModelMatrix
from gamncv.smooths.piecewise import Piecewise
from gamncv.smooths.tensor import Products

LEAST_WORK = 8e8
"""Rows times squared coefficients. With less, dense products end before Numba has loaded."""
GAIN = 2.5
"""A row must have this many times fewer entries than coefficients."""
MOST_SPLINES = 600
"""In one term. Sums over them would no longer stay in cache."""


class Margin(NamedTuple):
    """Splines of one variable, as B-splines times `coefficients`."""

    splines: Piecewise
    pieces: Array
    """Entry [q, u, i] multiplies (x - break i)^q in the u-th of the four B-splines there."""
    coefficients: Array

    @classmethod
    def of(cls, splines: Any, table: Table) -> "Margin | None":
        """None unless they are cubic, with two continuous derivatives, and span the data."""
        from scipy.interpolate import BSpline

        if not (isinstance(splines, Piecewise) and splines.coefficients.shape[1] == 4):
            return None
        breaks, (low, high) = splines.breaks, table.range(splines.variable)
        inside = splines.periodic or breaks[0] <= low <= high <= breaks[-1]
        if not (inside and 1 < len(breaks) < MOST_SPLINES and (np.diff(breaks) > 0).all()):
            return None
        basis = BSpline(np.pad(breaks, 3, "edge"), np.eye(len(breaks) + 2), 3)
        x = (breaks[:-1, None] + np.diff(breaks)[:, None] * [0.03, 0.3, 0.7, 0.97]).ravel()
        wanted = splines({splines.variable: x})
        coefficients = np.linalg.lstsq(basis(x), wanted)[0]
        if (abs(basis(x) @ coefficients - wanted) > 1e-10 * abs(wanted).max(axis=0)).any():
            return None
        i = np.arange(len(breaks) - 1)
        slopes = (basis(breaks[:-1], q)[i, i + np.arange(4)[:, None]] for q in range(4))
        return cls(
            splines, np.array([d / factorial(q) for q, d in enumerate(slopes)]), coefficients
        )

    def __call__(self, block: Block) -> tuple[Array, Index]:
        """The four values, (4, n), and the first's column."""
        x, piece = self.splines.locate(block)
        piece = np.clip(piece - 1, 0, self.pieces.shape[2] - 1)
        t, (*lower, values) = x - self.splines.breaks.take(piece), self.pieces.take(piece, axis=2)
        for coefficient in reversed(lower):
            values *= t
            values += coefficient
        return values, piece


class SplineTerm(NamedTuple):
    term: Term
    margins: tuple[Margin, ...]

    @classmethod
    def of(cls, term: Term, design: Design, table: Table) -> "SplineTerm | None":
        """None unless that form is the shorter."""
        if term.smooth is None or any(design.variables[key].width for key in term.inputs):
            return None
        functions = term.smooth.functions
        parts = functions.margins if isinstance(functions, Products) else (functions,)
        if 4 ** len(parts) * 1.5 > term.smooth.size:
            return None
        margins: Any = tuple(Margin.of(part, table) for part in parts)
        if None in margins or prod(len(m.coefficients) for m in margins) > MOST_SPLINES:
            return None
        return cls(term, margins)

    @property
    def runs(self) -> int:
        """Of four values, in each row."""
        return 4 ** (len(self.margins) - 1)

    @property
    def sums_to_one(self) -> bool:
        """Whether its B-splines do in every row, as they do unless something multiplies them."""
        smooth: Any = self.term.smooth
        return smooth.by is None and smooth.slope is None

    def coefficients(self) -> Array:
        C = reduce(np.kron, (margin.coefficients for margin in self.margins))
        combinations = getattr(self.term.basis.functions, "combinations", None)  # type: ignore
        return C if combinations is None else C @ combinations

    def __call__(self, block: Block) -> tuple[Array, Index]:
        """The values, (runs, 4, n), and each run's first column, (runs, n)."""
        factors, n = self.term.basis.multiplier(block), row_count(block)  # type: ignore[union-attr]
        values: Any = factors
        columns = np.zeros((1, n), int)
        for margin in self.margins:
            own, first = margin(block)
            values = own if values is None else values.reshape(-1, 1, n) * own
            starts = columns * len(margin.coefficients) + first
            if margin is not self.margins[-1]:
                columns = (starts[:, None] + np.arange(4)[:, None]).reshape(-1, n)
        return values.reshape(-1, 4, n), starts


class Predictor(NamedTuple):
    """The terms of one linear predictor. The other terms' columns come first."""

    splines: list[tuple[SplineTerm, int]]
    """Each with its first column of B."""
    others: list[Term]
    to_working: Array
    """For the others, whose scale is mended before their products are summed."""
    T: Array

    @property
    def runs(self) -> int:
        return self.to_working.shape[1] // 4 + sum(spline.runs for spline, _ in self.splines)

    def __call__(self, design: Design, block: Block) -> tuple[Array, Index]:
        n, done = row_count(block), self.to_working.shape[1] // 4
        values, starts = np.empty((n, self.runs, 4)), np.empty((n, self.runs), np.int32)
        if not n:
            return values, starts
        X = np.hstack([np.zeros((n, 0)), *(design.term_matrix(t, block) for t in self.others)])
        values[:, :done] = (X @ self.to_working).reshape(n, done, 4)
        starts[:, :done] = 4 * np.arange(done)
        for spline, first in self.splines:
            own, columns = spline(block)
            values[:, done : done + spline.runs] = own.transpose(2, 0, 1)
            starts[:, done : done + spline.runs] = (first + columns).T
            done += spline.runs
        return values, starts


@dataclass(frozen=True)
class LocalBuilder:
    """Builds working columns."""

    design: Design
    predictors: tuple[Predictor, ...]
    columns: tuple[Index, ...]
    p: int

    @classmethod
    def of(cls, design: Design, coordinates: Coordinates, table: Table, n: int) -> Self | None:
        """None unless it pays. The table has the extremes of the n rows."""
        if n * len(design.names) ** 2 < LEAST_WORK:
            return None
        found = [SplineTerm.of(term, design, table) for term in design.terms]
        columns = tuple(coordinates.positions(own) for own in design.predictors)
        predictors = []
        for k, own in enumerate(columns):
            working = coordinates.sparse[:, own]
            terms = [(t, s) for t, s in zip(design.terms, found, strict=True) if k in t.predictors]
            others = [term for term, spline in terms if spline is None]
            splines = [spline for _, spline in terms if spline is not None]
            maps = [s.coefficients() @ working[s.term.columns] for s in splines]
            whole = [T for T, spline in zip(maps, splines, strict=True) if spline.sums_to_one]
            if whole and len(others) == 1 and not others[0].variables:
                whole[0] += working[others.pop().columns].toarray()  # the intercept needs no run
            rest = working[np.r_[(np.zeros(0, int), *(t.columns for t in others))]]
            used = np.unique(rest.indices)
            maps.insert(0, pick := np.pad(np.eye(len(own))[used], [(0, -len(used) % 4), (0, 0)]))
            firsts = zip(splines, np.cumsum(list(map(len, maps))).tolist(), strict=False)
            predictors.append(Predictor(list(firsts), others, rest @ pick.T, np.vstack(maps)))
        if 4 * GAIN * sum(predictor.runs for predictor in predictors) > sum(map(len, columns)):
            return None
        return cls(design, tuple(predictors), columns, int(coordinates.kept.sum()))

    @property
    def chunk_rows(self) -> int:
        """Each chunk pays for applying T."""
        return 4 * rows.CHUNK_ROWS

    @property
    def row_bytes(self) -> float:
        return 36.0 * sum(predictor.runs for predictor in self.predictors)

    def __call__(self, block: Block) -> ModelMatrix:
        from gamncv.linalg.local import Local, LocalMatrix

        parts = tuple(Local(*own(self.design, block), own.T) for own in self.predictors)
        return LocalMatrix(parts, tuple(map(as_slice, self.columns)), self.p)

"""One term on its grid."""

from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from gamncv.arrays import Array, Index
from gamncv.formula import Design, Term, Variable
from gamncv.inference.estimate import Estimate
from gamncv.results.estimates.covariates import Covariate, covariates_of
from gamncv.results.estimates.grid import Grid, crossed, far_from
from gamncv.results.estimates.sums import without_cancelling
from gamncv.results.predict import critical_value
from gamncv.smooths.random_effect import RandomEffect
from gamncv.smooths.registry import BASES
from gamncv.table import Block, Table, stack

COLUMNS = ["term", "by_level", "estimate", "se", "lower", "upper"]

CURVE_POINTS = 200
POINTS_A_COEFFICIENT = 5
SURFACE_POINTS = 60
"""Along each side."""
SLICES = {1: 4, 2: 3}
"""The values at which each further covariate is held, by how many there are. Otherwise two."""


@dataclass(frozen=True)
class Effect:
    """One term's contribution to its linear predictor, over the range of its data."""

    estimate: Estimate
    term: Term
    grid: Grid

    @property
    def design(self) -> Design:
        return self.estimate.model.design

    @property
    def by_level(self) -> Any:
        return self.term.smooth.level if self.term.smooth else None

    @property
    def bases(self) -> tuple[Any, ...]:
        """A smooth's basis, or those of its margins."""
        smooth = self.term.smooth
        return getattr(smooth.basis, "margins", (smooth.basis,)) if smooth else ()

    @cached_property
    def covariates(self) -> list[Covariate]:
        return covariates_of(self.design, self.term)

    @cached_property
    def variables(self) -> dict[str, Variable]:
        return {covariate.shown.label: covariate.shown for covariate in self.covariates}

    @property
    def factors(self) -> list[str]:
        return [key for key, variable in self.variables.items() if variable.levels]

    @property
    def is_random(self) -> bool:
        """Whether the term is an intercept or a slope for each of some groups."""
        return bool(self.factors and self.bases) and all(
            isinstance(basis, RandomEffect) for basis in self.bases
        )

    @cached_property
    def axes(self) -> list[str]:
        """The covariates that vary within a slice: up to two numbers, or else one factor.

        Two that share a margin, such as the coordinates of space by time, are kept together.
        """
        numbers = [key for key in self.variables if key not in self.factors]
        if self.is_random or not numbers:
            return self.factors[:1]
        for basis in self.bases:
            if len(pair := [key for key in basis.variables if key in numbers]) == 2:
                # Latitude is written first, but belongs on the vertical axis.
                return pair[::-1] if self.on_sphere(pair[0]) else pair
        return numbers[:2]

    def on_sphere(self, key: str) -> bool:
        return any(type(b) is BASES.get("sos") and key in b.variables for b in self.bases)

    @property
    def held(self) -> list[str]:
        """The covariates that are fixed within a slice."""
        return [key for key in self.variables if key not in self.axes]

    def column(self, key: str) -> str:
        """A covariate's name in the frame: one called "se", say, becomes "se_"."""
        name = key
        while name in COLUMNS or (name != key and name in self.design.variables):
            name += "_"
        return name

    @cached_property
    def rows(self) -> Index:
        """The complete rows that inform the term: of its `by` level, and of positive weight."""
        shard, smooth = self.estimate.model.data.glimpse, self.term.smooth
        rows = np.arange(shard.sample.table.n)
        if smooth and smooth.by and smooth.level is not None:
            rows = rows[shard.sample.table.columns[smooth.by] == smooth.level]
        weighted = rows[shard.observed.w[rows] > 0]
        return weighted if len(weighted) else rows

    @cached_property
    def data(self) -> Block:
        """The term's covariates at `rows`."""
        return self._observed(self.rows)

    def _observed(self, rows: Index | slice) -> Block:
        columns = self.estimate.model.data.glimpse.sample.table.columns
        return {c.shown.label: c.observed(columns[c.key][rows]) for c in self.covariates}

    def matrix(self, points: Block) -> Array:
        """The term's columns, with a factor `by` at the term's own level and a numeric one at 1."""
        block = {c.key: c.expanded(points[c.shown.label]) for c in self.covariates}
        if self.term.smooth:
            return self.term.smooth.functions(block)
        return self.design.term_matrix(self.term, block)

    @cached_property
    def frame(self) -> pd.DataFrame:
        """One slice after another. Within each, the first axis changes fastest."""
        points = self._groups() if self.is_random else self._points()
        fit, se = self._evaluate(points)
        if len(self.axes) == 2 and self.grid.too_far > 0:
            at, data = stack(points.columns, self.axes), stack(self.data, self.axes)
            far = far_from(data, at, self.grid.too_far)
            fit[far] = se[far] = np.nan
        margin = critical_value(self.grid.level) * se
        by_level = pd.Series([self.by_level] * points.n, dtype=object)
        values = [self.term.label, by_level, fit, se, fit - margin, fit + margin]
        covariates = {
            self.column(key): variable.restore(points.columns[key])
            for key, variable in self.variables.items()
        }
        return pd.DataFrame(dict(zip(COLUMNS, values, strict=True)) | covariates)

    def _evaluate(self, points: Table) -> Array:
        """The term and its standard error, as two rows."""
        estimate, columns = self.estimate, self.term.columns
        root = estimate.coordinates.restore(estimate.covariance().root)[columns]
        beta, smooth = estimate.beta[columns], self.term.smooth
        if smooth and smooth.null_dim and not self.covariates[0].one_a_row:
            P = without_cancelling(smooth, estimate.model.data.glimpse.sample.table)
            beta, root = P @ beta, P @ root

        def at(block: Block) -> Array:
            X = self.matrix(block)
            return np.array([X @ beta, np.linalg.norm(X @ root, axis=1)])

        return np.hstack(points.map(at))

    def _groups(self) -> Table:
        """The combinations of levels that occur, with numbers at 1 so that slopes are shown."""
        codes = np.column_stack([self.data[key].codes for key in reversed(self.factors)])
        first = np.unique(codes, axis=0, return_index=True)[1]
        ones = dict.fromkeys(self.variables, np.ones(len(first)))
        return Table(ones | {key: self.data[key][first] for key in self.factors}, len(first))

    def _points(self) -> Table:
        return crossed({key: self._margin(key) for key in self.axes + self.held})

    def _margin(self, key: str) -> Any:
        variable, values = self.variables[key], self.data[key]
        if variable.levels:
            return variable.encode(pd.Categorical(variable.levels))
        if key in self.held:
            count = SLICES.get(len(self.held), 2)
            return np.unique(np.quantile(values, (np.arange(count) + 0.5) / count, method="lower"))
        if values.min() == values.max():  # a level seen at one value has no range of its own
            values = self._observed(slice(None))[key]
        curves = prod(len(self.variables[factor].levels) for factor in self.factors)
        curve_points = max(CURVE_POINTS, POINTS_A_COEFFICIENT * self.term.basis.size // curves)
        default = SURFACE_POINTS if len(self.axes) == 2 else curve_points
        return np.linspace(values.min(), values.max(), self.grid.n or default)

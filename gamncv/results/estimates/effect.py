"""One term on its grid."""

from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from gamncv.arrays import Array, Index, Mask
from gamncv.fitting.omitted import Omitted, Outline
from gamncv.formula import Design, Term, Variable
from gamncv.inference.estimate import Estimate
from gamncv.results.estimates.band import Band
from gamncv.results.estimates.covariates import Covariate, covariates_of
from gamncv.results.estimates.grid import Grid, crossed, far_from
from gamncv.results.estimates.sums import without_cancelling
from gamncv.results.estimates.tidy import NUMBERS, free_name, tidy
from gamncv.smooths.random_effect import RandomEffect
from gamncv.smooths.registry import BASES
from gamncv.table import Block, Table, distinct_rows, stack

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
    band: Band

    @property
    def design(self) -> Design:
        return self.estimate.model.design

    @property
    def labels(self) -> dict[str, Any]:
        """The frame's first columns."""
        level = self.term.smooth.level if self.term.smooth else None
        return {"term": self.term.label, "by_level": level}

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
        return free_name(key, [*self.labels, *NUMBERS], self.design.variables)

    def informs(self, columns: Block) -> Index:
        """The rows of the term's `by` level."""
        if (smooth := self.term.smooth) and smooth.by and smooth.level is not None:
            return np.flatnonzero(columns[smooth.by] == smooth.level)
        return np.arange(len(columns[self.term.variables[0]]))

    @cached_property
    def rows(self) -> Index:
        """The complete rows that inform the term, and are of positive weight."""
        shard = self.estimate.model.data.glimpse
        rows = self.informs(shard.sample.table.columns)
        weighted = rows[shard.observed.w[rows] > 0]
        return weighted if len(weighted) else rows

    @cached_property
    def data(self) -> Block:
        """The term's covariates at `rows`."""
        return self.saved.values if self.saved else self._observed(self.rows)

    @property
    def saved(self) -> Outline | None:
        """What is left of the data, if the model was saved without its rows."""
        data = self.estimate.model.data
        return data.outlines[self.term.label] if isinstance(data, Omitted) else None

    def outline(self) -> Outline:
        if self.is_random:
            return Outline(dict(self._groups().columns), None, self.far)
        values = {key: self._margin(key) for key in self.variables}
        if len(self.axes) == 2:
            places = [np.interp(self.data[k], values[k], range(SURFACE_POINTS)) for k in self.axes]
            occupied = distinct_rows(np.column_stack(places).round().astype(int))
            values |= {k: values[k][j] for k, j in zip(self.axes, occupied.T, strict=True)}
        elif self.axes[0] not in self.factors:
            values[self.axes[0]] = values[self.axes[0]][[0, -1]]
        return Outline(values, self.projection, self.far)

    def _observed(self, rows: Index | slice) -> Block:
        columns = self.estimate.model.data.glimpse.sample.table.columns
        return {c.shown.label: c.observed(columns[c.key][rows]) for c in self.covariates}

    def matrix(self, points: Block) -> Array:
        """The term's columns, with a factor `by` at the term's own level and a numeric one at 1."""
        block = {c.key: c.expanded(points[c.shown.label]) for c in self.covariates}
        if self.term.smooth:
            return self.term.smooth.functions(block)
        return self.design.term_matrix(self.term, block)

    def own(self, B: Array) -> Array:
        """The rows of B, which has one for each coefficient, that `matrix` multiplies."""
        B = B[self.term.columns]
        return B if self.projection is None else self.projection @ B

    @cached_property
    def projection(self) -> Array | None:
        if self.saved:
            return self.saved.projection
        if (smooth := self.term.smooth) and smooth.null_dim and not self.covariates[0].one_a_row:
            return without_cancelling(smooth, self.estimate.model.data.glimpse.sample.table)
        return None

    @cached_property
    def points(self) -> Table:
        """One slice after another. Within each, the first axis changes fastest."""
        if self.is_random:
            return self._groups()
        return crossed({key: self._margin(key) for key in self.axes + self.held})

    @property
    def places(self) -> dict[str, Any]:
        """The points, as a frame shows them."""
        return {
            self.column(k): v.restore(self.points.columns[k]) for k, v in self.variables.items()
        }

    @cached_property
    def far(self) -> Mask:
        if len(self.axes) < 2 or self.grid.too_far == 0:
            return np.zeros(self.points.n, bool)
        if self.saved and self.grid == Grid():
            return self.saved.far
        at, data = stack(self.points.columns, self.axes), stack(self.data, self.axes)
        return far_from(data, at, self.grid.too_far)

    def values(self, B: Array) -> Array:
        """At the points, for each column of coefficients."""
        B = self.own(B)
        values = np.vstack(self.points.map(lambda block: self.matrix(block) @ B))
        return np.where(self.far[:, None], np.nan, values)

    @cached_property
    def frame(self) -> pd.DataFrame:
        both = self.own(np.column_stack([self.estimate.beta, self.estimate.root()]))
        beta, root = both[:, 0], both[:, 1:]

        def at(block: Block) -> Array:
            X = self.matrix(block)
            return np.array([X @ beta, np.linalg.norm(X @ root, axis=1)])

        fit, se = np.where(self.far, np.nan, np.hstack(self.points.map(at)))
        margin = se * self.band.multiplier(self.points, self.matrix, root, se)
        numbers = dict(zip(NUMBERS, [fit, se, fit - margin, fit + margin], strict=True))
        by_level = pd.Series([self.labels["by_level"]] * len(fit), dtype=object)
        return tidy(self.labels | {"by_level": by_level} | numbers, self.places)

    def span(self, key: str) -> tuple[float, float]:
        values = self.data[key]
        if (
            values.min() == values.max() and not self.saved
        ):  # a level seen at one value has no range of its own
            values = self._observed(slice(None))[key]
        return values.min(), values.max()

    def _groups(self) -> Table:
        """The combinations of levels that occur, with numbers at 1 so that slopes are shown."""
        codes = np.column_stack([self.data[key].codes for key in reversed(self.factors)])
        first = np.unique(codes, axis=0, return_index=True)[1]
        ones = dict.fromkeys(self.variables, np.ones(len(first)))
        return Table(ones | {key: self.data[key][first] for key in self.factors}, len(first))

    def _margin(self, key: str) -> Any:
        variable, values = self.variables[key], self.data[key]
        if variable.levels:
            return variable.encode(pd.Categorical(variable.levels))
        if key in self.held and self.saved:
            return values
        if key in self.held:
            count = SLICES.get(len(self.held), 2)
            return np.unique(np.quantile(values, (np.arange(count) + 0.5) / count, method="lower"))
        curves = prod(len(c.shown.levels) or 1 for c in covariates_of(self.design, self.term))
        curve_points = max(CURVE_POINTS, POINTS_A_COEFFICIENT * self.term.basis.size // curves)
        default = SURFACE_POINTS if len(self.axes) == 2 else curve_points
        return np.linspace(*self.span(key), self.grid.n or default)

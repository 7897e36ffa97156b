"""Terms evaluated on grids, with their bands: the numbers that the plots present."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from gamncv.arrays import Array, Index, Mask
from gamncv.errors import FormulaError, GamError
from gamncv.formula import Design, Term, Variable
from gamncv.formula.wording import suggestion
from gamncv.inference.estimate import Estimate
from gamncv.results.predict import critical_value
from gamncv.table import Block, Table, stack

BAND = ["estimate", "se", "lower", "upper"]
COLUMNS = ["term", "by_level", *BAND]

CURVE_POINTS = 200
POINTS_A_COEFFICIENT = 5
SURFACE_POINTS = 60
"""Along each side."""
SLICES = {1: 4, 2: 3}
"""The values at which each further covariate is held, by how many there are. Otherwise two."""


@dataclass(frozen=True)
class Grid:
    """How finely terms are evaluated, how wide their bands are, and how far from the data."""

    n: int | None
    level: float
    too_far: float

    def __post_init__(self) -> None:
        critical_value(self.level)
        if self.n is not None and not (isinstance(self.n, Integral) and self.n >= 2):
            raise GamError(f"n counts the points on an axis. Use 2 or more, not {self.n!r}.")
        if not (isinstance(self.too_far, Real) and self.too_far >= 0):
            raise GamError(
                "too_far is a distance on the unit square, such as 0.1, or 0 to keep every "
                f"point. It cannot be {self.too_far!r}."
            )


def smooth_estimates(
    estimate: Estimate, terms: str | Sequence[str] | None, grid: Grid
) -> pd.DataFrame:
    chosen = choose_terms(estimate.model.design, terms)
    frames = [Effect(estimate, term, grid).frame for term in chosen]
    return pd.concat(frames, ignore_index=True) if frames else pd.DataFrame(columns=COLUMNS)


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
    def axes(self) -> list[str]:
        """The covariates that vary within a slice: up to two numbers, or else one factor."""
        keys = self.term.variables
        return [key for key in keys if not self.variable(key).levels][:2] or [keys[0]]

    @property
    def held(self) -> list[str]:
        """The covariates that are fixed within a slice."""
        return [key for key in self.term.variables if key not in self.axes]

    def variable(self, key: str) -> Variable:
        return self.design.variables[key]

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
        columns = self.estimate.model.data.glimpse.sample.table.columns
        return {key: columns[key][self.rows] for key in self.term.variables}

    def matrix(self, covariates: Block) -> Array:
        """The term's columns, with a factor `by` at the term's own level and a numeric one at 1."""
        if self.term.smooth:
            return self.term.smooth.functions(covariates)
        return self.design.term_matrix(self.term, covariates)

    @cached_property
    def frame(self) -> pd.DataFrame:
        """One slice after another. Within each, the first axis changes fastest."""
        points = self._points()
        fit, se = self._evaluate(points)
        if len(self.axes) == 2 and self.grid.too_far > 0:
            at, data = stack(points.columns, self.axes), stack(self.data, self.axes)
            far = far_from(data, at, self.grid.too_far)
            fit[far] = se[far] = np.nan
        margin = critical_value(self.grid.level) * se
        by_level = pd.Series([self.by_level] * points.n, dtype=object)
        values = [self.term.label, by_level, fit, se, fit - margin, fit + margin]
        covariates = {
            self.column(key): self.variable(key).restore(points.columns[key])
            for key in self.term.variables
        }
        return pd.DataFrame(dict(zip(COLUMNS, values, strict=True)) | covariates)

    def _evaluate(self, points: Table) -> Array:
        """The term and its standard error, as two rows."""
        estimate, columns = self.estimate, self.term.columns
        root = estimate.coordinates.restore(estimate.covariance().root)[columns]

        def at(block: Block) -> Array:
            X = self.matrix(block)
            return np.array([X @ estimate.beta[columns], np.linalg.norm(X @ root, axis=1)])

        return np.hstack(points.map(at))

    def _points(self) -> Table:
        """Every combination of the covariates' values."""
        margins = {key: self._margin(key) for key in reversed(self.axes + self.held)}
        places = np.indices([len(values) for values in margins.values()]).reshape(len(margins), -1)
        columns = {key: margins[key][at] for key, at in zip(margins, places, strict=True)}
        return Table(columns, places.shape[1])

    def _margin(self, key: str) -> Any:
        variable, values = self.variable(key), self.data[key]
        if variable.levels:
            return variable.encode(pd.Categorical(variable.levels))
        if key in self.held:
            count = SLICES.get(len(self.held), 2)
            return np.unique(np.quantile(values, (np.arange(count) + 0.5) / count, method="lower"))
        low, high = values.min(), values.max()
        if low == high:  # a level that was seen at one value has no range of its own
            low, high = self.estimate.model.data.glimpse.sample.table.range(key)
        curve_points = max(CURVE_POINTS, POINTS_A_COEFFICIENT * self.term.basis.size)
        default = SURFACE_POINTS if len(self.axes) == 2 else curve_points
        return np.linspace(low, high, self.grid.n or default)


def far_from(data: Array, points: Array, distance: float) -> Mask:
    """Which points have no datum within `distance`, once they are scaled to the unit square."""
    from scipy.spatial import KDTree

    low, span = points.min(axis=0), np.ptp(points, axis=0)
    span[span == 0] = 1
    # The tree is searched at few points, so the time to build it is what counts.
    tree = KDTree((data - low) / span, balanced_tree=False, compact_nodes=False)
    return tree.query((points - low) / span, distance_upper_bound=2 * distance)[0] > distance


def choose_terms(design: Design, labels: str | Sequence[str] | None) -> list[Term]:
    """The terms with these labels, in the order given, or else all the smooths."""
    if labels is None:
        return [term for term in design.terms if term.smooth]
    wanted = labels if pd.api.types.is_list_like(labels) else [labels]
    chosen = [term for label in wanted for term in _called(design, str(label))]
    for term in chosen:
        if not has_grid(design, term):
            raise GamError(
                f"{term.label} has no covariate that can be laid out on a grid. "
                "Evaluate it with predict(newdata, type='terms') instead."
            )
    return chosen


def has_grid(design: Design, term: Term) -> bool:
    """The intercept has no covariate, and a matrix such as poly(x, 3) does not keep its own."""
    return bool(term.variables) and all(design.variables[k].width is None for k in term.variables)


def split_label(term: Term) -> tuple[str, str]:
    """The call and what `by` adds to it: s(x):ga is split before the colon."""
    by = term.smooth.by if term.smooth else None
    end = len(term.label) if by is None else term.label.index(f"):{by}") + 1
    return term.label[:end], term.label[end:]


def _called(design: Design, label: str) -> list[Term]:
    """Unless it is a term's own label, "s(x)" or "s(x):g" stands for every level of `by`."""

    def matches(*names: str) -> bool:
        return any(name.replace(" ", "") == label.replace(" ", "") for name in names)

    found = [term for term in design.terms if matches(term.label)] or [
        term
        for term in design.terms
        if term.smooth and matches(call := split_label(term)[0], f"{call}:{term.smooth.by}")
    ]
    if not found:
        labels = [term.label for term in design.terms if term.variables]
        raise FormulaError(f"There is no term {label!r}. {suggestion(label, labels)}")
    return found

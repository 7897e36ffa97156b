"""Terms evaluated on grids, with their bands: the numbers that the plots present."""

from collections.abc import Container, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import prod
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import eigh

from gamncv.arrays import Array, Index, Mask
from gamncv.data.table import Block, Table, distinct_rows, stack
from gamncv.errors import FormulaError, GamError, suggestion
from gamncv.fit.rows import CovariateSummary, OmittedRows
from gamncv.formula import Design, Term, Variable
from gamncv.formula.compressed import SparseTerms
from gamncv.inference.estimate import Estimate
from gamncv.inference.quantity import Blocks, Inference, Quantity
from gamncv.linalg.mapped import AT_ONCE
from gamncv.linalg.sparse import Matrix
from gamncv.results.calls import check_flag, check_inference, check_room
from gamncv.results.covariates import Columns, Covariate, Region, covariates_of
from gamncv.results.predict import beside_mean, with_means
from gamncv.results.spelling import as_labels, terms_called, written_as
from gamncv.smooths import Smooth
from gamncv.smooths.basis import BASES
from gamncv.smooths.grouped import RandomEffect

NUMBERS = ["estimate", "se", "lower", "upper"]
COLUMNS = ["term", "by_level", *NUMBERS]


def free_name(key: str, reserved: Container[str], covariates: Container[str]) -> str:
    """A covariate's name in a frame: one called "se", say, becomes "se_"."""
    name = key
    while name in reserved or (name != key and name in covariates):
        name += "_"
    return name


def tidy(own: Mapping[str, Any], covariates: Mapping[str, Any]) -> pd.DataFrame:
    """The frame's own columns, and then the covariates under names that differ from theirs."""
    named = {free_name(key, own, covariates): values for key, values in covariates.items()}
    return pd.DataFrame({**own, **named})


def by_draw(labels: Mapping[str, Any], values: Array, places: Mapping[str, Any]) -> pd.DataFrame:
    """Values (points, draws) in long form, one draw after another. A label may vary by point."""
    n, count = values.shape
    again = np.tile(np.arange(n), count)
    own = {key: v[again] if np.ndim(v) else v for key, v in labels.items()}
    own |= {"draw": np.repeat(np.arange(1, count + 1), n), "value": values.T.ravel()}
    return tidy(own, {key: v[again] for key, v in places.items()})


def stacked(frames: Iterable[pd.DataFrame], columns: Sequence[str] = COLUMNS) -> pd.DataFrame:
    frames = list(frames)
    return pd.concat(frames, ignore_index=True) if frames else pd.DataFrame(columns=list(columns))


CANCELLED = 1e-12
"""The mean square of a function's sum over columns, as a share of that of its summands."""


def without_cancelling(smooth: Smooth, table: Table) -> Array:
    """A projection of the coefficients that changes no prediction.

    In te(X, Lag) a straight line in Lag sums to zero in every row, and no penalty touches it, so
    the fit holds an arbitrary amount of it. This leaves the function orthogonal to all such.
    """
    N, keys = smooth.null_space(), [*smooth.variables, *filter(None, [smooth.by])]

    def squares(block: Block) -> tuple[Array, Array]:
        sums, G = smooth.columns(block) @ N, np.zeros((smooth.size, smooth.size))
        for j in range(block[smooth.variables[0]].shape[1]):
            X = smooth.columns(
                {k: block[k][:, j] if block[k].ndim == 2 else block[k] for k in keys}
            )
            G += X.T @ X
        return sums.T @ sums, G

    summed, G = map(sum, zip(*table.map(squares), strict=True))
    values, vectors = eigh(N.T @ G @ N)
    seen = values > CANCELLED * values[-1]
    white = vectors[:, seen] / np.sqrt(values[seen])
    shares, directions = np.linalg.eigh(white.T @ summed @ white)
    V = N @ white @ directions[:, shares < CANCELLED]
    return np.eye(smooth.size) - V @ V.T @ G


NUMBERS_A_POINT = 16
"""About as many as a frame and its working copies hold."""


@dataclass(frozen=True)
class Grid:
    """How finely terms are evaluated, and how far from the data."""

    n: int | None = None
    too_far: float = 0.1

    def __post_init__(self) -> None:
        if self.n is not None and not (isinstance(self.n, Integral) and self.n >= 2):
            raise GamError(f"n counts the points on an axis. Use 2 or more, not {self.n!r}.")
        check_room(f"n={self.n}", NUMBERS_A_POINT * int(self.n or 0))
        if not (isinstance(self.too_far, Real) and self.too_far >= 0):
            raise GamError(
                "too_far is a distance on the unit square, such as 0.1, or 0 to keep every "
                f"point. It cannot be {self.too_far!r}."
            )


def crossed(margins: Mapping[str, Any]) -> Table:
    """Every combination of the values, with the first margin changing fastest."""
    names = list(margins)[::-1]
    shape = [len(margins[name]) for name in names]
    check_room(f"A grid of n={max(shape):,} points along an axis", NUMBERS_A_POINT * prod(shape))
    places = np.indices(shape).reshape(len(names), -1)
    columns = {name: margins[name][at] for name, at in zip(names, places, strict=True)}
    return Table(columns, places.shape[1])


def far_from(data: Array, points: Array, distance: float) -> Mask:
    """Which points have no datum within `distance`, once they are scaled to the unit square."""
    from scipy.spatial import KDTree

    low, span = points.min(axis=0), np.ptp(points, axis=0)
    span[span == 0] = 1
    # The tree is searched at few points, so the time to build it is what counts.
    tree = KDTree((data - low) / span, balanced_tree=False, compact_nodes=False)
    return tree.query((points - low) / span, distance_upper_bound=2 * distance)[0] > distance


@dataclass(frozen=True)
class Band(Inference):
    with_mean: bool = False
    """Whether a centred smooth's error is taken together with that of its predictor's mean."""

    def __post_init__(self) -> None:
        check_inference(self)
        check_flag("seWithMean", self.with_mean)


def choose_terms(design: Design, labels: str | Sequence[str] | None) -> list[Term]:
    """The terms with these labels, in the order given, or else the smooth and penalized ones."""
    if labels is None:
        penalized = [penalty.columns for penalty in design.penalties]
        return [term for term in design.terms if term.smooth or term.columns in penalized]
    chosen = [term for label in as_labels("terms", labels) for term in _called(design, label)]
    for term in chosen:
        if not term.variables:
            raise GamError(f"{term.label} has no covariate to lay out on a grid. See coef instead.")
    return chosen


def split_label(term: Term) -> tuple[str, str]:
    """The call and what `by` adds to it: s(x):ga is split before the colon."""
    by = term.smooth.by if term.smooth else None
    end = len(term.label) if by is None else term.label.index(f"):{by}") + 1
    return term.label[:end], term.label[end:]


def _called(design: Design, label: str) -> list[Term]:
    """Unless it is a term's own label, "s(x)" or "s(x):g" stands for every level of `by`."""
    whole = [(term, term.label) for term in design.terms]
    calls = [(term, split_label(term)[0], term.smooth.by) for term in design.terms if term.smooth]
    every_level = [(term, name) for term, call, by in calls for name in (call, f"{call}:{by}")]
    found = terms_called(design, label, whole + written_as(design)) or terms_called(
        design, label, every_level
    )
    if not found:
        labels = [term.label for term in design.terms if term.variables]
        raise FormulaError(f"There is no term {label!r}. {suggestion(label, labels)}")
    return found


CURVE_POINTS = 200
POINTS_A_COEFFICIENT = 5
SURFACE_POINTS = 60
"""Along each side."""
SLICES = {1: 4, 2: 3}
"""The values at which each further covariate is held, by how many there are. Otherwise two."""
COMBINATIONS = "(combinations)"
"""Where an outline keeps them. One without is taken to have every combination."""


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
        partition = self.estimate.model.data.sample
        rows = self.informs(partition.table.columns)
        weighted = rows[partition.w[rows] > 0]
        return weighted if len(weighted) else rows

    @cached_property
    def data(self) -> Block:
        """The term's covariates at `rows`."""
        return self.saved.values if self.saved else self._observed(self.rows)

    @property
    def saved(self) -> CovariateSummary | None:
        """What is left of the data, if the model was saved without its rows."""
        data = self.estimate.model.data
        return data.outlines[self.term.label] if isinstance(data, OmittedRows) else None

    def outline(self) -> CovariateSummary:
        if self.is_random:
            return CovariateSummary(dict(self._groups().columns), None, self.far)
        values = {key: self._margin(key) for key in self.variables}
        if len(self.axes) == 2:
            places = [np.interp(self.data[k], values[k], range(SURFACE_POINTS)) for k in self.axes]
            occupied = distinct_rows(np.column_stack(places).round().astype(int))
            values |= {k: values[k][j] for k, j in zip(self.axes, occupied.T, strict=True)}
        elif self.axes[0] not in self.factors:
            values[self.axes[0]] = values[self.axes[0]][[0, -1]]
        if self.combinations is not None:
            values[COMBINATIONS] = self.combinations
        return CovariateSummary(values, self.projection, self.far)

    def _observed(self, rows: Index | slice) -> Block:
        columns = self.estimate.model.data.sample.table.columns
        return {c.shown.label: c.observed(columns[c.key][rows]) for c in self.covariates}

    @property
    def summed(self) -> tuple[Term, ...]:
        """The terms whose columns `matrix` gives."""
        return (self.term,)

    @cached_property
    def sparse_terms(self) -> dict[str, SparseTerms]:
        """By label, those among them that are too large to be dense."""
        model, wanted = self.estimate.model, {term.label for term in self.summed}
        alone = [t for t in model.matrix.sparse_terms if len(t.terms) == 1]
        return {t.terms[0].label: t for t in alone if t.terms[0].label in wanted}

    def matrix(self, points: Block) -> Matrix:
        """The term's columns, with a factor `by` at the term's own level and a numeric one at 1."""
        block = {c.key: c.expanded(points[c.shown.label]) for c in self.covariates}
        if self.term.smooth:
            functions: Any = self.term.smooth.functions
            return functions.compressed(block) if self.sparse_terms else functions(block)
        return self.term_matrix(self.term, block)

    def term_matrix(self, term: Term, block: Block) -> Matrix:
        large = self.sparse_terms.get(term.label)
        return large.matrix(block) if large else self.design.term_matrix(term, block)

    @cached_property
    def columns(self) -> Index:
        """The coefficients that `matrix` multiplies."""
        return np.r_[tuple(term.columns for term in self.summed)]

    def _projected(self, points: Block) -> Matrix:
        X = self.matrix(points)
        return X if self.projection is None else X @ self.projection

    @cached_property
    def projection(self) -> Array | None:
        if self.saved:
            return self.saved.projection
        if (smooth := self.term.smooth) and smooth.null_dim and not self.covariates[0].one_a_row:
            return without_cancelling(smooth, self.estimate.model.data.sample.table)
        return None

    @cached_property
    def points(self) -> Table:
        """One slice after another. Within each, the first axis changes fastest."""
        if self.is_random:
            return self._groups()
        return self.occurring(crossed({key: self._margin(key) for key in self.axes + self.held}))

    def occurring(self, points: Table) -> Table:
        if self.combinations is None:
            return points
        occur = pd.MultiIndex.from_arrays(self.combinations.T)
        rows = np.flatnonzero(pd.MultiIndex.from_arrays(self._codes(points.columns).T).isin(occur))
        return Table(points.rows(rows), len(rows))

    @property
    def grouping(self) -> list[str]:
        """The factors that are shown only where they have data. A map shows every region."""
        own = [c for c in self.covariates if not isinstance(c, Region | Columns)]
        return [c.shown.label for c in own if c.shown.levels]

    @cached_property
    def combinations(self) -> Index | None:
        """The codes of the levels that occur together, with a column for each of `grouping`."""
        if self.saved:
            return self.saved.values.get(COMBINATIONS)
        if not self.grouping:
            return None
        # They are sorted, so that a saved outline tells nothing of the order of the rows.
        return distinct_rows(self._codes(self.data))

    def _codes(self, block: Block) -> Index:
        return np.column_stack([block[key].codes for key in self.grouping]).astype(int)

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
        B = B[self.columns]
        values = np.vstack(self.points.map(lambda block: self._projected(block) @ B))
        return np.where(self.far[:, None], np.nan, values)

    @property
    def quantity(self) -> Quantity:
        estimate, points = self.estimate, self.points
        if points.n * len(self.columns) <= AT_ONCE or self.sparse_terms:
            kept = points.map(self._projected)
            gradient: Blocks = lambda f: list(map(f, kept))  # noqa: E731
        else:
            gradient = lambda f: points.map(lambda block: f(self._projected(block)))  # noqa: E731
        V, beta = estimate.coefficient_covariance(), estimate.beta[self.columns]
        value = np.where(self.far, np.nan, np.concatenate(gradient(lambda X: X @ beta)))
        found = Quantity(estimate, V, self.columns, value, gradient, tested=False)
        if self.band.with_mean and (wider := with_means(estimate, V, [self.term])):
            return beside_mean(found, wider[self.term.label])
        return found

    @cached_property
    def frame(self) -> pd.DataFrame:
        numbers = self.quantity.numbers(self.band)._asdict()
        by_level = pd.Series([self.labels["by_level"]] * self.points.n, dtype=object)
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


def effects_of(
    estimate: Estimate, terms: str | Sequence[str] | None, grid: Grid, band: Band
) -> list[Effect]:
    return [Effect(estimate, t, grid, band) for t in choose_terms(estimate.model.design, terms)]


def random_effects_table(estimate: Estimate, level: float) -> pd.DataFrame:
    every = (Effect(estimate, term, Grid(), Band(level)) for term in estimate.model.design.terms)
    frames = []
    for effect in (effect for effect in every if effect.is_random):
        first, *others = (effect.frame[effect.column(key)].astype(str) for key in effect.factors)
        frames.append(effect.frame.assign(group=first.str.cat(others, ":") if others else first))
    if not frames:
        raise GamError(
            "The model has no random intercepts or slopes. Add a term such as (1 | g). For random "
            "curves, see smooth_estimates()."
        )
    return stacked(frame[["term", "group", *NUMBERS]] for frame in frames)

"""Derivatives of terms, and differences between the curves of groups."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from math import factorial
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.linalg import block_diag

from gamncv.arrays import Array, Index
from gamncv.data.factors import level_label
from gamncv.data.table import Block, Table, distinct_rows
from gamncv.errors import GamError, some, suggestion, warn
from gamncv.formula import Design, Term
from gamncv.inference.estimate import Estimate
from gamncv.linalg.sparse import scaled_rows
from gamncv.results.calls import check_text
from gamncv.results.covariates import Covariate, covariates_of
from gamncv.results.spelling import fixed_by
from gamncv.results.term_estimates import Band, Effect, Grid, choose_terms, split_label
from gamncv.smooths.grouped import CurvesByLevel

STEPS = {1: 2.0**-21, 2: 2.0**-15}
"""By order, as shares of the covariate's range: where rounding and truncation errors balance."""


@dataclass(frozen=True)
class Derivative(Effect):
    """Finite differences of the term's columns, so that every basis has derivatives."""

    along: str
    order: int

    @property
    def labels(self) -> dict[str, Any]:
        return super().labels | {"along": self.along, "order": self.order}

    def matrix(self, points: Block) -> Array:
        x, count = points[self.along], self.order + 2
        low, high = self.span(self.along)
        # A power of two is added without rounding, however far from zero the covariate lies.
        least = 4 * np.spacing(max(abs(low), abs(high)))
        h = 2.0 ** np.ceil(np.log2(max(STEPS[self.order] * ((high - low) or 1), least)))
        # The stencil stays within the data, beyond which a basis may continue as a straight line.
        first = np.where(x - h < low, 0, np.where(x + (count - 2) * h > high, 1 - count, -1))
        nodes = x[:, None] + h * (first[:, None] + np.arange(count))
        powers = ((nodes - x[:, None]) / h)[:, :, None] ** np.arange(count)
        weights = np.linalg.inv(powers)[:, self.order] * factorial(self.order) / h**self.order

        start = super().matrix({**points, self.along: nodes[:, 0]})
        total = 0.0 * start
        for j in range(1, count):  # the weights sum to zero, so a constant column gives exactly 0
            X = super().matrix({**points, self.along: nodes[:, j]})
            total = total + scaled_rows(X - start, weights[:, j])
        return total


def derivatives(
    effects: Sequence[Effect], named: bool, along: str | None, order: int
) -> list[Derivative]:
    """Of each effect in each of its numeric covariates. One that was `named` must have some."""
    if not isinstance(order, Integral) or order not in STEPS:
        raise GamError(f"order must be 1 for slopes or 2 for curvatures, not {order!r}.")
    check_text("along", along, "x")
    found = []
    for effect in effects:
        keys = [key for key in _numbers(effect) if along in (None, key)]
        if named and not keys:
            raise _no_covariate(effect.term.label, _numbers(effect), along)
        parts = effect.estimate, effect.term, effect.grid, effect.band
        found += [Derivative(*parts, key, int(order)) for key in keys]
    if not found:
        numbers = [key for effect in effects for key in _numbers(effect)]
        raise _no_covariate("The model's smooth part", list(dict.fromkeys(numbers)), along)
    return found


def _numbers(effect: Effect) -> list[str]:
    return [] if effect.is_random else [k for k in effect.variables if k not in effect.factors]


def _no_covariate(what: str, numbers: list[str], along: str | None) -> GamError:
    if numbers:
        return GamError(f"{what} has no covariate {along!r}. {suggestion(str(along), numbers)}")
    return GamError(
        f"{what} is not a curve or a surface, so it has no derivative. Name a term of a numeric "
        "covariate, or see smooth_estimates()."
    )


MOST_PAIRS = 1000


@dataclass(frozen=True)
class Difference(Effect):
    """The sum of `parts` at the first of two levels of a factor, less that at the second."""

    factor: str
    pair: tuple[str, str]
    parts: tuple[Term, ...]

    @property
    def labels(self) -> dict[str, Any]:
        term = _label(self.term, self.factor)
        return {"term": term, "by_level": self.pair[0], "reference": self.pair[1]}

    @cached_property
    def covariates(self) -> list[Covariate]:
        return [c for c in covariates_of(self.design, self.term) if c.key != self.factor]

    @property
    def saved(self) -> None:
        """An outline is of one level, so a difference needs the rows."""

    def informs(self, columns: Block) -> Index:
        return np.flatnonzero(columns[self.factor].isin(self.pair))

    @cached_property
    def combinations(self) -> Index | None:
        """Those of the term's other factors that occur at both levels."""
        if not self.grouping:
            return None
        codes, levels = self._codes(self.data), self._columns[self.factor][self.rows]
        a, b = ({*map(tuple, distinct_rows(codes[levels == level]))} for level in self.pair)
        return np.array(sorted(a & b), int).reshape(-1, len(self.grouping))

    @property
    def is_empty(self) -> bool:
        return self.combinations is not None and not len(self.combinations)

    def _groups(self) -> Table:
        return self.occurring(super()._groups())

    @property
    def _columns(self) -> Block:
        return self.estimate.model.data.sample.table.columns

    @cached_property
    def _at_levels(self) -> list[Block]:
        """At each level, one row of the variables that it fixes, however they are spelt."""
        keys, found = fixed_by(self.design.encoder, self.factor), list[Block]()
        for level in self.pair:
            row = np.flatnonzero(self._columns[self.factor] == level)[:1]
            own = self.design.variables[self.factor].encode(pd.Categorical([level]))
            found.append({key: self._columns[key][row] for key in keys} | {self.factor: own})
        return found

    @cached_property
    def projection(self) -> Array | None:
        effects = [Effect(self.estimate, term, self.grid, self.band) for term in self.parts]
        if all(effect.projection is None for effect in effects):
            return None
        return block_diag(
            *(np.eye(len(e.columns)) if e.projection is None else e.projection for e in effects)
        )

    @property
    def summed(self) -> tuple[Term, ...]:
        return self.parts

    def matrix(self, points: Block) -> Array:
        block = {c.key: c.expanded(points[c.shown.label]) for c in self.covariates}
        n = len(next(iter(points.values())))
        numeric_by = {key: np.ones(n) for term in self.parts for key in term.inputs}

        def at(level: Block) -> Array:
            fixed = {key: level[key][np.zeros(n, int)] for key in numeric_by if key in level}
            rows = numeric_by | fixed | block
            parts = [self.term_matrix(term, rows) for term in self.parts]
            if self.sparse_terms:
                return sparse.hstack(list(map(sparse.csr_array, parts)), "csr")
            return np.hstack(parts)

        return at(self._at_levels[0]) - at(self._at_levels[1])


def differences(
    estimate: Estimate,
    labels: str | Sequence[str] | None,
    reference: Any,
    group_means: bool,
    grid: Grid,
    band: Band,
) -> list[Difference]:
    design, found = estimate.model.design, []
    for factor, terms in _chosen(design, labels):
        means = _means(design, factor, terms[0]) if group_means else []
        for pair in pairs_of(factor, design.variables[factor].levels, reference):
            parts = [t for t in terms if t.smooth and t.smooth.level in (None, *pair)] + means
            found.append(Difference(estimate, terms[0], grid, band, factor, pair, tuple(parts)))
    shared = [difference for difference in found if not difference.is_empty]
    if found and (not shared or labels is not None):
        for difference in found:
            if all(other.term is not difference.term for other in shared):
                raise GamError(
                    f"No level of {some(difference.grouping)} occurs at two levels of "
                    f"{difference.factor!r}, so {difference.labels['term']} has no curves to "
                    "compare. See smooth_estimates() for each of them."
                )
    return shared


def _factor(design: Design, term: Term) -> str | None:
    """The one factor for whose levels the term has separate smooths."""
    if term.smooth and term.smooth.level is not None:
        return term.smooth.by
    factors = [key for key in term.variables if design.variables[key].levels]
    curves = term.smooth and isinstance(term.smooth.basis, CurvesByLevel)
    return factors[0] if curves and len(factors) == 1 else None


def _label(term: Term, factor: str) -> str:
    return term.label if factor in term.variables else f"{split_label(term)[0]}:{factor}"


def _chosen(design: Design, labels: str | Sequence[str] | None) -> list[tuple[str, list[Term]]]:
    """Each smooth's factor and terms. "s(x)" finds those by a factor even beside a plain s(x)."""
    smooths: dict[str, tuple[str, list[Term]]] = {}
    for term in design.terms:
        if factor := _factor(design, term):
            smooths.setdefault(_label(term, factor), (factor, []))[1].append(term)
    remedy = (
        f"Choose among {some(list(smooths))}."
        if smooths
        else "Fit s(x, by=g), or s(x, g, bs='fs') or bs='sz', with one factor g."
    )
    wanted = list(smooths) if labels is None else []
    for term in [] if labels is None else choose_terms(design, labels):
        own = [_label(term, factor)] if (factor := _factor(design, term)) else []
        if not (own := own or [key for key in smooths if key.startswith(f"{term.label}:")]):
            raise GamError(f"{term.label} has no smooth for each level of one factor. {remedy}")
        wanted += own
    if not wanted:
        raise GamError(f"There are no smooths of a factor's levels to compare. {remedy}")
    return [smooths[label] for label in dict.fromkeys(wanted)]


def _means(design: Design, factor: str, smooth: Term) -> list[Term]:
    """The terms of the factor alone, fixed or random, in the smooth's linear predictor."""
    terms = [t for t in design.terms if set(t.predictors) >= set(smooth.predictors)]
    fixed = set(fixed_by(design.encoder, factor))
    alone = [term for term in terms if term.inputs and fixed.issuperset(term.inputs)]
    mixed = [t for t in terms if not t.smooth and not fixed.issuperset(t.variables)]
    if others := [term.label for term in mixed if fixed.intersection(term.variables)]:
        warn(
            f"The differences between levels of {factor!r} leave out {some(others)}. For all of "
            "the model at each level, see conditional_values()."
        )
    return alone


def pairs_of(factor: str, levels: Sequence[str], reference: Any) -> list[tuple[str, str]]:
    if len(levels) < 2:
        raise GamError(f"{factor!r} has one level, so there is nothing to compare it with.")
    if reference is not None:
        if (base := level_label(reference)) not in levels:
            raise GamError(f"{factor!r} has no level {base!r}. {suggestion(base, levels)}")
        return [(level, base) for level in levels if level != base]
    if (count := len(levels) * (len(levels) - 1) // 2) > MOST_PAIRS:
        raise GamError(
            f"The levels of {factor!r} make {count:,} pairs. Compare each with one of them, "
            f"such as reference={levels[0]!r}."
        )
    return [(later, earlier) for earlier, later in combinations(levels, 2)]

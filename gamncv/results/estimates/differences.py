"""One level's smooth minus another's."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from gamncv.arrays import Array, Index
from gamncv.errors import GamError, warn
from gamncv.formula import Design, Term
from gamncv.formula.wording import some, suggestion
from gamncv.inference.estimate import Estimate
from gamncv.levels import level_label
from gamncv.results.estimates.band import Band
from gamncv.results.estimates.choice import choose_terms, split_label
from gamncv.results.estimates.covariates import Covariate, covariates_of
from gamncv.results.estimates.effect import Effect
from gamncv.results.estimates.grid import Grid
from gamncv.smooths.factor_smooths import Curves
from gamncv.table import Block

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

    def own(self, B: Array) -> Array:
        effects = [Effect(self.estimate, term, self.grid, self.band) for term in self.parts]
        return np.vstack([effect.own(B) for effect in effects])

    def matrix(self, points: Block) -> Array:
        block = {c.key: c.expanded(points[c.shown.label]) for c in self.covariates}
        n, factor = len(next(iter(points.values()))), self.design.variables[self.factor]
        numeric_by = {key: np.ones(n) for term in self.parts for key in term.inputs}

        def at(level: str) -> Array:
            rows = numeric_by | block | {self.factor: factor.encode(pd.Categorical([level] * n))}
            return np.hstack([self.design.term_matrix(term, rows) for term in self.parts])

        return at(self.pair[0]) - at(self.pair[1])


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
        for pair in _pairs(factor, design.variables[factor].levels, reference):
            parts = [t for t in terms if t.smooth and t.smooth.level in (None, *pair)] + means
            found.append(Difference(estimate, terms[0], grid, band, factor, pair, tuple(parts)))
    return found


def _factor(design: Design, term: Term) -> str | None:
    """The one factor for whose levels the term has separate smooths."""
    if term.smooth and term.smooth.level is not None:
        return term.smooth.by
    factors = [key for key in term.variables if design.variables[key].levels]
    curves = term.smooth and isinstance(term.smooth.basis, Curves)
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
    if others := [t.label for t in terms if not t.smooth and {factor} < set(t.variables)]:
        warn(
            f"The differences between levels of {factor!r} leave out {some(others)}. For all of "
            "the model at each level, see conditional_values()."
        )
    return [term for term in terms if term.inputs == (factor,)]


def _pairs(factor: str, levels: Sequence[str], reference: Any) -> list[tuple[str, str]]:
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

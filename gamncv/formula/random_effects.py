"""Random effects in the notation of R's lme4, such as (1 + x | g).

Each column on the left of the bar becomes a term of its own, with a coefficient for each group.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import count

import numpy as np

from gamncv.arrays import Array
from gamncv.data.table import Block, Table
from gamncv.errors import DataError, FormulaError, warn
from gamncv.formula.design import CorrelatedEffects, Parametric, Term, code_terms, row_count
from gamncv.formula.parser import DOUBLE_BAR, label
from gamncv.formula.terms import Formula, RandomCall
from gamncv.formula.variables import Variable
from gamncv.linalg.factorizations import Cholesky, independent_columns
from gamncv.runtime import require_memory
from gamncv.smooths import Penalty, Smooth
from gamncv.smooths.by_level import ByLevel, Levels, Slope
from gamncv.smooths.grouped import RandomEffect

MOST_CORRELATED = 40
MOST_EFFECTS = 1000
ENTRY_BYTES = 150


@dataclass(frozen=True)
class Column:
    """One of a parametric term's."""

    term: Parametric
    index: int

    @property
    def variables(self) -> tuple[str, ...]:
        return self.term.variables

    def __call__(self, block: Block) -> Array:
        return self.term.column(block, row_count(block), self.index)


def _effects(call: RandomCall, variables: Mapping[str, Variable]) -> list[Parametric]:
    products = [[*map(label, product)] for product in call.products]
    return code_terms(products, call.intercept, variables)


def _suffix(position: int) -> str:
    return f".{position}" if position else ""


def check_bars(formula: Formula, variables: Mapping[str, Variable]) -> None:
    """Refuse too many effects or a repeated one, and warn where lme4 would fit another model."""
    seen = set()
    for call in formula.random:
        effects = _effects(call, variables)
        _check_size(call, sum(term.size for term in effects), variables)
        for name in (name for term in effects for name in term.names):
            if (key := (name, call.bar.factors)) in seen:
                raise FormulaError(
                    f"The formula has {_label(call, name)} 2 times. Keep one. (x | g) has an "
                    "intercept already, and (0 + x | g) is the slope alone."
                )
            seen.add(key)
        if call.bar.structure == DOUBLE_BAR:
            _warn_of_double_bar(call, variables)


def _check_size(call: RandomCall, q: int, variables: Mapping[str, Variable]) -> None:
    structure, m = call.bar.structure, len(variables[label(call.group)].levels)
    parameters = {"|": q * (q + 1) // 2, "homcs": 2}.get(structure, 0)
    most = MOST_CORRELATED if structure == "|" else MOST_EFFECTS
    if q > most:
        variances = f", with {parameters:,} variances and covariances" * (structure == "|")
        raise FormulaError(
            f"{call.bar} has {q:,} effects for each of its {m:,} groups{variances}, and the limit "
            f"is {most} effects. Check that the groups come after the bar. For an intercept for "
            "each level of a factor f within each group g, write (1 | g) + (1 | g:f)."
        )
    # The penalty has a q x q block for each group and each parameter.
    require_memory(
        f"{call.bar} has {q} correlated effects for each of its {m:,} groups, which",
        ENTRY_BYTES * float(m * q * q * parameters),
        f"Use fewer effects, or independent ones with {replace(call.bar, structure='diag')}.",
    )


def _warn_of_double_bar(call: RandomCall, variables: Mapping[str, Variable]) -> None:
    """lme4 makes (0 + term | g) of each term, so the columns of one term stay correlated."""
    alone = [replace(call, intercept=False, products=(product,)) for product in call.products]
    if any(_effects(one, variables)[0].size > 1 for one in alone):
        terms = ["1"] * call.intercept + [f"0 + {':'.join(map(str, p))}" for p in call.products]
        theirs = " + ".join(f"({term} | {call.bar.groups})" for term in terms)
        warn(
            f"{call.bar} makes all its effects independent, even those of one factor or other term "
            "with several columns, which in R's lme4 stay correlated. Write "
            f"{replace(call.bar, structure='diag')} for this model, or {theirs} for lme4's."
        )


def _label(call: RandomCall, name: str) -> str:
    return f"({1 if name == '(Intercept)' else f'0 + {name}'} | {call.bar.groups})"


def random_smooths(
    call: RandomCall, variables: Mapping[str, Variable], position: int
) -> Iterator[Smooth]:
    key, suffix = label(call.group), _suffix(position)
    levels = variables[key].levels
    functions = ByLevel((Levels(key, levels),), Slope((key,)))
    shared = f"{call.bar}{suffix}" if call.bar.structure in ("homdiag", "homcs") else None
    for term in _effects(call, variables):
        for j, name in enumerate(term.names):
            text = _label(call, name) + suffix
            yield Smooth(
                label=text,
                variables=(key,),
                by=None,
                level=None,
                size=len(levels),
                penalties=(Penalty(shared or text, np.eye(1), len(levels), repeats=len(levels)),),
                null_dim=0,
                functions=functions,
                basis=RandomEffect(call.text + suffix, (key,)),
                predictor=position,
                id=shared,
                sp=(-1.0,),
                slope=Column(term, j) if term.variables else None,
            )


def correlated_effects(
    formulas: Sequence[Formula],
    variables: Mapping[str, Variable],
    terms: Sequence[Term],
    table: Table,
    sp: dict[str, float],
) -> Iterator[CorrelatedEffects]:
    """For each bar whose effects are correlated. A label is added to `sp` for each correlation."""
    by_label = {term.label: term for term in terms}
    for position, formula in enumerate(formulas):
        for call in formula.random:
            own = [by_label[smooth.label] for smooth in random_smooths(call, variables, position)]
            if call.bar.structure == "|":
                yield from _unstructured(own, table, sp)
            elif call.bar.structure == "homcs" and len(own) > 1:
                name = f"{call.bar}{_suffix(position)}"
                numbers, sp[f"{name} mean"] = np.array([list(sp).index(name), len(sp)]), -1.0
                yield CorrelatedEffects(tuple(term.label for term in own), None, numbers)
            elif call.bar.structure not in ("homdiag", "homcs"):
                for term in own:
                    _identified([term], table)


def _unstructured(
    terms: Sequence[Term], table: Table, sp: dict[str, float]
) -> Iterator[CorrelatedEffects]:
    G = _identified(terms, table)
    if len(terms) > 1:
        labels, fresh = [term.label for term in terms], count(len(sp))
        numbers = np.diag([list(sp).index(name) for name in labels])
        for k, i in zip(*np.tril_indices(len(terms), -1), strict=True):
            numbers[k, i], sp[f"{labels[k]} on {labels[i]}"] = next(fresh), -1.0
        yield CorrelatedEffects(tuple(labels), Cholesky.of_nearest(G).R, numbers)


def _identified(terms: Sequence[Term], table: Table) -> Array:
    """The mean products of the effects' columns, which must be independent."""
    G = _mean_products(terms, table)
    if not (kept := independent_columns(G, G.diagonal())).all():
        raise DataError(
            f"{terms[int(kept.argmin())].label} is zero, or repeats the other effects before "
            "its bar, so its variance cannot be estimated. Remove it."
        )
    return G


def _mean_products(terms: Sequence[Term], table: Table) -> Array:
    def products(block: Block) -> Array:
        slopes = [term.smooth.multiplier(block) for term in terms if term.smooth]
        X = np.array([np.ones(row_count(block)) if x is None else x for x in slopes])
        return X @ X.T

    return np.sum(table.map(products), axis=0) / table.n

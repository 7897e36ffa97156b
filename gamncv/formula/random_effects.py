"""Random effects in the notation of R's lme4, such as (1 + x | g).

Each column on the left of the bar becomes a term of its own, with a coefficient for each group.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import count

import numpy as np

from gamncv.arrays import Array
from gamncv.data.table import Block, Table
from gamncv.errors import DataError
from gamncv.formula.design import CorrelatedEffects, Parametric, Term, code_terms, row_count
from gamncv.formula.parser import label
from gamncv.formula.terms import RandomCall
from gamncv.formula.variables import Variable
from gamncv.linalg.factorizations import Cholesky, independent_columns
from gamncv.smooths import Penalty, Smooth
from gamncv.smooths.by_level import ByLevel, Levels, Slope
from gamncv.smooths.grouped import RandomEffect


@dataclass(frozen=True)
class Column:
    """One of a parametric term's."""

    term: Parametric
    index: int

    @property
    def variables(self) -> tuple[str, ...]:
        return self.term.variables

    def __call__(self, block: Block) -> Array:
        return self.term.columns(block, row_count(block))[:, self.index]


def random_smooths(
    call: RandomCall, variables: Mapping[str, Variable], position: int
) -> Iterator[Smooth]:
    key, suffix = label(call.group), f".{position}" if position else ""
    levels = variables[key].levels
    functions = ByLevel((Levels(key, levels),), Slope((key,)))
    products = [[*map(label, product)] for product in call.products]
    for term in code_terms(products, call.intercept, variables):
        for j, name in enumerate(term.names):
            text = f"({f'0 + {name}' if term.variables else 1} | {call.name}){suffix}"
            yield Smooth(
                label=text,
                variables=(key,),
                by=None,
                level=None,
                size=len(levels),
                penalties=(Penalty(text, np.eye(1), len(levels), repeats=len(levels)),),
                null_dim=0,
                functions=functions,
                basis=RandomEffect(call.text + suffix, (key,)),
                predictor=position,
                id=None,
                sp=(-1.0,),
                slope=Column(term, j) if term.variables else None,
            )


def correlated_effects(
    sets: Iterable[Sequence[Term]], table: Table, sp: dict[str, float]
) -> Iterator[CorrelatedEffects]:
    """For each set of terms that may be correlated. A label is added to `sp` for each pair."""
    for terms in sets:
        G = _mean_products(terms, table)
        if not (kept := independent_columns(G, G.diagonal())).all():
            raise DataError(
                f"{terms[int(kept.argmin())].label} is zero, or repeats the other effects before "
                "its bar, so its variance cannot be estimated. Remove it."
            )
        if len(terms) > 1:
            labels, fresh = [term.label for term in terms], count(len(sp))
            numbers = np.diag([list(sp).index(name) for name in labels])
            for k, i in zip(*np.tril_indices(len(terms), -1), strict=True):
                numbers[k, i], sp[f"{labels[k]} on {labels[i]}"] = next(fresh), -1.0
            yield CorrelatedEffects(tuple(labels), Cholesky.of_nearest(G).R, numbers)


def _mean_products(terms: Sequence[Term], table: Table) -> Array:
    def products(block: Block) -> Array:
        slopes = [term.smooth.multiplier(block) for term in terms if term.smooth]
        X = np.array([np.ones(row_count(block)) if x is None else x for x in slopes])
        return X @ X.T

    return np.sum(table.map(products), axis=0) / table.n

"""Learning each term from the table, and giving it its place in mgcv's order."""

from collections.abc import Mapping, Sequence

import numpy as np

from gamncv.arrays import Index
from gamncv.errors import FormulaError
from gamncv.formula.design import Term
from gamncv.formula.parametric import Parametric, code_terms
from gamncv.formula.terms import Formula
from gamncv.formula.tree import label
from gamncv.formula.variables import Variable
from gamncv.smooths import Smooth, build_smooths, unnest
from gamncv.table import Table


def lay_out(
    formulas: Sequence[Formula],
    variables: Mapping[str, Variable],
    table: Table,
    knots: Mapping[str, Sequence[float]],
    select: bool,
) -> tuple[tuple[Term, ...], tuple[str, ...]]:
    """The terms and their coefficients' names: formula by formula, parametric before smooth."""
    parametric = [
        code_terms([[*map(label, product)] for product in f.parametric], f.intercept, variables)
        for f in formulas
    ]
    specs = [call.spec for formula in formulas for call in formula.smooths]
    smooths = build_smooths(specs, table, knots, select)

    terms: list[Term] = []
    names: list[str] = []
    for position, formula in enumerate(formulas):
        suffix = f".{position}" if position else ""
        own = [smooth for smooth in smooths if smooth.predictor == position]
        constant = any(_spans_constant(term, variables) for term in parametric[position])
        bases: list[Parametric | Smooth] = [*parametric[position], *unnest(own, table, constant)]
        for basis in bases:
            columns = slice(len(names), len(names) + basis.size)
            if isinstance(basis, Smooth):
                terms.append(Term(basis.label, columns, formula.predictors, basis))
                names += [f"{basis.label}.{j + 1}" for j in range(basis.size)]
            else:
                terms.append(Term(basis.label + suffix, columns, formula.predictors, basis))
                names += [name + suffix for name in basis.names]
    return tuple(terms), tuple(names)


def predictor_columns(terms: Sequence[Term], count: int) -> tuple[Index, ...]:
    predictors = []
    for k in range(count):
        slices = [term.columns for term in terms if k in term.predictors]
        if not slices:
            which = "The formula" if count == 1 else f"Linear predictor {k + 1}"
            raise FormulaError(f"{which} has no terms. Keep the intercept, or add a term.")
        predictors.append(np.concatenate([np.arange(part.start, part.stop) for part in slices]))
    return tuple(predictors)


def _spans_constant(term: Parametric, variables: Mapping[str, Variable]) -> bool:
    """The intercept does, and without one so does the first term that has only factors."""
    return all(variables[key].levels for key in term.variables)

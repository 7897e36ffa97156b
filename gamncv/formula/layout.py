"""Learning each term from the table, and giving it its place in mgcv's order."""

from collections.abc import Mapping, Sequence

import numpy as np

from gamncv.arrays import Index
from gamncv.errors import FormulaError
from gamncv.formula.design import PlacedPenalty, Term
from gamncv.formula.parametric import Parametric, code_terms
from gamncv.formula.terms import Formula
from gamncv.formula.tree import label
from gamncv.formula.variables import Variable
from gamncv.smooths import Smooth, build_smooths
from gamncv.table import Table


def lay_out(
    formulas: Sequence[Formula],
    variables: Mapping[str, Variable],
    table: Table,
    knots: Mapping[str, Sequence[float]],
) -> tuple[tuple[Term, ...], tuple[str, ...]]:
    """The terms and their coefficients' names: formula by formula, parametric before smooth."""
    terms: list[Term] = []
    names: list[str] = []
    for position, formula in enumerate(formulas):
        _check_single_columns(formula, variables)
        suffix = f".{position}" if position else ""
        products = [[label(node) for node in product] for product in formula.parametric]
        bases: list[Parametric | Smooth] = [
            *code_terms(products, formula.intercept, variables),
            *build_smooths([call.spec for call in formula.smooths], table, knots),
        ]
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


def place_penalties(terms: Sequence[Term]) -> tuple[PlacedPenalty, ...]:
    """Each penalty has a smoothing parameter of its own, in the order of the terms."""
    pairs = [(term, penalty) for term in terms if term.smooth for penalty in term.smooth.penalties]
    return tuple(
        PlacedPenalty(penalty.label, term.columns, penalty.S, penalty.rank, sp)
        for sp, (term, penalty) in enumerate(pairs)
    )


def _check_single_columns(formula: Formula, variables: Mapping[str, Variable]) -> None:
    for call in formula.smooths:
        for node in call.variables:
            if variables[label(node)].width is not None:
                raise FormulaError(
                    f"{call.spec.label} needs single columns, but {node} is a matrix. "
                    "Use the variable itself."
                )

"""From formulas and a frame to a design and its sample."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from gamncv.errors import FormulaError
from gamncv.formula.design import Design
from gamncv.formula.encoder import Encoder
from gamncv.formula.expressions import Functions
from gamncv.formula.knots import read_knots
from gamncv.formula.layout import lay_out, place_penalties, predictor_columns
from gamncv.formula.sample import Sample, read_sample
from gamncv.formula.terms import Formula, read_formulas
from gamncv.formula.tree import Node, label
from gamncv.table import Table


def read(
    formula: str | Sequence[str],
    frame: pd.DataFrame,
    *,
    weights: Any = None,
    offset: Any = None,
    also: Sequence[str] = (),
    knots: Mapping[str, Any] | None = None,
    functions: Functions | None = None,
) -> tuple[Design, Sample]:
    """Check the data against the formula, and learn the model's columns from the complete rows.

    `weights` and `offset` are each a column's name or an array, and the offset belongs to the
    first linear predictor. A row is complete only if it has the columns in `also` too.
    `functions` are the user's own, by the names that the formula calls them. They get arrays
    (dates as days since 1970) or Categoricals, and must treat each row on its own.
    """
    functions = as_functions(functions)
    response, formulas = read_formulas(formula)
    encoder, sample = read_sample(frame, response, formulas, weights, offset, also, functions)
    return learn_design(response, formulas, encoder, sample.table, knots, offset), sample


def as_functions(functions: Functions | None) -> Functions:
    functions = {} if functions is None else functions
    if not (isinstance(functions, Mapping) and all(map(callable, functions.values()))):
        raise FormulaError("functions must be a dict of functions by name, such as {'f': f}.")
    return functions


def learn_design(
    response: Node,
    formulas: Sequence[Formula],
    encoder: Encoder,
    table: Table,
    knots: Mapping[str, Any] | None,
    offset: Any,
) -> Design:
    positions = read_knots(knots, formulas, encoder.variables)
    terms, names = lay_out(formulas, encoder.variables, table, positions)
    penalties = place_penalties(terms)
    return Design(
        formulas=tuple(part.text for part in formulas),
        response=label(response),
        names=names,
        terms=terms,
        predictors=predictor_columns(terms, len(encoder.offsets)),
        penalties=penalties,
        sp_labels=tuple(penalty.label for penalty in penalties),
        encoder=encoder,
        offset_is_array=not isinstance(offset, str | None),
    )

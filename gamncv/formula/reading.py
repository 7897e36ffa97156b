"""From a request and a frame to a design and its sample."""

from collections.abc import Sequence

import pandas as pd

from gamncv.formula.design import Design
from gamncv.formula.encoder import Encoder
from gamncv.formula.knots import read_knots
from gamncv.formula.layout import lay_out, predictor_columns
from gamncv.formula.penalties import place_penalties
from gamncv.formula.request import Request
from gamncv.formula.sample import Sample, read_sample
from gamncv.formula.tree import label
from gamncv.table import Table


def read(request: Request, frame: pd.DataFrame, also: Sequence[str] = ()) -> tuple[Design, Sample]:
    """Check the data against the formulas, and learn the model's columns from the complete rows.

    A row is complete only if it has the columns in `also` too.
    """
    encoder, sample = read_sample(request, frame, also)
    return learn_design(request, encoder, sample.table), sample


def learn_design(request: Request, encoder: Encoder, table: Table) -> Design:
    formulas, variables = request.formulas, encoder.variables
    knots = read_knots(request.knots, formulas, variables)
    terms, names = lay_out(formulas, variables, table, knots, request.select)
    penalties, sp = place_penalties(terms, request.paraPen)
    return Design(
        formulas=tuple(part.text for part in formulas),
        response=label(request.response),
        names=names,
        terms=terms,
        predictors=predictor_columns(terms, request.predictors),
        penalties=penalties,
        sp_labels=tuple(sp),
        sp_in_terms=tuple(sp.values()),
        encoder=encoder,
        offset_is_array=not isinstance(request.offset, str | None),
    )

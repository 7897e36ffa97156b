"""Reading a model's variables, with the response in the form that its family takes."""

from collections.abc import Sequence

import pandas as pd

from gamncv.data.table import Table
from gamncv.errors import DataError
from gamncv.families import Family
from gamncv.fit.model import check_response, refusal
from gamncv.formula import OFFSET, RESPONSE, WEIGHTS, Request
from gamncv.formula.limits import lone_limits, warn_of_lone_limits
from gamncv.formula.parser import label
from gamncv.formula.survival import is_surv, read_lifetimes
from gamncv.formula.variables import Encoder, read_sample
from gamncv.reuse import reused


def read_variables(
    request: Request,
    frame: pd.DataFrame,
    family: Family,
    also: Sequence[str] = (),
    whole: pd.DataFrame | None = None,
) -> tuple[Encoder, Table, Family]:
    """As `read_sample`, and the family as it is adapted to the response."""
    name = label(request.response)
    if family.has_baseline or is_surv(request):
        encoder, table, times = read_lifetimes(request, frame, also, whole)
        try:
            family, y = family.for_lifetimes(times, table.columns[WEIGHTS])
        except DataError as error:
            raise refusal(name, error) from None
        table.columns = {**table.columns, RESPONSE: y}
    else:
        encoder, table = read_sample(request, frame, also, whole)
        if family.takes_limits and table.missing:
            warn_of_lone_limits(request.response, lone_limits(frame, request.response))
    for key in *encoder.variables, WEIGHTS, OFFSET:  # one copy serves all the fits that have it
        values = table.columns[key]
        table.columns = {**table.columns, key: reused(("variable", key), values, lambda: values)}  # noqa: B023
    check_response(family, request.predictors, name, table)
    return encoder, table, family.adapted(table.columns[RESPONSE])

"""An estimate as it is saved: with its rows, or with only what results need of them."""

from contextlib import suppress
from copy import copy
from dataclasses import replace
from typing import cast

from gamncv.errors import DataError
from gamncv.fit.rows import Dataset, OmittedRows
from gamncv.inference.estimate import Estimate
from gamncv.results.averages import Population
from gamncv.results.calls import check_switch
from gamncv.results.covariates import column_ranges
from gamncv.results.term_estimates import Band, Effect, Grid
from gamncv.results.tests import add_score_tests


def to_save(estimate: Estimate, rows: bool) -> Estimate:
    """A Dask frame's rows are never in this process, so they are always left out."""
    check_switch("rows", rows)
    model, data, _ = estimate.model, estimate.model.data, estimate.goodness
    if isinstance(data, OmittedRows) or (rows and data.local):
        return estimate
    with suppress(DataError):  # the cluster may be gone
        _ = estimate.aic
        _ = Population.matters(estimate) and estimate.variance_errors
    add_score_tests(estimate)
    effects = [Effect(estimate, t, Grid(), Band()) for t in model.design.terms if t.variables]
    outlines = {effect.term.label: effect.outline() for effect in effects}
    omitted = OmittedRows(
        data.incomplete, data.missing, data.counts, data.has_weights, outlines, column_ranges(model)
    )
    errors = model.errors and model.errors.without_rows()
    bare = copy(estimate)
    bare.model = replace(model, data=cast(Dataset, omitted), errors=errors, found_errors=None)
    return bare

"""An estimate as it is saved: with its rows, or with only what results need of them."""

from contextlib import suppress
from copy import copy
from dataclasses import replace
from typing import cast

from gamncv.errors import DataError
from gamncv.fitting.model import Data
from gamncv.fitting.omitted import Omitted
from gamncv.inference.estimate import Estimate
from gamncv.results.estimates import Band, Effect, Grid
from gamncv.results.estimates.band import check_switch


def to_save(estimate: Estimate, rows: bool) -> Estimate:
    """A Dask frame's rows are never in this process, so they are always left out."""
    check_switch("rows", rows)
    model, data, _ = estimate.model, estimate.model.data, estimate.goodness
    if isinstance(data, Omitted) or (rows and data.local):
        return estimate
    with suppress(DataError):  # the cluster may be gone
        _ = estimate.aic
    effects = [Effect(estimate, t, Grid(), Band()) for t in model.design.terms if t.variables]
    outlines = {effect.term.label: effect.outline() for effect in effects}
    omitted = Omitted(data.incomplete, data.missing, data.census, data.has_weights, outlines)
    bare = copy(estimate)
    bare.model = replace(model, data=cast(Data, omitted))
    return bare

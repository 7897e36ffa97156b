"""Which new rows lie beyond what a fit has seen."""

from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from gamncv.arrays import Mask
from gamncv.data.columns import read_column_as
from gamncv.data.frames import as_frame, find_column
from gamncv.errors import GamError
from gamncv.formula import Design
from gamncv.inference.estimate import Estimate
from gamncv.results.covariates import column_ranges
from gamncv.results.predict import excluded_labels

ROUNDING = 1e-9
"""Of a range, whose ends may have been recovered from a transform."""


def with_outside(result: Any, estimate: Estimate, newdata: Any, exclude: Any) -> Any:
    """What `predict` returned, with one more column."""
    if isinstance(result, tuple):
        return with_outside(result[0], estimate, newdata, exclude), result[1]
    frame = result.to_frame() if isinstance(result, pd.Series) else result
    if "outside" in frame:
        raise GamError("The result has a column 'outside' already. Rename that term or category.")
    if newdata is None:
        return frame.assign(outside=False)
    return frame.assign(outside=_outside(estimate, newdata, exclude))


def _outside(estimate: Estimate, newdata: Any, exclude: Any) -> Mask:
    design, ranges = estimate.model.design, column_ranges(estimate.model)
    excluded, frame = excluded_labels(design, exclude), as_frame(newdata, design.encoder.types)
    keys = {key for term in design.terms if term.label not in excluded for key in term.inputs}
    found = has_new_level(design, frame, keys)
    numeric = (design.variables[key] for key in keys if not design.variables[key].levels)
    for name in {name for variable in numeric for name in variable.columns}:
        if (type := design.encoder.types[name]).kind not in ("number", "date", "duration"):
            continue
        if name not in ranges:
            raise GamError(f"This fit does not keep the range of {name!r}. Fit it again.")
        x, (low, high) = read_column_as(find_column(frame, name), name, type).values, ranges[name]
        beyond = (x < low - ROUNDING * (high - low)) | (x > high + ROUNDING * (high - low))
        found |= beyond if beyond.ndim == 1 else beyond.any(axis=1)
    return found


def has_new_level(design: Design, frame: pd.DataFrame, keys: Collection[str]) -> Mask:
    """The rows in which one of these variables is a level that the fit never saw."""
    factors = [key for key in keys if design.variables[key].levels]
    table, found = design.encoder.encode(frame, factors, factors)
    new = np.zeros(table.n, bool)
    for key in factors if table.n else ():
        codes = table.columns[key].codes.reshape(table.n, -1)
        new |= (codes >= len(design.variables[key].levels)).any(axis=1)
    found[found] = new
    return found

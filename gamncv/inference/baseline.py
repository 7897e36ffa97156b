"""The baseline hazard, which a partial likelihood leaves to be estimated after the fit."""

from dataclasses import replace

from gamncv.arrays import Array
from gamncv.fit.model import Model


def with_baseline(model: Model, beta: Array) -> Model:
    """The model with its baseline hazard at these coefficients, if it has one."""
    if not model.family.has_baseline:
        return model
    rows = model.data.whole
    X = model.design.matrix(rows.table.columns)
    family = model.family.with_baseline(rows.y, rows.w, X, X @ beta + rows.offset[0])
    return replace(model, family=family)

"""The training data: which rows are complete, and what their variables teach."""

from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gamncv.arrays import Array, Mask
from gamncv.errors import DataError, FormulaError
from gamncv.formula.columns import Column, ColumnType, read_column
from gamncv.formula.encoder import (
    OFFSET,
    RESPONSE,
    WEIGHTS,
    Encoder,
    all_present,
    one_number_a_row,
    select,
)
from gamncv.formula.expressions import CONSTANTS, Evaluator, check_defined, names_in
from gamncv.formula.frames import as_series, find_column
from gamncv.formula.request import Request
from gamncv.formula.tree import Name, Node, label
from gamncv.formula.variables import Variable
from gamncv.formula.wording import rows
from gamncv.table import Table


@dataclass(frozen=True)
class Sample:
    table: Table
    """The complete rows: each variable by its label, and RESPONSE, WEIGHTS and OFFSET."""
    complete: Mask
    """Which of the frame's rows those are."""
    index: pd.Index
    """The frame's index, for all of its rows."""
    missing: dict[str, int]
    """How many values are missing from each column that lacks any."""


def read_sample(
    request: Request, frame: pd.DataFrame, also: Sequence[str] = ()
) -> tuple[Encoder, Sample]:
    response, formulas = request.response, request.formulas
    weights, offset = request.weights, request.offset
    covariates = _by_label([node for formula in formulas for node in formula.covariates])
    offsets, expressions = _offsets(request), expressions_of(request)
    columns = read_columns(frame, expressions)
    given = {"weights": weights, "offset": None if isinstance(offset, str) else offset}
    extras = {
        role: _read_per_row(frame, value, role)
        for role, value in given.items()
        if value is not None
    }

    present = {name: column.present for name, column in columns.items()}
    present |= {name: column.present for name, column in extras.values()}
    present |= {name: find_column(frame, name).notna().to_numpy() for name in also}
    complete, missing = _complete_rows(present, len(frame))
    data, n = select(columns, complete), int(complete.sum())

    types = {name: column.type for name, column in columns.items()}
    evaluator = Evaluator.learn(expressions, columns, request.functions)
    values = {key: evaluator.evaluate(node, data, n) for key, node in covariates.items()}
    variables = {key: Variable.learn(node, values[key], types) for key, node in covariates.items()}
    encoder = Encoder(types, evaluator, variables, offsets)

    block = {key: variable.encode(values[key]) for key, variable in variables.items()}
    block[RESPONSE] = _response(response, evaluator.evaluate(response, data, n), types)
    block[WEIGHTS] = _weights(*extras["weights"], complete) if "weights" in extras else np.ones(n)
    block[OFFSET] = encoder.offset(data, n)
    if "offset" in extras:
        block[OFFSET][:, 0] += _finite_numbers(*extras["offset"], complete)
    return encoder, Sample(Table(block, n), complete, frame.index.copy(deep=True), missing)


def expressions_of(request: Request) -> list[Node]:
    """The response, then the covariates, then the offsets."""
    covariates = dict.fromkeys(node for formula in request.formulas for node in formula.covariates)
    offsets = [node for nodes in _offsets(request) for node in nodes]
    return [request.response, *covariates, *offsets]


def column_names(expressions: Sequence[Node], available: Container[str]) -> list[str]:
    names = dict.fromkeys(name for node in expressions for name in names_in(node))
    return [name for name in names if name not in CONSTANTS or name in available]


def _by_label(nodes: Sequence[Node]) -> dict[str, Node]:
    labelled: dict[str, Node] = {}
    for node in nodes:
        key = label(node)
        if labelled.setdefault(key, node) != node or key in (RESPONSE, WEIGHTS, OFFSET):
            raise FormulaError(f"{key!r} would name two different things. Rename the column.")
    return labelled


def _offsets(request: Request) -> tuple[tuple[Node, ...], ...]:
    """The offsets of each linear predictor. A column named by `offset=` goes to the first."""
    offsets = [
        [node for f in request.formulas if k in f.predictors for node in f.offsets]
        for k in range(request.predictors)
    ]
    if isinstance(request.offset, str):
        offsets[0].append(Name(request.offset))
    return tuple(map(tuple, offsets))


def read_columns(frame: pd.DataFrame, expressions: Sequence[Node]) -> dict[str, Column]:
    names = column_names(expressions, frame.columns)
    return {name: read_column(find_column(frame, name), name) for name in names}


def _read_per_row(frame: pd.DataFrame, value: Any, role: str) -> tuple[str, Column]:
    """An argument that is a column's name or an array, and what to call it in messages."""
    if isinstance(value, str):
        return value, read_column(find_column(frame, value), value)
    series = as_series(value, role)
    if len(series) != len(frame):
        raise DataError(
            f"{role}= has length {len(series):,}, but the data have {rows(len(frame))}. "
            "Give one value for each row, or the name of a column."
        )
    if series is value and not series.index.equals(frame.index):
        raise DataError(
            f"{role}= is a Series whose index differs from the data's. Match it by label with "
            ".reindex(data.index), or by position with .to_numpy()."
        )
    return f"{role}=", read_column(series, role)


def _complete_rows(present: Mapping[str, Mask], n: int) -> tuple[Mask, dict[str, int]]:
    complete = all_present(present.values(), n)
    missing = {name: n - int(mask.sum()) for name, mask in present.items() if not mask.all()}
    require_complete(n, int(complete.sum()), missing)
    return complete, missing


def require_complete(n: int, complete: int, missing: Mapping[str, int]) -> None:
    if n == 0:
        raise DataError("The data have no rows. Check the filter or the file that they came from.")
    if not complete:
        worst = sorted(missing, key=missing.__getitem__, reverse=True)[:6]
        counts = ", ".join(f"{name!r} lacks {missing[name]:,}" for name in worst)
        raise DataError(
            f"No row is complete: of {rows(n)}, {counts}. "
            "Fill in the missing values, or leave such columns out of the model."
        )


def _response(node: Node, values: Any, types: Mapping[str, ColumnType]) -> Any:
    if isinstance(values, pd.Categorical):
        return Variable.learn(node, values, types).encode(values)
    if values.ndim == 2 and values.shape[1] != 2:
        raise FormulaError(f"The response {node} must be one column, or two as in cbind(a, b).")
    return values.astype(float)


def _finite_numbers(name: str, column: Column, complete: Mask) -> Array:
    values = one_number_a_row(column.values[complete], repr(name))
    check_defined(values, repr(name))
    return values


def _weights(name: str, column: Column, complete: Mask) -> Array:
    weights = _finite_numbers(name, column, complete)
    if negative := int(np.sum(weights < 0)):
        raise DataError(
            f"The weights are negative in {rows(negative)}. Use 0 for a row that should not count."
        )
    if not weights.any():
        raise DataError("The weights of all complete rows are zero. Make some of them positive.")
    return weights

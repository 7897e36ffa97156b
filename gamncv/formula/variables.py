"""A model's variables: learned from the complete training rows, and encoded alike in new data."""

from collections.abc import Collection, Container, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from gamncv.arrays import Array, Mask
from gamncv.data.columns import Column, ColumnType, ColumnValues, read_column, read_column_as
from gamncv.data.factors import (
    as_factor,
    check_is_words,
    how_to_convert,
    is_digits,
    is_padded,
    matched,
    used_levels,
    warn_of_dates,
    warn_of_slips,
)
from gamncv.data.frames import as_series, find_column, to_dates, to_durations
from gamncv.data.table import Block, Table
from gamncv.errors import DataError, FormulaError, rows, some, suggestion
from gamncv.formula.expressions import Evaluator, check_defined, names_in, needed_columns
from gamncv.formula.gaps import all_present, warn_of_rows_that_r_keeps, where_defined
from gamncv.formula.parser import Call, Name, Node, is_call, label, walk
from gamncv.formula.terms import Formula, Request


@dataclass(frozen=True)
class Variable:
    """A column of the data, or an expression in some columns.

    A block holds a factor as a Categorical with these `levels`, and a date or duration in days.
    A matrix, such as poly(x, 3), has a `width`.
    """

    expression: Node
    columns: tuple[str, ...]
    kind: Literal["number", "factor", "ordered", "date", "duration"]
    levels: tuple[str, ...] = ()
    timezone: str | None = None
    width: int | None = None

    @classmethod
    def learn(cls, expression: Node, values: Any, types: Mapping[str, ColumnType]) -> "Variable":
        columns = tuple(name for name in names_in(expression) if name in types)
        source = types[expression.name] if isinstance(expression, Name) else ColumnType("number")
        if isinstance(values, pd.Categorical):
            if values.ndim == 2:
                return replace(cls.learn(expression, values.ravel(), types), width=values.shape[1])
            levels = used_levels(values)
            return cls(expression, columns, "ordered" if values.ordered else "factor", levels)
        if values.ndim == 2:
            return cls(expression, columns, "number", width=values.shape[1])
        if values.dtype == bool:
            return cls(expression, columns, "factor", ("FALSE", "TRUE"))
        if source.kind == "date" or source.kind == "duration":
            return cls(expression, columns, source.kind, timezone=source.timezone)
        return cls(expression, columns, "number")

    @property
    def label(self) -> str:
        return label(self.expression)

    def encode(self, values: Any, extend: bool = False) -> Any:
        """The expression's values as a block holds them. To `extend` is to let in new levels."""
        if not self.levels:
            return np.asarray(values, dtype=float)
        if values.ndim == 2:
            return self.encode(values.ravel(), extend).reshape(values.shape)
        factor = as_factor(values)
        encoded = matched(factor, self.levels, self.kind == "ordered")
        if (unseen := encoded.codes < 0).any():
            if extend:
                levels = self.levels + used_levels(factor[unseen])
                return matched(factor, levels, self.kind == "ordered")
            raise DataError(
                f"{self.label!r} has levels that the fit never saw: "
                f"{some(used_levels(factor[unseen]))}. It knows {some(self.levels)}. "
                "Recode or drop those rows, or leave out the terms that use it with exclude=."
            )
        return encoded

    def placeholder(self, n: int) -> Any:
        """Valid values, for when no term that is wanted depends on them."""
        zeros = np.zeros(n if self.width is None else (n, self.width))
        if not self.levels:
            return zeros
        first = pd.Categorical.from_codes(zeros.ravel().astype(int), self.levels[:1])
        return self.encode(first).reshape(zeros.shape)

    def restore(self, values: Array) -> Any:
        """A block's numbers as the dates or durations that they stand for; others as they are."""
        if self.kind == "date":
            return to_dates(values, self.timezone)
        return to_durations(values) if self.kind == "duration" else values


RESPONSE = "(response)"
WEIGHTS = "(weights)"
OFFSET = "(offset)"


@dataclass(frozen=True)
class Encoder:
    """Replays what the training data taught. It learns nothing, so rows can come in any batches.

    `offsets` has, for each linear predictor, the expressions that are added to it.
    """

    types: dict[str, ColumnType]
    evaluator: Evaluator
    variables: dict[str, Variable]
    offsets: tuple[tuple[Node, ...], ...]

    def encode(
        self, frame: pd.DataFrame, wanted: Collection[str], extended: Collection[str] = ()
    ) -> tuple[Table, Mask]:
        """The rows that have all the wanted variables and the offsets, and which rows they are.

        The `extended` factors may have new levels, which are put after the known ones.
        """
        names = [name for key in wanted for name in self.variables[key].columns]
        names += self.offset_columns
        columns = {
            name: read_column_as(find_column(frame, name), name, self.types[name])
            for name in dict.fromkeys(names)
        }
        complete = all_present((column.present for column in columns.values()), len(frame))
        data, n = select(columns, complete), int(complete.sum())

        block = {
            key: variable.encode(
                self.evaluator.evaluate(variable.expression, data, n), key in extended
            )
            if key in wanted and n
            else variable.placeholder(n)
            for key, variable in self.variables.items()
        }
        return Table(block | {OFFSET: self.offset(data, n)}, n), complete

    @property
    def offset_columns(self) -> list[str]:
        names = (name for nodes in self.offsets for node in nodes for name in names_in(node))
        return [name for name in dict.fromkeys(names) if name in self.types]

    def sources(self, frame: pd.DataFrame, complete: Mask) -> dict[str, Any]:
        """The columns that are read, but are neither a variable nor the levels of one."""
        variables = self.variables.values()
        kept = {name for v in variables for name in v.columns if _is_column(v.expression, name)}
        read = [*(name for v in variables for name in v.columns), *self.offset_columns]
        return {
            name: read_column(find_column(frame, name), name).values[complete]
            for name in dict.fromkeys(read)
            if name not in kept
        }

    def offset(self, data: Block, n: int) -> Array:
        total = np.zeros((n, len(self.offsets)))
        for k, nodes in enumerate(self.offsets if n else ()):
            for node in nodes:
                values = self.evaluator.evaluate(node, data, n)
                total[:, k] += one_number_a_row(values, f"The offset {label(node)}")
        return total


def _is_column(node: Node, name: str) -> bool:
    return node == Name(name) or node == Call("factor", (Name(name),), ())


def select(columns: Mapping[str, Column], which: Mask) -> Block:
    """Indexing by a mask copies, so later changes to the user's frame reach nothing here."""
    return ColumnValues({name: column[which] for name, column in columns.items()})


def one_number_a_row(values: Array | pd.Categorical, what: str) -> Array:
    if isinstance(values, pd.Categorical):
        raise DataError(f"{what} must be numbers, not text. {how_to_convert(values.ravel())}")
    if values.ndim != 1:
        raise DataError(f"{what} must be a single column.")
    return np.asarray(values, dtype=float)


def read_sample(
    request: Request,
    frame: pd.DataFrame,
    also: Sequence[str] = (),
    whole: pd.DataFrame | None = None,
) -> tuple[Encoder, Table]:
    """If the frame is a subset, transforms such as ns() learn from the `whole` of it, as in R."""
    response, formulas = request.response, request.formulas
    weights, offset = request.weights, request.offset
    covariates = _by_label([node for formula in formulas for node in formula.covariates])
    offsets, expressions = _offsets(request), expressions_of(request)
    columns = every_row = read_columns(frame, expressions)
    given = {"weights": weights, "offset": None if isinstance(offset, str) else offset}
    extras = {
        role: _read_per_row(frame, value, role)
        for role, value in given.items()
        if value is not None
    }
    if whole is not None:
        every_row = read_columns(whole, expressions)
        columns = {name: _as_part(columns[name], every_row[name]) for name in columns}
        if isinstance(weights, str):
            in_whole = _read_per_row(whole, weights, "weights")[1]
            extras["weights"] = weights, _as_part(extras["weights"][1], in_whole)

    others = {name: column.present for name, column in extras.values()}
    others |= {name: find_column(frame, name).notna().to_numpy() for name in also}
    present = {name: column.present for name, column in columns.items()} | others
    complete, missing = _complete_rows(present, len(frame))
    data, n = select(columns, complete), int(complete.sum())

    types = {name: column.type for name, column in columns.items()}
    evaluator = Evaluator.learn(expressions, every_row, request.functions)
    _refuse_is_na(expressions, evaluator)
    values = {key: evaluator.evaluate(node, data, n) for key, node in covariates.items()}
    y = evaluator.evaluate(response, data, n, limits=True)
    _check_text(values | {label(response): y}, formulas, types)
    variables = {key: Variable.learn(node, values[key], types) for key, node in covariates.items()}
    for key, found in values.items() if not request.drop_unused_levels else ():
        if isinstance(found, pd.Categorical):
            count = len(frame if whole is None else whole)
            found = where_defined(evaluator, covariates[key], every_row, count)[0]
            variables[key] = replace(variables[key], levels=tuple(found.categories))
    encoder = Encoder(types, evaluator, variables, offsets)

    block = {key: variable.encode(values[key]) for key, variable in variables.items()}
    block[RESPONSE] = _response(response, y, types)
    _check_levels([response, *covariates.values()], [block[RESPONSE], *values.values()])
    block[WEIGHTS] = _weights(*extras["weights"], complete) if "weights" in extras else np.ones(n)
    block[OFFSET] = encoder.offset(data, n)
    if "offset" in extras:
        block[OFFSET][:, 0] += _finite_numbers(*extras["offset"], complete)
    if missing:
        warn_of_rows_that_r_keeps(evaluator, expressions, columns, complete, others.values())
    return encoder, Table(block, n, complete, frame.index.copy(deep=True), missing)


def expressions_of(request: Request) -> list[Node]:
    """The response, then the covariates, then the offsets."""
    covariates = dict.fromkeys(node for formula in request.formulas for node in formula.covariates)
    offsets = [node for nodes in _offsets(request) for node in nodes]
    return [request.response, *covariates, *offsets]


def column_names(expressions: Sequence[Node], available: Container[str]) -> list[str]:
    names = dict.fromkeys(name for node in expressions for name in names_in(node))
    needed = {name for node in expressions for name in needed_columns(node)}
    return [name for name in names if name in needed or name in available]


def columns_of(request: Request, also: Sequence[str] = ()) -> set[str]:
    """The names of all the columns that a fit may read."""
    names = {name for node in expressions_of(request) for name in names_in(node)} | set(also)
    return names | {request.weights} if isinstance(request.weights, str) else names


def _as_part(part: Column, whole: Column) -> Column:
    """Text keeps the labels of the other rows, one of which may be why it is not numbers."""
    if part.type.kind != "text" or part.type != whole.type or part.type.width:
        return part
    return replace(part, values=part.values.set_categories(whole.values.categories))


def _refuse_is_na(expressions: Sequence[Node], evaluator: Evaluator) -> None:
    for node in (node for tree in expressions for node in walk(tree)):
        if is_call(node, "is.na") and "is.na" not in evaluator.functions:
            raise FormulaError(
                f"{node} is never TRUE in a formula, because rows with missing values are left "
                "out first. Compute it as a column, and fill the gaps with .fillna()."
            )


def _check_text(
    values: Mapping[str, Any], formulas: Sequence[Formula], types: Mapping[str, ColumnType]
) -> None:
    """Text that enters the model as it is must be words, unless a smooth needs it as a factor."""
    factors = {k: x.ravel() for k, x in values.items() if isinstance(x, pd.Categorical)}
    text = {key: x for key, x in factors.items() if key in types and types[key].kind == "text"}
    groups = set[str]()
    for spec in (call.spec for formula in formulas for call in formula.smooths):
        for keys in spec.needing_a_factor():
            digits = [key for key in keys if key in text and is_digits(text[key])]
            # Beside another factor they may be a slope, unless they are padded as "007" is.
            alone = sum(key in factors for key in keys) == 1
            groups.update(
                keys if len(keys) == 1 else (k for k in digits if alone or is_padded(text[k]))
            )
    for key in text:
        if key not in groups:
            check_is_words(str(Name(key)), text[key])
            warn_of_dates(str(Name(key)), text[key])


def _check_levels(nodes: Sequence[Node], values: Sequence[Any]) -> None:
    """Warn of likely slips, once for each set of levels, unless the formula lists the levels."""
    seen = set()
    for node, factor in zip(nodes, values, strict=True):
        if not isinstance(factor, pd.Categorical):
            continue
        factor = factor.ravel()
        listed = any(is_call(part, "c", "list") for part in walk(node))
        key = (*names_in(node), frozenset(used_levels(factor)))
        if not listed and key not in seen:
            seen.add(key)
            warn_of_slips(label(node), factor)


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
        if values.ndim == 2:
            raise FormulaError(f"The response {node} has several labels in a row. Give it one.")
        return Variable.learn(node, values, types).encode(values)
    if values.ndim == 2 and values.shape[1] != 2 and not is_call(node, "Surv", "cbind"):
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


def read_knots(
    knots: Mapping[str, Any] | None, formulas: Sequence[Formula], variables: Mapping[str, Variable]
) -> dict[str, tuple[float, ...]]:
    if knots is None:
        return {}
    smoothed = [key for f in formulas for call in f.smooths for key in call.spec.variables]
    for key in knots:
        if key not in smoothed:
            remedy = suggestion(str(key), smoothed) if smoothed else "Remove them."
            raise FormulaError(f"There are knots for {key!r}, which no smooth uses. {remedy}")
    return {key: _positions(values, variables[key]) for key, values in knots.items()}


def _positions(values: Any, variable: Variable) -> tuple[float, ...]:
    name = f"knots[{variable.label!r}]"
    kind = variable.kind if variable.kind in ("date", "duration") else "number"
    series = as_series(values, name)
    column = read_column(series, name)
    try:
        if column.type.kind == "text" and kind != "number":
            series = series.map(pd.Timestamp if kind == "date" else pd.Timedelta)
            column = read_column(series, name)
        if column.type.kind == "date" and variable.timezone and not column.type.timezone:
            # Knots without a zone are read off the same clock as the data.
            local = pd.DatetimeIndex(series).tz_localize(variable.timezone)
            column = read_column(pd.Series(local), name)
    except ValueError as error:
        raise DataError(f"Cannot read {name} as {kind}s: {error}") from None

    if column.type.kind != kind:
        raise DataError(f"{name} holds {column.type}. Give {kind}s, as the variable has.")
    if column.type.timezone and not variable.timezone:
        raise DataError(f"{name} has a time zone, but the variable has none. Remove the zone.")
    if not (len(series) and column.present.all()):
        raise DataError(f"{name} is empty or has missing values. Give the place of every knot.")
    return tuple(column.values.tolist())

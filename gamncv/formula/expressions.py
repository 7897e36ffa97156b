"""Evaluating a formula's expressions and options, without running any of its text as code."""

import copy
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial, reduce
from types import MappingProxyType
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from gamncv.data.columns import Column, ColumnValues, read_column
from gamncv.data.factors import as_factor
from gamncv.data.frames import as_series, to_dates, to_durations, zone_name
from gamncv.data.table import Block
from gamncv.errors import DataError, FormulaError, GamError, rows, suggestion
from gamncv.formula.earlier import EARLIER
from gamncv.formula.functions import (
    ARITHMETIC,
    COMPARISONS,
    FOR_LABELS,
    FOR_MATRICES,
    FUNCTIONS,
    SEVERAL,
    TRANSFORMS,
    State,
)
from gamncv.formula.levels import learn_interaction
from gamncv.formula.parser import Call, Constant, Name, Node, children, label, truth_value, walk

MAX_VALUES = 10_000

Objects: TypeAlias = Mapping[str, Any]
"""The user's values, by the names that options call them."""
NO_OBJECTS: Objects = MappingProxyType({})


def literal(node: Node, objects: Objects = NO_OBJECTS) -> Any:
    """A number, string, bool or None; a tuple for c(), rep() or 1:3; a dict for list(a=1)."""
    value_of, number = partial(literal, objects=objects), partial(_number, objects=objects)
    match node:
        case Constant(value):
            return _whole(value) if isinstance(value, float) else value
        case Name(name) if name in objects:
            value = objects[name]
            return value.item() if isinstance(value, np.generic) else copy.deepcopy(value)
        case Name() if truth := truth_value(node):
            return truth.value
        case Name("pi" | "np.pi"):
            return np.pi
        case Name(name):
            raise FormulaError(
                f"An option needs a value, not the name {name}: a formula does not see your "
                f"variables. Put text in quotes ('{name}'), or pass objects={{'{name}': ...}}."
            )
        case Call("(", (inside,), ()):
            return value_of(inside)
        case Call("[", (whole, index), ()):
            return _part(value_of(whole), value_of(index), node)
        case Call("list", (), keywords) if keywords:
            return {key: value_of(value) for key, value in keywords}
        case Call("list", items, ()):
            return tuple(map(value_of, items))
        case Call("c", items, ()):
            return _join([*map(value_of, items)], node)
        case Call("rep", (item, times), ()) | Call("rep", (item,), (("times", times),)):
            return _join([value_of(item)] * _count(number(times), node), node)
        case Call(":", (start, stop), ()):
            first, last = number(start), number(stop)
            steps = range(_count(abs(last - first) + 1, node))
            return tuple(_whole(first + np.sign(last - first) * step) for step in steps)
        case Call("+" | "-" as sign, (operand,), ()):
            return _whole(-number(operand) if sign == "-" else number(operand))
        case Call(operator, operands, ()) if operator in ARITHMETIC:
            with np.errstate(all="ignore"):
                return _whole(reduce(ARITHMETIC[operator], map(number, operands)))
    raise FormulaError(
        f"Cannot read {node} as an option. Write a number, text in quotes, TRUE or FALSE, "
        "or several of these as c(5, 8) or [5, 8]."
    )


def _part(whole: Any, index: Any, node: Node) -> Any:
    """By name; or by position, which counts from 1 as in R."""
    if isinstance(index, tuple):
        return tuple(_part(whole, each, node) for each in index)
    if (
        isinstance(whole, Mapping | pd.DataFrame | pd.Series)
        and isinstance(index, str)
        and index in whole
    ):
        found = whole[index]
    elif isinstance(whole, list | tuple | Mapping) or getattr(whole, "ndim", 0) == 1:
        items = list(whole.values() if isinstance(whole, Mapping) else whole)
        if isinstance(index, bool) or index not in range(1, len(items) + 1):
            raise FormulaError(
                f"{node} does not exist. Use a name in it, or a position from 1 to {len(items)}."
            )
        found = items[index - 1]
    else:
        raise FormulaError(
            f"{node} needs a list, a vector or a dict. Pass that part itself in objects=."
        )
    return found.item() if isinstance(found, np.generic) else found


def _whole(value: float) -> int | float:
    """R has one kind of number where Python has two, and k=10 should be an int."""
    return int(value) if value.is_integer() and abs(value) < 2**53 else float(value)


def _number(node: Node, objects: Objects) -> float:
    value = literal(node, objects)
    if not isinstance(value, int | float):
        raise FormulaError(f"Write a single number in place of {node}.")
    return float(value)


def _count(count: float, node: Node) -> int:
    if not 0 <= count <= MAX_VALUES:
        raise FormulaError(f"{node} must make between 0 and {MAX_VALUES:,} values.")
    return int(count)


def _join(items: list[Any], node: Node) -> tuple[Any, ...]:
    parts = [item if isinstance(item, tuple) else (item,) for item in items]
    _count(sum(map(len, parts)), node)
    return tuple(value for part in parts for value in part)


CONSTANTS = {"pi": np.pi, "np.pi": np.pi, "T": True, "F": False}
"""A column of the same name comes first."""
WITH_TRUTH_VALUES = ("==", "!=", "ifelse", "where", "scale", "cut", "ns", "bs")
"""The functions whose later arguments may well be TRUE or FALSE."""

LISTS = ("c", "list", "rep", ":")

NEAREST = {
    "lag": "a column made by .shift()",
    "lo": "s(), or local_gam() in place of gam()",
    "strata": "Surv(time, event, strata=g) for cox.ph, or else a factor",
    "frailty": "a random intercept, (1 | g)",
    "cluster": "a random intercept, (1 | g); or in other families than cox.ph, nei=nei.groups('g')",
    "matrix": "a column of the data that holds a 2-D array, or cbind(a, b, c)",
}
"""What to use in place of other functions that R's formulas often call."""

Functions = Mapping[str, Callable[..., Any]]


@dataclass(frozen=True)
class Evaluator:
    """All that an expression needs besides the data.

    `states` has what each transform learned, by the text of its call. `functions` has those of
    the user's own functions that are called. A saved model of an earlier `revision` keeps the
    meanings that it was fitted with.
    """

    states: dict[str, State]
    functions: dict[str, Callable[..., Any]]
    revision: int = 0

    @classmethod
    def learn(
        cls, expressions: Iterable[Node], columns: Mapping[str, Column], functions: Functions
    ) -> "Evaluator":
        """As in R, a transform learns from every row that has its own columns, complete or not."""
        calls = [node for tree in expressions for node in walk(tree) if isinstance(node, Call)]
        evaluator = cls({}, {}, revision=1)
        for call in dict.fromkeys(calls):
            name = builtin_name(call)
            if call.function in functions:
                evaluator.functions[call.function] = functions[call.function]
            elif name in TRANSFORMS or name == "interaction":
                own = {key: columns[key] for key in names_in(call) if key in columns}
                if state := evaluator._learn(call, own):
                    evaluator.states[str(call)] = state
            elif name not in FUNCTIONS and name not in LISTS:
                raise _unknown_function(call, functions)
        return evaluator

    def _learn(self, call: Call, columns: Mapping[str, Column]) -> State:
        name, present = builtin_name(call), [column.present for column in columns.values()]
        complete = np.logical_and.reduce(present)
        block = ColumnValues({key: column[complete] for key, column in columns.items()})
        with _blame(call):
            arguments, keywords = self._arguments(call, block)
            if name == "interaction":
                return learn_interaction(*arguments, **keywords)
            x = dict(call.keywords).get("x") or next(iter(call.arguments), None)
            if name == "cut" and isinstance(x, Name) and x.name in columns:
                if columns[x.name].type.kind == "date":  # R has another default for dates
                    keywords.setdefault("right", False)
            elif name == "relevel":
                _refuse_position_in_interaction(x, keywords.get("ref", (None, *arguments)[-1]))
            return TRANSFORMS[name].learn(*arguments, **keywords)

    def by_row(self, node: Node, block: Block, n: int) -> Any:
        """A value for each of the n rows, which may be undefined."""
        values = self.value(node, block)
        if not isinstance(values, np.ndarray | pd.Categorical) or values.shape[:1] != (n,):
            raise FormulaError(
                f"{node} does not give one value for each row. Make it a column of the data."
            )
        return values

    def evaluate(self, node: Node, block: Block, n: int, limits: bool = False) -> Any:
        """A defined value for each of the n rows: floats, booleans or a Categorical.

        If they may be the `limits` of intervals, two columns of them may be infinite.
        """
        values = self.by_row(node, block, n)
        bounded = limits and values.ndim == 2
        check_defined(np.clip(values, -1, 1) if bounded else values, label(node))
        return values

    def value(self, node: Node, block: Block) -> Any:
        """As it comes, which may be a constant or have undefined entries."""
        if isinstance(node, Constant):
            return node.value
        if isinstance(node, Name):
            return block[node.name] if node.name in block else CONSTANTS[node.name]
        if node.function in LISTS and node.function not in self.functions:
            if listed := [name for name in names_in(node) if name in block]:
                raise FormulaError(
                    f"{node} can list only constants, and {listed[0]!r} is a column of the data. "
                    "Write the values out, with TRUE and FALSE in full."
                )
            return literal(node)
        with _blame(node):
            arguments, keywords = self._arguments(node, block)
            if node.function in self.functions:
                return _call_own(self.functions[node.function], arguments, keywords, str(node))
            if (name := builtin_name(node)) in TRANSFORMS:
                given = arguments or [keywords["x"]]
                columns = [x for x in given[1:] if isinstance(x, np.ndarray) and name in SEVERAL]
                return TRANSFORMS[name].apply(given[0], *columns, **self.states[str(node)])
            function = FUNCTIONS.get(node.function) or FUNCTIONS[name]
            function = function if self.revision else EARLIER.get(name, function)
            return function(*arguments, **keywords, **self.states.get(str(node), {}))

    def _argument(self, call: Call, node: Node, block: Block) -> Any:
        """A function that reads labels gets a column's exact values, where floats would not do."""
        value, name = self.value(node, block), builtin_name(call)
        if call.function in self.functions or not isinstance(block, ColumnValues):
            return value
        if not names_in(node) and name in FOR_LABELS | COMPARISONS:
            return _as_level(value, call, block)
        while isinstance(node, Call) and node.function in ("(", "I") and node.arguments:
            node = node.arguments[0]
        if not isinstance(node, Name) or (exact := block.exact.get(node.name)) is None:
            return value
        if name in COMPARISONS and exact.dtype.kind not in "mM":
            # A single is compared with a constant as it is written, and with a column by value.
            with_constant = not all(map(names_in, children(call)))
            return as_factor(exact) if with_constant or exact.dtype.kind != "f" else value
        return as_factor(exact) if name in FOR_LABELS else value

    def _arguments(self, call: Call, block: Block) -> tuple[list[Any], dict[str, Any]]:
        arguments = [self._argument(call, argument, block) for argument in call.arguments]
        keywords = {key: self._argument(call, value, block) for key, value in call.keywords}
        has_matrix = any(getattr(v, "ndim", 0) > 1 for v in (*arguments, *keywords.values()))
        if has_matrix and call.function not in self.functions:
            if builtin_name(call) not in FOR_MATRICES:
                raise TypeError("it takes single columns, and was given a matrix")
            arguments = list(map(_upright, arguments))
            keywords = {key: _upright(value) for key, value in keywords.items()}
        return arguments, keywords


def names_in(node: Node) -> list[str]:
    return list(dict.fromkeys(part.name for part in walk(node) if isinstance(part, Name)))


def needed_columns(node: Node, may_be_truth: bool = False) -> Iterator[str]:
    """The names that can only be columns. A T that the data lack is more likely a forgotten
    temperature than TRUE, except as an option or a value to compare with."""
    if isinstance(node, Name):
        if node.name not in ("pi", "np.pi") and not (may_be_truth and truth_value(node)):
            yield node.name
    elif isinstance(node, Call):
        name = builtin_name(node)
        has_options = name in WITH_TRUTH_VALUES or not (name in FUNCTIONS or name in TRANSFORMS)
        for position, child in enumerate(children(node)):
            yield from needed_columns(child, name in LISTS or (has_options and position > 0))


def check_defined(values: Any, name: str) -> None:
    """Incomplete rows are gone by now, so anything undefined was made so by a transform."""
    if isinstance(values, pd.Categorical):
        if count := int(np.sum(values.codes < 0)):
            raise DataError(
                f"{name} has no level for {rows(count)}. List every level, or drop those rows."
            )
    elif not np.isfinite(values).all():
        by_row = values.reshape(len(values), -1)
        undefined, infinite = np.isnan(by_row).any(axis=1), np.isinf(by_row).any(axis=1)
        fault, where = ("infinite", infinite) if infinite.any() else ("undefined (NaN)", undefined)
        raise DataError(
            f"{name} is {fault} in {rows(where.sum())}. Correct or drop those rows, "
            "or use a transform that is finite on all of them."
        )


def builtin_name(call: Call) -> str:
    return call.function.removeprefix("np.").removeprefix("numpy.")


def _as_level(constant: Any, call: Call, rows: ColumnValues) -> Any:
    """Beside a factor of dates or durations, a number of days stands for the level at that time."""
    if isinstance(constant, tuple):
        return tuple(_as_level(item, call, rows) for item in constant)
    node = source = next(filter(names_in, children(call)), None)
    while isinstance(source, Call) and builtin_name(source) in FOR_LABELS:
        source = next(filter(names_in, children(source)), None)
    is_factor = builtin_name(call) in FOR_LABELS or source is not node
    times = rows.exact.get(source.name) if is_factor and isinstance(source, Name) else None
    if isinstance(constant, bool) or not isinstance(constant, int | float):
        return constant
    if (
        isinstance(times, pd.Index)
        and call.function == "relevel"
        and 1 <= constant <= times.nunique()
    ):
        return constant  # a position
    if isinstance(times, pd.DatetimeIndex):
        return to_dates(np.array([constant]), zone_name(times))[0]
    is_duration = isinstance(times, pd.TimedeltaIndex)
    return to_durations(np.array([constant]))[0] if is_duration else constant


def _refuse_position_in_interaction(x: Node | None, ref: Any) -> None:
    """R counts the combinations that do not occur, and we do not list them."""
    if isinstance(x, Call) and x.function == "interaction" and isinstance(ref, float):
        raise TypeError("give the level of an interaction by its label, in quotes")


def _upright(value: Any) -> Any:
    """Beside a matrix, NumPy would lay a column along the rows."""
    if isinstance(value, pd.Categorical):
        raise TypeError("it cannot combine a factor with a matrix")
    return value[:, None] if getattr(value, "ndim", 0) == 1 else value


def _call_own(
    function: Callable[..., Any], arguments: list[Any], keywords: dict[str, Any], name: str
) -> Any:
    """The function gets copies, since it may write to them."""

    def own(value: Any) -> Any:
        if isinstance(value, float) and value.is_integer():
            return int(value)
        return value.copy() if isinstance(value, np.ndarray | pd.Categorical) else value

    try:
        result = function(*map(own, arguments), **{key: own(v) for key, v in keywords.items()})
    except (AttributeError, KeyError) as error:
        raise FormulaError(
            f"Cannot compute {name}: it raised {type(error).__name__}: {error}. Your function is "
            "given NumPy arrays of numbers, and a pd.Categorical for a factor."
        ) from error
    if np.ndim(result) == 2:
        return np.array(result, dtype=float)
    column = read_column(as_series(result, name), name)
    if column.type.kind == "boolean" and not column.present.all():
        return np.where(column.present, column.values, np.nan)
    return column.values.copy()


@contextmanager
def _blame(call: Call) -> Iterator[None]:
    """Name the call that failed. NumPy stays quiet, as its NaNs are reported with their count."""
    try:
        with np.errstate(all="ignore"):
            yield
    except GamError:
        raise
    except (TypeError, ValueError, IndexError, ArithmeticError) as error:
        reason = str(error) if str(error).endswith((".", "?")) else f"{error}."
        if isinstance(error, TypeError) and builtin_name(call) in (*FUNCTIONS, *TRANSFORMS):
            reason = re.sub(r"^[\w.<>]+\(\) ", "it ", reason)  # Python names our own function
        raise FormulaError(f"Cannot compute {call}: {reason}") from error


def _unknown_function(call: Call, functions: Functions) -> FormulaError:
    if call.function in ("s", "te", "ti", "t2", "offset"):
        return FormulaError(f"{call} must be a term of its own, on the right of '~'.")
    if builtin_name(call) in ("cr", "cc"):
        return FormulaError(f"For the fixed spline {call}, write s(x, bs='cr', k=5, fx=TRUE).")
    if nearest := NEAREST.get(call.function):
        return FormulaError(f"A formula cannot call {call.function}(). The nearest is {nearest}.")
    known = [name for name in (*functions, *TRANSFORMS, *FUNCTIONS) if name[0].isalpha()]
    return FormulaError(
        f"A formula cannot call {call.function}(). {suggestion(call.function, known)} "
        f"To use a function of your own, pass functions={{{call.function!r}: ...}}."
    )

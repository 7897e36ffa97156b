"""The value of an expression, such as log(x) or I(x^2), on some rows."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gamncv.errors import DataError, FormulaError, GamError
from gamncv.formula.columns import Column, read_column
from gamncv.formula.frames import as_series
from gamncv.formula.functions import FOR_MATRICES, FUNCTIONS
from gamncv.formula.options import literal
from gamncv.formula.transforms import TRANSFORMS, State
from gamncv.formula.tree import Call, Constant, Name, Node, label, walk
from gamncv.formula.wording import rows, suggestion
from gamncv.table import Block

CONSTANTS = {"pi": np.pi, "np.pi": np.pi}
"""A column of the same name comes first."""

LISTS = ("c", "list", "rep", ":")

NEAREST = {
    "cut": "a column made by pd.cut()",
    "lag": "a column made by .shift()",
    "lo": "s(), or local_gam() in place of gam()",
    "Surv": "family='poisson' on follow-up split into intervals, with offset(log(length))",
    "strata": "a factor, or by= in a smooth",
    "matrix": "a column of the data that holds a 2-D array, or cbind(a, b, c)",
}
"""What to use in place of other functions that R's formulas often call."""

Functions = Mapping[str, Callable[..., Any]]


@dataclass(frozen=True)
class Evaluator:
    """All that an expression needs besides the data.

    `states` has what each transform learned, by the text of its call. `functions` has those of
    the user's own functions that are called.
    """

    states: dict[str, State]
    functions: dict[str, Callable[..., Any]]

    @classmethod
    def learn(
        cls, expressions: Iterable[Node], columns: Mapping[str, Column], functions: Functions
    ) -> "Evaluator":
        """As in R, a transform learns from every row that has its own columns, complete or not."""
        calls = [node for tree in expressions for node in walk(tree) if isinstance(node, Call)]
        evaluator = cls({}, {})
        for call in dict.fromkeys(calls):
            name = builtin_name(call)
            if call.function in functions:
                evaluator.functions[call.function] = functions[call.function]
            elif name in TRANSFORMS:
                own = {key: columns[key] for key in names_in(call) if key in columns}
                present = np.logical_and.reduce([column.present for column in own.values()])
                block = {key: column.values[present] for key, column in own.items()}
                with _blame(call):
                    arguments, keywords = evaluator._arguments(call, block)
                    evaluator.states[str(call)] = TRANSFORMS[name].learn(*arguments, **keywords)
            elif name not in FUNCTIONS and name not in LISTS:
                raise _unknown_function(call, functions)
        return evaluator

    def evaluate(self, node: Node, block: Block, n: int) -> Any:
        """A defined value for each of the n rows: floats, booleans or a Categorical."""
        values = self._value(node, block)
        if not isinstance(values, np.ndarray | pd.Categorical) or values.shape[:1] != (n,):
            raise FormulaError(
                f"{node} does not give one value for each row. Make it a column of the data."
            )
        check_defined(values, label(node))
        return values

    def _value(self, node: Node, block: Block) -> Any:
        if isinstance(node, Constant):
            return node.value
        if isinstance(node, Name):
            return block[node.name] if node.name in block else CONSTANTS[node.name]
        if node.function in LISTS and node.function not in self.functions:
            return literal(node)
        with _blame(node):
            arguments, keywords = self._arguments(node, block)
            if node.function in self.functions:
                return _call_own(self.functions[node.function], arguments, keywords, str(node))
            if (name := builtin_name(node)) in TRANSFORMS:
                x = arguments[0] if arguments else keywords["x"]
                return TRANSFORMS[name].apply(x, **self.states[str(node)])
            return FUNCTIONS[name](*arguments, **keywords)

    def _arguments(self, call: Call, block: Block) -> tuple[list[Any], dict[str, Any]]:
        arguments = [self._value(argument, block) for argument in call.arguments]
        keywords = {key: self._value(value, block) for key, value in call.keywords}
        has_matrix = any(getattr(v, "ndim", 0) > 1 for v in (*arguments, *keywords.values()))
        if has_matrix and call.function not in self.functions:
            if builtin_name(call) not in FOR_MATRICES:
                raise TypeError("it takes single columns, and was given a matrix")
            arguments = list(map(_upright, arguments))
            keywords = {key: _upright(value) for key, value in keywords.items()}
        return arguments, keywords


def names_in(node: Node) -> list[str]:
    return list(dict.fromkeys(part.name for part in walk(node) if isinstance(part, Name)))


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

    result = function(*map(own, arguments), **{key: own(v) for key, v in keywords.items()})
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
        raise FormulaError(f"Cannot compute {call}: {reason}") from error


def _unknown_function(call: Call, functions: Functions) -> FormulaError:
    if call.function in ("s", "te", "ti", "t2", "offset"):
        return FormulaError(f"{call} must be a term of its own, on the right of '~'.")
    if builtin_name(call) in ("bs", "ns", "cr", "cc"):
        return FormulaError(f"For the fixed spline {call}, write s(x, bs='cr', k=5, fx=TRUE).")
    if nearest := NEAREST.get(call.function):
        return FormulaError(f"A formula cannot call {call.function}(). The nearest is {nearest}.")
    known = [name for name in (*functions, *TRANSFORMS, *FUNCTIONS) if name[0].isalpha()]
    return FormulaError(
        f"A formula cannot call {call.function}(). {suggestion(call.function, known)} "
        f"To use a function of your own, pass functions={{{call.function!r}: ...}}."
    )

"""The operators and functions that a formula may use, each of which works row by row.

A value is an array of floats or booleans, a `pd.Categorical`, or a constant. A function raises
TypeError or ValueError with a phrase, and the evaluator adds which call it was.
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from gamncv.arrays import Array, Mask
from gamncv.formula.factors import as_factor, how_to_convert, level_label, with_levels
from gamncv.formula.times import to_days

ARITHMETIC = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    "%%": np.mod,
    "%/%": np.floor_divide,
}
LOGIC = {
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "&": np.logical_and,
    "|": np.logical_or,
}
ELEMENTWISE = {
    "log2": np.log2,
    "log10": np.log10,
    "log1p": np.log1p,
    "exp": np.exp,
    "expm1": np.expm1,
    "sqrt": np.sqrt,
    "cbrt": np.cbrt,
    "square": np.square,
    "power": np.power,
    "abs": np.abs,
    "sign": np.sign,
    "floor": np.floor,
    "trunc": np.trunc,
    "ceiling ceil": np.ceil,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "tanh": np.tanh,
    "asin arcsin": np.arcsin,
    "acos arccos": np.arccos,
    "atan arctan": np.arctan,
    "atan2 arctan2": np.arctan2,
    "asinh arcsinh": np.arcsinh,
    "atanh arctanh": np.arctanh,
    "pmin minimum": np.minimum,
    "pmax maximum": np.maximum,
    "plogis expit": special.expit,
    "qlogis logit": special.logit,
    "pnorm": special.ndtr,
    "qnorm": special.ndtri,
    "as.numeric as.double": np.positive,
    "as.integer": np.trunc,
    "!": np.logical_not,
}
"""Each under R's name and then, where it differs, Python's."""


def numbers(value: Any) -> Array:
    if isinstance(value, pd.Categorical):
        raise TypeError(f"it needs numbers, and was given text. {how_to_convert(value)}")
    if value is None or isinstance(value, str | tuple | dict):
        raise TypeError(f"it needs numbers, and was given {value!r}")
    return np.asarray(value, dtype=float)


def _elementwise(ufunc: np.ufunc, /, *arguments: Any) -> Array:
    # NumPy would take one argument too many as the array to write its result into.
    if len(arguments) != ufunc.nin:
        raise TypeError(f"the number of arguments must be {ufunc.nin}")
    return _propagate(ufunc, *arguments)


def _propagate(ufunc: np.ufunc, /, *arguments: Any) -> Array:
    """Apply a ufunc, without letting a comparison pass off an undefined value as FALSE."""
    operands = [numbers(argument) for argument in arguments]
    result = ufunc(*operands)
    if result.dtype == bool and np.any(undefined := reduce(np.logical_or, map(np.isnan, operands))):
        return np.where(undefined, np.nan, result)
    return result


def _operator(ufunc: np.ufunc, /, *operands: Any) -> Array:
    """A run such as a - b - c. A sign, as in -a, is the operator applied to zero."""
    return reduce(partial(_propagate, ufunc), operands if len(operands) > 1 else (0, *operands))


def _is_in(x: Any, choices: Any) -> Mask:
    choices = choices if isinstance(choices, tuple) else (choices,)
    if any(np.ndim(choice) for choice in choices):
        raise TypeError("the values to look for must be constants, as in c('a', 'b')")
    if isinstance(x, pd.Categorical):
        return x.isin([level_label(choice) for choice in choices])
    return np.isin(numbers(x), [numbers(choice) for choice in choices])


def _compare(ufunc: np.ufunc, left: Any, right: Any, /) -> Mask:
    """== or !=, by label if either side is text."""
    if any(isinstance(side, pd.Categorical) for side in (left, right)):
        return ufunc(_labels(left), _labels(right))
    return _propagate(ufunc, left, right)


def _labels(value: Any) -> Array:
    return np.asarray(as_factor(value) if np.ndim(value) else level_label(value), dtype=object)


def _ifelse(test: Any, yes: Any, no: Any) -> Any:
    test = numbers(test)
    if any(isinstance(branch, str | pd.Categorical) for branch in (yes, no)):
        chosen = np.where(test, _labels(yes), _labels(no))
        return as_factor(np.where(np.isnan(test), np.array(None), chosen))
    return np.where(np.isnan(test), np.nan, np.where(test, numbers(yes), numbers(no)))


def _log(x: Any, base: Any = None) -> Array:
    return np.log(numbers(x)) if base is None else np.log(numbers(x)) / np.log(numbers(base))


def _round(x: Any, digits: int = 0) -> Array:
    return np.round(numbers(x), int(digits))


def _clip(x: Any, lower: Any, upper: Any) -> Array:
    return np.clip(numbers(x), numbers(lower), numbers(upper))


def _date(text: str) -> float:
    if not isinstance(text, str):
        raise TypeError("it takes one date in quotes. Convert a column with pd.to_datetime()")
    return to_days(pd.DatetimeIndex([text]))[0]


def _factor(x: Any, levels: Any = None, *, ordered: bool | None = None) -> pd.Categorical:
    if not isinstance(levels, tuple | None):
        raise TypeError("levels must be a list of values, as in c('low', 'high')")
    factor = as_factor(x)
    labels = [level_label(level) for level in levels or factor.categories]
    return with_levels(factor, labels, bool(factor.ordered if ordered is None else ordered))


def _interaction(*variables: Any) -> pd.Categorical:
    """The combinations that occur, the first variable changing fastest as in R."""
    factors = [as_factor(variable) for variable in variables]
    codes = np.column_stack([factor.codes for factor in reversed(factors)])
    if (codes < 0).any():
        raise ValueError("one of its variables is undefined in some rows")
    combinations, which = np.unique(codes, axis=0, return_inverse=True)
    parts = [f.categories[c] for f, c in zip(factors, combinations.T[::-1], strict=True)]
    levels = [".".join(labels) for labels in zip(*parts, strict=True)]
    return as_factor(pd.Categorical.from_codes(which.ravel(), categories=levels))


def _cbind(*parts: Any) -> Array:
    columns = [numbers(part) for part in parts]
    n = max(len(np.atleast_1d(column)) for column in columns)
    return np.column_stack([column if column.ndim else np.full(n, column) for column in columns])


def _identity(x: Any) -> Any:
    return x


FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: partial(_operator, ufunc) for name, ufunc in (ARITHMETIC | LOGIC).items()},
    **{
        name: partial(_elementwise, ufunc)
        for names, ufunc in ELEMENTWISE.items()
        for name in names.split()
    },
    **dict.fromkeys(["(", "I"], _identity),
    **dict.fromkeys(["ifelse", "where"], _ifelse),
    **dict.fromkeys(["%in%", "isin"], _is_in),
    **dict.fromkeys(["factor", "as.factor", "C"], _factor),
    **dict.fromkeys(["ordered", "as.ordered"], partial(_factor, ordered=True)),
    "==": partial(_compare, np.equal),
    "!=": partial(_compare, np.not_equal),
    "log": _log,
    "round": _round,
    "clip": _clip,
    "as.Date": _date,
    "interaction": _interaction,
    "cbind": _cbind,
}
FOR_MATRICES = {
    *ARITHMETIC,
    *LOGIC,
    *" ".join(ELEMENTWISE).split(),
    *["(", "I", "==", "!=", "log", "round", "clip", "ifelse", "where", "cbind"],
}
"""The functions that take matrices too."""

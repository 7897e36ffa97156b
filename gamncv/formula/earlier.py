"""What some functions mean in models saved before revision 1, where that differs from R."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from gamncv.data.factors import as_factor, level_label
from gamncv.data.frames import to_days
from gamncv.formula.functions import FUNCTIONS, numbers
from gamncv.formula.levels import keeping_levels


def _log(x: Any, base: Any = np.e) -> Any:
    return np.log(numbers(x)) / np.log(numbers(np.e if base is None else base))


def _labels(value: Any) -> Any:
    return np.asarray(as_factor(value) if np.ndim(value) else level_label(value), dtype=object)


def _compare(operator: str, left: Any, right: Any, /) -> Any:
    if isinstance(left, pd.Categorical) or isinstance(right, pd.Categorical):
        return (_labels(left) == _labels(right)) == (operator == "==")
    return FUNCTIONS[operator](left, right)


def _ifelse(test: Any, yes: Any, no: Any) -> Any:
    found = FUNCTIONS["ifelse"](test, *("None" if value is None else value for value in (yes, no)))
    return found if isinstance(found, pd.Categorical) else numbers(found)


EARLIER: dict[str, Callable[..., Any]] = {
    "log": _log,
    "round": FUNCTIONS["np.round"],
    "ifelse": _ifelse,
    "where": _ifelse,
    "==": partial(_compare, "=="),
    "!=": partial(_compare, "!="),
    "C": keeping_levels,
    "as.Date": lambda text: to_days(pd.DatetimeIndex([text]))[0],
}

"""Functions that learn something from the training data, and replay it on any rows."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from formulaic.transforms import poly

from gamncv.arrays import Array
from gamncv.formula.factors import as_factor, level_label, used_levels, with_levels
from gamncv.formula.functions import numbers
from gamncv.formula.wording import suggestion

MAX_DEGREE = 50

State: TypeAlias = dict[str, Any]


class Transform(NamedTuple):
    """`learn` takes the arguments of the call; `apply` takes its result and the first of them."""

    learn: Callable[..., State]
    apply: Callable[..., Any]


def _finite(x: Any) -> Array:
    values = numbers(x)
    if values.ndim != 1:
        raise TypeError("it needs a column of the data")
    if not np.isfinite(values).any():
        raise ValueError("none of its values is finite")
    return values[np.isfinite(values)]


def _learn_scale(x: Any, center: float = True, scale: float = True) -> State:
    """As in R, each option is TRUE, FALSE or the number to use."""
    x = _finite(x)
    shift = float(x.mean() if center is True else center)
    spread = float(np.sqrt(np.sum((x - shift) ** 2) / (len(x) - 1)) if scale is True else scale)
    if scale is not False and not spread > 0:
        raise ValueError("its values do not vary. Remove the term")
    return {"shift": shift, "spread": spread or 1.0}


def _scale(x: Any, shift: float, spread: float) -> Array:
    return (numbers(x) - shift) / spread


def _learn_poly(x: Any, degree: int = 1, *, raw: bool = False) -> State:
    """The coefficients of the three-term recurrence of the orthogonal polynomials."""
    if np.ndim(degree) or degree not in range(1, MAX_DEGREE + 1):
        raise ValueError(f"it takes one variable and a whole degree from 1 to {MAX_DEGREE}")
    x, degree = _finite(x), int(degree)
    if raw:
        return {"degree": degree}
    if degree >= (distinct := len(np.unique(x))):
        raise ValueError(f"the degree must be below the number of distinct values, {distinct}")
    # Standardizing changes no column, but keeps high powers of large or small x within range.
    scaling = _learn_scale(x)
    state: State = {}
    poly(_scale(x, **scaling), degree, _state=state)
    recurrence = {key: tuple(float(part[k]) for k in sorted(part)) for key, part in state.items()}
    return {"degree": degree, "scaling": scaling, "recurrence": recurrence}


def _poly(
    x: Any, degree: int, scaling: State | None = None, recurrence: State | None = None
) -> Array:
    if scaling is None or recurrence is None:
        return numbers(x)[:, None] ** np.arange(1, degree + 1)
    state = {key: dict(enumerate(part)) for key, part in recurrence.items()}
    return np.asarray(poly(_scale(x, **scaling), degree, _state=state))


def _learn_relevel(x: Any, ref: Any) -> State:
    levels, first = used_levels(as_factor(x)), level_label(ref)
    if first not in levels:
        raise ValueError(f"there is no level {first!r}. {suggestion(first, levels)}")
    return {"first": first}


def _relevel(x: Any, first: str) -> pd.Categorical:
    factor = as_factor(x)
    return with_levels(factor, list(dict.fromkeys([first, *factor.categories])), ordered=False)


def _summary(statistic: Callable[[Array], Any]) -> Transform:
    """A number such as the mean(x) of I(x - mean(x)), which must not move with the new data."""

    def learn(x: Any, **options: Any) -> State:
        if options.keys() - {"na.rm"}:
            raise TypeError("it takes no options")
        return {"value": float(statistic(_finite(x)))}

    return Transform(learn, lambda x, value: value)


TRANSFORMS = {
    "scale": Transform(_learn_scale, _scale),
    "center": Transform(partial(_learn_scale, scale=False), _scale),
    "poly": Transform(_learn_poly, _poly),
    "relevel": Transform(_learn_relevel, _relevel),
    "mean": _summary(np.mean),
    "median": _summary(np.median),
    "min": _summary(np.min),
    "max": _summary(np.max),
    "sd": _summary(lambda x: _learn_scale(x)["spread"]),
    "std": _summary(np.std),
}

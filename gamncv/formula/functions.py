"""The functions that a formula may call, including those that learn from the data."""

import re
from collections.abc import Callable
from functools import partial, reduce
from math import comb
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from formulaic.transforms import poly
from scipy import linalg, special

from gamncv.arrays import Array, Mask
from gamncv.data.factors import as_factor, composed, how_to_convert, level_label
from gamncv.data.frames import to_days
from gamncv.formula.levels import (
    factor,
    flag,
    interaction,
    keeping_levels,
    learn_relevel,
    relevel,
    with_default_contrasts,
)
from gamncv.formula.splines import bs, cut, learn_bs, learn_cut, learn_ns, ns

# The operators and functions that a formula may use, each of which works row by row.
#
# A value is an array of floats or booleans, a `pd.Categorical`, or a constant. A function raises
# TypeError or ValueError with a phrase, and the evaluator adds which call it was.


ARITHMETIC = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    "%%": np.mod,
    "%/%": np.floor_divide,
}
INEQUALITIES = {"<": np.less, "<=": np.less_equal, ">": np.greater, ">=": np.greater_equal}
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
    "minimum": np.minimum,
    "maximum": np.maximum,
    "plogis expit": special.expit,
    "qlogis logit": special.logit,
    "pnorm": special.ndtr,
    "qnorm": special.ndtri,
    "as.numeric as.double": np.positive,
    "as.integer": np.trunc,
    "!": np.logical_not,
}
"""Each under R's name and then, where it differs, Python's."""


WITH_GAPS = np.float16
"""The type of truth values among which some are unknown, and NaN. Numbers are always doubles."""


def truth(values: Any, unknown: Any) -> Any:
    return np.where(unknown, np.nan, values).astype(WITH_GAPS) if np.any(unknown) else values


def is_truth(value: Any) -> bool:
    return isinstance(value, bool) or str(getattr(value, "dtype", "")) in ("bool", "float16")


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
    if result.dtype != bool:
        return result
    return truth(result, reduce(np.logical_or, map(np.isnan, operands)))


def _connect(decisive: bool, /, *arguments: Any) -> Array:
    """| is decided by any TRUE and & by any FALSE, even if other arguments are unknown."""
    operands = [numbers(argument) for argument in arguments]
    decided = reduce(np.logical_or, (np.abs(x) > 0 if decisive else x == 0 for x in operands))
    return truth(decided == decisive, ~decided & reduce(np.logical_or, map(np.isnan, operands)))


def _extreme(ufunc: np.ufunc, /, *arguments: Any) -> Array:
    return reduce(ufunc, map(numbers, arguments))


def _operator(ufunc: np.ufunc, /, *operands: Any) -> Array:
    """A run such as a - b - c. A sign, as in -a, is the operator applied to zero."""
    return reduce(partial(_propagate, ufunc), operands if len(operands) > 1 else (0, *operands))


def _is_in(x: Any, choices: Any) -> Mask:
    choices = choices if isinstance(choices, tuple) else (choices,)
    if any(np.ndim(choice) for choice in choices):
        raise TypeError("the values to look for must be constants, as in c('a', 'b')")
    if isinstance(x, pd.Categorical):
        wanted = {composed(level_label(choice)) for choice in choices}
        return x.isin([level for level in x.categories if composed(level) in wanted]) | (
            (x.codes < 0) & (None in choices)
        )
    return np.isin(numbers(x), [numbers(choice) for choice in choices])


def _compare(ufunc: np.ufunc, left: Any, right: Any, /) -> Mask:
    """== or !=, by label if either side is text."""
    if any(isinstance(side, pd.Categorical) for side in (left, right)):
        a, b = _labels(left, composed), _labels(right, composed)
        return truth(ufunc(a, b), pd.isna(a) | pd.isna(b))
    return _propagate(ufunc, left, right)


def _labels(value: Any, spelling: Callable[[str], str] = str) -> Array:
    """With None for NA."""
    if not np.ndim(value):
        return np.array(None if value is None else spelling(level_label(value)), dtype=object)
    given = as_factor(value)
    return np.array([*map(spelling, given.categories), None], dtype=object)[given.codes]


def _ifelse(test: Any, yes: Any, no: Any) -> Any:
    test = numbers(test)
    if any(isinstance(branch, str | pd.Categorical) for branch in (yes, no)):
        chosen = np.where(test, _labels(yes), _labels(no))
        return as_factor(np.where(np.isnan(test), np.array(None), chosen))
    chosen = np.where(np.isnan(test), np.nan, np.where(test, numbers(yes), numbers(no)))
    return truth(chosen == 1, np.isnan(chosen)) if is_truth(yes) and is_truth(no) else chosen


def _is_missing(x: Any) -> Mask:
    return x.codes < 0 if isinstance(x, pd.Categorical) else np.isnan(numbers(x))


def _log(x: Any, base: Any = None) -> Array:
    """Exact at the powers of 2 and of 10, which floor() would notice."""
    if base is None:
        return np.log(numbers(x))
    x, base = numbers(x), numbers(base)
    return np.where(
        base == 10, np.log10(x), np.where(base == 2, np.log2(x), np.log(x) / np.log(base))
    )


def _round(x: Any, digits: float = 0) -> Array:
    """R takes the nearer of the two doubles on either side, and in a tie the even one. NumPy
    multiplies first, which makes a tie of 0.15, though it is stored as a little less."""
    x, unit = numbers(x), 10.0 ** np.floor(float(digits) + 0.5)
    scaled = np.abs(x) * unit
    low, high = np.floor(scaled) / unit, np.ceil(scaled) / unit
    down, up = np.abs(x) - low, high - np.abs(x)
    nearer = np.where((down < up) | ((down == up) & (np.floor(scaled) % 2 == 0)), low, high)
    return np.where(scaled < 1e15, np.sign(x) * nearer, x)


def _numpy_round(x: Any, digits: int = 0) -> Array:
    return np.round(numbers(x), int(digits))


def _clip(x: Any, lower: Any, upper: Any) -> Array:
    return np.clip(numbers(x), numbers(lower), numbers(upper))


def _date(text: str) -> float:
    if not isinstance(text, str):
        raise TypeError("it takes one date in quotes. Convert a column with pd.to_datetime()")
    if not re.fullmatch(r"\d{4}([-/])\d\d?\1\d\d?", text.strip()):
        raise ValueError(
            "it takes the year, month and day, as in '2021-03-01'. For a time, add part of a day"
        )
    return to_days(pd.DatetimeIndex([text]))[0]


def _cbind(*parts: Any) -> Array:
    columns = [numbers(part) for part in parts]
    n = max(len(np.atleast_1d(column)) for column in columns)
    return np.column_stack([column if column.ndim else np.full(n, column) for column in columns])


def _surv(time: Any, event: Any, *, strata: Any = 1.0) -> Array:
    """As the cox.ph family takes it."""
    return _cbind(time, strata, event)


def _identity(x: Any) -> Any:
    return x


FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: partial(_operator, ufunc) for name, ufunc in (ARITHMETIC | INEQUALITIES).items()},
    **{
        name: partial(_elementwise, ufunc)
        for names, ufunc in ELEMENTWISE.items()
        for name in names.split()
    },
    **dict.fromkeys(["(", "I"], _identity),
    **dict.fromkeys(["ifelse", "where"], _ifelse),
    **dict.fromkeys(["%in%", "isin"], _is_in),
    **dict.fromkeys(["|", "||"], partial(_connect, True)),
    "&": partial(_connect, False),
    "pmin": partial(_extreme, np.minimum),
    "pmax": partial(_extreme, np.maximum),
    "factor": factor,
    "as.factor": keeping_levels,
    "ordered": partial(factor, ordered=True),
    "as.ordered": partial(keeping_levels, ordered=True),
    "C": with_default_contrasts,
    "is.na": _is_missing,
    "==": partial(_compare, np.equal),
    "!=": partial(_compare, np.not_equal),
    "log": _log,
    "round": _round,
    **dict.fromkeys(["np.round", "numpy.round"], _numpy_round),
    "clip": _clip,
    "as.Date": _date,
    "interaction": interaction,
    "cbind": _cbind,
    "Surv": _surv,
}
FOR_LABELS = {"factor", "as.factor", "C", "ordered", "as.ordered", "interaction", "relevel"}
"""The functions that make levels of a column's values."""
COMPARISONS = {"==", "!=", "%in%", "isin"}
FOR_MATRICES = {
    *ARITHMETIC,
    *INEQUALITIES,
    *["&", "|", "||", "pmin", "pmax"],
    *" ".join(ELEMENTWISE).split(),
    *["(", "I", "==", "!=", "log", "round", "clip", "ifelse", "where", "cbind"],
}
"""The functions that take matrices too."""


def orthonormal(x: Array, counts: Array, degree: int) -> Array:
    """The values, at distinct points that occur so many times, of degrees 0 to `degree`.

    Each has a positive leading coefficient, as in R. The three-term recurrence loses orthogonality
    at high degrees, so each is made orthogonal to all before it (the Arnoldi process), twice.
    """
    x = x - np.average(x, weights=counts)
    x, root = x / np.abs(x).max(), np.sqrt(counts)
    Q = np.empty((len(x), degree + 1), order="F")
    Q[:, 0] = root / np.linalg.norm(root)
    for j in range(1, degree + 1):
        q = x * Q[:, j - 1]
        for _ in range(2):
            q -= Q[:, :j] @ (q @ Q[:, :j])
        Q[:, j] = q / np.linalg.norm(q)
    return Q / root[:, None]


def interpolation_nodes(x: Array, degree: int) -> tuple[Array, Array]:
    """Some of the values x, and at each of them the orthonormal polynomials of degree 1 and up.

    A recurrence would magnify rounding at outlying values. Pivoting picks nodes from which
    interpolation is well conditioned at every x.
    """
    distinct, counts = np.unique(x, return_counts=True)
    Q = orthonormal(distinct, counts, degree)
    chosen = linalg.qr(Q.T, mode="r", pivoting=True)[-1][: degree + 1]
    return distinct[chosen], Q[chosen, 1:]


def interpolate(x: Array, nodes: Array, values: Array) -> Array:
    """The polynomials that have these values at the nodes, by Lagrange's formula."""
    cardinal = np.ones((len(nodes), len(x)))
    for j, node in enumerate(nodes):
        for other in np.delete(nodes, j):
            cardinal[j] *= (x - other) / (node - other)
    return cardinal.T @ values


MAX_DEGREE, MAX_PRODUCTS = 50, 1000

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
    center, scale = (bool(option) if is_truth(option) else option for option in (center, scale))
    shift = float(x.mean() if center is True else center)
    spread = float(np.sqrt(np.sum((x - shift) ** 2) / (len(x) - 1)) if scale is True else scale)
    if scale is not False and not spread > 0:
        raise ValueError("its values do not vary. Remove the term")
    return {"shift": shift, "spread": spread or 1.0}


def _scale(x: Any, shift: float, spread: float) -> Array:
    return (numbers(x) - shift) / spread


def _learn_poly(x: Any, *others: Any, degree: Any = None, raw: bool = False) -> State:
    """As in R, a last argument that is one number is the degree."""
    if degree is None and others and not np.ndim(others[-1]):
        others, degree = others[:-1], others[-1]
    each = [
        _learn_polynomials(column, 1 if degree is None else degree, flag("raw", raw))
        for column in (x, *others)
    ]
    if comb(each[0]["degree"] + len(each), len(each)) > MAX_PRODUCTS:
        raise ValueError(f"it would have over {MAX_PRODUCTS:,} columns. Lower the degree")
    return {"each": tuple(each)} if others else each[0]


def _poly(x: Any, *others: Any, each: tuple[State, ...] = (), **state: Any) -> Array:
    """With several variables, the products up to the degree, the first power changing fastest."""
    if not each:
        return _polynomials(x, **state)
    columns, degrees = np.ones((len(x), 1)), np.zeros(1, int)
    for values, own in zip((x, *others), each, strict=True):
        powers = np.column_stack([np.ones(len(x)), _polynomials(values, **own)])
        i, j = np.nonzero(np.arange(own["degree"] + 1)[:, None] + degrees <= own["degree"])
        columns, degrees = powers[:, i] * columns[:, j], i + degrees[j]
    return columns[:, 1:]


def _learn_polynomials(x: Any, degree: int, raw: bool) -> State:
    """The orthonormal polynomials, by their values at enough points to fix them."""
    if np.ndim(degree) or degree not in range(1, MAX_DEGREE + 1):
        raise ValueError(f"it takes a whole degree from 1 to {MAX_DEGREE}")
    x, degree = _finite(x), int(degree)
    if raw:
        return {"degree": degree}
    if degree >= (distinct := len(np.unique(x))):
        raise ValueError(f"the degree must be below the number of distinct values, {distinct}")
    nodes, values = interpolation_nodes(x, degree)
    return {"degree": degree, "nodes": nodes, "values": values}


def _polynomials(
    x: Any,
    degree: int,
    nodes: Array | None = None,
    values: Array | None = None,
    scaling: State | None = None,
    recurrence: State | None = None,
) -> Array:
    """A saved model may hold a scaling and a three-term recurrence in place of nodes and values."""
    if nodes is not None and values is not None:
        return interpolate(numbers(x), nodes, values)
    if scaling is None or recurrence is None:
        return numbers(x)[:, None] ** np.arange(1, degree + 1)
    state = {key: dict(enumerate(part)) for key, part in recurrence.items()}
    return np.asarray(poly(_scale(x, **scaling), degree, _state=state))


def _summary(statistic: Callable[[Array], Any]) -> Transform:
    """A number such as the mean(x) of I(x - mean(x)), which must not move with the new data."""

    def learn(x: Any, **options: Any) -> State:
        if options.keys() - {"na.rm"}:
            raise TypeError("it takes no options")
        return {"value": float(statistic(_finite(x)))}

    return Transform(learn, lambda x, value: value)


def _of_numbers(learn: Callable[..., State], apply: Callable[..., Any]) -> Transform:
    return Transform(
        lambda x, *settings, **named: learn(_finite(x), *settings, **named),
        lambda x, **state: apply(numbers(x), **state),
    )


SUMMARIES: dict[str, Callable[[Array], Any]] = {
    "mean": np.mean,
    "median": np.median,
    "min": np.min,
    "max": np.max,
    "sd": lambda x: _learn_scale(x)["spread"],
    "std": np.std,
}
SEVERAL = {"poly", "polym"}
"""The transforms that may take several variables."""
TRANSFORMS = {
    "ns": _of_numbers(learn_ns, ns),
    "bs": _of_numbers(learn_bs, bs),
    "cut": _of_numbers(learn_cut, cut),
    "polym": Transform(_learn_poly, _poly),
    "scale": Transform(_learn_scale, _scale),
    "center": Transform(partial(_learn_scale, scale=False), _scale),
    "poly": Transform(_learn_poly, _poly),
    "relevel": Transform(learn_relevel, relevel),
    **{name: _summary(statistic) for name, statistic in SUMMARIES.items()},
}

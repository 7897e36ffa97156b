"""R's ns(), bs() and cut(), which learn their knots or breaks from the data.

Each has a function that learns, and one that takes the values and what was learned.
"""

from typing import Any

import numpy as np
import pandas as pd

from gamncv.arrays import Array
from gamncv.data.factors import level_label
from gamncv.formula.levels import flag

MOST = 1000


def _count(name: str, value: Any, least: int) -> int:
    if np.ndim(value) or value not in range(least, MOST + 1):
        raise ValueError(f"{name} must be a whole number from {least} to {MOST}")
    return int(value)


def _knots(x: Array, inner: int | None, given: Any, options: dict[str, Any]) -> Array:
    """The boundary knots, with the others between them: by default at quantiles of x."""
    ends = np.sort(np.array(options.pop("Boundary.knots", (x.min(), x.max())), float))
    if options or ends.shape != (2,) or not ends[0] < ends[1]:
        raise TypeError("it takes df, knots, intercept and two Boundary.knots, of an x that varies")
    if given is None:
        shares = np.linspace(0, 1, (inner or 0) + 2)[1:-1]
        given = np.quantile(x[(ends[0] <= x) & (x <= ends[1])], shares)
    knots = np.r_[ends[0], np.sort(np.array(given, float, ndmin=1)), ends[1]]
    if not (knots[0] < knots[1] and knots[-2] < knots[-1]):
        raise ValueError("its knots must lie strictly between the ends of x. Use a smaller df")
    return knots


def learn_bs(
    x: Array,
    df: Any = None,
    knots: Any = None,
    degree: Any = 3,
    intercept: bool = False,
    **options: Any,
) -> dict[str, Any]:
    degree, intercept = _count("degree", degree, 1), flag("intercept", intercept)
    inner = None if df is None else _count("df", df, degree + intercept) - degree - intercept
    return {
        "knots": _knots(x, inner, knots, options),
        "degree": degree,
        "first": int(not intercept),
    }


def _b_splines(knots: Array, degree: int) -> Any:
    from scipy.interpolate import BSpline

    return BSpline(np.pad(knots, degree, "edge"), np.eye(len(knots) + degree - 1), degree)


def bs(x: Array, knots: Array, degree: int, first: int) -> Array:
    return _b_splines(knots, degree)(x)[:, first:]


def learn_ns(
    x: Array, df: Any = None, knots: Any = None, intercept: bool = False, **options: Any
) -> dict[str, Any]:
    intercept = flag("intercept", intercept)
    inner = None if df is None else _count("df", df, 1 + intercept) - 1 - intercept
    return {"knots": _knots(x, inner, knots, options), "first": int(not intercept)}


def ns(x: Array, knots: Array, first: int) -> Array:
    """Cubic B-splines without curvature at the boundary knots, and straight beyond them."""
    splines, inside = _b_splines(knots, 3), np.clip(x, knots[0], knots[-1])
    natural = np.linalg.qr(splines(knots[[0, -1]], 2)[:, first:].T, mode="complete").Q[:, 2:]
    return (splines(inside) + (x - inside)[:, None] * splines(inside, 1))[:, first:] @ natural


CUT_OPTIONS = {"include.lowest": False, "right": True, "dig.lab": 3, "ordered_result": False}
"""In R's order."""


def learn_cut(
    x: Array, breaks: Any, labels: Any = None, *unnamed: Any, **named: Any
) -> dict[str, Any]:
    # As in R, the unnamed arguments fill the places that the named ones leave.
    free = [name for name in CUT_OPTIONS if name not in named]
    options = CUT_OPTIONS | named | dict(zip(free, unnamed, strict=False))
    if len(options) > len(CUT_OPTIONS) or len(unnamed) > len(free):
        raise TypeError(f"after breaks and labels, it takes only {', '.join(CUT_OPTIONS)}")
    digits = _count("dig.lab", options.pop("dig.lab"), 1)
    lowest, right, ordered = map(flag, options, options.values())
    if np.ndim(breaks):
        ends = np.sort(np.array(breaks, float))
    else:
        ends = np.linspace(x.min(), x.max(), _count("breaks", breaks, 2) + 1)
        ends[[0, -1]] += np.array([-1, 1]) * np.ptp(x) / 1000
    if len(ends) < 2 or not (np.diff(ends) > 0).all():
        raise ValueError("it needs two or more breaks that differ")
    settings = {"ends": ends, "right": right, "lowest": lowest, "ordered": ordered}
    if labels is False:
        return settings | {"labels": ()}
    if labels is None:
        spellings = (
            [f"{end:.{count}g}".replace("inf", "Inf") for end in ends]
            for count in range(digits, 18)
        )
        texts = next(texts for texts in spellings if len(set(texts)) == len(texts))
        opening, closing = (
            list("(" if right else "[") * (len(ends) - 1),
            list("]" if right else ")") * (len(ends) - 1),
        )
        if lowest:
            opening[0], closing[-1] = "[", "]"
        parts = zip(opening, texts, texts[1:], closing, strict=False)
        labels = tuple(f"{a}{low},{high}{b}" for a, low, high, b in parts)
    if not isinstance(labels, tuple) or not len(labels) == len(set(labels)) == len(ends) - 1:
        raise ValueError(f"labels must be {len(ends) - 1} different names, as in c('low', 'high')")
    return settings | {"labels": tuple(map(level_label, labels))}


def cut(
    x: Array, ends: Array, labels: tuple[str, ...], right: bool, lowest: bool, ordered: bool
) -> Array | pd.Categorical:
    """Without labels, the intervals' numbers."""
    codes = ends.searchsorted(x, "left" if right else "right") - 1
    if lowest:
        codes[x == ends[0]], codes[x == ends[-1]] = 0, len(ends) - 2
    codes[codes == len(ends) - 1] = -1
    if not labels:
        return np.where(codes < 0, np.nan, codes + 1.0)
    return pd.Categorical.from_codes(codes, list(labels), ordered)

"""R's factor(), C(), relevel() and interaction(), which make and arrange levels."""

import json
from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from gamncv.arrays import OBJECT
from gamncv.data.factors import as_factor, level_label, matched, spelt_as, with_levels
from gamncv.errors import suggestion

Combination = tuple[str, ...]


def flag(name: str, value: Any) -> bool:
    if np.ndim(value) or value not in (0, 1):
        raise TypeError(f"{name} must be TRUE or FALSE")
    return bool(value)


def keeping_levels(x: Any, levels: Any = None, *, ordered: bool | None = None) -> pd.Categorical:
    """as.factor(), which keeps the levels that no row has."""
    if not isinstance(levels, tuple | None):
        raise TypeError("levels must be a list of values, as in c('low', 'high')")
    given = as_factor(x)
    labels = list(map(level_label, levels)) if levels else given.categories.tolist()
    return matched(given, labels, bool(given.ordered if ordered is None else ordered))


def factor(x: Any, levels: Any = None, *, ordered: bool | None = None) -> pd.Categorical:
    found = keeping_levels(x, levels, ordered=ordered)
    return found if levels else found.remove_unused_categories()


def with_default_contrasts(x: Any, *others: Any, **options: Any) -> pd.Categorical:
    """C(), whose second argument is the contrasts in R and in Python."""
    if others and not (isinstance(others[0], tuple) and all(isinstance(v, str) for v in others[0])):
        raise TypeError(
            "other contrasts than the default are not available. Choose the reference level with "
            "relevel(), or order the levels with levels="
        )
    return keeping_levels(x, *others, **options)


def learn_relevel(x: Any, ref: Any) -> dict[str, Any]:
    """As in R, a number is a position. One that cannot be, such as a year, is a label."""
    levels = as_factor(x).categories.tolist()
    is_position = isinstance(ref, float) and ref in range(1, len(levels) + 1)
    first = levels[int(ref) - 1] if is_position else spelt_as(level_label(ref), levels)
    if first not in levels:
        raise ValueError(f"there is no level {first!r}. {suggestion(first, levels)}")
    return {"first": first}


def relevel(x: Any, first: str) -> pd.Categorical:
    given = as_factor(x)
    return with_levels(given, list(dict.fromkeys([first, *given.categories])), ordered=False)


def learn_interaction(*variables: Any, sep: str = ".", **options: Any) -> dict[str, Any]:
    """The combinations whose joined labels can be split in more than one way."""
    if unknown := options.keys() - {"drop", "lex.order"}:
        raise TypeError(f"it has no argument {unknown.pop()}")
    if not (variables and isinstance(sep, str)):
        raise TypeError("it needs some variables, and any sep in quotes")
    for name, value in options.items():
        flag(name, value)
    factors = [as_factor(variable) for variable in variables]
    if len(sep) == 1 and not any(sep in level for f in factors for level in f.categories):
        return {}
    found = _combinations(factors)[0]
    return {"seen": tuple(c for c in found if len(sep) != 1 or any(sep in part for part in c))}


def interaction(
    *variables: Any, sep: str = ".", seen: tuple[Combination, ...] = (), **options: Any
) -> pd.Categorical:
    """The combinations that occur, the first variable changing fastest as in R.

    Those whose labels would be the same, as 1.1 with 2 and 1 with 1.2, have their parts quoted. One
    that the fit has `seen` keeps its label whatever other rows there are.
    """
    found, codes = _combinations([*map(as_factor, variables)], options.get("lex.order", False))
    known = set(seen)
    in_fit, in_all = Counter(map(sep.join, known)), Counter(map(sep.join, known.union(found)))
    labels = [
        sep.join(parts)
        if (in_fit if parts in known else in_all)[sep.join(parts)] == 1
        else sep.join(json.dumps(part, ensure_ascii=False) for part in parts)
        for parts in found
    ]
    return pd.Categorical.from_codes(codes, pd.Index(labels, dtype=OBJECT))


def _combinations(
    factors: list[pd.Categorical], first_slowest: bool = False
) -> tuple[list[Combination], Any]:
    """Those that occur, and each row's place among them, or -1 if it lacks a level."""
    defined = np.all([f.codes >= 0 for f in factors], axis=0)
    ranks = np.zeros(defined.sum(), int)
    for f in factors if first_slowest else factors[::-1]:
        keys = ranks * len(f.categories) + f.codes[defined]
        _, examples, ranks = np.unique(keys, return_index=True, return_inverse=True)
    codes = np.full(len(defined), -1)
    codes[defined] = ranks
    parts = [f.categories[f.codes[defined][examples]].tolist() for f in factors]
    return list(zip(*parts, strict=True)), codes

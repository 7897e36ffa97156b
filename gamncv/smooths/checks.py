"""Whether the data and the user's knots can support a basis."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from gamncv.arrays import Array, Index
from gamncv.errors import DataError, FormulaError, warn
from gamncv.memory import require_room
from gamncv.smooths.basis import Knots
from gamncv.table import Distinct, Table


def basis_size(term: str, k: int | None, *, default: int, least: int) -> int:
    """The k to use: the one asked for, raised if need be to the least that the basis allows."""
    if k is None:
        return default
    require_room(term, k)
    if k < least:
        warn(f"k={k} is too small for the basis of {term}, so k={least} is used.")
    return max(k, least)


def distinct_rows(term: str, variables: Sequence[str], table: Table) -> Distinct:
    """The distinct rows of variables that are numeric, and vary enough to be smoothed."""
    for name in variables:
        if isinstance(table.head()[name], pd.Categorical):
            raise DataError(
                f"{term} needs numbers, but '{name}' is a factor. Convert it to numbers, enter "
                f"it as a parametric term, or use by={name} in a smooth of another variable."
            )
        low, high = table.range(name)
        if low == high:
            raise DataError(
                f"{term} needs '{name}' to vary, but it is constant at {low:g}. "
                "Remove it from the formula."
            )
    distinct = _Counted(table.distinct(variables))
    if len(distinct) == 2:
        raise DataError(
            f"{term} has only 2 distinct values of {quoted(variables)}, which cannot show a "
            f"curve. Use a linear term instead: {' + '.join(variables)}."
        )
    return distinct


class _Counted:
    """Distinct rows that are counted only once: on a cluster, each count is a pass."""

    def __init__(self, rows: Distinct) -> None:
        self.rows, self.count = rows, len(rows)

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, ranks: Index, /) -> Array:
        return self.rows[ranks]


def require_distinct(term: str, variables: Sequence[str], count: int, k: int, least: int) -> None:
    """Refuse a basis that has more functions than there are places to tell them apart."""
    if count >= k:
        return
    remedy = f"Use k={count} or less." if count >= least else "Use parametric terms instead."
    raise DataError(
        f"{term} with k={k} needs {k} distinct values of {quoted(variables)}, "
        f"but the data have {count}. {remedy}"
    )


def given_knots(name: str, knots: Knots) -> Array | None:
    """The user's knots for a variable, if there are any."""
    if name not in knots:
        return None
    problem = f"The knots for '{name}' must be a list of finite numbers, not {knots[name]!r}."
    try:
        values = np.asarray(knots[name], dtype=float)
    except (TypeError, ValueError):
        raise FormulaError(problem) from None
    if values.ndim != 1 or not np.isfinite(values).all():
        raise FormulaError(problem)
    return values


def quoted(variables: Sequence[str]) -> str:
    names = ", ".join(f"'{name}'" for name in variables)
    return names if len(variables) == 1 else f"({names})"

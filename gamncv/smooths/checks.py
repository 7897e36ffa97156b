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


def span(term: str, name: str, table: Table) -> tuple[float, float]:
    """The least and greatest values of a variable that can be smoothed."""
    distinct = distinct_rows(term, [name], table)
    low, high = distinct[np.array([0, len(distinct) - 1])][:, 0]
    return float(low), float(high)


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


def given_points(term: str, variables: Sequence[str], knots: Knots) -> Array:
    """The user's distinct knots for variables smoothed together, in lexicographic order."""
    given = [given_knots(name, knots) for name in variables]
    columns = [column for column in given if column is not None]
    if len(columns) < len(given) or len({len(column) for column in columns}) > 1:
        raise FormulaError(
            f"The knots of {term} are points, so give equally many for each of {quoted(variables)}."
        )
    return np.unique(np.column_stack(columns), axis=0)


def require_one_variable(term: str, variables: Sequence[str]) -> None:
    if len(variables) > 1:
        raise FormulaError(
            f"In {term}, the basis takes one variable, not {len(variables)}. Use bs='tp', or "
            "give each variable its own margin in te()."
        )


def quoted(variables: Sequence[str]) -> str:
    names = ", ".join(f"'{name}'" for name in variables)
    return names if len(variables) == 1 else f"({names})"

"""Checks of a term's options, of its knots and data, and of what its basis returns."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from gamncv.arrays import Array, Index
from gamncv.data.table import Block, Distinct, Table
from gamncv.errors import DataError, FormulaError, warn
from gamncv.linalg.factorizations import penalty_rank
from gamncv.runtime import require_room
from gamncv.smooths.basis import Basis, Expansion, Knots, Recipe


@dataclass(frozen=True)
class Options:
    """The keywords of one term. None, which is R's NA or NULL, asks for the default."""

    term: str
    values: Mapping[str, Any]

    def allow(self, names: Sequence[str]) -> None:
        """Refuse any other keyword."""
        for name in self.values:
            if name not in names:
                known = [*names, "by"]
                close = get_close_matches(name.lower(), known, 1)
                guess = "".join(f" Did you mean '{n}'?" for n in close)
                raise FormulaError(
                    f"{self.term} has no argument '{name}'. It takes {', '.join(known)}.{guess}"
                )

    def each(self, name: str, margins: int) -> tuple[Any, ...]:
        """One value for each margin; a single value serves for all."""
        values = _as_tuple(self.values.get(name))
        if len(values) not in (1, margins):
            each = f", or one for each of the {margins} margins" if margins > 1 else ""
            raise self.invalid(name, f"a single value{each}")
        return values * margins if len(values) == 1 else values

    def integers(self, name: str, margins: int, *, unset: int) -> list[int | None]:
        """Whole numbers, with None in place of `unset`, mgcv's code for the default."""
        values = [None if v is None or _equals(v, unset) else v for v in self.each(name, margins)]
        if not all(value is None or _is_whole(value, least=0) for value in values):
            raise self.invalid(name, "a positive whole number")
        return [None if value is None else int(value) for value in values]

    def strings(self, name: str, margins: int) -> tuple[str | None, ...]:
        values = self.each(name, margins)
        if not all(value is None or isinstance(value, str) for value in values):
            raise self.invalid(name, "a name in quotes")
        return values

    def flags(self, name: str, margins: int, *, default: bool) -> list[bool]:
        values = [default if value is None else value for value in self.each(name, margins)]
        if not all(isinstance(value, Real) and value in (0, 1) for value in values):
            raise self.invalid(name, "TRUE or FALSE")
        return [bool(value) for value in values]

    def numbers(self, name: str) -> tuple[Any, ...]:
        """Any count of them, with None for NA. There are none by default."""
        return self._numbers(name, self.values.get(name))

    def numbers_for_each(self, name: str, margins: int) -> list[tuple[Any, ...]]:
        """c(2, 1) gives each margin one number, and list(c(2, 1), 2) can give it several."""
        return [self._numbers(name, value) for value in self.each(name, margins)]

    def _numbers(self, name: str, value: Any) -> tuple[Any, ...]:
        values = _as_tuple(value)
        if not all(v is None or is_finite(v) for v in values):
            raise self.invalid(name, "one or more finite numbers")
        return () if all(v is None for v in values) else values

    def extras(self, accepted: Sequence[Sequence[str]]) -> list[dict[str, Any]]:
        """Each margin's part of `xt`, given the keys that it accepts. Text stands for `bs`."""
        given = [
            {"bs": xt} if isinstance(xt, str) else {} if xt is None else xt
            for xt in self.each("xt", len(accepted))
        ]
        if not all(isinstance(xt, Mapping) for xt in given):
            raise self.invalid("xt", "a named list, such as list(bs='cr')")
        parts = [
            {key: value for key, value in xt.items() if key in keys}
            for xt, keys in zip(given, accepted, strict=True)
        ]
        for key in {key for xt in given for key in xt}.difference(*parts):
            known = ", ".join(dict.fromkeys(key for keys in accepted for key in keys))
            remedy = f"This basis takes {known}." if known else "Remove it."
            raise FormulaError(f"In {self.term}, xt's {key!r} is not available. {remedy}")
        return parts

    def partition(self, name: str, total: int) -> list[int]:
        """Sizes of groups that add up to `total`; by default, all ones."""
        if self.values.get(name) is None:
            return [1] * total
        sizes = _as_tuple(self.values[name])
        if not all(_is_whole(size, least=1) for size in sizes) or sum(sizes) != total:
            raise self.invalid(name, f"positive whole numbers that add up to {total}")
        return [int(size) for size in sizes]

    def invalid(self, name: str, expected: str) -> FormulaError:
        return FormulaError(
            f"In {self.term}, {name} must be {expected}, not {self.values[name]!r}."
        )


def _as_tuple(value: Any) -> tuple[Any, ...]:
    value = value.tolist() if isinstance(value, np.ndarray) else value
    return tuple(value) if isinstance(value, tuple | list) else (value,)


def _equals(value: Any, number: int) -> bool:
    return isinstance(value, Real) and value == number


def _is_whole(value: Any, least: int) -> bool:
    if isinstance(value, bool) or not is_finite(value):
        return False
    return float(value).is_integer() and least <= float(value) < 2**63


def is_finite(value: Any) -> bool:
    """Whether it is one real number that a float can hold."""
    try:
        return isinstance(value, Real) and math.isfinite(value)
    except OverflowError:
        return False


def basis_size(term: str, k: int | None, *, default: int, least: int) -> int:
    """The k to use: the one asked for, raised if need be to the least that the basis allows."""
    if k is None:
        return default
    require_room(term, k)
    if k < least:
        warn(
            f"k={k} is too small for the basis of {term}, so k={least} is used. Give at least that."
        )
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


def variable_range(term: str, name: str, table: Table) -> tuple[float, float]:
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


ROUNDING = 1e-8
"""Relative differences below this are not the author's doing."""
ZERO = 1e-12
"""An eigenvalue below this share of the largest does not count towards a rank."""


def learn_checked(recipe: Recipe, table: Table, knots: Knots) -> Expansion:
    """What the recipe learns, checked unless it is one of the package's own."""
    term = recipe.learn(table, knots)
    if isinstance(recipe, Basis) and not type(recipe).__module__.startswith("gamncv.smooths."):
        if not isinstance(term, Expansion):
            raise _fault(recipe, f"must learn an Expansion, not a {type(term).__name__}.")
        _check_functions(recipe, term, table)
        _check_ranks(recipe, term)
    return term


def some_rows(basis: Basis, table: Table, count: int) -> Block:
    """Distinct rows from all over the data."""
    distinct = distinct_rows(basis.term, basis.variables, table)
    ranks = np.unique(np.linspace(0, len(distinct) - 1, count).astype(int))
    return dict(zip(basis.variables, distinct[ranks].T, strict=True))


def checked_columns(basis: Basis, returned: Any, x: Array, size: int | None) -> Array:
    """A copy of the columns for the rows x, of which there must be `size` if that is known."""
    X = _numbers(basis, returned, "columns")
    if X.ndim != 2 or len(X) != len(x) or not X.shape[1] or size not in (None, X.shape[1]):
        raise _fault(
            basis,
            f"gave columns of shape {X.shape} for {len(x)} rows. Return a matrix with a row for "
            "each, and always the same number of columns.",
        )
    if (bad := ~np.isfinite(X).all(axis=1) & np.isfinite(x).all(axis=1)).any():
        where = ", ".join(f"{n}={v:g}" for n, v in zip(basis.variables, x[bad][0], strict=True))
        raise _fault(basis, f"gave columns that are not finite at {where}. Define them there.")
    return X


def checked_matrices(basis: Basis, returned: Any, size: int) -> list[Array]:
    """The penalties in a matrix or a list of them, made exactly symmetric."""
    stack = _numbers(basis, returned, "a penalty")
    if stack.ndim not in (2, 3) or stack.shape[-2:] != (size, size) or not stack.size:
        raise _fault(
            basis,
            f"has {size} columns, but gave a penalty of shape {stack.shape}. Return a {size} by "
            f"{size} matrix, or a list of them.",
        )
    stack = stack.reshape(-1, size, size)
    for S in stack:
        if not np.isfinite(S).all() or not S.any():
            raise _fault(basis, "gave a penalty that is zero or not finite. For none, use fx=TRUE.")
        if penalty_rank(S, ROUNDING) is None:
            raise _fault(
                basis,
                "gave a penalty that is not symmetric and positive semi-definite. Write it as "
                "D.T @ D, where the rows of D are what should be small.",
            )
    return [(S + S.T) / 2 for S in stack]


def checked_rank(penalties: Sequence[Array]) -> int:
    """Of the penalties together, whatever their sizes and those of the columns."""
    total = np.sum([S / np.abs(S).max() for S in penalties], axis=0)
    on = total.diagonal() > ZERO**2
    sizes = np.sqrt(total.diagonal()[on])
    values = np.linalg.eigvalsh(total[np.ix_(on, on)] / np.outer(sizes, sizes))
    return int(np.sum(values > ZERO * values[-1]))


def _check_functions(basis: Basis, term: Expansion, table: Table) -> None:
    """Rows are visited in blocks, and new ones predicted, so each must stand alone."""
    parts = table.map(lambda block: {name: block[name][:8] for name in basis.variables})
    rows = parts[0]
    count = len(rows[basis.variables[0]])
    X = checked_columns(basis, term.functions(rows), np.zeros((count, len(rows))), term.size)
    for part in slice(count // 2), slice(count // 2, None):
        alone = term.functions({name: values[part] for name, values in rows.items()})
        if np.shape(alone) != X[part].shape or not np.allclose(
            alone, X[part], rtol=ROUNDING, atol=ROUNDING * np.abs(X).max()
        ):
            raise _fault(
                basis,
                "gave a row columns that depend on the other rows, as x.mean() or x.max() would "
                "make them. Take any location and scale from the knots.",
            )


def _check_ranks(basis: Basis, term: Expansion) -> None:
    if not term.penalties:
        raise _fault(basis, "gave no penalty. Give one, and use fx=TRUE to leave it out.")
    found = checked_matrices(basis, [penalty.S for penalty in term.penalties], term.size)
    stated = [penalty.rank for penalty in term.penalties], term.null_dim
    actual = [checked_rank([S]) for S in found], term.size - checked_rank(found)
    if stated != actual:
        raise _fault(
            basis,
            f"states ranks {stated[0]} and null_dim {stated[1]}, but its penalties have ranks "
            f"{actual[0]} and null_dim {actual[1]}. Correct one or the other.",
        )


def _numbers(basis: Basis, returned: Any, what: str) -> Array:
    try:
        return np.asarray(returned).astype(float, casting="same_kind")
    except (TypeError, ValueError):
        raise _fault(basis, f"must give {what} as a dense array of real numbers.") from None


def _fault(basis: Basis, problem: str) -> FormulaError:
    return FormulaError(f"In {basis.term}, the basis {type(basis).__name__} {problem}")

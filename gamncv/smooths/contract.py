"""Checks of what a user's own basis returns. A mistake there would otherwise give a wrong fit."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gamncv.arrays import Array
from gamncv.errors import FormulaError
from gamncv.smooths import checks
from gamncv.smooths.basis import Basis, Expansion, Knots, Recipe
from gamncv.table import Block, Table

ROUNDING = 1e-8
"""Relative differences below this are not the author's doing."""
ZERO = 1e-12
"""An eigenvalue below this share of the largest does not count towards a rank."""


def learn(recipe: Recipe, table: Table, knots: Knots) -> Expansion:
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
    distinct = checks.distinct_rows(basis.term, basis.variables, table)
    ranks = np.unique(np.linspace(0, len(distinct) - 1, count).astype(int))
    return dict(zip(basis.variables, distinct[ranks].T, strict=True))


def columns(basis: Basis, returned: Any, x: Array, size: int | None) -> Array:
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


def matrices(basis: Basis, returned: Any, size: int) -> list[Array]:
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
        allowed = ROUNDING * np.abs(S).max()
        if np.abs(S - S.T).max() > allowed or np.linalg.eigvalsh(S)[0] < -allowed:
            raise _fault(
                basis,
                "gave a penalty that is not symmetric and positive semi-definite. Write it as "
                "D.T @ D, where the rows of D are what should be small.",
            )
    return [(S + S.T) / 2 for S in stack]


def rank(penalties: Sequence[Array]) -> int:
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
    X = columns(basis, term.functions(rows), np.zeros((count, len(rows))), term.size)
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
    found = matrices(basis, [penalty.S for penalty in term.penalties], term.size)
    stated = [penalty.rank for penalty in term.penalties], term.null_dim
    actual = [rank([S]) for S in found], term.size - rank(found)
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

"""From specs and data to smooths: learn the basis, scale its penalties, constrain, apply `by`."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gamncv.arrays import Array
from gamncv.errors import DataError, FormulaError
from gamncv.memory import require_room
from gamncv.smooths.basis import Expansion, Functions, Knots
from gamncv.smooths.smooth import Smooth
from gamncv.smooths.spec import Spec
from gamncv.table import Block, Table


def build_smooths(specs: Sequence[Spec], table: Table, knots: Knots) -> list[Smooth]:
    """The smooths of one linear predictor, in the order of its terms and then of `by` levels."""
    smooths = [smooth for spec in specs for smooth in _build(spec, table, knots)]
    for label, count in Counter(smooth.label for smooth in smooths).items():
        if count > 1:
            raise FormulaError(
                f"The formula has {count} smooths called {label}. Keep one, or tell them apart "
                "by smoothing a copy of the variable under another name."
            )
    return smooths


def _build(spec: Spec, table: Table, knots: Knots) -> list[Smooth]:
    term = spec.basis().learn(table, knots)
    means, norm = _survey(term.functions, table)
    term = _scale_penalties(term, norm)
    if _overlaps_intercept(spec, table):
        term = term.reparameterized(_orthogonal_complement(means))

    smooths, parts = [], _labels_and_levels(spec, table)
    require_room(f"{spec.label} by {spec.by}", len(parts) * term.size)
    for label, level in parts:
        penalties = tuple(replace(p, label=label + p.label) for p in term.penalties)
        smooths.append(
            Smooth(
                label=label,
                variables=spec.variables,
                by=spec.by,
                level=level,
                size=term.size,
                penalties=penalties,
                null_dim=term.null_dim,
                functions=term.functions,
            )
        )
    return smooths


def _survey(functions: Functions, table: Table) -> tuple[Array, float]:
    """The means of the columns X and its largest absolute row sum, from one pass."""

    def summarize(block: Block) -> tuple[Array, float]:
        X = functions(block)
        # Products with ones are several times faster than NumPy's sums over a tall array.
        sums = np.ones(len(X)) @ X
        return sums, (np.abs(X, out=X) @ np.ones(X.shape[1])).max()

    sums, norms = zip(*table.map(summarize), strict=True)
    return np.sum(sums, axis=0) / table.n, max(norms)


def _scale_penalties(term: Expansion, norm: float) -> Expansion:
    """Make each |S|_1 equal |X|_inf^2, which frees `sp` from the units of the variables."""
    penalties = (replace(p, S=p.S * (norm**2 / np.linalg.norm(p.S, 1))) for p in term.penalties)
    return replace(term, penalties=tuple(penalties))


def _overlaps_intercept(spec: Spec, table: Table) -> bool:
    """Whether the term needs centring. A numeric `by` that varies makes its constant a slope."""
    if spec.by is None or isinstance(table.head()[spec.by], pd.Categorical):
        return True
    low, high = table.range(spec.by)
    return low == high


def _orthogonal_complement(c: Array) -> Array:
    """Orthonormal Z with c' Z = 0: the reflection of c onto the first axis, less that column."""
    u = c.copy()
    u[0] += np.linalg.norm(c) if c[0] >= 0 else -np.linalg.norm(c)
    return (np.eye(len(c)) - np.outer(u, 2 * u / (u @ u)))[:, 1:]


def _labels_and_levels(spec: Spec, table: Table) -> list[tuple[str, Any]]:
    if spec.by is None:
        return [(spec.label, None)]
    by, label = table.head()[spec.by], f"{spec.label}:{spec.by}"
    if not isinstance(by, pd.Categorical):
        return [(label, None)]
    # With an ordered factor the smooths are differences from the first level's.
    levels = by.categories.tolist()[1 if by.ordered else 0 :]
    if not levels:
        raise DataError(
            f"'{spec.by}' is an ordered factor with one level, so {label} has no other level to "
            "compare with it. Remove the term."
        )
    return [(label + _level_name(level), level) for level in levels]


def _level_name(level: Any) -> str:
    """A level as R prints it."""
    if isinstance(level, bool):
        return str(level).upper()
    return f"{level:.15g}" if isinstance(level, float) else str(level)

"""Mean slopes of the predictions in a column, by differences through the whole model."""

from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

import numpy as np
import pandas as pd

from gamncv.arrays import Array, Mask
from gamncv.data.columns import Column
from gamncv.errors import DataError, GamError, rows, some, warn
from gamncv.formula.expressions import names_in
from gamncv.formula.parser import Node
from gamncv.inference.quantity import Range
from gamncv.results.averages import Part
from gamncv.results.covariates import column_ranges
from gamncv.results.estimands import Arm, Estimands, Labelled
from gamncv.results.scenarios import Scenario, Terms
from gamncv.results.term_estimates import stacked

STEP = 2.0**-17
"""As a share of the column's range: where rounding and truncation errors balance."""
STRAIGHT = 1e-3
"""The most that a transform may bend within a step, relative to its change."""
SHORTENINGS = 12


def slopes(estimands: Estimands, along: Any, newdata: Any, by: Any, weights: Any) -> pd.DataFrame:
    estimands.require_mean()
    given = list(along) if pd.api.types.is_list_like(along) else [along]
    if not (names := list(dict.fromkeys(map(estimands.terms.column, given)))):
        raise GamError("Name a column in which to find the slope, as in slopes('x').")
    for name in names:
        _check(estimands.terms, name)
    arm = estimands.arm(estimands.rows(newdata), by, weights, False)
    return stacked(estimands.frame(_slopes(estimands, arm, x), "slope", 0, along=x) for x in names)


def _slopes(estimands: Estimands, arm: Arm, name: str) -> Labelled:
    """The difference of two sums, whose weights are divided by each row's step."""
    points, size = estimands.points, len(arm.groups)
    span = float(np.ptp(column_ranges(estimands.estimate.model).get(name, (0, 0))))

    @lru_cache(1)
    def sides(k: int) -> tuple[Scenario, Scenario, Array]:
        return _either_side(arm.rows.set(points[k]), name, span)

    def part(k: int, side: int) -> Part:
        higher, lower, step = sides(k)
        groups = replace(arm.groups, weights=arm.groups.weights / step)
        return Part.of(lower if side else higher, groups, size * (side * len(points) + k))

    parts = [partial(part, k, side) for k in range(len(points)) for side in (0, 1)]
    sums = estimands.quantity(parts, size * len(parts), True)
    unbounded = Range(*np.outer([-np.inf, np.inf], np.ones(len(sums.value))))
    table = Labelled(replace(sums, limits=unbounded), estimands.labels(arm.groups))
    return estimands.compared(table, [(0, 1)], "difference")


def _check(terms: Terms, name: str) -> None:
    if name not in terms.columns:
        raise GamError(f"Only the process reads {name!r}, and it has no slope. Use contrast().")
    numeric = terms.encoder.types[name].kind in ("number", "date", "duration")
    if not (numeric and _moving(terms, name)):
        raise GamError(
            f"{name!r} enters the model only as a factor, so it has no slope. Compare its levels "
            f"with contrast() or pairwise({name!r})."
        )
    if steps := [key for key, v in terms.variables.items() if v.levels and name in v.columns]:
        warn(
            f"The slope in {name!r} leaves out the jumps of {some(steps)}. For a change that "
            "includes them, use contrast()."
        )


def _moving(terms: Terms, name: str) -> list[Node]:
    """The numeric variables and the offsets that read a column."""
    nodes = [v.expression for v in terms.variables.values() if not v.levels]
    nodes += [node for own in terms.encoder.offsets for node in own]
    return [node for node in nodes if name in names_in(node)]


def _either_side(scenario: Scenario, name: str, span: float) -> tuple[Scenario, Scenario, Array]:
    """With a numeric column a little higher and a little lower, and how far apart those are.

    Each row's step is short enough that every transform is straight within it. At a jump, as of
    x %% 7, or at the end of a transform's domain, it is on one side only. The `span` is the
    column's range in the fit, or zero if that is not known.
    """
    column, nodes = scenario.column(name), _moving(scenario.terms, name)
    x = column.values.reshape(scenario.table.n, -1)
    size = span or np.ptp(x) or max(np.abs(x).max(), 1.0)
    least = 4 * np.spacing(np.abs(x).max(axis=1))
    full = np.maximum(STEP * size, least)

    def moved(h: Array) -> Column:
        return replace(column, values=(x + h[:, None]).reshape(column.values.shape), exact=None)

    def transforms(h: Array) -> Array:
        own = replace(scenario, changed={**scenario.changed, name: moved(h)})
        return np.hstack([own.evaluate(node, False).reshape(len(x), -1) for node in nodes])

    here = transforms(0 * full)
    rounding = 1e-9 * np.ptp(here, axis=0) + 8 * np.spacing(np.abs(here).max(axis=0))

    def straight(a: Array, b: Array, c: Array) -> Mask:
        bend = np.abs(a - 2 * b + c)
        return (np.isfinite(bend) & (bend <= STRAIGHT * np.abs(c - a) + rounding)).all(axis=1)

    up, down, h, rough = full, full, full, np.ones(len(x), bool)
    for _ in range(SHORTENINGS):
        settled = rough & straight(transforms(-h), here, transforms(h))
        up, down, rough = np.where(settled, h, up), np.where(settled, h, down), rough & ~settled
        if not rough.any():
            break
        h = np.maximum(h / 16, least)
    for side in (1, -1) if rough.any() else ():
        h = side * np.maximum(full / 16, least)
        settled = rough & straight(here, transforms(h), transforms(2 * h))
        up, down, rough = np.where(settled, h, up), np.where(settled, 0, down), rough & ~settled
    if rough.any():
        raise DataError(
            f"{some(map(str, nodes))} has no finite slope at {rows(int(rough.sum()))}, such as "
            f"where {name!r} is {x[rough][0, 0]:g}. Give other rows, or use contrast()."
        )
    higher, lower = (scenario.replaced({name: moved(h)}, factors=False) for h in (up, -down))
    return higher, lower, (x[:, 0] + up) - (x[:, 0] - down)

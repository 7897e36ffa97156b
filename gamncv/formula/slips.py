"""Warnings of models that can be fitted, but are probably not the ones that were meant."""

import re
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from gamncv.arrays import Array, Index, Mask
from gamncv.data.columns import Column, ColumnValues
from gamncv.data.factors import alphabetical
from gamncv.data.table import Block, Table
from gamncv.errors import some, warn
from gamncv.formula.design import Design
from gamncv.formula.expressions import Evaluator
from gamncv.formula.functions import FOR_LABELS
from gamncv.formula.parser import Call, Name, Node, children, is_call, walk
from gamncv.formula.terms import Request
from gamncv.formula.variables import (
    RESPONSE,
    WEIGHTS,
    Encoder,
    expressions_of,
    read_columns,
    read_knots,
    select,
)
from gamncv.smooths.adaptive import Adaptive
from gamncv.smooths.b_splines import BSpline, PSpline
from gamncv.smooths.grouped import Grouped, RandomEffect

ID_NAME = re.compile(r"(^|[\W_])(?i:id)$|[a-z]I[Dd]$")
TRIAL_ROWS = 500
"""The most rows on which a function of the user's is tried again."""
WIDER, LONGER_PERIOD = 0.1, 0.02
"""The share by which rows of zero weight may stretch a range, or a period, without a warning."""
EVENLY_SPACED = (PSpline, BSpline, Adaptive)
"""The bases whose knots depend on nothing but the range."""


def warn_of_slips(
    request: Request, design: Design, table: Table, frame: pd.DataFrame, complete: Mask
) -> None:
    """`table` has all the rows. For data on a cluster, `frame` is a sample of them."""
    warnings = [
        *_functions_of_other_rows(request, design.encoder.evaluator, frame, complete),
        *_ids_as_slopes(design, table.columns),
        *_orders_of_text(request, design, table.columns),
        *_codes_of_factors(request, design.encoder),
        *_times_in_seconds(request, design.encoder, frame, complete),
    ]
    if not table.columns[WEIGHTS].all():
        warnings += [
            *_unweighted_values(request, design, table),
            *_unweighted_levels(design, table),
        ]
    for doubt in dict.fromkeys(warnings):
        warn(doubt)


def _margins(design: Design) -> Iterator[tuple[str, Any, list[str]]]:
    """Each smooth's bases, with its label and the variables that they are applied to."""
    for term in design.terms:
        if (smooth := term.smooth) is not None:
            keys = iter(smooth.variables)
            label = smooth.label.partition(f":{smooth.by}")[0]
            margins: Any = getattr(smooth.basis, "margins", (smooth.basis,))
            for basis in margins:
                yield label, basis, [next(keys) for _ in basis.variables]


def _ids_as_slopes(design: Design, block: Block) -> Iterator[str]:
    effects = {(t, *keys) for t, basis, keys in _margins(design) if isinstance(basis, RandomEffect)}
    for term, *keys in sorted(effects):
        factors = [block[key] for key in keys if design.variables[key].levels]
        columns = [
            str(variable.expression)
            for variable in map(design.variables.__getitem__, keys)
            if isinstance(variable.expression, Name)
            and variable.kind == "number"
            and variable.width is None
            and _looks_like_ids(variable.label, block[variable.label], factors)
        ]
        if columns:
            remedy = " or ".join(f"factor({column})" for column in columns)
            yield (
                f"{term} takes the whole numbers in {' and '.join(columns)} as a slope, not as "
                f"groups. If they label groups, write {remedy}. For a slope, write I({columns[0]})."
            )


def _looks_like_ids(name: str, x: Array, factors: Sequence[pd.Categorical]) -> bool:
    """Without a factor the term has one coefficient, which is seldom meant. Beside one, whole
    numbers such as days are an ordinary slope, unless they split its levels into smaller groups."""
    if (x != np.round(x)).any() or np.isin(x, (0, 1)).all():
        return False
    if not factors or ID_NAME.search(name):
        return True
    count = len(np.unique(x))
    return 2 * count <= len(x) and any(
        count > len(factor.categories) > 1
        and pd.Series(factor.codes).groupby(x).nunique().max() == 1
        for factor in factors
    )


def _orders_of_text(request: Request, design: Design, block: Block) -> Iterator[str]:
    """Text sorts by code point, and in R by the locale. Mostly that only changes the contrasts."""
    nodes = {key: variable.expression for key, variable in design.variables.items()}
    decisive = {RESPONSE: slice(None)}  # by variable, the levels whose order changes the fit
    for term in design.terms:
        if term.label in (request.paraPen or ()):
            decisive |= dict.fromkeys(term.variables, slice(None))
        elif term.smooth and term.smooth.by and design.variables[term.smooth.by].kind == "ordered":
            decisive.setdefault(term.smooth.by, slice(1))
    for _, basis, keys in _margins(design):
        xt = basis.xt if isinstance(basis, Grouped) else {}
        if "S" in xt or not isinstance(xt.get("penalty", {}), Mapping):
            decisive |= dict.fromkeys(keys, slice(None))
    for key, part in decisive.items():
        node = nodes.get(key, request.response)
        while isinstance(node, Call) and is_call(node, *FOR_LABELS) and len(children(node)) == 1:
            (node,) = children(node)
        source = design.encoder.types.get(node.name) if isinstance(node, Name) else None
        levels = list(getattr(block.get(key), "categories", ()))
        if source and source.kind == "text" and levels[part] != alphabetical(levels)[part]:
            yield (
                f"The levels of {node} sort by code point, as {some(levels)}. R would have "
                f"{some(alphabetical(levels))}, and the order changes this model. List them in the "
                "order that you mean, with levels=c('a', 'b') in factor() or ordered()."
            )


def _codes_of_factors(request: Request, encoder: Encoder) -> Iterator[str]:
    def is_factor(node: Node) -> bool:
        if isinstance(node, Name):
            return node.name in encoder.types and encoder.types[node.name].kind == "factor"
        return is_call(node, *FOR_LABELS)

    for call in (node for tree in expressions_of(request) for node in walk(tree)):
        if is_call(call, "ifelse") and "ifelse" not in encoder.evaluator.functions:
            for branch in filter(is_factor, children(call)):
                yield (
                    f"{call} takes the labels of the factor {branch}, where R would take their "
                    "positions 1, 2 and so on. If the labels are meant, write np.where() instead."
                )


def _times_in_seconds(
    request: Request, encoder: Encoder, frame: pd.DataFrame, complete: Mask
) -> Iterator[str]:
    """R's as.numeric() gives seconds for a time of day, which matters unless it only rescales."""
    dates = [Name(name) for name, type in encoder.types.items() if type.kind == "date"]
    for tree in expressions_of(request) if dates else ():
        calls = (
            node for node in walk(tree) if is_call(node, "as.numeric", "as.double", "as.integer")
        )
        times = {x.name for call in calls for x in children(call) if x in dates}  # type: ignore
        if not times or is_call(tree, "Surv"):
            continue
        block = select(read_columns(frame, [tree]), complete)
        seconds = {name: 86_400 * block[name] for name in times if (block[name] % 1).any()}
        if seconds and not _affine(
            *(encoder.evaluator.value(tree, b) for b in (block, {**block, **seconds}))
        ):
            yield (
                f"In {tree}, {next(iter(seconds))!r} counts days since 1970, where R would count "
                "seconds. If days are meant, use the column without converting it. For seconds, "
                "multiply it by 86400."
            )


def _affine(a: Any, b: Any) -> bool:
    """Whether b is a in other units. A factor is judged by its codes."""
    a, b = (np.ravel(getattr(x, "codes", x)).astype(float) for x in (a, b))
    return _agree(*((x - x.mean()) / (x.std() or 1) for x in (a, b)))


def _functions_of_other_rows(
    request: Request, evaluator: Evaluator, frame: pd.DataFrame, complete: Mask
) -> Iterator[str]:
    found: list[Call] = []
    for call in dict.fromkeys(node for tree in expressions_of(request) for node in walk(tree)):
        if not (isinstance(call, Call) and call.function in evaluator.functions):
            continue
        if any(node in found for node in walk(call)):
            continue
        if not _works_by_row(call, evaluator, read_columns(frame, [call]), complete):
            found.append(call)
            yield (
                f"The value of {call} for a row depends on the other rows, so predictions will "
                "change with the rows that they are asked for. Fix the constants that "
                f"{call.function}() takes from the data, compute it as a column first, or use "
                "scale() or poly(), which remember the training data."
            )


def _works_by_row(
    call: Call, evaluator: Evaluator, columns: Mapping[str, Column], complete: Mask
) -> bool:
    """Whether some rows, taken alone, get the values that they have among all the rows."""
    block, n = select(columns, complete), int(complete.sum())
    whole = evaluator.value(call, block)
    kept = np.flatnonzero(complete)
    for rows in _trials(block, n):
        alone = ColumnValues({key: column[kept[rows]] for key, column in columns.items()})
        for key in alone:
            if columns[key].type.kind == "text":  # whose levels are those that new data have
                alone[key] = alone[key].remove_unused_categories()
        try:
            part = evaluator.value(call, alone)
        except Exception:  # whatever it is, new data would meet it too
            return False
        if not _agree(part, whole[rows] if len(whole) == n else whole):
            return False
    return True


def _trials(block: Block, n: int) -> Iterator[Index]:
    """Shuffled rows show a use of order. Rows from each end show one of extremes or quantiles."""
    size = min(-(-n // 3), TRIAL_ROWS)
    yield np.random.default_rng(0).choice(n, size, replace=False)
    for values in block.values():
        key = values.codes if isinstance(values, pd.Categorical) else values.reshape(n, -1)[:, 0]
        order = np.argsort(key)
        yield from (order[:size], order[-size:])


def _agree(a: Any, b: Any) -> bool:
    if a.shape != b.shape:
        return False
    if isinstance(a, pd.Categorical) or isinstance(b, pd.Categorical):
        return np.array_equal(np.asarray(a).astype(str), np.asarray(b).astype(str))
    a, b = np.asarray(a, float), np.asarray(b, float)
    # Single precision may round differently in batches of different sizes.
    rounding = 1e-6 * np.abs(b[np.isfinite(b)]).max(initial=0)
    return np.allclose(a, b, rtol=0, atol=rounding, equal_nan=True)


def _unweighted_values(request: Request, design: Design, table: Table) -> Iterator[str]:
    """As in mgcv, bases are learned from every complete row, whatever its weight."""
    knots = read_knots(request.knots, request.formulas, design.variables)
    uses = [
        (key, term, basis)
        for term, basis, keys in _margins(design)
        for key in keys
        if not (design.variables[key].levels or isinstance(basis, RandomEffect))
    ]
    keys = list(dict.fromkeys(key for key, _, _ in uses))
    ends = np.array(table.map(partial(_weighted_ends, keys))).reshape(-1, len(keys) or 1, 2)
    for j, key in enumerate(keys):
        covered = [ends[:, j, 0].min(), ends[:, j, 1].max(), *knots.get(key, ())]
        inner, outer = (min(covered), max(covered)), table.range(key)
        beyond = max(inner[0] - outer[0], 0) + max(outer[1] - inner[1], 0)
        crowded = key not in knots and _moves_quantiles(table.columns[key], table.columns[WEIGHTS])
        for term, basis in ((term, basis) for used, term, basis in uses if used == key):
            periodic = getattr(basis, "periodic", False) and key not in knots
            if beyond > (LONGER_PERIOD if periodic else WIDER) * (inner[1] - inner[0]):
                show = partial(_interval, design, key)
                how = f"stretch the range of {key!r} from {show(inner)} to {show(outer)}"
            elif crowded and not isinstance(basis, EVENLY_SPACED):
                how = f"are spread over {key!r} differently from the other rows"
            else:
                continue
            yield (
                f"Rows of zero weight {how}. They help to place the basis of {term}, and so change "
                "the fit. Drop them from the data, and use predict() for them."
            )
            break


def _weighted_ends(keys: Sequence[str], block: Block) -> list[tuple[float, float]]:
    columns = [block[key][block[WEIGHTS] > 0] for key in keys]
    return [(x.min(initial=np.inf), x.max(initial=-np.inf)) for x in columns]


def _interval(design: Design, key: str, ends: tuple[float, float]) -> str:
    values = design.variables[key].restore(np.array(ends))
    return f"[{', '.join(f'{v:g}' if isinstance(v, float) else str(v) for v in values)}]"


def _moves_quantiles(x: Array, weights: Array) -> bool:
    """Whether the distinct values, which place knots, differ by more than a random choice of rows
    would explain. The distance is Kolmogorov's, which chance takes past 2 once in 1,500 times."""
    every, weighted = np.unique(x), np.unique(x[weights > 0])
    if not len(weighted):
        return False
    shares = np.searchsorted(weighted, every, "right") / len(weighted)
    distance = np.abs(shares - np.arange(1, len(every) + 1) / len(every)).max()
    return bool(distance > 0.03 + 2 * np.sqrt(1 / len(weighted) - 1 / len(every)))


def _unweighted_levels(design: Design, table: Table) -> Iterator[str]:
    """A random effect or a field has a prior for such a level, and other terms have nothing."""
    needed = {k: t.label for t in design.terms for k in t.inputs if t.new_levels(k) == "refused"}
    for key in needed:
        if levels := design.variables[key].levels:
            counts = np.sum(table.map(partial(_weighted_counts, key)), axis=0)
            if empty := [level for level, count in zip(levels, counts, strict=True) if not count]:
                yield (
                    f"{key!r} has levels that occur only in rows of zero weight: {some(empty)}. "
                    "Their effects cannot be estimated, and may change the meaning of the others'. "
                    "Drop those rows from the data."
                )


def _weighted_counts(key: str, block: Block) -> Index:
    factor = block[key]
    return np.bincount(factor.codes[block[WEIGHTS] > 0], minlength=len(factor.categories))

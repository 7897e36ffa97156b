"""From specs and data to smooths: learn the basis, scale its penalties, constrain, apply `by`."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag, lapack, pinvh

from gamncv.arrays import Array, Index
from gamncv.data.table import Block, Table
from gamncv.errors import DataError, FormulaError, warn
from gamncv.reuse import reused
from gamncv.smooths.basis import Expansion, Knots, Penalty, null_space
from gamncv.smooths.checks import learn_checked
from gamncv.smooths.constraints import standardized
from gamncv.smooths.grouped import CurvesByLevel, RandomEffect
from gamncv.smooths.smooth import Smooth
from gamncv.smooths.spec import Spec
from gamncv.smooths.views import Renamed, covariates


def build_smooths(
    specs: Sequence[Spec], table: Table, knots: Knots, select: bool = False
) -> list[Smooth]:
    """In the order of the terms and then of `by` levels. `select` penalizes null spaces too."""
    smooths, raw = list[Smooth](), dict[Any, tuple[Expansion, Table]]()
    for spec in specs:
        _check_shapes(spec, table)
        _warn_of_partial_k(spec)

    def learn(j: int, spec: Spec, linked: list[Spec]) -> Expansion:
        if (key := spec.id or j) not in raw:
            _check_linked(linked)
            rows = covariates(table, [other.variables for other in linked])
            raw[key] = learn_checked(linked[0].basis(), rows, knots), rows
        return _finished(spec, linked[0], *raw[key], _overlaps_intercept(spec, table))

    for j, spec in enumerate(specs):
        # Terms with one id have the first's basis, learned from the covariates of them all.
        linked = [spec] if spec.id is None else [other for other in specs if other.id == spec.id]
        names = [name for other in linked for name in (*other.variables, other.by) if name]
        inputs = linked, knots, [table.columns[name] for name in names]
        term = reused(("smooth", j), (spec, *inputs), partial(learn, j, spec, linked))
        smooths += _by_level(spec, linked[0], term, table, select, _soap_part(spec, specs))
    for label, count in Counter(smooth.label for smooth in smooths).items():
        if count > 1:
            raise FormulaError(
                f"The formula has {count} smooths called {label}. Keep one, or tell them apart "
                "by smoothing a copy of the variable under another name."
            )
    return _with_distinct_penalties(smooths)


def _with_distinct_penalties(smooths: list[Smooth]) -> list[Smooth]:
    """Penalty 11 at the level 1 of g, and penalty 1 at its level 11, would both end in g111."""
    counts = Counter(penalty.label for smooth in smooths for penalty in smooth.penalties)

    def spaced(smooth: Smooth) -> Smooth:
        ends = [penalty.label.removeprefix(smooth.label) for penalty in smooth.penalties]
        labels = [f"{smooth.label} {end}" if end else smooth.label for end in ends]
        pairs = zip(smooth.penalties, labels, strict=True)
        return replace(smooth, penalties=tuple(replace(p, label=label) for p, label in pairs))

    return [*map(spaced, smooths)] if max(counts.values(), default=1) > 1 else smooths


def _soap_part(spec: Spec, specs: Sequence[Spec]) -> str:
    """What ends the label of a soap film's part, if the other part has the same variables."""
    shared = sum((other.label, other.by) == (spec.label, spec.by) for other in specs) > 1
    names = np.ravel(spec.options.get("bs", ())) if shared else ()
    return "".join(f".{name}" for name in names if name in ("sf", "sw"))


def _finished(spec: Spec, first: Spec, term: Expansion, rows: Table, centre: bool) -> Expansion:
    point = spec.point and dict(zip(first.variables, spec.point.values(), strict=True))
    if point and not term.centred and first.kind != "ti":
        raise FormulaError(f"{spec.label} has no centring for pc to replace. Remove pc.")
    term = standardized(term, rows, centre, point)
    if spec.variables != first.variables:
        names = dict(zip(first.variables, spec.variables, strict=True))
        term = replace(term, functions=Renamed(term.functions, names))
    return replace(term, penalties=(), null_dim=term.size) if first.fixed else term


def _by_level(
    spec: Spec, first: Spec, term: Expansion, table: Table, select: bool, part: str
) -> Iterator[Smooth]:
    parts, penalties, null_dim = _labels_and_levels(spec, table), term.penalties, term.null_dim
    if select and penalties and null_dim:
        N = null_space(penalties, term.size, null_dim)
        penalties, null_dim = (*penalties, Penalty("", N @ N.T, null_dim)), 0
    if len(first.sp) not in (0, len(term.penalties), len(penalties)):
        raise FormulaError(
            f"{first.label} has {len(penalties)} smoothing parameters, but its sp gives "
            f"{len(first.sp)}. Give one for each, with -1 for any that is to be estimated."
        )
    suffixes = [(p.label or str(j + 1)) * (len(penalties) > 1) for j, p in enumerate(penalties)]
    for name, level in parts:
        label = name + part
        yield Smooth(
            label=label,
            variables=spec.variables,
            by=spec.by,
            level=level,
            size=term.size,
            penalties=tuple(
                replace(p, label=label + end) for p, end in zip(penalties, suffixes, strict=True)
            ),
            null_dim=null_dim,
            functions=term.functions,
            basis=first.basis(),
            predictor=spec.predictor,
            id=spec.id,
            sp=first.sp + (-1.0,) * (len(penalties) - len(first.sp)),
            shape=spec.shape,
        )


def _check_linked(specs: Sequence[Spec]) -> None:
    """Later terms may repeat the first's settings or leave them out, but not contradict them."""
    first = specs[0]
    for spec in specs[1:]:
        differing = [
            name
            for name, value in spec.options.items()
            if name not in ("id", "pc", "shape") and not _same(value, first.options.get(name))
        ]
        if (spec.kind, len(spec.variables)) != (first.kind, len(first.variables)):
            raise FormulaError(
                f"{first.label} and {spec.label} have one id, but are of different kinds. "
                "Give them different ids."
            )
        if differing:
            warn(
                f"{spec.label} has the id of {first.label}, so it takes that term's "
                f"{', '.join(differing)} in place of its own. Give them the same, or different ids."
            )


def _same(a: Any, b: Any) -> bool:
    return repr(a) == repr(b)  # options may hold arrays, which == compares entry by entry


def _warn_of_partial_k(spec: Spec) -> None:
    k = spec.options.get("k")
    sizes = {size not in (None, -1) for size in k} if isinstance(k, tuple | list) else set()
    if spec.kind != "s" and len(sizes) == 2:
        warn(
            f"{spec.label} has a k for only some of its margins. Those are used, where mgcv would "
            "give every margin the default. Give each margin a number; re margins ignore theirs."
        )


def _check_shapes(spec: Spec, table: Table) -> None:
    head = table.head()
    shapes = {head[name].shape for name in spec.variables}
    if spec.by is not None and head[spec.by].ndim == 2:
        if isinstance(head[spec.by], pd.Categorical):
            raise FormulaError(f"In {spec.label}, by has several labels in a row. Give it one.")
        shapes.add(head[spec.by].shape)
    if len(shapes) > 1:
        raise FormulaError(
            f"{spec.label} sums over the columns of matrices, so all its variables must be "
            "matrices with equally many columns. Repeat a single column to match the others."
        )


def _overlaps_intercept(spec: Spec, table: Table) -> bool:
    """Whether the term needs centring. A numeric `by` whose row sums vary makes its constant a
    slope."""
    by = spec.by
    if by is None or isinstance(table.head()[by], pd.Categorical):
        return True

    def ends(values: Any) -> tuple[float, float]:
        sums = values.reshape(len(values), -1).sum(axis=1)
        return sums.min(), sums.max()

    sums = np.array(table.map(lambda block: ends(block[by])))
    return bool(np.ptp(sums) <= 1000 * np.finfo(float).eps * np.abs(sums).max())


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


# Make a smooth identifiable beside others of some of its variables, as in s(x) + te(x, z).
#
# Only what no penalty touches can be confounded. As in mgcv, the larger term gives up as many of
# its columns as it repeats unpenalized functions: those that a pivoted QR would come to last.


REPEATED = 1e-7
"""The sine of the angle within which a function is taken to repeat others."""
APART = CurvesByLevel, RandomEffect
"""Bases that take no part, as in mgcv: they are meant to go beside the terms that they repeat."""


def unnest(smooths: Sequence[Smooth], table: Table, constant: bool) -> list[Smooth]:
    """The smooths of one formula. `constant` says whether its parametric part spans a constant."""
    found, seen = list(smooths), list[Smooth]()
    for j in sorted(range(len(found)), key=lambda j: len(found[j].variables)):
        if (smooth := found[j]).null_dim and not isinstance(smooth.basis, APART):
            earlier = [other for other in seen if _related(smooth, other)]
            found[j] = _beside(earlier, smooth, table, constant) if earlier else smooth
            seen += [found[j]] * (found[j].null_dim > 0)
    return found


def _related(a: Smooth, b: Smooth) -> bool:
    return (a.by, a.level) == (b.by, b.level) and not set(a.variables).isdisjoint(b.variables)


def _beside(earlier: list[Smooth], smooth: Smooth, table: Table, constant: bool) -> Smooth:
    terms = [*earlier, smooth]
    N = block_diag(np.eye(int(constant)), *(term.null_space() for term in terms))

    def summarize(block: Block) -> tuple[Array, Array, Array]:
        X = np.hstack([term.columns(block) for term in terms])
        X = np.column_stack([np.ones(len(X)), X]) if constant else X
        return _triangle(X @ N), X.T @ X, np.abs(X).sum(axis=0)

    factors, grams, sums = zip(*table.map(summarize), strict=True)
    R = _triangle(np.vstack(factors))
    if not (repeated := _rank(R[:, : -smooth.null_dim]) + smooth.null_dim - _rank(R)):
        return smooth
    if repeated == smooth.size:
        raise FormulaError(f"{smooth.label} adds nothing to {earlier[0].label}. Remove it.")
    sizes = np.split(
        np.sum(sums, axis=0)[int(constant) :] / table.n, np.cumsum([t.size for t in earlier])
    )
    S = block_diag(np.zeros((int(constant),) * 2), *map(_balanced_penalty, terms, sizes))
    kept = _pivots(sum(grams) + S, smooth.size)[:-repeated]
    return smooth.restricted(np.sort(kept))


def _triangle(M: Array) -> Array:
    return np.asarray(np.linalg.qr(M, mode="r"))


def _rank(R: Array) -> int:
    lengths = np.linalg.norm(R, axis=0)
    return int(np.linalg.matrix_rank(R / np.where(lengths > 0, lengths, 1), REPEATED))


def _balanced_penalty(smooth: Smooth, sizes: Array) -> Array:
    """The sum of the penalties, each as large as the squares of the columns that it touches."""
    total = np.zeros((smooth.size, smooth.size))
    for penalty in smooth.penalties:
        on = np.abs(penalty.S).mean(axis=0) > 0
        total += penalty.S * (sizes[on].mean() ** 2 / np.abs(penalty.S[np.ix_(on, on)]).mean())
    return total


def _pivots(gram: Array, size: int) -> Index:
    """The last `size` columns, by how much each adds to all the columns before it."""
    lengths = np.sqrt(gram.diagonal()[:-size])
    cross = gram[:-size, -size:] / lengths[:, None]
    inverse = pinvh(gram[:-size, :-size] / np.outer(lengths, lengths))
    return lapack.dpstrf(gram[-size:, -size:] - cross.T @ inverse @ cross, tol=0)[1] - 1

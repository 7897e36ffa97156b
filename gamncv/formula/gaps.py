"""Expressions on rows that lack some values, where R may still know the result."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gamncv.arrays import Mask
from gamncv.data.columns import Column, ColumnValues
from gamncv.errors import rows, some, warn
from gamncv.formula.expressions import Evaluator, builtin_name, names_in
from gamncv.formula.functions import SUMMARIES, truth
from gamncv.formula.parser import Call, Node, walk

FORGIVING = {"ifelse", "where", "%in%", "isin", "&", "|", "||", *SUMMARIES}
"""The functions that can have a value where an argument has none."""


def all_present(masks: Iterable[Mask], n: int) -> Mask:
    complete = np.ones(n, dtype=bool)
    for present in masks:
        complete &= present
    return complete


def where_defined(
    evaluator: Evaluator, node: Node, columns: Mapping[str, Column], n: int
) -> tuple[Any, Mask]:
    """The values that R would not call NA, and the rows that have them.

    The user's own functions are given only rows that have all their arguments.
    """
    own = [c for c in walk(node) if isinstance(c, Call) and c.function in evaluator.functions]
    needed = {name for call in own for name in names_in(call) if name in columns}
    defined = all_present((columns[name].present for name in needed), n)
    read = [name for name in names_in(node) if name in columns]
    block = ColumnValues({name: _marked(columns[name][defined]) for name in read})
    values = evaluator.by_row(node, block, int(defined.sum()))
    gaps = values.codes < 0 if isinstance(values, pd.Categorical) else np.isnan(values)
    known = ~(gaps if gaps.ndim == 1 else gaps.any(axis=1))
    defined[defined] = known
    return values[known], defined


def _marked(column: Column) -> Column:
    """Booleans and long integers have no missing value of their own."""
    if column.type.kind == "boolean":
        return replace(column, values=truth(column.values, ~column.present))
    if column.exact is not None and column.exact.dtype.kind in "iu":
        return replace(column, exact=np.where(column.present, column.exact, np.array(None)))
    return column


def warn_of_rows_that_r_keeps(
    evaluator: Evaluator,
    expressions: Sequence[Node],
    columns: Mapping[str, Column],
    complete: Mask,
    others: Iterable[Mask],
) -> None:
    """`others` are the rows that have a weight and whatever else is needed besides the formula."""
    n, kept, causes = len(complete), list(others), []
    for node in expressions:
        present = all_present((columns[k].present for k in names_in(node) if k in columns), n)
        calls = {builtin_name(call) for call in walk(node) if isinstance(call, Call)}
        if calls & FORGIVING and "Surv" not in calls and not present.all():
            defined = where_defined(evaluator, node, columns, n)[1]
            causes += [node] * bool((defined & ~present).any())
            present |= defined
        kept.append(present)
    if count := int(np.sum(all_present(kept, n) & ~complete)):
        names = [k for k in names_in(causes[0]) if k in columns and not columns[k].present.all()]
        warn(
            f"The fit leaves out {rows(count)} with missing values in {some(names)} that R would "
            f"keep, because {causes[0]} does not depend on them there. To keep them, compute it as "
            "a column first. Otherwise, drop them from the data."
        )

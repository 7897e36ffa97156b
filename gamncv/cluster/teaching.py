"""A few rows that teach the encoder and the family all that the whole data would.

They hold every level and every extreme, beside a random sample for plots and starting values.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from gamncv.arrays import Index, Mask
from gamncv.cluster.partitions import Partition
from gamncv.cluster.spread import Spread
from gamncv.errors import DataError, FormulaError
from gamncv.families.categorical import MAX_CATEGORIES
from gamncv.formula.encoder import one_number_a_row
from gamncv.formula.expressions import Evaluator, Functions, builtin_name
from gamncv.formula.sample import read_columns
from gamncv.formula.transforms import TRANSFORMS
from gamncv.formula.tree import Call, Constant, Name, Node, walk

SAMPLE_ROWS = 10_000


@dataclass(frozen=True)
class Syllabus:
    """What there is to learn about: some expressions, of which the first is the response."""

    expressions: Sequence[Node]
    weights: str | None
    functions: Functions

    def __post_init__(self) -> None:
        for node in (node for tree in self.expressions for node in walk(tree)):
            if self._builtin(node) in TRANSFORMS and not self._works_by_row(node):
                raise FormulaError(
                    f"{node} learns from all the rows at once, which a Dask frame does not allow. "
                    "Compute it as a column first or write the numbers in, as in "
                    "I((x - 3.2) / 1.5). For a polynomial, use poly(x, 2, raw=TRUE) or s(x)."
                )

    def rows(self, partitions: Spread[Partition], n: int) -> pd.DataFrame:
        """From partitions of n complete rows in all. If those are few, it is all of them."""
        frames, drawn = zip(*partitions.each(self._offer, SAMPLE_ROWS / n), strict=True)
        # Each partition's extremes, if all were kept, would crowd the sample.
        frame = pd.concat(frames)
        return frame[self._telling(frame) | np.concatenate(drawn)]

    def _offer(self, partition: Partition, share: float) -> tuple[pd.DataFrame, Mask]:
        number, frame = partition
        drawn = np.random.default_rng(number).random(len(frame)) < share
        try:
            chosen = drawn | self._telling(frame)
        except DataError as error:
            raise DataError(f"In partition {number}: {error}") from None
        return frame[chosen], drawn[chosen]

    def _telling(self, frame: pd.DataFrame) -> Mask:
        nodes = [self._without_relevel(node) for node in self.expressions]
        weights = [] if self.weights is None else [Name(self.weights)]
        columns, n = read_columns(frame, nodes + weights), len(frame)
        evaluator = Evaluator.learn(nodes, columns, self.functions)
        data = {name: column.values for name, column in columns.items()}
        y, *others = (evaluator.evaluate(node, data, n) for node in nodes + weights)
        w = one_number_a_row(others[-1], repr(self.weights)) if weights else np.ones(n)

        telling = np.zeros(n, dtype=bool)
        for values in y, *others:
            telling[_landmarks(values)] = True
        weighted = np.flatnonzero(w > 0)
        for values in _checked(y[weighted], w[weighted]) if len(weighted) else ():
            telling[weighted[_landmarks(values)]] = True
        return telling

    def _builtin(self, node: Node) -> str | None:
        is_builtin = isinstance(node, Call) and node.function not in self.functions
        return builtin_name(node) if is_builtin else None  # type: ignore[arg-type]

    def _works_by_row(self, call: Any) -> bool:
        raw = dict(call.keywords).get("raw")
        is_raw = isinstance(raw, Constant) and bool(raw.value)
        return builtin_name(call) == "relevel" or (builtin_name(call) == "poly" and is_raw)

    def _without_relevel(self, node: Node) -> Node:
        """One partition may lack the reference level, and the levels' order is no matter here."""
        if not isinstance(node, Call):
            return node
        arguments = tuple(map(self._without_relevel, node.arguments))
        keywords = tuple((key, self._without_relevel(value)) for key, value in node.keywords)
        if self._builtin(node) == "relevel":
            return Call("as.factor", arguments[:1], tuple(k for k in keywords if k[0] == "x"))
        return replace(node, arguments=arguments, keywords=keywords)


def _landmarks(values: Any) -> Index:
    """The first row at each level, or those with the least and the greatest values."""
    if isinstance(values, pd.Categorical):
        return np.unique(values.codes, return_index=True)[1]
    return np.ravel([values.argmin(axis=0), values.argmax(axis=0)])


def _checked(y: Any, w: Any) -> Iterator[Any]:
    """What families check of a response: its range, its categories, and whether it is whole."""
    yield y
    if isinstance(y, pd.Categorical):
        return
    y = y.astype(float)
    for counts in y, (y.T * w).T:
        yield np.abs(counts - np.round(counts))
    if y.ndim == 1 and np.ptp(y) <= MAX_CATEGORIES:
        yield pd.Categorical(np.round(y))

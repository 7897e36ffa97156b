"""From formulas and a Dask frame to partitions on the workers.

Variables and the family are learned from a sample that has every level and every extreme, beside
some random rows for plots and starting values. Smooths learn from all the rows.
"""

import copy
import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from gamncv.arrays import Array, Index, Mask
from gamncv.cluster.partitions import (
    NumberedFrame,
    Segment,
    arrangement,
    complete_partitions,
    current_client,
)
from gamncv.cluster.workers import RemoteParts, by_number, even_cuts
from gamncv.data.columns import ColumnValues, read_column, read_column_as
from gamncv.data.table import Block, Distinct, Table, distinct_rows
from gamncv.errors import DataError, FormulaError, NeighbourhoodError, silenced
from gamncv.families import Family
from gamncv.families.base import RangeError
from gamncv.families.categorical import MAX_CATEGORIES
from gamncv.fit.model import check_response, refusal
from gamncv.fit.rows import Dataset, Partition
from gamncv.formula import RESPONSE, WEIGHTS, Request, Variable
from gamncv.formula.expressions import Evaluator, Functions, builtin_name
from gamncv.formula.functions import TRANSFORMS
from gamncv.formula.parser import Call, Constant, Name, Node, label, walk
from gamncv.formula.variables import (
    Encoder,
    column_names,
    expressions_of,
    one_number_a_row,
    read_columns,
    read_sample,
)
from gamncv.nei import Neighbourhood
from gamncv.nei.folds import LeaveOneOut
from gamncv.runtime import report_stage

# A few rows that teach the encoder and the family all that the whole data would.
#
# They hold every level and every extreme, beside a random sample for plots and starting values.


SAMPLE_ROWS = 10_000


@dataclass(frozen=True)
class Sampler:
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

    def rows(self, partitions: RemoteParts[NumberedFrame], n: int) -> pd.DataFrame:
        """From partitions of n complete rows in all. If those are few, it is all of them."""
        frames, drawn = zip(*partitions.each(self._candidates, SAMPLE_ROWS / n), strict=True)
        # Each partition's extremes, if all were kept, would crowd the sample.
        frame = pd.concat(frames)
        return frame[self._informative(frame) | np.concatenate(drawn)]

    def _candidates(self, partition: NumberedFrame, share: float) -> tuple[pd.DataFrame, Mask]:
        number, frame = partition
        drawn = np.random.default_rng(number).random(len(frame)) < share
        try:
            chosen = drawn | self._informative(frame)
        except DataError as error:
            raise DataError(f"In partition {number}: {error}") from None
        return frame[chosen], drawn[chosen]

    def _informative(self, frame: pd.DataFrame) -> Mask:
        nodes = [self._without_relevel(node) for node in self.expressions]
        weights = [] if self.weights is None else [Name(self.weights)]
        columns, n = read_columns(frame, nodes + weights), len(frame)
        evaluator = Evaluator.learn(nodes, columns, self.functions)
        data = ColumnValues(columns)
        y = evaluator.evaluate(nodes[0], data, n, limits=True)
        others = [evaluator.evaluate(node, data, n) for node in nodes[1:] + weights]
        w = one_number_a_row(others[-1], repr(self.weights)) if weights else np.ones(n)

        informative = np.zeros(n, dtype=bool)
        for values in y, *others:
            informative[_levels_or_extremes(values)] = True
        weighted = np.flatnonzero(w > 0)
        for values in _checked(y[weighted], w[weighted]) if len(weighted) else ():
            informative[weighted[_levels_or_extremes(values)]] = True
        return informative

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


def _levels_or_extremes(values: Any) -> Index:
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
    if y.shape[1:] == (2,):  # which may be the limits of intervals, in either of their spellings
        first, second = y.T
        yield np.where(second < first, [-np.inf * np.ones(len(y)), first], y.T).T
        yield pd.Categorical(
            np.sign(second - first) * (1 + np.isinf(y) @ [1, 2] + 4 * (second == 0))
        )


T = TypeVar("T")

FEW = 100_000
"""Distinct rows that are simply brought to the client."""
MOST_FETCHED = 1_000_000
RANGE_ROWS = 1_000_000


class RemoteTable(Table):
    """Its `columns` are only those of a sample, which has every level and every extreme."""

    def __init__(self, partitions: RemoteParts[Partition], sample: Table, n: int) -> None:
        super().__init__(sample.columns, n)
        self.partitions, self.sample = partitions, sample

    def map(self, function: Callable[[Block], T]) -> list[T]:
        return list(itertools.chain.from_iterable(self.partitions.each(_map, function)))

    def range(self, name: str) -> tuple[float, float]:
        return self.sample.range(name)

    def distinct(self, names: Sequence[str]) -> Distinct:
        found = self.partitions.derive(_distinct, names)
        if (most := sum(found.each(len))) <= FEW:
            return _merged(found.each(np.asarray))
        cuts = even_cuts(self.columns[names[0]], -(-most // RANGE_ROWS))
        return RemoteDistinct(found.exchange(_by_range, _merged, cuts), names)


class RemoteDistinct:
    """Distinct rows in consecutive ranges, each of which stays on a worker."""

    def __init__(self, ranges: RemoteParts[Array], names: Sequence[str]) -> None:
        self.ranges, self.names = ranges, names
        self.starts = np.cumsum([0, *ranges.each(len)])

    def __len__(self) -> int:
        return int(self.starts[-1])

    def __getitem__(self, ranks: Index, /) -> Array:
        if len(ranks) > MOST_FETCHED:
            raise DataError(
                f"A smooth of {', '.join(self.names)} would choose its knots by fetching "
                f"{len(ranks):,} distinct rows from the cluster, and the limit is "
                f"{MOST_FETCHED:,}. Use te(), give knots=, or round the variables."
            )
        rows = np.empty((len(ranks), len(self.names)))
        for j, which in by_number(self.starts.searchsorted(ranks, "right") - 1):
            holder = self.ranges.only(np.arange(self.ranges.count) == j)
            (rows[which],) = holder.each(np.take, ranks[which] - self.starts[j], 0)
        return rows


def _map(partition: Partition, function: Callable[[Block], T]) -> list[T]:
    return partition.own_table().map(function)


def _distinct(partition: Partition, names: Sequence[str]) -> Array:
    return np.asarray(partition.own_table().distinct(names))


def _by_range(rows: Array, cuts: Array) -> dict[int, Array]:
    pieces = np.split(rows, rows[:, 0].searchsorted(cuts))
    return {to: piece for to, piece in enumerate(pieces) if len(piece)}


def _merged(pieces: list[Array]) -> Array:
    return distinct_rows(np.concatenate(pieces))


MEMORY_SHARE = 0.25
"""Of a worker's limit, for the model matrix. Dask starts to spill at 0.6."""


def read_dask(
    request: Request, data: Any, family: Family, nei: Neighbourhood
) -> tuple[Encoder, Family, Dataset, pd.DataFrame]:
    """What `specify.read_frame` would give for the whole data, with the frame of the sample."""
    weights = request.weights
    for role, value in ("weights", weights), ("offset", request.offset):
        if not isinstance(value, str | None):
            raise DataError(
                f"With a Dask frame, {role}= must be a column's name. Add the column with "
                "data.assign(), and name it."
            )
    arrange = arrangement(nei)
    sampler = Sampler(expressions_of(request), weights, request.functions)
    names = column_names(sampler.expressions, data.columns) + [weights] * (weights is not None)

    report_stage("reading the partitions")
    limits = request.response if family.takes_limits else None
    frames, counted = complete_partitions(data, names, nei.columns, limits)
    n = sum(counted.complete)
    frame = sampler.rows(frames, n)
    encoder, drawn = read_sample(request, frame)
    y = drawn.columns[RESPONSE]
    levels, name = Variable.learn(request.response, y, encoder.types), label(request.response)
    try:
        check_response(family, request.predictors, name, drawn)
    except DataError as error:
        if len(frame) == n:
            raise
        if not isinstance(found := error.__cause__, RangeError):
            raise DataError(f"In a sample of the rows, with their extremes: {error}") from None
        reader = PartitionReader(encoder, levels, weights, family.adapted(y), nei)
        bad, totals = zip(*frames.each(reader.out_of_range, found.need), strict=True)
        whole = RangeError(found.need, np.concatenate(bad), sum(totals), found.remedy)
        raise refusal(name, whole) from None
    family = family.adapted(y)
    sample = Partition.of(drawn, family, LeaveOneOut().resolve(frame))

    report_stage("finding the neighbours")
    reader = PartitionReader(encoder, levels, weights, _unchecked(family), nei)
    frames = arrange(frames, frame)  # type: ignore[assignment]
    partitions = frames.derive(reader.partition)
    del frames  # which frees the workers' copy of the frame
    table = RemoteTable(partitions, drawn, n)
    rows = Dataset(partitions, sample, counted.rows - n, counted.missing, remote=table)  # type: ignore[arg-type]
    if max(rows.counts.fold_sizes, default=0) == rows.counts.n:
        raise NeighbourhoodError(
            f"{nei!r} drops all {rows.counts.n} rows in one fold, which leaves nothing to fit. "
            "Use smaller neighbourhoods or more groups."
        )

    return encoder, family, rows, frame


def memory_allowed(wanted: float) -> float:
    """No more than the smallest worker can spare."""
    workers = current_client().scheduler_info(n_workers=-1)["workers"].values()
    return min([wanted, *(MEMORY_SHARE * w["memory_limit"] for w in workers if w["memory_limit"])])


@dataclass(frozen=True)
class PartitionReader:
    """Makes a partition of any complete rows, by what the teaching rows taught."""

    encoder: Encoder
    response: Variable
    weights: str | None
    family: Family
    nei: Neighbourhood

    def partition(self, segment: Segment) -> Partition:
        frame, own = segment
        table, complete = self.encoder.encode(frame, self.encoder.variables)
        block = {**table.columns, RESPONSE: self._response(frame), WEIGHTS: self._weights(frame)}
        drawn = Table(block, table.n, complete, frame.index, {})
        # Not resolve(), because one fold may well drop all the rows of a partition.
        return Partition.of(drawn, self.family, self.nei._folds(frame, complete), own)

    def out_of_range(self, partition: NumberedFrame, need: str) -> tuple[Array, int]:
        """The responses that do not meet a need of the family, and how many rows have weight."""
        frame, bad = partition[1], np.zeros(0)
        if not len(frame):
            return bad, 0
        w = self._weights(frame)
        try:
            with silenced():
                self.family.prepare(self._response(frame), w)
        except DataError as error:  # one partition may fail other checks, by lacking a category
            bad = error.bad if isinstance(error, RangeError) and error.need == need else bad
        return bad, int(np.count_nonzero(w))

    def _response(self, frame: pd.DataFrame) -> Any:
        types = self.encoder.types
        names = self.response.columns
        data = ColumnValues(
            {name: read_column_as(frame[name], name, types[name]) for name in names}
        )
        evaluate = self.encoder.evaluator.evaluate
        values = evaluate(self.response.expression, data, len(frame), limits=True)
        return np.array(values, float) if not self.response.levels else self.response.encode(values)

    def _weights(self, frame: pd.DataFrame) -> Any:
        if self.weights is None:
            return np.ones(len(frame))
        return np.array(read_column(frame[self.weights], self.weights).values, float)


def _unchecked(family: Family) -> Family:
    """The teaching rows have passed the family's check. One partition's might not: it may lack a
    category, say, or not vary."""
    unchecked = copy.copy(family)
    vars(unchecked).update(check=lambda y: None)
    return unchecked

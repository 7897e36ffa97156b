"""From formulas and a Dask frame to a design, and to shards on the workers."""

import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gamncv import progress
from gamncv.arguments import check_predictors
from gamncv.cluster.arrange import Stretch, arrangement
from gamncv.cluster.partitions import complete_partitions, current_client
from gamncv.cluster.table import SpreadTable
from gamncv.cluster.teaching import Syllabus
from gamncv.errors import DataError, NeighbourhoodError
from gamncv.families import Family
from gamncv.fitting.model import Data
from gamncv.fitting.shard import Shard
from gamncv.formula import RESPONSE, WEIGHTS, Design, Request, Sample, Variable
from gamncv.formula.columns import read_column, read_column_as
from gamncv.formula.encoder import Encoder
from gamncv.formula.reading import learn_design
from gamncv.formula.sample import column_names, expressions_of, read_sample
from gamncv.nei import Neighbourhood
from gamncv.nei.partitions import LeaveOneOut
from gamncv.table import Table

MEMORY_SHARE = 0.25
"""Of a worker's limit, for the model matrix. Dask starts to spill at 0.6."""


def read_spread(
    request: Request, data: Any, family: Family, nei: Neighbourhood
) -> tuple[Design, Family, Data]:
    """As the whole data would give in memory. The family comes back adapted to the response."""
    weights = request.weights
    for role, value in ("weights", weights), ("offset", request.offset):
        if not isinstance(value, str | None):
            raise DataError(
                f"With a Dask frame, {role}= must be a column's name. Add the column with "
                "data.assign(), and name it."
            )
    arrange = arrangement(nei)
    syllabus = Syllabus(expressions_of(request), weights, request.functions)
    names = column_names(syllabus.expressions, data.columns) + [weights] * (weights is not None)

    progress.stage("reading the partitions")
    partitions, tally = complete_partitions(data, names, nei.columns)
    n = sum(tally.complete)
    frame = syllabus.rows(partitions, n)
    encoder, sample = read_sample(request, frame)
    y = sample.table.columns[RESPONSE]
    family = family.adapted(y)
    check_predictors(request.predictors, family)
    try:
        glimpse = Shard.of(sample, family, LeaveOneOut().resolve(frame))
    except DataError as error:
        if len(frame) == n:
            raise
        raise DataError(f"In a sample of the rows, with their extremes: {error}") from None

    progress.stage("finding the neighbours")
    levels = Variable.learn(request.response, y, encoder.types)
    replay = Replay(encoder, levels, weights, _unchecked(family), nei)
    partitions = arrange(partitions, frame)  # type: ignore[assignment]
    shards = partitions.derive(replay.shard)
    del partitions  # which frees the workers' copy of the frame
    table = SpreadTable(shards, sample.table, n)
    rows = Data(shards, glimpse, tally.rows - n, tally.missing, remote=table)  # type: ignore[arg-type]
    if max(rows.census.fold_sizes, default=0) == rows.census.n:
        raise NeighbourhoodError(
            f"{nei!r} drops all {rows.census.n} rows in one fold, which leaves nothing to fit. "
            "Use smaller neighbourhoods or more groups."
        )

    progress.stage("learning the bases")
    return learn_design(request, encoder, table), family, rows


def memory_allowed(wanted: float) -> float:
    """No more than the smallest worker can spare."""
    workers = current_client().scheduler_info(n_workers=-1)["workers"].values()
    return min([wanted, *(MEMORY_SHARE * w["memory_limit"] for w in workers if w["memory_limit"])])


@dataclass(frozen=True)
class Replay:
    """Makes a shard of any complete rows, by what the teaching rows taught."""

    encoder: Encoder
    response: Variable
    weights: str | None
    family: Family
    nei: Neighbourhood

    def shard(self, stretch: Stretch) -> Shard:
        frame, own = stretch
        table, complete = self.encoder.encode(frame, self.encoder.variables)
        block = {**table.columns, RESPONSE: self._response(frame), WEIGHTS: self._weights(frame)}
        sample = Sample(Table(block, table.n), complete, frame.index, {})
        # Not resolve(), because one fold may well drop all the rows of a shard.
        return Shard.of(sample, self.family, self.nei._folds(frame, complete), own)

    def _response(self, frame: pd.DataFrame) -> Any:
        types = self.encoder.types
        data = {
            name: read_column_as(frame[name], name, types[name]).values
            for name in self.response.columns
        }
        values = self.encoder.evaluator.evaluate(self.response.expression, data, len(frame))
        return np.array(values, float) if not self.response.levels else self.response.encode(values)

    def _weights(self, frame: pd.DataFrame) -> Any:
        if self.weights is None:
            return np.ones(len(frame))
        return np.array(read_column(frame[self.weights], self.weights).values, float)


def _unchecked(family: Family) -> Family:
    """The teaching rows have passed the family's check. One shard's might not: it may lack a
    category, say, or not vary."""
    unchecked = copy.copy(family)
    vars(unchecked).update(check=lambda y: None)
    return unchecked

"""A model's rows, as the fitter sees them.

A `Dataset` is a list of partitions: one in memory, or many on a cluster's workers. A `Partition`
adds the response, the weights and the folds to a `Table` of covariates. Every pass over the data
is a sum over `Chunk`s, which are small enough to stay in cache and have a model matrix.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, NoReturn, Self, TypeAlias, TypeVar

import numpy as np
import pandas as pd

from gamncv.arrays import Array, Index, Mask
from gamncv.data.table import Block, Parts, Table, Whole, add_up
from gamncv.errors import DataError
from gamncv.families import Binomial, Family
from gamncv.families.base import Values
from gamncv.families.jet import Derivatives, Value
from gamncv.formula import OFFSET, RESPONSE, WEIGHTS, Design
from gamncv.formula.compressed import DesignMatrix
from gamncv.linalg.dense import CompressedMatrix
from gamncv.linalg.interface import ModelMatrix
from gamncv.nei import Folds
from gamncv.runtime import parallel_map

T = TypeVar("T")

RowLoss: TypeAlias = Callable[[Array, Array, Values, Values], Value]
"""loss(y, w, eta, theta), one value per row."""

CHUNK_ROWS = 2560
"""Few enough that a chunk's matrices stay in cache, and enough to hide Python's overhead."""


@dataclass(frozen=True)
class Chunk:
    """Some responses, their prior weights and their offsets. X is built only if it is used."""

    y: Array
    w: Array
    offset: Array
    """(K, n)"""
    trials: Array | None = None
    """Where binomial rows come in copies, the trials of one copy. Then w is those of them all."""
    build: Callable[[], ModelMatrix] | None = None

    @cached_property
    def X(self) -> ModelMatrix:
        assert self.build is not None
        return self.build()

    def __getitem__(self, rows: slice | Index) -> "Chunk":
        """Some of the rows, without their X."""
        trials = None if self.trials is None else self.trials[rows]
        return Chunk(self.y[rows], self.w[rows], self.offset[:, rows], trials)

    def eta(self, beta: Array) -> Array:
        return self.X.times(beta) + self.offset

    def gram(self) -> Any:
        """X'X, with the predictors' rows stacked."""
        return self.X.gram(np.eye(self.X.K)[:, :, None] * np.ones(self.X.n))

    def losses(self, loss: RowLoss, eta: Values, theta: Values) -> Value:
        if self.trials is None:
            return loss(self.y, self.w, eta, theta)
        return loss(self.y, self.trials, eta, theta) * (self.w / np.maximum(self.trials, 1e-300))

    def expand(self, loss: RowLoss, eta: Array, theta: Array, order: int) -> Derivatives:
        """Each row's loss and its derivatives."""
        return Derivatives(partial(self.losses, loss), eta, theta, order)


class Counts(NamedTuple):
    """Of rows and folds. They add up over partitions."""

    n: int
    """Rows of positive weight."""
    weightless: int
    folds: int
    predicted: int
    fold_sizes: list[int]
    """The least and the greatest number of rows that a fold drops, in each partition."""
    correlated: int
    not_jackknife: int


@dataclass(frozen=True)
class Partition:
    """Complete rows. Those in `own` count towards every sum; others are a halo of neighbours."""

    table: Table
    y: Array
    w: Array
    offset: Array
    """(K, n)"""
    folds: Folds
    own: slice
    trials: Array | None = None
    """As in a `Chunk`."""
    build: Callable[[Block], ModelMatrix] | None = None
    stored: ModelMatrix | None = None
    """All of X, if there is room to keep it. If not, each chunk builds its own."""

    @classmethod
    def of(cls, table: Table, family: Family, folds: Folds, own: slice | None = None) -> Self:
        y, w = family.prepare(table.columns[RESPONSE], table.columns[WEIGHTS])
        copies = family.known_scale and (table.columns[WEIGHTS] != 1).any()
        trials = _trials(table, family) if copies else None
        return cls(table, y, w, table.columns[OFFSET].T, folds, own or slice(0, table.n), trials)

    @cached_property
    def weighted(self) -> slice | Index:
        """The rows of positive weight, which alone take part in a fit."""
        return slice(0, len(self.w)) if self.w.all() else np.flatnonzero(self.w)

    @property
    def used(self) -> Mask:
        """The same, among all of the data's rows."""
        used = self.table.complete.copy()
        used[self.table.complete] = self.w > 0
        return used

    @property
    def in_fit(self) -> "Partition":
        """The partition without its rows of zero weight."""
        return self if isinstance(self.weighted, slice) else self._without_zero_weights

    @cached_property
    def _without_zero_weights(self) -> "Partition":
        rows, before = self.weighted, np.count_nonzero(self.w[: self.own.start])
        table = Table(
            self.table.rows(rows), int(np.count_nonzero(self.w)), self.used, self.table.index
        )
        own = slice(before, before + np.count_nonzero(self.w[self.own]))
        kept, folds = self.chunk(rows), self.folds.among(self.w > 0)
        return Partition(table, kept.y, kept.w, kept.offset, folds, own, kept.trials)

    def spread_weights(self, family: Family) -> Array:
        """The precision or the trials of one copy of each row, or NaN if it has none."""
        trials = _trials(self.table, family)
        w = self.w if trials is None else trials
        w = w * family.precision(self.y)
        return np.where(w > 0, w, np.nan)

    def own_folds(self) -> Mask:
        """Those that predict own rows. No fold predicts both those and rows of the halo."""
        first = self.folds.predict_rows[self.folds.predict_ptr[:-1]]
        return (self.own.start <= first) & (first < self.own.stop)

    def own_table(self) -> Table:
        return Table(self.table.rows(self.own), self.own.stop - self.own.start)

    def labels(self, rows: Index) -> pd.Index:
        """The data's index at some of the rows."""
        return self.table.index[np.flatnonzero(self.table.complete)[rows]]

    def counts(self) -> Counts:
        used = self.in_fit
        n, folds, own = used.own.stop - used.own.start, used.folds, used.own_folds()
        sizes = folds.drop.sizes[own]
        return Counts(
            n=n,
            weightless=self.own.stop - self.own.start - n,
            folds=len(sizes),
            predicted=int(folds.predict.sizes[own].sum()),
            fold_sizes=[int(sizes.min()), int(sizes.max())] if len(sizes) else [],
            correlated=bool(len(sizes)) and folds.correlated,
            not_jackknife=bool(len(sizes)) and not folds.jackknife,
        )

    def predictors(self, design: Design, beta: Array) -> Array:
        """eta, (K, n), for coefficients in the design's parameterization."""
        return np.hstack(self.table.map(DesignMatrix.of(design).times(beta))) + self.offset

    def with_matrix(self, build: Callable[[Block], ModelMatrix], store: bool) -> "Partition":
        """The rows that take part, with a model matrix that is stored or built on demand."""
        part = replace(self.in_fit, build=build)
        if not (store and part.table.n):
            return part
        blocks = cut(slice(0, part.table.n), part.chunk_rows)
        return replace(part, stored=part.matrix(slice(0)).joined(blocks, part.matrix))

    def matrix(self, rows: slice | Index) -> ModelMatrix:
        assert self.build is not None
        return self.build(self.table.rows(rows)) if self.stored is None else self.stored.take(rows)

    @property
    def chunk_rows(self) -> int:
        """Compressed rows are small, and each chunk pays for a sum the size of the Hessian."""
        if (rows := getattr(self.build, "chunk_rows", None)) is not None:
            return rows
        return CHUNK_ROWS * (20 if isinstance(self.stored, CompressedMatrix) else 1)

    def chunk(self, rows: slice | Index = slice(None)) -> Chunk:
        whole = Chunk(self.y, self.w, self.offset, self.trials)
        return replace(whole[rows], build=partial(self.matrix, rows))

    def total(self, function: Callable[..., T], *args: Any) -> T:
        chunks = cut(self.own, self.chunk_rows)
        return add_up(parallel_map(lambda rows: function(self.chunk(rows), *args), chunks))


@dataclass(frozen=True)
class Dataset:
    """A model's rows, wherever they are."""

    partitions: Parts[Partition]
    sample: Partition
    """All the rows if they are in this process; otherwise a sample with every level and extreme."""
    incomplete: int
    missing: dict[str, int]
    """How many rows were left out, and how many values each column lacks."""
    places: dict[str, Array] = field(default_factory=dict)
    """For rows in this process, the columns along which the neighbourhoods reach."""
    remote: Table | None = None
    """The table of rows that are on a cluster."""
    sources: dict[str, Any] = field(default_factory=dict)
    """For rows in this process, the columns that the variables have only transforms of."""

    @classmethod
    def in_memory(cls, partition: Partition) -> Self:
        table = partition.table
        return cls(Whole(partition), partition, len(table.complete) - table.n, table.missing)

    @property
    def local(self) -> bool:
        return isinstance(self.partitions, Whole)

    @property
    def whole(self) -> Partition:
        """For results that have a value for every row."""
        if not isinstance(self.partitions, Whole):
            raise DataError(
                "The fit's rows stayed on the cluster, so it has no values by row. Pass the Dask "
                "frame to predict(), or some rows of it, as a pandas frame, to the other methods."
            )
        return self.partitions.part

    @property
    def table(self) -> Table:
        """The complete rows, for terms to learn from."""
        return self.remote or self.sample.table

    @cached_property
    def has_weights(self) -> bool:
        """Whether any were given, or there are trials. A family may have moved them into y."""
        given = self.sample.table.columns.get(WEIGHTS, 1)
        return bool(np.any(given != 1) or not np.isin(self.sample.w, (0, 1)).all())

    @cached_property
    def counts(self) -> Counts:
        return Counts(*add_up(self.partitions.each(Partition.counts)))

    @property
    def n(self) -> int:
        return self.counts.n

    def derive(self, function: Callable[..., Partition], *args: Any) -> "Dataset":
        """The same rows, each partition changed by function(partition, *args)."""
        sample = function(self.sample, *args)
        partitions = Whole(sample) if self.local else self.partitions.derive(function, *args)
        return replace(self, partitions=partitions, sample=sample)

    def with_matrix(self, build: Callable[[Block], ModelMatrix], store: bool) -> "Dataset":
        """The rows that take part, ready for `total`."""
        partitions = self.partitions.derive(Partition.with_matrix, build, store)
        ready = replace(self, partitions=partitions, sample=self.sample.in_fit)
        vars(ready)["counts"] = self.counts
        return ready

    def with_matrix_of(self, other: "Dataset") -> "Dataset":
        """As `with_matrix`, for rows in memory that have the covariates of those others."""
        part = replace(self.whole.in_fit, build=other.whole.build, stored=other.whole.stored)
        ready = replace(self, partitions=Whole(part), sample=self.sample.in_fit)
        vars(ready)["counts"] = self.counts
        return ready

    def total(self, function: Callable[..., T], *args: Any) -> T:
        """The sum of function(chunk, *args) over the chunks."""
        return add_up(self.partitions.each(Partition.total, function, *args))


def _trials(table: Table, family: Family) -> Array | None:
    """If the response is cbind(successes, failures)."""
    y = table.columns[RESPONSE]
    return y.sum(axis=1) if isinstance(family, Binomial) and y.ndim == 2 else None


def cut(rows: slice, most: int) -> list[slice]:
    """Into chunks of equal size."""
    count = -(-(rows.stop - rows.start) // most)
    edges = np.linspace(rows.start, rows.stop, count + 1).astype(int).tolist()
    return [slice(a, b) for a, b in itertools.pairwise(edges)]


OMITTED = (
    "This needs the training rows, and the model was saved without them. Pass new data to "
    "predict(), or fit in memory and save with rows=True."
)


@dataclass(frozen=True)
class CovariateSummary:
    """As much of a term's covariates as it takes to draw the term."""

    values: dict[str, Any]
    """A curve's ends, a surface's occupied grid points, the values held, or the groups seen."""
    projection: Array | None
    """For a smooth of matrices."""
    far: Mask
    """The points of the default grid that are far from the data."""


@dataclass(frozen=True)
class OmittedRows:
    """Stands in for `Dataset`."""

    incomplete: int
    missing: dict[str, int]
    counts: Counts
    has_weights: bool
    outlines: dict[str, CovariateSummary]
    """By the terms' labels."""
    ranges: dict[str, tuple[float, float]] | None = None
    """Of the numeric columns."""

    def _refuse(self) -> NoReturn:
        raise DataError(OMITTED)

    sample = whole = partitions = local = table = places = property(_refuse)
    derive = with_matrix = total = n = property(_refuse)

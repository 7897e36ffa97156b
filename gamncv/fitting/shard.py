"""Some rows of a model's data: all of them in memory, or one partition's on a worker."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from gamncv.arrays import Array, Index, Mask
from gamncv.families import Family
from gamncv.fitting.matrix import ModelMatrix
from gamncv.fitting.observed import Observed
from gamncv.formula import OFFSET, RESPONSE, WEIGHTS, Design, Sample
from gamncv.nei import Folds
from gamncv.table import Block, Table


class Census(NamedTuple):
    """Counts of rows and folds, which add up over shards."""

    n: int
    """Rows that take part."""
    weightless: int
    folds: int
    predicted: int
    fold_sizes: list[int]
    """The least and the greatest number of rows that a fold drops, in each shard."""
    correlated: int
    not_jackknife: int


@dataclass(frozen=True)
class Shard:
    """The rows in `own` count towards every sum. Any others are a halo of their neighbours."""

    sample: Sample
    observed: Observed
    offset: Array
    """(K, n)"""
    neighbours: Folds
    own: slice
    """Like the three before, over the sample's complete rows."""

    @classmethod
    def of(cls, sample: Sample, family: Family, folds: Folds, own: slice | None = None) -> Self:
        columns = sample.table.columns
        observed = Observed(*family.prepare(columns[RESPONSE], columns[WEIGHTS]))
        return cls(sample, observed, columns[OFFSET].T, folds, own or slice(0, sample.table.n))

    @cached_property
    def weighted(self) -> slice | Index:
        """The complete rows that take part in a fit: those of zero weight do not."""
        w = self.observed.w
        return slice(0, len(w)) if w.all() else np.flatnonzero(w)

    @property
    def used(self) -> Mask:
        """The same, among all of the data's rows."""
        used = self.sample.complete.copy()
        used[self.sample.complete] = self.observed.w > 0
        return used

    @cached_property
    def counted(self) -> slice:
        """The own rows, among those that take part."""
        before = np.count_nonzero(self.observed.w[: self.own.start])
        return slice(before, before + np.count_nonzero(self.observed.w[self.own]))

    @cached_property
    def folds(self) -> Folds:
        """Over the rows that take part."""
        if isinstance(self.weighted, slice):
            return self.neighbours
        return self.neighbours.among(self.observed.w > 0)

    def own_folds(self) -> Mask:
        """Those that predict own rows. No fold predicts both those and rows of the halo."""
        first = self.folds.predict_rows[self.folds.predict_ptr[:-1]]
        return (self.counted.start <= first) & (first < self.counted.stop)

    def own_table(self) -> Table:
        return Table(self.sample.table.rows(self.own), self.own.stop - self.own.start)

    def labels(self, rows: Index) -> pd.Index:
        """The data's index at some of the rows that take part."""
        return self.sample.index[np.flatnonzero(self.sample.complete)[self.weighted][rows]]

    def predictors(self, design: Design, beta: Array) -> Array:
        """eta at the complete rows, (K, n)."""

        def at(block: Block) -> Array:
            return ModelMatrix.split(design.matrix(block), design.predictors).times(beta)

        return np.hstack(self.sample.table.map(at)) + self.offset

    def census(self) -> Census:
        n, folds, own = self.counted.stop - self.counted.start, self.folds, self.own_folds()
        sizes = folds.drop.sizes[own]
        return Census(
            n=n,
            weightless=self.own.stop - self.own.start - n,
            folds=len(sizes),
            predicted=int(folds.predict.sizes[own].sum()),
            fold_sizes=[int(sizes.min()), int(sizes.max())] if len(sizes) else [],
            correlated=bool(len(sizes)) and folds.correlated,
            not_jackknife=bool(len(sizes)) and not folds.jackknife,
        )

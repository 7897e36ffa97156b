"""Folds: the rows to drop and the rows to predict, which every neighbourhood comes down to."""

from collections.abc import Iterable
from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from gamncv.arrays import Index, Mask
from gamncv.errors import NeighbourhoodError
from gamncv.nei.arguments import positions
from gamncv.nei.base import Neighbourhood
from gamncv.nei.rowsets import RowSets, check_room, pointers


class Purpose(Enum):
    """Why the rows are dropped, which decides what the folds say about uncertainty."""

    NEIGHBOURS = auto()  # they are correlated with the rows predicted
    VALIDATION = auto()  # only to score predictions
    JACKKNIFE = auto()  # mgcv's jackknife=TRUE
    UNSTATED = auto()  # taken for neighbours if there is one fold for each row


@dataclass(frozen=True, init=False, repr=False)
class Folds(Neighbourhood):
    """Explicit folds: fold j leaves out the rows `drop[j]` and predicts the rows `predict[j]`.

    Rows are 0-based positions in the data as given, incomplete rows included. A fold need not
    drop the rows that it predicts, and a row may be predicted by several folds or by none. A row
    listed twice in a fold counts once, and a fold with no complete row on one side is ignored.

    >>> Folds(drop=[[0, 1], [0, 1, 2], [1, 2]], predict=[[0], [1], [2]]).drop[1]
    array([0, 1, 2], dtype=int32)
    """

    drop: RowSets
    predict: RowSets
    _n: int
    _purpose: Purpose

    def __init__(self, drop: Iterable[ArrayLike], predict: Iterable[ArrayLike]) -> None:
        dropped, predicted = _read_sets(drop, "drop"), _read_sets(predict, "predict")
        if len(dropped) != len(predicted):
            raise NeighbourhoodError(
                f"`drop` lists {len(dropped)} folds but `predict` lists {len(predicted)}. "
                "Give each of them one list of rows for every fold."
            )
        n = int(max(dropped.rows.max(), predicted.rows.max())) + 1
        vars(self).update(drop=dropped, predict=predicted, _n=n, _purpose=Purpose.UNSTATED)

    @property
    def drop_ptr(self) -> Index:
        """Fold j drops `drop_rows[drop_ptr[j]:drop_ptr[j + 1]]`."""
        return self.drop.ptr

    @property
    def drop_rows(self) -> Index:
        return self.drop.rows

    @property
    def predict_ptr(self) -> Index:
        """Fold j predicts `predict_rows[predict_ptr[j]:predict_ptr[j + 1]]`."""
        return self.predict.ptr

    @property
    def predict_rows(self) -> Index:
        return self.predict.rows

    @cached_property
    def correlated(self) -> bool:
        """Whether the folds declare which rows are correlated with which.

        If so, each row is predicted once, by a fold that drops it and its neighbours.
        """
        if self._purpose is Purpose.UNSTATED:
            declared = self._one_fold_per_row() and self._drops_what_it_predicts()
        else:
            declared = self._purpose is Purpose.NEIGHBOURS and self._predicts_each_row_once()
        return declared and bool(self.drop.sizes.max() > 1)

    @cached_property
    def jackknife(self) -> bool:
        """Whether the folds call for the jackknife covariance, as leaving one out does."""
        if self._purpose is Purpose.VALIDATION or not self._one_fold_per_row():
            return False
        return self._purpose is Purpose.JACKKNIFE or self.drop == self.predict

    def among(self, kept: Mask) -> "Folds":
        """The same folds once only the kept rows remain, and are numbered from zero."""
        if not kept.any():
            none = RowSets.singletons(np.arange(0))
            return assemble(none, none, 0, self._purpose)
        return restrict(self.drop, self.predict, kept, self._purpose)

    def _predicts_each_row_once(self) -> bool:
        return len(self.predict_rows) == self._n and bool(np.bincount(self.predict_rows).max() == 1)

    def _one_fold_per_row(self) -> bool:
        return bool((self.predict.sizes == 1).all()) and self._predicts_each_row_once()

    def _drops_what_it_predicts(self) -> bool:
        both = self.predict.matrix(self._n).multiply(self.drop.matrix(self._n))
        return both.nnz == len(self.predict_rows)

    def _folds(self, frame: pd.DataFrame, complete: Mask) -> "Folds":
        for name, sets in ("drop", self.drop), ("predict", self.predict):
            if sets.rows.max() >= len(frame):
                raise NeighbourhoodError(
                    f"Fold {sets.owners[sets.rows.argmax()]} lists row {sets.rows.max()} in "
                    f"`{name}`, but the data have {len(frame)} rows. "
                    f"Use positions from 0 to {len(frame) - 1}, not index labels."
                )
        return restrict(self.drop, self.predict, complete, self._purpose)

    def __len__(self) -> int:
        return len(self.drop)

    def __repr__(self) -> str:
        return f"Folds({len(self)} {'fold' if len(self) == 1 else 'folds'})"


def assemble(drop: RowSets, predict: RowSets, n: int, purpose: Purpose) -> Folds:
    """Folds over n rows, from sets that need no checking."""
    folds = object.__new__(Folds)
    vars(folds).update(drop=drop, predict=predict, _n=int(n), _purpose=purpose)
    return folds


def restrict(drop: RowSets, predict: RowSets, complete: Mask, purpose: Purpose) -> Folds:
    """Folds over the complete rows, from sets that count every row."""
    if not complete.all():
        drop, predict = drop.among(complete), predict.among(complete)
    usable = np.flatnonzero((drop.sizes > 0) & (predict.sizes > 0))
    if len(usable) == 0:
        raise NeighbourhoodError(
            "No fold has both a complete row to drop and a complete row to predict. "
            "List rows that have no missing values."
        )
    if len(usable) < len(drop):
        drop, predict = drop.take(usable), predict.take(usable)
    return assemble(drop, predict, int(complete.sum()), purpose)


def _read_sets(lists: Iterable[ArrayLike], name: str) -> RowSets:
    if isinstance(lists, RowSets):
        return lists
    remedy = "Give one list of row positions for each fold, such as [[0, 1], [2, 3]]."
    if isinstance(lists, str | dict | set | pd.DataFrame) or not np.iterable(lists):
        raise NeighbourhoodError(f"`{name}` cannot be of type {type(lists).__name__}. {remedy}")
    sets, entries = [], 0
    for j, rows in enumerate(lists):
        sets.append(positions(rows, f"`{name}[{j}]`", first=0))
        entries += len(sets[-1])
        check_room(entries)
    if entries == 0:
        raise NeighbourhoodError(f"`{name}` lists no rows. {remedy}")
    return RowSets.tidy(pointers(np.array([len(rows) for rows in sets])), np.concatenate(sets))

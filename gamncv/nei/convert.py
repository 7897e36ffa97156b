"""Whatever `nei=` may be, as a Neighbourhood: None, a builder, mgcv's list or a matrix."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from gamncv.arrays import Mask
from gamncv.errors import NeighbourhoodError
from gamncv.nei.arguments import positions
from gamncv.nei.base import Neighbourhood
from gamncv.nei.folds import Folds, Purpose, restrict
from gamncv.nei.partitions import LeaveOneOut
from gamncv.nei.rowsets import RowSets, check_room

# The rows dropped and where each fold's end, then the same for the rows predicted.
SPELLINGS = ("a", "ma", "d", "md"), ("k", "m", "i", "mi")


def as_neighbourhood(nei: Any) -> Neighbourhood:
    if nei is None:
        return LeaveOneOut()
    if isinstance(nei, Neighbourhood):
        return nei
    if isinstance(nei, Mapping):
        return _read_list(nei)
    if sparse.issparse(nei):
        return _read_matrix(nei)
    raise NeighbourhoodError(
        f"`nei` cannot be of type {type(nei).__name__}. Give a builder such as nei.window(4), "
        "nei.Folds(drop, predict), mgcv's list as a dict, a scipy.sparse adjacency matrix, "
        "or None to leave one out."
    )


@dataclass(frozen=True, repr=False)
class MgcvList(Neighbourhood):
    """mgcv's `nei` list, counted from zero. Without `predict`, fold i predicts row i."""

    drop: RowSets
    predict: RowSets | None
    purpose: Purpose
    spelling: tuple[str, ...]

    def _folds(self, frame: pd.DataFrame, complete: Mask) -> Folds:
        a, ma, d, md = self.spelling
        n = len(frame)
        if self.predict is None and len(self.drop) != n:
            raise NeighbourhoodError(
                f"nei[{ma!r}] has {len(self.drop)} folds for {n} rows. Give one fold for each "
                f"row, or say which rows each fold predicts with {d!r} and {md!r}."
            )
        predict = RowSets.singletons(np.arange(n)) if self.predict is None else self.predict
        for key, sets in (a, self.drop), (d, predict):
            if sets.rows.max() >= n:
                raise NeighbourhoodError(
                    f"nei[{key!r}] holds {sets.rows.max() + 1}, but the data have {n} rows. "
                    f"Use row numbers from 1 to {n}."
                )
        return restrict(self.drop, predict, complete, self.purpose)

    def __repr__(self) -> str:
        return f"mgcv list of {len(self.drop)} folds"


@dataclass(frozen=True, repr=False)
class Adjacency(Neighbourhood):
    """Row i is predicted without the rows `drop[i]`, of which it is one."""

    drop: RowSets

    def _folds(self, frame: pd.DataFrame, complete: Mask) -> Folds:
        n = len(frame)
        if len(self.drop) != n:
            raise NeighbourhoodError(
                f"The {self!r} does not suit data with {n} rows. Give it one row and one column "
                "for every row of the data, incomplete ones included."
            )
        return restrict(self.drop, RowSets.singletons(np.arange(n)), complete, Purpose.NEIGHBOURS)

    def __repr__(self) -> str:
        return f"{len(self.drop)} x {len(self.drop)} adjacency matrix"


def _read_list(nei: Mapping[Any, Any]) -> MgcvList:
    keys = set(nei) - {"jackknife"}
    spelling = next((names for names in SPELLINGS if keys <= set(names)), None)
    if spelling is None:
        raise NeighbourhoodError(
            f"`nei` has the keys {', '.join(map(repr, nei))}. Use either 'a', 'ma', 'd', 'md' or "
            "'k', 'm', 'i', 'mi', without mixing them, and optionally 'jackknife'."
        )
    a, ma, d, md = spelling
    drop = _read_sets(nei, a, ma)
    predict = _read_sets(nei, d, md) if keys & {d, md} else None
    if predict is not None and len(predict) != len(drop):
        raise NeighbourhoodError(
            f"nei[{ma!r}] has {len(drop)} folds but nei[{md!r}] has {len(predict)}. "
            "Give each of them one entry for every fold."
        )
    return MgcvList(drop, predict, _read_flag(nei.get("jackknife")), spelling)


def _read_sets(nei: Mapping[Any, Any], rows_key: str, ends_key: str) -> RowSets:
    for key in rows_key, ends_key:
        if nei.get(key) is None:
            raise NeighbourhoodError(
                f"`nei` lacks {key!r}. List the rows in {rows_key!r}, fold after fold, and in "
                f"{ends_key!r} the position at which each fold ends."
            )
    rows = positions(nei[rows_key], f"nei[{rows_key!r}]", first=1)
    ptr = np.r_[0, positions(nei[ends_key], f"nei[{ends_key!r}]", first=0)]
    if len(rows) == 0:
        raise NeighbourhoodError(f"nei[{rows_key!r}] is empty. List at least one row.")
    if ptr[-1] != len(rows) or (np.diff(ptr) < 0).any():
        raise NeighbourhoodError(
            f"nei[{ends_key!r}] must give the position in nei[{rows_key!r}] at which each fold "
            f"ends, so it must never decrease and must finish at {len(rows)}. "
            "Use the cumulative sum of the folds' sizes."
        )
    check_room(len(rows))
    return RowSets.tidy(ptr, rows - 1)


def _read_flag(jackknife: Any) -> Purpose:
    """As in mgcv, False asks for the Bayesian covariance and is not the same as saying nothing."""
    if jackknife is None:
        return Purpose.UNSTATED
    if not isinstance(jackknife, bool | np.bool_):
        raise NeighbourhoodError(f"nei['jackknife'] must be True or False, not {jackknife!r}.")
    return Purpose.JACKKNIFE if jackknife else Purpose.VALIDATION


def _read_matrix(matrix: Any) -> Adjacency:
    n = matrix.shape[0]
    if matrix.shape != (n, n):
        raise NeighbourhoodError(
            f"An adjacency matrix must be square, but this has shape {matrix.shape}. "
            "Give it one row and one column for every row of the data."
        )
    check_room(matrix.nnz + n)
    matrix = sparse.csr_array(matrix, copy=True)
    if np.isnan(matrix.data).any():
        raise NeighbourhoodError(
            "The adjacency matrix has missing values. Use 1 for neighbours and 0 for other pairs."
        )
    itself = sparse.eye_array(n, dtype=bool, format="csr")
    return Adjacency(RowSets.from_matrix((matrix != 0) + itself))

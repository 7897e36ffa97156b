"""Neighbourhoods in general, the folds that they come down to, their unions and intersections."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from gamncv.arrays import Index, Mask
from gamncv.data.frames import as_frame, as_series, find_column
from gamncv.errors import NeighbourhoodError, warn
from gamncv.formula.variables import all_present
from gamncv.nei.arguments import positions
from gamncv.nei.conditions import Condition, meeting
from gamncv.nei.rowsets import RowSets, check_room, pointers


class FoldSizes(NamedTuple):
    """What is known of some folds before the rows that they drop are listed, which is costly."""

    predict: RowSets
    sizes: Index
    """Each fold drops at least so many rows."""
    listed: Callable[[], "Folds"]


class Neighbourhood(ABC):
    """A rule for which rows to leave out, and which to predict without them.

    `a | b` leaves out, to predict each row, whatever either `a` or `b` would. `a & b` leaves out
    only what both would.

    >>> from gamncv import nei
    >>> (nei.window(2) | nei.radius("x", 0.1)).columns
    ('x',)
    >>> nei.window("3D", along="date") & nei.radius(["lon", "lat"], 50)
    window('3D', along='date') & radius(['lon', 'lat'], 50)
    """

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns of the data that the rule reads."""
        return ()

    @property
    def within(self) -> tuple[str, ...]:
        """Columns whose groups no fold crosses, so that each group's folds can be found alone."""
        return ()

    @property
    def pairwise(self) -> bool:
        """Whether the values in two rows decide if they are neighbours, whatever the other rows."""
        return False

    def resolve(self, frame: pd.DataFrame, complete: Mask | None = None) -> "Folds":
        """List the folds that the rule makes of some data.

        Parameters
        ----------
        frame : DataFrame or dict
            All the rows.
        complete : array of bool, optional
            The rows that are fitted. By default they all are.

        Returns
        -------
        Folds
            The folds, which number the complete rows from zero.
        """
        frame = as_frame(frame, self.columns)
        complete = np.ones(len(frame), dtype=bool) if complete is None else np.asarray(complete)
        if complete.dtype != bool or complete.shape != (len(frame),):
            raise NeighbourhoodError(
                f"`complete` must hold one True or False for each of the {len(frame)} rows."
            )
        n = np.count_nonzero(complete)
        if n < 2:
            raise NeighbourhoodError(
                f"Cross validation needs at least 2 complete rows, but the data have {n}. "
                "Supply more rows, or fill in missing values."
            )
        counted = self._sizes(frame, complete)
        self._require_rows_left(counted.sizes, counted.predict, complete)
        folds = counted.listed()
        self._require_rows_left(folds.drop.sizes, folds.predict, complete)
        return folds

    def _require_rows_left(self, sizes: Index, predict: RowSets, complete: Mask) -> None:
        if sizes.max() == (n := np.count_nonzero(complete)):
            row = np.flatnonzero(complete)[predict[int(sizes.argmax())][0]]
            raise NeighbourhoodError(
                f"{self!r} drops all {n} rows in the fold that predicts row {row} (counting from "
                "0), which leaves nothing to fit. Use smaller neighbourhoods or more groups."
            )

    def split(self, X: Any, y: Any = None, groups: Any = None) -> Iterator[tuple[Index, Index]]:
        """Give each fold's training and test rows, so that the rule can be scikit-learn's `cv`.

        Rows with gaps in the columns that the rule reads are in no fold.

        Parameters
        ----------
        X : DataFrame or array
            The covariates. The columns of an array are called x0, x1 and so on.
        y : array, optional
            It is ignored.
        groups : array, optional
            The values of the one column that the neighbourhoods read and that `X` lacks.

        Yields
        ------
        tuple of two arrays
            The positions of the training rows and of the test rows.

        Examples
        --------
        >>> from gamncv import nei
        >>> [train.tolist() for train, test in nei.window(1).split([[0], [1], [2], [3]])]
        [[2, 3], [3], [0], [0, 1]]
        """
        folds, rows = self._for_table(X, groups)
        for dropped, predicted in zip(folds.drop, folds.predict, strict=True):
            yield np.delete(rows, dropped), rows[predicted]

    def get_n_splits(self, X: Any = None, y: Any = None, groups: Any = None) -> int:
        """Count the folds that `split` gives.

        Parameters
        ----------
        X : DataFrame or array, optional
            The covariates. The columns of an array are called x0, x1 and so on.
        y : array, optional
            It is ignored.
        groups : array, optional
            The values of the one column that the neighbourhoods read and that `X` lacks.

        Returns
        -------
        int
            The number of folds.
        """
        return len(self._for_table(X, groups)[0])

    def plot(
        self,
        data: Any,
        x: str | None = None,
        y: str | None = None,
        row: int | None = None,
        *,
        ax: Any = None,
    ) -> Any:
        """Draw the data, marking which rows are left out to predict one of them.

        Parameters
        ----------
        data : DataFrame or dict
            The rows, with the columns that the rule reads.
        x : str, optional
            The column for the horizontal axis. By default it is the first that the rule reads, or
            else the position of the row.
        y : str, optional
            The column for the vertical axis, such as the response. By default it is the second
            that the rule reads, or else all the rows lie on one line.
        row : int, optional
            The position of the row to predict, from zero. By default the middle fold is drawn.
        ax : Axes, optional
            By default a new figure is made.

        Returns
        -------
        matplotlib.figure.Figure
            The figure that holds the plot.

        See Also
        --------
        resolve : Lists all the folds.

        Examples
        --------
        >>> from gamncv import datasets, nei
        >>> figure = nei.window(7).plot(datasets.load("seattle").head(90), "date", "temp_max")
        >>> [text.get_text() for text in figure.axes[0].get_legend().texts]
        ['Fitted (75)', 'Left out (15)', 'Predicted (1)']
        """
        from gamncv.plotting import draw_fold

        x = x or next((name for name in self.columns if name != y), None)
        y = y or next((name for name in self.columns if name != x), None)
        frame = as_frame(data, [*self.columns, *filter(None, (x, y))])
        folds, rows = self._for_table(frame, None)
        found = np.array([len(folds) // 2])
        if row is not None:
            hit = rows[folds.predict_rows] == (row if isinstance(row, Integral) else -1)
            found = folds.predict.owners[hit]
        if not len(found):
            raise NeighbourhoodError(
                f"No fold of {self!r} predicts row {row!r}. Give the position of one that does."
            )
        dropped, predicted = folds.drop[found[0]], folds.predict[found[0]]
        sets = np.delete(rows, dropped), rows[dropped], rows[predicted]
        return draw_fold(frame, x, y, sets, repr(self), ax)

    def get_metadata_routing(self) -> Any:
        """Ask scikit-learn to route `groups` to `split`, if the rule reads a column."""
        from sklearn.utils.metadata_routing import MetadataRequest

        request = MetadataRequest(owner=type(self).__name__)
        if self.columns:
            request.split.add_request(param="groups", alias=True)
        return request

    def _with_groups(self, frame: pd.DataFrame, groups: Any) -> pd.DataFrame:
        """`groups` stands, by position, for the one column of the rule that the frame lacks."""
        if groups is None:
            return frame
        values = as_series(groups, "groups")
        if len(values) != len(frame):
            raise NeighbourhoodError(
                f"X has {len(frame):,} rows but `groups` has {len(values):,}. Make them match."
            )
        lacking = [name for name in self.columns if name not in frame.columns]
        if len(lacking) == 1:
            return frame.assign(**{lacking[0]: values.array})
        if not lacking and not any(_alike(values, find_column(frame, c)) for c in self.columns):
            source = "finds its columns in X" if self.columns else "reads no column"
            warn(
                f"`groups` is ignored, because {self!r} {source}. Leave it out, or name a column "
                "that X lacks, as in nei.groups('group'), for it to stand for."
            )
        return frame

    def _for_table(self, X: Any, groups: Any) -> tuple["Folds", Index]:
        if X is None and (groups is None or len(self.columns) != 1):
            raise NeighbourhoodError(f"The folds of {self!r} depend on the data. Pass X.")
        named = hasattr(X, "columns") or isinstance(X, Mapping)
        frame = (
            as_frame(X, self.columns)
            if named
            else _unnamed(groups if X is None else X, self.columns)
        )
        frame = self._with_groups(frame, groups)
        if not named and (lacking := [name for name in self.columns if name not in frame.columns]):
            raise NeighbourhoodError(
                f"{self!r} finds no column {lacking[0]!r}, because X is a bare array, as it is "
                "inside LassoCV and RFECV. Name its columns x0, x1 and so on, pass one column as "
                "groups=, or find the folds from the frame first, with cv=list(rule.split(X))."
            )
        present = (find_column(frame, name).notna().to_numpy() for name in self.columns)
        complete = all_present(present, len(frame))
        return self.resolve(frame, complete), np.flatnonzero(complete)

    @abstractmethod
    def _folds(self, frame: pd.DataFrame, complete: Mask) -> "Folds":
        """One or more folds, none of them empty, given at least two complete rows."""

    def _sizes(self, frame: pd.DataFrame, complete: Mask) -> FoldSizes:
        folds = self._folds(frame, complete)
        return FoldSizes(folds.predict, folds.drop.sizes, lambda: folds)

    def _conditions(self, frame: pd.DataFrame, complete: Mask) -> list[list[Condition]]:
        """A row is left out if it meets all the conditions in any one of these lists."""
        folds = self._folds(frame, complete)
        fold = _fold_of_each_row(self, folds.predict, int(complete.sum()))
        return [[Condition.of_lists(fold, folds.drop, _are_neighbours(folds))]]

    def __and__(self, other: object) -> "Neighbourhood":
        return Intersection(self, as_neighbourhood(other))

    def __rand__(self, other: object) -> "Neighbourhood":
        return Intersection(as_neighbourhood(other), self)

    def __or__(self, other: object) -> "Neighbourhood":
        return union(self, other)

    def __ror__(self, other: object) -> "Neighbourhood":
        return union(other, self)


class Counted(Neighbourhood):
    """A rule whose folds may be large, and so are counted before they are listed."""

    @abstractmethod
    def _sizes(self, frame: pd.DataFrame, complete: Mask) -> FoldSizes: ...

    def _folds(self, frame: pd.DataFrame, complete: Mask) -> "Folds":
        return self._sizes(frame, complete).listed()


def _unnamed(X: Any, wanted: tuple[str, ...]) -> pd.DataFrame:
    """An array's rows, with the columns x0, x1 and so on if one of them may be wanted."""
    try:
        frame = pd.DataFrame(index=range(X.shape[0] if hasattr(X, "shape") else len(X)))
        if any(name[:1] == "x" and name[1:].isdigit() for name in wanted):
            return frame if sparse.issparse(X) else pd.DataFrame(X).add_prefix("x")
    except (TypeError, ValueError, IndexError):
        raise NeighbourhoodError(
            f"X must be a frame, or an array of rows and columns, not this {type(X).__name__}."
        ) from None
    return frame


def _alike(one: pd.Series, other: pd.Series) -> bool:
    """Whether two columns put the rows in the same groups."""
    try:
        return np.array_equal(pd.factorize(one)[0], pd.factorize(other)[0])
    except TypeError:  # values that cannot be labels
        return False


class Purpose(Enum):
    """Why the rows are dropped, which decides what the folds say about uncertainty."""

    NEIGHBOURS = auto()  # they are correlated with the rows predicted
    VALIDATION = auto()  # only to score predictions
    JACKKNIFE = auto()  # mgcv's jackknife=TRUE
    UNSTATED = auto()  # taken for neighbours if there is one fold for each row


@dataclass(frozen=True, init=False, repr=False)
class Folds(Neighbourhood):
    """Folds that are listed row by row.

    Rows are positions in the data as given, from zero, with incomplete rows included. A fold need
    not drop the rows that it predicts, and a row may be predicted by several folds or by none. A
    row listed twice in a fold counts once, and a fold with no complete row on one side is ignored.

    Parameters
    ----------
    drop : list of arrays of int
        The rows that each fold leaves out.
    predict : list of arrays of int
        The rows that each fold predicts.

    See Also
    --------
    Neighbourhood.resolve : Gives the folds of any rule.

    Examples
    --------
    >>> from gamncv import nei
    >>> nei.Folds(drop=[[0, 1], [0, 1, 2], [1, 2]], predict=[[0], [1], [2]]).drop[1]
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
    unsuited = isinstance(lists, str | dict | set | pd.DataFrame) or sparse.issparse(lists)
    if unsuited or not np.iterable(lists):
        raise NeighbourhoodError(f"`{name}` cannot be of type {type(lists).__name__}. {remedy}")
    sets, entries = [], 0
    for j, rows in enumerate(lists):
        sets.append(positions(rows, f"`{name}[{j}]`", first=0))
        entries += len(sets[-1])
        check_room(entries)
    if entries == 0:
        raise NeighbourhoodError(f"`{name}` lists no rows. {remedy}")
    return RowSets.tidy(pointers(np.array([len(rows) for rows in sets])), np.concatenate(sets))


@dataclass(frozen=True, repr=False)
class LeaveOneOut(Neighbourhood):
    def _folds(self, frame: pd.DataFrame, complete: Mask) -> Folds:
        n = int(complete.sum())
        rows = RowSets.singletons(np.arange(n))
        return assemble(rows, rows, n, Purpose.NEIGHBOURS)

    def __repr__(self) -> str:
        return "leave one out"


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
    drop = _read_mgcv_sets(nei, a, ma)
    predict = _read_mgcv_sets(nei, d, md) if keys & {d, md} else None
    if predict is not None and len(predict) != len(drop):
        raise NeighbourhoodError(
            f"nei[{ma!r}] has {len(drop)} folds but nei[{md!r}] has {len(predict)}. "
            "Give each of them one entry for every fold."
        )
    return MgcvList(drop, predict, _read_flag(nei.get("jackknife")), spelling)


def _read_mgcv_sets(nei: Mapping[Any, Any], rows_key: str, ends_key: str) -> RowSets:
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


def union(left: object, right: object) -> Neighbourhood:
    return Union(as_neighbourhood(left), as_neighbourhood(right))


@dataclass(frozen=True, repr=False)
class Combination(Neighbourhood):
    """Of two rules. It has a meaning only if both predict the same rows, each in a single fold."""

    left: Neighbourhood
    right: Neighbourhood

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(self.left.columns + self.right.columns))

    @property
    def pairwise(self) -> bool:
        return self.left.pairwise and self.right.pairwise

    def _shared_folds(self, sides: list[Index]) -> RowSets:
        """The rows that share a fold on every side, given the fold of each row on each."""
        # The side with most folds sets their order, having most to gain from keeping it.
        finest, *others = sorted(sides, key=np.max, reverse=True)
        if not all(np.array_equal(finest >= 0, other >= 0) for other in others):
            raise NeighbourhoodError(
                f"{self!r} has no meaning, because its two sides predict different rows. To keep "
                "a forecast clear of recent rows use its gap=; otherwise list the folds with Folds."
            )
        rows = np.flatnonzero(finest >= 0)
        fold = finest[rows]
        for other in others:
            fold = np.unique(fold * (other.max() + 1) + other[rows], return_inverse=True)[1]
        parts = RowSets.from_labels(fold)
        return RowSets(parts.ptr, rows[parts.rows])


@dataclass(frozen=True, repr=False)
class Union(Combination, Counted):
    """To predict a row, leave out whatever either side would."""

    @property
    def within(self) -> tuple[str, ...]:
        return tuple(name for name in self.left.within if name in self.right.within)

    def _conditions(self, frame: pd.DataFrame, complete: Mask) -> list[list[Condition]]:
        return self.left._conditions(frame, complete) + self.right._conditions(frame, complete)

    def _sizes(self, frame: pd.DataFrame, complete: Mask) -> FoldSizes:
        n = int(complete.sum())
        left, right = self.left._sizes(frame, complete), self.right._sizes(frame, complete)
        sides = (self.left, left), (self.right, right)
        folds = [_fold_of_each_row(rule, counted.predict, n) for rule, counted in sides]
        predict = self._shared_folds(folds)
        i, j = (fold[predict.rows[predict.ptr[:-1]]] for fold in folds)
        check_room(left.sizes[i].sum() + right.sizes[j].sum())

        def listed() -> Folds:
            one, other = left.listed(), right.listed()
            check_room(one.drop.sizes[i].sum() + other.drop.sizes[j].sum())
            drop = RowSets.from_matrix(one.drop.matrix(n)[i] + other.drop.matrix(n)[j])
            neighbours = _are_neighbours(one) and _are_neighbours(other)
            purpose = Purpose.NEIGHBOURS if neighbours else Purpose.VALIDATION
            return assemble(drop, predict, n, purpose)

        return FoldSizes(predict, np.maximum(left.sizes[i], right.sizes[j]), listed)

    def __repr__(self) -> str:
        return f"{self.left!r} | {self.right!r}"


@dataclass(frozen=True, repr=False)
class Intersection(Combination):
    """To predict a row, leave out only what both sides would."""

    @property
    def within(self) -> tuple[str, ...]:
        # One side's groups will do, unless the other side needs the rows outside them.
        sides = (self.left, self.right), (self.right, self.left)
        names = (c for a, b in sides for c in a.within if b.pairwise or c in b.within)
        return tuple(dict.fromkeys(names))

    def _conditions(self, frame: pd.DataFrame, complete: Mask) -> list[list[Condition]]:
        left, right = (side._conditions(frame, complete) for side in (self.left, self.right))
        return [one + other for one in left for other in right]

    def _folds(self, frame: pd.DataFrame, complete: Mask) -> Folds:
        alternatives = self._conditions(frame, complete)
        every = [condition for conditions in alternatives for condition in conditions]
        predict = self._shared_folds([condition.fold for condition in every])
        leaders = predict.rows[predict.ptr[:-1]]
        drop = meeting(alternatives[0], leaders)
        for conditions in alternatives[1:]:
            drop = drop + meeting(conditions, leaders)
            check_room(drop.nnz, partial=True)
        if drop.nnz == 0:
            raise NeighbourhoodError(
                f"{self!r} leaves out no rows, because its two sides have none in common. "
                "Have both sides drop the rows that they predict, or join them with |."
            )
        neighbours = all(condition.neighbours for condition in every)
        purpose = Purpose.NEIGHBOURS if neighbours else Purpose.VALIDATION
        return restrict(RowSets.from_matrix(drop), predict, complete[complete], purpose)

    def __repr__(self) -> str:
        sides = self.left, self.right
        return " & ".join(f"({s!r})" if isinstance(s, Union) else repr(s) for s in sides)


def _fold_of_each_row(rule: Neighbourhood, predict: RowSets, n: int) -> Index:
    """The fold that predicts each row, or -1 where none does."""
    if np.bincount(predict.rows).max() > 1:
        raise NeighbourhoodError(
            f"{rule!r} predicts a row in several folds, so joining it with | or & has no meaning. "
            "List the combined folds with Folds."
        )
    fold = np.full(n, -1, dtype=np.int64)
    fold[predict.rows] = predict.owners
    return fold


def _are_neighbours(folds: Folds) -> bool:
    """Whether the folds declare which rows are correlated, even if that is none."""
    return folds.correlated or (folds.jackknife and folds.drop == folds.predict)

"""What every description of neighbourhoods can do."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse

from gamncv.arrays import Index, Mask
from gamncv.errors import NeighbourhoodError
from gamncv.formula.encoder import all_present
from gamncv.formula.frames import as_frame, as_series, find_column

if TYPE_CHECKING:
    from gamncv.nei.folds import Folds


class Neighbourhood(ABC):
    """A rule for which rows to leave out, and which to predict without them.

    `a | b` leaves out, to predict each row, whatever either `a` or `b` would.

    >>> from gamncv import nei
    >>> (nei.window(2) | nei.radius("x", 0.1)).columns
    ('x',)
    """

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns of the data that the rule reads."""
        return ()

    @property
    def within(self) -> tuple[str, ...]:
        """Columns whose groups no fold crosses, so that each group's folds can be found alone."""
        return ()

    def resolve(self, frame: pd.DataFrame, complete: Mask | None = None) -> "Folds":
        """The folds for these data, which number the complete rows from zero.

        `frame` has every row, and `complete` marks those that are fitted: by default all.
        """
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
        folds = self._folds(frame, complete)
        sizes = folds.drop.sizes
        if sizes.max() == n:
            row = np.flatnonzero(complete)[folds.predict[int(sizes.argmax())][0]]
            raise NeighbourhoodError(
                f"{self!r} drops all {n} rows in the fold that predicts row {row} (counting from "
                "0), which leaves nothing to fit. Use smaller neighbourhoods or more groups."
            )
        return folds

    def split(self, X: Any, y: Any = None, groups: Any = None) -> Iterator[tuple[Index, Index]]:
        """Each fold's training and test positions, so that the rule can be scikit-learn's `cv`.

        X is a frame, or an array whose columns are x0, x1 and so on. If it lacks one of the
        rule's columns, `groups` stands for that. Rows with gaps in those columns are in no fold.

        >>> from gamncv import nei
        >>> [train.tolist() for train, test in nei.window(1).split([[0], [1], [2], [3]])]
        [[2, 3], [3], [0], [0, 1]]
        """
        folds, rows = self._for_table(X, groups)
        for dropped, predicted in zip(folds.drop, folds.predict, strict=True):
            yield np.delete(rows, dropped), rows[predicted]

    def get_n_splits(self, X: Any = None, y: Any = None, groups: Any = None) -> int:
        """How many folds `split` gives."""
        return len(self._for_table(X, groups)[0])

    def _for_table(self, X: Any, groups: Any) -> tuple["Folds", Index]:
        if X is None:
            raise NeighbourhoodError(f"The folds of {self!r} depend on the data. Pass X.")
        if hasattr(X, "columns") or isinstance(X, Mapping):
            frame = as_frame(X)
        elif self.columns and not sparse.issparse(X):
            frame = pd.DataFrame(X).add_prefix("x")
        else:
            frame = pd.DataFrame(index=range(X.shape[0] if hasattr(X, "shape") else len(X)))
        lacking = [name for name in self.columns if name not in frame.columns]
        if groups is not None and len(lacking) == 1:
            frame = frame.assign(**{lacking[0]: as_series(groups, "groups").array})
        present = (find_column(frame, name).notna().to_numpy() for name in self.columns)
        complete = all_present(present, len(frame))
        return self.resolve(frame, complete), np.flatnonzero(complete)

    @abstractmethod
    def _folds(self, frame: pd.DataFrame, complete: Mask) -> "Folds":
        """One or more folds, none of them empty, given at least two complete rows."""

    def __or__(self, other: object) -> "Neighbourhood":
        from gamncv.nei.union import union  # which is built on this class

        return union(self, other)

    def __ror__(self, other: object) -> "Neighbourhood":
        from gamncv.nei.union import union

        return union(other, self)

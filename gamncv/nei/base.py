"""What every description of neighbourhoods can do."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from gamncv.arrays import Mask
from gamncv.errors import NeighbourhoodError

if TYPE_CHECKING:
    from gamncv.nei.folds import Folds


class Neighbourhood(ABC):
    """A rule for which rows to leave out, and which to predict without them.

    `a | b` leaves out, to predict each row, whatever either `a` or `b` would.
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

    @abstractmethod
    def _folds(self, frame: pd.DataFrame, complete: Mask) -> "Folds":
        """One or more folds, none of them empty, given at least two complete rows."""

    def __or__(self, other: object) -> "Neighbourhood":
        from gamncv.nei.union import union  # which is built on this class

        return union(self, other)

    def __ror__(self, other: object) -> "Neighbourhood":
        from gamncv.nei.union import union

        return union(other, self)

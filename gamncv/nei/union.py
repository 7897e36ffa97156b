"""The union of two neighbourhoods, written `a | b`."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from gamncv.arrays import Index, Mask
from gamncv.errors import NeighbourhoodError
from gamncv.nei.base import Neighbourhood
from gamncv.nei.convert import as_neighbourhood
from gamncv.nei.folds import Folds, Purpose, assemble
from gamncv.nei.rowsets import RowSets, check_room


def union(left: object, right: object) -> Neighbourhood:
    return Union(as_neighbourhood(left), as_neighbourhood(right))


@dataclass(frozen=True, repr=False)
class Union(Neighbourhood):
    """To predict a row, leave out whatever either side would.

    That has a meaning only if both sides predict the same rows, each in a single fold.
    """

    left: Neighbourhood
    right: Neighbourhood

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(self.left.columns + self.right.columns))

    @property
    def within(self) -> tuple[str, ...]:
        return tuple(name for name in self.left.within if name in self.right.within)

    def _folds(self, frame: pd.DataFrame, complete: Mask) -> Folds:
        n = int(complete.sum())
        sides = self.left._folds(frame, complete), self.right._folds(frame, complete)
        # The side with more folds sets their order, having more to gain from keeping it.
        fine, coarse = sorted(sides, key=len, reverse=True)
        in_fine, in_coarse = self._fold_of_each_row(fine, n), self._fold_of_each_row(coarse, n)
        if not np.array_equal(in_fine >= 0, in_coarse >= 0):
            raise NeighbourhoodError(
                f"{self!r} has no meaning, because its two sides predict different rows. To keep "
                "a forecast clear of recent rows use its gap=; otherwise list the folds with Folds."
            )

        # Rows that share a fold on both sides share one in the union.
        rows = np.flatnonzero(in_fine >= 0)
        pairs, fold = np.unique(in_fine[rows] * len(coarse) + in_coarse[rows], return_inverse=True)
        i, j = np.divmod(pairs, len(coarse))
        check_room(fine.drop.sizes[i].sum() + coarse.drop.sizes[j].sum())
        drop = RowSets.from_matrix(fine.drop.matrix(n)[i] + coarse.drop.matrix(n)[j])
        parts = RowSets.from_labels(fold)

        neighbours = all(side.correlated or _leaves_one_out(side) for side in sides)
        purpose = Purpose.NEIGHBOURS if neighbours else Purpose.VALIDATION
        return assemble(drop, RowSets(parts.ptr, rows[parts.rows]), n, purpose)

    def _fold_of_each_row(self, folds: Folds, n: int) -> Index:
        """The fold that predicts each row, or -1 where none does."""
        if np.bincount(folds.predict_rows).max() > 1:
            raise NeighbourhoodError(
                f"{self!r} has no meaning, because one side predicts a row in several folds. "
                "List the combined folds with Folds."
            )
        fold = np.full(n, -1, dtype=np.int64)
        fold[folds.predict_rows] = folds.predict.owners
        return fold

    def __repr__(self) -> str:
        return f"{self.left!r} | {self.right!r}"


def _leaves_one_out(folds: Folds) -> bool:
    return folds.jackknife and folds.drop == folds.predict

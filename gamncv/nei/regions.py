"""Neighbourhoods on a map, from a list of which regions touch."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from gamncv.arrays import Index, Mask
from gamncv.errors import NeighbourhoodError
from gamncv.levels import adjacency, level_label, read_neighbours
from gamncv.nei.arguments import Names, by_names, call, column_name
from gamncv.nei.base import Neighbourhood
from gamncv.nei.columns import factorized, group_labels, read
from gamncv.nei.folds import Folds, Purpose, assemble
from gamncv.nei.rowsets import RowSets, check_room


def adjacent(column: str, nb: Mapping[Any, Any], by: Names | None = None) -> Neighbourhood:
    """To predict a row, leave out every row of its region and of that region's neighbours.

    `nb` is the list that bs="mrf" takes: for each value of `column`, its neighbours by name or,
    if the names are text, by their positions in `nb` from 1. With `by`, a column or a list of
    them, only rows of the same group are neighbours.

    >>> adjacent("county", {"a": ["b"], "b": ["a", "c"], "c": ["b"]}, by="year")
    adjacent('county', <3 regions>, by='year')
    """
    neighbours = read_neighbours(nb, "`nb`", NeighbourhoodError)
    return Adjacent(column_name(column, "`column`"), tuple(neighbours.items()), by_names(by))


@dataclass(frozen=True, repr=False)
class Adjacent(Neighbourhood):
    column: str
    nb: tuple[tuple[str, tuple[str, ...]], ...]
    by: tuple[str, ...]

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys((self.column, *self.by)))

    @property
    def within(self) -> tuple[str, ...]:
        return self.by

    def _folds(self, frame: pd.DataFrame, complete: Mask) -> Folds:
        # There is a fold for each cell: the rows of one group in one region.
        count, region = len(self.nb), self._regions(read(frame, complete, self.column))
        keys = group_labels(frame, complete, self.by) * count + region
        cells, cell = np.unique(keys, return_inverse=True)
        members, n = RowSets.from_labels(cell), len(cell)

        near = (adjacency(dict(self.nb)) + sparse.eye_array(count)).tocsr()[cells % count].tocoo()
        other = pd.Index(cells).get_indexer(cells[near.row] // count * count + near.col)
        fold, other = near.row[other >= 0], other[other >= 0]
        check_room(members.sizes[other].sum())
        links = sparse.csr_array((np.ones(len(fold), bool), (fold, other)), (len(cells),) * 2)
        drop = RowSets.from_matrix(links @ members.matrix(n))
        return assemble(drop, members, n, Purpose.NEIGHBOURS)

    def _regions(self, column: pd.Series) -> Index:
        codes, values = factorized(column)
        labels = [level_label(value) for value in values.tolist()]
        places = pd.Index([name for name, _ in self.nb]).get_indexer(pd.Index(labels))
        if (places < 0).any():
            raise NeighbourhoodError(
                f"{self.column!r} has the region {labels[places.argmin()]!r}, which `nb` lacks. "
                "Add it there, with an empty list if it has no neighbours."
            )
        return places[codes]

    def __repr__(self) -> str:
        shown = call("adjacent", self.column, ..., by=self.by)
        return shown.replace(", Ellipsis", f", <{len(self.nb):,} regions>", 1)

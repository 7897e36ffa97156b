"""The search for rows that meet several conditions at once, on which `a & b` rests.

Each side of an intersection may be far larger than the whole. So a rule states a test for pairs of
rows, and boxes that hold every row that passes. One tree over the coordinates of all the rules then
finds the few rows that need testing.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from gamncv.arrays import Array, Index, Mask
from gamncv.nei.rowsets import RowSets, check_room, pointers
from gamncv.nei.sites import count_within, kd_tree

APART = 2.0
"""Labels are multiplied by this to serve as a coordinate, so that a box holds just one of them."""
BATCH = 2_000_000
"""The pairs of rows that are tested at once, which take about 100 MB."""
COUNTED = 10_000
"""The boxes whose rows are counted to foresee the size. Counting is slower than finding."""


class Boxes(NamedTuple):
    """Fold f drops only rows whose points are within 1, on every axis, of `centres[around[f]]`."""

    points: Array
    centres: Array
    around: RowSets


class Condition(NamedTuple):
    """What a row must meet to be left out when another is predicted."""

    fold: Index
    """The fold that predicts each row, or -1 where none does."""
    holds: Callable[[Index, Index], Mask]
    """Whether each of some folds drops the row that is paired with it."""
    bounds: Boxes | RowSets
    """Where the dropped rows lie or, for a rule that has no geometry, which they are."""
    neighbours: bool = True
    """Whether rows are dropped because they are correlated."""

    @classmethod
    def of_cells(cls, cell: Index, near: RowSets, neighbours: bool = True) -> Self:
        """The rows of cell c are predicted without those of the cells `near[c]`."""
        linked, places = _membership(near, len(near)), APART * np.arange(len(near))[:, None]
        boxes = Boxes(places[cell], places, near)
        return cls(cell, lambda fold, row: linked(fold, cell[row]), boxes, neighbours)

    @classmethod
    def of_lists(cls, fold: Index, drop: RowSets, neighbours: bool) -> Self:
        return cls(fold, _membership(drop, len(fold)), drop, neighbours)


def _membership(sets: RowSets, n: int) -> Callable[[Index, Index], Mask]:
    keys = sets.owners * n + sets.rows  # which ascend

    def contains(which: Index, item: Index) -> Mask:
        sought = which.astype(np.int64) * n + item
        return keys.take(keys.searchsorted(sought), mode="clip") == sought

    return contains


def meeting(conditions: Sequence[Condition], leaders: Index) -> sparse.csr_array:
    """The indicator of the rows that meet all the conditions, for each of some rows to predict."""
    lists = [(c.bounds, c.fold[leaders]) for c in conditions if isinstance(c.bounds, RowSets)]
    batches: Iterable[tuple[Index, Index]]
    if lists:
        drop, folds = min(lists, key=lambda pair: pair[0].sizes[pair[1]].sum())
        sets = drop.take(folds)
        batches = [(sets.owners, sets.rows)]
    else:
        batches = _in_boxes(conditions, leaders)
    kept = []
    for which, row in batches:
        for condition in conditions:
            holds = condition.holds(condition.fold[leaders[which]], row)
            which, row = which[holds], row[holds]
        kept.append(np.array([which, row], dtype=np.int32))
    which, row = np.hstack(kept)
    shape = len(leaders), len(conditions[0].fold)
    return sparse.csr_array((np.ones(len(row), dtype=bool), (which, row)), shape)


def _in_boxes(conditions: Sequence[Condition], leaders: Index) -> Iterator[tuple[Index, Index]]:
    """Pairs of a place among the leaders and a row that is in one box of every condition."""
    which, centres, points = np.arange(len(leaders)), np.empty((len(leaders), 0)), []
    for condition in conditions:
        assert isinstance(boxes := condition.bounds, Boxes)
        around = boxes.around.take(condition.fold[leaders[which]])
        which = which[around.owners]
        centres = np.hstack([centres[around.owners], boxes.centres[around.rows]])
        points.append(boxes.points)
    tree = kd_tree(np.hstack(points))
    stride = 1 + len(centres) // COUNTED
    counts = count_within(tree, centres[::stride], 1, norm=np.inf)
    before = pointers(np.repeat(counts, stride)[: len(centres)])
    check_room(before[-1])
    total = 0
    for some in np.split(np.arange(len(which)), np.flatnonzero(np.diff(before[:-1] // BATCH)) + 1):
        found = kd_tree(centres[some]).sparse_distance_matrix(tree, 1, np.inf, "ndarray")
        check_room(total := total + len(found), partial=True)
        yield which[some[found["i"]]], found["j"]
